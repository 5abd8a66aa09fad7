//! The usage log.

use rusqlite::{Connection, params};

use crate::store::{LogEntry, Result};

pub fn length(db: &Connection) -> Result<u64> {
    let mut select = db.prepare_cached(
        "SELECT coalesce((SELECT max(last) FROM usage), events) FROM usage_trimmed",
    )?;
    Ok(select.query_row([], |row| row.get::<_, i64>(0))?.cast_unsigned())
}

pub fn append(db: &Connection, events: &[u8], count: u32) -> Result<()> {
    let last = length(db)?.cast_signed() + i64::from(count);
    db.prepare_cached("INSERT INTO usage VALUES (?, ?)")?.execute(params![last, events])?;
    Ok(())
}

pub fn read(db: &Connection, after: u64, limit: usize) -> Result<Vec<LogEntry>> {
    let mut select =
        db.prepare_cached("SELECT last, events FROM usage WHERE last > ? ORDER BY last LIMIT ?")?;
    let entries = select.query_map([after.cast_signed(), limit as i64], |row| {
        let (last, events): (i64, Vec<u8>) = row.try_into()?;
        Ok(LogEntry { end: last.cast_unsigned(), events: events.into() })
    })?;
    Ok(entries.collect::<rusqlite::Result<_>>()?)
}

pub fn trim(db: &Connection, through: u64) -> Result<()> {
    db.prepare_cached(
        "UPDATE usage_trimmed
         SET events = coalesce((SELECT max(last) FROM usage WHERE last <= ?), events)",
    )?
    .execute([through.cast_signed()])?;
    db.prepare_cached("DELETE FROM usage WHERE last <= ?")?.execute([through.cast_signed()])?;
    Ok(())
}
