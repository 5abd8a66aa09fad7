//! The one place where the services' errors become HTTP statuses.

use std::fmt::Display;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::Serialize;

use crate::auth::{Role, SignInError};
use crate::directory::DirectoryError;
use crate::store::StoreError;

#[derive(Debug, Serialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ApiError {
    #[serde(skip)]
    pub status: StatusCode,
    pub error: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    required_role: Option<Role>,
    #[serde(skip_serializing_if = "Option::is_none")]
    current_role: Option<Role>,
    #[serde(skip)]
    retry_after: Option<u8>,
}

pub type ApiResult<T> = Result<T, ApiError>;

impl ApiError {
    pub fn new(status: StatusCode, error: impl Display) -> Self {
        Self {
            status,
            error: error.to_string(),
            required_role: None,
            current_role: None,
            retry_after: None,
        }
    }

    pub fn role_too_low(needed: Role, has: Role) -> Self {
        Self {
            required_role: Some(needed),
            current_role: Some(has),
            ..Self::new(StatusCode::FORBIDDEN, "This admin key's role is too low")
        }
    }

    pub fn bad_request(error: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (
            self.status,
            self.retry_after.map(|seconds| [(http::header::RETRY_AFTER, seconds.to_string())]),
            Json(self),
        )
            .into_response()
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "a request failed");
        match error {
            StoreError::Unavailable(_) => Self::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "The store is unavailable. A change that was under way may still be applied.",
            ),
            StoreError::Unusable(_) => {
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, "The store is damaged; see the log.")
            }
        }
    }
}

impl From<DirectoryError> for ApiError {
    fn from(error: DirectoryError) -> Self {
        match error {
            DirectoryError::NotFound(_) => Self::new(StatusCode::NOT_FOUND, error),
            DirectoryError::Invalid(_) => Self::bad_request(error),
            DirectoryError::Conflict(_) => Self::new(StatusCode::CONFLICT, error),
            DirectoryError::Store(error) => error.into(),
        }
    }
}

impl From<SignInError> for ApiError {
    fn from(error: SignInError) -> Self {
        match error {
            SignInError::Invalid => Self::new(StatusCode::UNAUTHORIZED, error),
            SignInError::Throttled { retry_after } => Self {
                retry_after: Some(retry_after),
                ..Self::new(StatusCode::TOO_MANY_REQUESTS, error)
            },
            SignInError::Store(error) => error.into(),
        }
    }
}
