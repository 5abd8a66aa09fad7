//! One POST: what goes in it, how it is signed, and the record of how it went.

use std::time::{Duration, Instant};

use http::header::{CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method};
use ring::hmac;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use super::{Destination, USAGE, Webhooks};
use crate::model::time::Time;
use crate::net::Fetch;
use crate::notify::consumer::{Entry, Mark};
use crate::store::{Log, Result};
use crate::usage::audit::Announcement;
use crate::usage::usage_log::Position;

const PATIENCE: Duration = Duration::from_secs(10);
const ATTEMPTS_KEPT: u64 = 500;

#[derive(Clone, Serialize, Deserialize)]
pub struct Item {
    pub kind: String,
    pub at: Time,
    pub body: Box<RawValue>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Parcel {
    pub items: Vec<Item>,
    /// Those that have failed.
    pub attempts: u32,
    pub first_attempt: Time,
    pub last_attempt: Time,
    pub last_error: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Payload<'a> {
    sent_at: Time,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    events: Vec<&'a RawValue>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    admin_events: Vec<&'a RawValue>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Attempt {
    pub id: u64,
    pub timestamp: Time,
    pub url: String,
    /// 0 if there was no answer.
    pub status_code: u16,
    pub success: bool,
    /// In milliseconds.
    pub response_time: u64,
    pub attempt: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    pub event_count: usize,
    pub event_types: Vec<String>,
}

impl Item {
    fn of(announcement: &Announcement) -> Option<Self> {
        Some(Self {
            kind: announcement.kind.clone(),
            at: announcement.timestamp,
            body: to_raw_value(announcement).ok()?,
        })
    }
}

impl Parcel {
    pub fn of(items: Vec<Item>) -> Self {
        Self { items, first_attempt: Time::now(), ..Self::default() }
    }

    fn body(&self) -> Vec<u8> {
        let bodies = |is_usage| {
            self.items
                .iter()
                .filter(|item| (item.kind == USAGE) == is_usage)
                .map(|item| &*item.body)
                .collect()
        };
        serde_json::to_vec(&Payload {
            sent_at: Time::now(),
            events: bodies(true),
            admin_events: bodies(false),
        })
        .unwrap_or_default()
    }
}

impl Webhooks {
    /// The event as this destination is sent it, if it is.
    pub(super) async fn select(&self, to: &Destination, entry: Entry) -> Result<Option<Item>> {
        let takes = |kind: &str, at, key: Option<&str>| {
            to.filter.as_ref().is_none_or(|filter| filter.takes(kind, at, key))
        };
        Ok(match entry {
            Entry::Usage(event) if !event.is_call() => None,
            Entry::Usage(event) => {
                let (has_key, mut row) = (
                    event.payer.is_some(),
                    self.rollups.describe(event, Position::default()).await?,
                );
                row.api_key.truncate(row.api_key.trim_end_matches("...").len());
                let is_taken = takes(USAGE, row.timestamp, has_key.then_some(&row.api_key));
                is_taken.then(|| to_raw_value(&row).ok()).flatten().map(|body| Item {
                    kind: USAGE.into(),
                    at: row.timestamp,
                    body,
                })
            }
            Entry::Json(json) => serde_json::from_slice::<Announcement>(&json)
                .ok()
                .filter(|event| {
                    event
                        .key_starts()
                        .into_iter()
                        .any(|start| takes(&event.kind, event.timestamp, start))
                })
                .and_then(|event| Item::of(&event)),
        })
    }

    pub(super) async fn post(
        &self,
        to: &Destination,
        parcel: &Parcel,
        mut headers: HeaderMap,
    ) -> Attempt {
        let (body, timestamp, started) = (parcel.body(), Time::now(), Instant::now());
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        // Receivers and their firewalls may know paygate-mcp by this.
        headers.insert(USER_AGENT, HeaderValue::from_static("paygate-mcp-webhook/1.0"));
        if parcel.attempts > 0 {
            headers.insert("x-paygate-retry", parcel.attempts.into());
        }
        if let Some(signature) =
            to.secret.as_ref().and_then(|secret| sign(secret, timestamp, &body).parse().ok())
        {
            headers.insert("x-paygate-signature", signature);
        }
        let fetch = Fetch {
            method: Method::POST,
            url: &to.url.0,
            chosen_by: to.chosen_by,
            headers,
            body: body.into(),
            timeout: PATIENCE,
        };
        let (status_code, error) = match self.outbound.open(fetch).await {
            Ok(reply) => {
                let status = reply.status();
                reply.into_body().finish();
                (
                    status.as_u16(),
                    (!status.is_success()).then(|| format!("HTTP {}", status.as_u16())),
                )
            }
            Err(error) => (0, Some(error.to_string())),
        };
        let mut event_types: Vec<_> = parcel.items.iter().map(|item| item.kind.as_str()).collect();
        event_types.sort_unstable();
        event_types.dedup();
        Attempt {
            id: 0,
            timestamp,
            url: to.url.to_string(),
            status_code,
            success: error.is_none(),
            response_time: started.elapsed().as_millis() as u64,
            attempt: parcel.attempts,
            error,
            event_count: parcel.items.len(),
            event_types: event_types.into_iter().map(Into::into).collect(),
        }
    }

    /// Sent at once, and only once, even while deliveries are paused.
    pub async fn test(&self, to: &Destination, message: &str) -> Attempt {
        let metadata = serde_json::json!({"test": true, "message": message});
        let items = Vec::from_iter(Item::of(&Announcement::new("alert.fired", "admin", metadata)));
        let headers =
            HeaderMap::from_iter([(http::HeaderName::from_static("x-paygate-test"), 1.into())]);
        self.post(to, &Parcel::of(items), headers).await
    }

    pub(super) async fn log_attempts(&self, attempts: Vec<Attempt>) -> Result<()> {
        let (count, json) =
            (attempts.len() as u32, serde_json::to_vec(&attempts).unwrap_or_default());
        if count == 0 {
            Ok(())
        } else {
            self.store.append(Log::Deliveries, json.into(), count, ATTEMPTS_KEPT).await
        }
    }

    /// Newest first.
    pub async fn attempts(&self) -> Result<Vec<Attempt>> {
        let mut all = Vec::new();
        for (Mark(_, end), entry) in crate::notify::consumer::read_after(
            &*self.store,
            Mark(Log::Deliveries, 0),
            2 * ATTEMPTS_KEPT as usize,
        )
        .await?
        .into_iter()
        .rev()
        {
            let Entry::Json(json) = entry else { continue };
            let attempts: Vec<Attempt> = serde_json::from_slice(&json).unwrap_or_default();
            all.extend(
                (1..=end)
                    .rev()
                    .zip(attempts.into_iter().rev())
                    .map(|(id, attempt)| Attempt { id, ..attempt }),
            );
        }
        all.truncate(ATTEMPTS_KEPT as usize);
        Ok(all)
    }
}

pub fn sign(secret: &str, at: Time, body: &[u8]) -> String {
    let mut signing =
        hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()));
    signing.update(format!("{}.", at.second()).as_bytes());
    signing.update(body);
    format!("t={},v1={}", at.second(), hex::encode(signing.sign()))
}
