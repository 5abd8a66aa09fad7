//! A request that has been admitted.

use std::sync::Arc;

use http::HeaderMap;
use tokio::sync::OwnedSemaphorePermit;

use super::sessions::Session;
use crate::accounts::Caller;
use crate::gate::request::IncomingRequest;
use crate::mcp::Era;
use crate::metering::CallOutcome;
use crate::model::ids::AccountId;
use crate::model::ledger::ChargedFunds;
use crate::upstream::{CallOptions, CallState, LinkAddress};

pub struct RequestContext {
    pub incoming: IncomingRequest,
    pub era: Era,
    /// `None` if there was no usable key, and none was needed.
    pub caller: Option<Caller>,
    pub session: Option<Session>,
    /// Counts the request as in flight until its reply has ended.
    pub _permit: Option<OwnedSemaphorePermit>,
}

/// A call whose answer may lead to further requests, as a round or a task.
pub struct AnsweredCall {
    pub operation: String,
    pub server: usize,
    /// Further requests must go down the same link.
    pub address: LinkAddress,
    pub funds: Option<ChargedFunds>,
}

impl RequestContext {
    pub fn account(&self) -> Option<AccountId> {
        self.caller.as_ref().map(|caller| caller.account().id)
    }

    /// The link to a server that the client's session names, if it has a session.
    pub fn session_address(&self, server: usize) -> LinkAddress {
        self.session.as_ref().map(|session| session.address(server)).unwrap_or_default()
    }

    /// How a call that got no answer ended. Deleting its session is a way of cancelling it.
    pub fn outcome_if_unanswered(&self) -> CallOutcome {
        let was_deleted = self.session.as_ref().is_some_and(Session::was_deleted);
        if was_deleted { CallOutcome::Cancelled } else { CallOutcome::Unanswered }
    }

    /// How to send a request for this client. The router fills in the link.
    pub fn call_options<'a>(
        &self,
        state: &'a Arc<CallState>,
        headers: Option<&'a HeaderMap>,
    ) -> CallOptions<'a> {
        CallOptions {
            link_address: &LinkAddress::Shared,
            client_era: self.era,
            headers,
            state,
            client_resumes: false,
        }
    }
}
