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
use crate::auth::{Admins, Sealer};
use crate::ledger::Ledger;
use crate::metering::Metering;
use crate::model::credits::Credits;
use crate::model::dollars::{CreditValue, Dollars};
use crate::model::terms::LiveTerms;
use crate::notify::{Consumer, Cursors, Outbox, UsageSubscriber};
use crate::store::{Documents, Log, Result, Store};
use crate::usage::{Reports, Rollups};

/// The handles that the services share. Each service is made from those that it needs.
pub struct Billing {
    pub store: Arc<dyn Store>,
    pub documents: Documents,
    pub directory: Arc<Directory>,
    pub ledger: Arc<Ledger>,
    pub metering: Arc<Metering>,
    pub admins: Arc<Admins>,
    pub rollups: Arc<Rollups>,
    pub outbox: Arc<Outbox>,
    pub terms: LiveTerms,
    pub credit_value: CreditValue,
}

impl Billing {
    pub fn settings(&self) -> SettingsStore {
        SettingsStore {
            documents: self.documents.clone(),
            terms: self.terms.clone(),
            credit_value: self.credit_value,
        }
    }

    pub fn transactions(&self) -> Transactions {
        Transactions { documents: self.documents.clone() }
    }

    pub fn charges(&self) -> Charges {
        Charges {
            directory: self.directory.clone(),
            metering: self.metering.clone(),
            transactions: self.transactions(),
            settings: self.settings(),
            notifier: self.notifier(),
        }
    }

    pub fn activity(&self) -> ActivityReports {
        ActivityReports {
            directory: self.directory.clone(),
            reports: Reports::new(&self.store, &self.directory),
            credit_value: self.credit_value,
        }
    }

    pub fn user_tokens(&self, sealer: &Arc<Sealer>) -> UserTokens {
        UserTokens {
            directory: self.directory.clone(),
            sealer: sealer.clone(),
            clock: self.documents.clock().clone(),
        }
    }

    pub fn dollars(&self, credits: Credits) -> Dollars {
        self.credit_value.of(credits.signed())
    }

    /// Has the usage log read for developers from now on.
    pub async fn enrol(&self) -> Result<()> {
        let logs = Log::all_usage(&*self.store);
        Cursors::new(&self.documents).register(DeveloperMonitor::CURSOR, &logs).await
    }

    fn notifier(&self) -> DeveloperNotifier {
        DeveloperNotifier { documents: self.documents.clone(), outbox: self.outbox.clone() }
    }
}

#[async_trait::async_trait]
impl UsageSubscriber for Billing {
    fn cursor_name(&self) -> &'static str {
        DeveloperMonitor::CURSOR
    }

    async fn consume(&self, consumer: &mut Consumer<()>) -> Result<()> {
        let monitor = DeveloperMonitor {
            directory: self.directory.clone(),
            ledger: self.ledger.clone(),
            admins: self.admins.clone(),
            rollups: self.rollups.clone(),
            transactions: self.transactions(),
            settings: self.settings(),
            activity: self.activity(),
            notifier: self.notifier(),
            credit_value: self.credit_value,
            clock: self.documents.clock().clone(),
        };
        monitor.run(consumer).await
    }
}

crate::store::stores!(notifier::NotificationSent, Transaction, DeveloperSettings);
