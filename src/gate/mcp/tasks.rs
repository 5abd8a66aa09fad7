//! Tasks: a call that answers with a handle. It is charged once, and belongs to its caller.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::context::{AnsweredCall, RequestContext};
use super::servers::Servers;
use crate::gate::error::GateError;
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Request, Response};
use crate::mcp::{Era, meta, method};
use crate::metering::Metering;
use crate::model::ledger::ChargedFunds;
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::store::{Document, Documents, Versioned};
use crate::upstream::LinkAddress;

const EXTENSION: &str = "io.modelcontextprotocol/tasks";

/// How long a task can be asked about.
const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Task {
    operation: String,
    #[serde(rename = "route")]
    address: LinkAddress,
    /// What was paid, until it is refunded.
    funds: Option<ChargedFunds>,
    expires_at: Time,
}

impl Document for Task {
    const KIND: &'static str = "task";
    type Id = str;

    fn expires_at(&self) -> Option<Time> {
        Some(self.expires_at)
    }
}

pub struct StoredTask {
    id: String,
    record: Versioned<Task>,
}

impl StoredTask {
    pub fn address(&self) -> &LinkAddress {
        &self.record.document.address
    }
}

#[derive(Clone)]
pub struct Tasks {
    documents: Documents,
    metering: Arc<Metering>,
    servers: Servers,
}

impl Tasks {
    pub fn new(documents: &Documents, metering: &Arc<Metering>, servers: &Servers) -> Self {
        Self { documents: documents.clone(), metering: metering.clone(), servers: servers.clone() }
    }

    /// If the response starts a task, notes whose it is and where.
    pub async fn record_if_started(
        &self,
        context: &RequestContext,
        response: &Response,
        call: AnsweredCall,
    ) -> Result<(), GateError> {
        let Some(result) = response.result_mentioning("\"taskId\"") else { return Ok(()) };
        let is_task = result.str("resultType").as_deref() == Some("task");
        let task_id = match context.era {
            Era::Legacy => result.get("task").and_then(|task| task.at(&["taskId"])),
            Era::Modern => result.get("taskId").filter(|_| is_task).cloned(),
        };
        if let Some(id) = record_id(context, task_id.as_ref()) {
            let AnsweredCall { operation, address, funds, .. } = call;
            let expires_at = self.documents.now().after(LIFETIME);
            let task = Task { operation, address, funds, expires_at };
            let earlier = self.documents.get::<Task>(&id).await?;
            self.documents.swap(id.as_str(), earlier.as_ref(), Some(&task)).await?;
        }
        Ok(())
    }

    /// The caller's task that a `tasks/` request is about. `None` for `tasks/list`.
    pub async fn named_by(
        &self,
        context: &RequestContext,
        request: &Request,
    ) -> Result<Option<Box<StoredTask>>, GateError> {
        if self.servers.are_prefixed() {
            return Err(GateError::method_not_found());
        }
        if request.method == method::LIST_TASKS {
            return Ok(None);
        }
        if let Some(id) = record_id(context, request.params.get("taskId"))
            && let Some(record) = self.documents.get(id.as_str()).await?
        {
            return Ok(Some(Box::new(StoredTask { id, record })));
        }
        let description = self.servers[0].description(context.era).await?;
        if description.is_some_and(|it| it.era == context.era && has_tasks(&it.capabilities())) {
            Err(GateError::invalid_params("task not found"))
        } else {
            Err(GateError::method_not_found())
        }
    }

    /// Refunds a task the first time that it is seen to have failed, if failures are refunded.
    pub async fn refund_if_failed(
        &self,
        context: &RequestContext,
        task: &StoredTask,
        response: &Response,
    ) -> Result<(), GateError> {
        let StoredTask { id, record } = task;
        let Some(funds) = record.document.funds else { return Ok(()) };
        if !self.metering.refunds_failures() || !response.body.as_ref().is_ok_and(reports_failure) {
            return Ok(());
        }
        let refunded = Task { funds: None, ..record.document.clone() };
        if self.documents.swap(id.as_str(), Some(record), Some(&refunded)).await? {
            let caller = context.caller.as_ref();
            self.metering.refund_settled(caller, funds, &refunded.operation).await?;
        }
        Ok(())
    }

    /// Takes other callers' tasks out of the response to `tasks/list`.
    pub async fn filter_list(
        &self,
        context: &RequestContext,
        response: &mut Response,
    ) -> Result<(), GateError> {
        let listed = response.result_object().and_then(|result| result.get("tasks")?.as_array());
        let own = self.filter_own(context, listed.unwrap_or_default(), &["taskId"]).await?;
        response.edit_result(|result| _ = result.set("tasks", own));
        Ok(())
    }

    /// Those of `items` whose task, named at `path`, is the caller's.
    pub async fn filter_own(
        &self,
        context: &RequestContext,
        items: Vec<Json>,
        path: &[&str],
    ) -> Result<Json, GateError> {
        let lookups = items.iter().map(|item| async {
            let Some(id) = record_id(context, item.at(path).as_ref()) else { return Ok(false) };
            self.documents.get::<Task>(&id).await.map(|task| task.is_some())
        });
        let is_own = try_join_all(lookups).await?;
        let own = items.into_iter().zip(is_own).filter_map(|(item, is_own)| is_own.then_some(item));
        Ok(Json::array(own))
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
fn record_id(context: &RequestContext, task_id: Option<&Json>) -> Option<String> {
    Some(format!("{}:{}", context.account()?, Digest::of(task_id?.as_str()?.as_bytes())))
}

fn has_tasks(capabilities: &Object) -> bool {
    capabilities.get("tasks").is_some()
        || capabilities.get("extensions").and_then(|all| all.at(&[EXTENSION])).is_some()
}

fn reports_failure(result: &Json) -> bool {
    let error_flags = [result.at(&["isError"]), result.at(&["result", "isError"])];
    result.at(&["status"]) == Some("failed".into())
        || error_flags.iter().flatten().any(Json::is_true)
}
