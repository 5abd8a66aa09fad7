//! Packs a batch for `lua/ledger.lua` and reads its reply.

use bytes::{Buf, BufMut};
use foldhash::{HashMap, HashMapExt};
use fred::types::{Key, Value};

use super::layout::Partition;
use crate::model::credits::Credits;
use crate::model::ids::{AccountId, ID_BYTES};
use crate::model::ledger::{
    Batch, BatchHolds, BatchPurpose, BatchReply, Caps, Charge, Counter, Divergence, Funds, Op,
    Outcome, Reference, Verdict, WindowName, WindowStatus, WindowUse,
};
use crate::model::time::Time;
use crate::store::Log;

/// The bytes of an outcome that say nothing of its hold.
const BEFORE_THE_DAY: usize = 3 + 2 * size_of::<f64>();

/// The script's keys and arguments.
pub fn pack(batch: &Batch, partition: &Partition) -> (Vec<Key>, Vec<Value>) {
    let mut keys = Vec::with_capacity(6 + batch.ops.len());
    keys.extend([
        partition.holds(batch.node),
        partition.log(Log::Usage(0)),
        partition.nodes(),
        partition.log_length(Log::Usage(0)),
        partition.last_reply(batch.node),
        partition.swept(batch.node),
    ]);
    // Lua counts from 1.
    let mut declare = |key| {
        keys.push(key);
        keys.len() as u16
    };
    let mut books = HashMap::with_capacity(batch.ops.len());
    let mut references = HashMap::new();

    let mut out = Vec::with_capacity(32 + 64 * batch.ops.len());
    out.put_f64_le(batch.number as f64);
    out.put_f64_le(batch.at.map_or(0, Time::millis) as f64);
    out.put_u32_le(batch.event_count);
    out.put_f64_le(batch.after.last_batch as f64);
    out.put_u32_le((batch.after.swept * Funds::PACKED_BYTES) as u32);
    out.put_u8(batch.purpose as u8);
    for op in &batch.ops {
        let account = op.account();
        let book = *books.entry(account).or_insert_with(|| declare(partition.book(account)));
        let mut open = |kind| {
            out.put_u8(kind);
            out.put_u16_le(book);
        };
        let mut key_of = |reference: &Reference| {
            let name = reference.name;
            *references
                .entry((account, name))
                .or_insert_with(|| declare(partition.reference(account, name)))
        };
        match op {
            Op::Charge(charge) => {
                open(1);
                put_charge(&mut out, charge);
            }
            Op::Refund(funds) => {
                open(2);
                funds.pack(&mut out);
            }
            // The script books a call as a refund of less than nothing, from free credits first.
            Op::ForceCharge(funds) => {
                open(2);
                funds.negated(i64::MAX).pack(&mut out);
            }
            Op::Credit(credit) => {
                open(3);
                out.put_f64_le(credit.amount.get() as f64);
                out.put_u8(credit.kind as u8);
                put_reference(
                    &mut out,
                    credit.reference.as_ref().map(|reference| (reference, key_of(reference))),
                );
            }
            Op::Spend(spend) => {
                open(5);
                put_reference(&mut out, Some((&spend.reference, key_of(&spend.reference))));
                let mut charge = vec![1];
                charge.put_u16_le(book);
                put_charge(&mut charge, &spend.charge);
                out.put_u32_le(charge.len() as u32);
                out.put_u32_le(spend.event.len() as u32);
                out.put_slice(&spend.event);
                out.put_slice(&charge);
            }
            Op::Restore { book, overwrite, .. } => {
                open(4);
                let packed = book.clone().pack();
                out.put_u8((*overwrite).into());
                out.put_u32_le(packed.len() as u32);
                out.put_slice(&packed);
            }
        }
    }

    let logged = match batch.purpose {
        BatchPurpose::Sweep => Funds::pack_all(batch.ops.iter().filter_map(Op::refunded)).into(),
        BatchPurpose::Normal | BatchPurpose::Reconcile => batch.events.clone(),
    };
    let mut args = vec![Value::Bytes(out.into()), logged.into(), batch.node.to_string().into()];
    args.push(batch.number.to_string().into());
    for BatchHolds { batch: number, open } in &batch.holds {
        args.extend([number.to_string().into(), Value::Bytes(pack_holds(*number, open).into())]);
    }
    (keys, args)
}

fn put_charge(out: &mut Vec<u8>, charge: &Charge) {
    let has_caps = charge.caps != Caps::default();
    out.put_slice(&charge.account.0);
    out.put_f64_le(charge.rules as f64);
    out.put_f64_le(charge.amount.get() as f64);
    out.put_f64_le(charge.calls.into());
    let flags = [has_caps, charge.top_up.is_some(), charge.on_credit, charge.takes_anything()];
    out.put_u8(flags.into_iter().rev().fold(0, |bits, flag| bits << 1 | u8::from(flag)));
    let no_window = WindowUse { name: WindowName::ALL_CALLS, limit: 0, take: 0 };
    let (last, others) = charge.windows.split_last().unwrap_or((&no_window, &[]));
    out.put_u8(others.len() as u8);
    put_window(out, last);
    if has_caps {
        charge.caps.0.iter().for_each(|cap| out.put_f64_le(*cap as f64));
    }
    if let Some(top_up) = charge.top_up {
        out.put_f64_le(top_up.threshold.get() as f64);
        out.put_f64_le(top_up.amount.get() as f64);
        out.put_u32_le(top_up.max_daily);
    }
    others.iter().for_each(|window| put_window(out, window));
}

fn put_window(out: &mut Vec<u8>, window: &WindowUse) {
    out.put_slice(&window.name.0);
    out.put_f64_le(window.limit.into());
    out.put_f64_le(window.take.into());
}

/// With the place of its key among the script's.
fn put_reference(out: &mut Vec<u8>, reference: Option<(&Reference, u16)>) {
    let (reference, key) = reference.unzip();
    let lifetime = reference.and_then(|reference| reference.lifetime).unwrap_or_default();
    out.put_u16_le(key.unwrap_or(0));
    out.put_slice(&reference.map_or([0; 8], |reference| reference.fingerprint));
    out.put_f64_le(lifetime.as_millis() as f64);
}

/// `None` unless the reply is provably this batch's.
pub fn unpack(batch: &Batch, mut reply: &[u8]) -> Option<BatchReply> {
    let echo = reply.try_get_f64_le().ok()?;
    if echo.abs() != batch.number as f64 {
        return None;
    }
    if echo < 0.0 {
        let last_batch = reply.try_get_f64_le().ok()? as u64;
        return Some(BatchReply::Diverged(Divergence {
            last_batch,
            swept: Funds::unpack_all(reply)?,
        }));
    }
    let outcomes = batch.ops.iter().map(|op| get_outcome(op, &mut reply)).collect::<Option<_>>()?;
    reply.is_empty().then_some(BatchReply::Applied(outcomes))
}

pub fn unpack_holds(mut reply: &[u8]) -> Option<Vec<Funds>> {
    let mut holds = Vec::new();
    reply.try_get_f64_le().ok()?;
    while !reply.is_empty() {
        reply.split_off(..BEFORE_THE_DAY)?;
        let day = reply.try_get_f64_le().ok()? as i64;
        holds.extend(get_hold(&mut reply, day)?);
    }
    Some(holds)
}

fn get_outcome(op: &Op, reply: &mut &[u8]) -> Option<Outcome> {
    let [code, index, reset] = *reply.split_off(..3)? else { return None };
    let mut next = || Some(reply.try_get_f64_le().ok()? as i64);
    let (index, total, balance, figure) =
        (usize::from(index), next()?, Credits::clamped(next()?), next()?);
    let held = get_hold(reply, figure)?;
    let verdict = match code {
        0 => Verdict::Applied,
        1 => Verdict::Repeat,
        2 => Verdict::StaleRules,
        3 => Verdict::WindowFull(index),
        4 => Verdict::InsufficientCredits,
        5 => Verdict::CapReached { counter: *Counter::ALL.get(index)?, used: figure },
        6 => Verdict::ReferenceConflict,
        7 => Verdict::Overflow,
        _ => return None,
    };
    let topped_up = verdict == Verdict::Applied && index == 1;
    let Op::Charge(charge) = op else {
        return Some(Outcome { verdict, balance, window: None, held: None, topped_up });
    };

    let reported = match verdict {
        Verdict::WindowFull(index) => charge.windows.get(index),
        _ => charge.windows.last(),
    };
    let window = reported.map(|window| WindowStatus::new(window.limit, total, reset));
    Some(Outcome { verdict, balance, window, held, topped_up })
}

/// The end of an outcome. The outer `None` is a fault; the inner one is no hold.
fn get_hold(reply: &mut &[u8], day: i64) -> Option<Option<Funds>> {
    let account = AccountId(reply.split_off(..ID_BYTES)?.try_into().ok()?);
    let mut next = || Some(reply.try_get_f64_le().ok()? as i64);
    let (free, paid, billed, calls) = (next()?, next()?, next()?, next()?);
    Some((calls > 0).then(|| Funds {
        account,
        free,
        paid,
        billed,
        calls,
        day,
        month: Time::from_day(day).month(),
    }))
}

/// Holds are stored in the form of the reply that opened them, which saves the script a copy.
fn pack_holds(number: u64, open: &[Funds]) -> Vec<u8> {
    let mut out = Vec::new();
    if !open.is_empty() {
        out.put_f64_le(number as f64);
    }
    for funds in open {
        out.put_bytes(0, BEFORE_THE_DAY);
        out.put_f64_le(funds.day as f64);
        out.put_slice(&funds.account.0);
        [funds.free, funds.paid, funds.billed, funds.calls]
            .into_iter()
            .for_each(|figure| out.put_f64_le(figure as f64));
    }
    out
}
