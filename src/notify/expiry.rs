//! Warns of keys that will expire, whether or not they are in use.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::accounts::{Directory, KeyHolder, KeyIndex};
use crate::config::ScannerSettings;
use crate::model::time::Time;
use crate::store::{Document, Documents, Result, cursor_at};
use crate::usage::{Audit, AuditEvent};

const RECORD: &str = "expiry";
const PAGE: usize = 200;

/// How long a scan that was begun is left to its node.
const SCAN_TIME: Duration = Duration::from_secs(60);

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Scans {
    began_at: Time,
    has_finished: bool,
    notified: u64,
}

impl Document for Scans {
    const KIND: &'static str = "scan";
    type Id = str;
}

pub struct Scanner {
    pub(super) settings: ScannerSettings,
    pub(super) documents: Documents,
    pub(super) directory: Arc<Directory>,
    pub(super) audit: Arc<Audit>,
}

/// A span in its largest unit, such as `3d`.
pub fn roughly(seconds: u64) -> String {
    let units = [(86_400, "d"), (3600, "h"), (60, "m")];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds >= *size).unwrap_or((1, "s"));
    format!("{}{unit}", (seconds + size / 2) / size)
}

impl Scanner {
    pub async fn notified(&self) -> Result<u64> {
        Ok(self.documents.get_or_default::<Scans>(RECORD).await?.notified)
    }

    /// Any node may ask at any time: one of them scans in each interval.
    pub async fn scan_if_due(&self, now: Time) -> Result<()> {
        let old = self.documents.get::<Scans>(RECORD).await?;
        let last = old.as_ref().map(|old| old.document.clone()).unwrap_or_default();
        let wait = if last.has_finished {
            Duration::from_secs(self.settings.interval_seconds)
        } else {
            SCAN_TIME
        };
        let begun = Scans { began_at: now, has_finished: false, ..last };
        if !self.settings.enabled
            || last.began_at.after(wait) > now
            || !self.documents.swap(RECORD, old.as_ref(), Some(&begun)).await?
        {
            return Ok(());
        }
        let horizon = now.after(Duration::from_secs(
            self.settings.thresholds.first().copied().unwrap_or(0).into(),
        ));
        let (mut cursor, mut notified) = (Some(cursor_at(now)), 0);
        while let Some(after) = cursor.filter(|cursor| *cursor <= cursor_at(horizon)) {
            let page = self.directory.keys.list(&KeyIndex::Expiring, &after, PAGE).await?;
            for (holder, _) in &page.items {
                notified += u64::from(self.warn_of(holder, now).await?);
            }
            cursor = page.cursor;
        }
        let finish = |scans: &mut Scans| {
            (scans.has_finished, scans.notified) = (true, scans.notified + notified);
            Ok(())
        };
        self.documents.change(RECORD, finish).await
    }

    /// One warning a scan, for the largest threshold that has been crossed and not yet warned of.
    async fn warn_of(&self, holder: &KeyHolder, now: Time) -> Result<bool> {
        let key = holder.key();
        let Some(expiry) = key.expires_at else { return Ok(false) };
        let (left, seconds) = (expiry.since(now), expiry.since(now).as_secs());
        for threshold in
            self.settings.thresholds.iter().filter(|threshold| seconds <= u64::from(**threshold))
        {
            let metadata = key.hints(json!({
                "keyName": key.name, "alias": key.alias, "namespace": holder.account().namespace, "expiresAt": expiry,
                "remainingSeconds": seconds, "remainingHuman": roughly(seconds), "thresholdSeconds": threshold,
            }));
            let event = AuditEvent::new(
                "key.expiry_warning",
                "system",
                format!("Key \"{}\" expires in {}", key.name, roughly(seconds)),
                metadata,
            );
            if self
                .audit
                .record_once(
                    &format!("expiring:{}:{}:{threshold}", key.id, expiry.millis()),
                    left + SCAN_TIME,
                    event,
                )
                .await?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
