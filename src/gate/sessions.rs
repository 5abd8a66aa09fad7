//! Legacy sessions, which any node can serve.
//!
//! The id that a client holds is sealed and carries the session's routes, so a handshake needs no
//! storage. The first request with a key writes a record, which binds the session to that account.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderMap;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::reply::Denial;
use super::{Fault, Parts};
use crate::auth::Sealer;
use crate::fleet::{Fleet, Notice};
use crate::mcp::headers;
use crate::mcp::json::Json;
use crate::model::ids::{AccountId, ID_BYTES, SessionId, write_hex};
use crate::model::refusal::Refusal;
use crate::model::time::Time;
use crate::store::{ATTEMPTS, Document, Documents, StoreError, Versioned};
use crate::upstream::Route;

const PREFIX: &str = "mcp_sess_";
const BARE_BYTES: usize = 4 + ID_BYTES;
const CLOCK_SLACK: Duration = Duration::from_secs(60);
const CACHED_SESSIONS: usize = 50_000;
const STREAMS_PER_SESSION: usize = 3;

/// How long a cached record is believed, in case a notice was missed.
const RECHECK: Duration = Duration::from_secs(5);

/// A record is rewritten this many times in one idle period, at most, to keep it alive.
const RENEWALS: u32 = 30;

#[derive(Serialize, Deserialize)]
struct Sealed {
    id: SessionId,
    at: i64,
    /// One for each server; none if there was no handshake.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    routes: Vec<Route>,
    /// The client's `initialize` params, if its child is to be started once it shows a key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    hello: Option<Json>,
    /// Who shook hands, if they showed a key. It lets any node go on without the store.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    owner: Option<AccountId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    account: AccountId,
    expires_at: Time,
    ended: bool,
    /// Children started after the handshake, by server.
    pub children: BTreeMap<usize, Route>,
    /// Resources subscribed to on a shared link.
    pub subscriptions: BTreeSet<(usize, String)>,
}

impl Document for Record {
    const KIND: &'static str = "session";
    type Id = SessionId;

    fn expires_at(&self) -> Option<Time> {
        Some(self.expires_at)
    }
}

#[derive(Clone)]
pub struct Session {
    sealed: Arc<Sealed>,
    pub local: Arc<Local>,
}

/// What this node knows of a session.
pub struct Local {
    known: Mutex<Known>,
    pub ended: CancellationToken,
    pub streams: Arc<Semaphore>,
}

#[derive(Default)]
struct Known {
    record: Option<Arc<Versioned<Record>>>,
    read_at: Option<Instant>,
    last_seen: Time,
    was_deleted: bool,
}

pub struct Sessions {
    sealer: Arc<Sealer>,
    documents: Documents,
    fleet: Fleet,
    idle: Duration,
    serves_in_outage: bool,
    cache: Cache<SessionId, Arc<Local>>,
    spawning: [tokio::sync::Mutex<()>; 32],
}

impl Session {
    pub fn id(&self) -> SessionId {
        self.sealed.id
    }

    pub fn shook_hands(&self) -> bool {
        !self.sealed.routes.is_empty()
    }

    pub fn was_deleted(&self) -> bool {
        self.local.known.lock().was_deleted
    }

    pub fn hello(&self) -> Option<&Json> {
        self.sealed.hello.as_ref()
    }

    pub fn route(&self, server: usize) -> Route {
        let known = self.local.known.lock();
        let late = known.record.as_ref().and_then(|record| record.document.children.get(&server));
        late.or(self.sealed.routes.get(server)).cloned().unwrap_or_default()
    }
}

/// The id for a caller who did not shake hands, since paygate-mcp's scripts expect one. It grants
/// nothing, so it is not sealed: it is the second that it was made in, and a random id.
pub fn bare_id() -> String {
    let mut digits = [0; 2 * BARE_BYTES];
    let second = (Time::now().second() as u32).to_be_bytes();
    write_hex(&second, &mut digits[..8]);
    write_hex(&SessionId::random().0, &mut digits[8..]);
    [PREFIX, str::from_utf8(&digits).unwrap_or_default()].concat()
}

fn read_bare_id(token: &[u8]) -> Option<Sealed> {
    let mut bytes = [0; BARE_BYTES];
    hex::decode_to_slice(token.strip_prefix(PREFIX.as_bytes())?, &mut bytes).ok()?;
    let (second, id) = bytes.split_first_chunk()?;
    let at = i64::from(u32::from_be_bytes(*second)) * 1000;
    let is_past = at <= Time::now().after(CLOCK_SLACK).millis();
    is_past.then_some(Sealed {
        id: SessionId(id.try_into().ok()?),
        at,
        routes: Vec::new(),
        hello: None,
        owner: None,
    })
}

impl Sessions {
    pub fn new(parts: &Parts, idle: Duration) -> Self {
        Self {
            sealer: parts.sealer.clone(),
            documents: parts.documents.clone(),
            fleet: parts.fleet.clone(),
            idle,
            serves_in_outage: parts.ledger.has_outage_allowance(),
            cache: Cache::new(CACHED_SESSIONS),
            spawning: Default::default(),
        }
    }

    pub async fn begin(
        &self,
        routes: Vec<Route>,
        hello: Option<Json>,
        account: Option<AccountId>,
    ) -> Result<Option<String>, Fault> {
        let sealed = Sealed {
            id: SessionId::random(),
            at: Time::now().millis(),
            routes,
            hello,
            owner: account,
        };
        if let Some(account) = account {
            let created = self.documents.create(&sealed.id, &self.new_record(account)).await;
            self.unless_outage(created.map(drop).map_err(Into::into))?;
        }
        Ok(self.sealer.seal(PREFIX, &sealed))
    }

    pub fn unseal(&self, headers: &HeaderMap) -> Result<Option<Session>, Fault> {
        let Some(token) = headers.get(headers::SESSION) else { return Ok(None) };
        let sealed =
            read_bare_id(token.as_bytes()).or_else(|| self.sealer.open(PREFIX, token.as_bytes()));
        let sealed = sealed.ok_or(Fault::SessionEnded)?;
        Ok(Some(Session { local: self.local(sealed.id), sealed: Arc::new(sealed) }))
    }

    /// Checks that the session is live and this caller's, binds it if it is nobody's yet, and
    /// counts it as used.
    pub async fn enter(&self, session: &Session, account: Option<AccountId>) -> Result<(), Fault> {
        let now = Time::now();
        let record = self.live_record(session).await?;
        let owner = record.as_ref().map(|record| record.document.account).or(session.sealed.owner);
        match (owner, account) {
            (None, None) => {}
            (Some(_), None) => return Err(Denial::of(Refusal::MissingKey).into()),
            (Some(owner), Some(account)) if owner != account => return Err(Fault::SessionEnded),
            _ if record.is_some_and(|record| record.document.expires_at.since(now) > self.idle) => {
            }
            (_, Some(account)) => {
                self.unless_outage(Box::pin(self.update(session, account, |_| Ok(()))).await)?
            }
        }
        session.local.known.lock().last_seen = now;
        Ok(())
    }

    /// The session's record, or `None` if it is not bound. An error if it has ended.
    pub async fn live_record(
        &self,
        session: &Session,
    ) -> Result<Option<Arc<Versioned<Record>>>, Fault> {
        let now = Time::now();
        let (mut record, is_fresh, last_seen) = {
            let known = session.local.known.lock();
            let is_fresh = known.read_at.is_some_and(|at| at.elapsed() < RECHECK);
            (
                known.record.clone(),
                is_fresh,
                known.last_seen.max(Time::from_millis(session.sealed.at)),
            )
        };
        if !is_fresh || record.as_ref().is_some_and(|record| record.document.expires_at <= now) {
            match Box::pin(self.read(session)).await {
                Ok(stored) => record = stored,
                // Only the store could say whose it is, or whether another node kept it alive.
                Err(fault)
                    if record.is_none()
                        && session.sealed.owner.is_none()
                        && session.shook_hands()
                        || last_seen.after(self.idle) <= now =>
                {
                    return Err(fault);
                }
                Err(fault) => self.unless_outage(Err(fault))?,
            }
        }
        let has_ended = record
            .as_ref()
            .map_or(last_seen.after(self.idle) <= now, |record| record.document.ended);
        if has_ended || session.local.ended.is_cancelled() {
            return Err(Fault::SessionEnded);
        }
        Ok(record)
    }

    /// Changes the record, making it if need be, and renews it.
    pub async fn update(
        &self,
        session: &Session,
        account: AccountId,
        change: impl Fn(&mut Record) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        for _ in 0..ATTEMPTS {
            let old = self.read(session).await?;
            let fresh = self.new_record(account);
            let mut new = match &old {
                Some(old) if old.document.ended || old.document.account != account => {
                    return Err(Fault::SessionEnded);
                }
                Some(old) => Record { expires_at: fresh.expires_at, ..old.document.clone() },
                None => fresh,
            };
            change(&mut new)?;
            if self.documents.swap(&session.id(), old.as_deref(), Some(&new)).await? {
                let version = old.map_or(1, |old| old.version + 1);
                session.local.known.lock().record =
                    Some(Arc::new(Versioned { version, document: new }));
                self.fleet.announce(Notice::SessionChanged { session: session.id() }).await;
                return Ok(());
            }
        }
        Err(StoreError::contended().into())
    }

    /// The end of a session with no record is remembered only by the nodes now running.
    pub async fn end(&self, session: &Session, by_client: bool) -> Result<(), Fault> {
        if let Some(record) = self.read(session).await?.filter(|record| !record.document.ended) {
            let end = |record: &mut Record| {
                record.ended = true;
                Ok(())
            };
            self.update(session, record.document.account, end).await?;
        }
        session.local.end(by_client);
        self.fleet.announce(Notice::SessionEnded { session: session.id(), by_client }).await;
        Ok(())
    }

    pub fn mark_stale(&self, session: SessionId) {
        if let Some(local) = self.cache.peek(&session) {
            local.known.lock().read_at = None;
        }
    }

    pub fn mark_ended(&self, session: SessionId, by_client: bool) {
        self.local(session).end(by_client);
    }

    /// Keeps an account's parallel requests from each starting the same child.
    pub async fn spawn_turn(&self, account: AccountId) -> tokio::sync::MutexGuard<'_, ()> {
        self.spawning[usize::from(account.0[2]) % self.spawning.len()].lock().await
    }

    pub async fn read(&self, session: &Session) -> Result<Option<Arc<Versioned<Record>>>, Fault> {
        let record = self.documents.get(&session.id()).await?.map(Arc::new);
        let mut known = session.local.known.lock();
        (known.record, known.read_at) = (record.clone(), Some(Instant::now()));
        Ok(record)
    }

    pub fn active(&self) -> usize {
        let since = Time::now().before(self.idle);
        let is_active =
            |local: &Local| !local.ended.is_cancelled() && local.known.lock().last_seen > since;
        self.cache.iter().filter(|(_, local)| is_active(local)).count()
    }

    /// In an outage a session goes on as this node knows it. Its record is written afterwards.
    fn unless_outage(&self, outcome: Result<(), Fault>) -> Result<(), Fault> {
        match outcome {
            Err(Fault::Store(StoreError::Unavailable(_))) if self.serves_in_outage => Ok(()),
            other => other,
        }
    }

    fn local(&self, id: SessionId) -> Arc<Local> {
        let new = || {
            let streams = Arc::new(Semaphore::new(STREAMS_PER_SESSION));
            Ok::<_, std::convert::Infallible>(Arc::new(Local {
                known: Mutex::default(),
                ended: CancellationToken::new(),
                streams,
            }))
        };
        let Ok(local) = self.cache.get_or_insert_with(&id, new);
        local
    }

    fn new_record(&self, account: AccountId) -> Record {
        Record {
            account,
            expires_at: Time::now().after(self.idle + self.idle / RENEWALS),
            ended: false,
            children: BTreeMap::new(),
            subscriptions: BTreeSet::new(),
        }
    }
}

impl Local {
    fn end(&self, by_client: bool) {
        self.known.lock().was_deleted |= by_client;
        self.ended.cancel();
    }
}

impl Record {
    pub fn is_owned_by(&self, account: AccountId) -> bool {
        self.account == account
    }
}
