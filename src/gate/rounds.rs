//! Calls that need several rounds (`input_required`) are charged once, at the first.
//!
//! Nothing in a request proves that it continues a paid call, so the server's state is always
//! wrapped in a token of ours: sealed, bound to the account and the call, and good once.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::bill::{Bill, Ending};
use super::call::Sequel;
use super::dispatch::Served;
use super::{Fault, Gate, Visit, tasks};
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Request, Response, RpcError};
use crate::mcp::method;
use crate::model::ids::AccountId;
use crate::model::ledger::Payment;
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::model::usage::{Status, UsageEvent};
use crate::store::{Document, Versioned};
use crate::upstream::{CallState, Route};

const PREFIX: &str = "pgr_";
const STATE: &str = "requestState";

/// A person may be filling in a form.
const LIFETIME: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
pub struct Round {
    nonce: Uuid,
    account: Option<AccountId>,
    expires_at: Time,
    pub call: Digest,
    operation: String,
    server: usize,
    pub route: Route,
    /// What the first round paid, in case a later one fails.
    pub funds: Option<Payment>,
    state: Option<Json>,
}

/// Marks a token as used.
#[derive(Serialize, Deserialize)]
pub struct Spent(Time);

impl Document for Spent {
    const KIND: &'static str = "round";
    type Id = Uuid;

    /// Later than the token, in case the nodes' clocks differ.
    fn expires_at(&self) -> Option<Time> {
        Some(self.0.after(LIFETIME))
    }
}

impl Round {
    pub fn new(
        visit: &Visit,
        call: Digest,
        operation: &str,
        server: usize,
        route: Route,
        funds: Option<Payment>,
    ) -> Self {
        Self {
            nonce: Uuid::new_v4(),
            account: visit.account(),
            expires_at: Time::now().after(LIFETIME),
            call,
            operation: operation.into(),
            server,
            route,
            funds,
            state: None,
        }
    }
}

/// Identifies a call across its rounds. `None` for a method that never has any.
pub fn digest(server: usize, request: &Request) -> Option<Digest> {
    if ![method::CALL_TOOL, method::GET_PROMPT, method::READ_RESOURCE]
        .contains(&request.method.as_str())
    {
        return None;
    }
    let mut bytes = format!("{server} {}", request.method).into_bytes();
    for field in ["name", "uri", "arguments"] {
        bytes.push(0);
        bytes.extend(request.params.get(field).into_iter().flat_map(Json::compact));
    }
    Some(Digest::of(&bytes))
}

pub fn is_input_required(response: &Response) -> bool {
    let says_so = |result: Object| result.str("resultType").as_deref() == Some("input_required");
    response.result_mentioning("input_required").is_some_and(says_so)
}

fn bad_state() -> Fault {
    RpcError::invalid_params("requestState is invalid, expired, used, or from another call").into()
}

impl Gate {
    /// Opens a token of ours and puts the server's own state back. A request with any other
    /// state is a new call, and is charged.
    pub(super) fn read_round(&self, request: &mut Request) -> Result<Option<Box<Round>>, Fault> {
        let Some(token) = request.params.str(STATE).filter(|token| token.starts_with(PREFIX))
        else {
            return Ok(None);
        };
        let round = self.parts.sealer.open::<Box<Round>>(PREFIX, token.as_bytes());
        let is_live =
            |round: &Round| round.expires_at > Time::now() && request.method != method::CALL_BATCH;
        let mut round = round.filter(|round| is_live(round)).ok_or_else(bad_state)?;
        match round.state.take() {
            Some(state) => request.params.set(STATE, state),
            None => request.params.remove(STATE),
        };
        Ok(Some(round))
    }

    pub(super) async fn resume_round(
        &self,
        visit: &Visit,
        request: &mut Request,
        round: Box<Round>,
    ) -> Result<Served, Fault> {
        let server = self.unprefix(request).await?;
        if round.account != visit.account() || digest(server, request) != Some(round.call) {
            return Err(bad_state());
        }
        if visit.caller.is_none() || self.naming.is_prefixed() {
            tasks::forbid(request);
        }
        // A call that was free gains nothing from a replay, and must not grow the store.
        if round.funds.is_some()
            && !self.parts.documents.create(&round.nonce, &Spent(round.expires_at)).await?
        {
            return Err(bad_state());
        }
        Ok(Served::ByServer(server, Sequel::Round(round)))
    }

    /// If the response asks for more input, replaces its state with `round`'s token.
    pub(super) fn offer_round(&self, response: &mut Response, mut round: Round) {
        if is_input_required(response) {
            response.edit_result(|result| {
                round.state = result.remove(STATE).filter(|state| !state.is_null());
                if let Some(token) = self.parts.sealer.seal(PREFIX, &round) {
                    result.set(STATE, &*token);
                }
            });
        }
    }

    /// A round that never ran can be tried again. One that failed there ends the
    /// call, and is refunded as a first round would be.
    pub(super) async fn round_ended(
        &self,
        visit: &Visit,
        round: &Round,
        ending: Ending,
        flight: &CallState,
        bill: &mut Bill,
    ) {
        let Some(funds) = round.funds.filter(|_| ending.is_refunded()) else { return };
        let server = &self.parts.upstreams.servers[round.server];
        let never_ran = ending == Ending::Rejected || !flight.was_sent();
        let undone = if never_ran && server.link(&round.route, visit.era).await.is_ok() {
            let spent = Versioned { version: 1, document: Spent(round.expires_at) };
            self.parts.documents.swap(&round.nonce, Some(&spent), None).await.map(drop)
        } else {
            self.reverse(visit, funds, &round.operation).await.map(|balance| {
                bill.standing.iter_mut().for_each(|standing| standing.balance = Some(balance));
            })
        };
        if let Err(error) = undone {
            tracing::error!(%error, account = %funds.own.account, "a failed round could not be made good");
        }
    }

    /// Refunds a call that was settled earlier, and returns the balance.
    pub(super) async fn reverse(
        &self,
        visit: &Visit,
        funds: Payment,
        operation: &str,
    ) -> crate::store::Result<crate::model::credits::Credits> {
        let payer = visit.caller.as_ref().map(|caller| caller.payer());
        let event = UsageEvent::new(payer, operation, Status::Error).because(Some("refund"));
        self.parts.metrics.tool(operation, || false).refunded();
        Ok(self.parts.ledger.reverse(funds, event).await?.balance)
    }
}
