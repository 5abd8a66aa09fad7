//! Creating, cloning and rotating keys.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::accounts::input::nullable;
use crate::accounts::{AccountSettings, CloneSource, ClonedKey, Idempotency, KeySpec};
use crate::api::http::context::Context;
use crate::api::http::error::ApiResult;
use crate::api::http::output::{Created, MessageResult, WithMessage, with_message};
use crate::model::ids::AccountId;
use crate::model::key_record::KeyRecord;
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::usage::audit::action::AuditAction;

/// Stands in a request's schema for [`AccountSettings`], which is read separately because
/// `#[serde(flatten)]` would lose the name of a bad field.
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

pub async fn create(ctx: Context, body: CreateKey) -> ApiResult<Created<WithMessage<NewKey>>> {
    let settings = ctx.reread()?;
    let key = create_key(&ctx, body, settings, ctx.idempotency().await?).await?;
    let message = "Save this key: it cannot be shown again.".into();
    Ok(Created(WithMessage { result: key, message }))
}

pub async fn create_key(
    ctx: &Context,
    body: CreateKey,
    settings: AccountSettings,
    idempotency: Idempotency,
) -> ApiResult<NewKey> {
    let directory = &ctx.app.directory;
    let CreateKey { name, account_id, expires_in, expires_at, template, group, .. } = body;
    let spec = KeySpec { name, account_id, expires_in, expires_at, template, group, settings };
    let holder = directory.provisioning.create_key(spec, idempotency).await?;

    let record = directory.keys.record(&holder).await?;
    let key = holder.key();
    let action = AuditAction::KeyCreated {
        name: &key.name,
        credits: record.credits.unwrap_or_default(),
        account_id: holder.account().id,
        key: key.into(),
    };
    ctx.audit_once(idempotency, action, format!("Key created: {}", key.name)).await;
    Ok(NewKey { key: idempotency.secret().expose().into(), record })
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

pub async fn clone(ctx: Context, body: CloneKey) -> ApiResult<Created<WithMessage<Cloned>>> {
    let directory = &ctx.app.directory;
    let source = directory.keys.find(&body.key).await?;
    let settings = ctx.reread()?;
    let source = CloneSource::new(source)?;
    let idempotency = ctx.idempotency().await?;
    let ClonedKey { holder, opening_credits } =
        directory.provisioning.clone_key(&source, body.name, &settings, idempotency).await?;

    let record = directory.keys.record(&holder).await?;
    let old = source.key();
    let action = AuditAction::KeyCloned {
        key_prefix: old.shown_prefix(),
        source_key_masked: old.masked(),
        new_key_masked: holder.key().masked(),
        name: &holder.key().name,
        credits: opening_credits,
    };
    ctx.audit_once(idempotency, action, format!("Key cloned from {}", old.masked())).await;
    let new = NewKey { key: idempotency.secret().expose().into(), record };
    let result = Cloned { new, cloned_from: old.shown_prefix(), source_name: old.name.clone() };
    Ok(Created(WithMessage { result, message: "Key cloned".into() }))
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

pub async fn rotate(ctx: Context, body: NamedKey) -> MessageResult<Rotated> {
    let keys = &ctx.app.directory.keys;
    let old = keys.find(&body.key).await?;
    let idempotency = ctx.idempotency().await?;
    let secret = idempotency.secret();
    let new = keys.rotate(&old, &secret).await?;

    let action = AuditAction::KeyRotated {
        key_prefix: old.key().shown_prefix(),
        old_key_masked: old.key().masked(),
        new_key_masked: new.key().masked(),
    };
    ctx.audit_once(idempotency, action, format!("Key rotated: {}", new.key().name)).await;
    let record = keys.record(&new).await?;
    with_message(Rotated { new_key: secret.expose().into(), record }, "Key rotated")
}
