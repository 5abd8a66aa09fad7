//! The only code that knows a database: records, the ledger, its log and a bus.
//!
//! Of features it knows only the names of their logs, so each feature is written once for both
//! back ends.

mod bus;
#[cfg(test)]
mod contract;
mod documents;
mod dump;
mod error;
mod leases;
mod log;
mod paging;
mod partition;
mod record;
mod redis;
mod retry;
mod sqlite;
mod totals;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::mpsc;

use self::bus::BUS_BACKLOG;
pub use self::bus::{Audience, BusEvent};
pub(crate) use self::documents::stores;
pub use self::documents::{Document, Documents, Updated, Versioned};
pub use self::dump::DumpItem;
pub use self::error::{Result, StoreError};
pub use self::leases::{Lease, NodeHolds};
pub use self::log::{Log, LogEntry};
pub use self::paging::{Page, cursor_at};
pub use self::partition::PartitionKey;
pub use self::record::{IndexEntry, Record, RecordKey, Write};
use self::redis::RedisStore;
pub use self::redis::{PredecessorData, read_predecessor};
pub use self::retry::{Attempted, retry_on_conflict};
use self::sqlite::SqliteStore;
pub use self::totals::{Row, Table, TopRows, TotalsUpdate};
use crate::config::StoreLocation;
use crate::model::clock::Clock;
use crate::model::ids::{AccountId, NodeId};
use crate::model::ledger::{Batch, BatchReply, Book};

#[cfg(test)]
pub use self::{contract::RedisServer, documents::Kind};

/// This is raised, with a migration, whenever stored data changes shape.
const FORMAT: u32 = 1;

#[async_trait]
pub trait Store: Send + Sync {
    /// How many partitions the accounts are spread over. This is fixed when the store is made.
    fn partitions(&self) -> usize;

    /// The state of the connections, for a store that has any.
    fn connection_status(&self) -> Option<ConnectionStatus>;

    /// Whether other nodes can use it too, which also means that it can be lost and come back.
    fn is_shared(&self) -> bool {
        self.connection_status().is_some()
    }

    /// The ways in which the store is set up to lose money.
    async fn config_warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// Marks the store as ours again, after it has lost everything.
    async fn reinitialize(&self) -> Result<()> {
        Ok(())
    }

    async fn read(&self, key: &RecordKey) -> Result<Option<Record>>;

    /// Returns `false`, and changes nothing, if the record is not at the expected version.
    async fn write(&self, write: Write) -> Result<bool>;

    /// Up to `limit` entries of an index that sort after `after`, in byte order.
    async fn list(&self, index: &str, after: &str, limit: usize) -> Result<Vec<String>>;

    async fn count(&self, index: &str) -> Result<u64>;

    /// Applies a batch in one atomic step. [`crate::ledger`] describes the protocol.
    async fn apply(&self, partition: usize, batch: Arc<Batch>) -> Result<BatchReply>;

    fn has_replica(&self, _partition: usize) -> bool {
        false
    }

    /// Returns once a replica has all that the partition's primary has.
    async fn replicate(&self, _partition: usize) -> Result<()> {
        Ok(())
    }

    /// The nodes that may have holds. A store that only one process can open lists none, and
    /// refunds what the last one left when it is opened.
    async fn leases(&self, _partition: usize, _renew: Option<NodeId>) -> Result<Vec<Lease>> {
        Ok(Vec::new())
    }

    async fn node_holds(&self, _partition: usize, _node: NodeId) -> Result<NodeHolds> {
        Ok(NodeHolds::default())
    }

    async fn books(&self, accounts: &[AccountId]) -> Result<Vec<Book>>;

    /// Forgets a node that will send no more batches, unless it still has holds.
    async fn retire(&self, node: NodeId) -> Result<()>;

    /// Adds an entry of `count` events to a log that is not written by batches, and trims the log
    /// to about its last `keep` events.
    async fn append(&self, log: Log, events: Bytes, count: u32, keep: u64) -> Result<()>;

    /// The number of events ever written to a log.
    async fn log_length(&self, log: Log) -> Result<u64>;

    /// Up to `limit` entries that end after event number `after`.
    async fn read_log(&self, log: Log, after: u64, limit: usize) -> Result<Vec<LogEntry>>;

    /// Drops the entries that end at or before event number `through`.
    async fn trim_log(&self, log: Log, through: u64) -> Result<()>;

    /// How far the partition's usage log has been added to the totals. It is empty at first.
    async fn totals_cursor(&self, partition: usize) -> Result<String>;

    /// Returns `false` if the cursor is somewhere else.
    async fn add_totals(&self, partition: usize, addition: TotalsUpdate) -> Result<bool>;

    /// The rows of a table. Each partition has its own share, so a name may come once from each.
    async fn totals(&self, table: &str) -> Result<Vec<(String, Row)>>;

    /// The names of the `limit` highest rows of a ranking.
    async fn top_rows(&self, ranking: &str, limit: usize) -> Result<TopRows>;

    /// Sends every record, reference and table. It may hold up all other use of the store.
    async fn dump(&self, sink: mpsc::Sender<DumpItem>) -> Result<()>;

    /// Returns how many subscribers got the message.
    async fn publish(&self, audience: Audience, message: Bytes) -> Result<usize>;

    /// Every message for `node` or the fleet from now on, its own included.
    async fn subscribe(&self, node: NodeId) -> Result<mpsc::Receiver<BusEvent>>;

    async fn close(&self);
}

pub async fn open(location: &StoreLocation) -> Result<Arc<dyn Store>> {
    open_with_clock(location, Clock::System).await
}

/// SQLite takes the time from `clock`. Redis has its own clock, which all nodes share.
pub async fn open_with_clock(location: &StoreLocation, clock: Clock) -> Result<Arc<dyn Store>> {
    Ok(match location {
        StoreLocation::Memory => Arc::new(SqliteStore::open(None, clock)?),
        StoreLocation::File(path) => Arc::new(SqliteStore::open(Some(path), clock)?),
        StoreLocation::Redis(settings) => Arc::new(RedisStore::open_or_create(settings).await?),
    })
}

/// As [`open`], but it makes no store where there is none.
pub async fn open_existing(location: &StoreLocation) -> Result<Arc<dyn Store>> {
    match location {
        StoreLocation::Redis(settings) => Ok(Arc::new(RedisStore::open_existing(settings).await?)),
        StoreLocation::File(path) if path.is_file() => open(location).await,
        _ => Err(StoreError::Unusable(format!("there is no store at {location}"))),
    }
}

#[derive(Clone, Copy, Debug, serde::Serialize, schemars::JsonSchema)]
pub struct ConnectionStatus {
    pub connected: bool,
    pub pubsub: bool,
}
