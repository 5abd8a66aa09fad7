//! `/accounts`.

use std::num::NonZeroU32;
use std::sync::Arc;

use axum::Json;
use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::account_view::{AccountView, account_view};
use super::keys::{self, CreateKey, NewKey, WithSettings};
use crate::accounts::{AccountError, AccountSettings, AccountSpec, OwnerSettings, input};
use crate::api::App;
use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::output::{Created, MessageResult, RawResponse, WithMessage, with_message};
use crate::api::http::paging::{self, list_of};
use crate::model::account::Namespace;
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::ledger::{CreditKind, Verdict};
use crate::model::secret::Secret;
use crate::payments::{Purchase, PurchaseDetails};
use crate::store;
use crate::store::Page;
use crate::usage::audit::action::AuditAction;

/// Stands in a request's schema for [`OwnerSettings`], which is read separately.
#[derive(Deserialize)]
struct WithOwner {}

/// Postpaid usage is set aside from its first call, even if the Stripe sink comes later.
async fn owner_settings(ctx: &Context) -> ApiResult<OwnerSettings> {
    let owner: OwnerSettings = ctx.reread()?;
    if owner.turns_on_postpaid() {
        ctx.app.notify.consumers.register_meter_cursor().await?;
    }
    Ok(owner)
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CreateAccount {
    /// Unique in its namespace, and never changed.
    user_id: Option<String>,
    namespace: Option<String>,
    #[serde(flatten)]
    #[schemars(with = "OwnerSettings")]
    _owner: WithOwner,
    #[serde(flatten)]
    #[schemars(with = "AccountSettings")]
    _settings: WithSettings,
}

pub async fn create(ctx: Context, body: CreateAccount) -> ApiResult<Created<AccountView>> {
    let user_id = body.user_id.map(input::user_id).transpose()?;
    let settings: AccountSettings = ctx.reread()?;
    let idempotency = ctx.idempotency().await?;
    let namespace = input::namespace(body.namespace.as_deref())?.unwrap_or_default();
    let owner = owner_settings(&ctx).await?;
    let credits = settings.credits.unwrap_or_default();
    let spec = AccountSpec { user_id, namespace, settings, owner };
    let account = ctx.app.directory.provisioning.create_account(spec, idempotency).await?;

    let action = AuditAction::AccountCreated {
        account_id: account.id,
        user_id: account.user_id.as_deref(),
        namespace: &account.namespace,
        credits,
    };
    ctx.audit_once(idempotency, action, format!("Account created: {}", account.id)).await;
    Ok(Created(account_view(&ctx.app, account).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ListAccounts {
    namespace: Option<String>,
    /// Finds the one account with this id in the namespace.
    user_id: Option<String>,
    limit: Option<NonZeroU32>,
    cursor: Option<String>,
}

list_of!(Accounts { accounts: AccountView });

pub async fn list(
    Context { app, .. }: Context,
    query: ListAccounts,
) -> ApiResult<RawResponse<Accounts>> {
    let namespace = input::namespace(query.namespace.as_deref())?;
    let user_id = query.user_id;
    let read = move |cursor, limit| {
        read_page(app.clone(), namespace.clone(), user_id.clone(), cursor, limit)
    };
    let accounts = paging::items(query.limit, query.cursor, read).await?;
    Ok(RawResponse::from(accounts.into_object(json!({}), "accounts")))
}

async fn read_page(
    app: Arc<App>,
    namespace: Option<Namespace>,
    user_id: Option<String>,
    cursor: String,
    limit: usize,
) -> store::Result<Page<AccountView>> {
    let accounts = &app.directory.accounts;
    let ids = match user_id {
        Some(user_id) => {
            let found = accounts.find_user(&namespace.unwrap_or_default(), &user_id).await?;
            Page { items: Vec::from_iter(found.map(|stored| stored.document.id)), cursor: None }
        }
        None => accounts.list(namespace.as_ref(), &cursor, limit).await?,
    };
    let loaded = try_join_all(ids.items.iter().map(|id| accounts.load(*id))).await?;
    let views =
        loaded.into_iter().flatten().map(|stored| account_view(&app, stored.document.clone()));
    Ok(Page { items: try_join_all(views).await?, cursor: ids.cursor })
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NamedAccount {
    pub account_id: AccountId,
}

pub async fn read(
    Context { app, .. }: Context,
    named: NamedAccount,
) -> ApiResult<Json<AccountView>> {
    let account = app.directory.accounts.get(named.account_id).await?;
    Ok(Json(account_view(&app, account).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct UpdateAccount {
    #[serde(alias = "id")]
    account_id: Option<AccountId>,
    /// Any of the account's keys, in place of its id.
    key: Option<Secret>,
    #[serde(flatten)]
    #[schemars(with = "OwnerSettings")]
    _owner: WithOwner,
}

pub async fn update(ctx: Context, body: UpdateAccount) -> MessageResult<AccountView> {
    let directory = &ctx.app.directory;
    let owner = owner_settings(&ctx).await?;
    let id = match (body.account_id, body.key) {
        (Some(id), _) => id,
        (None, Some(key)) => directory.keys.find(&key).await?.account().id,
        (None, None) => return Err(ApiError::bad_request("accountId: is missing")),
    };
    let stored = directory.accounts.update(id, |account| owner.apply(account)).await?;
    let account = stored.document.clone();
    let action = AuditAction::AccountUpdated {
        account_id: id,
        stripe_customer_id: account.stripe_customer_id.as_deref(),
        postpaid: account.postpaid,
    };
    ctx.audit(action, format!("Account updated: {id}")).await;
    with_message(account_view(&ctx.app, account).await?, "Account updated")
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CreditAccount {
    account_id: AccountId,
    credits: Credits,
    /// Free credits are spent before paid ones.
    #[serde(default)]
    free: bool,
    /// Records it as a purchase, which is credited once for ever under this name.
    external_ref: Option<String>,
    /// Of the purchase: `manual` by default.
    provider: Option<String>,
    /// What was paid, in cents.
    #[serde(default)]
    amount: u64,
}

pub async fn credit(ctx: Context, body: CreditAccount) -> MessageResult<AccountView> {
    let account = ctx.app.directory.accounts.get(body.account_id).await?;
    input::positive(body.credits)?;
    let added = match &body.external_ref {
        Some(external_ref) => record_purchase(&ctx, &body, external_ref).await?,
        None => add_credits(&ctx, &body).await?,
    };
    with_message(account_view(&ctx.app, account).await?, format!("Added {added} credits"))
}

async fn add_credits(ctx: &Context, body: &CreditAccount) -> ApiResult<Credits> {
    let CreditAccount { account_id, credits, .. } = *body;
    let kind = if body.free { CreditKind::Free } else { CreditKind::Paid };
    let idempotency = ctx.idempotency().await?;
    let outcome = ctx.app.directory.balances.top_up(account_id, credits, kind, idempotency).await?;
    if outcome.verdict == Verdict::Applied {
        let new_balance = outcome.balance;
        let action =
            AuditAction::AccountCredited { account_id, credits_added: credits, new_balance };
        ctx.audit(action, format!("Added {credits} credits ({account_id})")).await;
    }
    Ok(credits)
}

/// Returns the credits that it added, which are none if the purchase was known.
async fn record_purchase(
    ctx: &Context,
    body: &CreditAccount,
    external_ref: &str,
) -> ApiResult<Credits> {
    let CreditAccount { account_id, credits, amount, .. } = *body;
    let provider = body.provider.as_deref().unwrap_or("manual");
    let fits = |text: &str| (1..=255).contains(&text.len());
    if body.free || !fits(external_ref) || !fits(provider) {
        return Err(ApiError::bad_request(
            "A purchase is not free, and its externalRef and provider are 1 to 255 bytes",
        ));
    }
    let id = Purchase::id_for(provider, external_ref);
    let terms = PurchaseDetails {
        provider: provider.into(),
        external_ref: external_ref.into(),
        amount,
        currency: "USD".into(),
        account_id: Some(account_id),
        credits,
        ..Default::default()
    };
    let purchases = &ctx.app.payments.purchases;
    let added = purchases.record(terms).await?;
    let first = purchases.get(&id).await?.terms;
    if first.is_some_and(|first| first.account_id != Some(account_id) || first.credits != credits) {
        let why = "This externalRef was used for a different purchase";
        return Err(AccountError::conflict(why).into());
    }
    if !added.is_zero() {
        let action = AuditAction::PurchaseRecorded { purchase_id: &id, account_id, credits: added };
        ctx.audit(action, format!("Purchase recorded: {id}")).await;
    }
    Ok(added)
}

pub async fn issue_key(ctx: Context, body: CreateKey) -> ApiResult<Created<WithMessage<NewKey>>> {
    ctx.reread::<NamedAccount>()?;
    keys::create(ctx, body).await
}
