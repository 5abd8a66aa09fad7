//! An HTTP server on loopback whose answers a test scripts: a webhook's receiver, or Stripe.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::{Value, eventually};

#[derive(Clone, Debug)]
pub struct Received {
    pub path: String,
    pub headers: HeaderMap,
    pub text: String,
    /// The status that it was answered with, if it was.
    pub status: Option<u16>,
}

pub enum PeerAction {
    Answer(u16, Value),
    HangUp,
    Stall,
}

type Script = Box<dyn FnMut(&Received) -> PeerAction + Send>;

pub struct Peer {
    pub url: String,
    state: Arc<Mutex<(Script, Vec<Received>)>>,
    _server: AbortOnDropHandle<()>,
}

impl Received {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap()
    }

    pub fn form(&self) -> HashMap<String, String> {
        url::form_urlencoded::parse(self.text.as_bytes()).into_owned().collect()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn is_signed_with(&self, secret: &str) -> bool {
        let Some((time, signature)) = self.header("x-paygate-signature").split_once(",v1=") else {
            return false;
        };
        let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, secret.as_bytes());
        let signed = format!("{}.{}", &time[2..], self.text);
        ring::hmac::verify(&key, signed.as_bytes(), &hex::decode(signature).unwrap()).is_ok()
    }
}

impl Peer {
    pub async fn answering(status: u16) -> Self {
        Self::start(move |_| PeerAction::Answer(status, Value::Null)).await
    }

    pub async fn start(script: impl FnMut(&Received) -> PeerAction + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new((Box::new(script) as Script, Vec::new())));
        let shared = state.clone();
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let state = shared.clone();
                let service = service_fn(move |request| answer(state.clone(), request));
                connections
                    .spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        });
        Self { url, state, _server: AbortOnDropHandle::new(server) }
    }

    pub fn answer_with(&self, status: u16) {
        self.state.lock().unwrap().0 = Box::new(move |_| PeerAction::Answer(status, Value::Null));
    }

    pub fn received(&self) -> Vec<Received> {
        self.state.lock().unwrap().1.clone()
    }

    /// The items under `field` of each body that it answered with 200.
    pub fn taken(&self, field: &str) -> Vec<Value> {
        let taken = self.received().into_iter().filter(|request| request.status == Some(200));
        taken
            .flat_map(|request| request.json()[field].as_array().cloned().unwrap_or_default())
            .collect()
    }

    pub async fn has_taken(&self, field: &str, count: usize) -> Vec<Value> {
        eventually(&format!("it has {count} {field}"), async || self.taken(field).len() >= count)
            .await;
        self.taken(field)
    }
}

async fn answer(
    state: Arc<Mutex<(Script, Vec<Received>)>>,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, &'static str> {
    let (parts, body) = request.into_parts();
    let text =
        String::from_utf8_lossy(&body.collect().await.map_err(|_| "cut short")?.to_bytes()).into();
    let mut received =
        Received { path: parts.uri.to_string(), headers: parts.headers, text, status: None };
    let action = {
        let (script, all) = &mut *state.lock().unwrap();
        let action = script(&received);
        if let PeerAction::Answer(status, _) = action {
            received.status = Some(status);
        }
        all.push(received);
        action
    };
    match action {
        PeerAction::Answer(status, body) => Ok(Response::builder()
            .status(status)
            .header("content-type", "application/json")
            .body(body.to_string().into())
            .unwrap()),
        PeerAction::HangUp => Err("hung up"),
        PeerAction::Stall => std::future::pending().await,
    }
}
