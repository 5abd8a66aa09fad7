//! The documents by which a client discovers the OAuth server.

use axum::Json;
use schemars::JsonSchema;
use serde::Serialize;

use super::server::{AUTH_METHODS, issuer, require_oauth};
use crate::api::http::context::Context;
use crate::api::http::error::ApiResult;
use crate::api::http::extract::NoInput;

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

pub async fn server_metadata(ctx: Context, _: NoInput) -> ApiResult<Json<ServerMetadata>> {
    let issuer = issuer(&ctx.app, &ctx.parts.headers);
    let endpoint = |name| format!("{}/oauth/{name}", issuer.trim_end_matches('/'));
    Ok(Json(ServerMetadata {
        authorization_endpoint: endpoint("authorize"),
        token_endpoint: endpoint("token"),
        registration_endpoint: endpoint("register"),
        revocation_endpoint: endpoint("revoke"),
        scopes_supported: require_oauth(&ctx.app)?.settings.scopes.clone(),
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
    Context { app, parts, .. }: Context,
    _: NoInput,
) -> ApiResult<Json<ResourceMetadata>> {
    Ok(Json(ResourceMetadata {
        resource: app.base_url(&parts.headers) + "/mcp",
        resource_name: app.settings.name.clone(),
        authorization_servers: [issuer(&app, &parts.headers)],
        scopes_supported: require_oauth(&app)?.settings.scopes.clone(),
        bearer_methods_supported: ["header"],
    }))
}
