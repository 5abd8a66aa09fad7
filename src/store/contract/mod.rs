//! What every back end must do. Each test runs on SQLite and on a real Redis.

#[path = "../../../tests/it/harness/redis.rs"]
mod redis_server;

/// Runs each test on every back end.
macro_rules! on_each_store {
    ($(async fn $name:ident($bench:ident) $body:block)*) => {$(
        #[tokio::test]
        async fn $name() {
            for $bench in [Bench::sqlite().await, Bench::redis(1).await, Bench::redis(16).await] $body
        }
    )*};
}

mod equality;
mod ledger;
mod records;
mod totals;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub use self::redis_server::RedisServer;
use super::{Documents, Home, Log, Store};
use crate::config::{RedisSettings, StoreLocation};
use crate::model::ids::{AccountId, NodeId};
use crate::model::ledger::{Batch, BatchReply, Book, Op, Outcome};
use crate::model::time::Time;

/// A store, and one node that talks to it.
struct Bench {
    store: Arc<dyn Store>,
    documents: Documents,
    node: NodeId,
    batches: AtomicU64,
    redis: Option<RedisServer>,
}

fn location(redis: &RedisServer, partitions: Option<usize>) -> StoreLocation {
    StoreLocation::Redis(RedisSettings { partitions, ..RedisSettings::new(&redis.url()) })
}

impl Bench {
    async fn sqlite() -> Self {
        Self::open(&StoreLocation::Memory, None).await
    }

    async fn redis(partitions: usize) -> Self {
        let redis = RedisServer::start();
        Self::open(&location(&redis, Some(partitions)), Some(redis)).await
    }

    async fn open(location: &StoreLocation, redis: Option<RedisServer>) -> Self {
        let store = super::open(location).await.unwrap();
        Self {
            documents: Documents::new(store.clone()),
            store,
            node: NodeId::random(),
            batches: 1.into(),
            redis,
        }
    }

    fn batch(&self, at: Time, ops: Vec<Op>) -> Batch {
        let number = self.batches.fetch_add(1, Ordering::Relaxed);
        Batch { number, at: Some(at), ops, ..Batch::empty(self.node) }
    }

    fn partition(&self, account: AccountId) -> usize {
        Home::from(account).partition(self.store.partitions())
    }

    async fn send(&self, batch: &Batch) -> Vec<Outcome> {
        let partition = batch.ops.first().map_or(0, |op| self.partition(op.account()));
        let after = self.store.holdings(partition, batch.node).await.unwrap().progress;
        match self.store.apply(partition, Arc::new(Batch { after, ..batch.clone() })).await.unwrap()
        {
            BatchReply::Applied(outcomes) => outcomes,
            refused => panic!("{refused:?}"),
        }
    }

    async fn apply(&self, at: Time, op: Op) -> Outcome {
        self.send(&self.batch(at, vec![op])).await[0]
    }

    async fn book(&self, account: AccountId) -> Book {
        self.store.books(&[account]).await.unwrap().remove(0)
    }
}
