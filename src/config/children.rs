//! The settings of the child processes that run stdio servers.

use serde::Deserialize;

use crate::model::secret::Secret;

#[derive(Clone, Debug)]
pub struct ChildSettings {
    /// Shared children for each stdio server.
    pub workers: usize,
    pub isolate: Isolation,
    pub allow_roots: bool,
    /// Values that no child's environment may hold.
    pub secrets: Vec<Secret>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Isolation {
    /// Callers share the children.
    #[default]
    None,
    /// Each session has a child of its own.
    Session,
}
