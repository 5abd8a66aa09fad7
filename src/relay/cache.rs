//! Responses that a project has had. They are kept in the store, so that every node has them.
//!
//! There is a fixed number of slots. A response goes to the slot of its key's hash, and evicts
//! whatever was there.

use std::sync::Arc;
use std::time::Duration;

use http::header::{AGE, CACHE_CONTROL, EXPIRES, PRAGMA, VARY};
use http::{HeaderMap, HeaderName};
use serde::{Deserialize, Serialize};
use url::Url;

use super::payment::{RECEIPT_HEADERS, V1_PAYMENT_HEADER, V2_PAYMENT_HEADER};
use super::response::SellerResponse;
use crate::config::RelaySettings;
use crate::model::ids::ProjectId;
use crate::model::relay::Usdc;
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::store::{Document, Documents, Result};

const MAX_LIFETIME: Duration = Duration::from_secs(86_400);

/// Every other header of a request is part of its key, since any of them may be a credential.
const UNKEYED: [&str; 7] = [
    V1_PAYMENT_HEADER,
    V2_PAYMENT_HEADER,
    "cache-control",
    "pragma",
    "content-type",
    "traceparent",
    "x-request-id",
];

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CacheEntry {
    key: Digest,
    #[serde(rename = "answer")]
    pub response: SellerResponse,
    pub cost: Usdc,
    pub stored_at: Time,
    stale_at: Time,
}

impl Document for CacheEntry {
    const KIND: &'static str = "relay-cache";
    type Id = u64;

    fn expires_at(&self) -> Option<Time> {
        Some(self.stale_at)
    }
}

/// The items of a header that is a list, in lower case.
fn items(headers: &HeaderMap, name: HeaderName) -> Vec<String> {
    let lines = headers
        .get_all(name)
        .iter()
        .map(|line| String::from_utf8_lossy(line.as_bytes()).to_ascii_lowercase());
    lines
        .flat_map(|line| Vec::from_iter(line.split(',').map(|item| item.trim().to_owned())))
        .collect()
}

pub struct CacheDirectives(Vec<String>);

impl CacheDirectives {
    pub fn of(headers: &HeaderMap) -> Self {
        Self([items(headers, CACHE_CONTROL), items(headers, PRAGMA)].concat())
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|item| item.split('=').next() == Some(name))
    }

    /// A value that cannot be read counts as 0.
    pub fn max_age(&self) -> Option<Duration> {
        let seconds = self.0.iter().filter_map(|item| item.strip_prefix("max-age="));
        seconds
            .map(|seconds| Duration::from_secs(seconds.trim_matches('"').parse().unwrap_or(0)))
            .min()
    }
}

pub fn key(project: ProjectId, url: &Url, headers: &HeaderMap) -> Digest {
    let keyed = headers.iter().filter(|(name, _)| !UNKEYED.contains(&name.as_str()));
    let mut lines: Vec<_> = keyed
        .map(|(name, value)| [b"\n", name.as_str().as_bytes(), b":", value.as_bytes()].concat())
        .collect();
    lines.sort();
    Digest::of(&[format!("{project} {url}").into_bytes(), lines.concat()].concat())
}

/// How long a response stays fresh. It is a private cache, so `private` does not matter.
fn freshness(reply: &HeaderMap, default: Duration, now: Time) -> Duration {
    let directives = CacheDirectives::of(reply);
    let varies_unseen =
        items(reply, VARY).iter().any(|name| name == "*" || UNKEYED.contains(&name.as_str()));
    if varies_unseen || directives.has("no-store") || directives.has("no-cache") {
        return Duration::ZERO;
    }
    let until = |date: &http::HeaderValue| {
        let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(date.as_bytes());
        date.map_or(Duration::ZERO, |date| Time::from_millis(date.as_millisecond()).since(now))
    };
    let age = items(reply, AGE).first().and_then(|age| age.parse().ok()).unwrap_or(0);
    let lifetime = directives.max_age().or(reply.get(EXPIRES).map(until)).unwrap_or(default);
    lifetime.saturating_sub(Duration::from_secs(age)).min(MAX_LIFETIME)
}

pub struct ResponseCache {
    settings: Arc<RelaySettings>,
    documents: Documents,
}

impl ResponseCache {
    pub fn new(settings: &Arc<RelaySettings>, documents: &Documents) -> Self {
        Self { settings: settings.clone(), documents: documents.clone() }
    }

    pub async fn get(&self, key: Digest) -> Result<Option<CacheEntry>> {
        let Some(slot) = self.slot(key) else { return Ok(None) };
        let entry = self.documents.get::<CacheEntry>(&slot).await?.map(|stored| stored.document);
        Ok(entry.filter(|entry| entry.key == key && self.documents.now() < entry.stale_at))
    }

    /// A response that cannot be cached still removes the older one.
    pub async fn put(
        &self,
        key: Digest,
        response: &SellerResponse,
        headers: &HeaderMap,
        cost: Usdc,
    ) -> Result<()> {
        let now = self.documents.now();
        let lifetime = freshness(headers, self.settings.cache_ttl, now);
        let fits = response.size() <= self.settings.cache_entry_bytes;
        if response.status != 200 || lifetime.is_zero() || !fits {
            return self.remove(key).await;
        }
        let Some(slot) = self.slot(key) else { return Ok(()) };
        let mut response = response.clone();
        response
            .headers
            .retain(|name, _| name != "set-cookie" && !RECEIPT_HEADERS.contains(&name.as_str()));
        let entry =
            CacheEntry { key, response, cost, stored_at: now, stale_at: now.after(lifetime) };
        let old = self.documents.get::<CacheEntry>(&slot).await?;
        self.documents.swap(&slot, old.as_ref(), Some(&entry)).await?;
        Ok(())
    }

    pub async fn remove(&self, key: Digest) -> Result<()> {
        let Some(slot) = self.slot(key) else { return Ok(()) };
        let old = self.documents.get::<CacheEntry>(&slot).await?;
        if let Some(old) = old.filter(|old| old.document.key == key) {
            self.documents.swap(&slot, Some(&old), None).await?;
        }
        Ok(())
    }

    /// Returns `None` if the cache is turned off.
    fn slot(&self, key: Digest) -> Option<u64> {
        u64::from_le_bytes(key.short()).checked_rem(self.settings.cache_entries)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_is_fresh_for_as_long_as_its_seller_says() {
        let seconds = |headers: &[(&'static str, &str)]| {
            let headers = headers
                .iter()
                .map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()))
                .collect();
            freshness(&headers, Duration::from_secs(300), "2030-01-01".parse().unwrap()).as_secs()
        };
        assert_eq!(seconds(&[("vary", "Accept"), ("cache-control", "private")]), 300);
        assert_eq!(
            seconds(&[("cache-control", "public, Max-Age=60"), ("age", "15"), ("expires", "0")]),
            45
        );
        assert_eq!(seconds(&[("expires", "Thu, 01 Jan 2099 00:00:00 GMT")]), 86_400);
        for header in [
            ("cache-control", "no-store"),
            ("cache-control", "No-Cache=\"x\""),
            ("cache-control", "max-age=x"),
            ("vary", "a, *"),
            ("vary", "X-Payment"),
            ("expires", "0"),
        ] {
            assert_eq!(seconds(&[header]), 0, "{header:?}");
        }
    }
}
