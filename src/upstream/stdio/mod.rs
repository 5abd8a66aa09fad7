//! Servers that run as child processes and speak JSON-RPC, one message to a line.

mod calls;
mod child;
mod pipes;
mod process;
mod registry;

pub use self::child::{Child, ChildOptions, ChildScope};
pub use self::process::Launcher;
pub use self::registry::Children;
