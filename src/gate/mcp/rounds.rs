//! Calls that need several rounds (`input_required`) are charged once, at the first.
//!
//! Nothing in a request proves that it continues a paid call, so the server's state is always
//! wrapped in a token of ours: sealed, bound to the account and the call, and good once.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::context::{AnsweredCall, RequestContext};
use super::servers::Servers;
use super::tasks;
use crate::auth::Sealer;
use crate::gate::error::GateError;
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Request, Response};
use crate::mcp::method;
use crate::metering::{Bill, CallOutcome, Metering};
use crate::model::ids::AccountId;
use crate::model::ledger::ChargedFunds;
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::store::{Document, Documents, Versioned};
use crate::upstream::LinkAddress;

const PREFIX: &str = "pgr_";
const STATE_FIELD: &str = "requestState";

/// It is long, because a person may be filling in a form.
const LIFETIME: Duration = Duration::from_secs(3600);

/// What a token of ours holds.
#[derive(Serialize, Deserialize)]
pub struct Round {
    nonce: Uuid,
    account: Option<AccountId>,
    expires_at: Time,
    pub call: Digest,
    operation: String,
    server: usize,
    #[serde(rename = "route")]
    pub address: LinkAddress,
    /// What the first round paid, in case a later one fails.
    pub funds: Option<ChargedFunds>,
    /// The server's own `requestState`.
    state: Option<Json>,
}

/// Marks a token as used. It holds the token's expiry.
#[derive(Serialize, Deserialize)]
pub struct UsedToken(Time);

impl Document for UsedToken {
    const KIND: &'static str = "round";
    type Id = Uuid;

    /// It outlasts the token, in case the nodes' clocks differ.
    fn expires_at(&self) -> Option<Time> {
        Some(self.0.after(LIFETIME))
    }
}

#[derive(Clone)]
pub struct Rounds {
    documents: Documents,
    sealer: Arc<Sealer>,
    metering: Arc<Metering>,
    servers: Servers,
}

impl Rounds {
    pub fn new(
        documents: &Documents,
        sealer: &Arc<Sealer>,
        metering: &Arc<Metering>,
        servers: &Servers,
    ) -> Self {
        Self {
            documents: documents.clone(),
            sealer: sealer.clone(),
            metering: metering.clone(),
            servers: servers.clone(),
        }
    }

    /// If the response asks for more input, replaces its state with a token of ours.
    pub fn issue_token(
        &self,
        context: &RequestContext,
        response: &mut Response,
        digest: Digest,
        call: &AnsweredCall,
    ) {
        if !is_input_required(response) {
            return;
        }
        response.edit_result(|result| {
            let round = Round {
                nonce: Uuid::new_v4(),
                account: context.account(),
                expires_at: self.documents.now().after(LIFETIME),
                call: digest,
                operation: call.operation.clone(),
                server: call.server,
                address: call.address.clone(),
                funds: call.funds,
                state: result.remove(STATE_FIELD).filter(|state| !state.is_null()),
            };
            if let Some(token) = self.sealer.seal(PREFIX, &round) {
                result.set(STATE_FIELD, &*token);
            }
        });
    }

    /// Opens a token of ours and puts the server's own state back. A request with any other
    /// state is a new call, and is charged.
    pub fn take_token(&self, request: &mut Request) -> Result<Option<Box<Round>>, GateError> {
        let Some(token) = request.params.str(STATE_FIELD).filter(|it| it.starts_with(PREFIX))
        else {
            return Ok(None);
        };
        let round = self.sealer.open::<Box<Round>>(PREFIX, token.as_bytes());
        let mut round = round.ok_or_else(invalid_state)?;
        if round.expires_at <= self.documents.now() || request.method == method::CALL_BATCH {
            return Err(invalid_state());
        }
        match round.state.take() {
            Some(state) => request.params.set(STATE_FIELD, state),
            None => request.params.remove(STATE_FIELD),
        };
        Ok(Some(round))
    }

    /// Checks that the token is for this caller and this call, and uses it up. Returns the server.
    pub async fn resume(
        &self,
        context: &RequestContext,
        request: &mut Request,
        round: &Round,
    ) -> Result<usize, GateError> {
        let server = self.servers.resolve(request).await?;
        if round.account != context.account() || digest(server, request) != Some(round.call) {
            return Err(invalid_state());
        }
        if context.caller.is_none() || self.servers.are_prefixed() {
            tasks::forbid(request);
        }
        // A call that was free gains nothing from a replay, and must not grow the store.
        if round.funds.is_some()
            && !self.documents.create(&round.nonce, &UsedToken(round.expires_at)).await?
        {
            return Err(invalid_state());
        }
        Ok(server)
    }

    /// A later round that never ran can be tried again. One that ran and failed ends the call,
    /// which is then refunded as a first round would be.
    pub async fn on_round_ended(
        &self,
        context: &RequestContext,
        round: &Round,
        outcome: CallOutcome,
        was_sent: bool,
        bill: &mut Bill,
    ) {
        let Some(funds) = round.funds.filter(|_| bill.refunds(outcome)) else { return };
        let never_ran = outcome == CallOutcome::NotRun || !was_sent;
        let server = &self.servers[round.server];
        let undone = if never_ran && server.link(&round.address, context.era).await.is_ok() {
            let used = Versioned { version: 1, document: UsedToken(round.expires_at) };
            self.documents.swap(&round.nonce, Some(&used), None).await.map(drop)
        } else {
            let caller = context.caller.as_ref();
            let refunded = self.metering.refund_settled(caller, funds, &round.operation).await;
            refunded.map(|balance| bill.set_balance(balance))
        };
        if let Err(error) = undone {
            let account = funds.own.account;
            tracing::error!(%error, %account, "a failed round could not be made good");
        }
    }
}

/// Identifies a call across its rounds. `None` for a method that never has any.
pub fn digest(server: usize, request: &Request) -> Option<Digest> {
    let can_have_rounds = [method::CALL_TOOL, method::GET_PROMPT, method::READ_RESOURCE];
    if !can_have_rounds.contains(&request.method.as_str()) {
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

fn invalid_state() -> GateError {
    GateError::invalid_params("requestState is invalid, expired, used, or from another call")
}
