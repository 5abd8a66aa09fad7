//! OAuth's metadata, registration and tokens.

pub mod authorize;

use axum::Json;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{AUTHORIZATION, CACHE_CONTROL};
use http::{HeaderMap, StatusCode};
use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;

use super::App;
use super::http::error::{ApiError, ApiResult};
use super::http::paging::{self, Paging};
use super::http::route::{Created, Ctx, Nothing, RawResponse};
use crate::auth::Role;
use crate::auth::oauth::{Client, OAuth, OAuthError, Registration, Tokens};
use crate::model::ids::{AccountId, KeyId};
use crate::model::refusal::Refusal;
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::model::token::Credential;
use crate::model::usage::Payer;

/// By the client's address. A hosted client has many users behind one.
const REGISTRATIONS_A_MINUTE: u32 = 120;
const EXCHANGES_A_MINUTE: u32 = 1200;

const AUTH_METHODS: [&str; 3] = ["none", "client_secret_post", "client_secret_basic"];

impl App {
    fn oauth(&self) -> ApiResult<&OAuth> {
        self.auth.oauth.as_ref().ok_or_else(|| ApiError::turned_off("OAuth"))
    }

    fn issuer(&self, headers: &HeaderMap) -> String {
        self.auth
            .oauth
            .as_ref()
            .and_then(|oauth| oauth.settings.issuer.clone())
            .unwrap_or_else(|| self.base_url(headers))
    }

    /// What a token is for: `/mcp`, or all of the gate.
    fn check_resource(
        &self,
        headers: &HeaderMap,
        resource: Option<&str>,
    ) -> Result<(), OAuthError> {
        let same = |one: &str, other: &str| {
            Url::parse(one.trim_end_matches('/'))
                .ok()
                .zip(Url::parse(other).ok())
                .is_some_and(|(one, other)| one == other)
        };
        let base = self.base_url(headers);
        match resource
            .is_none_or(|resource| same(resource, &base) || same(resource, &format!("{base}/mcp")))
        {
            true => Ok(()),
            false => {
                Err(OAuthError::new("invalid_target", format!("The resource here is {base}/mcp")))
            }
        }
    }

    /// Whose key this is, if it is a key that works.
    async fn payer_of(&self, key: &Secret) -> ApiResult<Option<Payer>> {
        let caller = self
            .directory
            .callers
            .identify_current(&Credential::Key(
                Secret::from(key.expose().trim().to_owned()).digest(),
            ))
            .await?;
        Ok(caller
            .filter(|caller| caller.check_usable(Time::now()).is_ok())
            .map(|caller| caller.payer()))
    }

    /// The status and `WWW-Authenticate` with which OAuth refuses, if it has a way to.
    pub fn challenge(
        &self,
        headers: &HeaderMap,
        refusal: &Refusal,
    ) -> Option<(StatusCode, String)> {
        let scopes = &self.auth.oauth.as_ref()?.settings.scopes;
        let (status, error) = match refusal {
            Refusal::MissingKey => (StatusCode::UNAUTHORIZED, ""),
            Refusal::InvalidKey | Refusal::KeyExpired => {
                (StatusCode::UNAUTHORIZED, r#"error="invalid_token", "#)
            }
            Refusal::InsufficientScope => {
                (StatusCode::FORBIDDEN, r#"error="insufficient_scope", "#)
            }
            _ => return None,
        };
        let scope = scopes
            .iter()
            .find(|scope| *scope == "tools:*")
            .cloned()
            .unwrap_or_else(|| scopes.join(" "));
        let metadata =
            format!("{}/.well-known/oauth-protected-resource/mcp", self.base_url(headers));
        Some((status, format!(r#"Bearer {error}resource_metadata="{metadata}", scope="{scope}""#)))
    }
}

#[derive(Serialize, JsonSchema)]
pub struct ServerMetadata {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    registration_endpoint: String,
    revocation_endpoint: String,
    scopes_supported: Vec<String>,
    response_types_supported: [&'static str; 1],
    grant_types_supported: [&'static str; 2],
    code_challenge_methods_supported: [&'static str; 1],
    token_endpoint_auth_methods_supported: [&'static str; 3],
    authorization_response_iss_parameter_supported: bool,
    client_id_metadata_document_supported: bool,
}

pub async fn server_metadata(ctx: Ctx, _: Nothing) -> ApiResult<Json<ServerMetadata>> {
    let issuer = ctx.app.issuer(&ctx.parts.headers);
    let endpoint = |name| format!("{}/oauth/{name}", issuer.trim_end_matches('/'));
    Ok(Json(ServerMetadata {
        authorization_endpoint: endpoint("authorize"),
        token_endpoint: endpoint("token"),
        registration_endpoint: endpoint("register"),
        revocation_endpoint: endpoint("revoke"),
        scopes_supported: ctx.app.oauth()?.settings.scopes.clone(),
        response_types_supported: ["code"],
        grant_types_supported: ["authorization_code", "refresh_token"],
        code_challenge_methods_supported: ["S256"],
        token_endpoint_auth_methods_supported: AUTH_METHODS,
        authorization_response_iss_parameter_supported: true,
        client_id_metadata_document_supported: true,
        issuer,
    }))
}

#[derive(Serialize, JsonSchema)]
pub struct ResourceMetadata {
    resource: String,
    resource_name: String,
    authorization_servers: [String; 1],
    scopes_supported: Vec<String>,
    bearer_methods_supported: [&'static str; 1],
}

pub async fn resource_metadata(
    Ctx { app, parts, .. }: Ctx,
    _: Nothing,
) -> ApiResult<Json<ResourceMetadata>> {
    Ok(Json(ResourceMetadata {
        resource: app.base_url(&parts.headers) + "/mcp",
        resource_name: app.settings.name.clone(),
        authorization_servers: [app.issuer(&parts.headers)],
        scopes_supported: app.oauth()?.settings.scopes.clone(),
        bearer_methods_supported: ["header"],
    }))
}

#[derive(Serialize, JsonSchema)]
pub struct Registered {
    client_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_secret: Option<String>,
    /// It never does.
    client_secret_expires_at: u8,
    client_id_issued_at: i64,
    client_name: String,
    redirect_uris: Vec<String>,
    grant_types: Vec<String>,
    response_types: [&'static str; 1],
    token_endpoint_auth_method: String,
    scope: String,
}

pub async fn register(ctx: Ctx, registration: Registration) -> ApiResult<Created<Registered>> {
    let oauth = ctx.app.oauth()?;
    ctx.throttle_address(*b"\0registr", REGISTRATIONS_A_MINUTE).await?;
    let payer = match &registration.api_key {
        Some(key) => Some(
            ctx.app
                .payer_of(key)
                .await?
                .ok_or(OAuthError::new("invalid_client_metadata", "api_key is not a valid key"))?,
        ),
        None => None,
    };
    let method = registration.token_endpoint_auth_method.clone();
    let (client, secret) = oauth.register(registration, payer).await?;
    // Anyone may register without a key, and must not fill the audit log by it.
    if let Some(payer) = payer {
        let metadata = json!({"clientName": client.name, "accountId": payer.0});
        ctx.audit(
            "oauth.client_registered",
            format!("An OAuth client was registered for {}", payer.0),
            metadata,
        )
        .await;
    }
    Ok(Created(Registered {
        client_id: client.id,
        client_secret: secret.map(|secret| secret.expose().into()),
        client_secret_expires_at: 0,
        client_id_issued_at: client.created_at.second(),
        client_name: client.name,
        redirect_uris: client.redirect_uris,
        grant_types: client.grant_types,
        response_types: ["code"],
        token_endpoint_auth_method: method.unwrap_or(AUTH_METHODS[1].into()),
        scope: client.scope,
    }))
}

#[derive(Deserialize, JsonSchema)]
pub struct TokenRequest {
    grant_type: String,
    client_id: Option<String>,
    client_secret: Option<Secret>,
    code: Option<Secret>,
    redirect_uri: Option<String>,
    code_verifier: Option<String>,
    refresh_token: Option<Secret>,
    scope: Option<String>,
    resource: Option<String>,
}

pub async fn token(ctx: Ctx, request: TokenRequest) -> ApiResult<RawResponse<Tokens>> {
    let (oauth, headers) = (ctx.app.oauth()?, &ctx.parts.headers);
    let missing = |field| OAuthError::new("invalid_request", format!("{field} is missing"));
    if !["authorization_code", "refresh_token"].contains(&request.grant_type.as_str()) {
        return Err(OAuthError::new(
            "unsupported_grant_type",
            "Use authorization_code or refresh_token",
        )
        .into());
    }
    ctx.throttle_address(*b"\0token\0\0", EXCHANGES_A_MINUTE).await?;
    let (id, secret) = basic_login(headers)
        .or(request.client_id.map(|id| (id, request.client_secret)))
        .ok_or_else(|| missing("client_id"))?;
    let client = oauth.client(&id).await?;
    client.check_secret(secret.as_ref())?;
    ctx.app.check_resource(headers, request.resource.as_deref())?;

    let tokens = if request.grant_type == "refresh_token" {
        oauth
            .refresh(
                &client,
                &request.refresh_token.ok_or_else(|| missing("refresh_token"))?,
                request.scope.as_deref(),
            )
            .await?
    } else {
        let (code, verifier) = (
            request.code.ok_or_else(|| missing("code"))?,
            request.code_verifier.ok_or_else(|| missing("code_verifier"))?,
        );
        oauth.redeem(&client, &code, request.redirect_uri.as_deref(), &verifier).await?
    };
    let metadata = json!({"clientName": client.name, "grantType": request.grant_type});
    ctx.audit("oauth.token_issued", "An OAuth token was issued".into(), metadata).await;
    Ok(RawResponse::from(([(CACHE_CONTROL, "no-store")], Json(tokens))))
}

fn basic_login(headers: &HeaderMap) -> Option<(String, Option<Secret>)> {
    let (scheme, login) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let login = String::from_utf8(
        STANDARD.decode(login.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?,
    )
    .ok()?;
    let (id, secret) = login.split_once(':')?;
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Some((decoded(id), Some(decoded(secret).into())))
}

#[derive(Deserialize, JsonSchema)]
pub struct Revocation {
    token: Secret,
}

#[derive(Serialize, JsonSchema)]
pub struct Revoked {
    revoked: bool,
}

pub async fn revoke(ctx: Ctx, Revocation { token }: Revocation) -> ApiResult<Json<Revoked>> {
    let revoked = ctx.app.oauth()?.revoke(&token).await?;
    if revoked {
        ctx.audit("oauth.token_revoked", "An OAuth token was revoked".into(), json!({})).await;
    }
    Ok(Json(Revoked { revoked }))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShownClient {
    client_id: String,
    client_name: String,
    redirect_uris: Vec<String>,
    grant_types: Vec<String>,
    scope: String,
    created_at: Time,
    /// The id of the key that it was registered with.
    api_key_ref: Option<KeyId>,
    account_id: Option<AccountId>,
    client_secret_prefix: String,
}

/// The id of a client that was registered with a key is enough to get a token, so a viewer sees only its start.
pub async fn clients(ctx: Ctx, query: Paging) -> ApiResult<RawResponse<Vec<ShownClient>>> {
    ctx.app.oauth()?;
    let is_viewer = ctx.role() < Role::Admin;
    let show = move |client: Client| ShownClient {
        client_id: if is_viewer && client.payer.is_some() {
            format!("{:.16}...", client.id)
        } else {
            client.id
        },
        client_name: client.name,
        redirect_uris: client.redirect_uris,
        grant_types: client.grant_types,
        scope: client.scope,
        created_at: client.created_at,
        api_key_ref: client.payer.map(|payer| payer.1),
        account_id: client.payer.map(|payer| payer.0),
        client_secret_prefix: client.secret_prefix,
    };
    let read = move |cursor: String, limit| {
        let documents = ctx.app.backend.documents.clone();
        async move {
            let clients = documents.list_kind::<Client, String>(&cursor, limit).await?;
            Ok(clients.filter_map(|client| Some(show(client))))
        }
    };
    Ok(RawResponse::from(paging::items(query.limit, query.cursor, read).await?.into_array()))
}
