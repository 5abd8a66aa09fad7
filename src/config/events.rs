//! The settings that say where events go: webhooks, alerts, the expiry scanner and sinks.

use std::path::PathBuf;
use std::time::Duration;

use super::fields::Fields;
use super::flags::Flags;
use super::payments::StripeSettings;
use super::text::expand_home;
use crate::model::notify::{AlertRule, Filter, MAX_FILTERS, WebUrl, WebhookSettings};
use crate::model::secret::{Digest, Secret};

#[derive(Clone, Debug, PartialEq)]
pub struct ScannerSettings {
    pub enabled: bool,
    pub interval_seconds: u64,
    /// Seconds before expiry, largest first.
    pub thresholds: Vec<u32>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sinks {
    pub files: Vec<FileSink>,
    pub meter: Option<MeterSink>,
}

impl Sinks {
    pub const MAX_UNREPORTED: u64 = 1_000_000;
}

#[derive(Clone, Debug, PartialEq)]
pub struct FileSink {
    pub path: PathBuf,
    pub max_bytes: u64,
    /// Rotated files to keep; 0 keeps all.
    pub keep: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct MeterSink {
    pub event_name: String,
    /// Past this many events that Stripe does not have, postpaid calls are refused.
    pub max_unreported: u64,
}

pub(super) fn read_webhooks(file: &mut Fields<'_>, flags: &Flags) -> WebhookSettings {
    let secret = file.secret("webhookSecret", &flags.webhook_secret);
    let url = file.url("webhookUrl", &flags.webhook_url);
    if secret.is_some() && url.is_none() {
        file.warn("webhookSecret", "Has no effect without webhookUrl.");
    }
    let filters: Vec<_> =
        file.items("webhookFilters").into_iter().filter_map(read_filter).collect();
    let is_repeat =
        |index: usize| filters[..index].iter().any(|earlier| earlier.id == filters[index].id);
    if filters.len() > MAX_FILTERS || (0..filters.len()).any(is_repeat) {
        file.error(
            "webhookFilters",
            format_args!("At most {MAX_FILTERS}, and no two with the same name and url."),
        );
    }
    WebhookSettings {
        url,
        secret,
        max_retries: file.number("webhookMaxRetries", flags.webhook_retries, 0..=1000, 5) as u32,
        batch_size: file.number("webhookBatchSize", None, 1..=5000, 10) as usize,
        flush: Duration::from_secs(file.number("webhookFlushSeconds", None, 0..=3600, 5)),
        filters,
    }
}

fn read_filter(mut fields: Fields<'_>) -> Option<Filter> {
    let name: String = fields.take("name").unwrap_or_default();
    let url = fields.take::<WebUrl>("url");
    let events = fields.list("events").unwrap_or_default();
    let secret = fields.secret("secret", &None);
    let key_prefixes = fields.list("keyPrefixes").unwrap_or_default();
    let active = fields.take("active").unwrap_or(true);
    let url = fields.required("url", url)?;
    let filter = Filter {
        // The id is the same at every start and on every node, since it names the filter's queue.
        id: format!("wf_{}", hex::encode(Digest::of(format!("{name} {url}").as_bytes()).short())),
        secret: secret.as_ref().map(|secret: &Secret| secret.expose().into()),
        switched_at: Vec::new(),
        name,
        events,
        url,
        key_prefixes,
        active,
    };
    if let Err(why) = filter.check() {
        fields.error("events", format_args!("Invalid filter: {why}."));
        return None;
    }
    Some(filter)
}

pub(super) fn read_alert_rules(file: &mut Fields<'_>) -> Option<Vec<AlertRule>> {
    let rules: Vec<AlertRule> = file.take("alertRules")?;
    if let Err(why) = AlertRule::check_all(&rules) {
        file.error("alertRules", format_args!("{why}."));
        return None;
    }
    Some(rules)
}

pub(super) fn read_scanner(mut fields: Fields<'_>) -> ScannerSettings {
    let mut thresholds: Vec<u32> = fields.take("thresholds").unwrap_or(vec![604_800, 86_400, 3600]);
    thresholds.sort_unstable_by(|one, other| other.cmp(one));
    thresholds.dedup();
    let interval_seconds = fields.number("intervalSeconds", None, 0..=604_800, 3600);
    if interval_seconds < 60 {
        fields.warn("intervalSeconds", "Is taken as 60, which is the least.");
    }
    ScannerSettings {
        enabled: fields.take("enabled").unwrap_or(true),
        interval_seconds: interval_seconds.max(60),
        thresholds,
    }
}

pub(super) fn read_sinks(file: &mut Fields<'_>, stripe: &StripeSettings) -> Sinks {
    let mut sinks = Sinks::default();
    for mut fields in file.items("sinks") {
        match fields.take::<String>("type").unwrap_or_default().to_lowercase().as_str() {
            "jsonl" => {
                let path = fields.take::<String>("path").as_deref().map(expand_home);
                let max_bytes = fields.number("maxBytes", None, 1024..=1 << 40, 100 << 20);
                let keep = fields.number("keep", None, 0..=1_000_000, 0) as usize;
                if sinks.files.iter().any(|other| Some(&other.path) == path.as_ref()) {
                    fields.error("path", "Another sink writes to this file.");
                }
                if let Some(path) = fields.required("path", path) {
                    sinks.files.push(FileSink { path, max_bytes, keep });
                }
            }
            "stripe" => {
                let event_name = fields.take("eventName");
                let max_unreported =
                    fields.number("maxUnreported", None, 1..=1 << 32, Sinks::MAX_UNREPORTED);
                if stripe.api_key.is_none() || sinks.meter.is_some() {
                    fields
                        .error("type", "There can be one Stripe sink, and it needs stripeApiKey.");
                }
                sinks.meter = fields
                    .required("eventName", event_name)
                    .map(|event_name| MeterSink { event_name, max_unreported });
            }
            _ => fields.error("type", "Must be \"jsonl\" or \"stripe\"."),
        }
    }
    sinks
}
