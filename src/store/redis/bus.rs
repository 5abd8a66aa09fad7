//! Pub/sub on a connection of its own.

use std::time::Duration;

use fred::prelude::{Client, ClientLike, EventInterface, PubsubInterface};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval};

use super::layout::channel;
use crate::model::ids::NodeId;
use crate::store::{Audience, BUS_BACKLOG, Delivery, Result};

/// Subscribing again is harmless, and finds out a peer that has gone silent.
const RESUBSCRIBE_EVERY: Duration = Duration::from_secs(5);

pub async fn subscribe(client: Client, node: NodeId) -> Result<mpsc::Receiver<Delivery>> {
    let channels = vec![channel(Audience::Fleet), channel(Audience::Node(node))];
    // fred's own listeners end for good when they lag, so the raw receivers are used.
    let (mut messages, mut reconnects) = (client.message_rx(), client.reconnect_rx());
    client.subscribe(channels.clone()).await?;

    let (sender, receiver) = mpsc::channel(BUS_BACKLOG);
    tokio::spawn(async move {
        let mut tick = interval(RESUBSCRIBE_EVERY);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let delivery = tokio::select! {
                message = messages.recv() => match message {
                    Ok(message) => {
                        let for_all = *message.channel == channels[0];
                        let audience = if for_all { Audience::Fleet } else { Audience::Node(node) };
                        message.value.into_bytes().map(|body| Delivery::Message(audience, body))
                    }
                    Err(RecvError::Lagged(_)) => Some(Delivery::Gap),
                    Err(RecvError::Closed) => return,
                },
                reconnect = reconnects.recv() => {
                    if reconnect == Err(RecvError::Closed) {
                        return;
                    }
                    resubscribe(&client, &channels).await;
                    Some(Delivery::Gap)
                }
                _ = tick.tick() => {
                    resubscribe(&client, &channels).await;
                    None
                }
                () = sender.closed() => return,
            };
            if let Some(delivery) = delivery
                && sender.send(delivery).await.is_err()
            {
                return;
            }
        }
    });
    Ok(receiver)
}

async fn resubscribe(client: &Client, channels: &[String]) {
    if client.is_connected()
        && let Err(error) = client.subscribe(channels.to_vec()).await
    {
        tracing::debug!(%error, "could not subscribe to Redis");
    }
}
