//! Checks the books, with or without nodes at work on them.

use std::fmt;
use std::time::Duration;

use futures_util::future::join_all;

use super::error::Result;
use super::open_store::OpenStore;
use crate::accounts::TransferIntent;
use crate::config::StoreLocation;
use crate::ledger::LEASE_DURATION;
use crate::model::ids::AccountId;
use crate::model::ledger::Book;
use crate::store::{self, StoreError};

const PAGE_SIZE: usize = 500;

/// A running node would have seen to a hold or a transfer by now.
const ABANDONED_AFTER: Duration = LEASE_DURATION.saturating_mul(2);

#[derive(Default)]
pub struct Findings {
    accounts: usize,
    funded: i128,
    spent: i128,
    debts: i128,
    pub faults: Vec<String>,
}

pub async fn verify(location: &StoreLocation) -> Result<Findings> {
    let open = OpenStore::of(store::open_existing(location).await?).await?;
    let mut findings = Findings::default();
    check_books(&open, &mut findings).await?;
    check_holds(&open, &mut findings).await?;
    for transfer in open
        .directory
        .transfers
        .open_since(open.documents.now().before(ABANDONED_AFTER), PAGE_SIZE)
        .await?
    {
        let TransferIntent { from, to, amount, started_at: since, .. } = transfer;
        findings.faults.push(format!(
            "{from}: a transfer of {amount} credits to {to} has been open since {since}"
        ));
    }
    open.store.close().await;
    Ok(findings)
}

async fn check_books(open: &OpenStore, findings: &mut Findings) -> Result<()> {
    let mut cursor = Some(String::new());
    while let Some(after) = cursor {
        let page = open.directory.accounts.list(None, &after, PAGE_SIZE).await?;
        let checks = page.items.iter().map(|account| check_book(open, *account));
        for (account, checked) in page.items.iter().zip(join_all(checks).await) {
            findings.accounts += 1;
            match checked {
                Ok(book) => {
                    findings.funded += i128::from(book.funded);
                    findings.spent += i128::from(book.spent);
                    findings.debts += i128::from(book.spent - book.funded).max(0);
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
async fn check_book(open: &OpenStore, account: AccountId) -> store::Result<Book> {
    let fault = |why: &str| Err(StoreError::Unusable(why.into()));
    let Some(record) = open.directory.accounts.cached(account).await? else {
        return fault("its record is missing");
    };
    let book = open.ledger.book(account).await?;
    match book.inconsistency() {
        Some(why) => fault(&why),
        None if book.rules_version < record.version.cast_signed() => {
            fault("its book is missing, or older than its record")
        }
        None => Ok(book),
    }
}

async fn check_holds(open: &OpenStore, findings: &mut Findings) -> Result<()> {
    for partition in 0..open.store.partitions() {
        let leases = open.store.leases(partition, None).await?;
        for lease in leases.into_iter().filter(|lease| lease.age > ABANDONED_AFTER) {
            let holds = open.store.node_holds(partition, lease.node).await?;
            for funds in holds.open.into_iter().flat_map(|(_, holds)| holds) {
                let account = funds.account;
                let amount = funds.amount();
                let node = lease.node;
                let seconds = lease.age.as_secs();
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
        let Self { accounts, funded, spent, debts, .. } = self;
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
