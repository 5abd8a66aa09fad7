//! Builds a node's parts, and joins them up.

use std::sync::Arc;

use super::{Node, StartError, background, retry_until_ready};
use crate::accounts::Directory;
use crate::api::{App, Bodies, Reloads};
use crate::auth::oauth::OAuth;
use crate::auth::{Admins, Sealer};
use crate::billing_api::Billing;
use crate::config::{Flags, Settings, StoreLocation};
use crate::fleet::Fleet;
use crate::gate::{Gate, Parts};
use crate::ledger::Ledger;
use crate::migrate::{Predecessor, refuse_if_half_copied};
use crate::model::terms::LiveTerms;
use crate::net::Outbound;
use crate::notify::sinks::Meter;
use crate::notify::{Alerts, Consumers, Outbox, Webhooks};
use crate::payments::Purchases;
use crate::payments::rails::PaymentProcessor;
use crate::plugin::{Plugin, Plugins};
use crate::relay::Relay;
use crate::store::{self, Documents};
use crate::upstream::Upstreams;
use crate::usage::{Audit, Metrics, Rollups};

impl Node {
    pub async fn start(
        settings: Settings,
        flags: Flags,
        plugins: Vec<Arc<dyn Plugin>>,
    ) -> Result<Self, StartError> {
        let plugins =
            Arc::new(Plugins::load(&settings.plugins, plugins).map_err(StartError::Plugin)?);
        let opening = || async {
            let store = store::open(&settings.store).await?;
            let documents = Documents::new(store.clone());
            refuse_if_half_copied(&documents).await?;
            Ok((Sealer::load(&documents).await?, Fleet::join(store.clone()).await?, store))
        };
        // A dry run has somebody waiting for it.
        let waited_for = if flags.dry_run { &StoreLocation::Memory } else { &settings.store };
        let (sealer, (fleet, inbox), store) = retry_until_ready(waited_for, opening).await?;
        store.risks().await.into_iter().for_each(|risk| tracing::warn!("{risk}"));

        let (documents, sealer, metrics) =
            (Documents::new(store.clone()), Arc::new(sealer), Arc::new(Metrics::new()));
        let ledger = Ledger::start(
            store.clone(),
            fleet.node,
            settings.outage_allowance,
            metrics.for_ledger(),
        );
        if fleet.is_alone().await.unwrap_or(false)
            && let Err(error) = ledger.sweep_all_others().await
        {
            tracing::warn!(%error, "the calls that a crash cut off will be refunded later");
        }
        let directory =
            Arc::new(Directory::new(&documents, &ledger, &fleet, metrics.for_directory()));
        let upstreams = Arc::new(Upstreams::new(&settings, &fleet)?);
        let audit = Arc::new(Audit::new(store.clone(), settings.audit_retention));
        let rollups = Arc::new(Rollups::new(
            store.clone(),
            directory.clone(),
            ledger.clone(),
            settings.credit_value,
        ));
        let (terms, outbound) = (
            LiveTerms::new(settings.terms.clone()),
            Arc::new(Outbound::new(settings.allow_private_urls)),
        );
        let webhooks = Arc::new(Webhooks::new(
            store.clone(),
            rollups.clone(),
            outbound.clone(),
            terms.clone(),
        ));
        let alerts = Arc::new(Alerts::new(
            store.clone(),
            directory.clone(),
            ledger.clone(),
            audit.clone(),
            terms.clone(),
        ));
        let event_name = settings.sinks.meter.as_ref().map(|sink| sink.event_name.clone());
        let admins = Arc::new(Admins::new(documents.clone(), ledger.clone()));
        let outbox = Arc::new(Outbox { documents: documents.clone(), outbound: outbound.clone() });
        let billing = Arc::new(Billing {
            store: store.clone(),
            documents: documents.clone(),
            directory: directory.clone(),
            ledger: ledger.clone(),
            admins: admins.clone(),
            rollups: rollups.clone(),
            outbox: outbox.clone(),
            terms: terms.clone(),
            credit_value: settings.credit_value,
            is_backlogged: Arc::default(),
        });
        let consumers = Arc::new(Consumers {
            store: store.clone(),
            node: fleet.node,
            rollups: rollups.clone(),
            webhooks: webhooks.clone(),
            alerts: alerts.clone(),
            meter: Meter::new(store.clone(), settings.stripe.client(&outbound).zip(event_name)),
            sinks: settings.sinks.clone(),
            reader: billing.clone(),
            is_backlogged: billing.is_backlogged.clone(),
            tasks: Default::default(),
        });
        let purchases =
            Arc::new(Purchases::new(documents.clone(), directory.clone(), audit.clone()));
        let processor =
            Arc::new(PaymentProcessor::new(&settings, purchases.clone(), &outbound, &sealer));
        let parts = Parts {
            processor: processor.clone(),
            outbound: Arc::new(
                Outbound::new(true).with_max_connections(settings.limits.calls_in_flight),
            ),
            sealer: sealer.clone(),
            plugins: plugins.clone(),
            audit: audit.clone(),
            documents: documents.clone(),
            directory: directory.clone(),
            ledger: ledger.clone(),
            upstreams: upstreams.clone(),
            metrics: metrics.clone(),
            fleet: fleet.clone(),
            is_backlogged: consumers.is_backlogged.clone(),
            terms,
        };
        let gate = Gate::new(&settings, parts);
        if let Some(path) = &settings.old_state {
            Predecessor::import_once(path, &documents, &directory, &admins).await?;
        }
        let reloads = Reloads::default();
        let app = Arc::new(App {
            bodies: Bodies::new(&settings.limits),
            purchases,
            processor,
            oauth: settings.oauth.clone().map(|oauth| {
                OAuth::new(oauth, documents.clone(), directory.clone(), outbound.clone())
            }),
            relay: settings.relay.clone().map(|relay| {
                Relay::new(relay, ledger.clone(), rollups.clone(), sealer.clone(), outbox.clone())
                    .into()
            }),
            stopping: Default::default(),
            settings,
            store,
            ledger,
            directory,
            admins,
            gate,
            metrics,
            sealer,
            rollups,
            audit,
            webhooks,
            alerts,
            consumers,
            outbound,
            documents,
            fleet,
            flags,
            reloads,
            billing,
            outbox,
            plugins,
        });

        let mut background = background::start(&app, &upstreams, inbox);
        if !app.flags.dry_run {
            retry_until_ready(&app.settings.store, || async { Ok(app.consumers.enrol().await?) })
                .await?;
            background.spawn(app.consumers.clone().run());
        }
        Ok(Self { app, upstreams, background })
    }
}
