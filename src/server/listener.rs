//! Accepts connections and serves HTTP/1.1 on them.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::response::IntoResponse;
use http::header::RETRY_AFTER;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::StartError;
use super::idle_timeout::Patience;
use crate::api::Api;
use crate::config::Limits;
use crate::tasks::{boxed_in_place, let_others_catch_up};

const BACKLOG: u32 = 4096;

const WAITING: &str = "The node is waiting for its store";

/// Connections that are being refused at once. Any more wait in the backlog.
const TURNED_AWAY: usize = 1024;

/// Bounds a request's head, and what is buffered for a slow reader.
const BUFFER_BYTES: usize = 64 * 1024;

/// How long the last replies are given to leave.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> Result<Self, StartError> {
        raise_file_limit();
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            Ok(Self { address: socket.local_addr()?, socket: socket.listen(BACKLOG)? })
        };
        bind().map_err(|error| StartError::Listen(address, error))
    }

    /// Until the node can serve, it is alive but not ready. This never returns.
    pub async fn stall(&self) -> Infallible {
        let mut turned_away = JoinSet::new();
        loop {
            tokio::select! {
                Some(_) = turned_away.join_next() => {}
                accepted = self.socket.accept(), if turned_away.len() < TURNED_AWAY => match accepted {
                    Ok((stream, _)) => drop(turned_away.spawn(turn_away(stream, WAITING))),
                    Err(_) => sleep(Duration::from_millis(100)).await,
                },
            }
        }
    }

    pub async fn serve(self, api: Arc<Api>, limits: Limits, until: impl Future<Output = ()>) {
        let (stopping, mut connections, mut until) =
            (CancellationToken::new(), JoinSet::new(), pin!(until));
        let mut turned_away = JoinSet::new();
        let most = 2 * (limits.calls_in_flight + limits.streams) + 1024;
        loop {
            tokio::select! {
                () = &mut until => break,
                Some(_) = connections.join_next() => {}
                Some(_) = turned_away.join_next() => {}
                accepted = self.socket.accept(), if turned_away.len() < TURNED_AWAY => match accepted {
                    Ok((stream, _)) if connections.len() >= most => {
                        turned_away.spawn(turn_away(stream, "Busy: too many connections are open"));
                    }
                    Ok((stream, peer)) => {
                        connections.spawn(serve_connection(api.clone(), stream, peer, limits, stopping.clone()));
                    }
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        sleep(Duration::from_millis(100)).await;
                    }
                },
            }
        }
        drop(self.socket);
        stopping.cancel();
        let _ = timeout(FLUSH_TIMEOUT, async { while connections.join_next().await.is_some() {} })
            .await;
        connections.shutdown().await;
    }
}

async fn serve_connection(
    api: Arc<Api>,
    stream: TcpStream,
    peer: SocketAddr,
    limits: Limits,
    stopping: CancellationToken,
) {
    let _ = stream.set_nodelay(true);
    let (stream, activity) = Patience::new(stream, &limits);
    let watched = activity.clone();
    // In a task of its own, or its timer and its token would be polled several times a request.
    let was_idle = AbortOnDropHandle::new(tokio::spawn(async move {
        stopping.run_until_cancelled(watched.exhausted()).await.is_some()
    }));
    let service = service_fn(|request| {
        let (api, busy) = (&api, activity.begin());
        boxed_in_place(|| async move {
            let response = api.handle(request, peer.ip()).await;
            let_others_catch_up().await;
            Ok::<_, Infallible>(busy.until_sent(response))
        })
    });
    let mut http = http1::Builder::new();
    http.max_buf_size(BUFFER_BYTES).header_read_timeout(None);
    let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
    let ended = tokio::select! {
        biased;
        ended = &mut connection => ended,
        was_idle = was_idle => {
            if was_idle.unwrap_or(true) {
                return tracing::debug!(%peer, "a slow or idle connection was closed");
            }
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = ended {
        tracing::debug!(%error, %peer, "a connection broke");
    }
}

/// Answers one request with 503, unless it only asks whether the process is alive.
async fn turn_away(stream: TcpStream, why: &'static str) {
    let service = service_fn(|request: Request<Incoming>| async move {
        let path = request.uri().path().to_owned();
        // A connection that is closed with its request unread is reset, and the answer lost.
        let _ = Limited::new(request.into_body(), BUFFER_BYTES).collect().await;
        Ok::<_, Infallible>(match path.as_str() {
            "/health" => Json(json!({"status": "unready", "message": why})).into_response(),
            "/metrics" if why == WAITING => {
                "# TYPE paygate_store_up gauge\npaygate_store_up 0\n".into_response()
            }
            _ => {
                (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, "1")], Json(json!({"error": why})))
                    .into_response()
            }
        })
    });
    let mut http = http1::Builder::new();
    let connection = http.keep_alive(false).max_buf_size(BUFFER_BYTES).header_read_timeout(None);
    let _ =
        timeout(FLUSH_TIMEOUT, connection.serve_connection(TokioIo::new(stream), service)).await;
}

/// The usual soft limit of 1,024 would allow some 500 calls at once.
fn raise_file_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(1 << 17);
    if current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    }
}
