//! `/teams`.

use axum::Json;
use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::accounts::{KeyHolder, KeyIndex, TeamSettings};
use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::output::{
    Acknowledgement, Created, MessageResult, RawResponse, WithMessage, acknowledge, with_message,
};
use crate::api::http::paging::{self, Paging, list_of};
use crate::model::credits::Credits;
use crate::model::ids::TeamId;
use crate::model::key_record::Counters;
use crate::model::ledger::Book;
use crate::model::secret::Secret;
use crate::model::sharing::Team;
use crate::store::Page;
use crate::usage::audit::action::AuditAction;

const MAX_CONCURRENT_READS: usize = 16;
const AUDITED_FIELDS: [&str; 5] = ["name", "description", "budget", "quota", "tags"];

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TeamView {
    #[serde(flatten)]
    team: Team,
    member_keys: Vec<String>,
    total_spent: i64,
    #[serde(flatten)]
    counters: Counters,
}

#[derive(Serialize, JsonSchema)]
pub struct TeamResponse {
    team: TeamView,
}

async fn members(ctx: &Context, team: TeamId) -> ApiResult<Vec<Member>> {
    let read = |cursor: String, limit| async move {
        ctx.app.directory.keys.list(&KeyIndex::Team(team), &cursor, limit).await
    };
    let member = |(holder, book): (KeyHolder, Book)| Member {
        key_masked: holder.key().masked(),
        name: holder.key().name.clone(),
        credits: book.balance(),
        total_spent: book.spent,
        total_calls: book.calls,
    };
    let page = paging::collect(None, None, read).await?;
    Ok(page.items.into_iter().map(member).collect())
}

async fn team_view(ctx: &Context, team: Team) -> ApiResult<TeamView> {
    let book = ctx.app.directory.balances.book(team.id.book()).await?;
    let members = members(ctx, team.id).await?;
    Ok(TeamView {
        team,
        member_keys: members.into_iter().map(|member| member.key_masked).collect(),
        total_spent: book.spent,
        counters: Counters::of(&book, ctx.app.now()),
    })
}

list_of!(Teams { teams: TeamView });

pub async fn list(ctx: Context, query: Paging) -> ApiResult<RawResponse<Teams>> {
    let directory = &ctx.app.directory;
    let read = |cursor: String, limit| async move { directory.teams.list(&cursor, limit).await };
    let page = paging::collect(query.limit, query.cursor, read).await?;
    let mut items = Vec::new();
    for teams in page.items.chunks(MAX_CONCURRENT_READS) {
        items.extend(try_join_all(teams.iter().map(|team| team_view(&ctx, team.clone()))).await?);
    }
    let teams = paging::listed(Page { items, cursor: page.cursor });
    Ok(RawResponse::from(teams.into_object(json!({}), "teams")))
}

pub async fn create(
    ctx: Context,
    body: TeamSettings,
) -> ApiResult<Created<WithMessage<TeamResponse>>> {
    let team = ctx.app.directory.teams.create_from(&body).await?;
    let action =
        AuditAction::TeamCreated { team_id: team.id, name: &team.name, budget: team.budget };
    ctx.audit(action, format!("Team created: {}", team.name)).await;
    let result = TeamResponse { team: team_view(&ctx, team).await? };
    Ok(Created(WithMessage { result, message: "Team created".into() }))
}

pub async fn update(ctx: Context, body: TeamSettings) -> MessageResult<TeamResponse> {
    let teams = &ctx.app.directory.teams;
    let id = body.team_id.as_deref().ok_or_else(|| ApiError::bad_request("teamId: is missing"))?;
    let team_id = teams.get(id).await?.id;
    let mut changes: serde_json::Map<_, _> = ctx.reread()?;
    changes.retain(|field, _| AUDITED_FIELDS.contains(&field.as_str()));
    let team = teams.configure(team_id, &body).await?;
    let action = AuditAction::TeamUpdated { team_id, changes };
    ctx.audit(action, format!("Team updated: {}", team.name)).await;
    with_message(TeamResponse { team: team_view(&ctx, team).await? }, "Team updated")
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NamedTeam {
    team_id: String,
}

pub async fn delete(ctx: Context, body: NamedTeam) -> MessageResult<Acknowledgement> {
    let team = ctx.app.directory.teams.delete(&body.team_id).await?;
    let action = AuditAction::TeamDeleted { team_id: team.id };
    ctx.audit(action, format!("Team deleted: {}", team.name)).await;
    acknowledge("Team deleted")
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Membership {
    team_id: String,
    #[serde(alias = "apiKey")]
    key: Secret,
}

pub async fn assign(ctx: Context, body: Membership) -> MessageResult<Acknowledgement> {
    let holder = ctx.app.directory.keys.find_active(&body.key).await?;
    ctx.app.directory.teams.join(&holder, &body.team_id).await?;
    let action = AuditAction::TeamKeyAssigned { team_id: &body.team_id, key: holder.key().into() };
    ctx.audit(action, "Key assigned to team").await;
    acknowledge("Key assigned to team")
}

pub async fn remove(ctx: Context, body: Membership) -> MessageResult<Acknowledgement> {
    let holder = ctx.app.directory.teams.leave(&body.key, &body.team_id).await?;
    let action = AuditAction::TeamKeyRemoved { team_id: &body.team_id, key: holder.key().into() };
    ctx.audit(action, "Key removed from team").await;
    acknowledge("Key removed from team")
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TeamUsage {
    team_id: TeamId,
    team_name: String,
    member_count: usize,
    total_budget: Credits,
    total_spent: i64,
    /// 0 if there is no budget.
    remaining_budget: Credits,
    members: Vec<Member>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Member {
    key_masked: String,
    name: String,
    credits: Credits,
    total_spent: i64,
    total_calls: i64,
}

pub async fn usage(ctx: Context, query: NamedTeam) -> ApiResult<Json<TeamUsage>> {
    let team = ctx.app.directory.teams.get(&query.team_id).await?;
    let spent = ctx.app.directory.balances.book(team.id.book()).await?.spent;
    let members = members(&ctx, team.id).await?;
    Ok(Json(TeamUsage {
        team_id: team.id,
        team_name: team.name,
        member_count: members.len(),
        total_budget: team.budget,
        total_spent: spent,
        remaining_budget: team.budget.saturating_sub(Credits::clamped(spent)),
        members,
    }))
}
