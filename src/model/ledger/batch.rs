//! Operations that go to the store together.

use bytes::Bytes;

use super::funds::Funds;
use super::op::Op;
use super::outcome::OpOutcome;
use crate::model::ids::NodeId;
use crate::model::time::Time;

/// Operations on one partition, applied in order and in one atomic step.
#[derive(Clone, Debug)]
pub struct Batch {
    pub node: NodeId,
    /// Numbers rise by node and partition. A repeat gets the same reply and changes nothing.
    pub number: u64,
    /// Where the sender believes the node to be. The batch is applied only if the store agrees.
    pub after: NodeProgress,
    pub purpose: BatchPurpose,
    /// A time to use in place of the store's clock, which lets a test set that of Redis.
    pub at: Option<Time>,
    pub ops: Vec<Op>,
    /// What is still open of each earlier batch that has had a hold end.
    pub holds: Vec<BatchHolds>,
    /// Packed usage events, for the log.
    pub events: Bytes,
    pub event_count: u32,
}

/// The open holds of one batch. The store keeps a node's holds by the batch that opened them.
#[derive(Clone, Debug, PartialEq)]
pub struct BatchHolds {
    pub batch: u64,
    pub open: Vec<Funds>,
}

/// How far a node has got in one partition.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct NodeProgress {
    pub last_batch: u64,
    /// How many of its holds other nodes have refunded since, taking it for dead.
    pub swept: usize,
}

/// `lua/ledger.lua` knows these by their order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BatchPurpose {
    Normal,
    /// The first batch after a [`Divergence`]. The store forgets its list of the node's holds, and
    /// the node sends the list afresh.
    Reconcile,
    /// Another node sends this one to refund the node's holds. It does not count as a last batch.
    Sweep,
}

#[derive(Clone, Debug, PartialEq)]
pub enum BatchReply {
    /// The batch was applied, with one outcome for each operation.
    Applied(Vec<OpOutcome>),
    /// Nothing was applied, because the store disagrees with [`Batch::after`].
    Diverged(Divergence),
}

/// The store's view of a node, when that differs from the node's own.
#[derive(Clone, Debug, PartialEq)]
pub struct Divergence {
    /// The store has lost any batches that came after this one.
    pub last_batch: u64,
    /// The holds that other nodes have refunded since that batch.
    pub swept: Vec<Funds>,
}

impl Batch {
    /// An empty first batch.
    pub fn empty(node: NodeId) -> Self {
        Self {
            node,
            number: 1,
            after: NodeProgress::default(),
            purpose: BatchPurpose::Normal,
            at: None,
            ops: Vec::new(),
            holds: Vec::new(),
            events: Bytes::new(),
            event_count: 0,
        }
    }
}
