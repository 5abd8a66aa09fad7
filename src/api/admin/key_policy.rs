//! Changes to one key or its account. Each answers with the key as it now is.

use std::collections::BTreeMap;

use axum::Json;
use schemars::JsonSchema;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::keys::{NamedKey, NewKey};
use crate::accounts::{KeyHolder, input};
use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::misspellings::KnownFields;
use crate::api::http::output::{MessageResult, with_message};
use crate::model::account::TagChanges;
use crate::model::credits::Credits;
use crate::model::key_record::{KeyRecord, replace};
use crate::model::policy::{AddressRange, AutoTopUp, Policy, Quota};
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::usage::audit::action::AuditAction;

/// Records the change in the audit log, and answers with the key.
async fn audit_and_respond(
    ctx: &Context,
    holder: &KeyHolder,
    action: AuditAction<'_>,
    message: &str,
) -> MessageResult<KeyRecord> {
    ctx.audit(action, format!("{message} ({})", holder.key().masked())).await;
    with_message(ctx.app.directory.keys.record(holder).await?, message)
}

#[derive(Serialize, JsonSchema)]
pub struct Revoked {
    pub revoked: bool,
}

pub async fn revoke(ctx: Context, body: NamedKey) -> MessageResult<Revoked> {
    revoke_key(&ctx, &body.key).await?;
    with_message(Revoked { revoked: true }, "Key revoked")
}

pub async fn revoke_key(ctx: &Context, key: &Secret) -> ApiResult<KeyHolder> {
    let keys = &ctx.app.directory.keys;
    let holder = keys.revoke(&keys.find(key).await?).await?;
    let message = format!("Key revoked ({})", holder.key().masked());
    ctx.audit(AuditAction::KeyRevoked(holder.key().into()), message).await;
    Ok(holder)
}

#[derive(Deserialize, JsonSchema)]
pub struct Suspend {
    key: Secret,
    reason: Option<String>,
}

pub async fn suspend(ctx: Context, body: Suspend) -> MessageResult<KeyRecord> {
    let holder = ctx.app.directory.keys.suspend(&body.key).await?;
    let action =
        AuditAction::KeySuspended { reason: body.reason.as_deref(), key: holder.key().into() };
    audit_and_respond(&ctx, &holder, action, "Key suspended").await
}

pub async fn resume(ctx: Context, body: NamedKey) -> MessageResult<KeyRecord> {
    let holder = ctx.app.directory.keys.resume(&body.key).await?;
    let action = AuditAction::KeyResumed(holder.key().into());
    audit_and_respond(&ctx, &holder, action, "Key resumed").await
}

#[derive(Deserialize, JsonSchema)]
pub struct SetAlias {
    key: Secret,
    /// Null or empty clears it.
    #[serde(deserialize_with = "Option::deserialize")]
    alias: Option<String>,
}

pub async fn alias(ctx: Context, body: SetAlias) -> MessageResult<NewKey> {
    let keys = &ctx.app.directory.keys;
    let alias = body.alias.as_deref().map(str::trim).filter(|alias| !alias.is_empty());
    let holder = keys.set_alias(&keys.find(&body.key).await?, alias).await?;
    let message = alias.map_or("Alias cleared".into(), |alias| format!("Alias set to \"{alias}\""));
    let action = AuditAction::KeyAliasSet { alias, key: holder.key().into() };
    let Json(response) = audit_and_respond(&ctx, &holder, action, &message).await?;
    with_message(NewKey { key: holder.key().shown_prefix(), record: response.result }, message)
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SetExpiry {
    key: Secret,
    expires_in: Option<u32>,
    expires_at: Option<Time>,
}

pub async fn expiry(ctx: Context, body: SetExpiry) -> MessageResult<KeyRecord> {
    let expires_at = input::expiry(body.expires_in, body.expires_at, ctx.app.now());
    let message = expires_at.map_or("Expiry removed".into(), |at| format!("Key expires at {at}"));
    let holder = ctx.app.directory.keys.set_expiry(&body.key, expires_at).await?;
    let action = AuditAction::KeyExpiryUpdated { expires_at, key: holder.key().into() };
    audit_and_respond(&ctx, &holder, action, &message).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SetAcl {
    key: Secret,
    allowed_tools: Option<Vec<String>>,
    denied_tools: Option<Vec<String>>,
}

pub async fn acl(ctx: Context, body: SetAcl) -> MessageResult<KeyRecord> {
    let change = |policy: &mut Policy| {
        replace(&mut policy.allowed_tools, &body.allowed_tools);
        replace(&mut policy.denied_tools, &body.denied_tools);
    };
    let holder = ctx.app.directory.keys.update_policy(&body.key, change).await?;
    let action = AuditAction::KeyAclUpdated {
        allowed_tools: body.allowed_tools.as_deref(),
        denied_tools: body.denied_tools.as_deref(),
        key: holder.key().into(),
    };
    audit_and_respond(&ctx, &holder, action, "ACL updated").await
}

#[derive(Deserialize, JsonSchema)]
pub struct SetQuota {
    key: Secret,
    #[serde(default)]
    remove: bool,
    /// The limits may also stand beside `key`.
    quota: Option<Quota>,
}

pub async fn quota(ctx: Context, body: SetQuota) -> MessageResult<KeyRecord> {
    KnownFields::of::<Quota>().check(&ctx.body, usize::MAX)?;
    let fields: BTreeMap<String, IgnoredAny> = ctx.reread()?;
    if !body.remove && body.quota.is_none() && !fields.keys().any(|name| Quota::is_field(name)) {
        return Err(ApiError::bad_request(
            "Give dailyCallLimit, monthlyCallLimit, dailyCreditLimit or monthlyCreditLimit; \
             or remove",
        ));
    }
    let beside_key: Quota = ctx.reread()?;
    let quota = (!body.remove).then_some(body.quota.unwrap_or(beside_key));
    let message = if body.remove { "Quota removed" } else { "Quota set" };
    let change = |policy: &mut Policy| policy.quota = quota;
    let holder = ctx.app.directory.keys.update_policy(&body.key, change).await?;
    let action = AuditAction::KeyQuotaUpdated { quota, key: holder.key().into() };
    audit_and_respond(&ctx, &holder, action, message).await
}

#[derive(Deserialize, JsonSchema)]
pub struct SetTags {
    key: Secret,
    tags: TagChanges,
}

pub async fn tags(ctx: Context, body: SetTags) -> MessageResult<KeyRecord> {
    let holder = ctx.app.directory.keys.update_tags(&body.key, &body.tags).await?;
    let action =
        AuditAction::KeyTagsUpdated { tags: &holder.account().tags, key: holder.key().into() };
    audit_and_respond(&ctx, &holder, action, "Tags updated").await
}

#[derive(Deserialize, JsonSchema)]
pub struct SetAddresses {
    key: Secret,
    #[serde(alias = "ipAllowlist")]
    ips: Vec<AddressRange>,
}

pub async fn addresses(ctx: Context, body: SetAddresses) -> MessageResult<KeyRecord> {
    let change = |policy: &mut Policy| policy.ip_allowlist.clone_from(&body.ips);
    let holder = ctx.app.directory.keys.update_policy(&body.key, change).await?;
    let action = AuditAction::KeyAddressesUpdated { ips: &body.ips, key: holder.key().into() };
    audit_and_respond(&ctx, &holder, action, "IP allowlist updated").await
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

impl SetAutoTopUp {
    fn rule(&self) -> ApiResult<Option<AutoTopUp>> {
        if self.disable {
            return Ok(None);
        }
        let given = |credits: Option<Credits>| {
            let credits = credits.filter(|credits| !credits.is_zero());
            credits.ok_or_else(|| {
                ApiError::bad_request("threshold and amount: each must be at least 1")
            })
        };
        Ok(Some(AutoTopUp {
            threshold: given(self.threshold)?,
            amount: given(self.amount)?,
            max_daily: self.max_daily.unwrap_or(0),
        }))
    }
}

fn describe_auto_top_up(top_up: Option<AutoTopUp>) -> String {
    let Some(AutoTopUp { threshold, amount, max_daily }) = top_up else {
        return "Auto-topup disabled".into();
    };
    let cap = if max_daily > 0 { format!(" (max {max_daily}/day)") } else { String::new() };
    format!("Auto-topup enabled: add {amount} credits when balance drops below {threshold}{cap}")
}

pub async fn auto_top_up(ctx: Context, body: SetAutoTopUp) -> MessageResult<KeyRecord> {
    let top_up = body.rule()?;
    let change = |policy: &mut Policy| policy.auto_topup = top_up;
    let holder = ctx.app.directory.keys.update_policy(&body.key, change).await?;
    let action = AuditAction::KeyAutoTopUpConfigured { top_up, key: holder.key().into() };
    audit_and_respond(&ctx, &holder, action, &describe_auto_top_up(top_up)).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SetLimit {
    key: Secret,
    /// 0 is no limit.
    spending_limit: Option<Credits>,
}

pub async fn spending_limit(ctx: Context, body: SetLimit) -> MessageResult<KeyRecord> {
    let limit = body.spending_limit.unwrap_or_default();
    let message = if limit.is_zero() {
        "Spending limit removed".into()
    } else {
        format!("Spending limit set to {limit}")
    };
    let change = |policy: &mut Policy| policy.spending_limit = limit;
    let holder = ctx.app.directory.keys.update_policy(&body.key, change).await?;
    let action = AuditAction::KeyLimitUpdated { spending_limit: limit, key: holder.key().into() };
    audit_and_respond(&ctx, &holder, action, &message).await
}
