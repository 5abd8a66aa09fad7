//! The rails that the settings turn on.

use std::sync::Arc;

use super::challenge::{Challenge, ProofError};
use super::error::PayError;
use super::mpp::Mpp;
use super::rail::{Rail, RailDescription};
use super::sale::Sale;
use super::x402::X402;
use crate::auth::Sealer;
use crate::config::Settings;
use crate::model::clock::Clock;
use crate::model::pricing::RailName;
use crate::net::Outbound;

pub struct EnabledRails(Vec<Arc<dyn Rail>>);

impl EnabledRails {
    pub fn new(
        settings: &Settings,
        clock: &Clock,
        outbound: &Arc<Outbound>,
        sealer: &Arc<Sealer>,
    ) -> Self {
        let mut rails = Vec::<Arc<dyn Rail>>::new();
        if let Some(settings) = settings.rails.x402.clone() {
            rails.push(Arc::new(X402 {
                settings,
                outbound: outbound.clone(),
                clock: clock.clone(),
            }));
        }
        if let Some(stripe) = settings.stripe.client(outbound)
            && let Some(settings) = settings.rails.mpp.clone()
        {
            rails.push(Arc::new(Mpp {
                settings,
                stripe,
                sealer: sealer.clone(),
                clock: clock.clone(),
            }));
        }
        Self(rails)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, name: RailName) -> Option<Arc<dyn Rail>> {
        self.0.iter().find(|rail| rail.name() == name).cloned()
    }

    pub fn describe(&self) -> Vec<RailDescription> {
        self.0.iter().map(|rail| rail.describe()).collect()
    }

    pub fn challenge(&self, sale: &Sale, failure: Option<ProofError>) -> Challenge {
        let mut challenge = Challenge { proof_error: failure, ..Challenge::default() };
        for rail in self.0.iter().filter(|rail| sale.rails.has(rail.name())) {
            rail.offer(sale, &mut challenge);
        }
        challenge
    }

    pub fn refuse(&self, sale: &Sale, error: ProofError) -> PayError {
        PayError::Refused(self.challenge(sale, Some(error)).into())
    }
}
