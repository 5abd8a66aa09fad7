//! A proxy to Redis that loses replies: the command runs, and then the connection is closed.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::spawn;

/// One set of counts is shared by all the ports that it listens on.
#[derive(Clone, Default)]
pub struct LossyProxy(Arc<Counts>);

#[derive(Default)]
struct Counts {
    every: AtomicUsize,
    replies: AtomicUsize,
    lost: AtomicUsize,
}

impl LossyProxy {
    /// Loses every `nth` reply, or none for 0. Replies that arrive together count as one.
    pub fn lose_every(&self, nth: usize) {
        self.0.every.store(nth, Relaxed);
    }

    pub fn count(&self) -> usize {
        self.0.lost.load(Relaxed)
    }

    /// Listens on a new port, which it returns, and forwards to the server on `port`.
    pub fn proxy_to(&self, port: u16) -> u16 {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let lossy = self.clone();
        let own_port = listener.local_addr().unwrap().port();
        spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { continue };
                let client = Arc::new(client);
                let server = Arc::new(server);
                let lossy = lossy.clone();
                // A Cluster's replicas also connect through here, and must lose nothing.
                let is_replica = Arc::new(AtomicBool::new(false));
                let from = client.clone();
                let to = server.clone();
                let seen = is_replica.clone();
                spawn(move || {
                    forward(&from, &to, |bytes| {
                        seen.fetch_or(memchr::memmem::find(bytes, b"REPLCONF").is_some(), Relaxed);
                        true
                    })
                });
                spawn(move || {
                    forward(&server, &client, |_| is_replica.load(Relaxed) || !lossy.loses_next())
                });
            }
        });
        own_port
    }

    fn loses_next(&self) -> bool {
        let is_lost =
            (self.0.replies.fetch_add(1, Relaxed) + 1).is_multiple_of(self.0.every.load(Relaxed));
        self.0.lost.fetch_add(is_lost.into(), Relaxed);
        is_lost
    }
}

fn forward(mut from: &TcpStream, mut to: &TcpStream, may_pass: impl Fn(&[u8]) -> bool) {
    let mut buffer = [0; 16384];
    let _ = to.set_nodelay(true);
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if !may_pass(&buffer[..length]) || to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    let _ = [from, to].map(|stream| stream.shutdown(Shutdown::Both));
}
