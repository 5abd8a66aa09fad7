//! Credits that enter or leave an account other than by a call.

use super::reference::Reference;
use crate::model::credits::Credits;
use crate::model::ids::AccountId;

#[derive(Clone, Debug)]
pub struct Credit {
    pub account: AccountId,
    pub amount: Credits,
    pub kind: CreditKind,
    pub reference: Option<Reference>,
}

/// `lua/ledger.lua` knows these by their order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CreditKind {
    Paid,
    /// Spent before paid credits.
    Free,
    /// Takes the amount out, as the first half of a transfer.
    Withdrawal,
    /// Takes it out of the paid credits, even if that leaves a debt.
    Clawback,
}

impl Credit {
    /// The change to the balance, which is negative if credits are taken out.
    pub fn signed(&self) -> i64 {
        match self.kind {
            CreditKind::Paid | CreditKind::Free => self.amount.signed(),
            CreditKind::Withdrawal | CreditKind::Clawback => -self.amount.signed(),
        }
    }
}
