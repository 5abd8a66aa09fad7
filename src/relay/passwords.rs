//! Hashes passwords off the async threads, a few at a time.

use std::sync::Arc;
use std::time::Duration;

use argon2::password_hash::phc::PasswordHash;
use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use tokio::sync::Semaphore;

use super::error::{RelayError, Result};
use crate::model::secret::Secret;
use crate::store::{self, StoreError};

/// Each takes 19 MB and a thread for a moment.
const MAX_CONCURRENT_HASHES: usize = 2;
const QUEUE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Passwords {
    permits: Arc<Semaphore>,
}

impl Default for Passwords {
    fn default() -> Self {
        Self { permits: Semaphore::new(MAX_CONCURRENT_HASHES).into() }
    }
}

fn hash_with_salt(password: &Secret, salt: [u8; 16]) -> Option<String> {
    let hash = Argon2::default().hash_password_with_salt(password.expose().as_bytes(), &salt);
    Some(hash.ok()?.to_string())
}

impl Passwords {
    pub async fn hash(&self, password: Secret) -> Result<String> {
        let hash = self.run_blocking(move || hash_with_salt(&password, rand::random())).await?;
        hash.ok_or_else(|| RelayError::invalid("password: cannot be hashed"))
    }

    /// With no hash it does the same work, so that an unknown address takes as long as a wrong
    /// password. The result then means nothing.
    pub async fn verify(&self, password: Secret, hash: Option<&str>) -> store::Result<bool> {
        let hash = hash.and_then(|hash| PasswordHash::new(hash).ok());
        let verify = move || match hash {
            Some(hash) => {
                Argon2::default().verify_password(password.expose().as_bytes(), &hash).is_ok()
            }
            None => std::hint::black_box(hash_with_salt(&password, [0; 16])).is_some(),
        };
        self.run_blocking(verify).await
    }

    async fn run_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> store::Result<T> {
        let busy = || StoreError::Unavailable("too many passwords are being checked".into());
        let permit = tokio::time::timeout(QUEUE_TIMEOUT, self.permits.clone().acquire_owned());
        let permit = permit.await.map_err(|_| busy())?;
        let task = tokio::task::spawn_blocking(move || {
            // The thread owns the permit, since it runs on even if the caller leaves.
            let _permit = permit;
            work()
        });
        task.await.map_err(|_| busy())
    }
}
