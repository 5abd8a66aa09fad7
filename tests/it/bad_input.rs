//! Bad input gets an error that names the cause, and costs nothing.

use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

fn call(params: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{params}}}"#)
}

on_both_stores!(a_bad_request_never_reaches_the_server, a_bad_amount_changes_nothing);

async fn a_bad_request_never_reaches_the_server(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let customer = fleet.customer(10).await;
    let deep = format!(r#"{{"name":"echo","arguments":{}{}}}"#, "[".repeat(127), "]".repeat(127));
    let large = format!(r#"{{"name":"echo","arguments":{{"text":"{}"}}}}"#, "x".repeat(4 << 20));

    for (body, error, cause) in [
        (r#"{"jsonrpc":"2.0","#.to_owned(), (400, -32700), "Parse error"),
        (String::new(), (400, -32700), "Parse error"),
        (call(r#"{"name":"echo"}"#) + "{}", (400, -32700), "trailing"),
        (format!("[{}]", call(r#"{"name":"echo"}"#)), (400, -32600), "arrays"),
        ("7".into(), (400, -32600), "object"),
        (call(r#"{"name":"echo"}"#).replace(r#""id":1,"#, ""), (400, -32600), "without an id"),
        (call(r#"{"name":"echo"}"#).replace(":1,", ":null,"), (400, -32600), "without an id"),
        (call(r#"{"name":"echo"}"#).replace(":1,", ":{},"), (400, -32600), "id must be"),
        (call(r#"{"name":"echo"},"method":"ping""#), (400, -32600), "twice"),
        (call(r#"{"name":"echo"},"paramſ":{"name":"priced"}"#), (400, -32600), "params"),
        (call(r#"{"name":"echo","na\u006de":"priced"}"#), (400, -32600), "twice"),
        (call(r#"{"name":"echo","NAME":"priced"}"#), (400, -32600), "name"),
        (call(r#"{"name":"echo","Arguments":{}}"#), (400, -32600), "arguments"),
        (
            call(r#"{"name":"echo"}"#).replace("tools/call", "Tools/Call"),
            (400, -32600),
            "tools/call",
        ),
        (
            call(r#"{"name":"echo"},"result":{}"#).replace("method", "Method"),
            (400, -32600),
            "method",
        ),
        (
            call(r#"{"requestId":2}"#).replace("tools/call", "notifications/cancelled"),
            (400, -32600),
            "no id",
        ),
        (call(r#"["echo"]"#), (400, -32600), "params"),
        (call("{}"), (200, -32602), "name"),
        (call(&deep), (400, -32600), "deeper than 128"),
        (call(&large), (413, -32600), "too large"),
    ] {
        let answer = customer.post_raw(body.clone()).await;
        assert_eq!(answer.error(), error, "{body:.200}");
        assert!(answer.message().contains(cause), "{}", answer.text);
    }

    assert_eq!(customer.post_raw(b"{\"jsonrpc\":\"\xff\"}".to_vec()).await.error(), (400, -32700));
    assert_eq!((server.calls(), customer.credits().await), (0, 10));
}

async fn a_bad_amount_changes_nothing(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let admin = fleet.admin();
    let customer = fleet.customer(10).await;
    let most = (1u64 << 53) - 1;

    for credits in
        [json!(-5), json!(0), json!(1.5), json!(most + 1), json!(1e30), json!("lots"), json!([1])]
    {
        for path in ["/keys", "/topup"] {
            let answer = admin.post(path, json!({"key": customer.key(), "credits": credits})).await;
            assert_eq!((answer.status, &answer.message()[..7]), (400, "credits"), "{credits}");
        }
    }
    assert_eq!(
        admin.post("/topup", json!({"key": customer.key(), "credits": most - 9})).await.status,
        400
    );
    assert_eq!(admin.post("/topup", json!({"key": "pg_nope", "credits": 1})).await.status, 404);
    assert_eq!(
        (customer.credits().await, fleet.get("/keys").await.body.as_array().unwrap().len()),
        (10, 1)
    );

    admin.post("/topup", json!({"key": customer.key(), "credits": most - 10})).await.expect(200);
    assert_eq!(customer.call("echo").await.header("x-credits-remaining"), (most - 1).to_string());
}

#[tokio::test]
async fn the_admin_api_takes_json_under_any_type_and_names_what_is_wrong() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({})).await;
    let admin = fleet.admin().with_header("content-type", "application/x-www-form-urlencoded");

    assert_eq!(
        admin.send(Method::POST, "/keys", "\u{feff}{\"credits\": 5}").await.expect(201)["credits"],
        5
    );
    assert!(admin.send(Method::POST, "/keys", "{").await.message().contains("Invalid JSON"));
    assert!(admin.post("/topup", json!({"credits": 1})).await.message().contains("key"));
    assert!(
        admin
            .post("/keys", json!({"ipAllowlist": ["nope"]}))
            .await
            .message()
            .starts_with("ipAllowlist[0]")
    );
    assert_eq!(admin.send(Method::POST, "/keys", " ".repeat(2 << 20)).await.status, 413);
    assert_eq!(admin.send(Method::PUT, "/keys", "").await.status, 405);
    assert_eq!(admin.get("/.well-known/oauth-authorization-server").await.status, 404);
}

#[tokio::test]
async fn a_client_that_never_finishes_its_request_is_cut_off() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({"limits": {"headerSeconds": 1}})).await;
    let head = "POST /mcp HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n";
    for (sent, expected) in [(head.to_owned(), ""), (format!("{head}\r\n{{"), "HTTP/1.1 408")] {
        let mut socket =
            tokio::net::TcpStream::connect(&fleet.nodes[0].url["http://".len()..]).await.unwrap();
        socket.write_all(sent.as_bytes()).await.unwrap();

        let mut reply = String::new();
        tokio::time::timeout(WAIT_TIMEOUT, socket.read_to_string(&mut reply))
            .await
            .unwrap()
            .unwrap();

        assert_eq!(reply.get(..12).unwrap_or_default(), expected);
    }
}
