//! Closes connections that are idle, slow to send a request's head, or not reading their reply.
//!
//! hyper's own header timer also runs while a connection is idle. Ten seconds of that would race
//! with every balancer's pool, so the two are told apart here, with no timer set on each request.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::response::Response;
use http_body_util::BodyExt;
use hyper::body::Body;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};

use crate::config::Limits;

/// Longer than the 60 s for which balancers commonly keep a connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);

/// How long a client may leave a reply unread, or a keep-alive unacknowledged.
const UNREAD_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
enum Phase {
    Idle(Instant),
    ReadingHead(Instant),
    Serving,
}

pub struct ConnectionActivity {
    phase: Mutex<Phase>,
    head_timeout: Duration,
}

/// A stream that notes when a request starts to arrive.
pub struct IdleTimeoutStream {
    stream: TcpStream,
    activity: Arc<ConnectionActivity>,
}

/// The connection is serving a request for as long as this lives.
pub struct ActiveRequest(Arc<ConnectionActivity>);

impl IdleTimeoutStream {
    pub fn new(stream: TcpStream, limits: &Limits) -> (Self, Arc<ConnectionActivity>) {
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&stream)
            .set_tcp_user_timeout(Some(UNREAD_TIMEOUT.min(4 * limits.keep_alive)));
        let activity = Arc::new(ConnectionActivity {
            phase: Mutex::new(Phase::ReadingHead(Instant::now())),
            head_timeout: limits.headers,
        });
        (Self { stream, activity: activity.clone() }, activity)
    }
}

impl ConnectionActivity {
    pub fn begin(self: &Arc<Self>) -> ActiveRequest {
        *self.phase.lock() = Phase::Serving;
        ActiveRequest(self.clone())
    }

    /// Completes when the connection has been idle, or sending a head, for too long.
    pub async fn timed_out(&self) {
        loop {
            let phase = *self.phase.lock();
            let left = match phase {
                Phase::Idle(since) => IDLE_TIMEOUT.saturating_sub(since.elapsed()),
                Phase::ReadingHead(since) => self.head_timeout.saturating_sub(since.elapsed()),
                Phase::Serving => self.head_timeout,
            };
            if left.is_zero() {
                return;
            }
            sleep(left.min(self.head_timeout)).await;
        }
    }

    fn update(&self, change: impl FnOnce(Phase) -> Option<Phase>) {
        let mut phase = self.phase.lock();
        *phase = change(*phase).unwrap_or(*phase);
    }
}

impl ActiveRequest {
    /// A stream keeps the connection busy until it ends.
    pub fn until_sent(self, response: Response) -> Response {
        if response.body().size_hint().exact().is_some() {
            return response;
        }
        response.map(|body| {
            axum::body::Body::new(body.map_frame(move |frame| {
                let _ = &self;
                frame
            }))
        })
    }
}

impl Drop for ActiveRequest {
    fn drop(&mut self) {
        *self.0.phase.lock() = Phase::Idle(Instant::now());
    }
}

impl AsyncRead for IdleTimeoutStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        if read.is_ready() {
            self.activity.update(|phase| {
                matches!(phase, Phase::Idle(_)).then(|| Phase::ReadingHead(Instant::now()))
            });
        }
        read
    }
}

impl AsyncWrite for IdleTimeoutStream {
    /// A large reply that is still leaving is not idleness.
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        if written.is_pending() {
            self.activity.update(|phase| {
                matches!(phase, Phase::Idle(_)).then(|| Phase::Idle(Instant::now()))
            });
        }
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
