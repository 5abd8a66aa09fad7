//! All the children of this node, and the bounds on those that belong to one caller.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

use super::child::{Child, Tenancy};
use super::process::Launcher;
use crate::config::Limits;
use crate::model::ids::{AccountId, NodeId};
use crate::upstream::{Context, Result, UpstreamError};

pub struct Children {
    pub node: NodeId,
    limits: Limits,
    running: Mutex<HashMap<u64, Arc<Child>>>,
    next_id: AtomicU64,
    supervisors: TaskTracker,
}

impl Children {
    pub fn new(node: NodeId, limits: Limits) -> Self {
        Self {
            node,
            limits,
            running: Mutex::default(),
            next_id: 1.into(),
            supervisors: TaskTracker::new(),
        }
    }

    pub fn get(&self, id: u64) -> Result<Arc<Child>> {
        let child = self.running.lock().get(&id).filter(|child| child.is_alive()).cloned();
        child.ok_or(UpstreamError::SessionLost)
    }

    pub(in crate::upstream) fn spawn(
        self: &Arc<Self>,
        launcher: &Launcher,
        server: usize,
        tenancy: Tenancy,
        context: &Context,
    ) -> Result<Arc<Child>> {
        let mut running = self.running.lock();
        if self.supervisors.is_closed() {
            return Err(UpstreamError::Busy("the node is stopping".into()));
        }
        if let Some(account) = tenancy.account() {
            self.make_room(&running, account)?;
        }
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let (child, supervise) = Child::start(launcher, id, server, tenancy, context)?;
        running.insert(id, child.clone());

        let children = self.clone();
        self.supervisors.spawn(async move {
            supervise.await;
            children.running.lock().remove(&id);
        });
        Ok(child)
    }

    /// Most clients never end their session, so an account at its limit loses its idlest child.
    fn make_room(&self, running: &HashMap<u64, Arc<Child>>, account: AccountId) -> Result<()> {
        // Stopped children take a moment to end, and must not pile up meanwhile.
        let ending = running
            .values()
            .filter(|child| !child.is_alive() && child.tenancy.account() == Some(account));
        if ending.count() > self.limits.session_children_per_account {
            return Err(UpstreamError::Busy("sessions are being opened too quickly".into()));
        }
        let owned = || {
            running.values().filter(|child| child.is_alive() && child.tenancy.account().is_some())
        };
        let own = || owned().filter(|child| child.tenancy.account() == Some(account));
        let account_is_full = own().count() >= self.limits.session_children_per_account;
        if !account_is_full && owned().count() < self.limits.session_children {
            return Ok(());
        }
        let idlest = own()
            .filter_map(|child| Some((child.idle_for()?, child)))
            .max_by_key(|(idle, _)| *idle);
        let whose = if account_is_full { "this account" } else { "this node" };
        let (_, idlest) = idlest
            .ok_or_else(|| UpstreamError::Busy(format!("{whose} has too many sessions open")))?;
        idlest.stop();
        Ok(())
    }

    pub fn stop_idle(&self) {
        for child in self.running.lock().values().filter(|child| child.tenancy.account().is_some())
        {
            if child.idle_for().is_some_and(|idle| idle >= self.limits.session_idle) {
                child.stop();
            }
        }
    }

    pub async fn close(&self) {
        {
            let running = self.running.lock();
            self.supervisors.close();
            running.values().for_each(|child| child.stop());
        }
        self.supervisors.wait().await;
    }
}
