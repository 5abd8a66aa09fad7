//! Traffic over a span of time, read from the rollups.

use std::collections::BTreeSet;
use std::ops::Range;

use futures_util::{StreamExt, TryStreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::reports::{Summary, Tally};
use super::rollups::Rollups;
use super::tables::{self, DAYS_KEPT, HOURS_KEPT};
use crate::model::account::Namespace;
use crate::model::ids::AccountId;
use crate::model::time::Time;
use crate::store::Result;

/// The leaders of each day that are looked at, at least.
const CANDIDATES: usize = 100;
const READS_AT_ONCE: usize = 32;

#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Granularity {
    #[default]
    Hourly,
    Daily,
}

pub struct Span {
    pub from: Time,
    pub to: Time,
    pub granularity: Granularity,
    pub namespace: Option<Namespace>,
    pub top: usize,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Analytics {
    from: Time,
    to: Time,
    granularity: Granularity,
    time_series: Vec<Bucket>,
    tools: Vec<ToolUse>,
    /// The same as `tools`.
    tool_breakdown: Vec<ToolUse>,
    top_consumers: Vec<Consumer>,
    trend: Trend,
    summary: Overview,
}

#[derive(Serialize, JsonSchema)]
struct Bucket {
    start: Time,
    end: Time,
    allowed: i64,
    #[serde(flatten)]
    tally: Tally,
}

#[derive(Clone, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ToolUse {
    tool: String,
    allowed: i64,
    #[serde(flatten)]
    tally: Tally,
    /// A percentage.
    success_rate: f64,
    avg_credits_per_call: f64,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Consumer {
    account_id: AccountId,
    key_name: String,
    #[serde(flatten)]
    tally: Tally,
    top_tool: String,
}

/// Against the span of the same length just before.
#[derive(Serialize, JsonSchema)]
struct Trend {
    current: Tally,
    previous: Tally,
    change: Change,
}

/// Percentages, or null where there was nothing before.
#[derive(Serialize, JsonSchema)]
struct Change {
    calls: Option<f64>,
    credits: Option<f64>,
    denied: Option<f64>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Overview {
    total_calls: i64,
    total_credits: i64,
    total_denied: i64,
    /// With more than 100 in one day, the most that any one day had.
    unique_keys: u64,
    unique_tools: usize,
    success_rate: f64,
}

fn ratio(part: i64, whole: i64) -> Option<f64> {
    (whole != 0).then(|| (part as f64 / whole as f64 * 100.0).round() / 100.0)
}

fn percent(part: i64, whole: i64) -> Option<f64> {
    ratio(part.saturating_mul(100), whole)
}

impl Rollups {
    /// The span is widened to whole hours. Buckets with no traffic are left out.
    pub async fn analytics(&self, span: &Span) -> Result<Analytics> {
        let (namespace, now) = (span.namespace.as_ref(), Time::now());
        let hours = span.from.hour()
            ..span.to.min(now).before(std::time::Duration::from_millis(1)).hour() + 1;
        let width = if matches!(span.granularity, Granularity::Daily) { 24 } else { 1 };
        let (rows, buckets) = self.read_hours(namespace, hours.clone(), width).await?;
        let earlier = (2 * hours.start - hours.end)..hours.start;
        let previous = self.read_hours(namespace, earlier, 24).await?.0.tally();
        let (top_consumers, unique_keys) = self.consumers(span, hours).await?;

        let tool_use = |(tool, tally): (&String, &Tally)| {
            let allowed = tally.calls - tally.denied;
            let (success_rate, average) =
                (percent(allowed, tally.calls), ratio(tally.credits, allowed));
            ToolUse {
                tool: tool.clone(),
                allowed,
                tally: *tally,
                success_rate: success_rate.unwrap_or(0.0),
                avg_credits_per_call: average.unwrap_or(0.0),
            }
        };
        let mut tools: Vec<_> = rows.per_tool.iter().map(tool_use).collect();
        tools.sort_by_key(|tool| -tool.tally.calls);
        let current = rows.tally();
        let growth = |figure: fn(Tally) -> i64| {
            percent(figure(current) - figure(previous), figure(previous))
        };
        Ok(Analytics {
            from: span.from,
            to: span.to,
            granularity: span.granularity,
            time_series: buckets,
            summary: Overview {
                total_calls: current.calls,
                total_credits: current.credits,
                total_denied: current.denied,
                unique_keys,
                unique_tools: tools.len(),
                success_rate: percent(rows.total_allowed, current.calls).unwrap_or(0.0),
            },
            tool_breakdown: tools.clone(),
            tools,
            top_consumers,
            trend: Trend {
                current,
                previous,
                change: Change {
                    calls: growth(|t| t.calls),
                    credits: growth(|t| t.credits),
                    denied: growth(|t| t.denied),
                },
            },
        })
    }

    /// Buckets of `width` hours. A day is read hour by hour only if it had traffic and must be cut.
    async fn read_hours(
        &self,
        namespace: Option<&Namespace>,
        hours: Range<i64>,
        width: i64,
    ) -> Result<(Summary, Vec<Bucket>)> {
        let first_day = (hours.start / 24).max(Time::now().before(DAYS_KEPT).day());
        let read_day = |day: i64| {
            let within = hours.start.max(day * 24)..hours.end.min(day * 24 + 24);
            async move {
                let whole = self.store.totals(&tables::day(namespace, day)).await?;
                let has_hours = Time::from_day(day).after(HOURS_KEPT) > Time::now();
                if whole.is_empty() || !has_hours || width == 24 && within.end - within.start == 24
                {
                    return Ok(vec![(day * 24, 24, whole)]);
                }
                let each = within.map(|hour| async move {
                    Result::Ok((
                        hour - hour % width,
                        width,
                        self.store.totals(&tables::hour(namespace, hour)).await?,
                    ))
                });
                futures_util::future::try_join_all(each).await
            }
        };
        let days: Vec<_> = stream::iter(first_day..=(hours.end - 1) / 24)
            .map(read_day)
            .buffered(READS_AT_ONCE)
            .try_collect()
            .await?;

        let (mut all, mut buckets) = (Vec::new(), Vec::<Bucket>::new());
        for (start, width, rows) in
            days.into_iter().flatten().filter(|(_, _, rows)| !rows.is_empty())
        {
            let (start, end) = (Time::from_hour(start), Time::from_hour(start + width));
            let mut tally = buckets
                .pop_if(|last| last.start == start)
                .map(|last| last.tally)
                .unwrap_or_default();
            rows.iter().for_each(|(_, row)| tally.add((*row).into()));
            buckets.push(Bucket { start, end, allowed: tally.calls - tally.denied, tally });
            all.extend(rows);
        }
        Ok((Summary::of(all), buckets))
    }

    /// The candidates are each day's leaders; their figures are then read exactly.
    async fn consumers(&self, span: &Span, hours: Range<i64>) -> Result<(Vec<Consumer>, u64)> {
        let hours = hours.start.max(Time::now().before(HOURS_KEPT).hour())..hours.end;
        let (mut candidates, mut busiest_day, mut days) = (BTreeSet::new(), 0, Vec::new());
        for day in hours.start / 24..=(hours.end - 1) / 24 {
            let leaders = self
                .store
                .leaders(&tables::spenders(span.namespace.as_ref(), day), span.top.max(CANDIDATES))
                .await?;
            if leaders.out_of > leaders.names.len() as u64 {
                busiest_day = busiest_day.max(leaders.out_of);
            }
            days.extend((leaders.out_of > 0).then_some(day));
            candidates
                .extend(leaders.names.iter().filter_map(|name| name.parse::<AccountId>().ok()));
        }
        let hours = hours.start.max(days.first().map_or(0, |day| day * 24))..hours.end;
        let read = |account_id| {
            let hours = hours.clone();
            async move {
                let summary = Summary::of(
                    self.account_hours(account_id, hours)
                        .await?
                        .into_iter()
                        .map(|(_, name, row)| (name, row)),
                );
                let top_tool = summary
                    .per_tool
                    .iter()
                    .max_by_key(|(_, tally)| tally.calls)
                    .map(|(tool, _)| tool.clone());
                Result::Ok(top_tool.map(|top_tool| Consumer {
                    account_id,
                    key_name: String::new(),
                    tally: summary.tally(),
                    top_tool,
                }))
            }
        };
        let consumers: Vec<_> =
            stream::iter(candidates).map(read).buffered(READS_AT_ONCE).try_collect().await?;
        let mut consumers: Vec<_> = consumers.into_iter().flatten().collect();
        let unique = busiest_day.max(consumers.len() as u64);
        consumers.sort_by_key(|consumer| (-consumer.tally.credits, -consumer.tally.calls));
        consumers.truncate(span.top);
        for consumer in &mut consumers {
            let account = self.directory.accounts.cached(consumer.account_id).await?;
            consumer.key_name = account
                .and_then(|account| Some(account.document.main_key()?.name.clone()))
                .unwrap_or_default();
        }
        Ok((consumers, unique))
    }
}
