//! Sends events as Stripe would, signed by its own package.

use std::process::Command;

use reqwest::Method;

use super::{Answer, Client, Fleet, Process, Value, json, project};

pub const STRIPE_SECRET: &str = "whsec_for_the_tests";

pub struct StripeEvents {
    signer: Client,
    _process: Process,
}

impl StripeEvents {
    pub async fn start() -> Self {
        let process = Process::spawn(Command::new("node").arg(project("tests/clients/stripe.mjs")));
        Self {
            signer: Client::of(&format!(
                "http://127.0.0.1:{}",
                process.line_after("listening on").await
            )),
            _process: process,
        }
    }

    /// Each event that it sends has a new id.
    pub async fn send_signed(
        &self,
        secret: &str,
        fleet: &Fleet,
        kind: &str,
        object: &Value,
    ) -> Answer {
        let event = json!({
            "id": format!("evt_{}", uuid::Uuid::new_v4()),
            "object": "event",
            "type": kind,
            "data": {"object": object},
        });
        let body = serde_json::to_string_pretty(&event).unwrap();
        let signature =
            self.signer.send(Method::POST, &format!("/{secret}"), body.clone()).await.text;
        fleet
            .anonymous()
            .with_header("stripe-signature", &signature)
            .send(Method::POST, "/stripe/webhook", body)
            .await
    }

    pub async fn send(&self, fleet: &Fleet, kind: &str, object: &Value) -> Value {
        self.send_signed(STRIPE_SECRET, fleet, kind, object).await.expect(200)
    }
}
