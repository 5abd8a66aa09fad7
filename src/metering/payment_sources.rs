//! Finds what pays for a request: the caller's credits, or else a budget session, or else a payment
//! on a rail. A caller who has none of these is challenged to pay.

use std::sync::Arc;

use super::authorizer::Authorizer;
use super::decision::Decision;
use super::error::{MeterError, Refused};
use super::item::{CallKind, Item, Priced};
use super::request::{MeterRequest, PaymentOffer};
use crate::model::refusal::Refusal;
use crate::model::terms::Terms;
use crate::payments::rails::{PayError, PaymentProcessor, Sale};

pub struct PaymentSources {
    authorizer: Arc<Authorizer>,
    processor: Arc<PaymentProcessor>,
}

impl PaymentSources {
    pub fn new(authorizer: Arc<Authorizer>, processor: Arc<PaymentProcessor>) -> Self {
        Self { authorizer, processor }
    }

    /// The caller's own credits pay if they can. Otherwise what the caller offers is tried.
    pub async fn decide<'a>(
        &self,
        terms: &Terms,
        request: &MeterRequest,
        items: &'a [Item],
        kind: CallKind,
    ) -> Result<Decision<'a>, MeterError> {
        let credential = request.credential.as_ref();
        let own = self.authorizer.authorize(terms, request, credential, items, kind).await?;
        match &request.offer {
            Some(offer) if own.lacks_money() => {
                Box::pin(self.try_offer(terms, request, offer, items, kind, own)).await
            }
            _ => Ok(own),
        }
    }

    /// `own` is the refusal that the caller's own credential came to.
    async fn try_offer<'a>(
        &self,
        terms: &Terms,
        request: &MeterRequest,
        offer: &PaymentOffer,
        items: &'a [Item],
        kind: CallKind,
        mut own: Decision<'a>,
    ) -> Result<Decision<'a>, MeterError> {
        if let Some(session) = &offer.budget_session {
            let decision =
                self.authorizer.authorize(terms, request, Some(session), items, kind).await?;
            let Some(why) = decision.refused.as_ref().and_then(why_session_cannot_pay) else {
                let budget_session = decision.caller;
                return Ok(Decision { caller: own.caller, budget_session, ..decision });
            };
            own.refused = Some(Refusal::Unpaid(why.into()).into());
        }
        let Some(sale) = self.sale(terms, offer, &own) else { return Ok(own) };
        let Some(challenge) = self.processor.challenge(&sale) else { return Ok(own) };
        let Some(proof) = &offer.proof else {
            let mut refused = Refused::from(challenge);
            // A caller who has a key is still told what is wrong with it.
            if let Some(earlier) = own.refused.filter(|it| it.refusal != Refusal::MissingKey) {
                refused.refusal = earlier.refusal;
            }
            return Ok(Decision { refused: Some(refused), ..own });
        };

        // The limits come first, so that no payment is taken for a call that they would refuse.
        let credential = request.credential.as_ref();
        let limited =
            self.authorizer.authorize(terms, request, credential, items, CallKind::PaidOnRail);
        let mut decision = Decision { priced: own.priced, ..limited.await? };
        if decision.refused.is_none() {
            match self.processor.take(proof, sale).await {
                Ok(paid) => decision.rail_payment = Some(paid.into()),
                Err(PayError::Refused(challenge)) => decision.refuse((*challenge).into()).await,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(decision)
    }

    /// `None` unless the request is one call of a tool that has a price.
    fn sale(&self, terms: &Terms, offer: &PaymentOffer, decision: &Decision<'_>) -> Option<Sale> {
        let [Priced { item, pricing, price }] = decision.priced[..] else { return None };
        let is_for_sale = item.is_tool && !price.is_zero() && !offer.is_for_batch && !terms.shadow;
        is_for_sale.then(|| Sale {
            price: self.processor.price(price),
            account: decision.caller.as_ref().map(|caller| caller.account().id),
            rails: pricing.rails,
            settles_first: pricing.settles_first,
            ..offer.sale(&item.operation)
        })
    }
}

/// `None` if the session has the money, whatever else may refuse the call.
fn why_session_cannot_pay(refused: &Refused) -> Option<&'static str> {
    match refused.refusal {
        Refusal::InvalidKey => Some("the session is not known"),
        Refusal::KeyExpired => Some("the session has expired"),
        Refusal::InsufficientCredits { .. } => Some("the session is used up"),
        _ => None,
    }
}
