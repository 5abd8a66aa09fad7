//! The signals that stop a node.

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

/// Counts SIGINT and SIGTERM. The first asks for a drain, and the second cuts it short.
pub struct StopSignals(watch::Receiver<u32>);

impl StopSignals {
    pub fn listen() -> std::io::Result<Self> {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        // With a handler in store, a file that may grow no further is an error and not our end.
        let _ = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        let (sender, receiver) = watch::channel(0);
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = interrupt.recv() => {}
                    _ = terminate.recv() => {}
                }
                sender.send_modify(|count| *count += 1);
            }
        });
        Ok(Self(receiver))
    }

    pub async fn first(&self) {
        self.after(1).await;
    }

    pub async fn second(&self) {
        self.after(2).await;
    }

    async fn after(&self, count: u32) {
        let _ = self.0.clone().wait_for(|seen| *seen >= count).await;
    }
}
