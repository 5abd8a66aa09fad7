//! How an admitted request is to be served.

use super::reply::Reply;
use super::rounds::Round;
use super::tasks::StoredTask;
use crate::model::secret::Digest;

pub enum Handling {
    /// The gate has answered it.
    Answered(Reply),
    Forward {
        server: usize,
        continuation: Continuation,
    },
}

/// What a forwarded request continues, and so what must be done with its response.
pub enum Continuation {
    /// Nothing, and no further round can follow it.
    None,
    /// Nothing, but the server may ask for more input. The digest identifies the call.
    FirstRound(Digest),
    LaterRound(Box<Round>),
    Task(Box<StoredTask>),
    TaskList,
}

impl Handling {
    pub fn forward_to(server: usize) -> Self {
        Self::Forward { server, continuation: Continuation::None }
    }
}
