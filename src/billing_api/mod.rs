//! The billing API's services, for servers that meter in their own code.

mod activity;
mod charges;
mod history;
mod notices;
mod settings;

use std::sync::Arc;

pub use self::activity::{Activity, Grouping};
pub use self::charges::ChargeReceipt;
pub use self::history::Transaction;
pub use self::settings::{Settings, ShownSettings};
use crate::accounts::Directory;
use crate::auth::Admins;
use crate::ledger::Ledger;
use crate::metering::Metering;
use crate::model::dollars::CreditValue;
use crate::model::terms::LiveTerms;
use crate::notify::Outbox;
use crate::store::{Documents, Store};
use crate::usage::Rollups;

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

crate::store::stores!(notices::Told, Transaction, settings::Settings);
