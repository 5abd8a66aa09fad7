//! The record of one call, served or refused.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::credits::Credits;
use super::ids::{AccountId, KeyId};
use super::time::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UsageEvent {
    pub id: Uuid,
    pub at: Time,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payer: Option<Payer>,
    /// The tool, or the method if it is not a tool call.
    pub operation: String,
    pub status: Status,
    /// Why it was refused, or would have been in shadow mode.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// What the caller paid in the end, so 0 after a refund.
    pub credits: Credits,
    /// Credits of an earlier event that this one gives back.
    #[serde(default, skip_serializing_if = "is_nothing")]
    pub refunded: Credits,
    /// Latency in milliseconds.
    pub ms: u32,
    /// Above 1 when a flood of like refusals is logged as one event, and 0 for a late refund.
    #[serde(default = "one", skip_serializing_if = "is_one")]
    pub count: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Payer(pub AccountId, pub KeyId);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Ok,
    Error,
    Denied,
    RateLimited,
    PaymentRequired,
}

impl UsageEvent {
    /// Stands for any operation whose name is not worth keeping.
    pub const OTHER: &'static str = "other";

    /// Callers choose the name, so it is cut to the longest that MCP allows a tool.
    const MAX_OPERATION_BYTES: usize = 128;

    pub fn new(payer: Option<Payer>, operation: &str, status: Status) -> Self {
        Self {
            id: Uuid::new_v4(),
            at: Time::now(),
            payer,
            operation: operation[..operation.floor_char_boundary(Self::MAX_OPERATION_BYTES)].into(),
            status,
            reason: None,
            credits: Credits::ZERO,
            refunded: Credits::ZERO,
            ms: 0,
            count: 1,
        }
    }

    pub fn write_line(&self, log: &mut Vec<u8>) {
        // Neither these fields nor a vector can fail to be written.
        let _ = serde_json::to_writer(&mut *log, self);
        log.push(b'\n');
    }

    pub fn read_lines(log: &[u8]) -> impl Iterator<Item = Self> {
        log.split(|byte| *byte == b'\n').filter_map(|line| serde_json::from_slice(line).ok())
    }
}

fn is_nothing(credits: &Credits) -> bool {
    credits.is_zero()
}

fn one() -> u64 {
    1
}

fn is_one(count: &u64) -> bool {
    *count == 1
}
