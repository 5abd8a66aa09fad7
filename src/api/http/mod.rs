//! What all handlers share: routes, access, input, errors and output.

pub mod access;
pub mod body;
pub mod callers;
pub mod csv;
pub mod error;
pub mod extract;
pub mod openapi;
pub mod origin;
pub mod paging;
pub mod route;
pub mod spelling;
