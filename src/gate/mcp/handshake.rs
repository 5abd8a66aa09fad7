//! The start and the end of a conversation: `initialize`, `server/discover` and DELETE.

use std::sync::Arc;

use futures_util::future::join_all;
use http::StatusCode;

use super::challenge::Challenges;
use super::context::RequestContext;
use super::continuation::Handling;
use super::reply::{Body, Reply};
use super::router::Router;
use super::servers::{Servers, with_fan_out_timeout};
use super::sessions::Sessions;
use super::unbilled::UnbilledRequests;
use crate::gate::error::GateError;
use crate::gate::request::IncomingRequest;
use crate::mcp::Era;
use crate::mcp::description::ServerDescription;
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Request, Response};
use crate::upstream::{LinkAddress, Server};

/// The most of a client's `initialize` that its session id carries, since that is a header.
const MAX_CARRIED_PARAMS_BYTES: usize = 2048;

pub struct Handshakes {
    /// What the gate calls itself when it speaks for several servers.
    pub name: String,
    pub servers: Servers,
    pub sessions: Arc<Sessions>,
    pub router: Arc<Router>,
    pub unbilled: UnbilledRequests,
    pub challenges: Challenges,
}

impl Handshakes {
    pub async fn initialize(
        &self,
        context: &RequestContext,
        request: &Request,
    ) -> Result<Reply, GateError> {
        let (addresses, mut response) = if self.servers.are_prefixed() {
            self.handshake_with_all(context, request).await
        } else {
            let (address, response) = self.handshake(context, &self.servers[0], request).await?;
            (vec![address], response)
        };
        self.challenges.advertise(&mut response);

        let mut links = self.servers.all().iter().zip(&addresses);
        let defers_child =
            links.any(|(server, address)| server.is_isolated() && *address == LinkAddress::Shared);
        let params = defers_child.then(|| carried_params(&request.params)).transpose()?;
        let session = match response.body {
            Ok(_) => self.sessions.begin(addresses, params, context.account()).await?,
            Err(_) => None,
        };
        Ok(Reply { session, ..Reply::response(Era::Legacy, response, StatusCode::OK) })
    }

    /// Returns a link for each server, and one response that speaks for them all.
    async fn handshake_with_all(
        &self,
        context: &RequestContext,
        request: &Request,
    ) -> (Vec<LinkAddress>, Response) {
        let handshake = |server| with_fan_out_timeout(self.handshake(context, server, request));
        let mut addresses = Vec::new();
        let mut descriptions = Vec::new();
        for answer in join_all(self.servers.all().iter().map(handshake)).await {
            let (address, response) =
                answer.ok().filter(|(_, response)| response.body.is_ok()).unzip();
            let result = response.and_then(|response| response.result_object());
            addresses.push(address.unwrap_or_default());
            descriptions
                .push(result.and_then(|result| ServerDescription::read(Era::Legacy, result)));
        }
        (addresses, initialize_response(request, self.merge(descriptions)))
    }

    /// The client makes its handshake with the server itself where it can have a link of its own.
    async fn handshake(
        &self,
        context: &RequestContext,
        server: &Arc<Server>,
        request: &Request,
    ) -> Result<(LinkAddress, Response), GateError> {
        let description = server.description(Era::Legacy).await?;
        let is_legacy =
            description.as_ref().is_none_or(|description| description.era == Era::Legacy);
        if is_legacy && (server.is_http() || server.is_isolated() && context.caller.is_some()) {
            return Ok(server.open_session(request.clone(), context.account()).await?);
        }
        let mut description = description.unwrap_or_else(|| self.merge(vec![None]));
        if !server.is_isolated() {
            description = description.without_capability("logging");
        }
        Ok((LinkAddress::Shared, initialize_response(request, description)))
    }

    pub async fn discover(&self, request: &Request) -> Result<Handling, GateError> {
        let description = if self.servers.are_prefixed() {
            let asking = self.servers.all().iter().map(|server| {
                with_fan_out_timeout(async { Ok(server.description(Era::Modern).await?) })
            });
            let answers = join_all(asking).await;
            self.merge(answers.into_iter().map(|answer| answer.ok().flatten()).collect())
        } else {
            let server = &self.servers[0];
            match server.description(Era::Modern).await? {
                Some(description) if description.era == Era::Modern && server.is_http() => {
                    return Ok(Handling::forward_to(0));
                }
                // A client of both eras then falls back to `initialize`, and so gets all that the
                // bridge between the eras cannot carry.
                Some(description) if description.era == Era::Legacy && server.needs_sessions() => {
                    return Err(GateError::method_not_found());
                }
                Some(description) => description.without_capability("logging"),
                None => self.merge(vec![None]),
            }
        };
        let mut reply = Reply::result(Era::Modern, request.reply_id(), description.to_modern());
        if let Body::Json(response) = &mut reply.body {
            self.challenges.advertise(response);
        }
        Ok(Handling::Answered(reply))
    }

    /// Holding the id is enough to end a session, but a key that is sent must be its owner's.
    pub async fn terminate(&self, incoming: IncomingRequest) -> Result<Reply, GateError> {
        let context = self.unbilled.admit_free(incoming).await?;
        let session = context.session.as_ref().ok_or(GateError::SessionEnded)?;
        if let Some(record) = self.sessions.live_record(session).await?
            && context.account().is_some_and(|account| account != record.document.account)
        {
            return Err(GateError::SessionEnded);
        }
        self.router.end_session(session, true).await?;
        Ok(Reply::new(StatusCode::OK, Body::Message("Session terminated")))
    }

    /// A server that did not describe itself is taken to have tools, which may be listed later.
    fn merge(&self, descriptions: Vec<Option<ServerDescription>>) -> ServerDescription {
        let unknown = || {
            ServerDescription::of_gate(
                &self.name,
                Object::default().with("tools", Json::EMPTY_OBJECT),
                None,
            )
        };
        let descriptions: Vec<_> = descriptions
            .into_iter()
            .map(|description| description.unwrap_or_else(unknown))
            .collect();
        ServerDescription::merged(&self.name, &descriptions)
    }
}

fn initialize_response(request: &Request, description: ServerDescription) -> Response {
    let version = request.params.str("protocolVersion").unwrap_or_default();
    Response::result(request.reply_id(), description.to_legacy(&version))
}

/// Icons are what makes a client's description large, and a server can do without them.
fn carried_params(params: &Object) -> Result<Json, GateError> {
    let mut params = params.clone();
    params.edit("clientInfo", |info| info.remove("icons"));
    if params.size() > MAX_CARRIED_PARAMS_BYTES {
        let message = format!("initialize may hold at most {MAX_CARRIED_PARAMS_BYTES} bytes");
        return Err(GateError::invalid_params(message));
    }
    Ok(params.into())
}
