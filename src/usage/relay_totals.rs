//! The rollups of the relay's requests: what each adds to them.

use std::time::Duration;

use crate::model::ids::ProjectId;
use crate::model::relay::{RelayUse, Source};
use crate::model::usage::UsageEvent;
use crate::store::Row;

/// Latencies are counted in buckets that each end this much higher than the last, so that the
/// counts of any hours and nodes can be added up.
const BUCKET_RATIO: f64 = 1.1;

/// Whose requests a table counts.
#[derive(Clone, Copy)]
pub enum Scope {
    Project(ProjectId),
    /// Those of every project.
    All,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Slot {
    Hour(i64),
    Day(i64),
}

/// The rows of each are named by host, unless it says otherwise.
#[derive(Clone, Copy, Debug)]
pub enum Figures {
    /// Requests, errors, and the sum of their latencies.
    Traffic,
    /// Requests, what they spent, and what they saved.
    Money,
    /// Hits, misses, and the sum of the hits' ages.
    Cache,
    /// Requests, by bucket and host.
    Latency,
    /// Answers that the seller itself gave, its failures, and the sum of their latencies.
    Seller,
    /// What those answers cost.
    Price,
    /// As `Money`, by the hour of the day.
    Hours,
    /// As `Money`, by project.
    Projects,
}

pub(super) fn table(scope: Scope, figures: Figures, slot: Slot) -> String {
    let scope = if let Scope::Project(id) = scope { id.to_string() } else { "*".into() };
    let figures = ["traffic", "money", "cache", "latency", "seller", "price", "hours", "projects"]
        [figures as usize];
    match slot {
        Slot::Hour(hour) => format!("relay:{scope}:{figures}:h{hour}"),
        Slot::Day(day) => format!("relay:{scope}:{figures}:d{day}"),
    }
}

/// The milliseconds at which a bucket ends.
pub fn bucket_end(bucket: i32) -> i64 {
    BUCKET_RATIO.powi(bucket).round() as i64
}

/// Each table, its lifetime, the row's name, and what to add to it.
pub(super) fn rows(event: &UsageEvent, used: &RelayUse) -> Vec<((String, Duration, String), Row)> {
    let (own, host, ms) = (Scope::Project(used.project), &event.operation, i64::from(event.ms));
    let (hour, day) = (Slot::Hour(event.at.hour()), Slot::Day(event.at.day()));
    let (cache, saved) = match used.source {
        Source::Hit(saved, age) => ([1, 0, age.into()], saved.signed()),
        Source::Miss => ([0, 1, 0], 0),
        Source::Bypass => ([0; 3], 0),
    };
    // A challenge is a step of a purchase, so it is neither an error nor a sample of the seller's work.
    let is_error = used.status == 0 || used.status >= 400 && used.status != 402;
    let (has_failed, money) =
        (used.status == 0 || used.status >= 500, [1, used.spent.signed(), saved]);
    let bucket = (ms.max(1) as f64).log(BUCKET_RATIO).ceil();

    let mut rows = vec![(own, Figures::Hours, day, (event.at.hour() % 24).to_string(), money)];
    for slot in [hour, day] {
        rows.extend([
            (own, Figures::Traffic, slot, host.clone(), [1, is_error.into(), ms]),
            (own, Figures::Money, slot, host.clone(), money),
            (own, Figures::Cache, slot, host.clone(), cache),
            (own, Figures::Latency, slot, format!("{bucket} {host}"), [1, 0, 0]),
            (Scope::All, Figures::Projects, slot, used.project.to_string(), money),
        ]);
    }
    // A request that the seller turns down is the buyer's fault, and must not mar its score.
    if !matches!(used.source, Source::Hit(..)) && !(400..500).contains(&used.status) {
        let (scope, spent) = if used.is_listed {
            (Scope::All, used.spent.signed() * i64::from(used.has_receipt))
        } else {
            (own, used.spent.signed())
        };
        rows.extend([
            (scope, Figures::Seller, day, host.clone(), [1, has_failed.into(), ms]),
            (scope, Figures::Price, day, host.clone(), [spent, (spent > 0).into(), 0]),
        ]);
    }
    let lifetime = |slot| Duration::from_secs(86_400 * if slot == hour { 2 } else { 92 });
    rows.into_iter()
        .map(|(scope, figures, slot, name, row)| {
            ((table(scope, figures, slot), lifetime(slot), name), row)
        })
        .collect()
}
