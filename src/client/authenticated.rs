//! Sends a client's requests, with its key.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, Response};
use serde_json::Value;
use url::Url;

use super::Error;
use crate::model::notify::WebUrl;
use crate::net::address::AllowedAddresses;
use crate::net::{ChosenBy, Outbound, OutboundRequest};

/// This is a little over what a gate allows a call by default.
const TIMEOUT: Duration = Duration::from_secs(330);
const MAX_REPLY_BYTES: usize = 128 << 20;

pub struct AuthenticatedHttp {
    outbound: Outbound,
    base: String,
    headers: HeaderMap,
}

impl AuthenticatedHttp {
    pub fn new(base: &str, key_header: &'static str, key: &str) -> Result<Self, Error> {
        WebUrl::try_from(base.to_owned())
            .map_err(|why| Error::Invalid { message: format!("the URL {why}") })?;
        let mut key = HeaderValue::try_from(key)
            .map_err(|_| Error::Invalid { message: "the key must be visible ASCII".into() })?;
        key.set_sensitive(true);
        let json = HeaderValue::from_static("application/json");
        let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, json.clone()), (ACCEPT, json)]);
        headers.insert(key_header, key);
        Ok(Self {
            outbound: Outbound::new(AllowedAddresses::Any),
            base: base.trim_end_matches('/').into(),
            headers,
        })
    }

    pub async fn send(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Response<Bytes>, Error> {
        let request = OutboundRequest {
            method,
            url: &Url::parse(&format!("{}{path}", self.base)).map_err(Error::transport)?,
            chosen_by: ChosenBy::Operator,
            headers: self.headers.clone(),
            body: body.map(Value::to_string).unwrap_or_default().into(),
            timeout: TIMEOUT,
        };
        self.outbound.fetch(request, MAX_REPLY_BYTES).await.map_err(Error::transport)
    }

    /// The body of a success, which is null if it is empty.
    pub async fn json(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Value, Error> {
        match self.send(method, path, body).await? {
            reply if !reply.status().is_success() => Err(Error::from_reply(&reply)),
            reply if reply.body().is_empty() => Ok(Value::Null),
            reply => serde_json::from_slice(reply.body()).map_err(Error::transport),
        }
    }
}

impl fmt::Debug for AuthenticatedHttp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").finish_non_exhaustive()
    }
}
