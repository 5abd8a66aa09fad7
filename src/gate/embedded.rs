//! The gate for a server in the same process, which is passed its requests as they came.

use std::sync::Arc;

use bytes::Bytes;

use super::capacity::Capacity;
use super::error::GateError;
use super::mcp::{Received, Reply, call_kind, is_input_required, items_of};
use super::request::IncomingRequest;
use crate::accounts::Caller;
use crate::config::Limits;
use crate::mcp::message::{Request, Response};
use crate::mcp::method;
use crate::metering::{Admission, Bill, CallOutcome, Metering, Remaining};
use crate::model::credits::Credits;
use crate::model::terms::{LiveTerms, Terms};

pub struct EmbeddedGate {
    limits: Limits,
    terms: LiveTerms,
    metering: Arc<Metering>,
    capacity: Arc<Capacity>,
}

/// A request that has been admitted, and is still to be settled. Dropped, it counts as cancelled.
pub struct PendingCall {
    pub caller: Option<Caller>,
    bill: Bill,
}

impl EmbeddedGate {
    pub(super) fn new(
        limits: Limits,
        terms: LiveTerms,
        metering: Arc<Metering>,
        capacity: Arc<Capacity>,
    ) -> Self {
        Self { limits, terms, metering, capacity }
    }

    /// `None` for a message that expects no answer. The error is the reply to send.
    pub async fn admit(
        &self,
        incoming: &IncomingRequest,
        body: Bytes,
    ) -> Result<Option<PendingCall>, Box<Reply>> {
        let terms = self.terms.get();
        let Received::Request(request, era) = Received::parse(body, incoming, &self.limits)? else {
            return Ok(None);
        };
        match self.admit_request(&terms, incoming, &request).await {
            Ok(Admission { caller, bill }) => {
                bill.call_state(0).mark_sent();
                Ok(Some(PendingCall { caller, bill }))
            }
            Err(error) => {
                let id = request.reply_id();
                Err(Reply::error(error, id, &request.method, era, terms.denials).into())
            }
        }
    }

    async fn admit_request(
        &self,
        terms: &Terms,
        incoming: &IncomingRequest,
        request: &Request,
    ) -> Result<Admission, GateError> {
        self.capacity.check_not_draining()?;
        if request.method == method::CALL_BATCH {
            return Err(GateError::method_not_found());
        }
        let mut items = items_of(&terms.naming, request, None)?;
        let kind = call_kind(terms, &request.method);
        Ok(self.metering.admit(&incoming.meter_request, &mut items, kind).await?)
    }
}

impl PendingCall {
    pub fn charged(&self) -> Credits {
        self.bill.total()
    }

    pub fn remaining(&self) -> Option<Remaining> {
        self.bill.remaining()
    }

    /// A round that only asks for more input is refunded, so a call is paid for once, at its last.
    pub fn outcome_of(response: &Response) -> CallOutcome {
        if is_input_required(response) {
            CallOutcome::NotRun
        } else if response.is_failure() {
            CallOutcome::Failed
        } else {
            CallOutcome::Served
        }
    }

    pub async fn settle(mut self, outcome: CallOutcome) -> Option<Remaining> {
        self.bill.settle(outcome).await.remaining
    }
}
