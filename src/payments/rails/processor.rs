//! Makes challenges, takes payments on any rail, and sees to those that a node left unfinished.

use std::sync::Arc;

use futures_util::future::join_all;
use serde_json::Value;
use tokio::sync::oneshot;

use super::attempt::Held;
use super::mpp::Mpp;
use super::x402::X402;
use super::{Attempt, Challenge, Delivery, Failure, PayError, Proof, Rail, Receipt, Sale};
use crate::auth::Sealer;
use crate::config::Settings;
use crate::model::credits::Credits;
use crate::model::dollars::{CreditValue, Dollars};
use crate::model::pricing::RailName;
use crate::model::time::Time;
use crate::model::usage::PaidBy;
use crate::net::Outbound;
use crate::payments::{Purchase, Purchases};
use crate::store::{self, Document, Documents, cursor_at};

const RECOVERED_AT_ONCE: usize = 64;

pub struct PaymentProcessor {
    rails: Vec<Arc<dyn Rail>>,
    credit_value: CreditValue,
    pub(super) documents: Documents,
    pub(super) purchases: Arc<Purchases>,
}

type Ended = Result<Option<Receipt>, PayError>;

/// A payment whose call may run. Dropped, it counts as unserved.
pub struct Paid {
    pub by: PaidBy,
    /// If the money has moved already.
    pub receipt: Option<Receipt>,
    delivery: oneshot::Sender<Delivery>,
    ended: oneshot::Receiver<Ended>,
}

impl Paid {
    /// It takes its course whether or not the future is awaited. Gives the receipt if the money stays with us.
    pub fn end(self, delivery: Delivery) -> impl Future<Output = Ended> {
        let _ = self.delivery.send(delivery);
        async { self.ended.await.unwrap_or(Err(PayError::Unavailable)) }
    }
}

impl PaymentProcessor {
    pub fn new(
        settings: &Settings,
        purchases: Arc<Purchases>,
        outbound: &Arc<Outbound>,
        sealer: &Arc<Sealer>,
    ) -> Self {
        let mut rails = Vec::<Arc<dyn Rail>>::new();
        if let Some(settings) = settings.rails.x402.clone() {
            rails.push(Arc::new(X402 { settings, outbound: outbound.clone() }));
        }
        if let Some((settings, stripe)) =
            settings.rails.mpp.clone().zip(settings.stripe.client(outbound))
        {
            rails.push(Arc::new(Mpp { settings, stripe, sealer: sealer.clone() }));
        }
        Self {
            rails,
            credit_value: settings.credit_value,
            documents: purchases.documents.clone(),
            purchases,
        }
    }

    pub fn is_open(&self) -> bool {
        !self.rails.is_empty()
    }

    pub fn has(&self, name: RailName) -> bool {
        self.rail(name).is_some()
    }

    pub fn describe(&self) -> Vec<Value> {
        self.rails.iter().map(|rail| rail.describe()).collect()
    }

    pub fn price(&self, credits: Credits) -> Dollars {
        self.credit_value.of(credits.signed())
    }

    /// `None` if no rail can take this sale.
    pub fn challenge(&self, sale: &Sale) -> Option<Challenge> {
        Some(self.offer(sale, None))
            .filter(|challenge| challenge.x402_v2.is_some() || challenge.mpp.is_some())
    }

    /// A task of its own sees the payment through, so a caller who leaves cannot cut a step short.
    pub async fn take(
        self: &Arc<Self>,
        Proof(name, proof): &Proof,
        sale: Sale,
    ) -> Result<Paid, PayError> {
        let unsupported =
            || Failure::new("method-unsupported", "This way of paying is not offered here");
        let rail = self
            .rail(*name)
            .filter(|_| sale.rails.has(*name))
            .ok_or_else(|| self.refuse(&sale, unsupported()))?;
        let claim = match (rail.read(proof, &sale), rail.identify(proof)) {
            (Ok(claim), _) => claim,
            // It may have been good when it was first sent, and have been paid.
            (Err(failure), Some(id)) => {
                return Err(self
                    .turn_down(&Purchase::id_for(name.text(), &id), &sale, failure)
                    .await?);
            }
            (Err(failure), None) => return Err(self.refuse(&sale, failure)),
        };
        let (by, processor) =
            (PaidBy { rail: *name, payer: claim.payer.clone(), receipt: None }, self.clone());
        let ((begin, begun), (delivery, delivered), (end, ended)) =
            (oneshot::channel(), oneshot::channel(), oneshot::channel());
        tokio::spawn(async move {
            let is_one_step = sale.opens.is_some();
            let beginning = async {
                let mut held = Held::claim(processor, rail, claim, sale).await?;
                Ok((held.begin().await?, held))
            };
            let (receipt, mut held) = match beginning.await {
                Ok(begun) => begun,
                Err(error) => return drop(begin.send(Err(error))),
            };
            drop(begin.send(Ok(receipt.clone())));
            if !is_one_step {
                let delivery = held.during(delivered).await.unwrap_or(Delivery::Unserved);
                drop(end.send(held.end(receipt, delivery).await));
                held.finish_closing().await;
            }
        });
        Ok(Paid {
            by,
            receipt: begun.await.unwrap_or(Err(PayError::Unavailable))?,
            delivery,
            ended,
        })
    }

    pub async fn recover_due(self: &Arc<Self>) -> store::Result<()> {
        let (now, entries) = (
            cursor_at(Time::now()),
            self.documents.list(Attempt::KIND, "", RECOVERED_AT_ONCE).await?,
        );
        let due = entries
            .iter()
            .filter_map(|entry| entry.split_once('.'))
            .filter(|(due, _)| **due <= *now);
        for error in join_all(due.map(|(_, id)| Held::recover(self.clone(), id)))
            .await
            .into_iter()
            .filter_map(Result::err)
        {
            tracing::debug!(%error, "a payment is left for later");
        }
        Ok(())
    }

    pub(super) fn rail(&self, name: RailName) -> Option<Arc<dyn Rail>> {
        self.rails.iter().find(|rail| rail.name() == name).cloned()
    }

    /// The same for every spelling of one payment.
    pub fn identify(&self, Proof(name, proof): &Proof) -> Option<String> {
        self.rail(*name)?.identify(proof)
    }

    /// A new challenge, unless the buyer may have paid under this id and got nothing for it.
    pub(super) async fn turn_down(
        &self,
        id: &str,
        sale: &Sale,
        failure: Failure,
    ) -> store::Result<PayError> {
        let earlier = self.documents.get::<Attempt>(id).await?;
        Ok(earlier
            .and_then(|earlier| earlier.document.bar())
            .unwrap_or_else(|| self.refuse(sale, failure)))
    }

    pub(super) fn refuse(&self, sale: &Sale, failure: Failure) -> PayError {
        PayError::Refused(self.offer(sale, Some(failure)).into())
    }

    fn offer(&self, sale: &Sale, failure: Option<Failure>) -> Challenge {
        let mut challenge = Challenge { failure, ..Challenge::default() };
        self.rails
            .iter()
            .filter(|rail| sale.rails.has(rail.name()))
            .for_each(|rail| rail.offer(sale, &mut challenge));
        challenge
    }
}
