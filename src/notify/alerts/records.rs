//! The stored alert rules, and the alerts that `/alerts` has yet to hand out.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::model::notify::{AlertKind, AlertRule};
use crate::model::terms::LiveTerms;
use crate::model::time::Time;
use crate::notify::error::NotifyError;
use crate::store::{Document, Documents, Log, StoreError};

const MAX_PENDING: u64 = 1000;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct AlertRules {
    rules: Vec<AlertRule>,
    /// What the config file last said, so that a restart does not undo an admin's later change.
    configured: Option<Vec<AlertRule>>,
    /// The last alert that `/alerts` has handed out.
    pub consumed: u64,
}

impl AlertRules {
    pub const ID: &str = "rules";
}

impl Document for AlertRules {
    const KIND: &'static str = "alerts";
    type Id = str;
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Alert {
    #[serde(rename = "type")]
    pub(super) kind: AlertKind,
    pub(super) timestamp: Time,
    pub(super) key_prefix: String,
    pub(super) key_name: String,
    pub(super) threshold: u64,
    pub(super) current_value: i64,
    pub(super) message: String,
    pub(super) metadata: Value,
}

#[derive(Clone)]
pub struct Alerts {
    documents: Documents,
    terms: LiveTerms,
}

impl Alerts {
    pub fn new(documents: &Documents, terms: &LiveTerms) -> Self {
        Self { documents: documents.clone(), terms: terms.clone() }
    }

    pub async fn rules(&self) -> Result<Vec<AlertRule>, StoreError> {
        Ok(self.stored().await?.rules)
    }

    pub(in crate::notify) async fn set_rules(
        &self,
        rules: &[AlertRule],
    ) -> Result<(), NotifyError> {
        AlertRule::check_all(rules).map_err(NotifyError::Invalid)?;
        let set = |stored: &mut AlertRules| {
            stored.rules = rules.into();
            Ok(())
        };
        self.documents.change(AlertRules::ID, set).await
    }

    /// The config file's rules replace the stored ones whenever the file's have changed.
    pub(in crate::notify) async fn adopt_configured(&self) -> Result<(), StoreError> {
        let configured = &self.terms.get().alert_rules;
        if *configured == self.stored().await?.configured {
            return Ok(());
        }
        let adopt = |stored: &mut AlertRules| {
            stored.rules = configured.clone().unwrap_or_default();
            stored.configured = configured.clone();
            Ok(())
        };
        self.documents.change(AlertRules::ID, adopt).await
    }

    pub async fn pending(&self) -> Result<u64, StoreError> {
        let consumed = self.stored().await?.consumed;
        let fired = self.documents.store().log_length(Log::Alerts).await?;
        Ok(fired.saturating_sub(consumed).min(MAX_PENDING))
    }

    /// Each alert is handed out once, whichever nodes are asked.
    pub async fn consume(&self) -> Result<Vec<Alert>, StoreError> {
        let consumed = self.stored().await?.consumed;
        let store = self.documents.store();
        let mut entries = store.read_log(Log::Alerts, consumed, MAX_PENDING as usize).await?;
        let Some(end) = entries.last().map(|entry| entry.end) else { return Ok(Vec::new()) };
        let advance = |stored: &mut AlertRules| {
            let before = stored.consumed;
            stored.consumed = before.max(end);
            Ok::<_, StoreError>(before)
        };
        // Another node may have handed some of them out in the meantime.
        let consumed = self.documents.change(AlertRules::ID, advance).await?;
        entries.retain(|entry| entry.end > consumed);
        Ok(entries.iter().filter_map(|entry| serde_json::from_slice(&entry.events).ok()).collect())
    }

    pub(super) async fn append(&self, alert: &Alert) -> Result<(), StoreError> {
        let entry = json!(alert).to_string();
        self.documents.store().append(Log::Alerts, entry.into(), 1, MAX_PENDING).await
    }

    async fn stored(&self) -> Result<AlertRules, StoreError> {
        self.documents.get_or_default(AlertRules::ID).await
    }
}
