//! Operations that go to the store together.

use bytes::Bytes;

use super::funds::Funds;
use super::op::Op;
use super::outcome::Outcome;
use crate::model::ids::NodeId;
use crate::model::time::Time;

/// Operations on one partition, applied in order and in one atomic step.
#[derive(Clone, Debug)]
pub struct Batch {
    pub node: NodeId,
    /// Rises by node and partition. A repeat gets the same answer and changes nothing.
    pub number: u64,
    /// The batch is applied only if the store agrees.
    pub after: Progress,
    pub purpose: Purpose,
    /// Stands in for the store's clock.
    pub at: Option<Time>,
    pub ops: Vec<Op>,
    /// The store keeps a node's holds by the batch that opened them. For each earlier batch that
    /// has had one end, these are the ones still open.
    pub holds: Vec<(u64, Vec<Funds>)>,
    /// Packed usage events, for the log.
    pub events: Bytes,
    pub event_count: u32,
}

/// How far a node has got in one partition.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Progress {
    pub last_batch: u64,
    /// How many of its holds other nodes have refunded since, taking it for dead.
    pub swept: usize,
}

/// `lua/ledger.lua` knows these by their order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Work,
    /// The first batch after one that was not applied. The node's holds are listed afresh.
    Mend,
    /// Sent by another node, to refund this one's holds. It does not count as its last batch.
    Sweep,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Applied {
    /// One outcome for each operation.
    Whole(Vec<Outcome>),
    /// The store has lost the batches after `last_batch`, or has `swept` holds, or both.
    Not { last_batch: u64, swept: Vec<Funds> },
}

impl Batch {
    /// An empty first batch.
    pub fn of(node: NodeId) -> Self {
        Self {
            node,
            number: 1,
            after: Progress::default(),
            purpose: Purpose::Work,
            at: None,
            ops: Vec::new(),
            holds: Vec::new(),
            events: Bytes::new(),
            event_count: 0,
        }
    }
}
