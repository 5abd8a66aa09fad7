//! The settings of the relay.

use std::collections::BTreeMap;
use std::time::Duration;

use super::fields::Fields;
use super::rails::read_address;
use crate::model::chains::{Asset, Chain};

const DEFAULT_FREE_TIER: TierLimits = TierLimits { per_minute: 60, per_day: 1000, projects: 3 };
const DEFAULT_PRO_TIER: TierLimits = TierLimits { per_minute: 1000, per_day: 0, projects: 100 };

#[derive(Clone, Debug, PartialEq)]
pub struct RelaySettings {
    pub is_registration_open: bool,
    /// Whether a project's key, and so the agent that is capped, can change or choose its policies.
    pub keys_edit_policies: bool,
    pub free: TierLimits,
    pub pro: TierLimits,
    /// The assets that are accepted beside USDC.
    pub assets: Vec<Asset>,
    /// Each host's category.
    pub host_categories: BTreeMap<String, String>,
    /// A host with fewer samples than this gets no score.
    pub min_samples: i64,
    pub timeout: Duration,
    pub max_reply_bytes: usize,
    pub cache_entries: u64,
    pub cache_entry_bytes: usize,
    /// How long an answer is cached if it names no lifetime of its own.
    pub cache_ttl: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TierLimits {
    pub per_minute: u32,
    /// 0 is no limit.
    pub per_day: u32,
    pub projects: usize,
}

pub(super) fn read(mut fields: Fields<'_>) -> RelaySettings {
    let mut tiers = fields.nested_or_empty("tiers");
    let mut cache = fields.nested_or_empty("cache");
    let mut host_categories = BTreeMap::new();
    for (host, category) in fields.entries("catalogue") {
        let path = format!("catalogue.{host}");
        match url::Host::parse(host.trim().trim_end_matches('.')) {
            Ok(host) => host_categories.extend(
                fields.parse(&path, &category).map(|category| (host.to_string(), category)),
            ),
            Err(_) => fields.error(&path, "Must be a host name alone, such as api.example.com."),
        }
    }
    RelaySettings {
        is_registration_open: fields.take("registration").unwrap_or(true),
        keys_edit_policies: fields.take("keysEditPolicies").unwrap_or(true),
        free: read_tier(tiers.nested_or_empty("free"), DEFAULT_FREE_TIER),
        pro: read_tier(tiers.nested_or_empty("pro"), DEFAULT_PRO_TIER),
        assets: fields.items("assets").into_iter().filter_map(read_asset).collect(),
        host_categories,
        min_samples: fields.number("minSamples", None, 1..=1_000_000, 10).cast_signed(),
        timeout: Duration::from_secs(fields.number("timeoutSeconds", None, 1..=600, 30)),
        max_reply_bytes: fields.number("maxReplyBytes", None, 1..=1 << 30, 4 << 20) as usize,
        cache_entries: cache.number("maxEntries", None, 0..=10_000_000, 4096),
        cache_entry_bytes: cache.number("maxEntryBytes", None, 1..=16 << 20, 64 << 10) as usize,
        cache_ttl: Duration::from_secs(cache.number("ttlSeconds", None, 0..=86_400, 300)),
    }
}

fn read_tier(mut fields: Fields<'_>, defaults: TierLimits) -> TierLimits {
    let TierLimits { per_minute, per_day, projects } = defaults;
    TierLimits {
        per_minute: fields.number("requestsPerMinute", None, 1..=10_000_000, per_minute.into())
            as u32,
        per_day: fields.number("requestsPerDay", None, 0..=u32::MAX.into(), per_day.into()) as u32,
        projects: fields.number("projectsMax", None, 1..=1000, projects as u64) as usize,
    }
}

fn read_asset(mut fields: Fields<'_>) -> Option<Asset> {
    let chain = fields.take::<Chain>("network");
    let address = read_address(&mut fields, "asset");
    let decimals = fields.number("decimals", None, 0..=18, 6) as u32;
    let is_for_tests = fields.take("testnet").unwrap_or(false);
    let chain = fields.required("network", chain);
    let address = fields.required("asset", address);
    Some(Asset { chain: chain?, address: address?, decimals, is_for_tests })
}
