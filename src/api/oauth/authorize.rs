//! `/oauth/authorize`, and the consent page behind it.

use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::{CACHE_CONTROL, LOCATION};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;

use crate::api::http::error::ApiResult;
use crate::api::http::route::{Ctx, RawResponse};
use crate::auth::oauth::{Approval, Client, OAuthError};
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::model::usage::Payer;
use crate::web::Consent;

const SEAL: &str = "consent_";
const PAGE_LIFETIME: Duration = Duration::from_secs(1800);
const VISITS_A_MINUTE: u32 = 240;

#[derive(Deserialize, JsonSchema)]
pub struct Authorize {
    response_type: String,
    client_id: String,
    redirect_uri: String,
    code_challenge: String,
    code_challenge_method: Option<String>,
    scope: Option<String>,
    state: Option<String>,
    resource: Option<String>,
}

/// A request that has been checked. The consent page carries it, sealed.
#[derive(Serialize, Deserialize)]
struct Checked {
    client: String,
    redirect_uri: String,
    challenge: String,
    scope: String,
    state: Option<String>,
    expires_at: Time,
}

/// Nobody is sent to a URI until it is known to be the client's.
pub async fn authorize(ctx: Ctx, request: Authorize) -> ApiResult<RawResponse<String>> {
    let oauth = ctx.app.oauth()?;
    ctx.throttle_address(*b"\0consent", VISITS_A_MINUTE).await?;
    let invalid = |why| Err(OAuthError::new("invalid_request", why).into());
    if request.response_type != "code" {
        return Err(
            OAuthError::new("unsupported_response_type", "response_type must be code").into()
        );
    }
    if request.code_challenge.len() != 43
        || request.code_challenge_method.is_some_and(|method| method != "S256")
    {
        return invalid("code_challenge must be made with S256".to_owned());
    }
    let client = match oauth.client(&request.client_id).await {
        Err(OAuthError::Refused(_, why)) => return invalid(why),
        client => client?,
    };
    if !client.may_return_to(&request.redirect_uri) {
        return invalid("redirect_uri is not one of the client's".into());
    }

    let mut checked = Checked {
        client: request.client_id,
        redirect_uri: request.redirect_uri,
        challenge: request.code_challenge,
        scope: String::new(),
        state: request.state,
        expires_at: Time::now().after(PAGE_LIFETIME),
    };
    let scope = ctx
        .app
        .check_resource(&ctx.parts.headers, request.resource.as_deref())
        .and_then(|()| oauth.narrow(request.scope.as_deref(), &client.scope));
    checked.scope = match scope {
        Err(OAuthError::Refused(code, why)) => {
            return send_back(&ctx, &checked, &[("error", code), ("error_description", &why)]);
        }
        scope => scope?,
    };
    let holder = match client.payer {
        Some(Payer(account, key)) => ctx.app.directory.accounts.load_key(account, key).await?,
        None => None,
    };
    match client.payer.filter(|_| holder.is_some_and(|holder| holder.key().is_active())) {
        Some(payer) => approve(&ctx, &client, checked, payer).await,
        None => Ok(ask(&ctx, &client, &checked, None)),
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct Decision {
    /// As the page has it.
    request: String,
    key: Option<Secret>,
    /// Present if the person said no.
    deny: Option<String>,
}

pub async fn decide(ctx: Ctx, decision: Decision) -> ApiResult<RawResponse<String>> {
    let oauth = ctx.app.oauth()?;
    ctx.throttle_address(*b"\0consent", VISITS_A_MINUTE).await?;
    let checked = ctx
        .app
        .auth
        .sealer
        .open::<Checked>(SEAL, decision.request.as_bytes())
        .filter(|checked| checked.expires_at > Time::now());
    let checked = checked.ok_or(OAuthError::new(
        "invalid_request",
        "This page has expired; start again from the application",
    ))?;
    if decision.deny.is_some() {
        return send_back(&ctx, &checked, &[("error", "access_denied")]);
    }
    let client = oauth.client(&checked.client).await?;
    let Some(payer) = ctx.app.payer_of(&decision.key.unwrap_or(String::new().into())).await? else {
        return Ok(ask(
            &ctx,
            &client,
            &checked,
            Some("That key is not valid. Check that you copied all of it."),
        ));
    };
    let metadata = json!({"clientId": client.id, "clientName": client.name, "accountId": payer.0, "scope": checked.scope});
    ctx.audit("oauth.approved", format!("An OAuth client was approved for {}", payer.0), metadata)
        .await;
    approve(&ctx, &client, checked, payer).await
}

async fn approve(
    ctx: &Ctx,
    client: &Client,
    checked: Checked,
    payer: Payer,
) -> ApiResult<RawResponse<String>> {
    let approval = Approval { client: client.id.clone(), payer, scope: checked.scope.clone() };
    let code = ctx
        .app
        .oauth()?
        .issue_code(client, approval, checked.redirect_uri.clone(), checked.challenge.clone())
        .await?;
    send_back(ctx, &checked, &[("code", code.expose())])
}

fn ask(
    ctx: &Ctx,
    client: &Client,
    checked: &Checked,
    problem: Option<&str>,
) -> RawResponse<String> {
    let place = |uri: &str| {
        let url = Url::parse(uri).ok()?;
        Some(if url.scheme().starts_with("http") {
            url.host_str()?.to_owned()
        } else {
            format!("{}://", url.scheme())
        })
    };
    let page = Consent {
        service: &ctx.app.settings.name,
        client: &client.name,
        published_by: place(&client.id).as_deref(),
        returns_to: &place(&checked.redirect_uri).unwrap_or_default(),
        scope: &checked.scope,
        sealed_request: &ctx.app.auth.sealer.seal(SEAL, checked).unwrap_or_default(),
        offers_sign_up: ctx.app.terms.get().signup.is_some(),
        problem,
    }
    .into_response();
    RawResponse::from(page)
}

fn send_back(
    ctx: &Ctx,
    checked: &Checked,
    answer: &[(&str, &str)],
) -> ApiResult<RawResponse<String>> {
    let mut url = Url::parse(&checked.redirect_uri)
        .map_err(|error| OAuthError::new("invalid_request", error.to_string()))?;
    let state = checked.state.as_ref().map(|state| ("state", state));
    url.query_pairs_mut()
        .extend_pairs(answer)
        .extend_pairs(state)
        .append_pair("iss", &ctx.app.issuer(&ctx.parts.headers));
    let redirect: Response =
        (StatusCode::FOUND, [(LOCATION, url.as_str()), (CACHE_CONTROL, "no-store")])
            .into_response();
    Ok(RawResponse::from(redirect))
}
