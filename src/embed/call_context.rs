//! What a server in this process is told of each call.

use crate::accounts::Caller;
use crate::model::credits::Credits;

/// Who is calling, and what they have paid. [`MeterLayer`](crate::MeterLayer) puts it in the request's extensions.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallContext {
    /// As the admin API names the account.
    pub account_id: String,
    /// The account's `userId`, if it has one.
    pub user_id: Option<String>,
    /// `None` for a user token, which stands for no key.
    pub key_id: Option<String>,
    /// In credits.
    pub charged: u64,
    /// In credits, after the charge.
    pub balance: u64,
}

impl CallContext {
    pub(super) fn new(caller: &Caller, charged: Credits, balance: Credits) -> Self {
        let account = caller.account();
        Self {
            account_id: account.id.to_string(),
            user_id: account.user_id.clone(),
            key_id: (!caller.holder.is_user()).then(|| caller.holder.key().id.to_string()),
            charged: charged.get(),
            balance: balance.get(),
        }
    }
}
