//! Opens, locks and checks the database file.

use std::fs::{DirBuilder, OpenOptions};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, TransactionBehavior};

use crate::store::format::FORMAT;
use crate::store::{Result, StoreError};

/// "PayG", so that another program's database is never written to.
const APPLICATION_ID: u32 = 0x5061_7947;

/// How long a node that is still shutting down is given to let go of the file.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

pub fn open(path: Option<&Path>) -> Result<Connection> {
    let Some(path) = path else { return prepare(Connection::open_in_memory()?) };
    let cannot_open = |cause: &dyn std::fmt::Display| {
        StoreError::Unusable(format!("cannot open {}: {cause}", path.display()))
    };
    create_private(path).map_err(|error| cannot_open(&error))?;
    let connection = Connection::open(path).map_err(|error| cannot_open(&error))?;
    prepare(connection).map_err(|error| cannot_open(&error))
}

/// SQLite gives the write-ahead log the mode of the database.
fn create_private(path: &Path) -> std::io::Result<()> {
    if let Some(parent) = path.parent() {
        DirBuilder::new().recursive(true).mode(0o700).create(parent)?;
    }
    OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
    Ok(())
}

fn prepare(mut connection: Connection) -> Result<Connection> {
    connection.busy_timeout(LOCK_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(64);
    connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;

    let transaction = connection.transaction_with_behavior(TransactionBehavior::Exclusive)?;
    let number = |sql| transaction.query_row(sql, [], |row| row.get::<_, u32>(0));
    let is_empty = number("SELECT count(*) FROM sqlite_schema")? == 0;
    match (number("PRAGMA application_id")?, number("PRAGMA user_version")?) {
        (APPLICATION_ID, FORMAT) => {}
        (APPLICATION_ID, other) => return Err(StoreError::unknown_format(other)),
        _ if is_empty => {
            transaction.execute_batch(include_str!("schema.sql"))?;
            transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
            transaction.pragma_update(None, "user_version", FORMAT)?;
        }
        _ => return Err(StoreError::Unusable("it is another program's database".into())),
    }
    transaction.commit()?;

    connection.execute_batch(
        "PRAGMA journal_mode = WAL;
         PRAGMA synchronous = NORMAL;
         PRAGMA wal_autocheckpoint = 4096;
         PRAGMA cache_size = -32768;",
    )?;
    Ok(connection)
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy) => Self::Unusable(
                "another process is using it; nodes that share data need --redis-url".into(),
            ),
            Some(ErrorCode::NotADatabase) => Self::Unusable("it is not a paygate database".into()),
            Some(ErrorCode::DatabaseCorrupt) => Self::Unusable(format!("SQLite: {error}")),
            _ => Self::Unavailable(format!("SQLite: {error}")),
        }
    }
}
