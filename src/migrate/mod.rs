//! Work on a whole store: moving in from paygate-mcp, moving between stores, and checking the books.

mod copy;
mod old_oauth;
mod predecessor;
mod verify;

use std::path::Path;
use std::sync::Arc;

pub use self::copy::check_no_unfinished_copy;
use self::predecessor::ImportedAt;
pub use self::predecessor::Predecessor;
pub use self::verify::verify;
use crate::accounts::{AccountError, Directory};
use crate::auth::{AdminKeyError, Admins};
use crate::config::StoreLocation;
use crate::fleet::{Fleet, Inbox};
use crate::ledger::Ledger;
use crate::model::clock::Clock;
use crate::model::credits::Credits;
use crate::store::{self, Audience, Documents, Store, StoreError};
use crate::usage::Rollups;

const IN_PLACE: &str = "redis";

#[derive(Debug, thiserror::Error)]
pub enum MigrateError {
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Account(#[from] AccountError),
    #[error(transparent)]
    AdminKey(#[from] AdminKeyError),
}

type Result<T> = std::result::Result<T, MigrateError>;

pub enum Source<'a> {
    StateFile(&'a Path),
    Store(&'a StoreLocation),
}

/// A store with the services that know its documents, but no gate.
struct OpenStore {
    store: Arc<dyn Store>,
    documents: Documents,
    ledger: Arc<Ledger>,
    directory: Arc<Directory>,
    _inbox: Inbox,
}

impl OpenStore {
    async fn new(location: &StoreLocation) -> Result<Self> {
        Self::of(store::open(location).await?).await
    }

    async fn of(store: Arc<dyn Store>) -> Result<Self> {
        let documents = Documents::new(store.clone(), Clock::System);
        let (fleet, _inbox) = Fleet::join(documents.clone()).await?;
        let ledger = Ledger::start(
            store.clone(),
            fleet.node,
            Credits::ZERO,
            Default::default(),
            Clock::System,
        );
        let directory = Arc::new(Directory::new(&documents, &ledger, &fleet, Default::default()));
        Ok(Self { documents, store, ledger, directory, _inbox })
    }

    /// A SQLite file that is in use cannot be opened at all.
    async fn check_not_in_use(&self, location: &StoreLocation) -> Result<()> {
        let others = self.store.publish(Audience::Fleet, "{}".into()).await?.saturating_sub(1);
        match others {
            0 => Ok(()),
            _ => Err(MigrateError::Invalid(format!(
                "{others} node(s) are using {location}; stop them first"
            ))),
        }
    }

    async fn close(self) -> Result<()> {
        Rollups::new(self.store.clone(), self.directory, self.ledger.clone()).refresh().await?;
        self.ledger.close().await;
        self.store.close().await;
        Ok(())
    }
}

/// Returns a sentence that says what was moved.
pub async fn migrate(from: Source<'_>, to: &StoreLocation) -> Result<String> {
    let predecessor = match from {
        Source::StateFile(path) => Predecessor::read_files(path)?,
        Source::Store(StoreLocation::File(path)) if !path.is_file() => {
            return Err(MigrateError::Invalid(format!("{} does not exist", path.display())));
        }
        Source::Store(location @ StoreLocation::Redis(redis)) => {
            match store::read_predecessor(redis).await? {
                found if found.is_beside_ours && location != to => {
                    if !found.keys.is_empty() {
                        check_imported(location).await?;
                    }
                    return copy::copy(location, to).await;
                }
                found if found.keys.is_empty() => {
                    return Err(MigrateError::Invalid(format!("{location} holds nothing to move")));
                }
                found => Predecessor::from_redis(found)?,
            }
        }
        Source::Store(location) => return copy::copy(location, to).await,
    };
    let target = OpenStore::new(to).await?;
    let moved = predecessor
        .import(
            &target.documents,
            &target.directory,
            &Admins::new(target.documents.clone(), target.ledger.clone()),
        )
        .await;
    if moved.is_ok() && matches!(from, Source::Store(source) if source == to) {
        target.documents.create(IN_PLACE, &ImportedAt(target.documents.now())).await?;
    }
    target.close().await?;
    moved
}

async fn check_imported(location: &StoreLocation) -> Result<()> {
    let store = store::open(location).await?;
    let imported = Documents::new(store.clone(), Clock::System).get::<ImportedAt>(IN_PLACE).await?;
    store.close().await;
    let advice = "also holds keys of paygate-mcp, which a copy would leave behind; first migrate with it as both --from and --to";
    imported.map(drop).ok_or_else(|| MigrateError::Invalid(format!("{location} {advice}")))
}

crate::store::stores!(predecessor::ImportedAt);
