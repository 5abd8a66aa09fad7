//! The official SDKs and servers, unchanged, with the gate between them.

use std::process::Command;

use crate::harness::*;

/// Runs `tests/clients/…`, which lists the tools, calls one, and prints what it saw.
async fn run_client(client: &str, url: &str, key: &str, tool: &str, arguments: Value) -> Value {
    let mut command = match client.split_once('-') {
        Some(("python", _)) => Command::new(installed("tests/clients/venv/bin/python")),
        _ => Command::new("node"),
    };
    let script = project(if client.starts_with("python") {
        "tests/clients/client.py"
    } else {
        "tests/clients/client.mjs"
    });
    payments::result_of(command.args([&script, client, url, key, tool, &arguments.to_string()]))
        .await
}

on_both_stores!(
    the_typescript_client_pays_for_the_filesystem_server,
    every_sdk_lists_calls_and_sees_progress_on_the_legacy_everything_server
);

async fn the_typescript_client_pays_for_the_filesystem_server(rig: Rig<'_>) {
    let folder = tempfile::TempDir::with_prefix("a folder").unwrap();
    let file = folder.path().join("note.txt");
    std::fs::write(&file, "paid for").unwrap();
    let modules = installed("tests/clients/node_modules/..");
    let folder = folder.path().display();
    let command = format!(
        "cd '{modules}' && npx -y --offline @modelcontextprotocol/server-filesystem '{folder}'"
    );
    let pricing = json!({"read_text_file": {"creditsPerCall": 7}});
    let fleet = rig
        .start_with(
            json!({"serverCommand": "sh", "serverArgs": ["-c", command], "toolPricing": pricing}),
        )
        .await;
    let customer = fleet.customer(100).await;
    let (_balancer, url) = fleet.balanced("").await;

    let seen =
        run_client("v1-legacy", &url, customer.key(), "read_text_file", json!({"path": file}))
            .await;

    assert_eq!([&seen["text"], &seen["price"]], [&json!("paid for"), &json!(7)]);
    assert_eq!(customer.credits().await, 93);
}

async fn every_sdk_lists_calls_and_sees_progress_on_the_legacy_everything_server(rig: Rig<'_>) {
    let server = installed("tests/clients/node_modules/.bin/mcp-server-everything");
    let fleet = rig.start_with(json!({"serverCommand": server, "serverArgs": ["stdio"]})).await;
    let customer = fleet.customer(100).await;
    let (_balancer, url) = fleet.balanced("").await;

    for client in ["v1-legacy", "v2-legacy", "v2-modern", "python-legacy", "python-modern"] {
        let arguments = json!({"duration": 0.3, "steps": 3});
        let seen =
            run_client(client, &url, customer.key(), "trigger-long-running-operation", arguments)
                .await;

        assert_eq!(
            seen["version"],
            if client.ends_with("modern") { "2026-07-28" } else { "2025-11-25" },
            "{client}"
        );
        assert_eq!(
            [&seen["progress"][0], &seen["progress"][1], &seen["price"]],
            [1.0, 2.0, 1.0],
            "{client}"
        );
        assert!(seen["text"].as_str().unwrap().contains("completed"), "{seen}");
    }
    assert_eq!(customer.credits().await, 95);
}

#[tokio::test]
async fn under_isolation_a_client_of_both_eras_shakes_hands_with_a_legacy_server() {
    for server in Server::both(&[]).await {
        let fleet = Rig::sqlite().start(&server, json!({"isolate": "session"})).await;
        let customer = fleet.customer(10).await;
        let url = format!("{}/mcp", fleet.urls()[0]);

        for client in ["v2-modern", "python-modern"] {
            let seen =
                run_client(client, &url, customer.key(), "echo", json!({"text": "hi"})).await;

            assert_eq!([&seen["version"], &seen["text"]], ["2025-11-25", "hi"], "{client}");
        }
    }
}
