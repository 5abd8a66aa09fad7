//! The stored list of the nodes that are running.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::ids::NodeId;
use crate::model::time::Time;
use crate::store::{self, Document, Documents};

/// A node that has missed three reports is taken to have gone.
const STATUS_LIFETIME: Duration = NodeStatus::REPORT_INTERVAL.saturating_mul(3);

/// What a node last said of itself. It is only for people to look at.
#[derive(Clone, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NodeStatus {
    pub id: NodeId,
    pub version: String,
    pub started_at: Time,
    pub seen_at: Time,
    pub inflight: usize,
    pub draining: bool,
}

impl NodeStatus {
    /// How often a node reports its status.
    pub const REPORT_INTERVAL: Duration = Duration::from_secs(5);

    fn is_recent(&self, now: Time) -> bool {
        now < self.seen_at.after(STATUS_LIFETIME)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NodeList {
    nodes: Vec<NodeStatus>,
    /// It is set for each write, to give the record its expiry.
    #[serde(skip)]
    written_at: Time,
}

impl Document for NodeList {
    const KIND: &'static str = "nodes";
    type Id = str;

    fn expires_at(&self) -> Option<Time> {
        Some(self.written_at.after(STATUS_LIFETIME))
    }
}

impl NodeList {
    /// Replaces a node's status, or with `None` removes it, and drops the nodes that have gone
    /// silent.
    pub async fn set_status(
        documents: &Documents,
        node: NodeId,
        status: Option<NodeStatus>,
    ) -> store::Result<()> {
        let change = |list: &mut Self| {
            let now = documents.now();
            list.nodes.retain(|other| other.id != node && other.is_recent(now));
            list.nodes.extend(status.clone());
            list.written_at = now;
            Ok(())
        };
        documents.change(Self::KIND, change).await
    }

    pub async fn live_nodes(documents: &Documents) -> store::Result<Vec<NodeStatus>> {
        let list: Self = documents.get_or_default(Self::KIND).await?;
        let now = documents.now();
        Ok(list.nodes.into_iter().filter(|node| node.is_recent(now)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::clock::Clock;

    #[tokio::test]
    async fn a_node_is_listed_until_it_has_missed_three_reports() {
        let clock = Clock::at("2030-01-01T00:00:00Z");
        let documents = Documents::in_memory(&clock).await;
        let status = NodeStatus {
            id: NodeId::random(),
            version: "1".into(),
            started_at: clock.now(),
            seen_at: clock.now(),
            inflight: 0,
            draining: false,
        };
        NodeList::set_status(&documents, status.id, Some(status)).await.unwrap();

        clock.advance(Duration::from_secs(14));
        assert_eq!(NodeList::live_nodes(&documents).await.unwrap().len(), 1);
        clock.advance(Duration::from_secs(1));
        assert!(NodeList::live_nodes(&documents).await.unwrap().is_empty());
    }

    #[test]
    fn the_list_is_stored_as_a_bare_array() {
        assert_eq!(serde_json::to_string(&NodeList::default()).unwrap(), "[]");
    }
}
