//! The one place where the services' errors become HTTP statuses.

use std::fmt::Display;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::Serialize;

use crate::directory::DirectoryError;
use crate::store::StoreError;

#[derive(Debug, Serialize)]
pub struct ApiError {
    #[serde(skip)]
    pub status: StatusCode,
    pub error: String,
}

pub type ApiResult<T> = Result<T, ApiError>;

impl ApiError {
    pub fn new(status: StatusCode, error: impl Display) -> Self {
        Self { status, error: error.to_string() }
    }

    pub fn bad_request(error: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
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
