//! One payment, from its claim to its end. Each step is stored before it is taken.
//!
//! The node that works on it keeps putting off its due time. Once that passes, any node takes it on.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::{Claim, Delivery, Failure, PayError, PaymentProcessor, Rail, Receipt, Sale, Setback};
use crate::accounts::AccountError;
use crate::model::pricing::RailName;
use crate::model::time::Time;
use crate::payments::{PaymentState, Purchase, PurchaseTerms};
use crate::store::{Document, IndexEntry, StoreError, Versioned, cursor_at};

const LEASE: Duration = Duration::from_secs(15);
const RENEW_EVERY: Duration = Duration::from_secs(5);

/// Before each try at collecting, while the buyer waits.
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(250), Duration::from_secs(1)];
const CLOSING_TRIES: u32 = 60;
const GIVE_UP_AFTER: Duration = Duration::from_secs(3600);

/// A used payment is remembered for as long as it is valid, and a while for clocks that differ,
/// up to a limit, since the buyer chooses how long that is.
const REMEMBERED: std::ops::Range<Duration> =
    Duration::from_secs(600)..Duration::from_secs(30 * 86_400);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Attempt {
    /// Also that of its purchase.
    id: String,
    claim: Claim,
    sale: Sale,
    stage: Stage,
    started_at: Time,
    due_at: Time,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Stage {
    Claimed,
    /// With a receipt if the money has moved already.
    Running(Option<Receipt>),
    Collecting,
    Refunding(Receipt),
    Closed,
    /// The buyer may have paid for nothing, so they are never asked for more.
    ClosedInDoubt,
}

impl Document for Attempt {
    const KIND: &'static str = "payment";
    type Id = str;

    fn expires_at(&self) -> Option<Time> {
        let valid_until =
            self.claim.valid_until.max(self.due_at).min(self.due_at.after(REMEMBERED.end));
        matches!(self.stage, Stage::Closed | Stage::ClosedInDoubt)
            .then(|| valid_until.after(REMEMBERED.start))
    }

    fn index_entries(&self) -> Vec<IndexEntry> {
        let entry = || IndexEntry {
            index: Self::KIND.into(),
            entry: format!("{}.{}", cursor_at(self.due_at), self.id),
        };
        Vec::from_iter(self.expires_at().is_none().then(entry))
    }
}

impl Attempt {
    /// Why its buyer must not be asked to pay again.
    pub(super) fn bar(self) -> Option<PayError> {
        match self.stage {
            Stage::Closed => None,
            Stage::ClosedInDoubt => Some(PayError::Unknown(self.id)),
            _ => Some(PayError::InProgress(self.id)),
        }
    }
}

/// An attempt that is this node's to work on.
pub struct Held {
    processor: Arc<PaymentProcessor>,
    rail: Arc<dyn Rail>,
    stored: Versioned<Attempt>,
    /// The buyer has what they paid for, but the store does not say so yet.
    is_closing: bool,
}

type Result<T, E = AccountError> = std::result::Result<T, E>;

impl Held {
    pub(super) async fn claim(
        processor: Arc<PaymentProcessor>,
        rail: Arc<dyn Rail>,
        claim: Claim,
        sale: Sale,
    ) -> Result<Self, PayError> {
        let (id, now) = (Purchase::id_for(claim.rail.text(), &claim.id), Time::now());
        let document = Attempt {
            id: id.clone(),
            claim,
            sale,
            stage: Stage::Claimed,
            started_at: now,
            due_at: now.after(LEASE),
        };
        if processor.documents.create(id.as_str(), &document).await? {
            return Ok(Self {
                processor,
                rail,
                stored: Versioned { version: 1, document },
                is_closing: false,
            });
        }
        let used = Failure::new("invalid-challenge", "This payment has been used");
        Err(processor.turn_down(&id, &document.sale, used).await?)
    }

    /// Verifies the payment, and collects it if that comes before the call.
    pub async fn begin(&mut self) -> Result<Option<Receipt>, PayError> {
        let (rail, claim) = (self.rail.clone(), self.stored.document.claim.clone());
        if let Err(setback) = self.during(rail.verify(&claim)).await {
            self.release().await?;
            return Err(self.turn_away(setback));
        }
        let receipt = match rail.collects_first() || self.stored.document.sale.settles_first {
            true => Some(self.collect(false).await?),
            false => None,
        };
        let stage = if self.stored.document.sale.opens.is_some() {
            Stage::Closed
        } else {
            Stage::Running(receipt.clone())
        };
        match self.enter(stage).await {
            Err(_) if receipt.is_some() => Err(self.unknown()),
            entered => Ok(entered.map(|()| receipt)?),
        }
    }

    /// Returns the receipt if the money stays with us.
    pub async fn end(
        &mut self,
        receipt: Option<Receipt>,
        delivery: Delivery,
    ) -> Result<Option<Receipt>, PayError> {
        let (receipt, ended) = match (receipt, delivery) {
            (None, Delivery::Served) => (Some(self.collect(true).await?), self.close().await),
            (None, _) => (None, self.release().await.map_err(Into::into)),
            (Some(receipt), Delivery::Served) => (Some(receipt), self.close().await),
            // A route that settles first is paid for whatever its server answers.
            (Some(receipt), Delivery::Failed) if !self.rail.collects_first() => {
                (Some(receipt), self.close().await)
            }
            (Some(receipt), _) => (None, self.refund(receipt).await),
        };
        if let Err(error) = ended {
            tracing::warn!(%error, payment = self.stored.document.id, "a payment is left for later");
        }
        Ok(receipt)
    }

    async fn close(&mut self) -> Result<()> {
        let closed = self.enter(Stage::Closed).await;
        self.is_closing = closed.is_err();
        Ok(closed?)
    }

    /// Left open, a payment that was served would be refunded.
    pub async fn finish_closing(&mut self) {
        for _ in 0..CLOSING_TRIES {
            if !self.is_closing || self.close().await.is_ok() {
                return;
            }
            sleep(Duration::from_secs(1)).await;
        }
    }

    fn unknown(&self) -> PayError {
        PayError::Unknown(self.stored.document.id.clone())
    }

    /// Keeps the attempt for as long as `work` takes.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            match timeout(RENEW_EVERY, &mut work).await {
                Ok(outcome) => return outcome,
                Err(_) => drop(self.store(self.stored.document.stage.clone(), LEASE).await),
            }
        }
    }

    async fn collect(&mut self, has_run: bool) -> Result<Receipt, PayError> {
        // If this is stored after all, another node will collect.
        self.enter(Stage::Collecting).await.map_err(|_| self.unknown())?;
        let (rail, claim) = (self.rail.clone(), self.stored.document.claim.clone());
        let (mut doubt, mut last) = (None, Setback::NotNow(String::new()));
        for pause in PAUSES {
            sleep(pause).await;
            match self.during(rail.collect(&claim)).await {
                Ok(receipt) => {
                    // If this fails, the attempt stays open and is seen to again.
                    let recorded = self.record(PaymentState::Paid, Some(&receipt), None).await;
                    return recorded.map(|()| receipt).map_err(|_| self.unknown());
                }
                Err(Setback::Unknown(why)) => doubt = Some(why),
                Err(setback) => last = setback,
            }
            if matches!(last, Setback::Refused(_)) {
                break;
            }
        }
        if let Some(why) = doubt {
            // A refusal proves nothing now: it may be because the first try went through.
            if let Err(error) = self.doubt(&why).await {
                tracing::warn!(%error, "a payment of unknown outcome will be reported later");
            }
            return Err(self.unknown());
        }
        let ended = if has_run { self.enter(Stage::Closed).await } else { self.release().await };
        Err(if ended.is_ok() { self.turn_away(last) } else { self.unknown() })
    }

    async fn doubt(&mut self, why: &str) -> Result<()> {
        self.record(
            PaymentState::Unknown,
            None,
            Some(format!("it is not known whether it was paid: {why:.200}")),
        )
        .await?;
        self.try_later(Stage::Collecting).await
    }

    async fn refund(&mut self, receipt: Receipt) -> Result<()> {
        let (rail, stage) = (self.rail.clone(), Stage::Refunding(receipt.clone()));
        self.enter(stage.clone()).await?;
        let setback = match self.during(rail.give_back(&receipt)).await {
            Ok(()) => {
                self.record(PaymentState::Refunded, Some(&receipt), None).await?;
                return Ok(self.enter(Stage::Closed).await?);
            }
            Err(setback) => setback,
        };
        let problem = format!(
            "it was paid, the call was not served, and it has not been refunded: {:.200}",
            setback.to_string()
        );
        self.record(PaymentState::Paid, Some(&receipt), Some(problem)).await?;
        if let Setback::Refused(_) = setback {
            Ok(self.enter(Stage::ClosedInDoubt).await?)
        } else {
            self.try_later(stage).await
        }
    }

    /// Takes on an attempt that is due, unless another node is first.
    pub(super) async fn recover(processor: Arc<PaymentProcessor>, id: &str) -> Result<()> {
        let stored = processor
            .documents
            .get::<Attempt>(id)
            .await?
            .filter(|stored| stored.document.due_at <= Time::now());
        let Some((rail, stored)) =
            stored.and_then(|stored| Some((processor.rail(stored.document.claim.rail)?, stored)))
        else {
            return Ok(());
        };
        let (Attempt { claim, stage, sale, .. }, mut held) = (
            stored.document.clone(),
            Self { processor, rail: rail.clone(), stored, is_closing: false },
        );
        held.enter(stage.clone()).await?;
        let purchase = held.processor.documents.get_or_default::<Purchase>(id).await?;
        let reference = purchase.terms.and_then(|terms| terms.receipt);
        let collecting = async {
            match reference {
                Some(reference) => {
                    Ok(Receipt { rail: claim.rail, reference, body: Default::default() })
                }
                None => rail.collect(&claim).await,
            }
        };
        match stage {
            Stage::Closed | Stage::ClosedInDoubt => Ok(()),
            _ if purchase.is_resolved => Ok(held.enter(Stage::ClosedInDoubt).await?),
            Stage::Claimed => Ok(held.release().await?),
            Stage::Running(None) => {
                held.record(
                    PaymentState::Unsettled,
                    None,
                    Some(
                        "its node stopped before the call was answered, so it was not settled"
                            .into(),
                    ),
                )
                .await?;
                Ok(held.enter(Stage::Closed).await?)
            }
            Stage::Running(Some(receipt)) | Stage::Refunding(receipt) => held.refund(receipt).await,
            Stage::Collecting => match held.during(collecting).await {
                Ok(receipt) if sale.opens.is_some() => {
                    held.record(PaymentState::Paid, Some(&receipt), None).await?;
                    Ok(held.enter(Stage::ClosedInDoubt).await?)
                }
                Ok(receipt) => held.refund(receipt).await,
                Err(Setback::Refused(why)) => {
                    held.record(PaymentState::Unknown, None, Some(format!("it is not known whether it was paid: a later try was refused with {why:.200}"))).await?;
                    Ok(held.enter(Stage::ClosedInDoubt).await?)
                }
                Err(setback) => held.doubt(&setback.to_string()).await,
            },
        }
    }

    /// The wait grows with its age.
    async fn try_later(&mut self, stage: Stage) -> Result<()> {
        let age = Time::now().since(self.stored.document.started_at);
        Ok(self
            .store(if age < GIVE_UP_AFTER { stage } else { Stage::ClosedInDoubt }, age / 2)
            .await?)
    }

    fn turn_away(&self, setback: Setback) -> PayError {
        match setback {
            Setback::Refused(why) => self
                .processor
                .refuse(&self.stored.document.sale, Failure::new("verification-failed", why)),
            Setback::NotNow(why) | Setback::Unknown(why) => {
                tracing::warn!(rail = self.rail.name().text(), why, "a payment is turned away");
                PayError::Unavailable
            }
        }
    }

    async fn record(
        &self,
        state: PaymentState,
        receipt: Option<&Receipt>,
        problem: Option<String>,
    ) -> Result<()> {
        let Attempt { claim, sale, .. } = &self.stored.document;
        let (mut account_id, mut credits) = (sale.account, Default::default());
        // Opened even while the payment is in doubt, so that an admin can credit it.
        if let Some((account, bought)) = &sale.opens
            && let Some(key) = account.keys.first()
        {
            (account_id, credits) = (
                Some(
                    self.processor
                        .purchases
                        .directory
                        .keys
                        .insert(account.clone(), key.clone())
                        .await?
                        .account()
                        .id,
                ),
                *bought,
            );
        }
        let terms = PurchaseTerms {
            provider: claim.rail.text().into(),
            external_ref: claim.id.clone(),
            amount: claim.amount,
            currency: claim.currency.clone(),
            payer: claim.payer.clone(),
            operation: Some(sale.operation.clone()),
            receipt: receipt.map(|receipt| receipt.reference.clone()),
            state: Some(state),
            account_id,
            credits,
            problem,
        };
        self.processor.purchases.restate(terms).await?;
        // So that a refund or a dispute in Stripe takes back any credits.
        match receipt.filter(|receipt| receipt.rail == RailName::Mpp) {
            Some(receipt) => {
                self.processor.purchases.link(&self.stored.document.id, &receipt.reference).await
            }
            None => Ok(()),
        }
    }

    /// Returns once the stage would survive a failover.
    async fn enter(&mut self, stage: Stage) -> Result<(), StoreError> {
        self.store(stage, LEASE).await?;
        self.processor.documents.replicate::<Attempt>(&self.stored.document.id).await
    }

    async fn store(&mut self, stage: Stage, due_in: Duration) -> Result<(), StoreError> {
        let mut document =
            Attempt { stage, due_at: Time::now().after(due_in), ..self.stored.document.clone() };
        if document.expires_at().is_some() {
            (document.claim.request, document.sale) = Default::default();
        }
        if !self
            .processor
            .documents
            .swap(document.id.as_str(), Some(&self.stored), Some(&document))
            .await?
        {
            return Err(StoreError::Unavailable("another node has taken the payment on".into()));
        }
        document.sale = std::mem::take(&mut self.stored.document.sale);
        self.stored = Versioned { version: self.stored.version + 1, document };
        Ok(())
    }

    /// Nothing has been taken, so the same payment may be sent again.
    async fn release(&self) -> Result<(), StoreError> {
        self.processor
            .documents
            .swap(self.stored.document.id.as_str(), Some(&self.stored), None)
            .await
            .map(drop)
    }
}
