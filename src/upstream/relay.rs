//! Reaches a child on another node through the bus.
//!
//! The asking node opens a stream, and the child's node sends numbered frames down it, never more
//! than a window ahead of the acknowledgements. That is the back-pressure, it keeps a large
//! message within Redis's buffer for a subscriber, and it tells each side when the other has gone.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http::HeaderMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::exchange::{CallState, Events};
use super::link::{Link, Wire};
use super::stdio::{ChildAddress, Children};
use super::{Result, UpstreamError};
use crate::config::Limits;
use crate::fleet::Fleet;
use crate::mcp::message::{Message, Request};
use crate::mcp::sse::Event;
use crate::model::ids::NodeId;

const WINDOW: usize = 8;
const CHUNK_BYTES: usize = 256 * 1024;
const HEARTBEAT: Duration = Duration::from_secs(3);
const SILENCE: Duration = Duration::from_secs(10);
const SLOW_READER: Duration = Duration::from_secs(60);

/// A node that is not listening may only be reconnecting, so it is tried this often.
const OPEN_ATTEMPTS: usize = 5;
const OPEN_PAUSE: Duration = Duration::from_millis(200);

/// The first line of a message. The rest is its payload.
#[derive(Serialize, Deserialize)]
struct Header(Uuid, Frame);

#[derive(Serialize, Deserialize)]
enum Frame {
    Open { from: NodeId, address: ChildAddress, errand: Errand },
    Ack,
    Close { cancel: bool },
    Down(u64, Down),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Errand {
    Call,
    Send,
    Listen,
    Stop,
}

#[derive(Serialize, Deserialize)]
enum Down {
    Alive,
    Chunk { is_last: bool },
    End(Option<UpstreamError>),
}

type Numbered = (u64, Down, Bytes);

pub struct Relay {
    fleet: Fleet,
    children: Arc<Children>,
    max_streams: usize,
    asking: Mutex<HashMap<Uuid, mpsc::Sender<Numbered>>>,
    serving: Mutex<HashMap<Uuid, Arc<Served>>>,
}

struct Served {
    credit: Semaphore,
    closed: CancellationToken,
    flight: Arc<CallState>,
}

/// The asking side of a stream.
struct Asked {
    relay: Arc<Relay>,
    stream: Uuid,
    node: NodeId,
    frames: mpsc::Receiver<Numbered>,
    received: u64,
    flight: Arc<CallState>,
    has_ended: bool,
}

impl Relay {
    pub fn new(fleet: Fleet, children: Arc<Children>, limits: Limits) -> Self {
        let max_streams = limits.calls_in_flight + limits.streams;
        Self { fleet, children, max_streams, asking: Mutex::default(), serving: Mutex::default() }
    }

    pub(super) async fn call(
        self: &Arc<Self>,
        address: ChildAddress,
        request: Request,
        flight: &Arc<CallState>,
    ) -> Result<Events> {
        Ok(self
            .open(address, Errand::Call, &request.to_text(), flight.clone())
            .await?
            .into_events())
    }

    pub(super) async fn listen(self: &Arc<Self>, address: ChildAddress) -> Result<Events> {
        Ok(self.open(address, Errand::Listen, "", Arc::default()).await?.into_events())
    }

    pub async fn send(self: &Arc<Self>, address: ChildAddress, message: &Message) -> Result<()> {
        self.open(address, Errand::Send, &message.to_text(), Arc::default()).await.map(drop)
    }

    pub async fn stop(self: &Arc<Self>, address: ChildAddress) {
        // A child that cannot be reached will idle out, or has gone with its node.
        let _ = self.open(address, Errand::Stop, "", Arc::default()).await;
    }

    pub fn receive(self: &Arc<Self>, message: Bytes) {
        let Some(split) = memchr::memchr(b'\n', &message) else { return };
        let Ok(Header(stream, frame)) = serde_json::from_slice(&message[..split]) else { return };
        let payload = message.slice(split + 1..);
        let served = || self.serving.lock().get(&stream).cloned();
        match frame {
            Frame::Open { from, address, errand } => {
                self.accept(stream, from, address, errand, payload)
            }
            Frame::Ack => drop(served().inspect(|served| served.credit.add_permits(1))),
            Frame::Close { cancel } => {
                let Some(served) = served() else { return };
                if cancel {
                    served.flight.cancel_on_drop();
                }
                served.closed.cancel();
            }
            Frame::Down(number, down) => {
                // The window guarantees room, and the numbers show up any frame that is lost.
                let _ = self
                    .asking
                    .lock()
                    .get(&stream)
                    .map(|frames| frames.try_send((number, down, payload)));
            }
        }
    }

    async fn post(&self, node: NodeId, stream: Uuid, frame: Frame, payload: &[u8]) -> Result<bool> {
        let mut message = serde_json::to_vec(&Header(stream, frame)).unwrap_or_default();
        message.push(b'\n');
        message.extend_from_slice(payload);
        self.fleet.send(node, message.into()).await.map_err(|_| lost_touch())
    }

    fn post_soon(self: &Arc<Self>, node: NodeId, stream: Uuid, frame: Frame) {
        let relay = self.clone();
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(async move { relay.post(node, stream, frame, &[]).await });
        }
    }

    async fn open(
        self: &Arc<Self>,
        address: ChildAddress,
        errand: Errand,
        payload: &str,
        flight: Arc<CallState>,
    ) -> Result<Asked> {
        let (stream, node, (sender, frames)) =
            (Uuid::new_v4(), address.node, mpsc::channel(WINDOW + 1));
        self.asking.lock().insert(stream, sender);
        let mut asked = Asked {
            relay: self.clone(),
            stream,
            node,
            frames,
            received: 0,
            flight,
            has_ended: false,
        };

        asked.flight.mark_sent();
        for _ in 0..OPEN_ATTEMPTS {
            let open = Frame::Open { from: self.fleet.node, address, errand };
            if self.post(node, stream, open, payload.as_bytes()).await? {
                return asked.next_frame().await.map(|_| asked);
            }
            sleep(OPEN_PAUSE).await;
        }
        Err(UpstreamError::SessionLost)
    }

    fn accept(
        self: &Arc<Self>,
        stream: Uuid,
        from: NodeId,
        address: ChildAddress,
        errand: Errand,
        payload: Bytes,
    ) {
        let served = Arc::new(Served {
            credit: Semaphore::new(WINDOW),
            closed: CancellationToken::new(),
            flight: Arc::default(),
        });
        {
            let mut serving = self.serving.lock();
            if serving.len() >= self.max_streams {
                let busy =
                    UpstreamError::Busy("the node that runs this session is overloaded".into());
                return self.post_soon(from, stream, Frame::Down(0, Down::End(Some(busy))));
            }
            // The client library may have sent it twice.
            if serving.contains_key(&stream) {
                return;
            }
            serving.insert(stream, served.clone());
        }
        let mut sender =
            Sender { relay: self.clone(), stream, node: from, served: served.clone(), sent: 0 };
        tokio::spawn(async move {
            if let Some(result) =
                served.closed.run_until_cancelled(sender.run(address, errand, payload)).await
            {
                let _ = sender.send(Down::End(result.err()), &[]).await;
            }
            sender.relay.serving.lock().remove(&stream);
        });
    }
}

/// The child's side of a stream.
struct Sender {
    relay: Arc<Relay>,
    stream: Uuid,
    node: NodeId,
    served: Arc<Served>,
    sent: u64,
}

impl Sender {
    async fn run(&mut self, address: ChildAddress, errand: Errand, payload: Bytes) -> Result<()> {
        let link = Link(Wire::Child(self.relay.children.get(address.child)?, address.era));
        let mut exchange = match (errand, Message::parse(payload)) {
            (Errand::Call, Some(Message::Request(request))) => {
                link.call(request, HeaderMap::new(), &self.served.flight, false).await?
            }
            (Errand::Listen, _) => link.listen(None).await?.ok_or_else(lost_touch)?,
            (Errand::Send, Some(message)) => return link.send(message).await,
            (Errand::Stop, _) => {
                link.close().await;
                return Ok(());
            }
            _ => return Err(lost_touch()),
        };
        self.send(Down::Alive, &[]).await?;
        loop {
            let Ok(event) = timeout(HEARTBEAT, exchange.next()).await else {
                self.send(Down::Alive, &[]).await?;
                continue;
            };
            let Some(Event { message: Some(message), .. }) = event? else { return Ok(()) };
            let text = message.to_text();
            let mut chunks = text.as_bytes().chunks(CHUNK_BYTES).peekable();
            while let Some(chunk) = chunks.next() {
                self.send(Down::Chunk { is_last: chunks.peek().is_none() }, chunk).await?;
            }
            if matches!(message, Message::Response(_)) {
                return Ok(());
            }
        }
    }

    async fn send(&mut self, down: Down, payload: &[u8]) -> Result<()> {
        let credit = timeout(SLOW_READER, self.served.credit.acquire()).await;
        credit.ok().and_then(|credit| credit.ok()).ok_or_else(lost_touch)?.forget();
        self.sent += 1;
        let heard = self
            .relay
            .post(self.node, self.stream, Frame::Down(self.sent - 1, down), payload)
            .await?;
        heard.then_some(()).ok_or_else(lost_touch)
    }
}

impl Asked {
    fn into_events(self) -> Events {
        let step = |mut asked: Self| async move {
            Ok(asked.next_message().await?.map(|one| (Event::of(one), asked)))
        };
        stream::try_unfold(self, step).boxed()
    }

    async fn next_message(&mut self) -> Result<Option<Message>> {
        let mut text = BytesMut::new();
        while let Some((down, payload)) = self.next_frame().await? {
            text.extend_from_slice(&payload);
            if matches!(down, Down::Chunk { is_last: true }) {
                return Message::parse(text.freeze()).map(Some).ok_or_else(lost_touch);
            }
        }
        Ok(None)
    }

    async fn next_frame(&mut self) -> Result<Option<(Down, Bytes)>> {
        while !self.has_ended {
            let frame = timeout(SILENCE, self.frames.recv()).await.ok().flatten();
            let (number, down, payload) =
                frame.filter(|frame| frame.0 <= self.received).ok_or_else(lost_touch)?;
            if number < self.received {
                continue;
            }
            self.received += 1;
            if let Down::End(error) = down {
                self.has_ended = true;
                return error.map_or(Ok(None), Err);
            }
            self.relay.post_soon(self.node, self.stream, Frame::Ack);
            return Ok(Some((down, payload)));
        }
        Ok(None)
    }
}

impl Drop for Asked {
    fn drop(&mut self) {
        self.relay.asking.lock().remove(&self.stream);
        if !self.has_ended {
            self.relay.post_soon(
                self.node,
                self.stream,
                Frame::Close { cancel: self.flight.cancels_on_drop() },
            );
        }
    }
}

fn lost_touch() -> UpstreamError {
    UpstreamError::Broken("the node that runs it cannot be reached".into())
}
