//! A developer's charge for work that has been done, and its transaction.

use std::sync::Arc;

use serde_json::{Value, json};

use super::events::{ChargeData, DeveloperEvent};
use super::notifier::{DeveloperNotifier, Recipient};
use super::settings::SettingsStore;
use super::transactions::{Transaction, Transactions};
use crate::accounts::{Directory, Idempotency, Result};
use crate::metering::{Charged, CompletedWork, Metering};
use crate::model::account::Namespace;
use crate::model::credits::Credits;
use crate::model::refusal::Refusal;
use crate::model::secret::Digest;

/// Each repeat of a charge gets the same receipt.
pub struct ChargeReceipt {
    pub transaction: Transaction,
    pub balance: Credits,
}

/// What says whether a charge is a repeat of another.
pub struct RepeatableCharge<'a> {
    pub namespace: &'a Namespace,
    pub work: &'a CompletedWork,
    /// The cost, if the request named one. A default price may change between repeats.
    pub stated_cost: Option<Credits>,
    pub idempotency_key: Option<&'a [u8]>,
}

#[derive(Clone)]
pub struct Charges {
    pub(super) directory: Arc<Directory>,
    pub(super) metering: Arc<Metering>,
    pub(super) transactions: Transactions,
    pub(super) settings: SettingsStore,
    pub(super) notifier: DeveloperNotifier,
}

impl Charges {
    /// An `Idempotency-Key` belongs to the developer, and a request id to its user. Metadata may
    /// differ between repeats, as it holds such things as timings.
    pub async fn claim_idempotency(&self, charge: RepeatableCharge<'_>) -> Result<Idempotency> {
        let CompletedWork { account, details, .. } = charge.work;
        let request_id = details.metadata.get("requestId").and_then(request_id);
        let request =
            json!([account, details.kind, details.operation_id, charge.stated_cost, request_id]);
        let request = Digest::of(request.to_string().as_bytes());
        let keys = &self.directory.idempotency;
        let mut idempotency = Idempotency::none();
        if let Some(key) = charge.idempotency_key.filter(|key| !key.is_empty()) {
            let scope = format!("developer {}", charge.namespace);
            idempotency = keys.claim(scope.as_bytes(), key, request).await?;
        }
        if let Some(id) = request_id {
            let scope = format!("user {account}");
            idempotency = keys.claim(scope.as_bytes(), id.as_bytes(), request).await?;
        }
        Ok(idempotency)
    }

    pub async fn charge(
        &self,
        work: &CompletedWork,
        idempotency: Idempotency,
    ) -> Result<std::result::Result<ChargeReceipt, Refusal>> {
        let was_charged = || self.transactions.is_recorded(idempotency.event_id());
        match self.metering.charge_completed(work, idempotency, was_charged).await? {
            Ok(Charged { event, balance }) => {
                let transaction = Transaction::new(&event, work.account, &work.details);
                let transaction = self.transactions.record(transaction).await?;
                Ok(Ok(ChargeReceipt { transaction, balance }))
            }
            Err(refusal) => {
                self.notify_of_refusal(work, &refusal).await?;
                Ok(Err(refusal))
            }
        }
    }

    async fn notify_of_refusal(&self, work: &CompletedWork, refusal: &Refusal) -> Result<()> {
        let Some(stored) = self.directory.accounts.cached(work.account).await? else {
            return Ok(());
        };
        let account = &stored.document;
        let settings = self.settings.get(&account.namespace).await?;
        let url = settings.webhooks.general_url().filter(|_| settings.notify_on_error);
        let Some(url) = url else { return Ok(()) };
        let cost = self.settings.credit_value.of(work.cost.signed());
        let mut data = ChargeData::new(account, &work.details, cost);
        data.error = Some(refusal.to_string());
        let recipient = Recipient::new(&account.namespace, &settings, url);
        let id = uuid::Uuid::new_v4().to_string();
        Ok(self.notifier.notify(recipient, &id, DeveloperEvent::ChargeFailed(data)).await?)
    }
}

fn request_id(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(id) if id.is_empty() => None,
        Value::String(id) => Some(id.clone()),
        other => Some(other.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_id_is_any_value_but_null_and_the_empty_string() {
        assert_eq!(request_id(&json!("a")).as_deref(), Some("a"));
        assert_eq!(request_id(&json!(7)).as_deref(), Some("7"));
        assert_eq!(request_id(&json!("")), None);
        assert_eq!(request_id(&Value::Null), None);
    }
}
