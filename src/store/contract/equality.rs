//! The Lua ledger and the Rust one give the same answers and keep the same books.

use std::collections::HashSet;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use proptest::{option, sample};

use super::*;
use crate::model::credits::Credits;
use crate::model::ledger::{
    Caps, Charge, Credit, CreditKind, Funds, Reference, Spend, Verdict, WindowName, WindowUse,
};
use crate::model::policy::AutoTopUp;
use crate::model::secret::Digest;

const NOBODY: AccountId = AccountId([0; 12]);

/// An operation, short of the account and the earlier hold that it will be about.
#[derive(Clone, Debug)]
enum Move {
    Charge(Charge),
    Credit(Credit),
    Spend(Charge, Reference),
    Restore { paid: Credits, overwrite: bool },
    Book(u32),
    ClawBack(u32),
    Refund { hold: sample::Index, amount: Credits },
}

/// Milliseconds since the last batch, and each move with the index of its account.
type Step = (i64, Vec<(usize, Move)>);

fn amount() -> impl Strategy<Value = Credits> {
    let most = Credits::MAX.signed();
    prop_oneof![20 => 0..12i64, 1 => most - 40..=most, 1 => 0..most].prop_map(Credits::clamped)
}

fn charge() -> impl Strategy<Value = Charge> {
    let window = |name| {
        option::of((1..12u32, 0..3u32).prop_map(move |(limit, take)| WindowUse {
            name: WindowName([name; 8]),
            limit,
            take,
        }))
    };
    let caps = prop::array::uniform5(prop_oneof![4 => Just(0), 1 => 1..30i64]).prop_map(Caps);
    let top_up = (amount(), amount(), 0..3u32)
        .prop_map(|(threshold, amount, max_daily)| AutoTopUp { threshold, amount, max_daily });
    let fields = (
        prop::bool::weighted(0.05),
        amount(),
        0..3u32,
        caps,
        [window(0), window(1), window(2)],
        option::weighted(0.2, top_up),
        prop::bool::weighted(0.1),
    );
    fields.prop_map(|(is_stale, amount, calls, caps, windows, top_up, on_credit)| {
        let windows = windows.into_iter().flatten().collect();
        Charge {
            account: NOBODY,
            rules: is_stale.into(),
            amount,
            calls,
            caps,
            windows,
            top_up,
            on_credit,
        }
    })
}

fn reference() -> impl Strategy<Value = Reference> {
    (0..3u8, 0..2u8, option::of(Just(Duration::from_secs(86_400)))).prop_map(
        |(name, request, lifetime)| Reference {
            name: Digest([name; 32]),
            fingerprint: [request; 8],
            lifetime,
        },
    )
}

fn credit() -> impl Strategy<Value = Credit> {
    let kind = sample::select(&[CreditKind::Paid, CreditKind::Free, CreditKind::Withdrawal][..]);
    (amount(), kind, option::of(reference())).prop_map(|(amount, kind, reference)| Credit {
        account: NOBODY,
        amount,
        kind,
        reference,
    })
}

fn step() -> impl Strategy<Value = Step> {
    let pause = prop_oneof![8 => 0..1500i64, 3 => 10_000..62_000i64, 1 => -5000..0i64, 1 => 250_000..262_000i64, 1 => 0..3_000_000_000i64];
    let any_move = prop_oneof![
        6 => charge().prop_map(Move::Charge),
        1 => (0..12u32).prop_map(Move::Book),
        1 => (0..12u32).prop_map(Move::ClawBack),
        2 => (charge(), reference()).prop_map(|(charge, reference)| Move::Spend(charge, reference)),
        3 => credit().prop_map(Move::Credit),
        2 => (any::<sample::Index>(), amount()).prop_map(|(hold, amount)| Move::Refund { hold, amount }),
        1 => (amount(), prop::bool::weighted(0.2)).prop_map(|(paid, overwrite)| Move::Restore { paid, overwrite }),
    ];
    (pause, vec((0..2usize, any_move), 0..6))
}

/// Returns the kinds of verdict that came up.
async fn play(
    rust: &Bench,
    lua: &Bench,
    start: i64,
    steps: Vec<Step>,
) -> Result<Vec<Verdict>, TestCaseError> {
    let (accounts, mut now) = ([AccountId::random(), AccountId::random()], start);
    let (mut holds, mut verdicts) = (Vec::<Funds>::new(), Vec::new());
    let mut may_owe = false;
    for (pause, moves) in steps {
        now += pause;
        let mut batch = rust.batch(Time::from_millis(now), Vec::new());
        for (index, next) in moves {
            let account = accounts[index];
            match next {
                Move::Charge(charge) => batch.ops.push(Op::Charge(Charge { account, ..charge })),
                Move::Spend(charge, mut reference) => {
                    reference.name.0[..12].copy_from_slice(&account.0);
                    let spend = Spend {
                        charge: Charge { account, ..charge },
                        reference,
                        event: b"event".into(),
                    };
                    batch.ops.push(Op::Spend(spend.into()));
                }
                Move::Credit(mut credit) => {
                    credit
                        .reference
                        .iter_mut()
                        .for_each(|reference| reference.name.0[..12].copy_from_slice(&account.0));
                    batch.ops.push(Op::Credit(Credit { account, ..credit }));
                }
                Move::Restore { paid, overwrite } => {
                    let (paid, mut book) = (paid.signed(), Book::default());
                    book.advance(Time::from_millis(now));
                    (book.paid, book.funded) = (paid, paid);
                    batch.ops.push(Op::Restore { account, book: Box::new(book), overwrite });
                }
                Move::ClawBack(amount) => {
                    let credit = |kind| {
                        Op::Credit(Credit { account, amount: amount.into(), kind, reference: None })
                    };
                    may_owe = true;
                    batch.ops.extend([CreditKind::Free, CreditKind::Clawback].map(credit));
                }
                Move::Book(paid) => {
                    let (today, paid) = (Time::from_millis(now), paid.into());
                    may_owe = true;
                    batch.ops.push(Op::ForceCharge(Funds {
                        account,
                        free: 0,
                        paid,
                        billed: 0,
                        calls: 1,
                        day: today.day(),
                        month: today.month(),
                    }));
                }
                Move::Refund { .. } if holds.is_empty() => {}
                Move::Refund { hold, amount } => {
                    let funds = holds.swap_remove(hold.index(holds.len()));
                    batch.ops.push(Op::Refund(funds.part(amount, 1)));
                }
            }
        }

        let outcomes = rust.send(&batch).await;
        prop_assert_eq!(&outcomes, &lua.send(&batch).await);
        holds.extend(outcomes.iter().filter_map(|outcome| outcome.held));
        verdicts.extend(outcomes.iter().map(|outcome| outcome.verdict));
        for account in accounts {
            let book = rust.book(account).await;
            prop_assert_eq!(&book, &lua.book(account).await);
            prop_assert!(
                book.free >= 0
                    && (book.paid >= 0 || may_owe)
                    && book.free + book.paid + book.spent == book.funded
            );
        }
    }
    Ok(verdicts)
}

#[test]
fn the_two_ledgers_are_equal() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (rust, lua) = runtime.block_on(async { (Bench::sqlite().await, Bench::redis(1).await) });
    let config = ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(3402),
        failure_persistence: None,
        ..Default::default()
    };
    let seen = parking_lot::Mutex::new(HashSet::new());

    // From 2100, so that no reference expires by the real clock; 2100 is also no leap year.
    let start = 4_102_444_800_000..4_300_000_000_000i64;
    let played = TestRunner::new(config).run(&(start, vec(step(), 1..40)), |(start, steps)| {
        let verdicts = runtime.block_on(play(&rust, &lua, start, steps))?;
        seen.lock().extend(verdicts.iter().map(std::mem::discriminant));
        Ok(())
    });

    played.unwrap();
    assert_eq!(seen.lock().len(), 8, "every kind of verdict should come up");
}
