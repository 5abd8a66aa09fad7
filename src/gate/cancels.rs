//! The calls open on this node, by the names that their clients would cancel them under.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Visit;
use crate::mcp::json::Json;
use crate::model::ids::ID_BYTES;
use crate::model::secret::Digest;

#[derive(Default)]
pub struct Cancels(Mutex<Open>);

#[derive(Default)]
struct Open {
    /// Several calls can have one name, so each also has a serial number.
    calls: BTreeMap<([u8; 32], u64), oneshot::Sender<()>>,
    serial: u64,
}

pub struct Watch {
    cancels: Arc<Cancels>,
    key: ([u8; 32], u64),
    fired: oneshot::Receiver<()>,
}

/// An id means something only within a session or, failing that, an account.
pub fn name(visit: &Visit, id: &Json) -> Option<Digest> {
    let session = visit.session.as_ref().map(|session| session.id().0);
    let scope: [u8; ID_BYTES] = session.or(visit.account().map(|account| account.0))?;
    Some(Digest::of(&[&scope, id.text().as_bytes()].concat()))
}

impl Cancels {
    pub fn watch(self: &Arc<Self>, name: Digest) -> Watch {
        let ((sender, fired), mut open) = (oneshot::channel(), self.0.lock());
        open.serial += 1;
        let key = (name.0, open.serial);
        open.calls.insert(key, sender);
        Watch { cancels: self.clone(), key, fired }
    }

    pub fn fire(&self, name: Digest) {
        let mut open = self.0.lock();
        // Dropping the sender is the signal.
        open.calls.extract_if((name.0, 0)..=(name.0, u64::MAX), |_, _| true).for_each(drop);
    }
}

/// Completes if the client cancels. It must not be awaited again after that.
pub async fn cancelled(watch: &mut Option<Watch>) {
    match watch {
        Some(watch) => drop((&mut watch.fired).await),
        None => std::future::pending().await,
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.cancels.0.lock().calls.remove(&self.key);
    }
}
