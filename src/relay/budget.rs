//! A project's daily and monthly budgets, which are counters of its book.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::error::PolicyRefusal;
use super::policy::SpendingPolicy;
use super::project::Project;
use crate::ledger::{Hold, Ledger};
use crate::model::ids::ProjectId;
use crate::model::ledger::{Caps, Charge, Counter, Funds, Verdict};
use crate::model::relay::Usdc;
use crate::store::{Result, Versioned};

/// The lowest of some policies' budgets. With no policy it is the most that the ledger can count.
#[derive(Clone, Copy)]
pub struct Budget {
    daily: Usdc,
    monthly: Usdc,
}

#[derive(Serialize, JsonSchema)]
pub struct DailyAndMonthly<T> {
    pub daily: T,
    pub monthly: T,
}

#[derive(Serialize, JsonSchema)]
pub struct BudgetUsage {
    limit: Usdc,
    spent: Usdc,
    pub remaining: Usdc,
    percentage: f64,
}

pub enum Reservation {
    Reserved(Hold),
    Refused(PolicyRefusal),
    /// The project's keys or policies have changed.
    Stale,
}

impl Budget {
    pub fn of(policies: &[SpendingPolicy]) -> Self {
        let least = |budget: fn(&SpendingPolicy) -> Usdc| {
            policies.iter().map(budget).min().unwrap_or(Usdc::MAX)
        };
        Self {
            daily: least(|policy| policy.daily_budget),
            monthly: least(|policy| policy.monthly_budget),
        }
    }

    fn charge(self, probe: Charge, cost: Usdc) -> Charge {
        Charge {
            amount: cost.0,
            calls: 1,
            caps: Caps::default()
                .with(Counter::DayCredits, self.daily.signed())
                .with(Counter::MonthCredits, self.monthly.signed()),
            skips_balance: true,
            ..probe
        }
    }

    fn exceeded(self, counter: Counter, spent: i64, cost: Usdc) -> PolicyRefusal {
        let spent = Usdc::clamped(spent);
        match counter {
            Counter::DayCredits => PolicyRefusal::new(
                "DAILY_BUDGET_EXCEEDED",
                "The payment would go over the daily budget",
                json!({"dailyBudget": self.daily, "dailySpent": spent, "requestCost": cost}),
            ),
            _ => PolicyRefusal::new(
                "MONTHLY_BUDGET_EXCEEDED",
                "The payment would go over the monthly budget",
                json!({"monthlyBudget": self.monthly, "monthlySpent": spent, "requestCost": cost}),
            ),
        }
    }
}

impl BudgetUsage {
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

#[derive(Clone)]
pub struct Budgets {
    ledger: Arc<Ledger>,
}

impl Budgets {
    pub fn new(ledger: &Arc<Ledger>) -> Self {
        Self { ledger: ledger.clone() }
    }

    pub async fn reserve(
        &self,
        project: &Versioned<Project>,
        budget: Budget,
        cost: Usdc,
    ) -> Result<Reservation> {
        let book = project.document.id.book();
        // To the ledger, a cap of 0 means no cap, so a budget of 0 is enforced here.
        if !cost.0.is_zero() && budget.daily.min(budget.monthly).0.is_zero() {
            let book = self.ledger.book(book).await?;
            let refusal = if budget.daily.0.is_zero() {
                budget.exceeded(Counter::DayCredits, book.day_credits, cost)
            } else {
                budget.exceeded(Counter::MonthCredits, book.month_credits, cost)
            };
            return Ok(Reservation::Refused(refusal));
        }
        let (outcome, hold) =
            self.ledger.charge(budget.charge(Charge::probe(book, project.version), cost)).await?;
        Ok(match (outcome.verdict, hold) {
            (_, Some(hold)) => Reservation::Reserved(hold),
            (Verdict::StaleRules, _) => Reservation::Stale,
            (Verdict::CapReached { counter, used }, _) => {
                Reservation::Refused(budget.exceeded(counter, used, cost))
            }
            _ => Reservation::Refused(budget.exceeded(Counter::MonthCredits, 0, cost)),
        })
    }

    /// Frees the reservation of a payment that the seller says it declined, and returns whether it
    /// did. A seller could say so and settle all the same, so at most one budget is ever freed.
    pub async fn release_declined(
        &self,
        project: ProjectId,
        budget: Budget,
        funds: Funds,
    ) -> Result<bool> {
        let probe = Charge::probe(project.book_of_refusals(), 0);
        let (_, hold) = self.ledger.charge(budget.charge(probe, Usdc(funds.amount()))).await?;
        let Some(hold) = hold else { return Ok(false) };
        hold.keep(Vec::new());
        self.ledger.refund_committed(funds).await.map(|()| true)
    }

    pub async fn usage(
        &self,
        project: ProjectId,
        budget: Budget,
    ) -> Result<DailyAndMonthly<BudgetUsage>> {
        let book = self.ledger.book(project.book()).await?;
        Ok(DailyAndMonthly {
            daily: BudgetUsage::new(budget.daily, book.day_credits),
            monthly: BudgetUsage::new(budget.monthly, book.month_credits),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_budget_is_the_lowest_that_any_policy_sets() {
        let policy = |daily, monthly| {
            let mut policy = SpendingPolicy::default();
            policy.daily_budget = Usdc::clamped(daily);
            policy.monthly_budget = Usdc::clamped(monthly);
            policy
        };
        let budget = Budget::of(&[policy(1, 40), policy(2, 30)]);
        assert_eq!([budget.daily.signed(), budget.monthly.signed()], [1, 30]);
        assert_eq!(Budget::of(&[]).daily, Usdc::MAX);
    }
}
