//! Creating, cloning and rotating keys.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::accounts::{AccountError, Idempotency, KeyHolder};
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::nullable;
use crate::api::http::route::{Created, Ctx, Reply, WithMessage, with_message};
use crate::model::account::{Account, Key, Namespace, Tags};
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::key_record::{KeyRecord, MAX_NAME_CHARS, replace};
use crate::model::policy::{AddressRange, AutoTopUp, Policy, Quota};
use crate::model::secret::Secret;
use crate::model::sharing::Template;
use crate::model::time::Time;

pub const DEFAULT_CREDITS: u32 = 100;

/// Each field that is given replaces the one before.
#[derive(Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AccountSettings {
    pub credits: Option<Credits>,
    allowed_tools: Option<Vec<String>>,
    denied_tools: Option<Vec<String>>,
    ip_allowlist: Option<Vec<AddressRange>>,
    spending_limit: Option<Credits>,
    #[serde(default, deserialize_with = "nullable")]
    quota: Option<Option<Quota>>,
    #[serde(default, deserialize_with = "nullable")]
    auto_topup: Option<Option<AutoTopUp>>,
    tags: Option<Tags>,
    namespace: Option<Namespace>,
}

impl AccountSettings {
    /// Reads them from a body's other fields. `#[serde(flatten)]` would lose the name of a bad one.
    pub fn of(ctx: &Ctx) -> ApiResult<Self> {
        ctx.reread()
    }

    pub fn apply(&self, policy: &mut Policy, tags: &mut Tags, namespace: &mut Namespace) {
        replace(&mut policy.allowed_tools, &self.allowed_tools);
        replace(&mut policy.denied_tools, &self.denied_tools);
        replace(&mut policy.ip_allowlist, &self.ip_allowlist);
        replace(&mut policy.spending_limit, &self.spending_limit);
        replace(&mut policy.quota, &self.quota);
        replace(&mut policy.auto_topup, &self.auto_topup);
        replace(tags, &self.tags);
        replace(namespace, &self.namespace);
    }
}

/// Stands in a request's schema for [`AccountSettings`], which is read apart.
#[derive(Default, Deserialize)]
pub struct WithSettings {}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CreateKey {
    name: Option<String>,
    /// Adds the key to this account, instead of opening one.
    account_id: Option<AccountId>,
    /// Seconds. It beats `expiresAt`.
    expires_in: Option<u32>,
    /// Null overrides a template's expiry.
    #[serde(default, deserialize_with = "nullable")]
    expires_at: Option<Option<Time>>,
    template: Option<String>,
    group: Option<String>,
    #[serde(flatten)]
    #[schemars(with = "AccountSettings")]
    _settings: WithSettings,
}

#[derive(Serialize, JsonSchema)]
pub struct NewKey {
    pub key: String,
    #[serde(flatten)]
    pub record: KeyRecord,
}

pub fn expiry(seconds: Option<u32>, at: Option<Time>) -> Option<Time> {
    seconds
        .filter(|seconds| *seconds > 0)
        .map(|seconds| Time::now().after(Duration::from_secs(seconds.into())))
        .or(at)
}

pub fn positive(credits: Credits) -> ApiResult<Credits> {
    Some(credits)
        .filter(|credits| !credits.is_zero())
        .ok_or_else(|| ApiError::bad_request("credits: must be at least 1"))
}

pub fn name(given: Option<String>, default: &str) -> ApiResult<String> {
    let name = given
        .filter(|name| !name.trim().is_empty())
        .unwrap_or_else(|| default.chars().take(MAX_NAME_CHARS).collect());
    match name.chars().count() {
        0 => Err(ApiError::bad_request("name: is missing")),
        1..=MAX_NAME_CHARS => Ok(name),
        _ => Err(ApiError::bad_request(format_args!("name: at most {MAX_NAME_CHARS} characters"))),
    }
}

impl Ctx {
    pub async fn record(&self, holder: &KeyHolder) -> ApiResult<KeyRecord> {
        Ok(holder.record(&self.app.backend.ledger.book(holder.account().id).await?))
    }
}

pub async fn create(ctx: Ctx, body: CreateKey) -> ApiResult<Created<WithMessage<NewKey>>> {
    let key = make(&ctx, body, AccountSettings::of(&ctx)?, ctx.idempotency().await?).await?;
    Ok(Created(WithMessage {
        result: key,
        message: "Save this key: it cannot be shown again.".into(),
    }))
}

pub async fn make(
    ctx: &Ctx,
    body: CreateKey,
    settings: AccountSettings,
    idempotency: Idempotency,
) -> ApiResult<NewKey> {
    let (directory, now, secret) = (&ctx.app.directory, Time::now(), idempotency.secret());
    let template = match &body.template {
        Some(name) => directory
            .templates
            .get(name)
            .await?
            .ok_or_else(|| ApiError::bad_request("template: not found"))?,
        None => Template::default(),
    };
    let expires_at = match (body.expires_in, body.expires_at) {
        (None, None) => expiry(Some(template.expiry_ttl_seconds), None),
        (seconds, at) => expiry(seconds, at.flatten()),
    };
    let key = Key { expires_at, ..Key::new(&secret, name(body.name, "unnamed")?, now) };

    let holder = if let Some(id) = body.account_id {
        if settings != AccountSettings::default() || body.template.is_some() || body.group.is_some()
        {
            return Err(ApiError::bad_request(
                "With accountId, give only a name and an expiry: the rest belongs to the account",
            ));
        }
        let account =
            directory.accounts.cached(id).await?.ok_or(AccountError::NotFound("Account"))?;
        directory.keys.insert(account.document.clone(), key).await?
    } else {
        let group = match &body.group {
            Some(id) => Some(directory.groups.get(id).await?),
            None => None,
        };
        let defaults = [
            template.credits,
            group.as_ref().map(|group| group.default_credits).unwrap_or_default(),
        ];
        let credits = settings
            .credits
            .or(defaults.into_iter().find(|credits| !credits.is_zero()))
            .unwrap_or(DEFAULT_CREDITS.into());
        let Template { policy, tags, namespace, .. } = template;
        let mut account = Account {
            policy,
            tags,
            namespace,
            group: group.map(|group| group.id),
            ..Account::new(now)
        };
        settings.apply(&mut account.policy, &mut account.tags, &mut account.namespace);
        directory.keys.open_account(account, key, positive(credits)?).await?
    };

    let record = ctx.record(&holder).await?;
    let metadata = holder.key().hints(
        json!({"name": record.name, "credits": record.credits, "accountId": record.account_id}),
    );
    ctx.audit_once(
        idempotency,
        "key.created",
        format!("Key created: {}", holder.key().name),
        metadata,
    )
    .await;
    Ok(NewKey { key: secret.expose().into(), record })
}

#[derive(Deserialize, JsonSchema)]
pub struct CloneKey {
    key: Secret,
    name: Option<String>,
    #[serde(flatten)]
    #[schemars(with = "AccountSettings")]
    _settings: WithSettings,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cloned {
    #[serde(flatten)]
    new: NewKey,
    cloned_from: String,
    source_name: String,
}

pub async fn clone(ctx: Ctx, body: CloneKey) -> ApiResult<Created<WithMessage<Cloned>>> {
    let (source, settings) =
        (ctx.app.directory.keys.find(&body.key).await?, AccountSettings::of(&ctx)?);
    let (old, from) = (source.key(), source.account().clone());
    if !old.is_active() {
        return Err(ApiError::bad_request("A revoked key cannot be cloned"));
    }
    let (idempotency, now) = (ctx.idempotency().await?, Time::now());
    let credits = settings.credits.unwrap_or(ctx.app.backend.ledger.book(from.id).await?.balance());
    let mut account = Account {
        policy: from.policy,
        tags: from.tags,
        namespace: from.namespace,
        group: from.group,
        ..Account::new(now)
    };
    settings.apply(&mut account.policy, &mut account.tags, &mut account.namespace);
    let key = Key {
        expires_at: old.expires_at,
        ..Key::new(&idempotency.secret(), name(body.name, &format!("{}-clone", old.name))?, now)
    };

    let record =
        ctx.record(&ctx.app.directory.keys.open_account(account, key, credits).await?).await?;
    let metadata = json!({"keyPrefix": old.shown_prefix(), "sourceKeyMasked": old.masked(), "newKeyMasked": record.key_masked, "name": record.name, "credits": credits});
    ctx.audit_once(
        idempotency,
        "key.cloned",
        format!("Key cloned from {}", old.masked()),
        metadata,
    )
    .await;
    let new = NewKey { key: idempotency.secret().expose().into(), record };
    Ok(Created(WithMessage {
        result: Cloned { new, cloned_from: old.shown_prefix(), source_name: old.name.clone() },
        message: "Key cloned".into(),
    }))
}

#[derive(Deserialize, JsonSchema)]
pub struct NamedKey {
    /// The key, its id or its alias.
    pub key: Secret,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Rotated {
    new_key: String,
    #[serde(flatten)]
    record: KeyRecord,
}

pub async fn rotate(ctx: Ctx, body: NamedKey) -> Reply<Rotated> {
    let (old, idempotency) =
        (ctx.app.directory.keys.find(&body.key).await?, ctx.idempotency().await?);
    let new = ctx.app.directory.keys.rotate(&old, &idempotency.secret()).await?;
    let metadata = json!({"keyPrefix": old.key().shown_prefix(), "oldKeyMasked": old.key().masked(), "newKeyMasked": new.key().masked()});
    ctx.audit_once(
        idempotency,
        "key.rotated",
        format!("Key rotated: {}", new.key().name),
        metadata,
    )
    .await;
    with_message(
        Rotated { new_key: idempotency.secret().expose().into(), record: ctx.record(&new).await? },
        "Key rotated",
    )
}
