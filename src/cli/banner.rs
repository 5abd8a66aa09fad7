//! What `wrap` prints once it has started, and what `--dry-run` prints in its store.

use std::fmt::{self, Display};
use std::net::SocketAddr;

use crate::config::Settings;
use crate::model::secret::Secret;
use crate::model::terms::{ListedPrice, Terms};

pub const DEMO_CREDITS: u32 = 1000;

const DEMO_CALL: &str = concat!(
    r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","#,
    r#""params":{"name":"echo","arguments":{"text":"hello"}}}"#
);

pub struct Banner<'a> {
    pub settings: &'a Settings,
    pub address: SocketAddr,
    pub metrics_address: Option<SocketAddr>,
    /// Set if this start has made it.
    pub new_admin_key: Option<Secret>,
    pub demo_key: Option<Secret>,
}

pub struct PriceTable<'a> {
    pub terms: &'a Terms,
    pub tools: &'a [ListedPrice],
}

impl Display for Banner<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { settings, address, .. } = *self;
        let path = if settings.servers.is_empty() { "" } else { "/mcp" };
        writeln!(f, "\n{} {}", settings.name, env!("CARGO_PKG_VERSION"))?;
        writeln!(f, "  Listening  http://{address}{path}")?;
        if let Some(address) = self.metrics_address {
            writeln!(f, "  Metrics    http://{address}/metrics")?;
        }
        for server in &settings.servers {
            writeln!(f, "  Server     {server}")?;
        }
        writeln!(f, "  Data       {}", settings.store)?;
        let price = settings.terms.default_price;
        let rate_limit = per_minute(settings.terms.rate_limit);
        writeln!(f, "  Price      {price} credit(s) a call; rate limit {rate_limit}")?;
        let admin_key = match &self.new_admin_key {
            Some(key) => format!("{}  (shown only this once)", key.expose()),
            None if settings.admin_key.is_some() => "as configured".into(),
            None => "as stored; --admin-key sets a new one".into(),
        };
        writeln!(f, "  Admin key  {admin_key}")?;
        if let Some(key) = self.demo_key.as_ref().map(Secret::expose) {
            let mut host = address;
            if host.ip().is_unspecified() {
                host.set_ip([127, 0, 0, 1].into());
            }
            writeln!(f, "  Demo key   {key}  ({DEMO_CREDITS} credits)\n\nMake a paid call:")?;
            writeln!(f, "  curl http://{host}/mcp -H 'X-API-Key: {key}' -d '{DEMO_CALL}'")?;
        }
        writeln!(f)
    }
}

impl Display for PriceTable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { terms, tools } = *self;
        let width = tools.iter().map(|tool| tool.name.len()).max().unwrap_or(0).max(28);
        writeln!(f, "DRY RUN\nDiscovered {} tool(s):\n", tools.len())?;
        writeln!(f, "{:width$}  {:14} Rate Limit", "Tool", "Credits/Call")?;
        for tool in tools {
            let mut price = tool.credits_per_call.to_string();
            if !tool.credits_per_kb_input.is_zero() {
                price += &format!(" + {}/KB", serde_json::Number::from(tool.credits_per_kb_input));
            }
            let limits = [tool.rate_limit_per_min, terms.rate_limit];
            let limit = limits.into_iter().filter(|limit| *limit > 0).min().unwrap_or(0);
            // The name is a server's, so it must not be able to drive the terminal.
            let name = tool.name.escape_debug().to_string();
            writeln!(f, "{name:width$}  {price:14} {}", per_minute(limit))?;
        }
        for name in terms.tools.keys().filter(|name| tools.iter().all(|tool| tool.name != **name)) {
            writeln!(f, "\nWarning: {name} has a price, but no server lists it.")?;
        }
        writeln!(f, "\nDry run complete.")
    }
}

fn per_minute(limit: u32) -> String {
    if limit == 0 { "none".into() } else { format!("{limit}/min") }
}
