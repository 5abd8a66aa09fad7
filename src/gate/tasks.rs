//! Tasks: a call that answers with a handle. It is charged once, and belongs to its caller.

use std::time::Duration;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::call::Sequel;
use super::dispatch::Served;
use super::{Fault, Gate, Visit};
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Request, Response, RpcError};
use crate::mcp::{Era, meta, method};
use crate::model::ledger::Payment;
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::store::{Document, Versioned};
use crate::upstream::Route;

const EXTENSION: &str = "io.modelcontextprotocol/tasks";

/// How long a task can be asked about.
const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Task {
    operation: String,
    pub route: Route,
    /// What was paid, until it is refunded.
    funds: Option<Payment>,
    expires_at: Time,
}

impl Document for Task {
    const KIND: &'static str = "task";
    type Id = str;

    fn expires_at(&self) -> Option<Time> {
        Some(self.expires_at)
    }
}

impl Task {
    pub fn new(operation: String, route: Route, funds: Option<Payment>) -> Self {
        Self { operation, route, funds, expires_at: Time::now().after(LIFETIME) }
    }
}

/// Keeps a request from starting a task, where nobody could own or find it.
pub fn forbid(request: &mut Request) {
    request.params.remove("task");
    if request.params.get("_meta").is_some_and(|fields| fields.text().contains("extensions")) {
        request.replace_meta(meta::CAPABILITIES, |capabilities| {
            let mut capabilities = capabilities.as_object().unwrap_or_default();
            capabilities.edit("extensions", |extensions| extensions.remove(EXTENSION));
            capabilities.into()
        });
    }
}

/// The record's id has the account in it, so another account's task is simply not found.
fn record_id(visit: &Visit, task_id: Option<&Json>) -> Option<String> {
    Some(format!("{}:{}", visit.account()?, Digest::of(task_id?.as_str()?.as_bytes())))
}

impl Gate {
    /// If the response starts a task, notes whose it is and where.
    pub(super) async fn record_task(
        &self,
        visit: &Visit,
        response: &Response,
        task: Task,
    ) -> Result<(), Fault> {
        let Some(result) = response.result_mentioning("\"taskId\"") else { return Ok(()) };
        let task_id = match visit.era {
            Era::Legacy => result.get("task").and_then(|task| task.at(&["taskId"])),
            Era::Modern => result
                .get("taskId")
                .filter(|_| result.str("resultType").as_deref() == Some("task"))
                .cloned(),
        };
        if let Some(id) = record_id(visit, task_id.as_ref()) {
            let earlier = self.parts.documents.get::<Task>(&id).await?;
            self.parts.documents.swap(id.as_str(), earlier.as_ref(), Some(&task)).await?;
        }
        Ok(())
    }

    pub(super) async fn find_task(
        &self,
        visit: &Visit,
        request: &Request,
    ) -> Result<Served, Fault> {
        if self.naming.is_prefixed() {
            return Err(RpcError::method_not_found().into());
        }
        if request.method == method::LIST_TASKS {
            return Ok(Served::ByServer(0, Sequel::TaskList));
        }
        if let Some(id) = record_id(visit, request.params.get("taskId"))
            && let Some(task) = self.parts.documents.get(id.as_str()).await?
        {
            return Ok(Served::ByServer(0, Sequel::Task(id, Box::new(task))));
        }
        let has_tasks = |capabilities: Object| {
            capabilities.get("tasks").is_some()
                || capabilities.get("extensions").and_then(|all| all.at(&[EXTENSION])).is_some()
        };
        let greeting = self.parts.upstreams.servers[0].greeting(visit.era).await?;
        Err(
            match greeting.is_some_and(|greeting| {
                greeting.era == visit.era && has_tasks(greeting.capabilities())
            }) {
                true => RpcError::invalid_params("task not found").into(),
                false => RpcError::method_not_found().into(),
            },
        )
    }

    /// Refunds a task the first time that it is seen to have failed, if failures are refunded.
    pub(super) async fn task_answered(
        &self,
        visit: &Visit,
        id: &str,
        task: &Versioned<Task>,
        response: &Response,
    ) -> Result<(), Fault> {
        let Some(funds) = task.document.funds.filter(|_| self.terms().refund_on_failure) else {
            return Ok(());
        };
        let Ok(result) = &response.body else { return Ok(()) };
        let flags = [result.at(&["isError"]), result.at(&["result", "isError"])];
        if result.at(&["status"]) == Some("failed".into())
            || flags.iter().flatten().any(Json::is_true)
        {
            let refunded = Task { funds: None, ..task.document.clone() };
            if self.parts.documents.swap(id, Some(task), Some(&refunded)).await? {
                self.reverse(visit, funds, &refunded.operation).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn keep_own_tasks(
        &self,
        visit: &Visit,
        response: &mut Response,
    ) -> Result<(), Fault> {
        let listed = response.result_object().and_then(|result| result.get("tasks")?.as_array());
        let own = self.own_tasks(visit, listed.unwrap_or_default(), &["taskId"]).await?;
        response.edit_result(|result| drop(result.set("tasks", own)));
        Ok(())
    }

    /// Those of `items` whose task, named at `path`, is the caller's.
    pub(super) async fn own_tasks(
        &self,
        visit: &Visit,
        items: Vec<Json>,
        path: &[&str],
    ) -> Result<Json, Fault> {
        let owned = try_join_all(items.iter().map(|item| async {
            let Some(id) = record_id(visit, item.at(path).as_ref()) else { return Ok(false) };
            self.parts.documents.get::<Task>(&id).await.map(|task| task.is_some())
        }));
        let owned = owned.await?;
        Ok(Json::array(
            items.into_iter().zip(owned).filter_map(|(item, is_own)| is_own.then_some(item)),
        ))
    }
}
