//! Which nodes are alive, and what each of them holds.

use std::collections::HashMap;
use std::time::Duration;

use bytes::{Buf, Bytes};

use super::layout::Partition;
use super::{RedisStore, batch};
use crate::model::ids::NodeId;
use crate::model::ledger::{Funds, NodeProgress};
use crate::store::{Lease, NodeHolds, Result, StoreError};

impl RedisStore {
    pub(super) async fn read_leases(
        &self,
        partition: &Partition,
        renew: Option<NodeId>,
    ) -> Result<Vec<Lease>> {
        let node = renew.map(|node| node.to_string()).unwrap_or_default();
        let ages: Vec<(String, u64)> = self
            .router
            .eval(&self.scripts.leases, vec![partition.leases()], vec![node.into()])
            .await?;
        let read = |(node, age): (String, u64)| {
            Some(Lease { node: node.parse().ok()?, age: Duration::from_millis(age) })
        };
        Ok(ages.into_iter().filter_map(read).collect())
    }

    /// The progress is read first. If the holds change after that, so does it, and a sweep that
    /// names it is not applied.
    pub(super) async fn read_node_holds(
        &self,
        partition: &Partition,
        node: NodeId,
    ) -> Result<NodeHolds> {
        let (reply, swept): (Option<Bytes>, Option<Bytes>) = self
            .router
            .query("MGET", partition.last_reply(node), [partition.swept(node).into()])
            .await?;
        let holds: HashMap<u64, Bytes> =
            self.router.query("HGETALL", partition.holds(node), []).await?;
        let read = || {
            let last_batch = reply.map_or(Ok(0.0), |mut reply| reply.try_get_f64_le()).ok()? as u64;
            let swept = Funds::unpack_all(&swept.unwrap_or_default())?.len();
            let open = holds
                .into_iter()
                .map(|(number, packed)| Some((number, batch::unpack_holds(&packed)?)));
            Some(NodeHolds {
                progress: NodeProgress { last_batch, swept },
                open: open.collect::<Option<_>>()?,
            })
        };
        read().ok_or_else(|| StoreError::corrupt(format_args!("hold of node {node}")))
    }
}
