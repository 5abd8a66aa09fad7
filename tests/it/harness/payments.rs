//! The facilitator, the seller and the payers of `tests/clients`.

use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Client, Process, Value, json, project};

pub struct Facilitator {
    pub url: String,
    _process: Process,
}

impl Facilitator {
    pub async fn start() -> Self {
        let process =
            Process::spawn(Command::new("node").arg(project("tests/clients/facilitator.mjs")));
        Self { url: process.line_after("listening on").await, _process: process }
    }

    pub fn config(&self) -> Value {
        json!({
            "facilitatorUrl": self.url,
            "network": "base-sepolia",
            "payTo": format!("0x{}", "11".repeat(20)),
        })
    }

    pub async fn seen(&self, what: &str) -> u64 {
        Client::of(&self.url).get("/seen").await.expect(200)[what].as_u64().unwrap()
    }

    pub async fn next(&self, acts: &[&str]) {
        Client::of(&self.url).post("/next", json!(acts)).await.expect(200);
    }
}

/// Runs a client, and returns the JSON that it prints after `SAW`.
pub async fn result_of(command: &mut Command) -> Value {
    let (succeeded, printed) = Process::run(command).await;
    assert!(succeeded, "{printed}");
    serde_json::from_str(printed.lines().find_map(|line| line.strip_prefix("SAW ")).unwrap())
        .unwrap()
}

pub async fn payer(arguments: &[&str]) -> Value {
    result_of(Command::new("node").arg(project("tests/clients/payer.mjs")).args(arguments)).await
}

/// Payments for an x402 challenge, each with a nonce of its own.
pub async fn sign<const COUNT: usize>(challenge: &Value) -> [Value; COUNT] {
    let signed = payer(&["sign", &challenge.to_string(), &COUNT.to_string()]).await;
    std::array::from_fn(|index| signed[index].clone())
}

pub fn to_base64(value: &Value) -> String {
    STANDARD.encode(value.to_string())
}

pub fn from_base64(text: &str) -> Value {
    serde_json::from_slice(&STANDARD.decode(text).unwrap()).unwrap()
}
