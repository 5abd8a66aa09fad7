//! The types of messages between nodes.

use bytes::Bytes;

use crate::model::ids::NodeId;

/// How many messages may wait for a subscriber before it is told of a gap.
pub const BUS_BACKLOG: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Audience {
    Fleet,
    Node(NodeId),
}

#[derive(Debug, PartialEq)]
pub enum BusEvent {
    Message(Audience, Bytes),
    /// Messages may have been missed.
    Gap,
}
