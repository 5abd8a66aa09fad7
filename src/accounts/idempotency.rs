//! What makes a request that creates a key or moves credits safe to repeat.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::error::{AccountError, Result};
use crate::model::ids::AccountId;
use crate::model::ledger::Reference;
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;
use crate::store::{Document, Documents};

const LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// The source of a request's secrets, ids and ledger references. Every repeat of the request
/// gets the same ones, and so changes nothing further.
#[derive(Clone, Copy)]
pub struct Idempotency {
    seed: Digest,
    /// Set if the request has an idempotency key. Unlike the seed, it rests on nothing stored.
    name: Option<Digest>,
    is_repeat: bool,
}

/// The first use of an idempotency key.
#[derive(Serialize, Deserialize)]
pub struct FirstUse {
    request: Digest,
    nonce: Uuid,
    at: Time,
}

impl Document for FirstUse {
    const KIND: &'static str = "request";
    type Id = Digest;

    fn expires_at(&self) -> Option<Time> {
        Some(self.at.after(LIFETIME))
    }
}

#[derive(Clone)]
pub struct IdempotencyKeys {
    documents: Documents,
}

impl IdempotencyKeys {
    pub(super) fn new(documents: &Documents) -> Self {
        Self { documents: documents.clone() }
    }

    /// `scope` says whose request it is. An admin's own key does that, and as it goes into the
    /// seed, what is stored cannot give away a new key.
    pub async fn claim(&self, scope: &[u8], key: &[u8], request: Digest) -> Result<Idempotency> {
        let name = Digest::of(&[scope, b"\n", key].concat());
        let nonce = Uuid::new_v4();
        let ours = FirstUse { request, nonce, at: self.documents.now() };
        let first = self.documents.get_or_create(&name, ours).await?.document;
        self.documents.replicate::<FirstUse>(&name).await?;
        if first.request != request {
            return Err(AccountError::conflict(
                "This Idempotency-Key was used for a different request",
            ));
        }
        Ok(Idempotency {
            seed: Digest::of(&[first.nonce.as_bytes(), scope].concat()),
            name: Some(Digest::of(&[name.0, request.0].concat())),
            is_repeat: first.nonce != nonce,
        })
    }
}

impl Idempotency {
    /// For a request with no idempotency key, which is never taken for a repeat.
    pub fn none() -> Self {
        Self { seed: Digest(rand::random()), name: None, is_repeat: false }
    }

    pub fn is_repeat(self) -> bool {
        self.is_repeat
    }

    pub fn has_key(self) -> bool {
        self.name.is_some()
    }

    /// For one item of a request that has several.
    pub fn item(self, index: usize) -> Self {
        let name = self.name.map(|name| derive(name, &index.to_string()));
        Self { seed: self.derive(&index.to_string()), name, ..self }
    }

    pub fn secret(self) -> Secret {
        Secret::api_key_from(self.derive("key"))
    }

    pub fn account_id(self) -> AccountId {
        let Digest(bytes) = self.derive("account");
        AccountId(std::array::from_fn(|index| bytes[index]))
    }

    /// The id of the usage event of the request's charge.
    pub fn event_id(self) -> Uuid {
        let Digest(bytes) = self.derive("charge");
        uuid::Builder::from_random_bytes(std::array::from_fn(|index| bytes[index])).into_uuid()
    }

    pub fn charge_reference(self) -> Reference {
        Reference { name: self.derive("charge"), fingerprint: [0; 8], lifetime: Some(LIFETIME) }
    }

    pub(super) fn reference(self, purpose: &str) -> Option<Reference> {
        let name = derive(self.name?, purpose);
        Some(Reference { name, fingerprint: [0; 8], lifetime: Some(LIFETIME) })
    }

    pub(super) fn derive(self, purpose: &str) -> Digest {
        derive(self.seed, purpose)
    }
}

fn derive(from: Digest, purpose: &str) -> Digest {
    Digest::of(&[&from.0, purpose.as_bytes()].concat())
}
