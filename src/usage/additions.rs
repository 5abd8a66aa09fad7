//! What a stretch of the usage log adds to which tables. The same events always give the same steps.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

use super::relay_totals;
use super::tables::{self, DAYS_KEPT, HOURS_KEPT, REASON, TOOL, add};
use crate::model::account::Namespace;
use crate::model::ids::AccountId;
use crate::model::usage::UsageEvent;
use crate::store::{Row, Table};

/// Sums in one step, which keeps each to a millisecond or two of the store's time.
pub const SUMS_A_STEP: usize = 64;

/// What the events that land in the same rows have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Calls { account: Option<AccountId>, hour: i64, operation: String, refusal: Option<String> },
    Money(AccountId),
    Relayed { table: String, lifetime: Duration, row: String },
}

#[derive(Default)]
pub struct Sums(HashMap<Kind, Row>);

/// The rows of one step, by table, whether that is a ranking, and its lifetime.
#[derive(Default)]
pub struct Step(BTreeMap<(String, bool, Option<Duration>), BTreeMap<String, Row>>);

impl Kind {
    pub fn account(&self) -> Option<AccountId> {
        match self {
            Self::Calls { account, .. } => *account,
            Self::Money(account) => Some(*account),
            Self::Relayed { .. } => None,
        }
    }
}

impl Sums {
    /// A row of calls is calls, credits, and how many of the calls were refused.
    pub fn take(&mut self, event: UsageEvent) {
        let mut put = |kind, row| add(self.0.entry(kind).or_default(), row);
        if let Some(used) = &event.extra.relay {
            for ((table, lifetime, row), figures) in relay_totals::rows(&event, used) {
                put(Kind::Relayed { table, lifetime, row }, figures);
            }
            return;
        }
        let account = event.payer.map(|payer| payer.0);
        if let Some(([funded, spent], account)) = event.extra.moved.zip(account) {
            return put(Kind::Money(account), [funded, spent, 0]);
        }
        if let Some(account) =
            account.filter(|_| event.extra.postpaid || event.extra.payment.is_some())
        {
            put(Kind::Money(account), [event.net_credits(), 0, 0]);
        }
        let refusal = (!event.status.was_allowed())
            .then(|| event.short_reason().unwrap_or_default().to_owned());
        let calls = event.count().cast_signed();
        let row = [calls, event.net_credits(), if refusal.is_some() { calls } else { 0 }];
        put(
            Kind::Calls { account, hour: event.at.hour(), operation: event.operation, refusal },
            row,
        );
    }

    pub fn into_sorted(self) -> Vec<(Kind, Row)> {
        let mut sums = Vec::from_iter(self.0);
        sums.sort_unstable();
        sums
    }
}

impl Step {
    /// `namespace` finds that of an account.
    pub fn of<'a>(
        sums: &[(Kind, Row)],
        namespace: impl Fn(AccountId) -> Option<&'a Namespace>,
    ) -> Vec<Table> {
        let mut step = Self::default();
        // Summed before they are named, since most of a step's accounts share these rows.
        let mut calls = BTreeMap::<_, Row>::new();
        let mut money = BTreeMap::<_, Row>::new();
        let mut spenders = BTreeMap::<_, BTreeMap<AccountId, Row>>::new();
        for (kind, row) in sums {
            let scopes = std::iter::once(None).chain(kind.account().and_then(&namespace).map(Some));
            match kind {
                Kind::Calls { account, hour, operation, refusal } => {
                    for scope in scopes {
                        add(calls.entry((scope, *hour, operation, refusal)).or_default(), *row);
                        if let Some(account) = account {
                            let ranking = spenders.entry((scope, hour / 24)).or_default();
                            add(ranking.entry(*account).or_default(), [row[1], 0, 0]);
                            add(money.entry(scope).or_default(), [0, row[1], 0]);
                        }
                    }
                    if let Some(account) = account {
                        step.add_own_calls(*account, *hour, names(operation, refusal), *row);
                    }
                }
                Kind::Money(_) => {
                    scopes.for_each(|scope| add(money.entry(scope).or_default(), *row))
                }
                Kind::Relayed { table, lifetime, row: name } => {
                    step.put(table.clone(), Some(*lifetime), name.clone(), *row);
                }
            }
        }
        for ((scope, hour, operation, refusal), row) in calls {
            let tool = || format!("{TOOL}{operation}");
            step.put(tables::hour(scope, hour), Some(HOURS_KEPT), tool(), row);
            step.put(tables::day(scope, hour / 24), Some(DAYS_KEPT), tool(), row);
            names(operation, refusal)
                .for_each(|name| step.put(tables::ever(scope), None, name, row));
        }
        for (scope, row) in money {
            step.put(tables::money(scope), None, String::new(), row);
        }
        for ((scope, day), ranking) in spenders {
            let rows = ranking.into_iter().map(|(account, row)| (account.to_string(), row));
            step.0.insert((tables::spenders(scope, day), true, Some(HOURS_KEPT)), rows.collect());
        }
        let table = |((name, is_ranking, lifetime), rows)| Table {
            name,
            is_ranking,
            lifetime,
            rows: Vec::from_iter(rows),
        };
        step.0.into_iter().map(table).collect()
    }

    fn add_own_calls(
        &mut self,
        account: AccountId,
        hour: i64,
        names: impl Iterator<Item = String>,
        row: Row,
    ) {
        for name in names {
            let in_day = format!("{:02}{name}", hour % 24);
            self.put(tables::account_day(account, hour / 24), Some(HOURS_KEPT), in_day, row);
            self.put(tables::account(account), None, name, row);
        }
    }

    fn put(&mut self, table: String, lifetime: Option<Duration>, name: String, row: Row) {
        add(self.0.entry((table, false, lifetime)).or_default().entry(name).or_default(), row);
    }
}

/// The row of the tool, and that of the reason if the calls were refused.
fn names(operation: &str, refusal: &Option<String>) -> impl Iterator<Item = String> {
    let reason = refusal.as_ref().map(|reason| format!("{REASON}{reason}"));
    std::iter::once(format!("{TOOL}{operation}")).chain(reason)
}
