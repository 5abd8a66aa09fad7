//! What a transport gives back for a request, before any rule of MCP is applied to it.

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http::StatusCode;

use super::error::{Result, UpstreamError};
use crate::mcp::json::Json;
use crate::mcp::message::{Message, Request, Response, RpcError};
use crate::mcp::method;
use crate::mcp::sse::Event;

pub type EventStream = BoxStream<'static, Result<Event>>;

pub struct TransportReply {
    pub body: ReplyBody,
    pub status: StatusCode,
    pub is_sse: bool,
}

pub enum ReplyBody {
    /// It holds `None` once the response has been read.
    Single(Option<Response>),
    Stream(EventStream),
}

impl TransportReply {
    pub fn single(response: Response) -> Self {
        Self { body: ReplyBody::Single(Some(response)), status: StatusCode::OK, is_sse: false }
    }

    pub fn stream(events: EventStream) -> Self {
        Self { body: ReplyBody::Stream(events), status: StatusCode::OK, is_sse: false }
    }

    /// Waits for the response, and discards everything before it.
    pub async fn into_response(mut self) -> Result<Response> {
        while let Some(event) = self.body.next().await? {
            if let Some(Message::Response(response)) = event.message {
                return Ok(response);
            }
        }
        Err(UpstreamError::stream_ended())
    }
}

impl ReplyBody {
    /// Returns `None` at the end. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Event>> {
        match self {
            Self::Single(response) => Ok(response.take().map(Event::of)),
            Self::Stream(events) => events.next().await.transpose(),
        }
    }
}

/// Our answer to a server's request that no client will see.
pub fn decline(request: &Request) -> Response {
    match request.method.as_str() {
        method::PING => Response::result(request.reply_id(), Json::EMPTY_OBJECT),
        _ => Response::error(request.reply_id(), RpcError::method_not_found()),
    }
}
