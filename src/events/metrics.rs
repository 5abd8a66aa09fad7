//! This node's Prometheus metrics. No label value is chosen by a caller.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use http::{Method, StatusCode};
use metrics::{Counter, counter, describe_counter, describe_gauge, gauge, with_local_recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use parking_lot::RwLock;

use crate::model::credits::Credits;
use crate::model::refusal::Refusal;
use crate::model::usage::{Status, UsageEvent};

/// Tools with a label of their own, however many a server lists.
const MAX_TOOLS: usize = 1000;

pub struct Metrics {
    recorder: PrometheusRecorder,
    started: Instant,
    tools: RwLock<HashMap<String, Arc<ToolCounters>>>,
    /// The request that nearly all traffic is, kept at hand.
    mcp_ok: Counter,
}

/// Kept, because looking a counter up by its labels costs more than a call should pay.
pub struct ToolCounters {
    pub label: String,
    allowed: Counter,
    denied: Counter,
    credits: Counter,
    rate_limited: Counter,
    refunds: Counter,
}

impl Metrics {
    pub fn new() -> Self {
        let recorder = PrometheusBuilder::new().build_recorder();
        let mcp_ok = with_local_recorder(&recorder, || {
            describe_counter!("paygate_tool_calls_total", "Calls processed");
            describe_counter!("paygate_credits_charged_total", "Credits charged and kept");
            describe_counter!("paygate_denials_total", "Calls refused, by reason");
            describe_counter!("paygate_rate_limit_hits_total", "Calls refused by a rate limit");
            describe_counter!("paygate_refunds_total", "Calls refunded");
            describe_counter!("paygate_http_requests_total", "HTTP requests answered");
            describe_gauge!("paygate_uptime_seconds", "Seconds since this node started");
            describe_gauge!("paygate_inflight_requests", "Requests to /mcp being served");
            request_counter(&Method::POST, "/mcp", StatusCode::OK)
        });
        Self { recorder, started: Instant::now(), tools: RwLock::default(), mcp_ok }
    }

    pub fn uptime_seconds(&self) -> u64 {
        self.started.elapsed().as_secs()
    }

    /// The counters of an operation, or the shared ones unless `is_known` vouches for its name.
    pub fn tool(&self, name: &str, is_known: impl FnOnce() -> bool) -> Arc<ToolCounters> {
        let tools = self.tools.read();
        if let Some(counters) = tools.get(name) {
            return counters.clone();
        }
        let label = if tools.len() < MAX_TOOLS && is_known() { name } else { UsageEvent::OTHER };
        if let Some(counters) = tools.get(label) {
            return counters.clone();
        }
        drop(tools);
        let counters = Arc::new(with_local_recorder(&self.recorder, || ToolCounters::new(label)));
        self.tools.write().entry(label.into()).or_insert(counters).clone()
    }

    pub fn refused(&self, tool: &ToolCounters, refusal: &Refusal) {
        tool.denied.increment(1);
        tool.rate_limited.increment((refusal.status() == Status::RateLimited).into());
        let denials = || counter!("paygate_denials_total", "reason" => refusal.reason());
        with_local_recorder(&self.recorder, denials).increment(1);
    }

    /// `route` is the pattern that matched, never the path that was asked for.
    pub fn answered(&self, method: &Method, route: &str, status: StatusCode) {
        if (method, route, status) == (&Method::POST, "/mcp", StatusCode::OK) {
            self.mcp_ok.increment(1);
        } else {
            with_local_recorder(&self.recorder, || request_counter(method, route, status))
                .increment(1);
        }
    }

    pub fn render(&self, in_flight: usize, others: &[(&'static str, f64)]) -> String {
        with_local_recorder(&self.recorder, || {
            others.iter().for_each(|(name, value)| gauge!(*name).set(*value));
            gauge!("paygate_uptime_seconds").set(self.uptime_seconds() as f64);
            gauge!("paygate_inflight_requests").set(in_flight as f64);
        });
        self.recorder.handle().render()
    }
}

impl ToolCounters {
    fn new(label: &str) -> Self {
        let tool = || label.to_owned();
        Self {
            label: tool(),
            allowed: counter!("paygate_tool_calls_total", "status" => "allowed", "tool" => tool()),
            denied: counter!("paygate_tool_calls_total", "status" => "denied", "tool" => tool()),
            credits: counter!("paygate_credits_charged_total", "tool" => tool()),
            rate_limited: counter!("paygate_rate_limit_hits_total", "tool" => tool()),
            refunds: counter!("paygate_refunds_total", "tool" => tool()),
        }
    }

    pub fn served(&self, paid: Credits, was_refunded: bool) {
        self.allowed.increment(1);
        self.credits.increment(paid.get());
        if was_refunded {
            self.refunded();
        }
    }

    pub fn refunded(&self) {
        self.refunds.increment(1);
    }
}

fn request_counter(method: &Method, route: &str, status: StatusCode) -> Counter {
    let usual = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];
    let method = usual.into_iter().find(|usual| *usual == method).unwrap_or(UsageEvent::OTHER);
    let (path, status) = (route.to_owned(), status.as_str().to_owned());
    counter!("paygate_http_requests_total", "method" => method, "path" => path, "status" => status)
}
