//! `Host`, `Origin` and CORS.

use reqwest::Method;

use crate::harness::*;

async fn statuses(config: Value, header: &str, values: &[&str]) -> Vec<u16> {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, config).await;
    let url = fleet.nodes[0].url.replace("0.0.0.0", "127.0.0.1");
    let ask = async |value: &&str| {
        let request =
            reqwest::Client::builder().no_proxy().build().unwrap().get(format!("{url}/health"));
        request.header(header, *value).send().await.unwrap().status().as_u16()
    };
    join_all(values.iter().map(ask)).await
}

#[tokio::test]
async fn on_loopback_only_local_and_named_hosts_and_origins_pass() {
    let config = json!({"publicUrl": "https://mcp.example/x", "corsOrigin": "https://app.example"});
    let hosts = ["localhost:1", "[::1]:1", "MCP.example", "evil.example", "localhost.evil.example"];
    let origins = [
        "http://localhost:5173",
        "https://app.example",
        "http://app.example",
        "https://evil.example",
        "null",
    ];

    assert_eq!(statuses(config.clone(), "host", &hosts).await, [200, 200, 200, 403, 403]);
    assert_eq!(statuses(config, "origin", &origins).await, [200, 200, 403, 403, 403]);
}

#[tokio::test]
async fn on_other_addresses_cors_is_open_unless_it_is_set() {
    let origins = ["https://app.example", "https://other.example"];

    assert_eq!(statuses(json!({"host": "0.0.0.0"}), "origin", &origins).await, [200, 200]);
    assert_eq!(
        statuses(json!({"host": "0.0.0.0", "corsOrigin": [origins[0]]}), "origin", &origins).await,
        [200, 403]
    );
}

#[tokio::test]
async fn a_page_may_send_any_header_and_read_ours() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({})).await;
    let page = fleet.customer(1).await.with_header("origin", "http://localhost:5173");

    let preflight = page
        .with_header("access-control-request-headers", "mcp-param-region")
        .send(Method::OPTIONS, "/mcp", "")
        .await;
    let call = page.call("echo").await;

    assert_eq!(
        (preflight.status, preflight.header("access-control-allow-headers")),
        (204, "mcp-param-region")
    );
    assert_eq!(call.header("access-control-allow-origin"), "http://localhost:5173");
    assert!(call.header("access-control-expose-headers").contains("X-Credits-Remaining"));
}
