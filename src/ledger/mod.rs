//! The node's side of the ledger: it gathers operations into batches and owns their holds.

mod hold;
mod journal;
mod lane;
mod leases;
mod linger;
mod outage;
mod sender;
mod tally;

use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, Histogram};
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

pub use self::hold::Hold;
use self::lane::{Lane, Work};
pub use self::leases::LEASE;
use self::outage::Outage;
use self::sender::Sender;
use self::tally::Tally;
use crate::model::credits::Credits;
use crate::model::ids::{AccountId, NodeId};
use crate::model::ledger::{
    Book, Charge, Credit, Funds, Op, Outcome, Payment, Reference, Spend, Verdict, WindowStatus,
    WindowUse,
};
use crate::model::time::Time;
use crate::model::usage::UsageEvent;
use crate::store::{Home, Result, Store, StoreError};

const TALLY_INTERVAL: Duration = Duration::from_millis(500);

/// How long a stopping node waits for the store to take its last settlements.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// Accounts whose last balance a node remembers, for an outage.
const KNOWN_ACCOUNTS: usize = 200_000;

#[derive(Clone)]
pub struct LedgerMetrics {
    pub store_seconds: Histogram,
    pub batch_size: Histogram,
    pub outage_credits: Counter,
    pub swept_calls: Counter,
}

impl Default for LedgerMetrics {
    fn default() -> Self {
        Self {
            store_seconds: Histogram::noop(),
            batch_size: Histogram::noop(),
            outage_credits: Counter::noop(),
            swept_calls: Counter::noop(),
        }
    }
}

pub struct Ledger {
    store: Arc<dyn Store>,
    node: NodeId,
    /// One for each partition.
    lanes: Vec<Arc<Lane>>,
    tally: Mutex<Tally>,
    senders: TaskTracker,
    meters: LedgerMetrics,
}

impl Ledger {
    pub fn start(
        store: Arc<dyn Store>,
        node: NodeId,
        outage_allowance: Credits,
        meters: LedgerMetrics,
    ) -> Arc<Self> {
        // A local file that fails is not expected back.
        let allowance = if store.is_shared() { outage_allowance } else { Credits::ZERO };
        let (senders, partitions) = (TaskTracker::new(), store.partitions());
        let lane = |_| {
            Arc::new(Lane::new(Outage::new(allowance, KNOWN_ACCOUNTS / partitions, meters.clone())))
        };
        let lanes: Vec<_> = (0..partitions).map(lane).collect();
        for (partition, lane) in lanes.iter().enumerate() {
            senders.spawn(
                Sender::new(lane.clone(), store.clone(), node, partition, meters.clone()).run(),
            );
        }
        let ledger =
            Arc::new(Self { store, node, lanes, senders, meters, tally: Mutex::default() });

        let weak = Arc::downgrade(&ledger);
        tokio::spawn(async move {
            while let Some(()) = weak.upgrade().map(|ledger| ledger.flush_tally()) {
                tokio::time::sleep(TALLY_INTERVAL).await;
            }
        });
        ledger
    }

    /// If the caller goes away before the answer, whatever was taken is given back.
    pub async fn charge(&self, charge: Charge) -> Result<(Outcome, Option<Hold>)> {
        self.lane(charge.account).ask(Op::Charge(charge), Vec::new()).await
    }

    /// For a book that has no rules, and only counts requests. The inner error is a full window.
    pub async fn take_place(
        &self,
        book: AccountId,
        window: WindowUse,
    ) -> Result<std::result::Result<WindowStatus, WindowStatus>> {
        let (outcome, _) =
            self.charge(Charge { windows: vec![window], ..Charge::probe(book, 0) }).await?;
        let standing = outcome.window.unwrap_or(WindowStatus::new(window.limit, 0, 0));
        Ok(if outcome.verdict == Verdict::Applied { Ok(standing) } else { Err(standing) })
    }

    /// Stands in for a charge that has just failed with `error`, if the outage allowance covers it.
    /// A team's share is not capped, since its members' own are.
    pub fn charge_in_outage(
        &self,
        charge: Charge,
        is_capped: bool,
        error: StoreError,
    ) -> Result<(Outcome, Option<Hold>)> {
        let lane = self.lane(charge.account);
        let outcome = self.rides_out(charge.account).then(|| lane.outage.charge(charge, is_capped));
        let outcome = outcome.flatten().ok_or(error)?;
        Ok((outcome, outcome.held.map(|funds| Hold::unbooked(lane, funds))))
    }

    /// Whether the account's partition is down, and calls are served from what this node knows.
    pub fn rides_out(&self, account: AccountId) -> bool {
        self.lane(account).outage.is_allowed() && self.lane(account).can_ride_out()
    }

    pub fn has_outage_allowance(&self) -> bool {
        self.lanes[0].outage.is_allowed()
    }

    /// Rises whenever the store turns out to have gone back in time.
    pub fn mendings(&self) -> u64 {
        self.lanes.iter().map(|lane| lane.mendings()).sum()
    }

    pub fn is_store_up(&self) -> bool {
        !self.lanes.iter().any(|lane| lane.has_failed())
    }

    /// Credits that were served in an outage, and that the store does not know of yet.
    pub fn unbooked(&self) -> u64 {
        self.lanes.iter().map(|lane| lane.outage.unbooked()).sum()
    }

    /// The changes that other nodes should know of, should they lose the store.
    pub fn take_balance_news(&self) -> Vec<(AccountId, Credits)> {
        self.lanes.iter().flat_map(|lane| lane.outage.take_news()).collect()
    }

    pub fn hear_balance(&self, account: AccountId, balance: Credits) {
        self.lane(account).outage.hear(account, balance);
    }

    /// After an error the credit may still be applied. A reference makes it safe to ask again.
    pub async fn credit(&self, credit: Credit) -> Result<Outcome> {
        let (account, funded) = (credit.account, credit.signed());
        let mendings = self.lane(account).mendings();
        let (outcome, _) = self.lane(account).ask(Op::Credit(credit), Vec::new()).await?;
        if outcome.verdict == Verdict::Applied {
            self.report_money(account, funded, 0);
        }
        if funded != 0 && matches!(outcome.verdict, Verdict::Applied | Verdict::Repeat) {
            self.wait_for_replica(account, mendings).await?;
        }
        Ok(outcome)
    }

    /// As with a credit, it may still be applied after an error, and it is safe to ask again.
    pub async fn spend(
        &self,
        charge: Charge,
        reference: Reference,
        logged: &UsageEvent,
    ) -> Result<Outcome> {
        let (account, mut event) = (charge.account, Vec::new());
        logged.pack(&mut event);
        let (lane, spend) = (self.lane(account), Spend { charge, reference, event });
        let mendings = lane.mendings();
        let (outcome, _) = lane.ask(Op::Spend(spend.into()), Vec::new()).await?;
        if matches!(outcome.verdict, Verdict::Applied | Verdict::Repeat) {
            self.wait_for_replica(account, mendings).await?;
        }
        Ok(outcome)
    }

    /// Keeps a hold, and returns once no crash or failover could refund it.
    pub async fn commit(&self, hold: Hold) -> Result<Funds> {
        let (funds, lane) = (hold.funds, self.lane(hold.funds.account));
        let mendings = lane.mendings();
        hold.keep(Vec::new());
        lane.barrier().await?;
        self.wait_for_replica(funds.account, mendings).await.map(|()| funds)
    }

    /// Gives back what was committed. The caller must see that this happens once.
    pub async fn undo(&self, funds: Funds) -> Result<()> {
        self.lane(funds.account).ask(Op::Refund(funds), Vec::new()).await.map(drop)
    }

    /// The server that confirms may have taken over without the credit. The lane then finds that
    /// out and sends it again, so it has to be confirmed again.
    async fn wait_for_replica(&self, account: AccountId, mut mendings: u64) -> Result<()> {
        let (partition, lane) =
            (Home::from(account).partition(self.lanes.len()), self.lane(account));
        while self.store.has_replica(partition) {
            self.store.replicate(partition).await?;
            lane.barrier().await?;
            if std::mem::replace(&mut mendings, lane.mendings()) == mendings {
                break;
            }
        }
        Ok(())
    }

    /// Returns whether the book was put in place.
    pub async fn restore(&self, account: AccountId, book: Book, overwrite: bool) -> Result<bool> {
        let restoring = self
            .lane(account)
            .ask(Op::Restore { account, book: Box::new(book), overwrite }, Vec::new());
        Ok(restoring.await?.0.verdict == Verdict::Applied)
    }

    /// Tells the rollups of money that no call's event accounts for.
    pub fn report_money(&self, account: AccountId, funded: i64, spent: i64) {
        if (funded, spent) != (0, 0) {
            self.log(vec![UsageEvent::money_moved(account, funded, spent)]);
        }
    }

    /// Logs events of one account as they are.
    pub fn log(&self, events: Vec<UsageEvent>) {
        if let Some(first) = events.first() {
            self.lane_of(first).push(Work::Nothing, events);
        }
    }

    /// Returns once all that this node has settled or noted so far is in the store.
    pub async fn flush(&self) -> Result<()> {
        self.flush_tally();
        let barriers = self.lanes.iter().map(|lane| lane.barrier());
        futures_util::future::try_join_all(barriers).await.map(drop)
    }

    /// Gives back a charge whose hold has ended. The caller must see that this happens once.
    pub async fn reverse(
        &self,
        Payment { own: funds, team }: Payment,
        mut event: UsageEvent,
    ) -> Result<Outcome> {
        if let Some(share) = team {
            drop(self.lane(share.account).ask(Op::Refund(share), Vec::new()));
        }
        (event.extra.count, event.extra.refunded) = (Some(0), Some(funds.amount()));
        event.extra.postpaid = funds.billed > 0;
        Ok(self.lane(funds.account).ask(Op::Refund(funds), vec![event]).await?.0)
    }

    /// Logs a call that took no money. A flood of them is counted exactly but logged in bulk.
    pub fn note(&self, event: UsageEvent) {
        let is_busy = self.lane_of(&event).is_backed_up();
        let single = self.tally.lock().offer(event, is_busy);
        if let Some(event) = single {
            self.log(vec![event]);
        }
    }

    pub async fn books(&self, accounts: &[AccountId]) -> Result<Vec<Book>> {
        let mut books = self.store.books(accounts).await?;
        books.iter_mut().for_each(|book| book.advance(Time::now()));
        Ok(books)
    }

    pub async fn book(&self, account: AccountId) -> Result<Book> {
        Ok(self.books(&[account]).await?.pop().unwrap_or_default())
    }

    /// From now on, a call that is dropped was cut off by us.
    pub fn begin_closing(&self) {
        self.senders.close();
    }

    pub fn is_closing(&self) -> bool {
        self.senders.is_closed()
    }

    /// Sends what is queued, then takes no more.
    pub async fn close(&self) {
        self.flush_tally();
        self.lanes.iter().for_each(|lane| lane.close());
        self.begin_closing();
        if tokio::time::timeout(CLOSE_TIMEOUT, self.senders.wait()).await.is_err() {
            tracing::error!(
                unbooked_credits = self.unbooked(),
                "the store did not take the last settlements"
            );
        } else if let Err(error) = self.store.retire(self.node).await {
            tracing::warn!(%error, "could not sign off from the store");
        }
    }

    fn flush_tally(&self) {
        if self.lanes.iter().any(|lane| lane.is_backed_up()) {
            return;
        }
        let events = self.tally.lock().take();
        for event in events {
            self.log(vec![event]);
        }
    }

    fn lane(&self, account: AccountId) -> &Arc<Lane> {
        &self.lanes[Home::from(account).partition(self.lanes.len())]
    }

    fn lane_of(&self, event: &UsageEvent) -> &Arc<Lane> {
        event.payer.map_or(&self.lanes[0], |payer| self.lane(payer.0))
    }
}
