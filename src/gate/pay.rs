//! For a caller who lacks a key or credits: a budget session, a payment, or a challenge to pay.

use http::HeaderMap;

use super::admission::Decision;
use super::charge::{Item, Priced, Weight};
use super::reply::{Denial, Fault};
use super::{Gate, Inbound};
use crate::mcp::List;
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Request, Response};
use crate::model::pricing::{RailName, Rails};
use crate::model::refusal::Refusal;
use crate::model::secret::Digest;
use crate::model::terms::Terms;
use crate::model::token::Credential;
use crate::model::usage::Surface;
use crate::payments::rails::{PayError, Proof, Sale};

const PROOFS: [(RailName, &str); 2] =
    [(RailName::X402, "x402/payment"), (RailName::Mpp, "org.paymentauth/credential")];

/// What a caller offers in place of their own credits, and what a challenge to them needs.
pub struct Tender {
    pub proof: Option<Proof>,
    session: Option<Credential>,
    /// The URL that is being asked for.
    resource: String,
    has_bearer: bool,
}

impl Tender {
    pub const SESSION: &'static str = "x-mpp-session";

    pub fn read(headers: &HeaderMap, resource: String) -> Self {
        let session =
            headers.get(Self::SESSION).map(|id| id.as_bytes()).filter(|id| !id.is_empty());
        let scheme =
            headers.get(http::header::AUTHORIZATION).and_then(|value| value.as_bytes().get(..7));
        Self {
            proof: Proof::in_headers(headers),
            session: session.map(Self::session_key),
            has_bearer: scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"bearer ")),
            resource,
        }
    }

    /// Any other kind of key is unknown here, or it could be spent from with its owner unseen.
    pub fn session_key(id: &[u8]) -> Credential {
        Credential::Key(if id.starts_with(b"pgs_") { Digest::of(id) } else { Digest([0; 32]) })
    }

    pub fn sale(&self, operation: &str) -> Sale {
        Sale {
            operation: operation.into(),
            resource: self.resource.clone(),
            has_bearer: self.has_bearer,
            ..Sale::default()
        }
    }
}

impl Decision<'_> {
    pub fn lacks_money(&self) -> bool {
        self.denial.as_ref().is_some_and(|denial| {
            matches!(denial.refusal, Refusal::MissingKey | Refusal::InsufficientCredits { .. })
        })
    }
}

impl From<PayError> for Fault {
    fn from(error: PayError) -> Self {
        match error {
            PayError::Refused(challenge) => Denial::to_pay(*challenge).into(),
            other => Self::Payment(other),
        }
    }
}

impl Gate {
    /// A payment that is meant for us goes no further. One on a rail that the tool lacks may be the server's own business.
    pub(super) fn take_proof(&self, tender: &mut Tender, request: &mut Request, rails: Rails) {
        for (rail, key) in PROOFS
            .into_iter()
            .filter(|(rail, _)| rails.has(*rail) && self.parts.processor.has(*rail))
        {
            if let Some(proof) = request.take_meta(key) {
                tender.proof = Some(Proof(rail, proof.parse().unwrap_or_default()));
            }
        }
    }

    /// Says in a greeting that MPP is spoken here.
    pub(super) fn advertise(&self, response: &mut Response) {
        if self.parts.processor.has(RailName::Mpp) {
            let payment = Json::literal(r#"{"methods":{"stripe":{"intents":["charge"]}}}"#);
            response.edit_result(|result| {
                drop(result.edit("capabilities", |all| {
                    all.edit("experimental", |own| own.set("payment", payment))
                }))
            });
        }
    }

    /// `refused` is what the caller's own credential came to.
    pub(super) async fn seek_payment<'a>(
        &self,
        terms: &Terms,
        inbound: &Inbound,
        tender: &Tender,
        items: &'a [Item],
        weight: Weight,
        mut refused: Decision<'a>,
    ) -> Result<Decision<'a>, Fault> {
        if let Some(session) = &tender.session {
            let sponsored = self.decide_for(terms, inbound, Some(session), items, weight).await?;
            let why = match sponsored.denial.as_ref().map(|denial| &denial.refusal) {
                Some(Refusal::InvalidKey) => "the session is not known",
                Some(Refusal::KeyExpired) => "the session has expired",
                Some(Refusal::InsufficientCredits { .. }) => "the session is used up",
                _ => {
                    return Ok(Decision {
                        caller: refused.caller,
                        sponsor: sponsored.caller,
                        ..sponsored
                    });
                }
            };
            refused.denial = Some(Denial::of(Refusal::Unpaid(why.into())));
        }
        let [Priced { item, pricing, price }] = refused.priced[..] else { return Ok(refused) };
        if inbound.is_batch || !item.is_tool || price.is_zero() || terms.shadow {
            return Ok(refused);
        }
        let sale = Sale {
            price: self.parts.processor.price(price),
            account: refused.caller.as_ref().map(|caller| caller.account().id),
            rails: pricing.rails,
            settles_first: pricing.settles_first,
            ..tender.sale(&item.operation)
        };
        let Some(challenge) = self.parts.processor.challenge(&sale) else { return Ok(refused) };
        let Some(proof) = &tender.proof else {
            let is_structured =
                inbound.surface == Surface::Mcp && self.has_no_output_schema(&item.operation).await;
            let refusal = refused
                .denial
                .take()
                .map(|denial| denial.refusal)
                .filter(|refusal| *refusal != Refusal::MissingKey);
            let denial = Denial::to_pay(challenge);
            return Ok(Decision {
                denial: Some(Denial {
                    refusal: refusal.unwrap_or(denial.refusal),
                    is_structured,
                    ..denial
                }),
                ..refused
            });
        };

        // The limits come first, so that no payment is taken for a call that they would refuse.
        let mut decision = self
            .decide_for(terms, inbound, inbound.credential.as_ref(), items, Weight::Prepaid)
            .await?;
        decision.priced = refused.priced;
        if decision.denial.is_none() {
            match self.parts.processor.take(proof, sale).await {
                Ok(paid) => decision.paid = Some(paid.into()),
                Err(PayError::Refused(challenge)) => {
                    decision.overturn(Denial::to_pay(*challenge)).await
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(decision)
    }

    async fn has_no_output_schema(&self, tool: &str) -> bool {
        let Some((server, own)) = self.naming.split(tool) else { return false };
        let Some(server) = self.parts.upstreams.servers.get(server) else { return false };
        let is_plain = |listed: &Object| {
            listed.str("name").as_deref() == Some(own) && listed.get("outputSchema").is_none()
        };
        server.catalog(List::Tools).await.is_ok_and(|tools| tools.iter().any(is_plain))
    }
}
