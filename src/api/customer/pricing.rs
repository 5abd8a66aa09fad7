//! `/pricing` and `/.well-known/mcp-payment`: what an agent can learn before it has a key.

use axum::Json;
use serde::Serialize;

use crate::api::http::context::Context;
use crate::api::http::error::ApiResult;
use crate::api::http::extract::NoInput;
use crate::config::PackPrice;
use crate::mcp::code;
use crate::model::credits::Credits;
use crate::model::dollars::Dollars;
use crate::model::policy::Quota;
use crate::model::pricing::{RailName, ToolPricing};
use crate::model::terms::{DenialStyle, ListedPrice, Signup};
use crate::payments::rails::RailDescription;

#[derive(Serialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PaymentMetadata {
    spec_version: &'static str,
    server_name: String,
    billing_model: &'static str,
    default_credits_per_call: Credits,
    global_rate_limit_per_min: u32,
    shadow_mode: bool,
    auth_methods: [&'static str; 2],
    oauth_supported: bool,
    payment_error_code: i64,
    pricing_endpoint: &'static str,
    global_quota: Option<Quota>,
    tool_count: usize,
    /// The ways of paying for one call.
    #[schemars(with = "Vec<serde_json::Value>")]
    rails: Vec<RailDescription>,
}

#[derive(Serialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Pricing {
    server: PaymentMetadata,
    tools: Vec<PriceView>,
    /// Each is named by its prefix.
    routes: Vec<PriceView>,
    #[schemars(with = "Vec<serde_json::Value>")]
    rails: Vec<RailDescription>,
    methods: std::collections::BTreeMap<String, Credits>,
    credit_value_usd: Dollars,
    /// What `/checkout` sells.
    credit_packs: Vec<PackView>,
    /// Null unless `/signup` is open.
    signup: Option<std::sync::Arc<Signup>>,
}

#[derive(Serialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
struct PackView {
    id: String,
    name: String,
    credits: Credits,
    /// Null if Stripe has the price.
    price_usd: Option<Dollars>,
}

#[derive(Serialize, schemars::JsonSchema)]
struct PriceView {
    #[serde(flatten)]
    quote: ListedPrice,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    rails: Vec<RailName>,
}

pub async fn pricing(Context { app, .. }: Context, _: NoInput) -> ApiResult<Json<Pricing>> {
    let terms = app.terms.get();
    let tools = app.gate.mcp.price_list().await.tools;
    let server = PaymentMetadata {
        spec_version: "2007-draft",
        server_name: app.settings.name.clone(),
        billing_model: "credits",
        default_credits_per_call: terms.default_price,
        global_rate_limit_per_min: terms.rate_limit,
        shadow_mode: terms.shadow,
        auth_methods: ["X-API-Key", "Bearer"],
        oauth_supported: app.auth.oauth.is_some(),
        payment_error_code: match terms.denials {
            DenialStyle::Tollgate => code::TOLLGATE_PAYMENT_REQUIRED,
            DenialStyle::Paygate | DenialStyle::Result => code::PAYMENT_REQUIRED,
        },
        pricing_endpoint: "/pricing",
        global_quota: terms.quota,
        tool_count: tools.len(),
        rails: app.payments.processor.describe(),
    };
    let packs = app.settings.stripe.packs.iter().map(|pack| PackView {
        id: pack.id.clone(),
        name: pack.name.clone(),
        credits: pack.credits,
        price_usd: if let PackPrice::Dollars(price) = pack.price { Some(price) } else { None },
    });
    let priced = |pricing: ToolPricing, quote| PriceView {
        quote,
        rails: [RailName::X402, RailName::Mpp]
            .into_iter()
            .filter(|rail| pricing.rails.has(*rail) && app.payments.processor.has(*rail))
            .collect(),
    };
    Ok(Json(Pricing {
        rails: server.rails.clone(),
        server,
        tools: tools.into_iter().map(|quote| priced(terms.tool(&quote.name), quote)).collect(),
        routes: terms
            .routes
            .iter()
            .map(|route| priced(route.pricing, terms.listed_price(&route.prefix, &route.pricing)))
            .collect(),
        methods: terms.method_costs.clone(),
        credit_value_usd: app.settings.credit_value.of(1),
        credit_packs: packs.collect(),
        signup: terms.signup.clone(),
    }))
}

pub async fn payment_metadata(ctx: Context, nothing: NoInput) -> ApiResult<Json<PaymentMetadata>> {
    Ok(Json(pricing(ctx, nothing).await?.0.server))
}
