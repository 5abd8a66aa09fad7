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
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::error::StartError;
use super::idle_timeout::IdleTimeoutStream;
use super::store_wait::StoreWait;
use crate::api::Api;
use crate::config::{Limits, ListenSettings};
use crate::future_util::{boxed_in_place, yield_to_ready_tasks};

const BACKLOG: u32 = 4096;

const STORE_IS_DOWN: &str = "The node is waiting for its store";
const TOO_MANY_CONNECTIONS: &str = "Busy: too many connections are open";

/// Connections that are being answered with 503 at once. Any more wait in the backlog.
const MAX_UNAVAILABLE_ANSWERS: usize = 1024;

/// Bounds a request's head, and what is buffered for a slow reader.
const BUFFER_BYTES: usize = 64 * 1024;

/// How long the last replies are given to leave.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

const ACCEPT_ERROR_DELAY: Duration = Duration::from_millis(100);

/// A node's ports. From when they are bound until they are served, connections wait in the backlog.
pub struct Listeners {
    pub main: Listener,
    pub metrics: Option<Listener>,
}

pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
}

impl Listeners {
    pub fn bind(listen: &ListenSettings) -> Result<Self, StartError> {
        raise_file_limit();
        let bind = |port| Listener::bind(SocketAddr::new(listen.host, port));
        Ok(Self { main: bind(listen.port)?, metrics: listen.metrics_port.map(bind).transpose()? })
    }

    /// Runs a start. Connections wait for it, except while the store is down: then the node says
    /// that it is alive but not ready, so that it is neither restarted nor sent traffic.
    pub async fn during_start<T>(&self, wait: &StoreWait, start: impl Future<Output = T>) -> T {
        let metrics = async {
            match &self.metrics {
                Some(listener) => listener.answer_while(wait.is_store_down()).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            started = start => started,
            never = self.main.answer_while(wait.is_store_down()) => match never {},
            never = metrics => match never {},
        }
    }
}

impl Listener {
    fn bind(address: SocketAddr) -> Result<Self, StartError> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            Ok(Self { address: socket.local_addr()?, socket: socket.listen(BACKLOG)? })
        };
        bind().map_err(|error| StartError::Listen(address, error))
    }

    /// Each answer has a task of its own, so that it is still sent if the start ends meanwhile.
    async fn answer_while(&self, mut is_store_down: watch::Receiver<bool>) -> Infallible {
        let answers = TaskTracker::new();
        loop {
            let _ = is_store_down.wait_for(|is_down| *is_down).await;
            let accepted = tokio::select! {
                biased;
                _ = is_store_down.wait_for(|is_down| !is_down) => continue,
                accepted = self.socket.accept() => accepted,
            };
            match accepted {
                Ok((stream, _)) => _ = answers.spawn(answer_unavailable(stream, STORE_IS_DOWN)),
                Err(_) => sleep(ACCEPT_ERROR_DELAY).await,
            }
            while answers.len() >= MAX_UNAVAILABLE_ANSWERS {
                sleep(ACCEPT_ERROR_DELAY).await;
            }
        }
    }

    pub async fn serve(self, api: Arc<Api>, limits: Limits, until: impl Future<Output = ()>) {
        let mut until = pin!(until);
        let stopping = CancellationToken::new();
        let mut connections = JoinSet::new();
        let mut unavailable = JoinSet::new();
        let max_connections = 2 * (limits.calls_in_flight + limits.streams) + 1024;
        loop {
            let can_accept = unavailable.len() < MAX_UNAVAILABLE_ANSWERS;
            let accepted = tokio::select! {
                () = &mut until => break,
                Some(_) = connections.join_next() => continue,
                Some(_) = unavailable.join_next() => continue,
                accepted = self.socket.accept(), if can_accept => accepted,
            };
            match accepted {
                Ok((stream, _)) if connections.len() >= max_connections => {
                    unavailable.spawn(answer_unavailable(stream, TOO_MANY_CONNECTIONS));
                }
                Ok((stream, peer)) => {
                    let stopping = stopping.clone();
                    connections.spawn(serve_connection(
                        api.clone(),
                        stream,
                        peer,
                        limits,
                        stopping,
                    ));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_ERROR_DELAY).await;
                }
            }
        }
        drop(self.socket);
        stopping.cancel();
        let flushed = async { while connections.join_next().await.is_some() {} };
        let _ = timeout(FLUSH_TIMEOUT, flushed).await;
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
    let (stream, activity) = IdleTimeoutStream::new(stream, &limits);
    let watched = activity.clone();
    // The timeout has a task of its own, or its timer and its token would be polled several times a
    // request.
    let was_idle = AbortOnDropHandle::new(tokio::spawn(async move {
        stopping.run_until_cancelled(watched.timed_out()).await.is_some()
    }));
    let service = service_fn(|request| {
        let api = &api;
        let active = activity.begin();
        boxed_in_place(|| async move {
            let response = api.handle(request, peer.ip()).await;
            yield_to_ready_tasks().await;
            Ok::<_, Infallible>(active.until_sent(response))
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
async fn answer_unavailable(stream: TcpStream, why: &'static str) {
    let service = service_fn(|request: Request<Incoming>| async move {
        let path = request.uri().path().to_owned();
        // A connection that is closed with its request unread is reset, and the answer lost.
        let _ = Limited::new(request.into_body(), BUFFER_BYTES).collect().await;
        Ok::<_, Infallible>(match path.as_str() {
            "/health" => Json(json!({"status": "unready", "message": why})).into_response(),
            "/metrics" if why == STORE_IS_DOWN => {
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
