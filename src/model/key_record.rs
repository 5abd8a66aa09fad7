//! A key with its account, as listed, exported and imported. The names are paygate-mcp's.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::account::{Account, Key, KeyState, Namespace, Tags};
use super::credits::Credits;
use super::ids::{AccountId, GroupId, KeyId, TeamId};
use super::ledger::Book;
use super::policy::{AddressRange, AutoTopUp, Quota};
use super::secret::{Digest, Secret};
use super::time::Time;

pub const MAX_NAME_CHARS: usize = 200;

/// On import, a field that is absent keeps its default, or its value when overwriting.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct KeyRecord {
    /// The secret is read on import, and never exported.
    #[serde(skip_serializing)]
    pub key: Option<Secret>,
    /// Only in an export, and on import in place of `key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_hash: Option<Digest>,
    pub id: Option<KeyId>,
    pub account_id: Option<AccountId>,
    pub key_prefix: Option<String>,
    pub key_masked: Option<String>,
    pub name: Option<String>,
    pub alias: Option<String>,
    pub credits: Option<Credits>,
    pub total_spent: Option<Credits>,
    pub total_calls: Option<Credits>,
    pub created_at: Option<Time>,
    pub last_used_at: Option<Time>,
    pub active: Option<bool>,
    pub suspended: Option<bool>,
    pub expired: bool,
    pub expires_at: Option<Time>,
    pub spending_limit: Option<Credits>,
    pub allowed_tools: Option<Vec<String>>,
    pub denied_tools: Option<Vec<String>>,
    pub ip_allowlist: Option<Vec<AddressRange>>,
    pub quota: Option<Quota>,
    pub auto_topup: Option<AutoTopUp>,
    pub tags: Option<Tags>,
    pub namespace: Option<Namespace>,
    pub group: Option<GroupId>,
    pub team: Option<TeamId>,
    #[serde(flatten)]
    pub counters: Counters,
    pub auto_topup_today_count: u32,
    pub auto_topup_last_reset_day: Option<String>,
    /// The fields that were sent as null, or as an empty cell.
    #[serde(skip)]
    pub cleared: Vec<String>,
}

/// What has been used in the current UTC day and month.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Counters {
    quota_daily_calls: Credits,
    quota_monthly_calls: Credits,
    quota_daily_credits: Credits,
    quota_monthly_credits: Credits,
    quota_last_reset_day: Option<String>,
    quota_last_reset_month: Option<String>,
}

fn day_of(now: Time) -> String {
    format!("{:.10}", now.to_string())
}

fn month_of(now: Time) -> String {
    format!("{:.7}", now.to_string())
}

impl Counters {
    pub fn of(book: &Book, now: Time) -> Self {
        Self {
            quota_daily_calls: Credits::clamped(book.day_calls),
            quota_monthly_calls: Credits::clamped(book.month_calls),
            quota_daily_credits: Credits::clamped(book.day_credits),
            quota_monthly_credits: Credits::clamped(book.month_credits),
            quota_last_reset_day: Some(day_of(now)),
            quota_last_reset_month: Some(month_of(now)),
        }
    }
}

impl KeyRecord {
    pub fn of(account: &Account, key: &Key, book: &Book, now: Time) -> Self {
        let policy = account.policy.clone();
        Self {
            key: None,
            key_hash: None,
            id: Some(key.id),
            account_id: Some(account.id),
            key_prefix: Some(key.shown_prefix()),
            key_masked: Some(key.masked()),
            name: Some(key.name.clone()),
            alias: key.alias.clone(),
            credits: Some(book.balance()),
            total_spent: Some(Credits::clamped(book.spent)),
            total_calls: Some(Credits::clamped(book.calls)),
            created_at: Some(key.created_at),
            last_used_at: book.last_used_at(),
            active: Some(key.is_active()),
            suspended: Some(key.state == KeyState::Suspended),
            expired: key.is_expired(now),
            expires_at: key.expires_at,
            spending_limit: Some(policy.spending_limit),
            allowed_tools: Some(policy.allowed_tools),
            denied_tools: Some(policy.denied_tools),
            ip_allowlist: Some(policy.ip_allowlist),
            quota: policy.quota,
            auto_topup: policy.auto_topup,
            tags: Some(account.tags.clone()),
            namespace: Some(account.namespace.clone()),
            group: account.group,
            team: account.team,
            cleared: Vec::new(),
            counters: Counters::of(book, now),
            auto_topup_today_count: book.day_top_ups as u32,
            auto_topup_last_reset_day: Some(day_of(now)),
        }
    }

    /// An error names the field, and never quotes a key.
    pub fn read(fields: &Value) -> Result<Self, String> {
        if !fields.is_object() {
            return Err("must be an object".into());
        }
        if !fields["key"].is_string() && !fields["key"].is_null() {
            return Err("key: must be text".into());
        }
        let record: Self =
            serde_path_to_error::deserialize(fields).map_err(|error| error.to_string())?;
        let nulls = fields.as_object().into_iter().flatten().filter(|(_, value)| value.is_null());
        Ok(Self { cleared: nulls.map(|(name, _)| name.clone()).collect(), ..record })
    }

    pub fn unless_cleared<T>(&self, field: &str, old: Option<T>) -> Option<T> {
        old.filter(|_| self.cleared.iter().all(|name| name != field))
    }

    /// Gives types to fields that a CSV file or a Redis hash has as text. What cannot be read is
    /// left as text, to be refused under its field's name.
    pub fn typed(mut fields: Map<String, Value>) -> Value {
        for (name, value) in &mut fields {
            let text = value.as_str().unwrap_or_default();
            let typed = match name.as_str() {
                "active" | "suspended" => match text.to_lowercase().as_str() {
                    "true" | "yes" | "1" => Some(true.into()),
                    "false" | "no" | "0" => Some(false.into()),
                    _ => None,
                },
                "allowedTools"
                | "deniedTools"
                | "ipAllowlist"
                | "quota"
                | "autoTopup"
                | "tags"
                | "toolPricing"
                | "autoTopupTodayCount"
                | "rateLimitPerMin" => serde_json::from_str(text).ok(),
                // Three zeros after a point could be thousands.
                "credits" | "totalSpent" | "totalCalls" | "spendingLimit" => {
                    text.strip_suffix(".0").or(text.strip_suffix(".00")).map(Value::from)
                }
                _ => None,
            };
            *value = typed.unwrap_or(value.take());
        }
        fields.into()
    }

    pub fn hash(&self) -> Option<Digest> {
        self.key.as_ref().map(Secret::digest).or(self.key_hash)
    }

    pub fn new_key(&self, now: Time) -> Result<Key, String> {
        let hash = self.hash().ok_or("key or keyHash is missing")?;
        if self.key.as_ref().is_some_and(|key| !key.fits_a_header()) {
            return Err("key: must be visible ASCII with no spaces".into());
        }
        if self.name.as_ref().is_some_and(|name| name.chars().count() > MAX_NAME_CHARS) {
            return Err(format!("name: at most {MAX_NAME_CHARS} characters"));
        }
        let unknown = Secret::from(String::new());
        let mut key = Key {
            hash,
            ..Key::new(
                self.key.as_ref().unwrap_or(&unknown),
                "imported".into(),
                self.created_at.unwrap_or(now),
            )
        };
        if self.key.is_none() {
            key.prefix = format!(
                "{:.10}",
                self.key_prefix.as_deref().unwrap_or_default().trim_end_matches('.')
            );
            key.suffix = format!(
                "{:.4}",
                self.key_masked
                    .as_deref()
                    .and_then(|mask| mask.rsplit_once("..."))
                    .map_or("", |parts| parts.1)
            );
        }
        key.id = self.id.unwrap_or(key.id);
        self.write_key(&mut key);
        Ok(key)
    }

    pub fn write_key(&self, key: &mut Key) {
        key.name = self.name.clone().unwrap_or(key.name.clone());
        key.expires_at = self.expires_at.or(self.unless_cleared("expiresAt", key.expires_at));
        key.state = match (
            self.active.unwrap_or(key.is_active()),
            self.suspended.unwrap_or(key.state == KeyState::Suspended),
        ) {
            (false, _) => KeyState::Revoked,
            (true, true) => KeyState::Suspended,
            (true, false) => KeyState::Active,
        };
    }

    pub fn write_account(&self, account: &mut Account) {
        let policy = &mut account.policy;
        replace(&mut policy.allowed_tools, &self.allowed_tools);
        replace(&mut policy.denied_tools, &self.denied_tools);
        replace(&mut policy.ip_allowlist, &self.ip_allowlist);
        replace(&mut policy.spending_limit, &self.spending_limit);
        replace(&mut account.tags, &self.tags);
        policy.quota = self.quota.or(self.unless_cleared("quota", policy.quota));
        policy.auto_topup = self.auto_topup.or(self.unless_cleared("autoTopup", policy.auto_topup));
    }

    /// A book with this record's figures. Counters of a past day or month are dropped.
    pub fn book(&self, now: Time) -> Result<Book, String> {
        let mut book = Book::default();
        let counters = &self.counters;
        book.advance(now);
        book.paid = self.credits.unwrap_or_default().signed();
        book.spent = self.total_spent.unwrap_or_default().signed();
        book.calls = self.total_calls.unwrap_or_default().signed();
        book.last_used = self.last_used_at.map_or(0, |at| at.min(now).millis());
        book.funded = book.paid + book.spent;
        if counters.quota_last_reset_day == Some(day_of(now)) {
            book.day_calls = counters.quota_daily_calls.signed();
            book.day_credits = counters.quota_daily_credits.signed().min(book.spent);
        }
        if counters.quota_last_reset_month == Some(month_of(now)) {
            book.month_calls = counters.quota_monthly_calls.signed();
            book.month_credits = counters.quota_monthly_credits.signed().min(book.spent);
        }
        if self.auto_topup_last_reset_day == Some(day_of(now)) {
            book.day_top_ups = self.auto_topup_today_count.into();
        }
        let most = Credits::MAX.signed();
        if book.funded > most || book.calls.max(book.day_calls).max(book.month_calls) > most / 2 {
            return Err(format!(
                "credits and totalSpent together, and each count of calls, must stay well within {most}"
            ));
        }
        Ok(book)
    }
}

/// Sets a field if a new value was given.
pub fn replace<T: Clone>(field: &mut T, new: &Option<T>) {
    if let Some(new) = new {
        field.clone_from(new);
    }
}
