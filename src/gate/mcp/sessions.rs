//! Legacy sessions, which any node can serve.
//!
//! A session starts as an id alone. The first request with a key writes a record, which binds the
//! session to that account and holds whatever changes after the handshake.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::session_id::{self, SessionClaims};
use crate::auth::Sealer;
use crate::fleet::{Fleet, FleetMessage};
use crate::gate::error::GateError;
use crate::ledger::Ledger;
use crate::mcp::headers;
use crate::mcp::json::Json;
use crate::model::ids::{AccountId, SessionId};
use crate::model::refusal::Refusal;
use crate::model::time::Time;
use crate::store::{Document, Documents, StoreError, Versioned};
use crate::upstream::LinkAddress;

const MAX_CACHED_SESSIONS: usize = 50_000;
const MAX_STREAMS_PER_SESSION: usize = 3;

/// How long a cached record is believed, in case a notice was missed.
const CACHE_TTL: Duration = Duration::from_secs(5);

/// A record is rewritten at most this many times in one idle period, to keep it alive.
const MAX_RENEWALS: u32 = 30;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SessionRecord {
    pub account: AccountId,
    expires_at: Time,
    ended: bool,
    /// Children started after the handshake, by server.
    pub children: BTreeMap<usize, LinkAddress>,
    /// The server and the URI of each resource that is subscribed to on a shared link.
    pub subscriptions: BTreeSet<(usize, String)>,
}

impl Document for SessionRecord {
    const KIND: &'static str = "session";
    type Id = SessionId;

    fn expires_at(&self) -> Option<Time> {
        Some(self.expires_at)
    }
}

impl SessionRecord {
    pub fn subscriptions_to(&self, server: usize) -> impl Iterator<Item = &str> {
        self.subscriptions.iter().filter(move |(of, _)| *of == server).map(|(_, uri)| uri.as_str())
    }
}

type StoredRecord = Arc<Versioned<SessionRecord>>;

#[derive(Clone)]
pub struct Session {
    claims: Arc<SessionClaims>,
    local: Arc<LocalSession>,
}

/// What the requests of one session share on this node.
struct LocalSession {
    state: Mutex<LocalState>,
    ended: CancellationToken,
    streams: Arc<Semaphore>,
}

#[derive(Clone, Default)]
struct LocalState {
    record: Option<StoredRecord>,
    read_at: Option<Instant>,
    last_seen: Time,
    was_deleted: bool,
}

pub struct Sessions {
    documents: Documents,
    sealer: Arc<Sealer>,
    fleet: Fleet,
    idle: Duration,
    serves_in_outage: bool,
    cache: Cache<SessionId, Arc<LocalSession>>,
}

impl Session {
    pub fn id(&self) -> SessionId {
        self.claims.id
    }

    pub fn had_handshake(&self) -> bool {
        !self.claims.addresses.is_empty()
    }

    pub fn initialize_params(&self) -> Option<&Json> {
        self.claims.initialize_params.as_ref()
    }

    /// Whether its client has ended it.
    pub fn was_deleted(&self) -> bool {
        self.local.state.lock().was_deleted
    }

    pub fn ended(&self) -> &CancellationToken {
        &self.local.ended
    }

    pub fn address(&self, server: usize) -> LinkAddress {
        let state = self.local.state.lock();
        let child = state.record.as_ref().and_then(|record| record.document.children.get(&server));
        child.or(self.claims.addresses.get(server)).cloned().unwrap_or_default()
    }

    pub fn stream_permit(&self) -> Result<OwnedSemaphorePermit, GateError> {
        self.local.streams.clone().try_acquire_owned().map_err(|_| {
            GateError::http(StatusCode::TOO_MANY_REQUESTS, "This session has too many streams open")
        })
    }
}

impl Sessions {
    pub fn new(
        documents: &Documents,
        sealer: &Arc<Sealer>,
        fleet: &Fleet,
        ledger: &Ledger,
        idle: Duration,
    ) -> Self {
        Self {
            documents: documents.clone(),
            sealer: sealer.clone(),
            fleet: fleet.clone(),
            idle,
            serves_in_outage: ledger.has_outage_allowance(),
            cache: Cache::new(MAX_CACHED_SESSIONS),
        }
    }

    /// Returns the new session's `Mcp-Session-Id`.
    pub async fn begin(
        &self,
        addresses: Vec<LinkAddress>,
        initialize_params: Option<Json>,
        owner: Option<AccountId>,
    ) -> Result<Option<String>, GateError> {
        let id = SessionId::random();
        let created_at_ms = self.documents.now().millis();
        if let Some(account) = owner {
            let created = self.documents.create(&id, &self.new_record(account)).await;
            self.ignore_outage(created.map(drop).map_err(Into::into))?;
        }
        Ok(SessionClaims { id, created_at_ms, addresses, initialize_params, owner }
            .seal(&self.sealer))
    }

    pub fn new_unsealed_id(&self) -> String {
        session_id::new_unsealed(self.documents.now())
    }

    /// The session that a request names, whether or not it is still live.
    pub fn find(&self, headers: &HeaderMap) -> Result<Option<Session>, GateError> {
        let Some(token) = headers.get(headers::SESSION) else { return Ok(None) };
        let claims = SessionClaims::parse(token.as_bytes(), &self.sealer, self.documents.now());
        let claims = claims.ok_or(GateError::SessionEnded)?;
        Ok(Some(Session { local: self.local(claims.id), claims: Arc::new(claims) }))
    }

    /// Checks that the session is live and this caller's, binds it if it is nobody's yet, and
    /// counts it as used.
    pub async fn enter(
        &self,
        session: &Session,
        account: Option<AccountId>,
    ) -> Result<(), GateError> {
        let now = self.documents.now();
        let record = self.live_record(session).await?;
        let owner = record.as_ref().map(|record| record.document.account).or(session.claims.owner);
        let is_renewed = record.is_some_and(|it| it.document.expires_at.since(now) > self.idle);
        match (owner, account) {
            (None, None) => {}
            (Some(_), None) => return Err(Refusal::MissingKey.into()),
            (Some(owner), Some(account)) if owner != account => {
                return Err(GateError::SessionEnded);
            }
            (_, Some(_)) if is_renewed => {}
            (_, Some(account)) => {
                self.ignore_outage(Box::pin(self.update(session, account, |_| Ok(()))).await)?;
            }
        }
        session.local.state.lock().last_seen = now;
        Ok(())
    }

    /// The session's record, or `None` if it is not bound. An error if it has ended.
    pub async fn live_record(&self, session: &Session) -> Result<Option<StoredRecord>, GateError> {
        let now = self.documents.now();
        let LocalState { mut record, read_at, last_seen, .. } = session.local.state.lock().clone();
        let last_seen = last_seen.max(Time::from_millis(session.claims.created_at_ms));
        let is_idle_here = last_seen.after(self.idle) <= now;
        let is_fresh = read_at.is_some_and(|at| at.elapsed() < CACHE_TTL)
            && record.as_ref().is_none_or(|record| record.document.expires_at > now);
        if !is_fresh {
            let has_unknown_owner =
                record.is_none() && session.claims.owner.is_none() && session.had_handshake();
            match Box::pin(self.reload(session)).await {
                Ok(stored) => record = stored,
                // Only the store could say whose it is, or whether another node kept it alive.
                Err(error) if has_unknown_owner || is_idle_here => return Err(error),
                Err(error) => self.ignore_outage(Err(error))?,
            }
        }
        let has_ended = record.as_ref().map_or(is_idle_here, |record| record.document.ended);
        if has_ended || session.local.ended.is_cancelled() {
            return Err(GateError::SessionEnded);
        }
        Ok(record)
    }

    /// Changes the record, making it if need be, and renews it.
    pub async fn update(
        &self,
        session: &Session,
        account: AccountId,
        change: impl Fn(&mut SessionRecord) -> Result<(), GateError>,
    ) -> Result<(), GateError> {
        let change = |old: Option<&SessionRecord>| {
            let fresh = self.new_record(account);
            let mut new = match old {
                Some(old) if old.ended || old.account != account => {
                    // What is cached did not show this, so it is out of date.
                    self.mark_stale(session.id());
                    return Err(GateError::SessionEnded);
                }
                Some(old) => SessionRecord { expires_at: fresh.expires_at, ..old.clone() },
                None => fresh,
            };
            change(&mut new).map(|()| (new, ()))
        };
        let updated = self.documents.update(&session.id(), change).await?;
        session.local.cache(Some(Arc::new(updated.new)));
        self.fleet.broadcast(FleetMessage::SessionChanged { session: session.id() }).await;
        Ok(())
    }

    /// The end of a session with no record is remembered only by the nodes now running.
    pub async fn end(&self, session: &Session, by_client: bool) -> Result<(), GateError> {
        if let Some(record) = self.reload(session).await?.filter(|record| !record.document.ended) {
            let end = |record: &mut SessionRecord| {
                record.ended = true;
                Ok(())
            };
            self.update(session, record.document.account, end).await?;
        }
        session.local.end(by_client);
        self.fleet.broadcast(FleetMessage::SessionEnded { session: session.id(), by_client }).await;
        Ok(())
    }

    pub async fn reload(&self, session: &Session) -> Result<Option<StoredRecord>, GateError> {
        let record = self.documents.get(&session.id()).await?.map(Arc::new);
        session.local.cache(record.clone());
        Ok(record)
    }

    pub fn mark_stale(&self, session: SessionId) {
        if let Some(local) = self.cache.peek(&session) {
            local.state.lock().read_at = None;
        }
    }

    pub fn mark_ended(&self, session: SessionId, by_client: bool) {
        self.local(session).end(by_client);
    }

    pub fn active(&self) -> usize {
        let since = self.documents.now().before(self.idle);
        let is_active = |local: &LocalSession| {
            !local.ended.is_cancelled() && local.state.lock().last_seen > since
        };
        self.cache.iter().filter(|(_, local)| is_active(local)).count()
    }

    /// In an outage a session goes on as this node knows it. Its record is written afterwards.
    fn ignore_outage(&self, result: Result<(), GateError>) -> Result<(), GateError> {
        match result {
            Err(GateError::Store(StoreError::Unavailable(_))) if self.serves_in_outage => Ok(()),
            other => other,
        }
    }

    fn local(&self, id: SessionId) -> Arc<LocalSession> {
        let new = || {
            Ok::<_, Infallible>(Arc::new(LocalSession {
                state: Mutex::default(),
                ended: CancellationToken::new(),
                streams: Arc::new(Semaphore::new(MAX_STREAMS_PER_SESSION)),
            }))
        };
        let Ok(local) = self.cache.get_or_insert_with(&id, new);
        local
    }

    fn new_record(&self, account: AccountId) -> SessionRecord {
        SessionRecord {
            account,
            expires_at: self.documents.now().after(self.idle + self.idle / MAX_RENEWALS),
            ended: false,
            children: BTreeMap::new(),
            subscriptions: BTreeSet::new(),
        }
    }
}

impl LocalSession {
    fn cache(&self, record: Option<StoredRecord>) {
        let mut state = self.state.lock();
        state.record = record;
        state.read_at = Some(Instant::now());
    }

    fn end(&self, by_client: bool) {
        self.state.lock().was_deleted |= by_client;
        self.ended.cancel();
    }
}
