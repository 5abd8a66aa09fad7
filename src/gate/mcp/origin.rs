//! With several servers, the id of a server's request says whose it is, so that the client's
//! answer finds its way back.

use crate::mcp::json::Json;
use crate::mcp::message::Message;
use crate::mcp::method;
use crate::mcp::sse::Event;
use crate::model::naming::Naming;

/// Event ids are dropped too, since one stream of ours is not one stream of a server's.
pub fn mark_origin(naming: &Naming, server: usize, event: &mut Event) {
    if !naming.is_prefixed() {
        return;
    }
    event.id = None;
    event.retry = None;
    let marked = |id: &Json| Json::from(&*format!("{server}:{}", id.text()));
    if let Some(Message::Request(request)) = &mut event.message {
        request.id = request.id.as_ref().map(marked);
        if request.method == method::CANCELLED
            && let Some(id) = request.params.get("requestId")
        {
            request.params.set("requestId", marked(id));
        }
    }
}

/// Restores an id that was marked, and returns its server.
pub fn take_origin(naming: &Naming, id: &mut Json) -> Option<usize> {
    if !naming.is_prefixed() {
        return Some(0);
    }
    let marked = id.as_str()?.into_owned();
    let (server, original) = marked.split_once(':')?;
    *id = Json::from_bytes(original.to_owned().into()).ok().filter(Json::is_id)?;
    server.parse().ok().filter(|server| *server < naming.prefixes.len())
}
