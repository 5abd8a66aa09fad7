//! What the tower layer lets through to the server behind it.

use axum::body::{Body, to_bytes};
use axum::{Json, Router};
use http::{HeaderMap, Method, Request};
use paygate::Builder;
use tower_service::Service;

use crate::harness::*;

const CREDENTIALS: [(&str, &str); 8] = [
    ("authorization", "Bearer pg_one"),
    ("x-api-key", "pg_one"),
    ("x-admin-key", "secret"),
    ("x-pag0-api-key", "secret"),
    ("x-mpp-session", "secret"),
    ("x-payment", "secret"),
    ("payment-signature", "secret"),
    ("payment-authorization", "secret"),
];

async fn list_headers(headers: HeaderMap) -> Json<Value> {
    let names = Vec::from_iter(headers.keys().map(|name| name.as_str()));
    Json(json!({"jsonrpc": "2.0", "id": 1, "result": {"headers": names}}))
}

#[tokio::test]
async fn no_credential_header_reaches_the_server() {
    let config = json!({"port": 0, "stateFile": ":memory:", "importKeys": {"pg_one": 10}});
    let gateway = Builder::new(config).start().await.unwrap();
    let mut server = Router::new().fallback(list_headers).layer(gateway.layer());
    let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "a"}});
    let notification = json!({"jsonrpc": "2.0", "method": "notifications/initialized"});

    for (method, body) in [
        (Method::POST, call.to_string()),
        (Method::POST, notification.to_string()),
        (Method::GET, String::new()),
        (Method::DELETE, String::new()),
    ] {
        let mut request = Request::builder().method(&method).uri("/mcp").header("x-mine", "kept");
        for (name, value) in CREDENTIALS {
            request = request.header(name, value);
        }
        let response = server.call(request.body(Body::from(body)).unwrap()).await.unwrap();

        let bytes = to_bytes(response.into_body(), usize::MAX).await.unwrap();
        let answer: Value = serde_json::from_slice(&bytes).unwrap();
        assert_eq!(answer["result"]["headers"], json!(["x-mine"]), "{method}: {answer}");
    }
    gateway.stop().await;
}
