//! Messages that a client sends and expects no answer to, and requests about its own connection.

use std::sync::Arc;

use futures_util::future::join_all;
use http::StatusCode;

use super::cancellations::{Cancellations, call_name};
use super::context::RequestContext;
use super::continuation::Handling;
use super::origin::take_origin;
use super::reply::{Body, Reply};
use super::router::Router;
use super::servers::{Servers, with_fan_out_timeout};
use super::unbilled::UnbilledRequests;
use crate::fleet::{Fleet, FleetMessage};
use crate::gate::error::GateError;
use crate::gate::request::IncomingRequest;
use crate::mcp::json::Object;
use crate::mcp::message::{Message, Request};
use crate::mcp::{headers, method};
use crate::metering::{CallKind, Item};
use crate::model::terms::LiveTerms;
use crate::upstream::UpstreamError;

const ABOUT_ONE_CONNECTION: [&str; 4] =
    [method::INITIALIZED, "initialized", method::PROGRESS, method::ROOTS_CHANGED];

pub struct Notifications {
    pub terms: LiveTerms,
    pub servers: Servers,
    pub router: Arc<Router>,
    pub unbilled: UnbilledRequests,
    pub cancellations: Arc<Cancellations>,
    pub fleet: Fleet,
}

impl Notifications {
    /// Takes a notification, or the client's answer to a server's request.
    pub async fn accept(
        &self,
        incoming: IncomingRequest,
        mut message: Message,
    ) -> Result<Reply, GateError> {
        let context = self.admit(incoming, &message).await?;
        self.unbilled.enter_session(&context).await?;
        match &mut message {
            Message::Request(notification) if notification.method == method::CANCELLED => {
                let id = notification.params.get("requestId");
                if let Some(call) = id.and_then(|id| call_name(&context, id)) {
                    self.cancellations.cancel(call);
                    self.fleet.broadcast(FleetMessage::Cancelled { call }).await;
                }
            }
            Message::Request(_) => {
                let servers = 0..self.servers.all().len();
                let sending = servers.map(|server| self.send(&context, server, message.clone()));
                let sent = join_all(sending).await;
                if !self.servers.are_prefixed() {
                    sent.into_iter().collect::<Result<(), _>>()?;
                }
            }
            Message::Response(answer) => {
                if let Some(server) = take_origin(&self.servers.naming, &mut answer.id) {
                    self.send(&context, server, message).await?;
                }
            }
        }
        Ok(Reply::new(StatusCode::ACCEPTED, Body::Empty))
    }

    async fn admit(
        &self,
        incoming: IncomingRequest,
        message: &Message,
    ) -> Result<RequestContext, GateError> {
        let Message::Request(notification) = message else {
            return self.unbilled.admit_free(incoming).await;
        };
        let era = headers::classify(notification, &incoming.headers)?;
        let is_free = self.terms.get().is_free(&notification.method);
        let kind = if is_free { CallKind::Free } else { CallKind::Authenticated };
        self.unbilled.admit(incoming, era, &mut [Item::method(&notification.method)], kind).await
    }

    /// On a shared link, what speaks of one client's connection is dropped.
    async fn send(
        &self,
        context: &RequestContext,
        server: usize,
        message: Message,
    ) -> Result<(), GateError> {
        let upstream = &self.servers[server];
        let mut address = context.session_address(server);
        if !address.is_private() {
            if !suits_a_shared_link(&message) || upstream.is_isolated() {
                return Ok(());
            }
            address = self.router.link_for(context, server).await?;
        }
        let sending = async { upstream.link(&address, context.era).await?.send(message).await };
        match sending.await {
            Err(UpstreamError::SessionLost) => {
                self.router.on_link_lost(context, server, &address).await
            }
            other => Ok(other?),
        }
    }

    /// `ping` and `logging/setLevel` are about the client's own connection, so they never go down
    /// a shared one.
    pub async fn send_on_private_links(
        &self,
        context: &RequestContext,
        request: &Request,
    ) -> Result<Handling, GateError> {
        let mut private = Vec::new();
        for server in 0..self.servers.all().len() {
            if self.router.private_link_for(context, server).await?.is_some() {
                private.push(server);
            }
        }
        if !self.servers.are_prefixed() && !private.is_empty() {
            return Ok(Handling::forward_to(0));
        }
        let send = |server| {
            with_fan_out_timeout(async move {
                let state = Arc::default();
                let call = context.call_options(&state, None);
                Ok(self.router.send(context, server, request, call).await?.response().await?)
            })
        };
        join_all(private.into_iter().map(send)).await;
        Ok(Handling::Answered(Reply::result(context.era, request.reply_id(), Object::default())))
    }
}

fn suits_a_shared_link(message: &Message) -> bool {
    let Message::Request(Request { method, .. }) = message else { return false };
    !ABOUT_ONE_CONNECTION.contains(&method.as_str()) && !method.starts_with("notifications/tasks")
}
