//! Request ids and progress tokens are rewritten on the way up and restored on the way down,
//! since two callers, or one caller twice, may use the same ones at once.

use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Message, Request};
use crate::mcp::{meta, method};

const TAG: &str = "pg:";
const NONCE_DIGITS: usize = 16;

/// A request's own id and progress token, while it goes by another name.
#[derive(Clone, Debug)]
pub struct Original {
    pub id: Json,
    token: Option<Json>,
}

/// Uses `ours` as both the id and the progress token.
pub fn rename(request: &mut Request, ours: Json) -> Original {
    let token = request.replace_meta(meta::PROGRESS_TOKEN, |_| ours.clone());
    Original { id: request.id.replace(ours).unwrap_or(Json::NULL), token }
}

/// The renamed request that a notification belongs to.
pub fn subject(notification: &Request) -> Option<Json> {
    match notification.method.as_str() {
        method::PROGRESS => notification.params.get(meta::PROGRESS_TOKEN).cloned(),
        _ => notification.meta(meta::SUBSCRIPTION),
    }
}

impl Original {
    pub fn restore(&self, message: &mut Message) {
        match message {
            Message::Response(response) => {
                response.id = self.id.clone();
                if response.result_mentioning(meta::SUBSCRIPTION).is_some() {
                    let restore = |fields: &mut Object| {
                        fields
                            .get(meta::SUBSCRIPTION)
                            .is_some()
                            .then(|| fields.set(meta::SUBSCRIPTION, self.id.clone()))
                    };
                    response.edit_result(|result| drop(result.edit("_meta", restore)));
                }
            }
            Message::Request(notification) => {
                if let Some(token) =
                    self.token.as_ref().filter(|_| notification.method == method::PROGRESS)
                {
                    notification.params.set(meta::PROGRESS_TOKEN, token.clone());
                }
                notification.replace_meta(meta::SUBSCRIPTION, |_| self.id.clone());
            }
        }
    }
}

/// Makes the id and token unique while keeping the originals inside them. On a client's own
/// session the answer may come down another stream, through a node that knows nothing of it.
pub fn tag(request: &mut Request) {
    let tagged =
        |own: &Json| Json::from(&*format!("{TAG}{:016x}{}", rand::random::<u64>(), own.text()));
    request.id = request.id.as_ref().map(tagged);
    request.replace_meta(meta::PROGRESS_TOKEN, tagged);
}

pub fn untag(message: &mut Message) {
    let own = |tagged: &Json| {
        let text = tagged.as_str()?.strip_prefix(TAG)?.get(NONCE_DIGITS..)?.to_owned();
        Json::from_bytes(text.into()).ok()
    };
    match message {
        Message::Response(response) => {
            response.id = own(&response.id).unwrap_or(response.id.clone())
        }
        Message::Request(notification) if notification.method == method::PROGRESS => {
            if let Some(token) = notification.params.get(meta::PROGRESS_TOKEN).and_then(own) {
                notification.params.set(meta::PROGRESS_TOKEN, token);
            }
        }
        Message::Request(_) => {}
    }
}

/// A server may escape a string, or write a number, in its own way.
pub fn same(one: &Json, other: &Json) -> bool {
    let value = |id: &Json| id.parse::<serde_json::Value>().ok();
    one == other
        || value(one) == value(other)
        || number(one).is_some_and(|n| Some(n) == number(other))
}

/// One of our numeric ids, as a server may echo it.
pub fn number(id: &Json) -> Option<u64> {
    let text = id.text().trim_matches('"');
    text.strip_suffix(".0").unwrap_or(text).parse().ok()
}
