//! Every route but `/mcp`, and who may use it.

use axum::Json;
use http::Method;

use super::admin::{
    accounts, admin_keys, alerts, audit, bulk, credits, filters, groups, key_files, key_lists,
    key_policy, keys, payments, reload, reports, sinks, teams, templates, tokens, webhooks,
};
use super::customer::{account, balance, pricing, sessions};
use super::http::access::Access;
use super::http::context::Context;
use super::http::error::ApiResult;
use super::http::extract::NoInput;
use super::http::openapi;
use super::http::route::Route;
use super::{oauth, pages, relay, service, v1};
use crate::auth::{Permission, Role};

const ANYONE: Access = Access::Anyone;
const VIEWER: Access = Access::Role(Role::Viewer);
const ADMIN: Access = Access::Role(Role::Admin);
const SUPER: Access = Access::Role(Role::SuperAdmin);
const DEVELOPER: Access = Access::Developer(None);
const VALIDATION: Access = Access::Developer(Some(Permission::UserValidation));
const TOKENS: Access = Access::Developer(Some(Permission::TokenGeneration));
const PAYMENTS: Access = Access::Developer(Some(Permission::PaymentProcessing));
const ANALYTICS: Access = Access::Developer(Some(Permission::Analytics));
const SETTINGS: Access = Access::Developer(Some(Permission::Settings));
const TENANT: Access = Access::Tenant;
const GET: Method = Method::GET;
const POST: Method = Method::POST;

#[rustfmt::skip]
pub fn all() -> Vec<Route> {
    vec![
        Route::new(GET, "/", ANYONE, "List the routes", index),
        Route::new(GET, "/health", ANYONE, "This node's state", service::health),
        Route::new(GET, "/ready", ANYONE, "Whether a balancer should send this node requests", service::ready),
        Route::new(GET, "/metrics", ANYONE, "Prometheus metrics", service::metrics),
        Route::new(GET, "/openapi.json", ANYONE, "This API's description", openapi_document),
        Route::new(GET, "/pricing", ANYONE, "The price of each tool", pricing::pricing),
        Route::new(GET, "/.well-known/mcp-payment", ANYONE, "How this server bills", pricing::payment_metadata),
        Route::new(GET, "/balance", Access::Key, "A key's own credits and limits", balance::balance),

        Route::new(GET, "/dashboard", ANYONE, "The operator's dashboard", pages::dashboard),
        Route::new(GET, "/portal", ANYONE, "The customer's portal", pages::portal),
        Route::new(GET, "/docs", ANYONE, "This API's description, to read", pages::docs),
        Route::new(GET, "/assets/{file}", ANYONE, "A file that the pages load", pages::asset),

        Route::new(POST, "/signup", ANYONE, "Get an account, a key and the free credits", account::sign_up),
        Route::new(GET, "/account", Access::Key, "The caller's own account", account::account),
        Route::new(GET, "/account/usage", Access::Key, "Its usage, in all, by day and by tool", account::usage),
        Route::new(GET, "/account/purchases", Access::Key, "Its purchases", account::purchases),
        Route::new(POST, "/account/preview", Access::Key, "What an MCP request would cost it", account::preview),
        Route::new(POST, "/account/rotate", Access::Key, "Revoke all its keys, and get a new one", account::rotate),
        Route::new(POST, "/checkout", Access::Key, "Open a Stripe Checkout for a pack of credits", account::checkout),
        Route::new(POST, "/stripe/webhook", ANYONE, "Where Stripe sends its signed events", payments::stripe_webhook),
        Route::new(POST, "/sessions/buy", ANYONE, "Buy a budget session with one x402 or MPP payment", sessions::buy),
        Route::new(GET, "/sessions/current", ANYONE, "What the session in X-MPP-SESSION has spent", sessions::current),

        Route::new(GET, "/.well-known/oauth-authorization-server", ANYONE, "The OAuth server's metadata", oauth::server_metadata),
        Route::new(GET, "/.well-known/oauth-protected-resource", ANYONE, "Which OAuth server guards /mcp", oauth::resource_metadata),
        Route::new(GET, "/.well-known/oauth-protected-resource/mcp", ANYONE, "Which OAuth server guards /mcp", oauth::resource_metadata),
        Route::new(POST, "/oauth/register", ANYONE, "Register a client", oauth::register),
        Route::new(GET, "/oauth/authorize", ANYONE, "Ask a customer for access", oauth::authorize::authorize),
        Route::new(POST, "/oauth/consent", ANYONE, "Take the answer of the consent page", oauth::authorize::decide).accepting_forms(),
        Route::new(POST, "/oauth/token", ANYONE, "Exchange a code or a refresh token", oauth::token).accepting_forms(),
        Route::new(POST, "/oauth/revoke", ANYONE, "Revoke a token and its family", oauth::revoke).accepting_forms(),
        Route::new(GET, "/oauth/clients", VIEWER, "List the registered clients", oauth::clients),

        Route::new(GET, "/keys", VIEWER, "List keys", key_lists::list),
        Route::new(POST, "/keys", ADMIN, "Create a key", keys::create),
        Route::new(POST, "/keys/search", VIEWER, "Find keys by their tags", key_lists::search),
        Route::new(GET, "/keys/expiring", VIEWER, "List the keys that expire soon", key_lists::expiring),
        Route::new(POST, "/keys/clone", ADMIN, "Create a key with another's settings", keys::clone),
        Route::new(POST, "/keys/rotate", ADMIN, "Replace a key's secret", keys::rotate),
        Route::new(POST, "/keys/revoke", ADMIN, "Revoke a key", key_policy::revoke),
        Route::new(POST, "/keys/suspend", ADMIN, "Suspend a key", key_policy::suspend),
        Route::new(POST, "/keys/resume", ADMIN, "Resume a suspended key", key_policy::resume),
        Route::new(POST, "/keys/alias", ADMIN, "Set or clear a key's alias", key_policy::alias),
        Route::new(POST, "/keys/expiry", ADMIN, "Set or clear a key's expiry", key_policy::expiry),
        Route::new(POST, "/keys/acl", ADMIN, "Set the tools that an account may call", key_policy::acl),
        Route::new(POST, "/keys/quota", ADMIN, "Set or remove an account's quota", key_policy::quota),
        Route::new(POST, "/keys/tags", ADMIN, "Change an account's tags", key_policy::tags),
        Route::new(POST, "/keys/ip", ADMIN, "Set an account's allowed addresses", key_policy::addresses),
        Route::new(POST, "/keys/auto-topup", ADMIN, "Set or disable auto top-up", key_policy::auto_top_up),
        Route::new(POST, "/limits", ADMIN, "Set an account's spending limit", key_policy::spending_limit),
        Route::new(POST, "/topup", ADMIN, "Add credits", credits::top_up),
        Route::new(POST, "/keys/transfer", ADMIN, "Move credits between accounts", credits::transfer),
        Route::new(POST, "/keys/bulk", ADMIN, "Create, top up and revoke many keys", bulk::run),
        Route::new(GET, "/keys/export", ADMIN, "Export keys as JSON or CSV", key_files::export),
        Route::new(POST, "/keys/import", ADMIN, "Import keys from JSON or CSV", key_files::import).accepting_files(key_files::to_json),
        Route::new(GET, "/keys/templates", VIEWER, "List templates", templates::list),
        Route::new(POST, "/keys/templates", ADMIN, "Create or change a template", templates::put),
        Route::new(POST, "/keys/templates/delete", ADMIN, "Delete a template", templates::delete),

        Route::new(GET, "/accounts", VIEWER, "List accounts", accounts::list),
        Route::new(POST, "/accounts", ADMIN, "Create an account, with no key yet", accounts::create),
        Route::new(GET, "/accounts/{accountId}", VIEWER, "One account, with its keys", accounts::read),
        Route::new(POST, "/accounts/update", ADMIN, "Set an account's email, Stripe customer or postpaid billing", accounts::update),
        Route::new(POST, "/accounts/credit", ADMIN, "Add credits to an account", accounts::credit),
        Route::new(POST, "/accounts/keys", ADMIN, "Issue a key for an account", accounts::issue_key),

        Route::new(GET, "/accounts/{accountId}/purchases", VIEWER, "An account's purchases", payments::list),
        Route::new(GET, "/payments", VIEWER, "List purchases, or those that need attention", payments::list),
        Route::new(POST, "/payments/resolve", ADMIN, "Give a payment to an account, or dismiss it", payments::resolve),
        Route::new(POST, "/sessions", ADMIN, "Open a budget session", sessions::open),

        Route::new(GET, "/teams", VIEWER, "List teams", teams::list),
        Route::new(POST, "/teams", ADMIN, "Create a team", teams::create),
        Route::new(POST, "/teams/update", ADMIN, "Change a team", teams::update),
        Route::new(POST, "/teams/delete", ADMIN, "Delete a team", teams::delete),
        Route::new(POST, "/teams/assign", ADMIN, "Put an account in a team", teams::assign),
        Route::new(POST, "/teams/remove", ADMIN, "Take an account out of a team", teams::remove),
        Route::new(GET, "/teams/usage", VIEWER, "A team's spending, by member", teams::usage),
        Route::new(GET, "/groups", VIEWER, "List groups", groups::list),
        Route::new(POST, "/groups", ADMIN, "Create a group", groups::create),
        Route::new(POST, "/groups/update", ADMIN, "Change a group", groups::update),
        Route::new(POST, "/groups/delete", ADMIN, "Delete a group", groups::delete),
        Route::new(POST, "/groups/assign", ADMIN, "Put an account in a group", groups::assign),
        Route::new(POST, "/groups/remove", ADMIN, "Take an account out of its group", groups::remove),
        Route::new(POST, "/tokens", ADMIN, "Create a scoped token", tokens::create),
        Route::new(POST, "/tokens/revoke", ADMIN, "Revoke a scoped token", tokens::revoke),
        Route::new(GET, "/tokens/revoked", VIEWER, "List revoked tokens", tokens::revoked),
        Route::new(GET, "/admin/me", VIEWER, "The admin key that asks", admin_keys::me),
        Route::new(GET, "/admin/keys", SUPER, "List admin keys", admin_keys::list),
        Route::new(POST, "/admin/keys", SUPER, "Create an admin key", admin_keys::create),
        Route::new(POST, "/admin/keys/revoke", SUPER, "Revoke an admin key", admin_keys::revoke),

        Route::new(GET, "/webhooks/stats", VIEWER, "How deliveries stand", webhooks::stats),
        Route::new(GET, "/webhooks/log", VIEWER, "The latest attempts to deliver", webhooks::log),
        Route::new(GET, "/webhooks/dead-letter", VIEWER, "List the batches that ran out of retries", webhooks::dead_letters),
        Route::new(Method::DELETE, "/webhooks/dead-letter", ADMIN, "Discard the dead letters", webhooks::clear),
        Route::new(POST, "/webhooks/replay", ADMIN, "Send dead letters again", webhooks::replay),
        Route::new(POST, "/webhooks/test", ADMIN, "Send a test event", webhooks::test),
        Route::new(POST, "/webhooks/pause", ADMIN, "Hold deliveries back", webhooks::pause),
        Route::new(POST, "/webhooks/resume", ADMIN, "Let deliveries go on", webhooks::resume),
        Route::new(GET, "/webhooks/filters", VIEWER, "List filters", filters::list),
        Route::new(POST, "/webhooks/filters", ADMIN, "Send some events to another URL", filters::create),
        Route::new(POST, "/webhooks/filters/update", ADMIN, "Change a filter", filters::update),
        Route::new(POST, "/webhooks/filters/delete", ADMIN, "Delete a filter", filters::delete),
        Route::new(GET, "/alerts", VIEWER, "Take the alerts that have fired", alerts::consume),
        Route::new(POST, "/alerts", ADMIN, "Set the alert rules", alerts::configure),
        Route::new(GET, "/sinks", VIEWER, "How far behind the sinks are, and the usage that Stripe refused", sinks::state),
        Route::new(POST, "/sinks/resolve", ADMIN, "Send held usage to Stripe again, or dismiss it", sinks::resolve),

        Route::new(GET, "/status", VIEWER, "Keys, totals and settings", reports::status),
        Route::new(GET, "/usage", VIEWER, "Export usage events as JSON or CSV", reports::usage),
        Route::new(GET, "/keys/usage", VIEWER, "One account's usage", reports::key_usage),
        Route::new(GET, "/analytics", VIEWER, "Traffic over time", reports::analytics),
        Route::new(GET, "/namespaces", VIEWER, "Totals by namespace", reports::namespaces),
        Route::new(GET, "/audit", VIEWER, "Search the audit log", audit::query),
        Route::new(GET, "/audit/export", VIEWER, "Export the audit log as JSON or CSV", audit::export),
        Route::new(GET, "/audit/stats", VIEWER, "Count the audit log", audit::stats),
        Route::new(POST, "/config/reload", ADMIN, "Have every node read its config file again", reload::reload),
        Route::new(GET, "/nodes", VIEWER, "List the fleet's nodes", service::nodes),
        Route::new(GET, "/plugins", VIEWER, "List this node's plugins", service::plugins),

        Route::new(POST, "/v1/auth/validate-api-key", DEVELOPER, "Check a developer's key", v1::auth::validate_key).with_success_field("valid"),
        Route::new(POST, "/v1/auth/verify-token", VALIDATION, "Check a user's token", v1::auth::verify_token).with_success_field("valid"),
        Route::new(POST, "/v1/auth/generate-token", TOKENS, "Make a token for a user", v1::auth::generate_token),
        Route::new(POST, "/v1/auth/revoke-token", TOKENS, "Revoke a user's token", v1::auth::revoke_token),
        Route::new(POST, "/v1/billing/check-funds", PAYMENTS, "Whether a user could pay for an operation", v1::billing::check_funds),
        Route::new(POST, "/v1/billing/process-charge", PAYMENTS, "Charge a user", v1::billing::process_charge).with_success_field("success"),
        Route::new(GET, "/v1/billing/balance/{userId}", PAYMENTS, "A user's balance", v1::billing::balance),
        Route::new(GET, "/v1/billing/usage/{userId}", PAYMENTS, "A user's charges, newest first", v1::billing::usage),
        Route::new(GET, "/v1/developer/analytics", ANALYTICS, "A developer's operations and revenue", v1::developer::analytics),
        Route::new(GET, "/v1/developer/settings", SETTINGS, "A developer's prices and webhooks", v1::developer::settings),
        Route::new(Method::PUT, "/v1/developer/settings", SETTINGS, "Change some of them", v1::developer::update_settings),

        Route::new(POST, "/proxy", TENANT, "Relay a request to a seller", relay::proxy),
        Route::new(POST, "/api/auth/register", ANYONE, "Register for the relay", relay::users::register),
        Route::new(POST, "/api/auth/login", ANYONE, "Log in to the relay", relay::users::log_in),
        Route::new(GET, "/api/auth/me", TENANT, "The user, their projects and their tier", relay::users::me),
        Route::new(POST, "/api/projects", TENANT, "Add a project", relay::users::add_project),
        Route::new(POST, "/api/projects/{id}/keys", TENANT, "Issue or replace a project's live or test key", relay::users::issue_key),
        Route::new(GET, "/api/policies", TENANT, "List policies", relay::policies::list),
        Route::new(POST, "/api/policies", TENANT, "Create a policy", relay::policies::create),
        Route::new(GET, "/api/policies/{id}", TENANT, "One policy", relay::policies::read),
        Route::new(Method::PUT, "/api/policies/{id}", TENANT, "Change a policy", relay::policies::update),
        Route::new(Method::DELETE, "/api/policies/{id}", TENANT, "Delete a policy", relay::policies::delete),
        Route::new(GET, "/api/analytics/summary", TENANT, "A project's requests, spending and budgets", relay::analytics::summary),
        Route::new(GET, "/api/analytics/endpoints", TENANT, "Its figures by host", relay::analytics::endpoints),
        Route::new(GET, "/api/analytics/costs", TENANT, "Its spending over time", relay::analytics::costs),
        Route::new(GET, "/api/analytics/cache", TENANT, "What the cache has saved it", relay::analytics::cache),
        Route::new(GET, "/api/curation/recommend", TENANT, "The best hosts of a category", relay::curation::recommend),
        Route::new(GET, "/api/curation/compare", TENANT, "Compare some hosts", relay::curation::compare),
        Route::new(GET, "/api/curation/rankings", TENANT, "Rank the catalogue's hosts", relay::curation::rankings),
        Route::new(GET, "/api/curation/categories", TENANT, "List the catalogue's categories", relay::curation::categories),
        Route::new(GET, "/api/curation/score/{endpoint}", TENANT, "One host's score, with its history", relay::curation::score),
        Route::new(GET, "/relay/spend", VIEWER, "What each of the relay's projects has spent", relay::analytics::fleet_spend),
        Route::new(POST, "/relay/users", ADMIN, "Register a relay user, even if registration is closed", relay::users::create),
        Route::new(POST, "/relay/tier", ADMIN, "Set a relay user's tier", relay::users::set_tier),
    ]
}

// These two describe the table, so they live beside it.

async fn index(ctx: Context, _: NoInput) -> ApiResult<Json<service::Index>> {
    Ok(Json(service::index(&ctx.app, &all())))
}

async fn openapi_document(ctx: Context, _: NoInput) -> ApiResult<Json<serde_json::Value>> {
    Ok(Json(openapi::document(&ctx.app.settings.name, &all())))
}
