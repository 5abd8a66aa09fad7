//! Accepts connections and serves HTTP/1.1 on them.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::StartError;
use super::patience::Patience;
use crate::api::Api;
use crate::config::Limits;
use crate::net::turn::let_others_catch_up;

const BACKLOG: u32 = 4096;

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

    pub async fn serve(self, api: Arc<Api>, limits: Limits, until: impl Future<Output = ()>) {
        let (graceful, mut connections, mut until) =
            (GracefulShutdown::new(), JoinSet::new(), pin!(until));
        let most = 2 * (limits.calls_in_flight + limits.streams) + 1024;
        loop {
            tokio::select! {
                () = &mut until => break,
                Some(_) = connections.join_next() => {}
                accepted = self.socket.accept(), if connections.len() < most => match accepted {
                    Ok((stream, peer)) => {
                        connections.spawn(serve_connection(api.clone(), stream, peer, limits, graceful.watcher()));
                    }
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        sleep(Duration::from_millis(100)).await;
                    }
                },
            }
        }
        drop(self.socket);
        let _ = timeout(FLUSH_TIMEOUT, graceful.shutdown()).await;
        connections.shutdown().await;
    }
}

async fn serve_connection(
    api: Arc<Api>,
    stream: TcpStream,
    peer: SocketAddr,
    limits: Limits,
    watcher: Watcher,
) {
    let _ = stream.set_nodelay(true);
    let (stream, activity) = Patience::new(stream, &limits);
    let service = service_fn(|request| {
        let (api, busy) = (api.clone(), activity.begin());
        async move {
            let response = api.handle(request, peer.ip()).await;
            let_others_catch_up().await;
            Ok::<_, Infallible>(busy.until_sent(response))
        }
    });
    let mut http = http1::Builder::new();
    let connection = http
        .max_buf_size(BUFFER_BYTES)
        .header_read_timeout(None)
        .serve_connection(TokioIo::new(stream), service);
    tokio::select! {
        ended = watcher.watch(connection) => {
            if let Err(error) = ended {
                tracing::debug!(%error, %peer, "a connection broke");
            }
        }
        () = activity.exhausted() => tracing::debug!(%peer, "a slow or idle connection was closed"),
    }
}

/// The usual soft limit of 1,024 would allow some 500 calls at once.
fn raise_file_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(1 << 17);
    if current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    }
}
