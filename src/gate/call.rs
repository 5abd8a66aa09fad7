//! Forwards one request, passes on what comes back, and settles it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, Stream, StreamExt};
use http::StatusCode;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::bill::{Bill, Ending};
use super::cancels::{self, Watch};
use super::challenge::{attach_receipt, withhold_text};
use super::rounds::{self, Round};
use super::routing::RETRIES_ON_NEW_ROUTES;
use super::tasks::Task;
use super::{Body, Fault, Gate, Reply, Visit, notices};
use crate::mcp::message::{Message, Request, Response, RpcError};
use crate::mcp::sse::Event;
use crate::mcp::{Era, code, headers, method};
use crate::model::secret::Digest;
use crate::plugin::Hook;
use crate::store::Versioned;
use crate::tasks::boxed_in_place;
use crate::upstream::{Call, CallState, Exchange, Route, UpstreamError};

const LINGER: Duration = Duration::from_secs(2);

/// What a forwarded request follows on from, and so what must be done with its response.
pub enum Sequel {
    /// Nothing. The digest is there if the call may need further rounds.
    First(Option<Digest>),
    Round(Box<Round>),
    Task(String, Box<Versioned<Task>>),
    TaskList,
}

/// The next thing to tell the client.
enum Step {
    Event(Event),
    /// The last event, if there is one, and the reply that it makes if nothing has been sent yet.
    End(Option<Event>, Reply),
}

/// A legacy client that has gone has not thereby cancelled, though it may be about to. So a call
/// in a session runs on for a moment after its reply is dropped.
struct Steps {
    /// `None` once the last step has been taken.
    next: Option<NextStep>,
    lingers: Option<Arc<Gate>>,
}

type NextStep = BoxFuture<'static, (Step, Box<Running>, Option<Watch>)>;

struct Running {
    gate: Arc<Gate>,
    visit: Visit,
    server: usize,
    request: Request,
    bill: Bill,
    sequel: Sequel,
    flight: Arc<CallState>,
    exchange: Option<Exchange>,
    deadline: Instant,
    /// Whether the client has an event id from which it could fetch the rest.
    is_resumable: bool,
}

impl Gate {
    /// An answer that comes first and soon is a plain reply, with the settled balance in its
    /// headers. Anything else starts a stream, if the client can take one.
    pub(super) async fn forward(
        self: &Arc<Self>,
        visit: Visit,
        server: usize,
        request: Request,
        bill: Bill,
        sequel: Sequel,
    ) -> Reply {
        let (takes_sse, standing) = (visit.inbound.takes_sse, bill.standing);
        let watch = cancels::name(&visit, &request.reply_id()).map(|name| self.cancels.watch(name));
        let (flight, has_session) = (bill.flight(0), visit.session.is_some());
        if visit.era == Era::Modern {
            flight.cancel_on_drop();
        }
        let deadline = Instant::now() + self.limits.call;
        let gate = self.clone();
        let running = Box::new(Running {
            gate,
            visit,
            server,
            request,
            bill,
            sequel,
            flight,
            exchange: None,
            deadline,
            is_resumable: false,
        });
        let mut steps = Steps {
            next: Some(next_step(running, watch)),
            lingers: has_session.then(|| self.clone()),
        };

        let mut early = Vec::new();
        loop {
            let step = if takes_sse {
                timeout(self.limits.keep_alive, steps.next()).await.ok().flatten()
            } else {
                steps.next().await
            };
            match step {
                Some(Step::End(last, reply))
                    if takes_sse
                        && (last.is_some() || !early.is_empty())
                        && reply.status.is_success() =>
                {
                    let last = last.or_else(|| last_event(&reply));
                    return Reply {
                        body: Body::Events(early.into_iter().chain(last).collect()),
                        ..reply
                    };
                }
                Some(Step::End(_, reply)) => return reply,
                Some(Step::Event(_)) if !takes_sse => {}
                // An event that only sets the resume point can wait to see what follows it.
                Some(Step::Event(event)) if event.message.is_none() && early.is_empty() => {
                    early.push(event)
                }
                Some(Step::Event(event)) => break early.push(event),
                None => break,
            }
        }
        let rest = steps.filter_map(|step| {
            std::future::ready(match step {
                Step::Event(event) => Some(event),
                Step::End(last, reply) => last.or_else(|| last_event(&reply)),
            })
        });
        Reply {
            standing,
            ..Reply::new(StatusCode::OK, Body::Stream(stream::iter(early).chain(rest).boxed()))
        }
    }

    /// How a response that a server gave is billed.
    pub(super) fn judge(
        &self,
        response: &Response,
        status: StatusCode,
        flight: &CallState,
    ) -> Ending {
        let is_protocol_error = || {
            matches!(
                response.error_code(),
                Some(code::HEADER_MISMATCH | code::UNSUPPORTED_VERSION | code::MISSING_CAPABILITY)
            )
        };
        if !flight.was_sent() || status.is_client_error() || is_protocol_error() {
            Ending::Rejected
        } else if !status.is_success() {
            Ending::Unanswered
        } else if response.is_failure() {
            Ending::Failed { is_refunded: self.terms().refund_on_failure }
        } else {
            Ending::Served
        }
    }

    /// Sends a request down the visit's own route to a server.
    pub(super) async fn send_to(
        &self,
        visit: &Visit,
        server: usize,
        request: &Request,
        mut call: Call<'_>,
    ) -> Result<Exchange, Fault> {
        let mut retries = 0..RETRIES_ON_NEW_ROUTES;
        loop {
            let route = self.route(visit, server).await?;
            call.client_resumes &= route.is_private();
            match self.parts.upstreams.servers[server]
                .call(request, &Call { route: &route, ..call })
                .await
            {
                Err(UpstreamError::SessionLost) if retries.next().is_some() => {
                    Box::pin(self.route_lost(visit, server, &route)).await?;
                }
                other => return Ok(other?),
            }
        }
    }
}

impl Stream for Steps {
    type Item = Step;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Step>> {
        let Some(next) = &mut self.next else { return Poll::Ready(None) };
        let (step, running, watch) = ready!(next.as_mut().poll(context));
        self.next = matches!(step, Step::Event(_)).then(|| next_step(running, watch));
        Poll::Ready(Some(step))
    }
}

impl Drop for Steps {
    fn drop(&mut self) {
        if self.next.is_some() && self.lingers.as_ref().is_some_and(|gate| !gate.is_draining()) {
            tokio::spawn(timeout(LINGER, Self { next: self.next.take(), lingers: None }.count()));
        }
    }
}

fn next_step(mut running: Box<Running>, mut watch: Option<Watch>) -> NextStep {
    boxed_in_place(|| async move { (running.step(&mut watch).await, running, watch) })
}

fn last_event(reply: &Reply) -> Option<Event> {
    match &reply.body {
        Body::Json(response) => Some(Event::of(response.clone())),
        _ => None,
    }
}

impl Running {
    async fn step(&mut self, watch: &mut Option<Watch>) -> Step {
        let (deadline, flight) = (self.deadline, self.flight.clone());
        // The flight must be told before `select` drops the request that is under way.
        let interrupted = async {
            let is_cancelled = tokio::select! {
                () = cancels::cancelled(watch) => true,
                () = sleep_until(deadline) => false,
            };
            flight.cancel_on_drop();
            is_cancelled
        };
        let event = tokio::select! {
            biased;
            is_cancelled = interrupted => match is_cancelled {
                true => return Box::pin(self.cancel()).await,
                false => Err(UpstreamError::TimedOut.into()),
            },
            event = self.next_event() => event,
        };
        match event {
            Ok(Some(Event { message: Some(Message::Response(response)), id, retry })) => {
                self.finish(response, Event { message: None, id, retry }).await
            }
            Ok(Some(mut event)) => {
                self.is_resumable |= event.id.is_some();
                notices::mark_origin(&self.gate.naming, self.server, &mut event);
                if self.bill.awaits_collection() {
                    withhold_text(&mut event);
                }
                Step::Event(event)
            }
            // The client holds an event id, so it can fetch the answer whatever we do.
            Ok(None) | Err(Fault::Upstream(UpstreamError::Broken(_))) if self.is_resumable => {
                self.stay_cancellable(watch.take());
                let standing = self.bill.settle_all(Ending::Served).await;
                Step::End(None, Reply { standing, ..Reply::new(StatusCode::OK, Body::Empty) })
            }
            Ok(None) => Box::pin(self.fail(Exchange::cut_short().into())).await,
            Err(fault) => Box::pin(self.fail(fault)).await,
        }
    }

    /// The answer to a resumed call goes past us, so it must be one that we need not see.
    fn client_resumes(&self) -> bool {
        let terms = &self.gate.terms();
        self.visit.inbound.takes_sse
            && !terms.refund_on_failure
            && !self.bill.is_paid_by_rail()
            && !self.gate.parts.plugins.has(Hook::AfterToolCall)
            && !self.gate.naming.is_prefixed()
            && matches!(self.sequel, Sequel::First(_))
            && self.request.params.get("task").is_none()
    }

    async fn next_event(&mut self) -> Result<Option<Event>, Fault> {
        let exchange = match self.exchange {
            Some(ref mut exchange) => exchange,
            None => {
                let exchange = self.start().await?;
                self.exchange.insert(exchange)
            }
        };
        Ok(exchange.next().await?)
    }

    async fn start(&mut self) -> Result<Exchange, Fault> {
        let passed_on = headers::passed_on(&self.visit.inbound.headers);
        let call = Call {
            route: &Route::Shared,
            client: self.visit.era,
            headers: Some(&passed_on),
            flight: &self.flight,
            client_resumes: self.client_resumes(),
        };
        let pinned = match &self.sequel {
            Sequel::Round(round) => Some(&round.route),
            Sequel::Task(_, task) => Some(&task.document.route),
            Sequel::First(_) | Sequel::TaskList => None,
        };
        let mut exchange = match pinned {
            Some(route) => {
                let server = &self.gate.parts.upstreams.servers[self.server];
                Box::pin(server.call(&self.request, &Call { route, ..call })).await?
            }
            None => self.gate.send_to(&self.visit, self.server, &self.request, call).await?,
        };
        if !self.visit.inbound.takes_sse || self.visit.session.is_none() {
            exchange.decline_requests();
        }
        Ok(exchange)
    }

    async fn finish(&mut self, mut response: Response, mut frame: Event) -> Step {
        let (status, is_sse) =
            self.exchange.as_ref().map_or((StatusCode::OK, false), |one| (one.status, one.is_sse));
        let mut ending = self.gate.judge(&response, status, &self.flight);
        if !self.gate.parts.plugins.is_empty() {
            let rewriting = self.gate.rewrite_response(
                self.visit.caller.as_ref(),
                self.server,
                &self.request,
                &mut response,
                ending,
            );
            match Box::pin(rewriting).await {
                Ok(rewritten) => ending = rewritten,
                Err(fault) => return Box::pin(self.fail(fault)).await,
            }
        }
        if self.bill.is_paid_by_rail() && rounds::is_input_required(&response) {
            let why = "this call needs more input, so it needs a key or a budget session";
            return Box::pin(self.fail(RpcError::invalid_params(why).into())).await;
        } else if self.request.method == method::DISCOVER {
            self.gate.advertise(&mut response);
        }
        let is_plain =
            matches!(self.sequel, Sequel::First(None)) && self.request.params.get("task").is_none();
        if !is_plain && let Err(fault) = Box::pin(self.follow_up(&mut response, ending)).await {
            return Box::pin(self.fail(fault)).await;
        }
        let standing = self.bill.settle_all(ending).await;
        match self.bill.take_receipt() {
            Ok(receipt) => {
                receipt.iter().for_each(|receipt| attach_receipt(&mut response, receipt))
            }
            Err(error) => return Box::pin(self.fail(error.into())).await,
        }

        let mut reply = Reply { standing, ..Reply::answer(self.visit.era, response, status) };
        if is_sse
            && self.visit.inbound.takes_sse
            && reply.status.is_success()
            && let Body::Json(response) = std::mem::replace(&mut reply.body, Body::Empty)
        {
            frame.message = Some(response.into());
            notices::mark_origin(&self.gate.naming, self.server, &mut frame);
            return Step::End(Some(frame), reply);
        }
        Step::End(None, reply)
    }

    /// Sees to whatever outlives this request: a further round, or a task.
    async fn follow_up(&mut self, response: &mut Response, ending: Ending) -> Result<(), Fault> {
        let (gate, visit) = (&self.gate, &self.visit);
        let route = self.exchange.as_ref().map(Exchange::route).unwrap_or_default();
        let (digest, funds) = match &self.sequel {
            Sequel::Task(id, task) => return gate.task_answered(visit, id, task, response).await,
            Sequel::TaskList => return gate.keep_own_tasks(visit, response).await,
            Sequel::First(digest) => (*digest, self.bill.payment()),
            Sequel::Round(round) => {
                gate.round_ended(visit, round, ending, &self.flight, &mut self.bill).await;
                (Some(round.call), round.funds)
            }
        };
        let operation = gate.operation(self.server, &self.request);
        if let Some(call) = digest {
            gate.offer_round(
                response,
                Round::new(visit, call, &operation, self.server, route.clone(), funds),
            );
        }
        if self.request.method == method::CALL_TOOL {
            gate.record_task(visit, response, Task::new(operation, route, funds)).await?;
        }
        Ok(())
    }

    async fn fail(&mut self, fault: Fault) -> Step {
        self.stop_server();
        if let Sequel::Round(round) = &self.sequel {
            self.gate
                .round_ended(&self.visit, round, Ending::Unanswered, &self.flight, &mut self.bill)
                .await;
        }
        let standing = self.bill.settle_all(self.visit.unanswered()).await;
        let (id, style) = (self.request.reply_id(), self.gate.terms().denials);
        let mut reply = fault.into_reply(id, &self.request.method, self.visit.era, style);
        // Logged here, because the reply's head may have left already.
        if let Some(error) = reply.trouble.take() {
            tracing::warn!(request_id = %self.visit.inbound.request_id, error, "a call failed");
        }
        Step::End(None, Reply { standing, ..reply })
    }

    /// A cancelled request gets no answer, except that a plain HTTP reply must hold something.
    async fn cancel(&mut self) -> Step {
        self.stop_server();
        let standing = self.bill.settle_all(Ending::Abandoned).await;
        let body = if self.visit.inbound.takes_sse {
            Body::Events(Vec::new())
        } else {
            Body::Json(Response::error(
                self.request.reply_id(),
                RpcError::new(code::CANCELLED, "Request cancelled"),
            ))
        };
        Step::End(None, Reply { standing, ..Reply::new(StatusCode::OK, body) })
    }

    /// The call goes on without us, but only we know the id that would cancel it.
    fn stay_cancellable(&mut self, mut watch: Option<Watch>) {
        let Ok(permit) = self.gate.streams.clone().try_acquire_owned() else { return };
        let (exchange, flight, deadline) =
            (self.exchange.take(), self.flight.clone(), self.deadline);
        tokio::spawn(async move {
            if timeout_at(deadline, cancels::cancelled(&mut watch)).await.is_ok() {
                flight.cancel_on_drop();
            }
            drop((exchange, permit));
        });
    }

    fn stop_server(&mut self) {
        self.flight.cancel_on_drop();
        self.exchange = None;
    }
}
