//! The gate for a server in the same process, which is passed its requests as they came.

use bytes::Bytes;

use super::admission::Admission;
use super::bill::{Bill, Ending};
use super::dispatch::{items_of, weigh};
use super::{Fault, Gate, Inbound, Reply, Standing, rounds};
use crate::accounts::Caller;
use crate::mcp::message::{Message, Response, RpcError};
use crate::mcp::strict::{self, Rejection};
use crate::mcp::{Era, headers, method};
use crate::model::credits::Credits;

/// A request that has been let in, and is still to be settled. Dropped, it counts as cancelled.
pub struct Tab {
    pub caller: Option<Caller>,
    pub charged: Credits,
    refunds_failures: bool,
    bill: Bill,
}

impl Gate {
    /// `None` for a message that expects no answer. The error is the refusal to send.
    pub async fn open_tab(
        &self,
        inbound: &Inbound,
        body: Bytes,
    ) -> Result<Option<Tab>, Box<Reply>> {
        let terms = self.terms();
        let request = match strict::parse(body, self.limits.json_depth) {
            Ok(Message::Request(request)) if request.id.is_some() => request,
            Ok(_) => return Ok(None),
            Err(Rejection { id, error }) => {
                return Err(Fault::Http(http::StatusCode::BAD_REQUEST, error)
                    .into_reply(id, "", Era::Legacy, terms.denials)
                    .into());
            }
        };
        let era = headers::classify(&request, &inbound.headers);
        let admitted = async {
            era.clone()?;
            if self.is_draining() {
                return Err(Fault::Busy("this node is shutting down"));
            } else if request.method == method::CALL_BATCH {
                return Err(RpcError::method_not_found().into());
            }
            let weight = weigh(&terms, &request.method);
            self.admit(inbound, &mut items_of(&terms, &request, None)?, weight).await
        };
        match admitted.await {
            Ok(Admission { caller, bill }) => {
                bill.flight(0).mark_sent();
                Ok(Some(Tab {
                    caller,
                    charged: bill.total(),
                    refunds_failures: terms.refund_on_failure,
                    bill,
                }))
            }
            Err(fault) => Err(fault
                .into_reply(
                    request.reply_id(),
                    &request.method,
                    era.unwrap_or(Era::Legacy),
                    terms.denials,
                )
                .into()),
        }
    }
}

impl Tab {
    pub fn standing(&self) -> Option<Standing> {
        self.bill.standing
    }

    /// A round that only asks for more input is refunded, so a call is paid for once, at its last.
    pub async fn settle(mut self, response: Option<&Response>) -> Option<Standing> {
        let ending = match response {
            None => Ending::Unanswered,
            Some(response) if rounds::is_input_required(response) => Ending::Rejected,
            Some(response) if response.is_failure() => {
                Ending::Failed { is_refunded: self.refunds_failures }
            }
            Some(_) => Ending::Served,
        };
        self.bill.settle_all(ending).await
    }

    /// For a call whose answer the client can fetch some other way.
    pub async fn keep(mut self) {
        self.bill.settle_all(Ending::Served).await;
    }
}
