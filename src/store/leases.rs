//! What a shared store knows of the nodes that use a partition.

use std::time::Duration;

use crate::model::ids::NodeId;
use crate::model::ledger::{Funds, NodeProgress};

#[derive(Clone, Copy, Debug)]
pub struct Lease {
    pub node: NodeId,
    /// The time since it was last renewed, on the store's clock.
    pub age: Duration,
}

/// All that a sweep needs to know of a node.
#[derive(Debug, Default)]
pub struct NodeHolds {
    pub progress: NodeProgress,
    /// The node's holds, each list with the number of the batch that opened it.
    pub open: Vec<(u64, Vec<Funds>)>,
}

impl NodeHolds {
    pub fn funds(&self) -> impl Iterator<Item = &Funds> {
        self.open.iter().flat_map(|(_, holds)| holds)
    }
}
