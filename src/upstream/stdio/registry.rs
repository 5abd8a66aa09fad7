//! All the children of this node, and the bounds on those that belong to one caller.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

use super::child::{Child, ChildOptions, ChildScope};
use super::process::Launcher;
use crate::model::ids::AccountId;
use crate::upstream::address::ChildAddress;
use crate::upstream::error::{Result, UpstreamError};

pub struct Children {
    options: ChildOptions,
    running: Mutex<HashMap<u64, Arc<Child>>>,
    next_id: AtomicU64,
    supervisors: TaskTracker,
}

impl Children {
    pub fn new(options: ChildOptions) -> Self {
        Self {
            options,
            running: Mutex::default(),
            next_id: 1.into(),
            supervisors: TaskTracker::new(),
        }
    }

    pub fn is_local(&self, address: &ChildAddress) -> bool {
        address.node == self.options.node
    }

    pub fn get(&self, id: u64) -> Result<Arc<Child>> {
        let child = self.running.lock().get(&id).filter(|child| child.is_alive()).cloned();
        child.ok_or(UpstreamError::SessionLost)
    }

    pub fn spawn(
        self: &Arc<Self>,
        launcher: &Launcher,
        server: usize,
        scope: ChildScope,
    ) -> Result<Arc<Child>> {
        let mut running = self.running.lock();
        if self.supervisors.is_closed() {
            return Err(UpstreamError::node_stopping());
        }
        if let Some(account) = scope.account() {
            self.make_room(&running, account)?;
        }
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let (child, supervise) = Child::start(launcher, id, server, scope, &self.options)?;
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
        let limits = &self.options.limits;
        // Stopped children take a moment to end, and must not pile up meanwhile.
        let ending = running
            .values()
            .filter(|child| !child.is_alive() && child.scope.account() == Some(account));
        if ending.count() > limits.session_children_per_account {
            return Err(UpstreamError::Busy("sessions are being opened too quickly".into()));
        }
        let dedicated =
            || running.values().filter(|child| child.is_alive() && child.scope.account().is_some());
        let of_account = || dedicated().filter(|child| child.scope.account() == Some(account));
        let account_is_full = of_account().count() >= limits.session_children_per_account;
        if !account_is_full && dedicated().count() < limits.session_children {
            return Ok(());
        }
        let idlest = of_account()
            .filter_map(|child| Some((child.idle_for()?, child)))
            .max_by_key(|(idle, _)| *idle);
        let whose = if account_is_full { "this account" } else { "this node" };
        let (_, idlest) = idlest
            .ok_or_else(|| UpstreamError::Busy(format!("{whose} has too many sessions open")))?;
        idlest.stop();
        Ok(())
    }

    pub fn stop_idle(&self) {
        let max_idle = self.options.limits.session_idle;
        for child in self.running.lock().values() {
            let is_dedicated = child.scope.account().is_some();
            if is_dedicated && child.idle_for().is_some_and(|idle| idle >= max_idle) {
                child.stop();
            }
        }
    }

    pub async fn close(&self) {
        {
            let running = self.running.lock();
            // Under the lock, no child can be started after the others are stopped.
            self.supervisors.close();
            for child in running.values() {
                child.stop();
            }
        }
        self.supervisors.wait().await;
    }
}
