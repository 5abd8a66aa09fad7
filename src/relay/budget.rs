//! A project's daily and monthly budgets, which are counters of its book.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::{Policy, Project, Relay, Violation};
use crate::ledger::Hold;
use crate::model::ids::ProjectId;
use crate::model::ledger::{Caps, Charge, Counter, Funds, Verdict};
use crate::model::relay::Usdc;
use crate::store::{Result, Versioned};

/// The tightest of some policies' budgets. With no policy it is the most that the ledger can count.
#[derive(Clone, Copy)]
pub struct Budget {
    daily: Usdc,
    monthly: Usdc,
}

#[derive(Serialize, JsonSchema)]
pub struct ByPeriod<T> {
    pub daily: T,
    pub monthly: T,
}

#[derive(Serialize, JsonSchema)]
pub struct BudgetUse {
    limit: Usdc,
    spent: Usdc,
    pub remaining: Usdc,
    percentage: f64,
}

pub enum Reservation {
    Held(Hold),
    Refused(Violation),
    /// The project's keys or policies have changed.
    Stale,
}

impl Budget {
    pub fn of(policies: &[Policy]) -> Self {
        let least =
            |budget: fn(&Policy) -> Usdc| policies.iter().map(budget).min().unwrap_or(Usdc::MAX);
        Self {
            daily: least(|policy| policy.daily_budget),
            monthly: least(|policy| policy.monthly_budget),
        }
    }

    fn charge(self, look: Charge, cost: Usdc) -> Charge {
        Charge {
            amount: cost.0,
            calls: 1,
            caps: Caps([0, 0, 0, self.daily.signed(), self.monthly.signed()]),
            on_credit: true,
            ..look
        }
    }

    fn exceeded(self, counter: Counter, spent: i64, cost: Usdc) -> Violation {
        let spent = Usdc::clamped(spent);
        match counter {
            Counter::DayCredits => Violation::new(
                "DAILY_BUDGET_EXCEEDED",
                "The payment would go over the daily budget",
                json!({"dailyBudget": self.daily, "dailySpent": spent, "requestCost": cost}),
            ),
            _ => Violation::new(
                "MONTHLY_BUDGET_EXCEEDED",
                "The payment would go over the monthly budget",
                json!({"monthlyBudget": self.monthly, "monthlySpent": spent, "requestCost": cost}),
            ),
        }
    }
}

impl BudgetUse {
    fn new(limit: Usdc, spent: i64) -> Self {
        let percentage = if limit.0.is_zero() {
            100.0
        } else {
            (spent as f64 * 10_000.0 / limit.signed() as f64).round() / 100.0
        };
        Self {
            limit,
            spent: Usdc::clamped(spent),
            remaining: Usdc::clamped(limit.signed() - spent),
            percentage,
        }
    }
}

impl Relay {
    pub(super) async fn reserve(
        &self,
        project: &Versioned<Project>,
        budget: Budget,
        cost: Usdc,
    ) -> Result<Reservation> {
        let book = project.document.id.book();
        // To the ledger, a cap of 0 is none.
        if !cost.0.is_zero() && budget.daily.min(budget.monthly).0.is_zero() {
            let book = self.ledger.book(book).await?;
            let (counter, spent) = if budget.daily.0.is_zero() {
                (Counter::DayCredits, book.day_credits)
            } else {
                (Counter::MonthCredits, book.month_credits)
            };
            return Ok(Reservation::Refused(budget.exceeded(counter, spent, cost)));
        }
        let (outcome, hold) =
            self.ledger.charge(budget.charge(Charge::probe(book, project.version), cost)).await?;
        Ok(match (outcome.verdict, hold) {
            (_, Some(hold)) => Reservation::Held(hold),
            (Verdict::StaleRules, _) => Reservation::Stale,
            (Verdict::CapReached { counter, used }, _) => {
                Reservation::Refused(budget.exceeded(counter, used, cost))
            }
            _ => Reservation::Refused(budget.exceeded(Counter::MonthCredits, 0, cost)),
        })
    }

    /// Frees the reservation of a payment that the seller says it refused, and says whether it did.
    /// A seller could say so and settle all the same, so only one budget's worth is ever freed.
    pub(super) async fn take_sellers_word(
        &self,
        project: ProjectId,
        budget: Budget,
        funds: Funds,
    ) -> Result<bool> {
        let (_, hold) = self
            .ledger
            .charge(
                budget.charge(Charge::probe(project.book_of_refusals(), 0), Usdc(funds.amount())),
            )
            .await?;
        let Some(hold) = hold else { return Ok(false) };
        hold.keep(Vec::new());
        self.ledger.undo(funds).await.map(|()| true)
    }

    pub(super) async fn budget_use(
        &self,
        project: ProjectId,
        budget: Budget,
    ) -> Result<ByPeriod<BudgetUse>> {
        let book = self.ledger.book(project.book()).await?;
        Ok(ByPeriod {
            daily: BudgetUse::new(budget.daily, book.day_credits),
            monthly: BudgetUse::new(budget.monthly, book.month_credits),
        })
    }
}
