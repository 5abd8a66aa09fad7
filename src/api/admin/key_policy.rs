//! Changes to one key or its account. Each answers with the key as it now is.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::keys::{self, NamedKey};
use crate::accounts::{AccountError, KeyHolder};
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::route::{Ctx, Reply, WithMessage, with_message};
use crate::api::http::spelling::Spelling;
use crate::model::account::{Account, Key, KeyState, TagChanges};
use crate::model::credits::Credits;
use crate::model::key_record::{KeyRecord, replace};
use crate::model::policy::{AddressRange, AutoTopUp, Quota};
use crate::model::secret::Secret;
use crate::model::time::Time;

async fn report(
    ctx: &Ctx,
    holder: &KeyHolder,
    kind: &str,
    message: String,
    metadata: Value,
) -> Reply<KeyRecord> {
    let metadata = holder.key().hints(metadata);
    ctx.audit(kind, format!("{message} ({})", holder.key().masked()), metadata).await;
    with_message(ctx.record(holder).await?, message)
}

async fn change_account(
    ctx: &Ctx,
    key: &Secret,
    change: impl Fn(&mut Account),
) -> ApiResult<KeyHolder> {
    let change = |account: &mut Account| {
        change(account);
        Ok(())
    };
    Ok(ctx
        .app
        .directory
        .keys
        .update_account(&ctx.app.directory.keys.find_active(key).await?, change)
        .await?)
}

#[derive(Serialize, JsonSchema)]
pub struct Revoked {
    pub revoked: bool,
}

pub async fn revoke(ctx: Ctx, body: NamedKey) -> Reply<Revoked> {
    revoke_key(&ctx, &body.key).await?;
    with_message(Revoked { revoked: true }, "Key revoked")
}

pub async fn revoke_key(ctx: &Ctx, key: &Secret) -> ApiResult<KeyHolder> {
    let holder = ctx.app.directory.keys.revoke(&ctx.app.directory.keys.find(key).await?).await?;
    let masked = holder.key().masked();
    ctx.audit("key.revoked", format!("Key revoked ({masked})"), holder.key().hints(json!({})))
        .await;
    Ok(holder)
}

#[derive(Deserialize, JsonSchema)]
pub struct Suspend {
    key: Secret,
    reason: Option<String>,
}

async fn switch(ctx: &Ctx, key: &Secret, to: KeyState, already: &str) -> ApiResult<KeyHolder> {
    let change = |key: &mut Key| match std::mem::replace(&mut key.state, to) {
        KeyState::Revoked => Err(AccountError::Invalid("The key is revoked".into())),
        from if from == to => Err(AccountError::Invalid(already.into())),
        _ => Ok(()),
    };
    Ok(ctx.app.directory.keys.update(&ctx.app.directory.keys.find(key).await?, change).await?)
}

pub async fn suspend(ctx: Ctx, body: Suspend) -> Reply<KeyRecord> {
    let holder =
        switch(&ctx, &body.key, KeyState::Suspended, "The key is already suspended").await?;
    report(&ctx, &holder, "key.suspended", "Key suspended".into(), json!({"reason": body.reason}))
        .await
}

pub async fn resume(ctx: Ctx, body: NamedKey) -> Reply<KeyRecord> {
    let holder = switch(&ctx, &body.key, KeyState::Active, "The key is not suspended").await?;
    report(&ctx, &holder, "key.resumed", "Key resumed".into(), json!({})).await
}

#[derive(Deserialize, JsonSchema)]
pub struct SetAlias {
    key: Secret,
    /// Null or empty clears it.
    #[serde(deserialize_with = "Option::deserialize")]
    alias: Option<String>,
}

pub async fn alias(ctx: Ctx, body: SetAlias) -> Reply<keys::NewKey> {
    let alias = body.alias.as_deref().map(str::trim).filter(|alias| !alias.is_empty());
    let holder = ctx
        .app
        .directory
        .keys
        .set_alias(&ctx.app.directory.keys.find(&body.key).await?, alias)
        .await?;
    let message = alias.map_or("Alias cleared".into(), |alias| format!("Alias set to \"{alias}\""));
    let WithMessage { result: record, message } =
        report(&ctx, &holder, "key.alias_set", message, json!({"alias": alias})).await?.0;
    with_message(keys::NewKey { key: holder.key().shown_prefix(), record }, message)
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SetExpiry {
    key: Secret,
    expires_in: Option<u32>,
    expires_at: Option<Time>,
}

pub async fn expiry(ctx: Ctx, body: SetExpiry) -> Reply<KeyRecord> {
    let expires_at = keys::expiry(body.expires_in, body.expires_at);
    let change = |key: &mut Key| {
        key.expires_at = expires_at;
        Ok(())
    };
    let holder = ctx
        .app
        .directory
        .keys
        .update(&ctx.app.directory.keys.find_active(&body.key).await?, change)
        .await?;
    let message = expires_at.map_or("Expiry removed".into(), |at| format!("Key expires at {at}"));
    report(&ctx, &holder, "key.expiry_updated", message, json!({"expiresAt": expires_at})).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SetAcl {
    key: Secret,
    allowed_tools: Option<Vec<String>>,
    denied_tools: Option<Vec<String>>,
}

pub async fn acl(ctx: Ctx, body: SetAcl) -> Reply<KeyRecord> {
    let change = |account: &mut Account| {
        replace(&mut account.policy.allowed_tools, &body.allowed_tools);
        replace(&mut account.policy.denied_tools, &body.denied_tools);
    };
    let holder = change_account(&ctx, &body.key, change).await?;
    report(
        &ctx,
        &holder,
        "key.acl_updated",
        "ACL updated".into(),
        json!({"allowedTools": body.allowed_tools, "deniedTools": body.denied_tools}),
    )
    .await
}

#[derive(Deserialize, JsonSchema)]
pub struct SetQuota {
    key: Secret,
    #[serde(default)]
    remove: bool,
    /// The limits may also stand beside `key`.
    quota: Option<Quota>,
}

pub async fn quota(ctx: Ctx, body: SetQuota) -> Reply<KeyRecord> {
    Spelling::of::<Quota>().check(&ctx.body, usize::MAX)?;
    let fields: BTreeMap<String, IgnoredAny> = ctx.reread()?;
    if !body.remove && body.quota.is_none() && !fields.keys().any(|name| Quota::is_field(name)) {
        return Err(ApiError::bad_request(
            "Give dailyCallLimit, monthlyCallLimit, dailyCreditLimit or monthlyCreditLimit; or remove",
        ));
    }
    let quota = (!body.remove).then_some(body.quota.unwrap_or(ctx.reread()?));
    let holder = change_account(&ctx, &body.key, |account| account.policy.quota = quota).await?;
    let message = if body.remove { "Quota removed" } else { "Quota set" };
    report(&ctx, &holder, "key.quota_updated", message.into(), json!({"quota": quota})).await
}

#[derive(Deserialize, JsonSchema)]
pub struct SetTags {
    key: Secret,
    tags: TagChanges,
}

pub async fn tags(ctx: Ctx, body: SetTags) -> Reply<KeyRecord> {
    let change = |account: &mut Account| {
        account.tags = account.tags.merged(&body.tags).map_err(AccountError::Invalid)?;
        Ok(())
    };
    let holder = ctx
        .app
        .directory
        .keys
        .update_account(&ctx.app.directory.keys.find_active(&body.key).await?, change)
        .await?;
    report(
        &ctx,
        &holder,
        "key.tags_updated",
        "Tags updated".into(),
        json!({"tags": holder.account().tags}),
    )
    .await
}

#[derive(Deserialize, JsonSchema)]
pub struct SetAddresses {
    key: Secret,
    #[serde(alias = "ipAllowlist")]
    ips: Vec<AddressRange>,
}

pub async fn addresses(ctx: Ctx, body: SetAddresses) -> Reply<KeyRecord> {
    let holder = change_account(&ctx, &body.key, |account| {
        account.policy.ip_allowlist.clone_from(&body.ips)
    })
    .await?;
    report(&ctx, &holder, "key.ip_updated", "IP allowlist updated".into(), json!({"ips": body.ips}))
        .await
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SetAutoTopUp {
    key: Secret,
    #[serde(default)]
    disable: bool,
    threshold: Option<Credits>,
    amount: Option<Credits>,
    max_daily: Option<u32>,
}

pub async fn auto_top_up(ctx: Ctx, body: SetAutoTopUp) -> Reply<KeyRecord> {
    let given = |credits: Option<Credits>| credits.filter(|credits| !credits.is_zero());
    let (top_up, message) = match (body.disable, given(body.threshold), given(body.amount)) {
        (true, ..) => (None, "Auto-topup disabled".into()),
        (false, Some(threshold), Some(amount)) => {
            let max_daily = body.max_daily.unwrap_or(0);
            let most =
                if max_daily > 0 { format!(" (max {max_daily}/day)") } else { String::new() };
            let message = format!(
                "Auto-topup enabled: add {amount} credits when balance drops below {threshold}{most}"
            );
            (Some(AutoTopUp { threshold, amount, max_daily }), message)
        }
        _ => return Err(ApiError::bad_request("threshold and amount: each must be at least 1")),
    };
    let holder =
        change_account(&ctx, &body.key, |account| account.policy.auto_topup = top_up).await?;
    report(&ctx, &holder, "key.auto_topup_configured", message, json!(top_up)).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SetLimit {
    key: Secret,
    /// 0 is no limit.
    spending_limit: Option<Credits>,
}

pub async fn spending_limit(ctx: Ctx, body: SetLimit) -> Reply<KeyRecord> {
    let limit = body.spending_limit.unwrap_or_default();
    let holder =
        change_account(&ctx, &body.key, |account| account.policy.spending_limit = limit).await?;
    let message = if limit.is_zero() {
        "Spending limit removed".into()
    } else {
        format!("Spending limit set to {limit}")
    };
    report(&ctx, &holder, "key.limit_updated", message, json!({"spendingLimit": limit})).await
}
