//! Offers the plugins a request that no route has taken.

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};

use crate::api::App;
use crate::api::http::error::{ApiError, ApiResult};
use crate::net::headers::is_credential;
use crate::plugin::{Hook, HttpRequest};

pub async fn offer(app: &App, request: Request) -> ApiResult<Response> {
    let why = match request.uri().path() {
        "/mcp" => "Not found: no MCP server is configured here",
        "/proxy" | "/api/auth/register" if app.relay.is_none() => {
            "Not found: the relay is not configured here"
        }
        _ => "Not found",
    };
    let not_found = || ApiError::new(StatusCode::NOT_FOUND, why);
    if !app.plugins.has(Hook::OnRequest) {
        return Err(not_found());
    }
    let (parts, body) = request.into_parts();
    let body = app.bodies.read(body, app.settings.limits.body_bytes).await?;
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let headers = parts.headers.iter().filter(|(name, _)| !is_credential(name));
    let request = HttpRequest {
        method: parts.method.to_string(),
        url: parts.uri.path_and_query().map(ToString::to_string).unwrap_or_default(),
        headers: headers.map(|(name, value)| (name.to_string(), text(value.as_bytes()))).collect(),
        body: text(&body),
    };
    let answer = app.plugins.on_request(request).await.map_err(plugin_failed)?;
    let answer = answer.ok_or_else(not_found)?;

    let invalid = || plugin_failed("A plugin's answer is not valid HTTP");
    let status = StatusCode::from_u16(answer.status).ok();
    let status =
        status.filter(|status| (200..600).contains(&status.as_u16())).ok_or_else(invalid)?;
    let headers =
        answer.headers.iter().map(|(name, value)| Some((name.parse().ok()?, value.parse().ok()?)));
    let headers = headers.collect::<Option<HeaderMap>>().ok_or_else(invalid)?;
    Ok((status, headers, answer.body).into_response())
}

fn plugin_failed(why: impl std::fmt::Display) -> ApiError {
    ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, why)
}
