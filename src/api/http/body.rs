//! Reads requests' bodies, within bounds on each one's size and pace, and on all of them together.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::StatusCode;
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::error::{ApiError, ApiResult};
use crate::config::Limits;

/// A body must keep up this many bytes a second, after its first `patience`.
const SLOWEST_UPLOAD: usize = 16 * 1024;

/// Of a body that is refused, this much more is read, so that its sender can hear why.
const DRAINED_BYTES: usize = 32 << 20;
const DRAIN_TIME: Duration = Duration::from_millis(500);

/// A body this small is not counted, so that large ones cannot keep ordinary calls out.
const UNCOUNTED_BYTES: usize = 16 * 1024;

pub struct Bodies {
    room: Arc<Semaphore>,
    patience: Duration,
}

/// A body as it arrives. It takes up room for as long as any slice of it lives.
#[derive(Default)]
struct Buffer {
    /// Most bodies come in one piece, which is not copied.
    first: Bytes,
    whole: BytesMut,
    room: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        if self.whole.is_empty() { &self.first } else { &self.whole }
    }
}

impl Bodies {
    pub fn new(limits: &Limits) -> Self {
        let largest = limits.mcp_body_bytes.max(limits.import_bytes).max(limits.body_bytes);
        Self {
            room: Arc::new(Semaphore::new(limits.buffered_bytes.max(largest))),
            patience: limits.headers,
        }
    }

    pub async fn read(&self, body: impl Body<Data = Bytes>, limit: usize) -> ApiResult<Bytes> {
        let too_large = || {
            let why = format!("The request is too large: the limit is {limit} bytes");
            ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, why)
        };
        let announced = body.size_hint().lower();
        if announced > (limit + DRAINED_BYTES) as u64 {
            return Err(too_large());
        }
        let (mut body, started, mut length) = (pin!(body), Instant::now(), 0);
        let mut kept =
            if announced > limit as u64 { Err(too_large()) } else { Ok(Buffer::default()) };
        let mut refused_at = None;
        while !body.is_end_stream() && length <= limit + DRAINED_BYTES {
            let deadline = match kept {
                Ok(_) => {
                    started + self.patience + Duration::from_secs((length / SLOWEST_UPLOAD) as u64)
                }
                Err(_) => *refused_at.get_or_insert_with(Instant::now) + DRAIN_TIME,
            };
            let frame = match timeout_at(deadline, body.frame()).await {
                Ok(Some(Ok(frame))) => frame,
                Ok(None) => break,
                _ if kept.is_err() => break,
                Ok(Some(Err(_))) => {
                    return Err(ApiError::bad_request("The request's body was cut short"));
                }
                Err(_) => {
                    return Err(ApiError::new(
                        StatusCode::REQUEST_TIMEOUT,
                        "The request's body came too slowly",
                    ));
                }
            };
            let Ok(chunk) = frame.into_data() else { continue };
            length += chunk.len();
            kept = kept.and_then(|buffer| {
                if length > limit { Err(too_large()) } else { self.keep(buffer, chunk) }
            });
        }
        let buffer = kept?;
        Ok(match buffer.room {
            Some(_) => Bytes::from_owner(buffer),
            None if buffer.whole.is_empty() => buffer.first,
            None => buffer.whole.freeze(),
        })
    }

    fn keep(&self, mut buffer: Buffer, chunk: Bytes) -> ApiResult<Buffer> {
        let before = buffer.as_ref().len();
        if before + chunk.len() > UNCOUNTED_BYTES {
            let busy = |_| {
                ApiError::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "Busy: too many large requests are open",
                )
            };
            let mut more =
                self.room.clone().try_acquire_many_owned(chunk.len() as u32).map_err(busy)?;
            buffer.room.take().into_iter().for_each(|earlier| more.merge(earlier));
            buffer.room = Some(more);
        }
        if before == 0 {
            buffer.first = chunk;
        } else {
            buffer.whole.extend_from_slice(&std::mem::take(&mut buffer.first));
            buffer.whole.extend_from_slice(&chunk);
        }
        Ok(buffer)
    }
}
