//! The calls open on this node, by the names that their clients would cancel them under.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::context::RequestContext;
use crate::fleet::FleetCallId;
use crate::mcp::Era;
use crate::mcp::json::Json;

#[derive(Default)]
pub struct Cancellations(Mutex<OpenCalls>);

#[derive(Default)]
struct OpenCalls {
    /// Dropping a sender is the signal to cancel.
    senders: BTreeMap<CallKey, oneshot::Sender<()>>,
    last_serial: u64,
}

/// A [`FleetCallId`] as numbers, which are quicker to compare.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct CallKey {
    scope: u128,
    id: u64,
    /// Tells apart calls that have the same name.
    serial: u64,
}

/// Lets one call be cancelled, until it is dropped. The default is for a call that cannot be.
#[derive(Default)]
pub struct CancelSignal(Option<RegisteredCall>);

struct RegisteredCall {
    cancellations: Arc<Cancellations>,
    key: CallKey,
    receiver: oneshot::Receiver<()>,
}

/// An id means something only within a session or, failing that, an account. A modern client
/// cancels by leaving.
pub fn call_name(context: &RequestContext, id: &Json) -> Option<FleetCallId> {
    // FNV-1a is the same on every node. A collision could only touch the caller's own call.
    let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    let hash = id.text().bytes().fold(0xcbf2_9ce4_8422_2325, mix);
    match (context.era, &context.session) {
        (Era::Modern, _) => None,
        (Era::Legacy, Some(session)) => Some(FleetCallId::InSession(session.id().0, hash)),
        (Era::Legacy, None) => Some(FleetCallId::OfAccount(context.account()?.0, hash)),
    }
}

impl CallKey {
    fn new(name: FleetCallId, serial: u64) -> Self {
        let (FleetCallId::InSession(scope, id) | FleetCallId::OfAccount(scope, id)) = name;
        let mut bytes = [u8::from(matches!(name, FleetCallId::InSession(..))); 16];
        bytes[..scope.len()].copy_from_slice(&scope);
        Self { scope: u128::from_le_bytes(bytes), id, serial }
    }
}

impl Cancellations {
    pub fn register(self: &Arc<Self>, name: Option<FleetCallId>) -> CancelSignal {
        CancelSignal(name.map(|name| {
            let (sender, receiver) = oneshot::channel();
            let mut open = self.0.lock();
            open.last_serial += 1;
            let key = CallKey::new(name, open.last_serial);
            open.senders.insert(key, sender);
            RegisteredCall { cancellations: self.clone(), key, receiver }
        }))
    }

    pub fn cancel(&self, name: FleetCallId) {
        let mut open = self.0.lock();
        let named = CallKey::new(name, 0)..=CallKey::new(name, u64::MAX);
        // Without sessions, two calls of one name may be two clients' calls.
        if matches!(name, FleetCallId::InSession(..))
            || open.senders.range(named.clone()).count() == 1
        {
            open.senders.extract_if(named, |_, _| true).for_each(drop);
        }
    }
}

impl CancelSignal {
    /// Completes if the client cancels. It must not be awaited again after that.
    pub async fn cancelled(&mut self) {
        match &mut self.0 {
            Some(registration) => _ = (&mut registration.receiver).await,
            None => std::future::pending().await,
        }
    }
}

impl Drop for RegisteredCall {
    fn drop(&mut self) {
        self.cancellations.0.lock().senders.remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// Whether each of two calls of one name is cancelled by it.
    fn cancel_twins(name: FleetCallId) -> [bool; 2] {
        let cancellations = Arc::<Cancellations>::default();
        let signals = [(); 2].map(|()| cancellations.register(Some(name)));
        cancellations.cancel(name);
        signals.map(|mut signal| signal.cancelled().now_or_never().is_some())
    }

    #[test]
    fn a_name_that_two_calls_share_cancels_them_only_within_a_session() {
        assert_eq!(cancel_twins(FleetCallId::InSession(Default::default(), 7)), [true; 2]);
        assert_eq!(cancel_twins(FleetCallId::OfAccount(Default::default(), 7)), [false; 2]);
    }
}
