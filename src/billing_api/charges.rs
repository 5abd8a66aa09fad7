//! A developer's charge for work that has been done, and its transaction.

use super::{Billing, Transaction};
use crate::accounts::{Idempotency, Result};
use crate::metering::{Charged, CompletedWork};
use crate::model::credits::Credits;
use crate::model::refusal::Refusal;

/// The same for each repeat of a charge.
pub struct ChargeReceipt {
    pub transaction: Transaction,
    pub balance: Credits,
}

impl Billing {
    pub async fn charge(
        &self,
        work: &CompletedWork,
        idempotency: Idempotency,
    ) -> Result<std::result::Result<ChargeReceipt, Refusal>> {
        let was_charged = || self.is_recorded(idempotency.event_id());
        match self.metering.charge_completed(work, idempotency, was_charged).await? {
            Ok(Charged { event, balance }) => {
                let transaction = Transaction::of(&event, work.account, &work.details);
                Ok(Ok(ChargeReceipt { transaction: self.record(transaction).await?, balance }))
            }
            Err(refusal) => {
                if let Some(account) = self.directory.accounts.cached(work.account).await? {
                    self.tell_of_failure(&account.document, work, &refusal).await?;
                }
                Ok(Err(refusal))
            }
        }
    }
}
