//! The admin API, one file a resource.

mod account_view;
pub mod accounts;
pub mod admin_keys;
pub mod alerts;
pub mod audit;
pub mod bulk;
pub mod credits;
pub mod filters;
pub mod groups;
pub mod key_files;
pub mod key_lists;
pub mod key_policy;
pub mod keys;
pub mod payments;
pub mod reload;
pub mod reports;
pub mod sinks;
pub mod teams;
pub mod templates;
pub mod tokens;
pub mod webhooks;
