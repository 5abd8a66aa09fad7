//! Checks the books, with or without nodes at work on them.

use std::fmt;
use std::time::Duration;

use futures_util::future::join_all;

use super::{Opened, Result};
use crate::config::StoreLocation;
use crate::ledger::LEASE;
use crate::model::ids::AccountId;
use crate::model::time::Time;
use crate::store::{self, StoreError};

const PAGE: usize = 500;

/// A running node would have seen to a hold or a transfer by now.
const STRANDED_AFTER: Duration = LEASE.saturating_mul(2);

#[derive(Default)]
pub struct Findings {
    accounts: usize,
    /// What came in and what went out, over all accounts.
    totals: [i128; 2],
    debts: i128,
    pub faults: Vec<String>,
}

pub async fn verify(location: &StoreLocation) -> Result<Findings> {
    let opened = Opened::of(store::open_existing(location).await?).await?;
    let mut findings = Findings::default();
    check_books(&opened, &mut findings).await?;
    check_holds(&opened, &mut findings).await?;
    for transfer in
        opened.directory.transfers.open_since(Time::now().before(STRANDED_AFTER), PAGE).await?
    {
        let (from, to, amount, since) =
            (transfer.from, transfer.to, transfer.amount, transfer.started_at);
        findings.faults.push(format!(
            "{from}: a transfer of {amount} credits to {to} has been open since {since}"
        ));
    }
    opened.store.close().await;
    Ok(findings)
}

async fn check_books(opened: &Opened, findings: &mut Findings) -> Result<()> {
    let mut cursor = Some(String::new());
    while let Some(after) = cursor {
        let page = opened.directory.accounts.list(None, &after, PAGE).await?;
        let checks = page.items.iter().map(|account| check_book(opened, *account));
        for (account, checked) in page.items.iter().zip(join_all(checks).await) {
            findings.accounts += 1;
            match checked {
                Ok([funded, spent]) => {
                    findings.totals = [findings.totals[0] + funded, findings.totals[1] + spent];
                    findings.debts += (spent - funded).max(0);
                }
                Err(StoreError::Unusable(fault)) => {
                    findings.faults.push(format!("{account}: {fault}"))
                }
                Err(error) => return Err(error.into()),
            }
        }
        cursor = page.cursor;
    }
    Ok(())
}

/// The record is read first, so a book can only be ahead of it, never behind.
async fn check_book(opened: &Opened, account: AccountId) -> store::Result<[i128; 2]> {
    let fault = |why: &str| Err(StoreError::Unusable(why.into()));
    let Some(record) = opened.directory.accounts.cached(account).await? else {
        return fault("its record is missing");
    };
    let book = opened.ledger.book(account).await?;
    match book.fault() {
        Some(why) => fault(&why),
        None if book.rules < record.version.cast_signed() => {
            fault("its book is missing, or older than its record")
        }
        None => Ok([book.funded.into(), book.spent.into()]),
    }
}

async fn check_holds(opened: &Opened, findings: &mut Findings) -> Result<()> {
    for partition in 0..opened.store.partitions() {
        let leases = opened.store.leases(partition, None).await?;
        for lease in leases.into_iter().filter(|lease| lease.age > STRANDED_AFTER) {
            let holdings = opened.store.holdings(partition, lease.node).await?;
            for funds in holdings.open.into_iter().flat_map(|(_, holds)| holds) {
                let (account, amount, node, seconds) =
                    (funds.account, funds.amount(), lease.node, lease.age.as_secs());
                findings.faults.push(format!(
                    "{account}: {amount} credits are held by node {node}, silent for {seconds} s"
                ));
            }
        }
    }
    Ok(())
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.faults.iter().try_for_each(|fault| writeln!(f, "✗ {fault}"))?;
        let Self { accounts, totals: [funded, spent], debts, .. } = self;
        let held = funded - spent + debts;
        writeln!(
            f,
            "{accounts} account(s): {funded} credits in, {spent} out, {held} held, {debts} owed."
        )?;
        if self.faults.is_empty() {
            writeln!(f, "✓ The books balance, and nothing is stranded.")
        } else {
            Ok(())
        }
    }
}
