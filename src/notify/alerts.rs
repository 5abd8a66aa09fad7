//! Holds each account that makes a call against the alert rules, off the request's path.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use quick_cache::sync::Cache;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::consumer::{Consumer, POLL_EVERY, calls};
use crate::accounts::{self, AccountError, Directory};
use crate::ledger::Ledger;
use crate::model::account::{Account, Key};
use crate::model::ids::AccountId;
use crate::model::ledger::Book;
use crate::model::notify::{AlertKind, AlertRule};
use crate::model::refusal::Refusal;
use crate::model::terms::LiveTerms;
use crate::model::time::Time;
use crate::model::usage::{Payer, Status};
use crate::store::{Document, Documents, Log, Result, Store};
use crate::usage::{Audit, AuditEvent};

const PENDING_KEPT: u64 = 1000;
const SPIKE_SPAN: Duration = Duration::from_secs(300);
const REMEMBERED: usize = 50_000;
const EXPIRED_MARK_KEPT: Duration = Duration::from_secs(400 * 86_400);

/// Reads of the log before the accounts in them are looked at, each once.
const READS_A_ROUND: usize = 200;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct AlertRules {
    rules: Vec<AlertRule>,
    /// What the config file last said, so that a restart does not undo what an admin has set since.
    configured: Option<Vec<AlertRule>>,
    /// The last alert that `/alerts` has handed out.
    pub consumed: u64,
}

impl AlertRules {
    pub const ID: &str = "rules";
}

impl Document for AlertRules {
    const KIND: &'static str = "alerts";
    type Id = str;
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Alert {
    #[serde(rename = "type")]
    kind: AlertKind,
    timestamp: Time,
    key_prefix: String,
    key_name: String,
    threshold: u64,
    current_value: i64,
    message: String,
    metadata: Value,
}

pub struct Alerts {
    store: Arc<dyn Store>,
    documents: Documents,
    directory: Arc<Directory>,
    ledger: Arc<Ledger>,
    audit: Arc<Audit>,
    terms: LiveTerms,
    /// When each mark that is known to be taken runs out, which saves asking the store.
    quiet_until: Cache<String, Time>,
}

/// Each account's refusals by a rate limit, by the second.
type Spikes = quick_cache::unsync::Cache<AccountId, VecDeque<(i64, u64)>>;

/// What an account did in one round.
#[derive(Default)]
struct Seen {
    recent_refusals: u64,
    used_an_expired_key: bool,
}

impl Alerts {
    pub fn new(
        store: Arc<dyn Store>,
        directory: Arc<Directory>,
        ledger: Arc<Ledger>,
        audit: Arc<Audit>,
        terms: LiveTerms,
    ) -> Self {
        Self {
            documents: Documents::new(store.clone()),
            store,
            directory,
            ledger,
            audit,
            terms,
            quiet_until: Cache::new(REMEMBERED),
        }
    }

    pub async fn rules(&self) -> Result<Vec<AlertRule>> {
        Ok(self.stored().await?.rules)
    }

    pub async fn set_rules(&self, rules: &[AlertRule]) -> accounts::Result<()> {
        AlertRule::check_all(rules).map_err(AccountError::Invalid)?;
        let set = |stored: &mut AlertRules| {
            stored.rules = rules.into();
            Ok(())
        };
        self.documents.change(AlertRules::ID, set).await
    }

    /// The config file's rules replace the stored ones whenever the file's have changed.
    pub(super) async fn adopt_configured(&self) -> Result<()> {
        let configured = &self.terms.get().alert_rules;
        if *configured == self.stored().await?.configured {
            return Ok(());
        }
        let adopt = |stored: &mut AlertRules| {
            (stored.rules, stored.configured) =
                (configured.clone().unwrap_or_default(), configured.clone());
            Ok(())
        };
        self.documents.change(AlertRules::ID, adopt).await
    }

    pub async fn pending(&self) -> Result<u64> {
        let consumed = self.stored().await?.consumed;
        Ok(self.store.log_length(Log::Alerts).await?.saturating_sub(consumed).min(PENDING_KEPT))
    }

    /// Each alert is handed out once, whichever nodes are asked.
    pub async fn consume(&self) -> Result<Vec<Alert>> {
        let mut entries = self
            .store
            .read_log(Log::Alerts, self.stored().await?.consumed, PENDING_KEPT as usize)
            .await?;
        let Some(end) = entries.last().map(|entry| entry.end) else { return Ok(Vec::new()) };
        let advance = |stored: &mut AlertRules| {
            let before = stored.consumed;
            stored.consumed = before.max(end);
            Result::Ok(before)
        };
        let before = self.documents.change(AlertRules::ID, advance).await?;
        entries.retain(|entry| entry.end > before);
        Ok(entries.iter().filter_map(|entry| serde_json::from_slice(&entry.events).ok()).collect())
    }

    pub(super) async fn watch(&self, consumer: &mut Consumer<()>) -> Result<()> {
        let mut spikes = Spikes::new(REMEMBERED);
        loop {
            let (mut seen, mut is_behind) = (HashMap::<Payer, Seen>::new(), true);
            for _ in 0..READS_A_ROUND {
                let entries = consumer.read().await?;
                is_behind = !entries.is_empty();
                for event in calls(entries) {
                    let Some(payer) = event.payer else { continue };
                    let seen = seen.entry(payer).or_default();
                    seen.used_an_expired_key |=
                        event.short_reason() == Some(Refusal::KeyExpired.reason());
                    if event.status == Status::RateLimited {
                        seen.recent_refusals =
                            count_refusals(&mut spikes, payer.0, event.at, event.count());
                    }
                }
                if !is_behind {
                    break;
                }
            }
            let rules = if seen.is_empty() { Vec::new() } else { self.rules().await? };
            seen.retain(|_, seen| seen.used_an_expired_key || !rules.is_empty());
            let checks = stream::iter(seen).map(|(payer, seen)| self.check(&rules, payer, seen));
            consumer.during(checks.buffer_unordered(32).try_collect::<()>()).await??;
            consumer.done_with_all_read();
            consumer.checkpoint().await?;
            if !is_behind {
                sleep(2 * POLL_EVERY).await;
            }
        }
    }

    async fn check(&self, rules: &[AlertRule], Payer(id, key): Payer, seen: Seen) -> Result<()> {
        let Some(stored) = self.directory.accounts.cached(id).await? else { return Ok(()) };
        let account = &stored.document;
        let Some(key) = account.keys.iter().find(|known| known.id == key).or(account.main_key())
        else {
            return Ok(());
        };
        if let Some(expiry) = key.expires_at.filter(|_| seen.used_an_expired_key) {
            let event = AuditEvent::new(
                "key.expired",
                "system",
                format!("Key expired ({})", key.masked()),
                key.hints(json!({})),
            );
            self.audit
                .record_once(
                    &format!("expired:{}:{}", key.id, expiry.millis()),
                    EXPIRED_MARK_KEPT,
                    event,
                )
                .await?;
        }
        if rules.is_empty() {
            return Ok(());
        }
        let (book, daily_calls) = (
            self.ledger.book(id).await?,
            self.directory.groups.quota_of(account, &self.terms.get()).await?.daily_call_limit,
        );
        for rule in rules {
            if let Some((value, message)) = measure(rule, (account, key), &book, daily_calls, &seen)
            {
                self.fire(rule, (account, key), value, message).await?;
            }
        }
        Ok(())
    }

    async fn fire(
        &self,
        rule: &AlertRule,
        (account, key): (&Account, &Key),
        current_value: i64,
        message: String,
    ) -> Result<()> {
        let subject = if rule.kind == AlertKind::KeyExpirySoon {
            key.id.to_string()
        } else {
            account.id.to_string()
        };
        let (mark, now) =
            (format!("alert:{:?}:{}:{subject}", rule.kind, rule.threshold), Time::now());
        if self.quiet_until.get(&mark).is_some_and(|until| until > now) {
            return Ok(());
        }
        let (cooldown, threshold) =
            (Duration::from_secs(rule.cooldown_seconds.into()), rule.threshold);
        let about = json!({"accountId": account.id, "namespace": account.namespace});
        let metadata = key.hints(json!({
            "alertType": rule.kind, "keyName": key.name, "message": message, "accountId": account.id,
            "threshold": threshold, "currentValue": current_value, "value": current_value,
        }));
        let event = AuditEvent::new("alert.fired", "system", message.clone(), metadata);
        if self.audit.record_once(&mark, cooldown, event).await? {
            self.quiet_until.insert(mark, now.after(cooldown));
            let (key_prefix, key_name) = (key.shown_prefix(), key.name.clone());
            let alert = Alert {
                kind: rule.kind,
                timestamp: now,
                key_prefix,
                key_name,
                threshold,
                current_value,
                message,
                metadata: about,
            };
            self.store
                .append(Log::Alerts, json!(alert).to_string().into(), 1, PENDING_KEPT)
                .await?;
        }
        Ok(())
    }

    async fn stored(&self) -> Result<AlertRules> {
        self.documents.get_or_default(AlertRules::ID).await
    }
}

/// Adds to the account's refusals, and says how many it has had in the span that ends `at`.
fn count_refusals(spikes: &mut Spikes, account: AccountId, at: Time, count: u64) -> u64 {
    let mut seconds = spikes.remove(&account).map(|(_, seconds)| seconds).unwrap_or_default();
    match seconds.back_mut().filter(|(second, _)| *second >= at.second()) {
        Some((_, so_far)) => *so_far += count,
        None => seconds.push_back((at.second(), count)),
    }
    seconds.retain(|(second, _)| *second > at.before(SPIKE_SPAN).second());
    let total = seconds.iter().map(|(_, count)| count).sum();
    spikes.insert(account, seconds);
    total
}

/// The figure that the rule is about and a sentence on it, if the rule is met.
fn measure(
    rule: &AlertRule,
    (account, key): (&Account, &Key),
    book: &Book,
    daily_calls: u32,
    seen: &Seen,
) -> Option<(i64, String)> {
    let percent = |part: i64, whole: i64| {
        (whole > 0).then(|| (i128::from(part) * 100 / i128::from(whole)) as i64)
    };
    let (threshold, name) = (i64::try_from(rule.threshold).unwrap_or(i64::MAX), &key.name);
    let reached = |value: Option<i64>| value.filter(|value| *value >= threshold);
    match rule.kind {
        AlertKind::SpendingThreshold | AlertKind::CreditsLow if account.postpaid => None,
        AlertKind::SpendingThreshold => reached(percent(book.spent, book.funded))
            .map(|share| (share, format!("Key \"{name}\" has spent {share}% of its credits"))),
        AlertKind::CreditsLow => Some(book.balance().signed())
            .filter(|left| *left < threshold)
            .map(|left| (left, format!("Key \"{name}\" has {left} credits left"))),
        AlertKind::QuotaWarning => reached(percent(book.day_calls, daily_calls.into()))
            .map(|share| (share, format!("Key \"{name}\" has used {share}% of its daily calls"))),
        AlertKind::KeyExpirySoon => {
            Some(key.expires_at?.since(Time::now()).as_secs().cast_signed())
                .filter(|left| (1..=threshold).contains(left))
                .map(|left| (left, format!("Key \"{name}\" expires in {left} s")))
        }
        AlertKind::RateLimitSpike => reached(
            Some(seen.recent_refusals.cast_signed()).filter(|count| *count > 0),
        )
        .map(|count| {
            (count, format!("Key \"{name}\" was rate limited {count} times in 5 minutes"))
        }),
    }
}
