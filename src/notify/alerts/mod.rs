//! Alerts: the rules, the monitor that applies them, and the alerts that wait to be collected.

mod evaluate;
mod monitor;
mod records;

pub use self::monitor::AlertMonitor;
pub use self::records::{Alert, AlertRules, Alerts};
