//! The one place where the services' errors become HTTP statuses, and bodies in each API's format.

use std::fmt::Display;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::RETRY_AFTER;
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::accounts::AccountError;
use crate::accounts::input::InvalidInput;
use crate::auth::oauth::OAuthError;
use crate::auth::{AdminKeyError, Role, SignInError, TokenError};
use crate::store::StoreError;

#[derive(Debug)]
pub struct ApiError {
    pub status: StatusCode,
    pub error: String,
    /// For the formats that have one. Each has a default for every status.
    code: Option<&'static str>,
    /// More fields for the body.
    fields: Box<Map<String, Value>>,
    retry_after: Option<u64>,
}

pub type ApiResult<T> = Result<T, ApiError>;

/// Each API that the gate speaks has its own form of error.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Plain,
    OAuth,
    Billing,
    Relay,
}

impl Dialect {
    pub fn of(path: &str) -> Self {
        match path.split('/').nth(1).unwrap_or_default() {
            "oauth" if path != "/oauth/clients" => Self::OAuth,
            "v1" => Self::Billing,
            "api" | "proxy" => Self::Relay,
            _ => Self::Plain,
        }
    }

    fn code_for(self, status: StatusCode) -> &'static str {
        match (self, status.as_u16()) {
            (Self::Relay, 401) => "UNAUTHORIZED",
            (Self::Relay, 403) => "FORBIDDEN",
            (Self::Relay, 404) => "NOT_FOUND",
            (Self::Relay, 409) => "CONFLICT",
            (Self::Relay, 429) => "RATE_LIMIT_EXCEEDED",
            (Self::Relay, 502) => "UPSTREAM_ERROR",
            (Self::Relay, 504) => "UPSTREAM_TIMEOUT",
            (Self::Relay, 500..) => "INTERNAL_ERROR",
            (Self::Relay, _) => "INVALID_REQUEST",
            (Self::Billing, 401) => "invalid_api_key",
            (Self::Billing, 403) => "insufficient_permissions",
            (Self::Billing, 409) => "idempotency_conflict",
            (Self::Billing, 429) => "rate_limited",
            (Self::Billing, 500..) => "service_unavailable",
            (_, 404) => "not_found",
            (_, 429 | 500..) => "temporarily_unavailable",
            _ => "invalid_request",
        }
    }

    pub fn schema(self) -> Value {
        let (text, object) =
            (json!({"type": "string"}), |fields| json!({"type": "object", "properties": fields}));
        let coded = |code: &str| {
            object(json!({code: text, "message": text, "details": {"type": "object"}}))
        };
        match self {
            Self::Plain => object(json!({"error": text})),
            Self::OAuth => object(json!({"error": text, "error_description": text})),
            Self::Billing => coded("error"),
            Self::Relay => object(json!({"error": coded("code")})),
        }
    }
}

impl ApiError {
    pub fn new(status: StatusCode, error: impl Display) -> Self {
        Self {
            status,
            error: error.to_string(),
            code: None,
            fields: Box::default(),
            retry_after: None,
        }
    }

    pub fn bad_request(error: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    pub fn turned_off(feature: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, format_args!("{feature} is not configured here"))
    }

    pub fn role_too_low(needed: Role, has: Role) -> Self {
        Self::new(StatusCode::FORBIDDEN, "This admin key's role is too low")
            .with("requiredRole", needed)
            .with("currentRole", has)
    }

    pub fn too_many(why: impl Display, retry_after: u64) -> Self {
        Self { retry_after: Some(retry_after), ..Self::new(StatusCode::TOO_MANY_REQUESTS, why) }
    }

    pub fn coded(self, code: &'static str) -> Self {
        Self { code: Some(code), ..self }
    }

    pub fn with(mut self, field: &str, value: impl Serialize) -> Self {
        self.fields.insert(field.into(), serde_json::to_value(value).unwrap_or_default());
        self
    }

    pub fn render(self, dialect: Dialect) -> Response {
        let (code, message) = (self.code.unwrap_or(dialect.code_for(self.status)), self.error);
        let mut body = match dialect {
            Dialect::Plain => json!({"error": message}),
            Dialect::OAuth => json!({"error": code, "error_description": message}),
            Dialect::Billing => json!({"error": code, "message": message}),
            Dialect::Relay => json!({"code": code, "message": message}),
        };
        self.fields.into_iter().for_each(|(field, value)| body[field] = value);
        let body = if dialect == Dialect::Relay { json!({"error": body}) } else { body };
        (
            self.status,
            self.retry_after.map(|seconds| [(RETRY_AFTER, seconds.to_string())]),
            Json(body),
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

impl From<AccountError> for ApiError {
    fn from(error: AccountError) -> Self {
        match error {
            AccountError::NotFound(_) => Self::new(StatusCode::NOT_FOUND, error),
            AccountError::Invalid(_) => Self::bad_request(error),
            AccountError::Conflict(_) => Self::new(StatusCode::CONFLICT, error),
            AccountError::Store(error) => error.into(),
        }
    }
}

impl From<InvalidInput> for ApiError {
    fn from(error: InvalidInput) -> Self {
        Self::bad_request(error)
    }
}

impl From<AdminKeyError> for ApiError {
    fn from(error: AdminKeyError) -> Self {
        match error {
            AdminKeyError::Store(error) => error.into(),
            _ => Self::bad_request(error),
        }
    }
}

impl From<TokenError> for ApiError {
    fn from(error: TokenError) -> Self {
        match error {
            TokenError::TooLong | TokenError::WrongPrefix { .. } => Self::bad_request(error),
            TokenError::NotSignedHere => Self::new(StatusCode::CONFLICT, error),
            TokenError::Account(error) => error.into(),
        }
    }
}

impl From<SignInError> for ApiError {
    fn from(error: SignInError) -> Self {
        match error {
            SignInError::Invalid => Self::new(StatusCode::UNAUTHORIZED, error),
            SignInError::Throttled { retry_after } => Self::too_many(error, retry_after.into()),
            SignInError::Store(error) => error.into(),
        }
    }
}

impl From<OAuthError> for ApiError {
    fn from(error: OAuthError) -> Self {
        match error {
            OAuthError::Refused(code @ "invalid_client", why) => {
                Self::new(StatusCode::UNAUTHORIZED, why).coded(code)
            }
            OAuthError::Refused(code, why) => Self::bad_request(why).coded(code),
            OAuthError::Account(error) => error.into(),
        }
    }
}
