//! `/accounts`.

use std::num::NonZeroU32;

use axum::Json;
use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::keys::{self, AccountSettings, CreateKey, NewKey, WithSettings, positive};
use crate::accounts::AccountError;
use crate::api::App;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::nullable;
use crate::api::http::paging::{self, list_of};
use crate::api::http::route::{Created, Ctx, RawResponse, Reply, WithMessage, with_message};
use crate::model::account::{Account, Email, KeyState, Namespace, Tags};
use crate::model::credits::Credits;
use crate::model::ids::{AccountId, GroupId, KeyId, TeamId};
use crate::model::key_record::replace;
use crate::model::ledger::{CreditKind, Verdict};
use crate::model::policy::Policy;
use crate::model::time::Time;
use crate::payments::{Purchase, PurchaseTerms};
use crate::store;
use crate::store::Page;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShownAccount {
    id: AccountId,
    /// The same as `id`.
    account_id: AccountId,
    user_id: Option<String>,
    email: Option<Email>,
    namespace: Namespace,
    created_at: Time,
    /// Free and paid together.
    credits: Credits,
    free_credits: Credits,
    /// What the next top-up pays first.
    debt: Credits,
    total_spent: i64,
    total_calls: i64,
    last_used_at: Option<Time>,
    stripe_customer_id: Option<String>,
    postpaid: bool,
    tags: Tags,
    team: Option<TeamId>,
    group: Option<GroupId>,
    #[serde(flatten)]
    policy: Policy,
    keys: Vec<ShownKey>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ShownKey {
    id: KeyId,
    name: String,
    key_prefix: String,
    active: bool,
    suspended: bool,
    created_at: Time,
    expires_at: Option<Time>,
}

pub async fn show(app: &App, account: Account) -> store::Result<ShownAccount> {
    let book = app.backend.ledger.book(account.id).await?;
    let keys = account.keys.iter().map(|key| ShownKey {
        id: key.id,
        name: key.name.clone(),
        key_prefix: key.shown_prefix(),
        active: key.is_active(),
        suspended: key.state == KeyState::Suspended,
        created_at: key.created_at,
        expires_at: key.expires_at,
    });
    Ok(ShownAccount {
        keys: keys.collect(),
        id: account.id,
        account_id: account.id,
        user_id: account.user_id,
        email: account.email,
        namespace: account.namespace,
        created_at: account.created_at,
        credits: book.balance(),
        free_credits: book.free_credits(),
        debt: book.debt(),
        total_spent: book.spent,
        total_calls: book.calls,
        last_used_at: book.last_used_at(),
        stripe_customer_id: account.stripe_customer_id,
        postpaid: account.postpaid,
        tags: account.tags,
        team: account.team,
        group: account.group,
        policy: account.policy,
    })
}

/// Each that is given replaces the one before, and a null clears it.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Owner {
    #[serde(default, deserialize_with = "nullable")]
    email: Option<Option<Email>>,
    #[serde(default, deserialize_with = "nullable")]
    stripe_customer_id: Option<Option<String>>,
    /// Its calls need no balance, and are billed through Stripe.
    postpaid: Option<bool>,
}

impl Owner {
    /// Postpaid usage is set aside from its first call, even if the Stripe sink comes later.
    async fn of(ctx: &Ctx) -> ApiResult<Self> {
        let owner: Self = ctx.reread()?;
        if owner.postpaid == Some(true) {
            ctx.app.notify.consumers.meter_from_now_on().await?;
        }
        Ok(owner)
    }

    fn apply(&self, account: &mut Account) -> Result<(), AccountError> {
        replace(&mut account.email, &self.email);
        replace(&mut account.stripe_customer_id, &self.stripe_customer_id);
        replace(&mut account.postpaid, &self.postpaid);
        let is_sound = |id: &String| {
            (1..=255).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_graphic())
        };
        match &account.stripe_customer_id {
            Some(id) if !is_sound(id) => {
                Err(AccountError::Invalid("stripeCustomerId: must be an id such as cus_123".into()))
            }
            None if account.postpaid => {
                Err(AccountError::Invalid("postpaid: the account needs a stripeCustomerId".into()))
            }
            _ => Ok(()),
        }
    }
}

/// Stands in a request's schema for [`Owner`], which is read apart.
#[derive(Deserialize)]
struct WithOwner {}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CreateAccount {
    /// Unique in its namespace, and never changed.
    user_id: Option<String>,
    namespace: Option<String>,
    #[serde(flatten)]
    #[schemars(with = "Owner")]
    _owner: WithOwner,
    #[serde(flatten)]
    #[schemars(with = "AccountSettings")]
    _settings: WithSettings,
}

pub async fn create(ctx: Ctx, body: CreateAccount) -> ApiResult<Created<ShownAccount>> {
    let is_sound = |id: &String| (1..=200).contains(&id.len()) && !id.contains(char::is_control);
    if !body.user_id.iter().all(is_sound) {
        return Err(ApiError::bad_request("userId: 1 to 200 bytes, with no control characters"));
    }
    let (settings, idempotency) = (AccountSettings::of(&ctx)?, ctx.idempotency().await?);
    let mut account = Account {
        id: idempotency.account_id(),
        user_id: body.user_id,
        ..Account::new(Time::now())
    };
    settings.apply(&mut account.policy, &mut account.tags, &mut account.namespace);
    account.namespace = paging::namespace(body.namespace.as_deref())?.unwrap_or_default();
    Owner::of(&ctx).await?.apply(&mut account)?;

    let (account, credits) =
        (ctx.app.directory.accounts.create(account).await?, settings.credits.unwrap_or_default());
    ctx.app.directory.balances.open(account.id, credits, CreditKind::Paid).await?;
    let metadata = json!({"accountId": account.id, "userId": account.user_id, "namespace": account.namespace, "credits": credits});
    ctx.audit_once(
        idempotency,
        "account.created",
        format!("Account created: {}", account.id),
        metadata,
    )
    .await;
    Ok(Created(show(&ctx.app, account).await?))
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

list_of!(Accounts { accounts: ShownAccount });

pub async fn list(Ctx { app, .. }: Ctx, query: ListAccounts) -> ApiResult<RawResponse<Accounts>> {
    let (namespace, user) = (paging::namespace(query.namespace.as_deref())?, query.user_id);
    let read = move |cursor: String, limit| {
        let (app, namespace, user) = (app.clone(), namespace.clone(), user.clone());
        async move {
            let ids = match user {
                Some(user) => {
                    let found = app
                        .directory
                        .accounts
                        .find_user(&namespace.unwrap_or_default(), &user)
                        .await?;
                    Page {
                        items: Vec::from_iter(found.map(|account| account.document.id)),
                        cursor: None,
                    }
                }
                None => app.directory.accounts.list(namespace.as_ref(), &cursor, limit).await?,
            };
            let accounts =
                try_join_all(ids.items.iter().map(|id| app.directory.accounts.load(*id))).await?;
            let shown =
                accounts.into_iter().flatten().map(|account| show(&app, account.document.clone()));
            Ok(Page { items: try_join_all(shown).await?, cursor: ids.cursor })
        }
    };
    Ok(RawResponse::from(
        paging::items(query.limit, query.cursor, read).await?.into_object(json!({}), "accounts"),
    ))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NamedAccount {
    pub account_id: AccountId,
}

pub async fn read(Ctx { app, .. }: Ctx, named: NamedAccount) -> ApiResult<Json<ShownAccount>> {
    Ok(Json(show(&app, app.directory.accounts.get(named.account_id).await?).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct UpdateAccount {
    #[serde(alias = "id")]
    account_id: Option<AccountId>,
    /// Any of the account's keys, in place of its id.
    key: Option<crate::model::secret::Secret>,
    #[serde(flatten)]
    #[schemars(with = "Owner")]
    _owner: WithOwner,
}

pub async fn update(ctx: Ctx, body: UpdateAccount) -> Reply<ShownAccount> {
    let (directory, owner) = (&ctx.app.directory, Owner::of(&ctx).await?);
    let id = match (body.account_id, body.key) {
        (Some(id), _) => id,
        (None, Some(key)) => directory.keys.find(&key).await?.account().id,
        (None, None) => return Err(ApiError::bad_request("accountId: is missing")),
    };
    let account =
        directory.accounts.update(id, |account| owner.apply(account)).await?.document.clone();
    let metadata = json!({"accountId": id, "stripeCustomerId": account.stripe_customer_id, "postpaid": account.postpaid});
    ctx.audit("account.updated", format!("Account updated: {id}"), metadata).await;
    with_message(show(&ctx.app, account).await?, "Account updated")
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

pub async fn credit(ctx: Ctx, body: CreditAccount) -> Reply<ShownAccount> {
    let (account, credits) =
        (ctx.app.directory.accounts.get(body.account_id).await?, positive(body.credits)?);
    if let Some(external_ref) = body.external_ref {
        let provider = body.provider.unwrap_or("manual".into());
        if body.free
            || ![&external_ref, &provider].iter().all(|text| (1..=255).contains(&text.len()))
        {
            return Err(ApiError::bad_request(
                "A purchase is not free, and its externalRef and provider are 1 to 255 bytes",
            ));
        }
        let (id, currency, account_id) =
            (Purchase::id_for(&provider, &external_ref), "USD".into(), Some(account.id));
        let terms = PurchaseTerms {
            provider,
            external_ref,
            amount: body.amount,
            currency,
            account_id,
            credits,
            ..Default::default()
        };
        let added = ctx.app.payments.purchases.record(terms).await?;
        if ctx
            .app
            .payments
            .purchases
            .get(&id)
            .await?
            .terms
            .is_some_and(|first| (first.account_id, first.credits) != (account_id, credits))
        {
            return Err(AccountError::Conflict(
                "This externalRef was used for a different purchase".into(),
            )
            .into());
        }
        if !added.is_zero() {
            ctx.audit(
                "admin.purchase_recorded",
                format!("Purchase recorded: {id}"),
                json!({"purchaseId": id, "accountId": account_id, "credits": added}),
            )
            .await;
        }
        return with_message(show(&ctx.app, account).await?, format!("Added {added} credits"));
    }
    let kind = if body.free { CreditKind::Free } else { CreditKind::Paid };
    let outcome = ctx
        .app
        .directory
        .balances
        .top_up(account.id, credits, kind, ctx.idempotency().await?)
        .await?;
    let message = format!("Added {credits} credits");
    if outcome.verdict == Verdict::Applied {
        let metadata = json!({"accountId": account.id, "creditsAdded": credits, "newBalance": outcome.balance});
        ctx.audit("account.credited", format!("{message} ({})", account.id), metadata).await;
    }
    with_message(show(&ctx.app, account).await?, message)
}

pub async fn issue_key(ctx: Ctx, body: CreateKey) -> ApiResult<Created<WithMessage<NewKey>>> {
    ctx.reread::<NamedAccount>()?;
    keys::create(ctx, body).await
}
