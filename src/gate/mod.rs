//! The pipeline of `/mcp`: identify, apply policy, price, charge, forward, settle.

mod account_links;
mod admission;
mod batch;
mod bill;
mod call;
mod cancels;
mod challenge;
mod charge;
mod dispatch;
mod embedded;
mod greet;
mod hooks;
mod listen;
mod lists;
mod notices;
mod pay;
mod preview;
mod reply;
mod rest;
mod rounds;
mod routing;
mod sessions;
mod streams;
mod tasks;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use http::HeaderMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use self::bill::Ending;
use self::cancels::Cancels;
pub use self::embedded::Tab;
pub use self::pay::Tender;
pub use self::preview::Preview;
pub use self::reply::{Body, Denial, Fault, Reply, Standing};
pub use self::rest::Proxied;
use self::sessions::{Session, Sessions};
use crate::accounts::{Caller, Directory};
use crate::auth::Sealer;
use crate::config::{Limits, Settings};
use crate::fleet::{Fleet, Heard, Notice};
use crate::ledger::Ledger;
use crate::mcp::Era;
use crate::model::ids::{AccountId, RequestId};
use crate::model::naming::Naming;
use crate::model::terms::{LiveTerms, Terms};
use crate::model::token::Credential;
use crate::model::usage::Surface;
use crate::net::Outbound;
use crate::payments::rails::PaymentProcessor;
use crate::plugin::Plugins;
use crate::store::Documents;
use crate::upstream::Upstreams;
use crate::usage::{Audit, Metrics};

/// What the gate is built from.
pub struct Parts {
    pub documents: Documents,
    pub directory: Arc<Directory>,
    pub ledger: Arc<Ledger>,
    pub upstreams: Arc<Upstreams>,
    pub metrics: Arc<Metrics>,
    pub audit: Arc<Audit>,
    pub sealer: Arc<Sealer>,
    pub fleet: Fleet,
    pub processor: Arc<PaymentProcessor>,
    pub outbound: Arc<Outbound>,
    pub plugins: Arc<Plugins>,
    pub terms: LiveTerms,
    /// Whether postpaid calls must be refused, because too many are unreported.
    pub is_backlogged: Arc<AtomicBool>,
}

pub struct Gate {
    name: String,
    naming: Naming,
    limits: Limits,
    parts: Parts,
    sessions: Sessions,
    account_routes: account_links::Cache,
    cancels: Arc<Cancels>,
    calls: Arc<Semaphore>,
    streams: Arc<Semaphore>,
    draining: CancellationToken,
}

/// What is known of a request apart from its body.
pub struct Inbound {
    pub request_id: RequestId,
    pub arrived_at: std::time::Instant,
    pub address: IpAddr,
    pub credential: Option<Credential>,
    pub headers: HeaderMap,
    pub takes_sse: bool,
    pub takes_json: bool,
    pub surface: Surface,
    /// `None` unless there is a rail, or the caller names a budget session.
    pub tender: Option<Box<Tender>>,
    /// A batch cannot be paid for on a rail.
    pub is_batch: bool,
}

/// A request that has been let in.
struct Visit {
    inbound: Inbound,
    era: Era,
    /// `None` if there was no usable key, and none was needed.
    caller: Option<Caller>,
    session: Option<Session>,
    /// Counts it as in flight until its reply has ended.
    _permit: Option<OwnedSemaphorePermit>,
}

impl Visit {
    /// How a call that got no answer is billed. Deleting its session is a way of cancelling it.
    fn unanswered(&self) -> Ending {
        let was_deleted = self.session.as_ref().is_some_and(Session::was_deleted);
        if was_deleted { Ending::Abandoned } else { Ending::Unanswered }
    }

    fn account(&self) -> Option<AccountId> {
        self.caller.as_ref().map(|caller| caller.account().id)
    }
}

impl Gate {
    pub fn new(settings: &Settings, parts: Parts) -> Arc<Self> {
        let limits = settings.limits;
        Arc::new(Self {
            name: settings.name.clone(),
            naming: settings.terms.naming.clone(),
            sessions: Sessions::new(&parts, limits.session_idle),
            account_routes: account_links::Cache::new(account_links::CACHED),
            cancels: Arc::default(),
            calls: Arc::new(Semaphore::new(limits.calls_in_flight)),
            streams: Arc::new(Semaphore::new(limits.streams)),
            draining: CancellationToken::new(),
            limits,
            parts,
        })
    }

    pub fn terms(&self) -> Arc<Terms> {
        self.parts.terms.get()
    }

    /// Names cannot change, as the servers cannot.
    pub fn replace_terms(&self, terms: Terms) {
        let rename =
            |(name, pricing): (String, _)| (self.naming.canonical(&name).into_owned(), pricing);
        let tools = terms.tools.into_iter().map(rename).collect();
        self.parts.terms.set(Terms { naming: self.naming.clone(), tools, ..terms });
    }

    pub fn in_flight(&self) -> usize {
        self.limits.calls_in_flight - self.calls.available_permits()
    }

    fn take_permit(&self) -> Result<OwnedSemaphorePermit, Fault> {
        if self.is_draining() {
            return Err(Fault::Busy("this node is shutting down"));
        }
        self.calls.clone().try_acquire_owned().map_err(|_| Fault::Busy("too many calls are open"))
    }

    /// Those that this node has served within the idle limit.
    pub fn active_sessions(&self) -> usize {
        self.sessions.active()
    }

    pub fn is_draining(&self) -> bool {
        self.draining.is_cancelled()
    }

    /// Refuses new requests and ends the streams that wait for nothing in particular.
    pub fn drain(&self) {
        self.draining.cancel();
    }

    /// Refunds the calls that are still open: it is not their callers who are leaving.
    pub fn cut_off(&self) {
        self.parts.ledger.begin_closing();
    }

    pub fn hear(&self, heard: Heard) {
        let Parts { directory, upstreams, ledger, .. } = &self.parts;
        match heard {
            Heard::Notice(Notice::AccountChanged { account, version }) => {
                directory.cache.invalidate_before(account, version)
            }
            Heard::Notice(Notice::Balances { balances }) => {
                balances
                    .into_iter()
                    .for_each(|(account, balance)| ledger.hear_balance(account, balance));
            }
            Heard::Notice(Notice::SessionChanged { session }) => self.sessions.mark_stale(session),
            Heard::Notice(Notice::SessionEnded { session, by_client }) => {
                self.sessions.mark_ended(session, by_client)
            }
            Heard::Notice(Notice::Cancelled { call }) => self.cancels.fire(call),
            Heard::Notice(Notice::ServerChanged { server, notification }) => {
                upstreams.changes().heard(server, notification);
            }
            Heard::Notice(Notice::Reload { .. } | Notice::Reloaded { .. }) => {}
            Heard::Direct(message) => upstreams.receive(message),
            Heard::Gap => directory.cache.clear(),
        }
    }
}

crate::store::stores!(sessions::Record, rounds::Spent, tasks::Task, account_links::AccountLink);
