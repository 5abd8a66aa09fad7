//! What handlers return.

use std::marker::PhantomData;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use schemars::JsonSchema;
use serde::Serialize;

use super::error::ApiResult;

/// A response whose status and schema are known, for the OpenAPI document.
pub trait Output: IntoResponse {
    const STATUS: StatusCode = StatusCode::OK;
    type Body: JsonSchema;
}

pub struct Created<T>(pub T);

/// A response made by hand, whose JSON form is a `T`.
pub struct RawResponse<T>(Response, PhantomData<fn() -> T>);

impl<T: Serialize + JsonSchema> Output for Json<T> {
    type Body = T;
}

impl<T: Serialize + JsonSchema> Output for Created<T> {
    const STATUS: StatusCode = StatusCode::CREATED;
    type Body = T;
}

impl<T: Serialize> IntoResponse for Created<T> {
    fn into_response(self) -> Response {
        (StatusCode::CREATED, Json(self.0)).into_response()
    }
}

pub struct NoContent;

impl Output for NoContent {
    const STATUS: StatusCode = StatusCode::NO_CONTENT;
    type Body = ();
}

impl IntoResponse for NoContent {
    fn into_response(self) -> Response {
        Self::STATUS.into_response()
    }
}

impl<T> RawResponse<T> {
    pub fn from(response: impl IntoResponse) -> Self {
        Self(response.into_response(), PhantomData)
    }
}

impl<T: JsonSchema> Output for RawResponse<T> {
    type Body = T;
}

impl<T> IntoResponse for RawResponse<T> {
    fn into_response(self) -> Response {
        self.0
    }
}

/// A result, with a sentence for a person to read.
#[derive(Serialize, JsonSchema)]
pub struct WithMessage<T> {
    #[serde(flatten)]
    pub result: T,
    pub message: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Acknowledgement {
    ok: bool,
}

pub type MessageResult<T> = ApiResult<Json<WithMessage<T>>>;

pub fn with_message<T>(result: T, message: impl Into<String>) -> MessageResult<T> {
    Ok(Json(WithMessage { result, message: message.into() }))
}

pub fn acknowledge(message: &str) -> MessageResult<Acknowledgement> {
    with_message(Acknowledgement { ok: true }, message)
}
