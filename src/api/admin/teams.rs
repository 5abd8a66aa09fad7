//! `/teams`.

use axum::Json;
use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::keys::name;
use crate::accounts::{AccountError, KeyHolder, KeyIndex};
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::nullable;
use crate::api::http::paging::{self, Paging, list_of};
use crate::api::http::route::{
    Created, Ctx, Done, RawResponse, Reply, WithMessage, done, with_message,
};
use crate::model::account::{Account, TagChanges, Tags};
use crate::model::credits::Credits;
use crate::model::ids::TeamId;
use crate::model::key_record::{Counters, replace};
use crate::model::ledger::Book;
use crate::model::policy::Quota;
use crate::model::secret::Secret;
use crate::model::sharing::Team;
use crate::model::time::Time;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TeamSettings {
    /// To change a team.
    team_id: Option<String>,
    name: Option<String>,
    description: Option<String>,
    budget: Option<Credits>,
    /// Null removes it.
    #[serde(default, deserialize_with = "nullable")]
    quota: Option<Option<Quota>>,
    #[serde(default)]
    tags: TagChanges,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShownTeam {
    #[serde(flatten)]
    team: Team,
    member_keys: Vec<String>,
    total_spent: i64,
    #[serde(flatten)]
    counters: Counters,
}

#[derive(Serialize, JsonSchema)]
pub struct OneTeam {
    team: ShownTeam,
}

impl TeamSettings {
    fn apply(&self, team: &mut Team) -> Result<(), AccountError> {
        team.name = name(self.name.clone(), &team.name)
            .map_err(|error| AccountError::Invalid(error.error))?;
        replace(&mut team.description, &self.description);
        replace(&mut team.budget, &self.budget);
        replace(&mut team.quota, &self.quota);
        team.tags = team.tags.merged(&self.tags).map_err(AccountError::Invalid)?;
        Ok(())
    }
}

async fn members(ctx: &Ctx, team: TeamId) -> ApiResult<Vec<(KeyHolder, Book)>> {
    let read = |cursor: String, limit| async move {
        ctx.app.directory.keys.list(&KeyIndex::Team(team), &cursor, limit).await
    };
    Ok(paging::collect(None, None, read).await?.items)
}

async fn show(ctx: &Ctx, team: Team) -> ApiResult<ShownTeam> {
    let book = ctx.app.backend.ledger.book(team.id.book()).await?;
    let member_keys =
        members(ctx, team.id).await?.iter().map(|(holder, _)| holder.key().masked()).collect();
    Ok(ShownTeam {
        team,
        member_keys,
        total_spent: book.spent,
        counters: Counters::of(&book, Time::now()),
    })
}

list_of!(Teams { teams: ShownTeam });

pub async fn list(ctx: Ctx, query: Paging) -> ApiResult<RawResponse<Teams>> {
    let directory = &ctx.app.directory;
    let read = |cursor: String, limit| async move { directory.teams.list(&cursor, limit).await };
    let page = paging::collect(query.limit, query.cursor, read).await?;
    let mut items = Vec::new();
    for teams in page.items.chunks(16) {
        items.extend(try_join_all(teams.iter().map(|team| show(&ctx, team.clone()))).await?);
    }
    Ok(RawResponse::from(
        paging::listed(crate::store::Page { items, cursor: page.cursor })
            .into_object(json!({}), "teams"),
    ))
}

pub async fn create(ctx: Ctx, body: TeamSettings) -> ApiResult<Created<WithMessage<OneTeam>>> {
    let (name, description) = Default::default();
    let mut team = Team {
        id: TeamId::random(),
        name,
        description,
        budget: Credits::ZERO,
        quota: None,
        tags: Tags::default(),
        created_at: Time::now(),
        active: true,
    };
    body.apply(&mut team)?;
    let team = ctx.app.directory.teams.create(team).await?;
    ctx.audit(
        "team.created",
        format!("Team created: {}", team.name),
        json!({"teamId": team.id, "name": team.name, "budget": team.budget}),
    )
    .await;
    Ok(Created(WithMessage {
        result: OneTeam { team: show(&ctx, team).await? },
        message: "Team created".into(),
    }))
}

pub async fn update(ctx: Ctx, body: TeamSettings) -> Reply<OneTeam> {
    let named =
        body.team_id.as_deref().ok_or_else(|| ApiError::bad_request("teamId: is missing"))?;
    let id = ctx.app.directory.teams.get(named).await?.id;
    let mut changes: serde_json::Map<_, _> = ctx.reread()?;
    changes.retain(|field, _| {
        ["name", "description", "budget", "quota", "tags"].contains(&field.as_str())
    });
    let team = ctx.app.directory.teams.update(id, |team| body.apply(team)).await?;
    ctx.audit(
        "team.updated",
        format!("Team updated: {}", team.name),
        json!({"teamId": team.id, "changes": changes}),
    )
    .await;
    with_message(OneTeam { team: show(&ctx, team).await? }, "Team updated")
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NamedTeam {
    team_id: String,
}

pub async fn delete(ctx: Ctx, body: NamedTeam) -> Reply<Done> {
    let deactivate = |team: &mut Team| {
        team.active = false;
        Ok(())
    };
    let team = ctx
        .app
        .directory
        .teams
        .update(ctx.app.directory.teams.get(&body.team_id).await?.id, deactivate)
        .await?;
    ctx.audit("team.deleted", format!("Team deleted: {}", team.name), json!({"teamId": team.id}))
        .await;
    done("Team deleted")
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Membership {
    team_id: String,
    #[serde(alias = "apiKey")]
    key: Secret,
}

pub async fn assign(ctx: Ctx, body: Membership) -> Reply<Done> {
    let holder = ctx.app.directory.keys.find_active(&body.key).await?;
    ctx.app.directory.teams.join(&holder, &body.team_id).await?;
    ctx.audit(
        "team.key_assigned",
        "Key assigned to team".into(),
        holder.key().hints(json!({"teamId": body.team_id})),
    )
    .await;
    done("Key assigned to team")
}

pub async fn remove(ctx: Ctx, body: Membership) -> Reply<Done> {
    let leave = |account: &mut Account| {
        account
            .team
            .take_if(|team| team.to_string() == body.team_id)
            .map(drop)
            .ok_or(AccountError::NotFound("Member"))
    };
    let holder = ctx
        .app
        .directory
        .keys
        .update_account(&ctx.app.directory.keys.find(&body.key).await?, leave)
        .await?;
    ctx.audit(
        "team.key_removed",
        "Key removed from team".into(),
        holder.key().hints(json!({"teamId": body.team_id})),
    )
    .await;
    done("Key removed from team")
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

pub async fn usage(ctx: Ctx, query: NamedTeam) -> ApiResult<Json<TeamUsage>> {
    let team = ctx.app.directory.teams.get(&query.team_id).await?;
    let spent = ctx.app.backend.ledger.book(team.id.book()).await?.spent;
    let member = |(holder, book): (KeyHolder, Book)| Member {
        key_masked: holder.key().masked(),
        name: holder.key().name.clone(),
        credits: book.balance(),
        total_spent: book.spent,
        total_calls: book.calls,
    };
    let members: Vec<_> = members(&ctx, team.id).await?.into_iter().map(member).collect();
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
