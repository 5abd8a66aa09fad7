//! One running child: writes to it, and routes what it says to the call that it is meant for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::process::ChildStdout;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::pipes::{LOGGED_BYTES, LineReader, id_at_either_end, log_stderr, parse_line, write_all};
use super::{ChildAddress, Launcher};
use crate::mcp::json::{Json, Object};
use crate::mcp::lines::{Line, Lines};
use crate::mcp::message::{Message, Request};
use crate::mcp::sse::{Event, one_line};
use crate::mcp::{Era, method};
use crate::model::ids::{AccountId, NodeId};
use crate::upstream::changes::{Change, Changes};
use crate::upstream::exchange::{CallState, Events, decline};
use crate::upstream::ids::{self, Original};
use crate::upstream::{Context, Result, UpstreamError};

/// Messages that may wait, for the child and for each of its readers.
const BACKLOG: usize = 64;

/// How long a slow reader may hold up a shared child, once, before its notifications are dropped.
const SLOW_READER: Duration = Duration::from_secs(1);

/// How long an unfinished task that nobody asks about keeps its child from counting as idle.
const TASK_PATIENCE: Duration = Duration::from_secs(6 * 3600);
const WATCHED_TASKS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tenancy {
    Shared,
    /// Shared among one account's requests that have no session.
    Account(AccountId),
    /// One client shook hands with it, and gets all that it says.
    Session(AccountId),
}

pub struct Child {
    node: NodeId,
    id: u64,
    server: usize,
    pub tenancy: Tenancy,
    allows_roots: bool,
    changes: Arc<Changes>,
    outbox: mpsc::Sender<String>,
    /// What a private child says outside any call. It waits here for the client's stream.
    unprompted: (mpsc::Sender<Message>, tokio::sync::Mutex<mpsc::Receiver<Message>>),
    calls: Mutex<Calls>,
    stopped: CancellationToken,
}

struct Calls {
    open: BTreeMap<u64, OpenCall>,
    /// Unfinished tasks, with the call that started each.
    tasks: BTreeMap<String, (u64, Original)>,
    next_id: u64,
    listeners: usize,
    last_used: Instant,
}

struct OpenCall {
    original: Original,
    /// Whether it is the kind of request during which a server logs or asks things.
    does_work: bool,
    /// `None` once the reader has proved too slow.
    notifications: Option<mpsc::Sender<Result<Message>>>,
    /// Reserved, so that the answer never waits.
    answer: mpsc::OwnedPermit<Result<Message>>,
}

/// Keeps a child from counting as idle, and takes its call off the books when dropped.
struct InUse(Arc<Child>, Option<u64>);

impl Tenancy {
    pub fn account(self) -> Option<AccountId> {
        match self {
            Self::Shared => None,
            Self::Account(account) | Self::Session(account) => Some(account),
        }
    }
}

impl Child {
    /// Returns the child, and the future that runs it until its process group has ended.
    pub(in crate::upstream) fn start(
        launcher: &Launcher,
        id: u64,
        server: usize,
        tenancy: Tenancy,
        context: &Context,
    ) -> Result<(Arc<Self>, impl Future<Output = ()> + use<>)> {
        let (mut process, stdin, stdout, stderr) = launcher.spawn(&context.settings.secrets)?;
        let ((outbox, queued), (unprompted, listened)) =
            (mpsc::channel(BACKLOG), mpsc::channel(BACKLOG));
        let calls = Calls {
            open: BTreeMap::new(),
            tasks: BTreeMap::new(),
            next_id: 1,
            listeners: 0,
            last_used: Instant::now(),
        };
        let child = Arc::new(Self {
            node: context.children.node,
            id,
            server,
            tenancy,
            allows_roots: context.settings.allow_roots,
            changes: context.changes.clone(),
            outbox,
            unprompted: (unprompted, listened.into()),
            calls: Mutex::new(calls),
            stopped: CancellationToken::new(),
        });

        let (this, limit, program) =
            (child.clone(), context.limits.upstream_message_bytes, launcher.program.clone());
        let supervise = async move {
            let logging = tokio::spawn(log_stderr(stderr, id));
            // A grandchild can keep the pipes open, so the exit is watched too, with time to read on.
            let exited = async {
                process.exited().await;
                tokio::time::sleep(Duration::from_millis(200)).await;
            };
            let writing = async {
                write_all(stdin, queued).await;
                std::future::pending::<()>().await;
            };
            let was_stopped = tokio::select! {
                () = this.stopped.cancelled() => true,
                () = this.read_all(stdout, limit) => false,
                () = exited => false,
                () = writing => false,
            };
            this.stop();
            this.calls.lock().open.clear();
            let status = process.end().await;
            let _ = timeout(SLOW_READER, logging).await;
            if !was_stopped {
                let status = status.map_or("unknown".into(), |status| status.to_string());
                tracing::warn!(child = id, program, status, "the server's process ended");
            }
        };
        Ok((child, supervise))
    }

    pub fn address(&self, era: Era) -> ChildAddress {
        ChildAddress { node: self.node, child: self.id, era, is_private: self.is_private() }
    }

    pub fn is_private(&self) -> bool {
        matches!(self.tenancy, Tenancy::Session(_))
    }

    pub fn is_alive(&self) -> bool {
        !self.stopped.is_cancelled()
    }

    pub fn hides_roots(&self) -> bool {
        !self.allows_roots
    }

    pub fn stop(&self) {
        self.stopped.cancel();
    }

    /// `None` while a caller is using it.
    pub fn idle_for(&self) -> Option<Duration> {
        let calls = self.calls.lock();
        let idle = calls.last_used.elapsed();
        let has_tasks = !calls.tasks.is_empty() && idle < TASK_PATIENCE;
        (calls.open.is_empty() && calls.listeners == 0 && !has_tasks).then_some(idle)
    }

    /// Returns the id that the child knows the request by, and what it sends for it.
    pub(in crate::upstream) async fn call(
        self: &Arc<Self>,
        mut request: Request,
        flight: &CallState,
    ) -> Result<(Json, Events)> {
        let does_work =
            [method::CALL_TOOL, method::GET_PROMPT, method::READ_RESOURCE, "tasks/result"]
                .contains(&&*request.method);
        let room = self.outbox.reserve().await.map_err(|_| gone())?;
        let (notifications, mut messages) = mpsc::channel(BACKLOG);
        let answer = notifications.clone().try_reserve_owned().map_err(|_| gone())?;
        let id = {
            let mut calls = self.calls.lock();
            if !self.is_alive() {
                return Err(gone());
            }
            let id = calls.next_id;
            calls.next_id += 1;
            let original = ids::rename(&mut request, id.into());
            calls.open.insert(
                id,
                OpenCall { original, does_work, notifications: Some(notifications), answer },
            );
            id
        };
        flight.mark_sent();
        room.send(one_line(&request.into()));

        let in_use = InUse(self.clone(), Some(id));
        let events = stream::poll_fn(move |context| {
            let _ = &in_use;
            messages
                .poll_recv(context)
                .map(|message| Some(message.unwrap_or_else(|| Err(gone())).map(Event::of)))
        });
        Ok((id.into(), events.boxed()))
    }

    pub async fn send(&self, message: &Message) -> Result<()> {
        if matches!(message, Message::Request(sent) if sent.method == method::ROOTS_CHANGED)
            && self.hides_roots()
        {
            return Ok(());
        }
        self.calls.lock().last_used = Instant::now();
        self.outbox.send(one_line(message)).await.map_err(|_| gone())
    }

    pub(in crate::upstream) fn listen(self: &Arc<Self>) -> Events {
        self.calls.lock().listeners += 1;
        let step = |in_use: InUse| async move {
            let receiving = async { in_use.0.unprompted.1.lock().await.recv().await };
            let message = in_use.0.stopped.run_until_cancelled(receiving).await??;
            Some((Ok(Event::of(message)), in_use))
        };
        stream::unfold(InUse(self.clone(), None), step).boxed()
    }

    async fn read_all(&self, stdout: ChildStdout, limit: usize) {
        let mut reader = LineReader { pipe: stdout, lines: Lines::new(limit) };
        while let Some(line) = reader.next().await {
            match line {
                Line::Whole(line) if line.trim_ascii().is_empty() => {}
                Line::Whole(line) => match parse_line(&line) {
                    Some(Message::Request(request)) => self.route(request).await,
                    Some(Message::Response(response)) => {
                        self.answer(ids::number(&response.id), Ok(response.into()));
                    }
                    None => {
                        let line = String::from_utf8_lossy(&line[..line.len().min(LOGGED_BYTES)]);
                        tracing::warn!(
                            child = self.id,
                            line = &*line,
                            "skipped output that is not JSON-RPC"
                        );
                    }
                },
                Line::TooLong { head, tail } => {
                    tracing::warn!(child = self.id, limit, "skipped a message over the size limit");
                    self.answer(id_at_either_end(&head, &tail), Err(UpstreamError::TooLarge));
                }
            }
        }
    }

    fn answer(&self, id: Option<u64>, mut answer: Result<Message>) {
        let Some((id, call)) = id.and_then(|id| self.calls.lock().open.remove_entry(&id)) else {
            return;
        };
        if let Ok(Message::Response(response)) = &answer
            && let Some(result) = response.result_mentioning("\"taskId\"")
        {
            self.note_task(&result.object("task").unwrap_or(result), id, &call.original);
        }
        if let Ok(message) = &mut answer {
            call.original.restore(message);
        }
        call.answer.send(answer);
    }

    fn note_task(&self, task: &Object, call: u64, original: &Original) {
        let (Some(id), Some(status)) = (task.str("taskId"), task.str("status")) else { return };
        let tasks = &mut self.calls.lock().tasks;
        if !["working", "input_required"].contains(&&*status) {
            tasks.remove(&*id);
        } else if tasks.len() < WATCHED_TASKS {
            tasks.entry(id.into_owned()).or_insert_with(|| (call, original.clone()));
        }
    }

    /// stdio does not say which call a log line or a request belongs to. Unless the child is
    /// private that could be anyone's, so no client is shown it.
    async fn route(&self, request: Request) {
        if let Some(subject) = ids::subject(&request) {
            return self.notify(ids::number(&subject), request).await;
        }
        if !self.is_private() {
            if Change::is_one(&request) {
                self.changes.tell_fleet(self.server, request);
            } else if request.id.is_some() {
                let _ = self.outbox.try_send(one_line(&decline(&request).into()));
            } else {
                tracing::debug!(
                    child = self.id,
                    method = request.method,
                    "a shared child's notification has no client"
                );
            }
            return;
        }
        if request.method == method::LIST_ROOTS && self.hides_roots() {
            let _ = self.outbox.try_send(one_line(&decline(&request).into()));
            return;
        }
        let (latest_call, has_listener) = {
            let calls = self.calls.lock();
            (
                calls.open.iter().rfind(|(_, call)| call.does_work).map(|(id, _)| *id),
                calls.listeners > 0,
            )
        };
        if latest_call.is_some() && !(has_listener && Change::is_one(&request)) {
            self.notify(latest_call, request).await;
        } else if has_listener {
            let _ = self.unprompted.0.send_timeout(request.into(), SLOW_READER).await;
        } else {
            let _ = self.unprompted.0.try_send(request.into());
        }
    }

    async fn notify(&self, id: Option<u64>, request: Request) {
        let mut message = request.into();
        let reader = id.and_then(|id| {
            let calls = self.calls.lock();
            let call = calls.open.get(&id)?;
            call.original.restore(&mut message);
            call.notifications.clone()
        });
        let Some(reader) = reader else {
            // A task's progress goes on after its call has been answered.
            let calls = self.calls.lock();
            if let Some((_, original)) =
                calls.tasks.values().find(|(call, _)| self.is_private() && Some(*call) == id)
            {
                original.restore(&mut message);
                let _ = self.unprompted.0.try_send(message);
            }
            return;
        };
        if self.is_private() {
            let _ = reader.send(Ok(message)).await;
        } else if reader.send_timeout(Ok(message), SLOW_READER).await.is_err()
            && let Some(call) = self.calls.lock().open.get_mut(&id.unwrap_or_default())
        {
            call.notifications = None;
        }
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        let mut calls = self.0.calls.lock();
        calls.last_used = Instant::now();
        match self.1 {
            Some(id) => drop(calls.open.remove(&id)),
            None => calls.listeners -= 1,
        }
    }
}

fn gone() -> UpstreamError {
    UpstreamError::Broken("its process ended".into())
}
