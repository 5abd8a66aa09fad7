//! The store on Redis.
//!
//! fred may send a command twice, and an error may mean "applied", so every write is idempotent.

mod batch;
mod bus;
mod connection;
mod dump;
mod layout;
mod predecessor;
mod script;
mod totals;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use fred::prelude::{
    Client, ClientLike, HashesInterface, KeysInterface, PubsubInterface, SortedSetsInterface,
    StreamsInterface,
};
use fred::types::scripts::Script;
use fred::types::{SetOptions, Value};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use uuid::Uuid;

use self::layout::{Layout, META};
pub use self::predecessor::{PredecessorData, read_predecessor};
use super::{
    Addition, Audience, Delivery, Dumped, FORMAT, Leaders, Links, Log, LogEntry, Record, RecordKey,
    Result, Row, Store, StoreError, Write,
};
use crate::config::RedisSettings;
use crate::model::ids::{AccountId, NodeId};
use crate::model::ledger::{Batch, Book, Outcome};

pub struct RedisStore {
    client: Client,
    subscriber: Client,
    layout: Layout,
    ledger: Script,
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
    pub async fn open(settings: &RedisSettings) -> Result<Self> {
        let client = connection::connect(settings).await?;
        let partitions = agree_on_partitions(&client, settings.partitions).await?;
        Ok(Self {
            client,
            subscriber: connection::connect(settings).await?,
            layout: Layout::new(partitions),
            append: script::compile(include_str!("../../../lua/append.lua")),
            add_totals: script::compile(include_str!("../../../lua/add_totals.lua")),
            ledger: script::compile(include_str!("../../../lua/ledger.lua")),
            write_record: script::compile(include_str!("../../../lua/write_record.lua")),
        })
    }
}

async fn agree_on_partitions(client: &Client, wanted: Option<usize>) -> Result<usize> {
    let ours = serde_json::json!(Meta { format: FORMAT, partitions: wanted.unwrap_or(1) });
    let () = client.set(META, ours.to_string(), None, Some(SetOptions::NX), false).await?;
    let stored: String = client.get(META).await?;
    let meta: Meta = serde_json::from_str(&stored).map_err(|_| StoreError::corrupt(META))?;
    match wanted {
        _ if meta.format != FORMAT => Err(StoreError::unknown_format(meta.format)),
        _ if meta.partitions == 0 => Err(StoreError::corrupt(META)),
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
        Some(Links {
            connected: self.client.is_connected(),
            pubsub: self.subscriber.is_connected(),
        })
    }

    async fn read(&self, key: &RecordKey) -> Result<Option<Record>> {
        let key = self.layout.of(key.home()).record(key);
        let (version, body): (Option<u64>, Option<Bytes>) =
            self.client.hmget(key, vec!["version", "body"]).await?;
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
            self.write_record.evalsha_with_reload(&self.client, keys, args).await?;
        (echo == write_id).then_some(applied).ok_or_else(crossed_reply)
    }

    async fn list(&self, index: &str, after: &str, limit: usize) -> Result<Vec<String>> {
        let pages = self.layout.all().iter().map(|partition| {
            let page = Some((0, limit as i64));
            self.client.zrangebylex(partition.index(index), format!("({after}"), "+", page)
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
            .map(|partition| self.client.zcard::<u64, _>(partition.index(index)));
        Ok(try_join_all(sizes).await?.into_iter().sum())
    }

    async fn apply(&self, partition: usize, batch: Arc<Batch>) -> Result<Vec<Outcome>> {
        let (keys, args) = batch::pack(&batch, &self.layout.all()[partition]);
        let reply: Bytes = self.ledger.evalsha_with_reload(&self.client, keys, args).await?;
        batch::unpack(&batch, &reply).ok_or_else(crossed_reply)
    }

    async fn books(&self, accounts: &[AccountId]) -> Result<Vec<Book>> {
        try_join_all(accounts.iter().map(|account| async move {
            let key = self.layout.of((*account).into()).book(*account);
            let packed: Option<Bytes> = self.client.get(key).await?;
            let book = packed.map_or_else(|| Some(Book::default()), |packed| Book::unpack(&packed));
            book.ok_or_else(|| StoreError::corrupt(format_args!("book for {account}")))
        }))
        .await
    }

    async fn retire(&self, node: NodeId) -> Result<()> {
        for partition in self.layout.all() {
            if !self.client.exists::<bool, _>(partition.holds(node)).await? {
                let () = self.client.del(partition.last_reply(node)).await?;
                let () = self.client.zrem(partition.nodes(), node.to_string()).await?;
            }
        }
        Ok(())
    }

    async fn append(&self, log: Log, event: Bytes, keep: u64) -> Result<()> {
        let partition = self.layout.of_log(log);
        let keys =
            vec![partition.log(log), partition.log_length(log), partition.mark(Uuid::new_v4())];
        let args = vec![Value::Bytes(event), keep.to_string().into()];
        Ok(self.append.evalsha_with_reload(&self.client, keys, args).await?)
    }

    async fn log_length(&self, log: Log) -> Result<u64> {
        let length: Option<u64> = self.client.get(self.layout.of_log(log).log_length(log)).await?;
        Ok(length.unwrap_or(0))
    }

    async fn read_log(&self, log: Log, after: u64, limit: usize) -> Result<Vec<LogEntry>> {
        let (log, first) = (self.layout.of_log(log).log(log), (after + 1).to_string());
        let entries: Vec<Value> = self.client.xrange(log, first, "+", Some(limit as u64)).await?;
        let read = |entry: Value| {
            let (id, (_, events)): (String, (String, Bytes)) = entry.convert().ok()?;
            Some(LogEntry { end: id.split('-').next()?.parse().ok()?, events })
        };
        let entries = entries.into_iter().map(read).collect::<Option<_>>();
        entries.ok_or_else(|| StoreError::corrupt("log"))
    }

    async fn trim_log(&self, log: Log, through: u64) -> Result<()> {
        let log = self.layout.of_log(log).log(log);
        Ok(self.client.xtrim(log, ("MINID", "=", (through + 1).to_string())).await?)
    }

    async fn totals_cursor(&self, partition: usize) -> Result<String> {
        let cursor: Option<String> =
            self.client.get(self.layout.all()[partition].totals_cursor()).await?;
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

    async fn publish(&self, audience: Audience, message: Bytes) -> Result<usize> {
        Ok(self.client.publish(layout::channel(audience), message).await?)
    }

    async fn subscribe(&self, node: NodeId) -> Result<mpsc::Receiver<Delivery>> {
        bus::subscribe(self.subscriber.clone(), node).await
    }

    async fn close(&self) {
        // A connection that is already down needs no goodbye.
        let _ = tokio::join!(self.client.quit(), self.subscriber.quit());
    }
}
