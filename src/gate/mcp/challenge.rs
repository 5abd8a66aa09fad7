//! Paying on a rail, in MCP's terms: proofs, challenges and receipts all travel in `_meta`.

use std::sync::Arc;

use super::refusal::ChallengeForm;
use super::reply::Reply;
use super::servers::Servers;
use crate::gate::request::IncomingRequest;
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Message, Request, Response};
use crate::mcp::sse::Event;
use crate::mcp::{Era, ListKind};
use crate::metering::{MeterError, PaymentOffer};
use crate::model::pricing::{RailName, Rails};
use crate::model::terms::Terms;
use crate::payments::rails::{PaymentProcessor, PaymentReceipt, Proof};

const PROOF_KEYS: [(RailName, &str); 2] =
    [(RailName::X402, "x402/payment"), (RailName::Mpp, "org.paymentauth/credential")];

#[derive(Clone)]
pub struct Challenges {
    processor: Arc<PaymentProcessor>,
    servers: Servers,
}

impl Challenges {
    pub fn new(processor: &Arc<PaymentProcessor>, servers: &Servers) -> Self {
        Self { processor: processor.clone(), servers: servers.clone() }
    }

    /// Moves a payment that is meant for us from the request to the offer. One on a rail that the
    /// tool lacks is left alone, since it may be for the server itself.
    pub fn take_proof(&self, offer: &mut PaymentOffer, request: &mut Request, rails: Rails) {
        for (rail, key) in PROOF_KEYS {
            if rails.has(rail)
                && self.processor.has(rail)
                && let Some(proof) = request.take_meta(key)
            {
                offer.proof = Some(Proof { rail, json: proof.parse().unwrap_or_default() });
            }
        }
    }

    /// Says in a handshake's response that MPP is spoken here.
    pub fn advertise(&self, response: &mut Response) {
        if self.processor.has(RailName::Mpp) {
            let payment = Json::literal(r#"{"methods":{"stripe":{"intents":["charge"]}}}"#);
            response.edit_result(|result| {
                result.edit("capabilities", |capabilities| {
                    capabilities.edit("experimental", |features| features.set("payment", payment))
                });
            });
        }
    }

    /// The reply to a request that was not admitted. A first challenge to pay goes in
    /// `structuredContent` too, if the tool's schema does not forbid that.
    pub async fn reply(
        &self,
        error: MeterError,
        incoming: &IncomingRequest,
        request: &Request,
        tool: &str,
        era: Era,
        terms: &Terms,
    ) -> Reply {
        let id = request.reply_id();
        let MeterError::Refused(refused) = error else {
            return Reply::error(error.into(), id, &request.method, era, terms.denials);
        };
        let has_paid =
            incoming.meter_request.offer.as_ref().is_some_and(|offer| offer.proof.is_some());
        let is_structured =
            refused.challenge.is_some() && !has_paid && self.has_no_output_schema(tool).await;
        let form = if is_structured { ChallengeForm::Structured } else { ChallengeForm::Text };
        Reply::refusal(*refused, id, &request.method, era, terms.denials, form)
    }

    async fn has_no_output_schema(&self, tool: &str) -> bool {
        let Some((server, name)) = self.servers.naming.split(tool) else { return false };
        let Some(server) = self.servers.all().get(server) else { return false };
        let is_plain = |listed: &Object| {
            listed.str("name").as_deref() == Some(name) && listed.get("outputSchema").is_none()
        };
        server.catalog(ListKind::Tools).await.is_ok_and(|tools| tools.iter().any(is_plain))
    }
}

/// A notification could give away the output before it is paid for.
pub fn withhold_text(event: &mut Event) {
    if let Some(Message::Request(Request { id: None, params, .. })) = &mut event.message {
        params.remove("message");
        if params.remove("data").is_some() {
            params.set("data", "withheld until the call is paid for");
        }
    }
}

pub fn attach_receipt(response: &mut Response, receipt: &PaymentReceipt) {
    let key = match receipt.rail {
        RailName::X402 => "x402/payment-response",
        RailName::Mpp => "org.paymentauth/receipt",
    };
    response.edit_result(|result| {
        result.edit("_meta", |meta| meta.set(key, Json::of(&receipt.body)));
    });
}
