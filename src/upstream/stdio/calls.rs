//! The calls, tasks and listeners that are using one child.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use crate::mcp::json::Object;
use crate::mcp::message::Message;
use crate::upstream::error::Result;
use crate::upstream::ids::OriginalIds;

/// How long an unfinished task that nobody asks about keeps its child from counting as idle.
const TASK_IDLE_TIMEOUT: Duration = Duration::from_secs(6 * 3600);
const MAX_TRACKED_TASKS: usize = 1000;

pub struct CallTable {
    /// The calls that await a response, by the ids that the child knows them by.
    pub open: BTreeMap<u64, OpenCall>,
    pub listeners: usize,
    pub last_used: Instant,
    /// The unfinished tasks, by task id.
    tasks: BTreeMap<String, TaskOrigin>,
    next_id: u64,
}

pub struct OpenCall {
    pub original: OriginalIds,
    /// Whether it is the kind of request during which a server logs or asks things.
    pub does_work: bool,
    /// It is `None` once the reader has proved too slow.
    pub notifications: Option<mpsc::Sender<Result<Message>>>,
    /// Room is reserved for the response, so that it never waits.
    pub response: mpsc::OwnedPermit<Result<Message>>,
}

/// The call that started a task.
struct TaskOrigin {
    call: u64,
    original: OriginalIds,
}

impl CallTable {
    pub fn new() -> Self {
        Self {
            open: BTreeMap::new(),
            listeners: 0,
            last_used: Instant::now(),
            tasks: BTreeMap::new(),
            next_id: 1,
        }
    }

    pub fn allocate_id(&mut self) -> u64 {
        let id = self.next_id;
        self.next_id += 1;
        id
    }

    /// Returns `None` while a call, a listener or a task is using the child.
    pub fn idle_for(&self) -> Option<Duration> {
        let idle = self.last_used.elapsed();
        let has_tasks = !self.tasks.is_empty() && idle < TASK_IDLE_TIMEOUT;
        (self.open.is_empty() && self.listeners == 0 && !has_tasks).then_some(idle)
    }

    pub fn latest_working_call(&self) -> Option<u64> {
        self.open.iter().rfind(|(_, call)| call.does_work).map(|(id, _)| *id)
    }

    /// Starts or stops tracking a task, according to its status.
    pub fn update_task(&mut self, task: &Object, call: u64, original: &OriginalIds) {
        let Some(id) = task.str("taskId") else { return };
        let Some(status) = task.str("status") else { return };
        if !matches!(&*status, "working" | "input_required") {
            self.tasks.remove(&*id);
        } else if self.tasks.len() < MAX_TRACKED_TASKS {
            let origin = || TaskOrigin { call, original: original.clone() };
            self.tasks.entry(id.into_owned()).or_insert_with(origin);
        }
    }

    /// The ids of a call that has been answered, if the task that it started is unfinished.
    pub fn ids_of_task_call(&self, call: u64) -> Option<&OriginalIds> {
        self.tasks.values().find(|task| task.call == call).map(|task| &task.original)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mcp::message::Request;
    use crate::upstream::ids;

    #[test]
    fn a_child_is_not_idle_until_its_task_ends() {
        let mut request = Request::new("mine", "tools/call", Object::default());
        let original = ids::rewrite(&mut request, "ours".into());
        let task = |status: &str| Object::default().with("taskId", "t").with("status", status);
        let mut calls = CallTable::new();

        calls.update_task(&task("working"), 1, &original);
        assert!(calls.idle_for().is_none());
        assert!(calls.ids_of_task_call(1).is_some());

        calls.update_task(&task("completed"), 2, &original);
        assert!(calls.idle_for().is_some());
        assert!(calls.ids_of_task_call(1).is_none());
    }
}
