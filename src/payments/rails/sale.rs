//! What a payment is for, and whether the buyer got it.

use serde::{Deserialize, Serialize};

use crate::model::account::Account;
use crate::model::credits::Credits;
use crate::model::dollars::Dollars;
use crate::model::ids::AccountId;
use crate::model::pricing::Rails;

/// What is being paid for.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sale {
    pub operation: String,
    /// The URL that a challenge names.
    pub resource: String,
    pub price: Dollars,
    /// The buyer's account, if they have one.
    pub account: Option<AccountId>,
    /// It is set if a budget session is being bought, and not a call.
    #[serde(rename = "opens")]
    pub session: Option<SessionOrder>,
    #[serde(skip)]
    pub rails: Rails,
    #[serde(skip)]
    pub settles_first: bool,
    /// Whether `Authorization` is taken up by a key.
    #[serde(skip)]
    pub has_bearer: bool,
}

/// The account that a budget session will be, and its credits. It is stored as a pair.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "(Account, Credits)", into = "(Account, Credits)")]
pub struct SessionOrder {
    pub account: Account,
    pub credits: Credits,
}

impl From<(Account, Credits)> for SessionOrder {
    fn from((account, credits): (Account, Credits)) -> Self {
        Self { account, credits }
    }
}

impl From<SessionOrder> for (Account, Credits) {
    fn from(order: SessionOrder) -> Self {
        (order.account, order.credits)
    }
}

/// What became of the call that was paid for.
#[derive(Clone, Copy, PartialEq)]
pub enum Fulfillment {
    Served,
    /// The server answered with an error.
    Failed,
    /// The buyer got no answer from the server.
    Unserved,
}
