//! Metered REST routes, and budget sessions.

use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

/// Answers with the status that the path ends in, or 200.
pub async fn api() -> Peer {
    Peer::start(|request| {
        PeerAction::Answer(
            request.path.rsplit('/').next().unwrap().parse().unwrap_or(200),
            json!({"path": request.path}),
        )
    })
    .await
}

on_both_stores!(
    a_route_is_proxied_under_the_gates_keys_limits_and_events,
    a_session_pays_up_to_its_cap_until_it_expires
);

async fn a_route_is_proxied_under_the_gates_keys_limits_and_events(rig: Rig<'_>) {
    let api = api().await;
    let routes = json!([
        {
            "prefix": "/data",
            "url": format!("{}/v1", api.url),
            "credits": 1,
            "upstreamHeaders": {"x-own": "secret"},
        },
        {
            "prefix": "/data/gold",
            "url": format!("{}/v1/gold", api.url),
            "credits": 5,
            "rateLimitPerMin": 1,
        },
        {"prefix": "/data/admin", "url": format!("{}/v1/admin?size=small", api.url), "credits": 1},
    ]);
    let fleet = rig.start_with(json!({"routes": routes})).await;
    let customer = fleet.customer(10).await;
    let poor = fleet.customer_with(json!({"credits": 1, "deniedTools": ["/data"]})).await;

    let answer = customer
        .with_header("x-mine", "kept")
        .with_header("x-forwarded-for", "192.0.2.1")
        .with_header("x-original-url", "/v1/gold")
        .send(Method::PUT, "/data/a%20b?q=1", "sent")
        .await;
    assert_eq!(
        (answer.header("x-credits-remaining"), &answer.body["path"]),
        ("9", &json!("/v1/a%20b?q=1"))
    );
    let seen = api.received().remove(0);
    assert_eq!(
        [
            &seen.text,
            seen.header("x-mine"),
            seen.header("x-own"),
            seen.header("x-api-key"),
            seen.header("content-length")
        ],
        ["sent", "kept", "secret", "", "4"]
    );
    assert_eq!([seen.header("x-forwarded-for"), seen.header("x-original-url")], ["127.0.0.1", ""]);
    customer.get("/data/admin?SIZE=large").await.expect(400);
    fleet
        .customer_with(json!({"credits": 1, "deniedTools": ["/data/admin"]}))
        .await
        .get("/data/%61dmin")
        .await
        .expect(403);

    assert_eq!(customer.get("/data//GOLD;x").await.header("x-credits-remaining"), "4");
    let limited = customer.get("/data/gold").await;
    assert!(limited.status == 429 && limited.header("retry-after").parse::<u8>().unwrap() > 0);
    customer.get("/data/x%2f..%2fgold").await.expect(400);
    assert_eq!(fleet.anonymous().get("/data").await.expect(401)["reason"], "missing_api_key");
    assert_eq!(poor.get("/data/gold").await.expect(402)["creditsRequired"], 5);
    poor.get("/data").await.expect(403);
    customer.get("/data/404").await.expect(404);
    customer.get("/data/503").await.expect(503);

    assert_eq!((customer.credits().await, fleet.usage().await.1), (3, 7));
    let events = fleet.get("/usage").await.expect(200)["events"].take();
    assert!(events.as_array().unwrap().iter().all(|event| event["surface"] == "rest"), "{events}");
    assert_eq!(
        fleet.anonymous().get("/pricing").await.expect(200)["routes"][1]["creditsPerCall"],
        5
    );
}

async fn a_session_pays_up_to_its_cap_until_it_expires(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let api = api().await;
    let fleet = rig
        .start(&server, json!({"routes": [{"prefix": "/data", "url": api.url, "credits": 2}]}))
        .await;
    let open = async |terms| {
        let id = fleet.admin().post("/sessions", terms).await.expect(201)["id"].take();
        fleet.anonymous().with_header("x-mpp-session", id.as_str().unwrap())
    };
    let session = open(json!({"limit": 7})).await;
    let expired = open(json!({"limit": 7, "expiresAt": "2020-01-01"})).await;

    session.get("/data").await.expect(200);
    assert_eq!(session.in_session().await.flood("echo", 20).await, 5);

    let standing = session.get("/sessions/current").await.expect(200);
    assert_eq!([&standing["limit"], &standing["spent"]], [7, 7]);
    for (client, why) in [
        (&session, "is used up"),
        (&expired, "has expired"),
        (&session.with_header("x-mpp-session", fleet.customer(9).await.key()), "is not known"),
    ] {
        assert_eq!(
            client.get("/data").await.expect(402)["message"],
            format!("payment_required: the session {why}")
        );
    }
    assert!(api.received().iter().all(|request| request.header("x-mpp-session").is_empty()));
}

#[tokio::test]
async fn bodies_stream_both_ways_and_one_that_breaks_off_is_refunded() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let route = json!({"prefix": "/", "url": format!("http://{}", listener.local_addr().unwrap())});
    let fleet = Rig::sqlite().start_with(json!({"routes": [route]})).await;
    let customer = fleet.customer(5).await;
    let upload = "x".repeat(3 << 20) + "end";
    let serving = async {
        let mut socket = listener.accept().await.unwrap().0;
        let mut request = Vec::new();
        while !request.ends_with(b"end") {
            socket.read_buf(&mut request).await.unwrap();
        }
        socket
            .write_all(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\nhi\n\n\r\n")
            .await
            .unwrap();
        socket
    };

    let (socket, mut reply) = tokio::join!(serving, customer.open(Method::POST, "/upload", upload));
    assert_eq!(
        (reply.next_block().await.unwrap().as_str(), customer.credits().await),
        ("hi\n\n", 4)
    );
    drop(socket);

    assert!(reply.response.chunk().await.is_err());
    assert_eq!(customer.credits().await, 5);
}

#[tokio::test]
async fn a_stream_is_paid_for_if_it_runs_to_the_limit_or_its_caller_breaks_it() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let route = json!({"prefix": "/", "url": format!("http://{}", listener.local_addr().unwrap())});
    let fleet =
        Rig::sqlite().start_with(json!({"routes": [route], "limits": {"callSeconds": 2}})).await;
    let customer = fleet.customer(5).await;
    for (rest_of_body, credits) in [("0\r\n\r\n", 4), ("zz\r\n", 3)] {
        let mut caller =
            tokio::net::TcpStream::connect(&fleet.urls()[0]["http://".len()..]).await.unwrap();
        let head = format!(
            "POST /a HTTP/1.1\r\nhost: localhost\r\nx-api-key: {}\r\n\
             transfer-encoding: chunked\r\n\r\n1\r\nx\r\n",
            customer.key()
        );
        caller.write_all(head.as_bytes()).await.unwrap();
        let mut server = listener.accept().await.unwrap().0;
        let mut seen = Vec::new();
        server.read_buf(&mut Vec::new()).await.unwrap();
        server
            .write_all(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\ngold\r\n")
            .await
            .unwrap();
        while !seen.ends_with(b"gold\r\n") {
            assert!(caller.read_buf(&mut seen).await.unwrap() > 0);
        }

        caller.write_all(rest_of_body.as_bytes()).await.unwrap();
        drop(caller.read_to_end(&mut seen).await);

        assert_eq!(customer.credits().await, credits);
    }
}
