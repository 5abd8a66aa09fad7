//! Pub/sub on a connection of its own.
//!
//! Every node listens and publishes on the primary of one slot. A Cluster would pass messages on
//! from any server, but each counts only its own listeners.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fred::error::Error;
use fred::prelude::{EventInterface, PubsubInterface};
use fred::types::Message;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::connection::Connection;
use super::router::SlotRouter;
use super::server_client::ServerClient;
use crate::model::ids::NodeId;
use crate::store::{Audience, BUS_BACKLOG, BusEvent, Result};

const PROBE_INTERVAL: Duration = Duration::from_millis(500);
const RECONNECT_DELAY: Duration = Duration::from_millis(100);

pub struct Subscriber {
    pub router: Arc<SlotRouter>,
    pub slot: u16,
    pub node: NodeId,
    pub fleet_channel: String,
    pub node_channel: String,
    pub is_subscribed: Arc<AtomicBool>,
}

struct SubscribedConnection {
    primary: Arc<ServerClient>,
    connection: Connection,
    /// fred's own listeners end for good when they lag, so the raw receiver is used.
    messages: Receiver<Message>,
}

impl Subscriber {
    pub async fn start(self) -> Result<mpsc::Receiver<BusEvent>> {
        let first = self.subscribe().await?;
        let (sender, receiver) = mpsc::channel(BUS_BACKLOG);
        tokio::spawn(async move {
            tokio::select! {
                () = sender.closed() => {}
                () = self.listen(first, &sender) => {}
            }
        });
        Ok(receiver)
    }

    async fn listen(
        &self,
        mut subscription: SubscribedConnection,
        sender: &mpsc::Sender<BusEvent>,
    ) {
        loop {
            self.forward_messages(&mut subscription, sender).await;
            self.is_subscribed.store(false, Ordering::Relaxed);
            subscription = loop {
                match self.subscribe().await {
                    Ok(subscription) => break subscription,
                    Err(_) => sleep(RECONNECT_DELAY).await,
                }
            };
            let _ = sender.send(BusEvent::Gap).await;
        }
    }

    async fn subscribe(&self) -> std::result::Result<SubscribedConnection, Error> {
        let attempt = |primary: Arc<ServerClient>| async move {
            let connection = Connection::open(&primary.config).await?;
            let messages = connection.client.message_rx();
            let channels = vec![self.fleet_channel.clone(), self.node_channel.clone()];
            connection.client.subscribe(channels).await?;
            // Its reply comes after the subscription has been taken, or refused.
            connection.send("PING", Vec::new()).await?;
            Ok(SubscribedConnection { primary, connection, messages })
        };
        let subscription = self.router.with_retries(self.slot, attempt).await?;
        self.is_subscribed.store(true, Ordering::Relaxed);
        Ok(subscription)
    }

    /// Returns when the connection breaks or hangs, or the slot has moved.
    async fn forward_messages(
        &self,
        subscription: &mut SubscribedConnection,
        sender: &mpsc::Sender<BusEvent>,
    ) {
        let SubscribedConnection { primary, connection, messages } = subscription;
        let deliver = async {
            loop {
                let delivery = match messages.recv().await {
                    Ok(message) => {
                        let is_for_fleet = *message.channel == self.fleet_channel;
                        let audience =
                            if is_for_fleet { Audience::Fleet } else { Audience::Node(self.node) };
                        BusEvent::Message(audience, message.value.into_bytes().unwrap_or_default())
                    }
                    Err(RecvError::Lagged(_)) => BusEvent::Gap,
                    Err(RecvError::Closed) => return,
                };
                let _ = sender.send(delivery).await;
            }
        };
        let probe = async {
            let mut tick = interval(PROBE_INTERVAL);
            tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
            let is_primary = || {
                self.router
                    .topology
                    .primary(self.slot)
                    .is_ok_and(|current| current.server == primary.server)
            };
            while is_primary() && connection.send("PING", Vec::new()).await.is_ok() {
                tick.tick().await;
            }
        };
        tokio::select! {
            biased;
            () = deliver => {}
            () = connection.closed() => {}
            () = probe => {}
        }
    }
}
