//! The routes of the OAuth server.

pub mod authorize;
mod clients;
mod metadata;
mod server;
mod tokens;

pub use self::clients::{clients, register};
pub use self::metadata::{resource_metadata, server_metadata};
pub use self::server::BearerChallenge;
pub use self::tokens::{revoke, token};
