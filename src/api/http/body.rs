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

/// A body must keep up this many bytes a second, after a grace period.
const MIN_BYTES_PER_SECOND: usize = 16 * 1024;

/// This much more is read of a body that is not accepted, so that its sender can be told why.
const MAX_DRAINED_BYTES: usize = 32 << 20;
const DRAIN_TIMEOUT: Duration = Duration::from_millis(500);

/// A body this small is not counted, so that large ones cannot keep ordinary calls out.
const MAX_UNCOUNTED_BYTES: usize = 16 * 1024;

pub struct Bodies {
    /// One permit is one byte of the bodies that are in memory.
    memory: Arc<Semaphore>,
    grace_period: Duration,
}

/// A body as it arrives. It keeps its permit for as long as any slice of it lives.
#[derive(Default)]
struct Buffer {
    /// Most bodies come in one piece, which is not copied.
    first: Bytes,
    whole: BytesMut,
    permit: Option<OwnedSemaphorePermit>,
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
            memory: Arc::new(Semaphore::new(limits.buffered_bytes.max(largest))),
            grace_period: limits.headers,
        }
    }

    pub async fn read(&self, body: impl Body<Data = Bytes>, limit: usize) -> ApiResult<Bytes> {
        let too_large = || {
            let why = format!("The request is too large: the limit is {limit} bytes");
            ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, why)
        };
        let announced = body.size_hint().lower();
        if announced > (limit + MAX_DRAINED_BYTES) as u64 {
            return Err(too_large());
        }
        let mut body = pin!(body);
        let started = Instant::now();
        let mut length = 0;
        let mut kept =
            if announced > limit as u64 { Err(too_large()) } else { Ok(Buffer::default()) };
        let mut failed_at = None;
        while !body.is_end_stream() && length <= limit + MAX_DRAINED_BYTES {
            let deadline = match kept {
                Ok(_) => {
                    started
                        + self.grace_period
                        + Duration::from_secs((length / MIN_BYTES_PER_SECOND) as u64)
                }
                Err(_) => *failed_at.get_or_insert_with(Instant::now) + DRAIN_TIMEOUT,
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
                if length > limit { Err(too_large()) } else { self.append(buffer, chunk) }
            });
        }
        let buffer = kept?;
        Ok(match buffer.permit {
            Some(_) => Bytes::from_owner(buffer),
            None if buffer.whole.is_empty() => buffer.first,
            None => buffer.whole.freeze(),
        })
    }

    fn append(&self, mut buffer: Buffer, chunk: Bytes) -> ApiResult<Buffer> {
        let before = buffer.as_ref().len();
        if before + chunk.len() > MAX_UNCOUNTED_BYTES {
            let busy = |_| {
                ApiError::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "Busy: too many large requests are open",
                )
            };
            let mut more =
                self.memory.clone().try_acquire_many_owned(chunk.len() as u32).map_err(busy)?;
            if let Some(earlier) = buffer.permit.take() {
                more.merge(earlier);
            }
            buffer.permit = Some(more);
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
