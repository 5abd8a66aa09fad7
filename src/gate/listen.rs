//! `subscriptions/listen`: a modern client's stream of changes.

use std::future::ready;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::{self};
use http::StatusCode;

use super::dispatch::Served;
use super::greet::within_patience;
use super::streams::{events_of, until_one_ends};
use super::{Body, Fault, Gate, Reply, Visit};
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Message, Request, Response, RpcError};
use crate::mcp::sse::Event;
use crate::mcp::{Era, List, headers, meta, method};
use crate::upstream::{Call, CallState, Change, Exchange, Route};

/// Tasks that one listen request may name.
const MAX_TASKS: usize = 100;

impl Gate {
    /// A modern server that every node reaches serves the whole request. Otherwise list changes
    /// come from the fleet, and only the rest of the filter goes to a server that can take it.
    pub(super) async fn listen(
        &self,
        visit: &Visit,
        request: &mut Request,
    ) -> Result<Served, Fault> {
        let permit = self.stream_permit(visit)?;
        let filter = request.params.object("notifications");
        let mut filter =
            filter.ok_or_else(|| RpcError::invalid_params("notifications must be an object"))?;
        if let Some(tasks) = filter.get("taskIds") {
            let named = tasks.as_array().unwrap_or_default().into_iter().take(MAX_TASKS).collect();
            let own = self.own_tasks(visit, named, &[]).await?;
            filter.set("taskIds", own);
        }
        let first = &self.parts.upstreams.servers[0];
        let is_native = !self.naming.is_prefixed()
            && first
                .greeting(Era::Modern)
                .await?
                .is_some_and(|greeting| greeting.era == Era::Modern);
        let mut lists = Vec::new();
        let serves_it_whole = is_native && (first.is_http() || first.is_isolated());
        if !serves_it_whole {
            lists.extend(
                List::WATCHED
                    .into_iter()
                    .filter(|list| filter.remove(list.filter()).is_some_and(|on| on.is_true())),
            );
        }

        let id = request.reply_id();
        let changes = self.parts.upstreams.changes().subscribe();
        let mut sources = Vec::new();
        let mut acknowledged =
            tagged(Request::notification(method::LISTENING, Object::default()), &id);
        if serves_it_whole || is_native && !filter.is_empty() {
            request.params.set("notifications", filter);
            let mut exchange = self.open_listen(visit, request).await?;
            match within_patience(async { Ok(exchange.next().await?) })
                .await?
                .and_then(|event| event.message)
            {
                Some(Message::Request(theirs)) => acknowledged = theirs,
                Some(Message::Response(refusal)) => {
                    return Ok(Served::Locally(Reply::answer(
                        Era::Modern,
                        refusal,
                        exchange.status,
                    )));
                }
                None => return Err(Exchange::cut_short().into()),
            }
            sources.push(events_of(exchange).boxed());
        }
        let honoured = acknowledged.params.object("notifications").unwrap_or_default();
        acknowledged.params.set(
            "notifications",
            lists.iter().fold(honoured, |all, list| all.with(list.filter(), true)),
        );

        let wanted = changes.filter(move |change| {
            ready(Change::list(&change.notification).is_some_and(|list| lists.contains(&list)))
        });
        let own_id = id.clone();
        sources.push(
            wanted
                .map(move |change| Some(Event::of(tagged((*change.notification).clone(), &own_id))))
                .boxed(),
        );
        let draining = self.draining.clone();
        let goodbye = async move {
            let _permit = permit;
            draining.cancelled().await;
            let ids = Object::default().with(meta::SUBSCRIPTION, id.clone());
            let result = Object::default().with("resultType", "complete").with("_meta", ids);
            stream::iter([Some(Event::of(Response::result(id, result))), None])
        };
        sources.push(stream::once(goodbye).flatten().boxed());

        let events = stream::once(ready(Event::of(acknowledged))).chain(until_one_ends(sources));
        Ok(Served::Locally(Reply::new(StatusCode::OK, Body::Stream(events.boxed()))))
    }

    async fn open_listen(&self, visit: &Visit, request: &Request) -> Result<Exchange, Fault> {
        let (flight, passed_on) =
            (Arc::new(CallState::default()), headers::passed_on(&visit.inbound.headers));
        flight.cancel_on_drop();
        let call = Call {
            route: &Route::Shared,
            client: Era::Modern,
            headers: Some(&passed_on),
            flight: &flight,
            client_resumes: false,
        };
        within_patience(self.send_to(visit, 0, request, call)).await
    }
}

fn tagged(mut notification: Request, id: &Json) -> Request {
    notification.params.edit("_meta", |fields| fields.set(meta::SUBSCRIPTION, id.clone()));
    notification
}
