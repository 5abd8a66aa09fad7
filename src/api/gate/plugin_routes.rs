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
    let shown = parts.headers.iter().filter(|(name, _)| !is_credential(name));
    let request = HttpRequest {
        method: parts.method.to_string(),
        url: parts.uri.path_and_query().map(ToString::to_string).unwrap_or_default(),
        headers: shown
            .map(|(name, value)| {
                (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into())
            })
            .collect(),
        body: String::from_utf8_lossy(
            &app.bodies.read(body, app.settings.limits.body_bytes).await?,
        )
        .into(),
    };
    let failed =
        |why: &dyn std::fmt::Display| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, why);
    let answer = app
        .plugins
        .on_request(request)
        .await
        .map_err(|refusal| failed(&refusal))?
        .ok_or_else(not_found)?;
    let unsound = || failed(&"A plugin's answer is not valid HTTP");
    let status = StatusCode::from_u16(answer.status)
        .ok()
        .filter(|status| (200..600).contains(&status.as_u16()))
        .ok_or_else(unsound)?;
    let headers =
        answer.headers.iter().map(|(name, value)| Some((name.parse().ok()?, value.parse().ok()?)));
    Ok((status, headers.collect::<Option<HeaderMap>>().ok_or_else(unsound)?, answer.body)
        .into_response())
}
