//! `tools/call_batch`: charged whole or not at all, run in parallel, and refunded item by item.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

use super::bill::{Bill, Ending};
use super::{Fault, Gate, Reply, Visit, cancels, rounds, tasks};
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Request, Response, RpcError};
use crate::mcp::{Era, code, meta, method, strict};
use crate::model::credits::Credits;
use crate::upstream::{Call, CallState, Route, UpstreamError};

/// The params of each call.
pub fn read(request: &Request, most: usize) -> Result<Vec<Object>, Fault> {
    let calls = request.params.get("calls").and_then(Json::as_array).unwrap_or_default();
    if !(1..=most).contains(&calls.len()) {
        return Err(RpcError::invalid_params(format_args!(
            "calls must be a list of 1 to {most} calls"
        ))
        .into());
    }
    let read = |call: &Json| {
        let params = call
            .as_object()
            .ok_or_else(|| RpcError::invalid_params("each call must be an object"))?;
        strict::check_params(&params)
            .map_err(|error| Fault::Http(http::StatusCode::BAD_REQUEST, error))?;
        Ok(params)
    };
    calls.iter().map(read).collect()
}

impl Gate {
    pub(super) async fn run_batch(
        &self,
        visit: &Visit,
        batch: &Request,
        calls: Vec<Object>,
        bill: &mut Bill,
    ) -> Result<Reply, Fault> {
        let mut watch =
            cancels::name(visit, &batch.reply_id()).map(|name| self.cancels.watch(name));
        let flights: Vec<_> = (0..calls.len()).map(|index| bill.flight(index)).collect();
        let mut results: Vec<_> = calls
            .iter()
            .map(|call| {
                Object::default().with("tool", call.get("name").cloned().unwrap_or(Json::NULL))
            })
            .collect();
        let run = |(index, params)| {
            let flight = &flights[index];
            async move { (index, self.run_item(visit, item_request(batch, params), flight).await) }
        };
        let mut running: FuturesUnordered<_> = calls.into_iter().enumerate().map(run).collect();

        let mut total = Credits::ZERO;
        while let Some(finished) = tokio::select! {
            finished = running.next() => finished.map(Some),
            () = cancels::cancelled(&mut watch) => Some(None),
        } {
            let Some((index, (body, ending))) = finished else {
                flights.iter().for_each(|flight| flight.cancel_on_drop());
                bill.settle().await;
                return Err(RpcError::new(code::CANCELLED, "Request cancelled").into());
            };
            let paid = bill.end(index, ending);
            total = total.saturating_add(paid);
            match body {
                Ok(result) => results[index].set("result", result),
                Err(error) => results[index].set("error", error),
            };
            results[index].set("creditsCharged", paid.get());
        }

        let balance = bill.settle().await.and_then(|standing| standing.balance).unwrap_or_default();
        let result = Object::default()
            .with("results", Json::array(results.into_iter().map(Json::from)))
            .with("totalCreditsCharged", total.get())
            .with("remainingCredits", balance.get());
        Ok(Reply::result(visit.era, batch, result))
    }

    async fn run_item(
        &self,
        visit: &Visit,
        mut request: Request,
        flight: &Arc<CallState>,
    ) -> (Result<Json, Json>, Ending) {
        if visit.era == Era::Modern {
            flight.cancel_on_drop();
        }
        let running = async {
            let server = self.unprefix(&mut request).await?;
            let call = Call {
                route: &Route::Shared,
                client: visit.era,
                headers: None,
                flight,
                client_resumes: false,
            };
            let mut exchange = self.send_to(visit, server, &request, call).await?;
            let mut response = exchange.response().await?;
            let ending = self.judge(&response, exchange.status, flight);
            let ending = self
                .rewrite_response(visit.caller.as_ref(), server, &request, &mut response, ending)
                .await?;
            Ok::<(Response, _), Fault>((response, ending))
        };
        tokio::pin!(running);
        let fault = match timeout(self.limits.call, &mut running).await {
            Ok(Ok((response, _))) if rounds::is_input_required(&response) => {
                RpcError::invalid_params("this call needs more input, so it cannot be in a batch")
                    .into()
            }
            Ok(Ok((response, ending))) => return (response.body, ending),
            Ok(Err(fault)) => fault,
            Err(_) => UpstreamError::TimedOut.into(),
        };
        flight.cancel_on_drop();
        (Err(fault.into_error().1.into()), visit.unanswered())
    }
}

/// Each call gets the batch's `_meta`, less its progress token: one token cannot serve many calls.
fn item_request(batch: &Request, mut params: Object) -> Request {
    params.edit("_meta", |fields| {
        for (key, value) in batch.params.object("_meta").unwrap_or_default().iter() {
            fields.set(key, value.clone());
        }
        fields.remove(meta::PROGRESS_TOKEN);
    });
    let mut request = Request::new(batch.reply_id(), method::CALL_TOOL, params);
    tasks::forbid(&mut request);
    request
}
