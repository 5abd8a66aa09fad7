//! The store on Redis.
//!
//! A command may be sent twice, and an error may mean "applied", so every write is idempotent.

mod advice;
mod batch;
mod bus;
mod connection;
mod dump;
mod layout;
mod leases;
mod link;
mod predecessor;
mod script;
mod servers;
mod topology;
mod totals;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use bytes::Bytes;
use fred::types::Value;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use uuid::Uuid;

use self::layout::{Layout, Shared};
pub use self::predecessor::{PredecessorData, read_predecessor};
use self::script::Script;
use self::servers::Servers;
use super::{
    Addition, Audience, Delivery, Dumped, FORMAT, Holdings, Leaders, Lease, Links, Log, LogEntry,
    Record, RecordKey, Result, Row, Store, StoreError, Write,
};
use crate::config::{RedisKind, RedisSettings};
use crate::model::ids::{AccountId, NodeId};
use crate::model::ledger::{Batch, BatchReply, Book};

const CLUSTER_PARTITIONS: usize = 16;

pub struct RedisStore {
    servers: Arc<Servers>,
    is_subscribed: Arc<AtomicBool>,
    shared: Shared,
    layout: Layout,
    ledger: Script,
    leases: Script,
    write_record: Script,
    append: Script,
    add_totals: Script,
}

/// Written by the first node to start, and obeyed by all the others.
#[derive(Serialize, Deserialize)]
struct Meta {
    format: u32,
    #[serde(default)]
    partitions: usize,
}

impl RedisStore {
    /// Unless it may `create` one, a Redis that holds no store is refused.
    pub async fn open(settings: &RedisSettings, create: bool) -> Result<Self> {
        let (servers, shared) = connect(settings).await?;
        if create {
            let is_cluster = servers.topology.kind == RedisKind::Cluster;
            let usual = if is_cluster { CLUSTER_PARTITIONS } else { 1 };
            propose(&servers, &shared, settings.partitions.unwrap_or(usual)).await?;
        }
        let partitions = read_partitions(&servers, &shared, settings).await?;
        Ok(Self {
            servers: Arc::new(servers),
            is_subscribed: Arc::default(),
            shared,
            layout: Layout::new(&settings.prefix, partitions),
            append: script::compile(include_str!("../../../lua/append.lua")),
            add_totals: script::compile(include_str!("../../../lua/add_totals.lua")),
            ledger: script::compile(include_str!("../../../lua/ledger.lua")),
            leases: script::compile(include_str!("../../../lua/leases.lua")),
            write_record: script::compile(include_str!("../../../lua/write_record.lua")),
        })
    }

    fn bus_slot(&self) -> u16 {
        self.layout.all()[0].slot
    }
}

async fn connect(settings: &RedisSettings) -> Result<(Servers, Shared)> {
    let address =
        settings.address().map_err(|why| StoreError::Unusable(format!("bad Redis URL: {why}")))?;
    let shared = Shared::new(&settings.prefix, address.database);
    Ok((Servers::connect(settings, &shared.meta).await?, shared))
}

async fn propose(servers: &Servers, shared: &Shared, partitions: usize) -> Result<()> {
    let ours = serde_json::json!(Meta { format: FORMAT, partitions }).to_string();
    servers.ask("SETNX", shared.meta.clone(), [ours.into()]).await
}

async fn read_partitions(
    servers: &Servers,
    shared: &Shared,
    settings: &RedisSettings,
) -> Result<usize> {
    let stored: Option<String> = servers.ask("GET", shared.meta.clone(), []).await?;
    let absent = || {
        StoreError::Unusable(format!(
            "{settings} holds no store with the prefix {}",
            settings.prefix
        ))
    };
    let corrupt = || StoreError::corrupt(shared.meta.as_str_lossy());
    let meta: Meta = serde_json::from_str(&stored.ok_or_else(absent)?).map_err(|_| corrupt())?;
    match settings.partitions {
        _ if meta.format != FORMAT => Err(StoreError::unknown_format(meta.format)),
        _ if !(1..=256).contains(&meta.partitions) => Err(corrupt()),
        Some(wanted) if wanted != meta.partitions => Err(StoreError::Unusable(format!(
            "redisPartitions is {wanted}, but this Redis was set up with {}, which cannot change",
            meta.partitions
        ))),
        _ => Ok(meta.partitions),
    }
}

fn crossed_reply() -> StoreError {
    StoreError::Unavailable("Redis sent the reply to another command".into())
}

#[async_trait]
impl Store for RedisStore {
    fn partitions(&self) -> usize {
        self.layout.all().len()
    }

    fn links(&self) -> Option<Links> {
        let is_up =
            |slot| self.servers.topology.primary(slot).is_ok_and(|link| link.down_for().is_none());
        Some(Links {
            connected: self.layout.all().iter().all(|partition| is_up(partition.slot)),
            pubsub: self.is_subscribed.load(Ordering::Relaxed),
        })
    }

    async fn risks(&self) -> Vec<String> {
        let mut risks = BTreeSet::new();
        for partition in self.layout.all() {
            match self.servers.send(partition.slot, "INFO", &[]).await {
                Ok(info) => risks.extend(advice::warnings(&info.as_str().unwrap_or_default())),
                Err(error) => risks.extend([format!(
                    "cannot learn Redis's eviction policy, persistence or replicas: {}",
                    error.details()
                )]),
            }
        }
        risks.into_iter().collect()
    }

    async fn reinstate(&self) -> Result<()> {
        propose(&self.servers, &self.shared, self.partitions()).await
    }

    async fn read(&self, key: &RecordKey) -> Result<Option<Record>> {
        let key = self.layout.of(key.home()).record(key);
        let (version, body): (Option<u64>, Option<Bytes>) =
            self.servers.ask("HMGET", key, ["version".into(), "body".into()]).await?;
        Ok(version.zip(body).map(|(version, body)| Record { version, body }))
    }

    async fn write(&self, write: Write) -> Result<bool> {
        let partition = self.layout.of(write.key.home());
        let record = partition.record(&write.key);
        let book = write.key.rules_of.map_or_else(|| record.clone(), |id| partition.book(id));
        let write_id = Uuid::new_v4().simple().to_string();
        let mut keys = vec![record, book];
        let mut args: Vec<Value> = vec![
            write.expected.to_string().into(),
            write_id.as_str().into(),
            write.body.unwrap_or_default().into(),
            write.lifetime.unwrap_or_default().as_millis().to_string().into(),
        ];
        for (sign, entries) in [('-', write.unindex), ('+', write.index)] {
            for entry in entries {
                keys.push(partition.index(&entry.index));
                args.push(format!("{sign}{}", entry.entry).into());
            }
        }
        let (echo, applied): (String, bool) =
            self.servers.run(&self.write_record, keys, args).await?;
        (echo == write_id).then_some(applied).ok_or_else(crossed_reply)
    }

    async fn list(&self, index: &str, after: &str, limit: usize) -> Result<Vec<String>> {
        let pages = self.layout.all().iter().map(|partition| {
            let range = [
                format!("({after}").into(),
                "+".into(),
                "LIMIT".into(),
                0.into(),
                (limit as i64).into(),
            ];
            self.servers.ask("ZRANGEBYLEX", partition.index(index), range)
        });
        let pages: Vec<Vec<String>> = try_join_all(pages).await?;
        let mut entries = pages.concat();
        entries.sort_unstable();
        entries.dedup();
        entries.truncate(limit);
        Ok(entries)
    }

    async fn count(&self, index: &str) -> Result<u64> {
        let sizes = self
            .layout
            .all()
            .iter()
            .map(|partition| self.servers.ask::<u64>("ZCARD", partition.index(index), []));
        Ok(try_join_all(sizes).await?.into_iter().sum())
    }

    async fn apply(&self, partition: usize, batch: Arc<Batch>) -> Result<BatchReply> {
        let (keys, args) = batch::pack(&batch, &self.layout.all()[partition]);
        let reply: Bytes = self.servers.run(&self.ledger, keys, args).await?;
        batch::unpack(&batch, &reply).ok_or_else(crossed_reply)
    }

    async fn books(&self, accounts: &[AccountId]) -> Result<Vec<Book>> {
        try_join_all(accounts.iter().map(|account| async move {
            let key = self.layout.of((*account).into()).book(*account);
            let packed: Option<Bytes> = self.servers.ask("GET", key, []).await?;
            let book = packed.map_or_else(|| Some(Book::default()), |packed| Book::unpack(&packed));
            book.ok_or_else(|| StoreError::corrupt(format_args!("book for {account}")))
        }))
        .await
    }

    fn has_replica(&self, partition: usize) -> bool {
        self.servers
            .topology
            .primary(self.layout.all()[partition].slot)
            .is_ok_and(|link| link.has_replica())
    }

    async fn replicate(&self, partition: usize) -> Result<()> {
        let partition = &self.layout.all()[partition];
        let wait = |link: Arc<link::Link>| async move {
            if link.has_replica() {
                link.replicate(partition.replication_marker()).await
            } else {
                Ok(())
            }
        };
        Ok(self.servers.persist(partition.slot, wait).await?)
    }

    async fn leases(&self, partition: usize, renew: Option<NodeId>) -> Result<Vec<Lease>> {
        self.read_leases(&self.layout.all()[partition], renew).await
    }

    async fn holdings(&self, partition: usize, node: NodeId) -> Result<Holdings> {
        self.read_holdings(&self.layout.all()[partition], node).await
    }

    async fn retire(&self, node: NodeId) -> Result<()> {
        for partition in self.layout.all() {
            if !self.servers.ask::<bool>("EXISTS", partition.holds(node), []).await? {
                let () = self
                    .servers
                    .ask("DEL", partition.last_reply(node), [partition.swept(node).into()])
                    .await?;
                let () =
                    self.servers.ask("ZREM", partition.nodes(), [node.to_string().into()]).await?;
            }
        }
        Ok(())
    }

    async fn append(&self, log: Log, events: Bytes, count: u32, keep: u64) -> Result<()> {
        let partition = self.layout.of_log(log);
        let keys =
            vec![partition.log(log), partition.log_length(log), partition.mark(Uuid::new_v4())];
        let args = vec![Value::Bytes(events), count.into(), keep.to_string().into()];
        self.servers.run(&self.append, keys, args).await
    }

    async fn log_length(&self, log: Log) -> Result<u64> {
        let length: Option<u64> =
            self.servers.ask("GET", self.layout.of_log(log).log_length(log), []).await?;
        Ok(length.unwrap_or(0))
    }

    async fn read_log(&self, log: Log, after: u64, limit: usize) -> Result<Vec<LogEntry>> {
        let (log, first) = (self.layout.of_log(log).log(log), (after + 1).to_string());
        let range = [first.into(), "+".into(), "COUNT".into(), (limit as i64).into()];
        let entries = self.servers.ask::<Value>("XRANGE", log, range).await?.into_array();
        let read = |entry: Value| {
            let (id, (_, events)): (String, (String, Bytes)) = entry.convert().ok()?;
            Some(LogEntry { end: id.split('-').next()?.parse().ok()?, events })
        };
        let entries = entries.into_iter().map(read).collect::<Option<_>>();
        entries.ok_or_else(|| StoreError::corrupt("log"))
    }

    async fn trim_log(&self, log: Log, through: u64) -> Result<()> {
        let log = self.layout.of_log(log).log(log);
        self.servers.ask("XTRIM", log, ["MINID".into(), (through + 1).to_string().into()]).await
    }

    async fn totals_cursor(&self, partition: usize) -> Result<String> {
        let cursor: Option<String> =
            self.servers.ask("GET", self.layout.all()[partition].totals_cursor(), []).await?;
        Ok(cursor.unwrap_or_default())
    }

    async fn add_totals(&self, partition: usize, addition: Addition) -> Result<bool> {
        self.add(partition, addition).await
    }

    async fn totals(&self, table: &str) -> Result<Vec<(String, Row)>> {
        let shares =
            self.layout.all().iter().map(|partition| self.rows(partition.table(table, false)));
        Ok(try_join_all(shares).await?.concat())
    }

    async fn leaders(&self, ranking: &str, limit: usize) -> Result<Leaders> {
        self.best(ranking, limit).await
    }

    async fn dump(&self, sink: mpsc::Sender<Dumped>) -> Result<()> {
        self.dump_all(sink).await
    }

    /// Sent once at most: a message for a child process may be a call.
    async fn publish(&self, audience: Audience, message: Bytes) -> Result<usize> {
        let args = vec![self.shared.channel(audience).into(), Value::Bytes(message)];
        Ok(self
            .servers
            .topology
            .primary(self.bus_slot())?
            .send("PUBLISH", args)
            .await?
            .convert()?)
    }

    async fn subscribe(&self, node: NodeId) -> Result<mpsc::Receiver<Delivery>> {
        let listener = bus::Listener {
            servers: self.servers.clone(),
            slot: self.bus_slot(),
            channels: [Audience::Fleet, Audience::Node(node)]
                .map(|audience| self.shared.channel(audience)),
            is_up: self.is_subscribed.clone(),
            node,
        };
        listener.start().await
    }

    /// The connections close when they are dropped.
    async fn close(&self) {}
}
