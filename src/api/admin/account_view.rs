//! An account as the admin API shows it.

use schemars::JsonSchema;
use serde::Serialize;

use crate::api::App;
use crate::model::account::{Account, Email, KeyState, Namespace, Tags};
use crate::model::credits::Credits;
use crate::model::ids::{AccountId, GroupId, KeyId, TeamId};
use crate::model::policy::Policy;
use crate::model::time::Time;
use crate::store;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AccountView {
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
    keys: Vec<KeyView>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct KeyView {
    id: KeyId,
    name: String,
    key_prefix: String,
    active: bool,
    suspended: bool,
    created_at: Time,
    expires_at: Option<Time>,
}

pub async fn account_view(app: &App, account: Account) -> store::Result<AccountView> {
    let book = app.directory.balances.book(account.id).await?;
    let keys = account.keys.iter().map(|key| KeyView {
        id: key.id,
        name: key.name.clone(),
        key_prefix: key.shown_prefix(),
        active: key.is_active(),
        suspended: key.state == KeyState::Suspended,
        created_at: key.created_at,
        expires_at: key.expires_at,
    });
    Ok(AccountView {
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
