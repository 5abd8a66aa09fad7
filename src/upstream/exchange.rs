//! All that a server sends for one request, or down one stream.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http::StatusCode;

use super::changes::{Change, Changes};
use super::link::Link;
use super::{Result, UpstreamError};
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Message, Request, Response, RpcError};
use crate::mcp::sse::Event;
use crate::mcp::{Era, bridge, method};

/// What the gate and the transport both need to know of a call, even after it is dropped.
#[derive(Debug, Default)]
pub struct CallState {
    sent: AtomicBool,
    cancel: AtomicBool,
}

impl CallState {
    /// Whether the request may have reached the server.
    pub fn was_sent(&self) -> bool {
        self.sent.load(Ordering::Relaxed)
    }

    /// From now on, dropping the call tells the server to stop working on it.
    pub fn cancel_on_drop(&self) {
        self.cancel.store(true, Ordering::Relaxed);
    }

    pub fn mark_sent(&self) {
        self.sent.store(true, Ordering::Relaxed);
    }

    pub(super) fn cancels_on_drop(&self) -> bool {
        self.cancel.load(Ordering::Relaxed)
    }
}

pub(super) type Events = BoxStream<'static, Result<Event>>;

pub(super) enum Source {
    Whole(Option<Response>),
    Stream(Events),
}

pub struct Exchange {
    source: Source,
    /// What an HTTP server answered with. Unless it is a success, the request did not run.
    pub status: StatusCode,
    /// Whether the server chose to answer with an event stream.
    pub is_sse: bool,
    pub(super) link: Option<Link>,
    pub(super) abandon: Option<Abandon>,
    pub(super) bridge: Option<Bridge>,
    /// Where to report a list change that comes down this stream.
    pub(super) changes: Option<(Arc<Changes>, usize)>,
    /// Whether the server's own requests go to the client. If not, they are declined here.
    pub(super) relays_requests: bool,
}

pub(super) struct Bridge {
    pub method: String,
    pub client: Era,
    pub server_info: Option<Json>,
}

/// Sends `notifications/cancelled` for a request that is dropped unanswered, if that is wanted.
pub(super) struct Abandon(Option<(Link, Json, Arc<CallState>)>);

impl Exchange {
    pub(super) fn new(source: Source) -> Self {
        Self {
            source,
            status: StatusCode::OK,
            is_sse: false,
            link: None,
            abandon: None,
            bridge: None,
            changes: None,
            relays_requests: false,
        }
    }

    /// An answer that the gate gives in the server's place.
    pub fn answered(response: Response) -> Self {
        Self::new(Source::Whole(Some(response)))
    }

    /// Names the connection that this came down, for whatever must follow it there.
    pub fn route(&self) -> super::Route {
        self.link.as_ref().map(Link::route).unwrap_or_default()
    }

    pub fn decline_requests(&mut self) {
        self.relays_requests = false;
    }

    /// `None` is the end of the stream. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Event>> {
        loop {
            let event = match &mut self.source {
                Source::Whole(response) => response.take().map(Event::of),
                Source::Stream(events) => events.next().await.transpose()?,
            };
            let Some(mut event) = event else { return Ok(None) };
            match &mut event.message {
                Some(Message::Response(response)) => self.finish(response),
                Some(Message::Request(request)) if !self.passes(request) => continue,
                _ => {}
            }
            return Ok(Some(event));
        }
    }

    /// Waits for the response and lets everything before it go.
    pub async fn response(&mut self) -> Result<Response> {
        self.decline_requests();
        while let Some(event) = self.next().await? {
            if let Some(Message::Response(response)) = event.message {
                return Ok(response);
            }
        }
        Err(Self::cut_short())
    }

    pub fn cut_short() -> UpstreamError {
        UpstreamError::Broken("its stream ended before the answer".into())
    }

    fn finish(&mut self, response: &mut Response) {
        if let Some(abandon) = &mut self.abandon {
            abandon.0 = None;
        }
        if let Some(Bridge { method, client, server_info }) = self.bridge.take()
            && !bridge::response(response, &method, client, server_info)
        {
            self.status = StatusCode::NOT_IMPLEMENTED;
        }
    }

    fn passes(&self, request: &Request) -> bool {
        if let Some(link) = &self.link
            && request.id.is_some()
            && (!self.relays_requests || request.method == method::LIST_ROOTS && link.hides_roots())
        {
            link.send_soon(decline(request).into());
            return false;
        }
        if let Some((changes, server)) = &self.changes
            && Change::list(request).is_some()
        {
            changes.tell_fleet(*server, request.clone());
        }
        self.bridge.is_none() || request.method == method::PROGRESS
    }
}

/// Our answer to a server's request that no client will see.
pub(super) fn decline(request: &Request) -> Response {
    match request.method.as_str() {
        method::PING => Response::result(request.reply_id(), Json::EMPTY_OBJECT),
        _ => Response::error(request.reply_id(), RpcError::method_not_found()),
    }
}

impl Abandon {
    pub fn new(link: &Link, id: Json, flight: &Arc<CallState>) -> Self {
        Self(Some((link.clone(), id, flight.clone())))
    }
}

impl Drop for Abandon {
    fn drop(&mut self) {
        if let Some((link, id, flight)) = self.0.take()
            && flight.was_sent()
            && flight.cancels_on_drop()
        {
            let params = Object::default().with("requestId", id);
            link.send_soon(Request::notification(method::CANCELLED, params).into());
        }
    }
}
