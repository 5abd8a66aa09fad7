//! `/api/auth`, `/api/projects`, and what an admin does to users.

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::api::admin::keys::name;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::parse_query;
use crate::api::http::route::{Created, Ctx, Nothing};
use crate::model::account::Email;
use crate::model::ids::{AccountId, ProjectId, UserId};
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;
use crate::relay::{KeyMode, Project, Tier, User};

/// From one address, and for one user.
const ATTEMPTS_A_MINUTE: u32 = 20;
const LOGINS_A_MINUTE: u32 = 10;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ShownUser {
    id: UserId,
    email: Email,
    created_at: Time,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ShownProject {
    id: ProjectId,
    name: String,
    api_key_preview: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    test_key_preview: Option<String>,
}

impl From<User> for ShownUser {
    fn from(User { id, email, created_at, .. }: User) -> Self {
        Self { id, email, created_at }
    }
}

impl From<Project> for ShownProject {
    fn from(project: Project) -> Self {
        Self {
            id: project.id,
            api_key_preview: project.key_preview(KeyMode::Live),
            test_key_preview: project.key_preview(KeyMode::Test),
            name: project.name,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Registration {
    email: Email,
    /// 8 to 1,024 characters.
    password: Secret,
    project_name: Option<String>,
}

/// The key is shown only this once.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NewProjectKey {
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<ShownUser>,
    project: ShownProject,
    api_key: String,
}

fn new_key((project, key): (Project, Secret)) -> NewProjectKey {
    NewProjectKey { user: None, project: project.into(), api_key: key.expose().into() }
}

pub async fn register(ctx: Ctx, registration: Registration) -> ApiResult<Created<NewProjectKey>> {
    if !ctx.relay()?.settings.is_registration_open {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "Registration is closed; ask the operator for an account",
        ));
    }
    ctx.throttle_address(*b"\0relayer", ATTEMPTS_A_MINUTE).await?;
    create(ctx, registration).await
}

pub async fn create(
    ctx: Ctx,
    Registration { email, password, project_name }: Registration,
) -> ApiResult<Created<NewProjectKey>> {
    if !(8..=1024).contains(&password.expose().chars().count()) {
        return Err(ApiError::bad_request("password: must be 8 to 1024 characters"));
    }
    let (user, project, key) =
        ctx.relay()?.register(email, password, name(project_name, "Default Project")?).await?;
    ctx.audit(
        "relay.user_created",
        format!("Relay user created: {}", user.id),
        json!({"userId": user.id}),
    )
    .await;
    Ok(Created(NewProjectKey { user: Some(user.into()), ..new_key((project, key)) }))
}

#[derive(Deserialize, JsonSchema)]
pub struct LogIn {
    email: Email,
    password: Secret,
}

#[derive(Serialize, JsonSchema)]
pub struct LoggedIn {
    /// A JWT that lasts seven days.
    token: String,
    user: ShownUser,
}

pub async fn log_in(ctx: Ctx, LogIn { email, password }: LogIn) -> ApiResult<Json<LoggedIn>> {
    let Digest(hash) = Digest::of(email.0.as_bytes());
    ctx.throttle_address(*b"\0relayer", ATTEMPTS_A_MINUTE).await?;
    ctx.throttle(
        AccountId(std::array::from_fn(|index| hash[index])),
        *b"\0log-ins",
        LOGINS_A_MINUTE,
    )
    .await?;
    let wrong = || ApiError::new(StatusCode::UNAUTHORIZED, "The address or the password is wrong");
    let (user, token) = ctx.relay()?.log_in(&email, password).await?.ok_or_else(wrong)?;
    Ok(Json(LoggedIn { token, user: user.into() }))
}

#[derive(Serialize, JsonSchema)]
pub struct Me {
    user: ShownUser,
    projects: Vec<ShownProject>,
    subscription: Subscription,
}

#[derive(Serialize, JsonSchema)]
struct Subscription {
    tier: Tier,
    limits: ShownLimits,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ShownLimits {
    requests_per_minute: u32,
    /// -1 is no limit.
    requests_per_day: i64,
    projects_max: usize,
}

async fn describe(ctx: &Ctx, user: User) -> ApiResult<Json<Me>> {
    let (projects, limits) =
        (ctx.relay()?.projects(&user.projects).await?, ctx.relay()?.limits(user.tier));
    let requests_per_day = if limits.per_day == 0 { -1 } else { limits.per_day.into() };
    let limits = ShownLimits {
        requests_per_minute: limits.per_minute,
        requests_per_day,
        projects_max: limits.projects,
    };
    Ok(Json(Me {
        projects: projects.into_iter().map(Into::into).collect(),
        subscription: Subscription { tier: user.tier, limits },
        user: user.into(),
    }))
}

pub async fn me(ctx: Ctx, _: Nothing) -> ApiResult<Json<Me>> {
    describe(&ctx, ctx.tenant()?.user.clone()).await
}

/// An agent's key must not be able to make itself another, with no policy.
fn logged_in(ctx: &Ctx) -> ApiResult<&User> {
    let tenant = ctx.tenant()?;
    tenant.key.is_none().then_some(&tenant.user).ok_or_else(|| {
        ApiError::new(StatusCode::FORBIDDEN, "This takes the token of a login, and not a key")
    })
}

#[derive(Deserialize, JsonSchema)]
pub struct NewProject {
    name: String,
}

pub async fn add_project(ctx: Ctx, body: NewProject) -> ApiResult<Created<NewProjectKey>> {
    Ok(Created(new_key(
        ctx.relay()?.add_project(logged_in(&ctx)?.id, name(Some(body.name), "")?).await?,
    )))
}

#[derive(Deserialize)]
struct InPath {
    id: ProjectId,
}

#[derive(Deserialize, JsonSchema)]
pub struct WantedKey {
    #[serde(default)]
    mode: KeyMode,
}

pub async fn issue_key(
    ctx: Ctx,
    WantedKey { mode }: WantedKey,
) -> ApiResult<Created<NewProjectKey>> {
    logged_in(&ctx)?;
    let project = ctx.project(Some(parse_query::<InPath>(&ctx.query)?.id)).await?;
    Ok(Created(new_key(ctx.relay()?.issue_key(project.id, mode).await?)))
}

#[derive(Deserialize, JsonSchema)]
pub struct SetTier {
    email: Email,
    tier: Tier,
}

pub async fn set_tier(ctx: Ctx, SetTier { email, tier }: SetTier) -> ApiResult<Json<Me>> {
    let user = ctx.relay()?.set_tier(&email, tier).await?;
    ctx.audit(
        "relay.tier_set",
        format!("Relay tier set: {}", user.id),
        json!({"userId": user.id, "tier": tier}),
    )
    .await;
    describe(&ctx, user).await
}
