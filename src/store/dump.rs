//! What a store sends when it is copied.

use std::time::Duration;

use bytes::Bytes;

use super::totals::Table;
use crate::model::ids::AccountId;
use crate::model::ledger::Reference;

#[derive(Debug)]
pub enum DumpItem {
    Record {
        kind: String,
        id: String,
        body: Bytes,
        lifetime: Option<Duration>,
    },
    Reference(AccountId, Reference),
    /// Some of a table's rows.
    Table(Table),
}
