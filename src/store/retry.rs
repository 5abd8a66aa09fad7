//! The one loop for work that a concurrent change can spoil.

use super::StoreError;

const MAX_ATTEMPTS: usize = 256;

/// How one attempt ended.
pub enum Attempted<T> {
    Done(T),
    /// What it had read was changed by someone else: a compare-and-set failed, or the ledger
    /// found its rules stale.
    Conflict,
}

impl<T> Attempted<T> {
    pub fn done_if(is_done: bool, value: T) -> Self {
        if is_done { Self::Done(value) } else { Self::Conflict }
    }
}

/// Repeats `attempt`, which must read afresh each time, until it meets no conflict. It does not
/// wait between attempts, since a conflict means that someone else has made progress.
pub async fn retry_on_conflict<T, E, F>(mut attempt: impl FnMut() -> F) -> Result<T, E>
where
    E: From<StoreError>,
    F: Future<Output = Result<Attempted<T>, E>>,
{
    for _ in 0..MAX_ATTEMPTS {
        if let Attempted::Done(value) = attempt().await? {
            return Ok(value);
        }
    }
    Err(StoreError::contended().into())
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use super::*;

    async fn succeed_at(attempt: usize) -> Result<usize, StoreError> {
        let mut made = 0;
        retry_on_conflict(|| {
            made += 1;
            ready(Ok(Attempted::done_if(made == attempt, made)))
        })
        .await
    }

    #[tokio::test]
    async fn it_tries_again_after_a_conflict_but_not_for_ever() {
        assert_eq!(succeed_at(3).await.unwrap(), 3);
        assert!(matches!(succeed_at(MAX_ATTEMPTS + 1).await, Err(StoreError::Unavailable(_))));
    }
}
