//! The settings that say what calls cost and how many are allowed.

use std::collections::BTreeMap;

use super::events::{read_alert_rules, read_webhooks};
use super::fields::Fields;
use super::flags::{Flags, names_with_credits};
use super::rails::read_shared_pricing;
use super::routes::read_routes;
use super::servers::ServerSettings;
use crate::mcp::method;
use crate::model::account::Namespace;
use crate::model::credits::Credits;
use crate::model::naming::{Naming, SEPARATORS};
use crate::model::policy::Quota;
use crate::model::pricing::ToolPricing;
use crate::model::terms::{DEFAULT_FREE_METHODS, Signup, Terms};

pub fn read(file: &mut Fields<'_>, flags: &Flags, servers: &[ServerSettings]) -> Terms {
    let naming = read_naming(file, servers);
    let default_price = flags.price.or(file.take("defaultCreditsPerCall")).unwrap_or(1.into());
    let terms = Terms {
        default_price,
        tools: read_tools(file, flags, &naming, default_price),
        routes: read_routes(file, default_price),
        method_costs: read_method_costs(file),
        free_methods: file
            .list("freeMethods")
            .unwrap_or(DEFAULT_FREE_METHODS.map(Into::into).into()),
        rate_limit: read_call_limit(file, "globalRateLimitPerMin", flags.rate_limit, 60),
        quota: file.nested("globalQuota").map(read_quota),
        shadow: flags.shadow.or(file.take("shadowMode")).unwrap_or(false),
        refund_on_failure: flags
            .refund_on_failure
            .or(file.take("refundOnFailure"))
            .unwrap_or(false),
        denials: file.take("denials").unwrap_or_default(),
        webhooks: read_webhooks(file, flags),
        alert_rules: read_alert_rules(file),
        signup: file.nested("signup").map(read_signup).map(Into::into),
        naming,
    };
    if terms.shadow {
        file.warn("shadowMode", "Shadow mode is enabled. Payment will not be enforced.");
    }
    if terms.is_free(method::CALL_TOOL) || terms.is_free(method::CALL_BATCH) {
        let advice =
            "Tool calls are priced by toolPricing; make a tool free with \"public\": true.";
        file.error("freeMethods", advice);
    }
    terms
}

fn read_signup(mut fields: Fields<'_>) -> Signup {
    let namespace = fields.take::<String>("namespace").map(|name| Namespace::parse(&name));
    if namespace == Some(None) {
        fields.error("namespace", "Must be 1 to 50 letters, digits and hyphens.");
    }
    Signup {
        free_credits: fields.take("freeCredits").unwrap_or_default(),
        signup_url: fields.take("signupUrl").unwrap_or("/portal".into()),
        checkout_url: fields.take("checkoutUrl").unwrap_or("/portal".into()),
        pricing_hint: fields.take("pricingHint"),
        namespace: namespace.flatten().unwrap_or_default(),
        per_minute: fields.number("perMinute", None, 1..=1_000_000, 10) as u32,
    }
}

fn read_call_limit(
    fields: &mut Fields<'_>,
    name: &'static str,
    flag: Option<u64>,
    default: u64,
) -> u32 {
    fields.number(name, flag, 0..=u32::MAX.into(), default) as u32
}

fn read_naming(file: &mut Fields<'_>, servers: &[ServerSettings]) -> Naming {
    let separator = file.take("toolSeparator").unwrap_or(SEPARATORS[0].to_owned());
    if !SEPARATORS.contains(&separator.as_str()) {
        file.error("toolSeparator", "Must be \"__\" or \":\".");
    }
    Naming {
        prefixes: servers.iter().filter_map(|server| server.prefix.clone()).collect(),
        separator,
    }
}

fn read_tools(
    file: &mut Fields<'_>,
    flags: &Flags,
    naming: &Naming,
    default_price: Credits,
) -> BTreeMap<String, ToolPricing> {
    let mut tools = BTreeMap::<_, ToolPricing>::new();
    for (name, value) in file.entries("toolPricing") {
        let path = format!("toolPricing.{name}");
        let mut fields = file.nested_at(&path, &value);
        let pricing = ToolPricing {
            credits_per_call: fields.take("creditsPerCall"),
            credits_per_kb_input: fields.take("creditsPerKbInput"),
            ..read_shared_pricing(&mut fields)
        };
        if naming.split(&name).is_none() {
            file.warn(&path, "Starts with no server's prefix, so it prices nothing.");
        }
        if tools.insert(naming.canonical(&name).into_owned(), pricing).is_some()
            && naming.is_prefixed()
        {
            file.error(&path, "This tool is priced twice.");
        }
    }
    for entry in names_with_credits(&flags.tool_price) {
        let Some((name, price)) = entry else {
            file.error(
                "--tool-price",
                "Write TOOL:CREDITS with whole credits, as in \"search:5\".",
            );
            continue;
        };
        tools.entry(naming.canonical(name).into_owned()).or_default().credits_per_call =
            Some(price);
    }
    check_tools(file, &tools, default_price);
    tools
}

fn check_tools(file: &Fields<'_>, tools: &BTreeMap<String, ToolPricing>, default_price: Credits) {
    for (name, pricing) in tools.iter().filter(|(_, pricing)| pricing.public) {
        let base = pricing.credits_per_call.unwrap_or(default_price);
        if !base.is_zero() || !pricing.size_rate().is_zero() {
            file.error(&format!("toolPricing.{name}"), "A public tool must cost 0 credits.");
        }
    }
    let rate_limited = tools.values().filter(|pricing| pricing.rate_limit_per_min > 0).count();
    if rate_limited > ToolPricing::MAX_LIMITED {
        file.error(
            "toolPricing",
            format_args!(
                "At most {} tools can have a rate limit of their own.",
                ToolPricing::MAX_LIMITED
            ),
        );
    }
}

fn read_method_costs(file: &mut Fields<'_>) -> BTreeMap<String, Credits> {
    let mut costs = BTreeMap::new();
    for (name, value) in file.entries("methodCosts") {
        let path = format!("methodCosts.{name}");
        if [method::CALL_TOOL, method::CALL_BATCH].contains(&name.as_str()) {
            file.error(&path, "Tool calls are priced by defaultCreditsPerCall and toolPricing.");
        } else if method::is_notification(&name) {
            file.error(&path, "A notification has no answer, so it cannot be charged for.");
        }
        costs.extend(file.parse(&path, &value).map(|cost| (name, cost)));
    }
    costs
}

fn read_quota(mut fields: Fields<'_>) -> Quota {
    Quota {
        daily_call_limit: read_call_limit(&mut fields, "dailyCallLimit", None, 0),
        monthly_call_limit: read_call_limit(&mut fields, "monthlyCallLimit", None, 0),
        daily_credit_limit: fields.take("dailyCreditLimit").unwrap_or_default(),
        monthly_credit_limit: fields.take("monthlyCreditLimit").unwrap_or_default(),
    }
}
