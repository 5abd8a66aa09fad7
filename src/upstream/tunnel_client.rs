//! The side of the [tunnel](super::tunnel) that uses a child of another node.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::address::ChildAddress;
use super::call_state::CallState;
use super::error::{Result, UpstreamError};
use super::reply::EventStream;
use super::tunnel::{
    ChildAction, Frame, OpenStream, ReplyPart, SILENCE_TIMEOUT, StreamPeer, WINDOW,
    node_unreachable,
};
use crate::fleet::Fleet;
use crate::mcp::message::{Message, Request};
use crate::mcp::sse::Event;

/// A node that is not listening may only be reconnecting, so it is tried several times.
const MAX_OPEN_ATTEMPTS: usize = 5;
const OPEN_RETRY_DELAY: Duration = Duration::from_millis(200);

pub struct TunnelClient {
    fleet: Fleet,
    streams: Mutex<HashMap<Uuid, mpsc::Sender<ReplyFrame>>>,
}

struct ReplyFrame {
    number: u64,
    part: ReplyPart,
    payload: Bytes,
}

/// Dropping it before its end closes the stream.
struct ClientStream {
    client: Arc<TunnelClient>,
    peer: StreamPeer,
    frames: mpsc::Receiver<ReplyFrame>,
    next_number: u64,
    state: Arc<CallState>,
    has_ended: bool,
}

impl TunnelClient {
    pub fn new(fleet: Fleet) -> Self {
        Self { fleet, streams: Mutex::default() }
    }

    pub async fn call(
        self: &Arc<Self>,
        address: ChildAddress,
        request: Request,
        state: &Arc<CallState>,
    ) -> Result<EventStream> {
        let stream =
            self.open(address, ChildAction::Call, &request.to_text(), state.clone()).await?;
        Ok(stream.into_events())
    }

    pub async fn listen(self: &Arc<Self>, address: ChildAddress) -> Result<EventStream> {
        Ok(self.open(address, ChildAction::Listen, "", Arc::default()).await?.into_events())
    }

    pub async fn send(self: &Arc<Self>, address: ChildAddress, message: &Message) -> Result<()> {
        self.open(address, ChildAction::Send, &message.to_text(), Arc::default()).await?;
        Ok(())
    }

    pub async fn stop(self: &Arc<Self>, address: ChildAddress) {
        // A child that cannot be reached will be stopped as idle, or has gone with its node.
        let _ = self.open(address, ChildAction::Stop, "", Arc::default()).await;
    }

    /// Hands a reply frame to the stream that waits for it.
    pub fn deliver(&self, stream: Uuid, number: u64, part: ReplyPart, payload: Bytes) {
        if let Some(frames) = self.streams.lock().get(&stream) {
            // The window guarantees room, and the numbers reveal any frame that is lost.
            let _ = frames.try_send(ReplyFrame { number, part, payload });
        }
    }

    /// Returns once the other node has answered with its first frame.
    async fn open(
        self: &Arc<Self>,
        address: ChildAddress,
        action: ChildAction,
        payload: &str,
        state: Arc<CallState>,
    ) -> Result<ClientStream> {
        let peer = StreamPeer { node: address.node, stream: Uuid::new_v4() };
        let (sender, frames) = mpsc::channel(WINDOW + 1);
        self.streams.lock().insert(peer.stream, sender);
        let mut stream = ClientStream {
            client: self.clone(),
            peer,
            frames,
            next_number: 0,
            state,
            has_ended: false,
        };
        stream.state.mark_sent();
        let open = OpenStream { from: self.fleet.node, address, action };
        for _ in 0..MAX_OPEN_ATTEMPTS {
            if peer.send(&self.fleet, Frame::Open(open), payload.as_bytes()).await? {
                stream.next_frame().await?;
                return Ok(stream);
            }
            sleep(OPEN_RETRY_DELAY).await;
        }
        Err(UpstreamError::SessionLost)
    }
}

impl ClientStream {
    fn into_events(self) -> EventStream {
        let next = |mut this: Self| async move {
            let message = this.next_message().await?;
            Ok(message.map(|message| (Event::of(message), this)))
        };
        stream::try_unfold(self, next).boxed()
    }

    async fn next_message(&mut self) -> Result<Option<Message>> {
        let mut text = BytesMut::new();
        while let Some(frame) = self.next_frame().await? {
            text.extend_from_slice(&frame.payload);
            if matches!(frame.part, ReplyPart::Chunk { is_last: true }) {
                return Message::parse(text.freeze()).map(Some).ok_or_else(node_unreachable);
            }
        }
        Ok(None)
    }

    /// Skips a frame that is repeated, and fails if one is missing.
    async fn next_frame(&mut self) -> Result<Option<ReplyFrame>> {
        while !self.has_ended {
            let Ok(Some(frame)) = timeout(SILENCE_TIMEOUT, self.frames.recv()).await else {
                return Err(node_unreachable());
            };
            if frame.number > self.next_number {
                return Err(node_unreachable());
            }
            if frame.number < self.next_number {
                continue;
            }
            self.next_number += 1;
            if let ReplyPart::End(error) = frame.part {
                self.has_ended = true;
                return error.map_or(Ok(None), Err);
            }
            self.peer.send_in_background(&self.client.fleet, Frame::Ack);
            return Ok(Some(frame));
        }
        Ok(None)
    }
}

impl Drop for ClientStream {
    fn drop(&mut self) {
        self.client.streams.lock().remove(&self.peer.stream);
        if !self.has_ended {
            let close = Frame::Close { cancel: self.state.cancels_on_drop() };
            self.peer.send_in_background(&self.client.fleet, close);
        }
    }
}
