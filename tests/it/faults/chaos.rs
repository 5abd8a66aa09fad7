//! The faults. Each is over, and the fleet has recovered, before the next begins.

use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::load::Load;
use crate::harness::topology::{Cluster, DURABLE, wait_until};
use crate::harness::*;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillNode,
    LoseReplies,
    FlushScripts,
    RestartRedis,
    FailOver,
    Reshard,
}

impl Fault {
    pub const ALL: [Self; 6] = [
        Self::KillNode,
        Self::LoseReplies,
        Self::FlushScripts,
        Self::RestartRedis,
        Self::FailOver,
        Self::Reshard,
    ];
}

pub struct Chaos {
    pub fleet: Fleet,
    /// `None` while another thread is injecting a fault into it.
    cluster: Option<Cluster>,
    lossy: LossyProxy,
}

impl Chaos {
    pub async fn start(server: &Server) -> Self {
        let lossy = LossyProxy::default();
        let options = "--cluster-node-timeout 3000 --cluster-replica-validity-factor 0 \
            --cluster-allow-replica-migration no";
        let cluster = Cluster::start(6, |port| {
            format!("{DURABLE} {options} --cluster-announce-port {}", lossy.proxy_to(port))
        });
        let fleet =
            Rig::at(&cluster.url(), 3).start(server, json!({"refundOnFailure": true})).await;
        Self { fleet, cluster: Some(cluster), lossy }
    }

    pub fn open_holds(&self) -> usize {
        self.cluster
            .iter()
            .flat_map(|cluster| &cluster.servers)
            .map(|server| server.run("keys *:holds:*").lines().count())
            .sum()
    }

    pub async fn inject(&mut self, fault: Fault, rng: &mut StdRng, load: &Load) {
        let pick = rng.random_range(0..3);
        match fault {
            Fault::KillNode => {
                let customer =
                    load.customers.choose(rng).unwrap().at(&self.fleet.nodes[pick]).streaming();
                let _open = join_all(
                    (0..5).map(|_| customer.start_call("progress", json!({"ms": 600_000}))),
                )
                .await;
                self.fleet.nodes[pick].process.kill().await;
                load.record_kill(&self.fleet.nodes[pick].url);
                self.fleet.nodes[pick] = self.fleet.start_node().await;
                self.fleet.rebalance();
            }
            Fault::LoseReplies => {
                let enough = self.lossy.count() + 60;
                self.lossy.lose_every(25);
                eventually("replies have been lost", async || self.lossy.count() >= enough).await;
                self.lossy.lose_every(0);
            }
            _ => {
                let mut cluster = self.cluster.take().unwrap();
                let injecting = spawn_blocking(move || {
                    inject_into_cluster(&mut cluster, fault, pick);
                    cluster
                });
                self.cluster = Some(injecting.await.unwrap());
            }
        }
        self.fleet.recovered().await;
        sleep(Duration::from_secs(1)).await;
    }
}

fn inject_into_cluster(cluster: &mut Cluster, fault: Fault, pick: usize) {
    let primaries = cluster.primaries();
    match fault {
        Fault::FlushScripts => {
            cluster.servers.iter().for_each(|server| drop(server.run("script flush")))
        }
        Fault::RestartRedis => {
            cluster.servers[primaries[pick]].kill();
            cluster.servers[primaries[pick]].revive();
        }
        Fault::FailOver => {
            cluster.servers[primaries[pick]].kill();
            wait_until("a replica has taken over", || cluster.primaries().len() == 3);
            cluster.servers[primaries[pick]].revive();
        }
        _ => (0..3).for_each(|turn| {
            _ = cluster.move_a_slot(primaries[(pick + turn) % 3], primaries[(pick + turn + 1) % 3])
        }),
    }
    cluster.wait_until_healthy();
}
