//! The only code that knows a database: records, the ledger, its log and a bus.
//!
//! Of features it knows only the names of their logs, so each feature is written once for both back ends.

#[cfg(test)]
mod contract;
mod documents;
mod paging;
mod redis;
mod retry;
mod sqlite;
mod totals;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::mpsc;

pub(crate) use self::documents::stores;
pub use self::documents::{ATTEMPTS, Document, Documents, Updated, Versioned};
pub use self::paging::{Page, cursor_at};
pub use self::redis::{PredecessorData, read_predecessor};
pub use self::retry::{Attempted, retry_on_conflict};
pub use self::totals::{Addition, Leaders, Row, Table};
use crate::config::StoreLocation;
use crate::model::ids::{AccountId, NodeId};
use crate::model::ledger::{Batch, BatchReply, Book, Funds, NodeProgress, Reference};
use crate::model::secret::Digest;

#[cfg(test)]
pub use self::{contract::RedisServer, documents::Kind};

/// Raised, with a migration, whenever stored data changes shape.
const FORMAT: u32 = 1;

/// Bus messages that may wait for a subscriber before it is told of a gap.
const BUS_BACKLOG: usize = 4096;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// Worth trying again. A write that failed this way may or may not have been applied.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// Trying again will not help.
    #[error("{0}")]
    Unusable(String),
}

impl StoreError {
    pub fn contended() -> Self {
        Self::Unavailable("a record is being changed too often".into())
    }

    fn corrupt(what: impl std::fmt::Display) -> Self {
        Self::Unusable(format!("the store holds an unreadable {what}"))
    }

    fn unknown_format(found: impl std::fmt::Display) -> Self {
        Self::Unusable(format!(
            "the store has format {found}, and this paygate reads format {FORMAT}: upgrade paygate"
        ))
    }
}

pub type Result<T> = std::result::Result<T, StoreError>;

#[async_trait]
pub trait Store: Send + Sync {
    /// How many partitions the accounts are spread over. Fixed when the store is made.
    fn partitions(&self) -> usize;

    /// The state of the connections, for a store that has any.
    fn links(&self) -> Option<Links>;

    /// Whether other nodes can use it too, which also means that it can be lost and come back.
    fn is_shared(&self) -> bool {
        self.links().is_some()
    }

    /// The ways in which the store is set up to lose money.
    async fn risks(&self) -> Vec<String> {
        Vec::new()
    }

    /// Marks the store as ours again, after it has lost everything.
    async fn reinstate(&self) -> Result<()> {
        Ok(())
    }

    async fn read(&self, key: &RecordKey) -> Result<Option<Record>>;

    /// Returns `false`, and changes nothing, if the record is not at the expected version.
    async fn write(&self, write: Write) -> Result<bool>;

    /// Up to `limit` entries of an index that sort after `after`, in byte order.
    async fn list(&self, index: &str, after: &str, limit: usize) -> Result<Vec<String>>;

    async fn count(&self, index: &str) -> Result<u64>;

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

    async fn holdings(&self, _partition: usize, _node: NodeId) -> Result<Holdings> {
        Ok(Holdings::default())
    }

    async fn books(&self, accounts: &[AccountId]) -> Result<Vec<Book>>;

    /// Forgets a node that will send no more batches, unless it still has holds.
    async fn retire(&self, node: NodeId) -> Result<()>;

    /// Adds an entry of `count` events to a log that is not written by batches, and keeps only about its last `keep`.
    async fn append(&self, log: Log, events: Bytes, count: u32, keep: u64) -> Result<()>;

    /// The number of events ever written to a log.
    async fn log_length(&self, log: Log) -> Result<u64>;

    /// Up to `limit` entries that end after event number `after`.
    async fn read_log(&self, log: Log, after: u64, limit: usize) -> Result<Vec<LogEntry>>;

    /// Drops the entries that end at or before event number `through`.
    async fn trim_log(&self, log: Log, through: u64) -> Result<()>;

    /// Empty until something has been added.
    async fn totals_cursor(&self, partition: usize) -> Result<String>;

    /// Returns `false` if the cursor is somewhere else.
    async fn add_totals(&self, partition: usize, addition: Addition) -> Result<bool>;

    /// A name may come once from each partition.
    async fn totals(&self, table: &str) -> Result<Vec<(String, Row)>>;

    async fn leaders(&self, ranking: &str, limit: usize) -> Result<Leaders>;

    /// Sends every record, receipt and table. It may hold up all other use of the store.
    async fn dump(&self, sink: mpsc::Sender<Dumped>) -> Result<()>;

    /// Says how many were listening.
    async fn publish(&self, audience: Audience, message: Bytes) -> Result<usize>;

    /// Every message for `node` or the fleet from now on, its own included.
    async fn subscribe(&self, node: NodeId) -> Result<mpsc::Receiver<Delivery>>;

    async fn close(&self);
}

pub async fn open(location: &StoreLocation) -> Result<Arc<dyn Store>> {
    Ok(match location {
        StoreLocation::Memory => Arc::new(sqlite::SqliteStore::open(None)?),
        StoreLocation::File(path) => Arc::new(sqlite::SqliteStore::open(Some(path))?),
        StoreLocation::Redis(settings) => Arc::new(redis::RedisStore::open(settings, true).await?),
    })
}

/// As [`open`], but it makes no store where there is none.
pub async fn open_existing(location: &StoreLocation) -> Result<Arc<dyn Store>> {
    match location {
        StoreLocation::Redis(settings) => {
            Ok(Arc::new(redis::RedisStore::open(settings, false).await?))
        }
        StoreLocation::File(path) if path.is_file() => open(location).await,
        _ => Err(StoreError::Unusable(format!("there is no store at {location}"))),
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Lease {
    pub node: NodeId,
    /// Since it was last renewed, on the store's clock.
    pub age: Duration,
}

#[derive(Debug, Default)]
pub struct Holdings {
    pub progress: NodeProgress,
    /// The node's holds, each list with the number of the batch that opened it.
    pub open: Vec<(u64, Vec<Funds>)>,
}

impl Holdings {
    pub fn funds(&self) -> impl Iterator<Item = &Funds> {
        self.open.iter().flat_map(|(_, holds)| holds)
    }
}

/// Decides the partition of a book or record. It is part of the stored format.
#[derive(Clone, Copy, Debug)]
pub struct Home(u16);

impl Home {
    pub fn partition(self, partitions: usize) -> usize {
        usize::from(self.0) % partitions
    }
}

impl From<AccountId> for Home {
    fn from(account: AccountId) -> Self {
        Self(u16::from_be_bytes([account.0[0], account.0[1]]))
    }
}

#[derive(Clone, Debug)]
pub struct RecordKey {
    kind: std::borrow::Cow<'static, str>,
    id: String,
    /// The account whose rules this record holds. A write raises their version in its book.
    rules_of: Option<AccountId>,
}

impl RecordKey {
    fn home(&self) -> Home {
        self.rules_of.map(Home::from).unwrap_or_else(|| {
            let [first, second, ..] = Digest::of(self.id.as_bytes()).0;
            Home(u16::from_be_bytes([first, second]))
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    /// 1 when created, and one more with each write.
    pub version: u64,
    pub body: Bytes,
}

#[derive(Clone, Debug)]
pub struct Write {
    key: RecordKey,
    /// 0 if the record must not exist, which makes the write a unique claim.
    expected: u64,
    /// `None` deletes the record.
    body: Option<Bytes>,
    lifetime: Option<Duration>,
    /// Whether a store that can choose must wait for the disk.
    is_durable: bool,
    unindex: Vec<IndexEntry>,
    index: Vec<IndexEntry>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct IndexEntry {
    pub index: String,
    /// Sorts by its bytes, and says which record it stands for.
    pub entry: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Log {
    /// Written with the batches of one partition.
    Usage(usize),
    Audit,
    /// Failed sign-ins, kept apart so that they cannot push anything out of the audit log.
    SignIns,
    /// What traffic sets off, such as auto top-ups and alerts, kept apart for the same reason.
    Automatic,
    /// The events that webhooks are sent beside calls.
    Announcements,
    /// Those that `/alerts` hands out.
    Alerts,
    /// Attempts to deliver a webhook.
    Deliveries,
}

impl Log {
    pub const AUDITED: [Self; 3] = [Self::Audit, Self::SignIns, Self::Automatic];

    pub fn all_usage(store: &dyn Store) -> Vec<Self> {
        (0..store.partitions()).map(Self::Usage).collect()
    }

    /// Within its partition.
    fn name(self) -> &'static str {
        match self {
            Self::Usage(_) => "usage",
            Self::Audit => "audit",
            Self::SignIns => "sign-ins",
            Self::Automatic => "automatic",
            Self::Announcements => "announcements",
            Self::Alerts => "alerts",
            Self::Deliveries => "deliveries",
        }
    }
}

impl std::fmt::Display for Log {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Usage(partition) => write!(f, "{}.{partition}", self.name()),
            _ => f.write_str(self.name()),
        }
    }
}

#[derive(Debug)]
pub enum Dumped {
    Record {
        kind: String,
        id: String,
        body: Bytes,
        lifetime: Option<Duration>,
    },
    Receipt(AccountId, Reference),
    /// Some of a table's rows.
    Table(Table),
}

/// The events that were written together.
#[derive(Clone, Debug, PartialEq)]
pub struct LogEntry {
    /// The number of the last of them, counted from the start of the partition's log.
    pub end: u64,
    pub events: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Audience {
    Fleet,
    Node(NodeId),
}

#[derive(Debug, PartialEq)]
pub enum Delivery {
    Message(Audience, Bytes),
    /// Messages may have been missed.
    Gap,
}

#[derive(Clone, Copy, Debug, serde::Serialize, schemars::JsonSchema)]
pub struct Links {
    pub connected: bool,
    pub pubsub: bool,
}
