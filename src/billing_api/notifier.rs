//! Puts a developer's events in the outbox.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::events::DeveloperEvent;
use super::settings::DeveloperSettings;
use crate::auth::Developer;
use crate::model::account::Namespace;
use crate::model::notify::WebUrl;
use crate::model::time::Time;
use crate::notify::{Outbox, OutboxMessage};
use crate::store::{Document, Documents, Result};

/// The time at which an event was sent. While this record lasts, the event is not sent again.
#[derive(Serialize, Deserialize)]
pub struct NotificationSent(Time);

impl Document for NotificationSent {
    const KIND: &'static str = "told";
    const LIFETIME: Option<Duration> = Some(Duration::from_secs(30 * 86_400));
    type Id = str;
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Payload<'a> {
    /// This is the same at every attempt to deliver the event.
    id: &'a str,
    event: &'static str,
    timestamp: Time,
    developer_id: &'a str,
    data: DeveloperEvent<'a>,
}

#[derive(Clone, Copy)]
pub struct Recipient<'a> {
    pub namespace: &'a Namespace,
    url: &'a WebUrl,
    secret: Option<&'a str>,
}

impl<'a> Recipient<'a> {
    pub fn new(namespace: &'a Namespace, settings: &'a DeveloperSettings, url: &'a WebUrl) -> Self {
        Self { namespace, url, secret: settings.webhooks.secret.as_deref() }
    }
}

#[derive(Clone)]
pub struct DeveloperNotifier {
    pub documents: Documents,
    pub outbox: Arc<Outbox>,
}

impl DeveloperNotifier {
    pub async fn notify(
        &self,
        recipient: Recipient<'_>,
        id: &str,
        event: DeveloperEvent<'_>,
    ) -> Result<()> {
        let event_id = format!("evt_{id}");
        let developer_id = Developer::id_of(recipient.namespace);
        let payload = Payload {
            id: &event_id,
            event: event.name(),
            timestamp: self.documents.now(),
            developer_id: &developer_id,
            data: event,
        };
        let message = OutboxMessage::new(
            event_id.clone(),
            developer_id.clone(),
            recipient.url.clone(),
            recipient.secret.map(Into::into),
            &payload,
        );
        self.outbox.enqueue(message).await
    }

    /// Does nothing if an event with this id has been sent.
    pub async fn notify_once(
        &self,
        recipient: Recipient<'_>,
        id: &str,
        event: DeveloperEvent<'_>,
    ) -> Result<()> {
        if !self.was_sent(id).await? {
            self.notify(recipient, id, event).await?;
            self.documents.create(id, &NotificationSent(self.documents.now())).await?;
        }
        Ok(())
    }

    pub async fn was_sent(&self, id: &str) -> Result<bool> {
        Ok(self.documents.get::<NotificationSent>(id).await?.is_some())
    }
}
