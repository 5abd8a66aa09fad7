//! Loads books, applies a batch to them with the model's arithmetic, and saves them.

use std::collections::hash_map::Entry;

use foldhash::{HashMap, HashMapExt};
use rusqlite::{Connection, OptionalExtension, params};

use super::books::{self, Appended, Journal};
use super::log;
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::ledger::{
    Batch, Book, Funds, Op, Outcome, Reference, Spend, StoredReference, Verdict,
};
use crate::model::time::Time;
use crate::store::{Log, Result, StoreError};

pub fn apply(
    db: &Connection,
    journal: &Journal,
    batch: &Batch,
) -> Result<(Vec<Outcome>, Appended)> {
    let now = batch.at.unwrap_or_else(Time::now);
    let mut books = HashMap::with_capacity(batch.ops.len());
    let mut outcomes = Vec::with_capacity(batch.ops.len());

    for op in &batch.ops {
        let (book, changed) = match books.entry(op.account()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let mut book = journal.load(db, op.account())?;
                book.advance(now);
                entry.insert((book, false))
            }
        };
        let outcome = match op {
            Op::Charge(charge) => book.charge(charge, now),
            Op::Restore { book: imported, overwrite, .. } => {
                book.restore(imported, *overwrite, now)
            }
            Op::Refund(funds) => book.refund(funds),
            Op::ForceCharge(funds) => book.force_charge(funds),
            Op::Credit(credit) => match &credit.reference {
                Some(reference) => {
                    once(db, book, credit.account, reference, now, |book| book.credit(credit))?
                }
                None => book.credit(credit),
            },
            Op::Spend(spend) => {
                let Spend { charge, reference, event } = &**spend;
                let outcome = once(db, book, charge.account, reference, now, |book| {
                    book.charge(charge, now)
                })?;
                if outcome.verdict == Verdict::Applied {
                    log::append(db, Log::Usage(0), event, 1)?;
                }
                Outcome { held: None, window: None, ..outcome }
            }
        };
        let is_look = match op {
            Op::Charge(charge) => !charge.takes_anything(),
            Op::Spend(spend) => !spend.charge.takes_anything(),
            _ => false,
        };
        *changed |= outcome.verdict == Verdict::Applied && !is_look;
        outcomes.push(outcome);
    }

    let changed = books.into_iter().filter(|(_, (_, changed))| *changed);
    let appended = Journal::append(db, changed.map(|(account, (book, _))| (account, book)))?;
    for holds in &batch.holds {
        set_holds(db, holds.batch, &Funds::pack_all(&holds.open))?;
    }
    set_holds(
        db,
        batch.number,
        &Funds::pack_all(outcomes.iter().filter_map(|outcome| outcome.held.as_ref())),
    )?;
    if batch.event_count > 0 {
        log::append(db, Log::Usage(0), &batch.events, batch.event_count)?;
    }
    Ok((outcomes, appended))
}

/// Refunds the calls that the last process was cut off from, and says how many there were.
/// The journal must have been folded.
pub fn refund_open_holds(db: &Connection) -> Result<usize> {
    let mut delete = db.prepare("DELETE FROM holds RETURNING funds")?;
    let batches = delete.query_map([], |row| Ok(Funds::unpack_all(row.get_ref(0)?.as_blob()?)))?;
    let batches = batches.collect::<rusqlite::Result<Option<Vec<_>>>>()?;
    let holds = batches.ok_or_else(|| StoreError::corrupt("hold"))?.concat();
    for funds in &holds {
        books::change_folded(db, funds.account, |book| {
            book.refund(funds);
        })?;
    }
    Ok(holds.len())
}

fn set_holds(db: &Connection, batch: u64, open: &[u8]) -> Result<()> {
    match open {
        [] => db
            .prepare_cached("DELETE FROM holds WHERE batch = ?")?
            .execute([batch.cast_signed()])?,
        _ => db
            .prepare_cached("INSERT OR REPLACE INTO holds VALUES (?, ?)")?
            .execute(params![batch.cast_signed(), open])?,
    };
    Ok(())
}

fn once(
    db: &Connection,
    book: &mut Book,
    account: AccountId,
    reference: &Reference,
    now: Time,
    apply: impl FnOnce(&mut Book) -> Outcome,
) -> Result<Outcome> {
    let mut select = db.prepare_cached(
        "SELECT fingerprint, balance FROM receipts
         WHERE account = ? AND reference = ? AND (expires_at IS NULL OR expires_at > ?)",
    )?;
    let earlier = select.query_row(params![account.0, reference.name.0, now.millis()], |row| {
        Ok(StoredReference { fingerprint: row.get(0)?, balance: Credits::clamped(row.get(1)?) })
    });
    if let Some(stored) = earlier.optional()? {
        return Ok(book.repeat(reference, stored));
    }
    let outcome = apply(book);
    if outcome.verdict == Verdict::Applied {
        let expiry = reference.lifetime.map(|lifetime| now.after(lifetime).millis());
        db.prepare_cached("DELETE FROM receipts WHERE expires_at <= ?")?
            .execute([Time::now().millis()])?;
        db.prepare_cached("INSERT OR REPLACE INTO receipts VALUES (?, ?, ?, ?, ?)")?.execute(
            params![
                account.0,
                reference.name.0,
                reference.fingerprint,
                outcome.balance.signed(),
                expiry
            ],
        )?;
    }
    Ok(outcome)
}
