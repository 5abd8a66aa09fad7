//! The billing API's services, for servers that meter in their own code.

mod activity;
mod charges;
mod events;
mod monitor;
mod notifier;
mod settings;
mod tokens;
mod transactions;

use std::sync::Arc;

pub use self::activity::Activity;
use self::activity::ActivityReports;
use self::charges::Charges;
pub use self::charges::{ChargeReceipt, RepeatableCharge};
use self::monitor::DeveloperMonitor;
use self::notifier::DeveloperNotifier;
use self::settings::SettingsStore;
pub use self::settings::{DeveloperSettings, SettingsView};
use self::tokens::UserTokens;
pub use self::tokens::{TokenRequest, VerifiedToken};
pub use self::transactions::Transaction;
use self::transactions::Transactions;
use crate::accounts::Directory;
use crate::auth::Auth;
use crate::ledger::Ledger;
use crate::metering::Metering;
use crate::model::credits::Credits;
use crate::model::dollars::{CreditValue, Dollars};
use crate::model::terms::LiveTerms;
use crate::notify::{Cursors, Outbox};
use crate::store::{Documents, Log, Result};
use crate::usage::Usage;

/// What [`Billing`] is built from.
pub struct Dependencies<'a> {
    pub credit_value: CreditValue,
    pub terms: &'a LiveTerms,
    pub documents: &'a Documents,
    pub ledger: &'a Arc<Ledger>,
    pub directory: &'a Arc<Directory>,
    pub auth: &'a Auth,
    pub usage: &'a Usage,
    pub metering: &'a Arc<Metering>,
    pub outbox: &'a Arc<Outbox>,
}

/// This module's services, joined up.
pub struct Billing {
    pub settings: SettingsStore,
    pub transactions: Transactions,
    pub charges: Charges,
    pub activity: ActivityReports,
    pub user_tokens: UserTokens,
    pub monitor: Arc<DeveloperMonitor>,
    documents: Documents,
    credit_value: CreditValue,
}

impl Billing {
    pub fn new(dependencies: Dependencies<'_>) -> Self {
        let Dependencies { credit_value, terms, documents, directory, auth, usage, .. } =
            dependencies;
        let settings =
            SettingsStore { documents: documents.clone(), terms: terms.clone(), credit_value };
        let transactions = Transactions { documents: documents.clone() };
        let notifier =
            DeveloperNotifier { documents: documents.clone(), outbox: dependencies.outbox.clone() };
        let activity = ActivityReports {
            directory: directory.clone(),
            reports: usage.reports.clone(),
            credit_value,
        };
        let charges = Charges {
            directory: directory.clone(),
            metering: dependencies.metering.clone(),
            transactions: transactions.clone(),
            settings: settings.clone(),
            notifier: notifier.clone(),
        };
        let monitor = Arc::new(DeveloperMonitor {
            directory: directory.clone(),
            ledger: dependencies.ledger.clone(),
            admins: auth.admins.clone(),
            rollups: usage.rollups.clone(),
            transactions: transactions.clone(),
            settings: settings.clone(),
            activity: activity.clone(),
            notifier,
            credit_value,
            clock: documents.clock().clone(),
        });
        let user_tokens = UserTokens {
            directory: directory.clone(),
            sealer: auth.sealer.clone(),
            clock: documents.clock().clone(),
        };
        let documents = documents.clone();
        Self {
            settings,
            transactions,
            charges,
            activity,
            user_tokens,
            monitor,
            documents,
            credit_value,
        }
    }

    pub fn dollars(&self, credits: Credits) -> Dollars {
        self.credit_value.of(credits.signed())
    }

    /// Has the usage log read for developers from now on.
    pub async fn register_cursor(&self) -> Result<()> {
        let logs = Log::all_usage(&**self.documents.store());
        Cursors::new(&self.documents).register(DeveloperMonitor::CURSOR, &logs).await
    }
}

crate::store::stores!(notifier::NotificationSent, Transaction, DeveloperSettings);
