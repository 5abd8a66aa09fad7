//! The clients, and their record of what they were told.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize};
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;
use tokio::time::sleep;

use crate::harness::*;

pub const OPENING_BALANCE: i64 = 10_000_000;
const ACCOUNTS: usize = 12;

/// Well over the time that a settlement takes to reach the store.
const SETTLEMENT_WINDOW: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Served,
    Refunded,
    Refused,
    /// The connection broke.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub account: usize,
    pub items: usize,
    pub outcome: Outcome,
    /// The URL of the node that answered, and the time of its answer.
    answered: Option<(String, Instant)>,
}

#[derive(Default)]
struct Record {
    calls: Vec<Call>,
    kills: Vec<(String, Instant)>,
}

pub struct Load {
    pub customers: Vec<Client>,
    admin: Client,
    record: Mutex<Record>,
    received: [AtomicI64; ACCOUNTS],
    revocations: AtomicUsize,
    has_stopped: AtomicBool,
}

impl Load {
    pub async fn open(fleet: &Fleet) -> Self {
        let customers =
            join_all((0..ACCOUNTS).map(|_| fleet.customer(OPENING_BALANCE as u64))).await;
        fleet.team(json!({}), &[&customers[0], &customers[1], &customers[2]]).await;
        let (record, received, revocations, has_stopped) = Default::default();
        Self { customers, admin: fleet.admin(), record, received, revocations, has_stopped }
    }

    pub fn stop(&self) {
        self.has_stopped.store(true, Relaxed);
    }

    pub fn calls(&self) -> Vec<Call> {
        self.record.lock().unwrap().calls.clone()
    }

    pub fn received(&self, account: usize) -> i64 {
        self.received[account].load(Relaxed)
    }

    pub fn revocations(&self) -> usize {
        self.revocations.load(Relaxed)
    }

    pub fn record_kill(&self, node: &str) {
        self.record.lock().unwrap().kills.push((node.into(), Instant::now()));
    }

    pub fn was_just_before_a_kill(&self, call: &Call) -> bool {
        let Some((node, at)) = &call.answered else { return false };
        let kills = &self.record.lock().unwrap().kills;
        kills.iter().any(|(killed, then)| {
            killed == node && then.saturating_duration_since(*at) < SETTLEMENT_WINDOW
        })
    }

    pub async fn run_client(&self, mut rng: StdRng) {
        while !self.has_stopped.load(Relaxed) {
            let account = rng.random_range(0..ACCOUNTS);
            let credits = rng.random_range(1..100);
            let key = self.customers[account].key();
            let other = (account + rng.random_range(1..ACCOUNTS)) % ACCOUNTS;
            match rng.random_range(0..20) {
                0 => {
                    self.post_until_answered("/topup", json!({"key": key, "credits": credits}))
                        .await;
                    self.received[account].fetch_add(credits, Relaxed);
                }
                1 => {
                    self.post_until_answered(
                        "/keys/transfer",
                        json!({"from": key, "to": self.customers[other].key(), "credits": credits}),
                    )
                    .await;
                    self.received[account].fetch_sub(credits, Relaxed);
                    self.received[other].fetch_add(credits, Relaxed);
                }
                2..5 => self.call(account, "echo", rng.random_range(2..6)).await,
                5..8 => self.call(account, "fail", 1).await,
                _ => self.call(account, "echo", 1).await,
            }
            sleep(Duration::from_millis(10)).await;
        }
    }

    /// A revoked key is tried on every node. Only one that cannot reach the store may serve it.
    pub async fn run_revocations(&self) {
        while !self.has_stopped.load(Relaxed) {
            let key = self.post_until_answered("/keys", json!({"credits": 1})).await["key"].take();
            let holder = self.admin.with_header("x-api-key", key.as_str().unwrap());
            let list = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/list"});
            join_all((0..3).map(|_| holder.try_post("/mcp", &list))).await;
            self.post_until_answered("/keys/revoke", json!({"key": key})).await;
            for (node, answer) in
                join_all((0..3).map(|_| holder.try_post("/mcp", &list))).await.into_iter().flatten()
            {
                let readiness = async || Client::of(&node).try_get("/ready").await;
                assert!(
                    !answer.is_served()
                        || readiness().await.is_none_or(|ready| ready.body["store"] == false)
                );
            }
            self.revocations.fetch_add(1, Relaxed);
            sleep(Duration::from_millis(200)).await;
        }
    }

    async fn call(&self, account: usize, tool: &str, items: usize) {
        let id = {
            let calls = &mut self.record.lock().unwrap().calls;
            calls.push(Call { account, items, outcome: Outcome::Unknown, answered: None });
            calls.len() - 1
        };
        let call = json!({"name": tool, "arguments": {"text": id}});
        let (method, params) = if items == 1 {
            ("tools/call", call)
        } else {
            ("tools/call_batch", json!({"calls": vec![call; items]}))
        };
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let Some((node, answer)) = self.customers[account].try_post("/mcp", &request).await else {
            return;
        };
        let outcome = match (answer.status, answer.body["error"]["code"].as_i64()) {
            (200, None) => Outcome::Served,
            (200, Some(-32000)) => Outcome::Refunded,
            (503, _) => Outcome::Refused,
            _ => panic!("{} {}", answer.status, answer.text),
        };
        self.record.lock().unwrap().calls[id] =
            Call { account, items, outcome, answered: Some((node, Instant::now())) };
    }

    /// Repeats an admin request under one idempotency key until it has an answer.
    async fn post_until_answered(&self, path: &str, body: Value) -> Value {
        let admin = self.admin.with_header("idempotency-key", &uuid::Uuid::new_v4().to_string());
        loop {
            match admin.try_post(path, &body).await {
                Some((_, answer)) if answer.status < 300 => return answer.body,
                Some((_, answer)) => assert_eq!(answer.status, 503, "{path}: {}", answer.text),
                None => {}
            }
            sleep(Duration::from_millis(100)).await;
        }
    }
}
