//! The logs.

use rusqlite::{Connection, OptionalExtension, params};

use crate::store::{Log, LogEntry, Result};

pub fn length(db: &Connection, log: Log) -> Result<u64> {
    let mut select = db.prepare_cached("SELECT length FROM log_lengths WHERE log = ?")?;
    let length: Option<i64> = select.query_row([log.name()], |row| row.get(0)).optional()?;
    Ok(length.unwrap_or(0).cast_unsigned())
}

/// Returns the log's new length.
pub fn append(db: &Connection, log: Log, events: &[u8], count: u32) -> Result<u64> {
    let last = length(db, log)? + u64::from(count);
    let values = params![log.name(), last.cast_signed()];
    db.prepare_cached("INSERT OR REPLACE INTO log_lengths VALUES (?, ?)")?.execute(values)?;
    db.prepare_cached("INSERT INTO logs VALUES (?, ?, ?)")?.execute(params![
        log.name(),
        last.cast_signed(),
        events
    ])?;
    Ok(last)
}

pub fn read(db: &Connection, log: Log, after: u64, limit: usize) -> Result<Vec<LogEntry>> {
    let mut select = db.prepare_cached(
        "SELECT last, events FROM logs WHERE log = ? AND last > ? ORDER BY last LIMIT ?",
    )?;
    let entries =
        select.query_map(params![log.name(), after.cast_signed(), limit as i64], |row| {
            let (last, events): (i64, Vec<u8>) = row.try_into()?;
            Ok(LogEntry { end: last.cast_unsigned(), events: events.into() })
        })?;
    Ok(entries.collect::<rusqlite::Result<_>>()?)
}

pub fn trim(db: &Connection, log: Log, through: u64) -> Result<()> {
    db.prepare_cached("DELETE FROM logs WHERE log = ? AND last <= ?")?
        .execute(params![log.name(), through.cast_signed()])?;
    Ok(())
}
