//! What can go wrong for a client.

use bytes::Bytes;
use http::Response;
use serde::Deserialize;
use serde_json::Value;

/// Why a request did not succeed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The gate refused the call, and charged nothing.
    #[error("{}", .0.message)]
    Refused(Refusal),
    /// The server, or the gate, answered with some other JSON-RPC error.
    #[error("JSON-RPC error {code}: {message}")]
    #[non_exhaustive]
    Rpc {
        /// As JSON-RPC has it.
        code: i64,
        /// For a person to read.
        message: String,
    },
    /// The gate answered with an HTTP error.
    #[error("HTTP {status}: {message}")]
    #[non_exhaustive]
    Http {
        /// 400 or above, or one that was not expected.
        status: u16,
        /// For a person to read.
        message: String,
        /// The whole body, if it is JSON.
        body: Value,
    },
    /// No readable answer came. A call may have been made and charged for all the same.
    #[error("{message}")]
    #[non_exhaustive]
    Transport {
        /// For a person to read.
        message: String,
    },
    /// The URL or the key cannot be used. Nothing was sent.
    #[error("{message}")]
    #[non_exhaustive]
    Invalid {
        /// For a person to read.
        message: String,
    },
}

/// The gate's own account of a refusal.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Refusal {
    /// Such as `insufficient_credits` or `rate_limited`.
    pub reason: String,
    /// For a person to read.
    #[serde(skip)]
    pub message: String,
    /// The call's price.
    pub credits_required: u64,
    /// The balance.
    pub remaining_credits: u64,
    /// Seconds until the same call could pass.
    pub retry_after: Option<u64>,
}

impl Refusal {
    /// Whether more credits would let the call pass.
    pub fn is_payment_required(&self) -> bool {
        self.reason == "insufficient_credits"
    }

    /// Whether the key's or the tool's rate limit is full.
    pub fn is_rate_limited(&self) -> bool {
        self.reason.ends_with("rate_limited")
    }

    /// Whether the key has expired.
    pub fn is_expired(&self) -> bool {
        self.reason == "api_key_expired"
    }

    fn read(data: &Value, message: &Value, reply: &Response<Bytes>) -> Option<Self> {
        // Without this header it is the server's own answer, and has been charged.
        reply.headers().get("x-paygate-refusal")?;
        Some(Self { message: message.as_str()?.into(), ..Self::deserialize(data).ok()? })
    }

    pub(super) fn from_tool_result(result: &Value, reply: &Response<Bytes>) -> Option<Self> {
        Self::read(&result["_meta"]["paygate/denial"], &result["content"][0]["text"], reply)
    }
}

impl Error {
    pub(super) fn transport(cause: impl std::fmt::Display) -> Self {
        Self::Transport { message: cause.to_string() }
    }

    pub(super) fn from_rpc_error(error: &Value, reply: &Response<Bytes>) -> Self {
        match Refusal::read(&error["data"], &error["message"], reply) {
            Some(refusal) => Self::Refused(refusal),
            None if reply.status().is_server_error() => Self::from_reply(reply),
            None => Self::Rpc {
                code: error["code"].as_i64().unwrap_or(0),
                message: error["message"].as_str().unwrap_or_default().into(),
            },
        }
    }

    pub(super) fn from_reply(reply: &Response<Bytes>) -> Self {
        let body: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
        let message = body["error"]
            .as_str()
            .or(body["error"]["message"].as_str())
            .unwrap_or("an answer that was not expected")
            .into();
        Self::Http { status: reply.status().as_u16(), message, body }
    }
}
