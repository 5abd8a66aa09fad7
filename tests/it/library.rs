//! The public Rust API, and its examples.

use std::process::Command;
use std::time::Duration;

use paygate::client::{self, Error};
use paygate::plugin::{self, Call, Decision, Hook, Plugin};
use paygate::{Builder, CallContext};

use crate::harness::*;

fn example(name: &str) -> Command {
    Command::new(
        std::path::Path::new(env!("CARGO_BIN_EXE_paygate")).with_file_name("examples").join(name),
    )
}

fn in_memory(more: Value) -> Builder {
    Builder::new(merged(
        json!({"port": 0, "stateFile": ":memory:", "importKeys": {"pg_one": 10}}),
        more,
    ))
}

#[tokio::test]
async fn the_layer_meters_an_rmcp_server_in_both_eras() {
    let process = Process::spawn(&mut example("metered_server"));
    let url = async |label| {
        process
            .line_after(label)
            .await
            .split_whitespace()
            .next()
            .unwrap()
            .trim_end_matches("/mcp")
            .to_owned()
    };
    let anonymous = Client::of(&url("Listening").await);
    let admin_api = Client::of(&url("Admin API").await);
    let anonymous = anonymous.with_header("content-type", "application/json");
    let customer = anonymous.with_header("x-api-key", "pg_example");
    let legacy = customer.in_session().await;
    let modern = customer.modern();

    assert!(legacy.call("receipt").await.tool_text().ends_with("paid 3, and has 7 left"));
    assert!(modern.call("receipt").await.tool_text().ends_with("paid 3, and has 4 left"));
    for client in [&legacy, &modern] {
        assert_eq!(client.call("broken").await.message(), "out of order");
        assert_eq!(admin_api.with_header("x-api-key", "pg_example").credits().await, 4);
    }
    assert_eq!(modern.call("receipt").await.header("x-credits-remaining"), "1");
    assert_eq!(legacy.call("receipt").await.refusal(), "insufficient_credits: need 3, have 1");
    assert_eq!(anonymous.modern().call("receipt").await.refusal(), "missing_api_key");
    assert_eq!(anonymous.modern().tool_names().await.len(), 2);
    assert_eq!(
        legacy.notify("tools/call", json!({"name": "receipt"})).await.error(),
        (400, -32600)
    );
}

#[tokio::test]
async fn an_embedded_gate_verifies_previews_and_lets_open_calls_finish() {
    let server = Server::stdio(&[]);
    let gateway =
        in_memory(merged(server.config(), json!({"toolPricing": {"slow": {"creditsPerCall": 4}}})))
            .start()
            .await
            .unwrap();
    let customer =
        Client::of(&format!("http://{}", gateway.address())).with_header("x-api-key", "pg_one");
    let cost = async |method| {
        gateway
            .cost_of(&json!({"method": method, "params": {"name": "slow"}}), Some("pg_one"))
            .await
            .unwrap()
    };

    assert_eq!((cost("tools/call").await, cost("ping").await), (Some(4), None));
    assert!(matches!(
        gateway.verify_key("pg_one").await.unwrap(),
        Some(CallContext { balance: 10, key_id: Some(_), .. })
    ));
    assert_eq!(gateway.verify_key("pg_two").await.unwrap(), None);
    customer
        .with_header("x-admin-key", gateway.admin_key().unwrap())
        .get("/keys")
        .await
        .expect(200);

    let stopping = async {
        server.has_received("tools/call", 1).await;
        gateway.stop().await;
    };
    let (answer, ()) =
        tokio::join!(customer.call_with("slow", json!({"ms": 300, "text": "done"})), stopping);
    assert_eq!(answer.tool_text(), "done");
    assert!(customer.try_get("/health").await.is_none());
    let refused = Builder::new(json!({"port": "many"})).start().await.err().unwrap();
    assert!(refused.to_string().contains("port"), "{refused}");
}

struct Faulty;

impl Plugin for Faulty {
    fn name(&self) -> &str {
        "faulty"
    }

    fn hooks(&self) -> &[Hook] {
        &[Hook::AfterGate]
    }

    fn is_required(&self) -> bool {
        true
    }

    fn after_gate(&self, call: &Call, _: &Decision) -> plugin::Result<Option<Decision>> {
        match call.tool_name.as_str() {
            "count" => panic!("as asked"),
            "whoami" => loop {
                std::thread::sleep(Duration::from_secs(60));
            },
            _ => Ok(None),
        }
    }
}

#[tokio::test]
async fn a_rust_plugin_that_panics_or_never_returns_stops_no_other_caller() {
    let server = Server::stdio(&[]);
    let gateway = in_memory(server.config()).plugin(Faulty).start().await.unwrap();
    let customer =
        Client::of(&format!("http://{}", gateway.address())).with_header("x-api-key", "pg_one");

    let (stuck, panicked, served) =
        tokio::join!(customer.call("whoami"), customer.call("count"), customer.flood("echo", 3));

    assert_eq!(
        [stuck.refusal(), panicked.refusal()],
        ["plugin_denied: the required plugin faulty failed"; 2]
    );
    assert_eq!((served, customer.credits().await), (3, 7));
    gateway.stop().await;
}

on_both_stores!(the_client_lists_calls_batches_and_tops_up);

async fn the_client_lists_calls_batches_and_tops_up(rig: Rig<'_>) {
    for denials in ["paygate", "result"] {
        let server = Server::http(&["--sse"]).await;
        let fleet = rig
            .start(
                &server,
                json!({
                    "denials": denials,
                    "toolPricing": {"count": {"rateLimitPerMin": 1, "creditsPerCall": 0}},
                }),
            )
            .await;
        let key = fleet.customer(3).await.key().to_owned();
        let admin = fleet.admin();
        let url = fleet.urls().remove(0);
        let client = client::Client::new(&url, &key).unwrap();
        let refusal = |outcome| match outcome {
            Err(Error::Refused(refusal)) => refusal,
            other => panic!("{other:?}"),
        };

        assert_eq!(client.list_tools().await.unwrap()[0].name, "echo");
        let batch = client
            .call_batch([("echo", json!({"text": "a"})), ("count", json!({}))])
            .await
            .unwrap();
        assert_eq!(
            (batch.results.len(), batch.total_credits_charged, client.last_known_balance()),
            (2, 1, Some(2))
        );
        assert!(refusal(client.call_tool("count", json!({})).await).is_rate_limited());
        assert!(matches!(
            client.call_tool("fail", json!({})).await,
            Err(Error::Rpc { code: -32000, .. })
        ));
        let (succeeded, printed) = Process::run(example("client").args([&url, &key])).await;
        assert!(
            succeeded && printed.contains("echo said \"hello\"\n0 credits are left"),
            "{printed}"
        );
        assert!(refusal(client.call_tool("echo", json!({})).await).is_payment_required());

        let client = client.on_credits_needed(move |refusal| {
            let admin = admin.clone();
            let top_up = json!({"key": key, "credits": refusal.credits_required});
            async move { admin.post("/topup", top_up).await.status == 200 }
        });
        assert_eq!(
            client.call_tool("echo", json!({"text": "b"})).await.unwrap()["content"][0]["text"],
            "b"
        );
        assert_eq!(client.balance().await.unwrap().total_spent, 4);
        assert!(matches!(
            client::Client::new(&url, "pg_no").unwrap().balance().await,
            Err(Error::Http { status: 404, .. })
        ));
    }
}
