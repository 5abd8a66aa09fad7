//! The metered routes: `/mcp`, the REST routes, and paths that plugins serve.

pub mod mcp;
pub mod plugin_routes;
pub mod request;
pub mod rest;
