//! A route is declared once. Its dispatch, its access check and its OpenAPI entry all come from
//! that, and from the types of its handler.

use std::marker::PhantomData;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use axum::Json;
use axum::extract::{FromRequestParts, RawPathParams, Request};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{Method, StatusCode};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use url::form_urlencoded;

use super::access::{Access, RateLimitStatus};
use super::error::{ApiError, ApiResult, Dialect};
use super::extract::{form_to_json, parse_json, parse_query};
use super::spelling::Spelling;
use crate::accounts::Idempotency;
use crate::api::App;
use crate::auth::{AdminKey, Role};
use crate::config::Limits;
use crate::model::secret::Digest;
use crate::relay::Tenant;
use crate::usage::AuditEvent;
use crate::usage::audit::action::{Actor, AuditAction};

/// What every handler is given beside its input.
pub struct Ctx {
    pub app: Arc<App>,
    pub parts: Parts,
    pub admin: Option<AdminKey>,
    pub tenant: Option<Box<Tenant>>,
    /// Added to the message of each audit event.
    pub audit_suffix: &'static str,
    pub address: IpAddr,
    pub body: Bytes,
    /// With the parameters of the path.
    pub query: String,
}

/// What a handler returns.
pub trait Output: IntoResponse {
    const STATUS: StatusCode = StatusCode::OK;
    type Body: JsonSchema;
}

pub struct Created<T>(pub T);

/// A response made by hand, whose JSON form is a `T`.
pub struct RawResponse<T>(Response, PhantomData<fn() -> T>);

type Handler = Box<dyn Fn(Ctx) -> BoxFuture<'static, ApiResult<Response>> + Send + Sync>;
type Describe = fn(&mut SchemaGenerator) -> (Schema, Schema);

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub access: Access,
    pub summary: &'static str,
    pub status: StatusCode,
    /// The schemas of the input and of the output.
    pub describe: Describe,
    pub body_limit: fn(&Limits) -> usize,
    /// Turns another form of body into JSON.
    pub convert: Option<fn(Bytes) -> ApiResult<Bytes>>,
    denied: Option<&'static str>,
    handler: Handler,
}

impl Route {
    /// The input is the query and the path's parameters of a GET, and otherwise the JSON body.
    pub fn new<I, O, F>(
        method: Method,
        path: &'static str,
        access: Access,
        summary: &'static str,
        handler: fn(Ctx, I) -> F,
    ) -> Self
    where
        I: DeserializeOwned + JsonSchema + 'static,
        O: Output + 'static,
        F: Future<Output = ApiResult<O>> + Send + 'static,
    {
        let spelling = OnceLock::new();
        let handler = move |ctx: Ctx| {
            let depth = ctx.app.settings.limits.json_depth;
            let input = match ctx.parts.method {
                Method::GET | Method::HEAD => parse_query(&ctx.query),
                _ if matches!(access, Access::Role(_)) => spelling
                    .get_or_init(Spelling::of::<I>)
                    .check(&ctx.body, depth)
                    .and_then(|()| parse_json(&ctx.body, depth)),
                _ => parse_json(&ctx.body, depth),
            };
            match input {
                Ok(input) => handler(ctx, input).map(|output| output.map(O::into_response)).boxed(),
                Err(error) => std::future::ready(Err(error)).boxed(),
            }
        };
        Self {
            method,
            path,
            access,
            summary,
            status: O::STATUS,
            describe: |generator| (I::json_schema(generator), generator.subschema_for::<O::Body>()),
            body_limit: |limits| limits.body_bytes,
            convert: None,
            denied: None,
            handler: Box::new(handler),
        }
    }

    pub fn importing(self, convert: fn(Bytes) -> ApiResult<Bytes>) -> Self {
        Self { convert: Some(convert), body_limit: |limits| limits.import_bytes, ..self }
    }

    pub fn taking_forms(self) -> Self {
        Self { convert: Some(form_to_json), ..self }
    }

    /// Each of its errors has this field too, set to false.
    pub fn denying(self, field: &'static str) -> Self {
        Self { denied: Some(field), ..self }
    }

    pub async fn serve(&self, app: Arc<App>, request: Request, address: IpAddr) -> Response {
        let mut standing = None;
        let served = self.try_serve(app, request, address, &mut standing).await;
        let mut response = served.unwrap_or_else(|error| {
            self.denied
                .iter()
                .fold(error, |error, field| error.with(field, false))
                .render(Dialect::of(self.path))
        });
        response.headers_mut().extend(standing.into_iter().flat_map(RateLimitStatus::headers));
        response
    }

    async fn try_serve(
        &self,
        app: Arc<App>,
        request: Request,
        address: IpAddr,
        standing: &mut Option<RateLimitStatus>,
    ) -> ApiResult<Response> {
        let (mut parts, body) = request.into_parts();
        let in_path = RawPathParams::from_request_parts(&mut parts, &())
            .await
            .map_err(|rejection| ApiError::bad_request(rejection.body_text()))?;
        let query =
            form_urlencoded::Serializer::new(parts.uri.query().unwrap_or_default().to_owned())
                .extend_pairs(&in_path)
                .finish();
        let mut ctx = Ctx {
            app,
            parts,
            admin: None,
            tenant: None,
            address,
            body: Bytes::new(),
            query,
            audit_suffix: "",
        };
        ctx.sign_in(self.access, standing).await?;
        ctx.body = ctx.app.bodies.read(body, (self.body_limit)(&ctx.app.settings.limits)).await?;
        if let Some(convert) = self.convert {
            ctx.body = convert(ctx.body)?;
        }
        (self.handler)(ctx).await
    }
}

impl Ctx {
    pub fn actor(&self) -> Actor<'_> {
        self.admin.as_ref().map_or(Actor::Customer, |admin| Actor::Admin(&admin.mask))
    }

    pub async fn audit_action(&self, action: AuditAction<'_>, message: impl Into<String>) {
        let message = message.into() + self.audit_suffix;
        self.app.usage.audit.record_action(self.actor(), action, message).await;
    }

    /// A repeat of a request changes nothing, so it is not recorded.
    pub async fn audit_action_once(
        &self,
        idempotency: Idempotency,
        action: AuditAction<'_>,
        message: String,
    ) {
        if !idempotency.is_repeat() {
            self.audit_action(action, message).await;
        }
    }

    pub fn role(&self) -> Role {
        self.admin.as_ref().map_or(Role::Viewer, |admin| admin.role)
    }

    pub async fn audit(&self, kind: &str, message: String, metadata: serde_json::Value) {
        self.app
            .usage
            .audit
            .record(AuditEvent::new(
                kind,
                self.actor().name(),
                message + self.audit_suffix,
                metadata,
            ))
            .await;
    }

    pub async fn audit_once(
        &self,
        idempotency: Idempotency,
        kind: &str,
        message: String,
        metadata: serde_json::Value,
    ) {
        if !idempotency.is_repeat() {
            self.audit(kind, message, metadata).await;
        }
    }

    /// Reads the body again, for other fields than the handler's input has.
    pub fn reread<T: DeserializeOwned>(&self) -> ApiResult<T> {
        parse_json(&self.body, usize::MAX)
    }

    /// The same for each repeat of a request that has an `Idempotency-Key`.
    pub async fn idempotency(&self) -> ApiResult<Idempotency> {
        let header = |name| self.parts.headers.get(name).map(|value| value.as_bytes());
        let Some((key, admin)) = header("idempotency-key").zip(header("x-admin-key")) else {
            return Ok(Idempotency::none());
        };
        // Parsed and written again, so that spacing and the order of fields do not count.
        let mut body: serde_json::Value = self.reread()?;
        body.sort_all_objects();
        let uri = &self.parts.uri;
        let request = Digest::of(
            format!("{}?{} {body}", uri.path(), uri.query().unwrap_or_default()).as_bytes(),
        );
        Ok(self.app.directory.idempotency.claim(admin, key, request).await?)
    }
}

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

/// For a route that takes nothing.
#[derive(serde::Deserialize, JsonSchema)]
pub struct Nothing {}

/// A result, with a sentence for a person to read.
#[derive(Serialize, JsonSchema)]
pub struct WithMessage<T> {
    #[serde(flatten)]
    pub result: T,
    pub message: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Done {
    ok: bool,
}

pub type Reply<T> = ApiResult<Json<WithMessage<T>>>;

pub fn with_message<T>(result: T, message: impl Into<String>) -> Reply<T> {
    Ok(Json(WithMessage { result, message: message.into() }))
}

pub fn done(message: &str) -> Reply<Done> {
    with_message(Done { ok: true }, message)
}
