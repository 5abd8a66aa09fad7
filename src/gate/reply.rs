//! What the gate answers, and the one place where a fault becomes a status and an error.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use http::StatusCode;
use serde::Serialize;

use super::challenge::challenge_for_mcp;
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Request, Response, RpcError};
use crate::mcp::sse::Event;
use crate::mcp::{Era, code, method};
use crate::model::credits::Credits;
use crate::model::ledger::{Outcome, WindowStatus};
use crate::model::refusal::Refusal;
use crate::model::terms::{DenialStyle, Signup};
use crate::payments::rails::{Challenge, PayError};
use crate::store::StoreError;
use crate::upstream::UpstreamError;

pub struct Reply {
    pub status: StatusCode,
    pub body: Body,
    pub standing: Option<Standing>,
    pub session: Option<String>,
    /// What went wrong on our side, for the log.
    pub trouble: Option<String>,
    pub refusal: Option<Box<Refusal>>,
}

pub enum Body {
    Empty,
    Json(Response),
    /// A remark, as `{"message": ...}`.
    Note(&'static str),
    /// An event stream that is already complete.
    Events(Vec<Event>),
    Stream(BoxStream<'static, Event>),
}

/// The caller's balance and rate limit, for the reply's headers.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub balance: Option<Credits>,
    pub window: Option<WindowStatus>,
}

#[derive(Debug)]
pub enum Fault {
    Denied(Box<Denial>),
    /// Sound as HTTP, but not as a call.
    Rpc(RpcError),
    /// Not acceptable as an HTTP request.
    Http(StatusCode, RpcError),
    SessionEnded,
    Upstream(UpstreamError),
    Store(StoreError),
    Busy(&'static str),
    /// Never with a new challenge.
    Payment(PayError),
}

#[derive(Debug)]
pub struct Denial {
    pub refusal: Refusal,
    pub required: Credits,
    pub standing: Option<Standing>,
    /// Seconds until the same call could pass.
    pub retry_after: Option<u64>,
    /// Which of a batch's calls is at fault; 0 if it is all of them together.
    pub index: usize,
    /// Says where to sign up and to pay.
    pub signup: Option<Arc<Signup>>,
    pub challenge: Option<Box<Challenge>>,
    /// Whether the challenge may go in `structuredContent`.
    pub is_structured: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct DenialData<'a> {
    reason: &'static str,
    credits_required: Credits,
    remaining_credits: Credits,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    failed_index: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    total_credits_required: Option<Credits>,
    pricing_url: &'static str,
    #[serde(flatten)]
    signup: Option<&'a Signup>,
}

impl Reply {
    pub fn new(status: StatusCode, body: Body) -> Self {
        Self { status, body, standing: None, session: None, trouble: None, refusal: None }
    }

    /// `upstream` is the status that an HTTP server gave. Legacy clients can only read an error
    /// that comes with 200, while the modern era ties some errors to other statuses.
    pub(super) fn answer(era: Era, response: Response, upstream: StatusCode) -> Self {
        let status = match response.error_code().filter(|_| era == Era::Modern) {
            Some(code::METHOD_NOT_FOUND) => StatusCode::NOT_FOUND,
            Some(code::HEADER_MISMATCH | code::MISSING_CAPABILITY | code::UNSUPPORTED_VERSION) => {
                StatusCode::BAD_REQUEST
            }
            Some(_) if upstream == StatusCode::BAD_REQUEST => upstream,
            _ => StatusCode::OK,
        };
        Self::new(status, Body::Json(response))
    }

    /// A result that the gate makes itself.
    pub(super) fn result(era: Era, request: &Request, mut result: Object) -> Self {
        if era == Era::Modern {
            result.set("resultType", "complete");
        }
        Self::new(StatusCode::OK, Body::Json(Response::result(request.reply_id(), result)))
    }

    pub(super) fn into_sse(mut self) -> Self {
        if self.status == StatusCode::OK
            && let Body::Json(response) = self.body
        {
            self.body = Body::Events(vec![Event::of(response)]);
        }
        self
    }
}

impl From<Outcome> for Standing {
    fn from(outcome: Outcome) -> Self {
        Self { balance: Some(outcome.balance), window: outcome.window }
    }
}

impl Fault {
    pub fn http(status: StatusCode, message: impl std::fmt::Display) -> Self {
        Self::Http(status, RpcError::new(code::INVALID_REQUEST, message))
    }

    /// For a message that has no id to answer, or could not be read.
    pub fn unanswerable(self, style: DenialStyle) -> Reply {
        let is_denial = matches!(self, Self::Denied(_));
        let mut reply = self.into_reply(Json::NULL, "", Era::Legacy, style);
        if reply.status == StatusCode::OK {
            reply.status =
                if is_denial { StatusCode::UNAUTHORIZED } else { StatusCode::BAD_GATEWAY };
        }
        reply
    }

    pub(super) fn into_reply(self, id: Json, method: &str, era: Era, style: DenialStyle) -> Reply {
        let (standing, trouble) = match &self {
            Self::Denied(denial) => (denial.standing, None),
            Self::Upstream(error) => (None, Some(error.to_string())),
            // The ledger logs an outage once.
            Self::Store(error @ StoreError::Unusable(_)) => (None, Some(error.to_string())),
            _ => (None, None),
        };
        let reply = match self {
            Self::Denied(denial) => {
                let reply =
                    Reply::answer(era, denial.response(id, method, era, style), StatusCode::OK);
                Reply { refusal: Some(Box::new(denial.refusal)), ..reply }
            }
            Self::Rpc(error) => Reply::answer(era, Response::error(id, error), StatusCode::OK),
            other => {
                let (status, error) = other.into_error();
                Reply::new(status, Body::Json(Response::error(id, error)))
            }
        };
        Reply { standing, trouble, ..reply }
    }

    pub fn into_error(self) -> (StatusCode, RpcError) {
        let internal =
            |message: &dyn std::fmt::Display| RpcError::new(code::INTERNAL_ERROR, message);
        let unavailable = StatusCode::SERVICE_UNAVAILABLE;
        match self {
            Self::Denied(denial) => {
                (StatusCode::OK, RpcError::new(code::PAYMENT_REQUIRED, denial.message()))
            }
            Self::Rpc(error) => (StatusCode::OK, error),
            Self::Http(status, error) => (status, error),
            Self::SessionEnded => (
                StatusCode::NOT_FOUND,
                RpcError::new(code::INVALID_REQUEST, "Session not found; initialize again"),
            ),
            Self::Upstream(UpstreamError::Busy(why)) => {
                (unavailable, internal(&format_args!("Busy: {why}")))
            }
            Self::Upstream(error) => {
                (StatusCode::OK, internal(&format_args!("Upstream error: {error}")))
            }
            Self::Store(_) => {
                (unavailable, internal(&"The billing store is unavailable; nothing was charged"))
            }
            Self::Payment(error) => (
                StatusCode::OK,
                internal(&error).with_data(Object::default().with("reason", error.reason())),
            ),
            Self::Busy(why) => (unavailable, internal(&format_args!("Busy: {why}"))),
        }
    }
}

impl Denial {
    pub(super) fn of(refusal: Refusal) -> Self {
        Self {
            refusal,
            required: Credits::ZERO,
            standing: None,
            retry_after: None,
            index: 0,
            signup: None,
            challenge: None,
            is_structured: false,
        }
    }

    pub fn to_pay(challenge: Challenge) -> Self {
        let why = challenge
            .failure
            .as_ref()
            .map_or("send a key, or pay for the call", |failure| &failure.detail);
        let refusal = Refusal::Unpaid(why.into());
        Self { challenge: Some(challenge.into()), ..Self::of(refusal) }
    }

    fn message(&self) -> String {
        format!("Payment required: {}", self.refusal)
    }

    fn advice(&self) -> Option<String> {
        let Signup { signup_url, checkout_url, pricing_hint, .. } = self.signup.as_deref()?;
        let hint = pricing_hint.as_ref().map(|hint| format!(" ({hint})")).unwrap_or_default();
        match self.refusal {
            Refusal::MissingKey | Refusal::InvalidKey => {
                Some(format!(". Get a key at {signup_url}{hint}"))
            }
            Refusal::InsufficientCredits { .. } => {
                Some(format!(". Buy credits at {checkout_url}{hint}"))
            }
            _ => None,
        }
    }

    pub fn data(&self, is_batch: bool) -> Json {
        Json::of(&DenialData {
            reason: self.refusal.reason(),
            credits_required: self.required,
            remaining_credits: self
                .standing
                .and_then(|standing| standing.balance)
                .unwrap_or_default(),
            retry_after: self.retry_after,
            failed_index: is_batch.then_some(self.index),
            total_credits_required: is_batch.then_some(self.required),
            pricing_url: "/pricing",
            signup: self.signup.as_deref(),
        })
    }

    fn response(&self, id: Json, method: &str, era: Era, style: DenialStyle) -> Response {
        let data = self.data(method == method::CALL_BATCH);
        if let Some(challenge) = &self.challenge {
            return match challenge_for_mcp(challenge, data, self.is_structured) {
                Ok(result) if era == Era::Modern => {
                    Response::result(id, result.with("resultType", "complete"))
                }
                Ok(result) => Response::result(id, result),
                Err(error) => Response::error(id, error),
            };
        }
        let code = match style {
            DenialStyle::Result if method == method::CALL_TOOL => {
                return Response::result(id, self.as_result(data, era));
            }
            DenialStyle::Tollgate if self.refusal.is_about_the_key() => code::TOLLGATE_UNAUTHORIZED,
            DenialStyle::Tollgate => code::TOLLGATE_PAYMENT_REQUIRED,
            _ => code::PAYMENT_REQUIRED,
        };
        Response::error(id, RpcError::new(code, self.message()).with_data(data))
    }

    /// The data goes in `_meta`: a client would check `structuredContent` against the tool's schema.
    fn as_result(&self, data: Json, era: Era) -> Object {
        let text = Object::default()
            .with("type", "text")
            .with("text", &*(self.message() + &self.advice().unwrap_or_default()));
        let result = Object::default()
            .with("content", Json::array([text.into()]))
            .with("isError", true)
            .with("_meta", Object::default().with("paygate/denial", data));
        if era == Era::Modern { result.with("resultType", "complete") } else { result }
    }
}

impl From<Denial> for Fault {
    fn from(denial: Denial) -> Self {
        Self::Denied(Box::new(denial))
    }
}

impl From<RpcError> for Fault {
    fn from(error: RpcError) -> Self {
        Self::Rpc(error)
    }
}

impl From<UpstreamError> for Fault {
    fn from(error: UpstreamError) -> Self {
        Self::Upstream(error)
    }
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}
