//! Paying by the call with x402 and MPP.

use std::process::Command;

use crate::harness::payments::*;
use crate::harness::*;
use crate::rest::api;

struct Shop {
    fleet: Fleet,
    server: Server,
    api: Peer,
    facilitator: Facilitator,
    stripe: Peer,
}

/// This mock of Stripe refuses two tokens, takes any other, and gives a repeated idempotency key
/// the same intent.
fn act_as_stripe() -> impl FnMut(&Received) -> PeerAction {
    let mut lost = 0;
    move |request| match request.form().get("shared_payment_granted_token").map(String::as_str) {
        Some("spt_declined") => PeerAction::Answer(
            402,
            json!({"error": {"code": "card_declined", "message": "Your card was declined."}}),
        ),
        Some("spt_lost") if lost < 3 => {
            lost += 1;
            PeerAction::HangUp
        }
        _ => PeerAction::Answer(
            200,
            json!({
                "id": format!("pi_{:.20}", &request.header("idempotency-key")[4..]),
                "status": "succeeded",
            }),
        ),
    }
}

impl Shop {
    async fn open(rig: Rig<'_>, more: Value) -> Self {
        let (server, api, facilitator, stripe) = tokio::join!(
            Server::http(&[]),
            api(),
            Facilitator::start(),
            Peer::start(act_as_stripe())
        );
        let routes = json!([
            {"prefix": "/data", "url": api.url, "credits": 60},
            {"prefix": "/early", "url": api.url, "settleFirst": true, "rails": ["x402"]},
        ]);
        let config = json!({
            "x402": facilitator.config(),
            "mpp": {"networkId": "profile_1"},
            "stripeApiKey": "sk_test",
            "stripeApiUrl": stripe.url,
            "routes": routes,
        });
        Self {
            fleet: rig.start(&server, merged(config, more)).await,
            server,
            api,
            facilitator,
            stripe,
        }
    }

    async fn x402_payments<const COUNT: usize>(&self) -> [Value; COUNT] {
        sign(&self.fleet.anonymous().call("echo").await.result()["structuredContent"]).await
    }

    async fn call_paying(&self, tool: &str, key: &str, payment: &Value) -> Answer {
        let params = json!({
            "name": tool,
            "arguments": {"text": "hi", "ms": 60_000},
            "_meta": {key: payment},
        });
        self.fleet.anonymous().rpc("tools/call", params).await
    }

    async fn mpp_credential(&self, tool: &str, token: &str) -> Value {
        let challenge =
            self.fleet.anonymous().call(tool).await.body["error"]["data"]["challenges"][0].take();
        json!({"challenge": challenge, "payload": {"spt": token}})
    }

    async fn purchases(&self, query: &str) -> Vec<Value> {
        self.fleet.get(&format!("/payments{query}")).await.expect(200)["purchases"]
            .as_array()
            .unwrap()
            .clone()
    }

    fn refunds(&self) -> usize {
        self.stripe.received().iter().filter(|request| request.path == "/v1/refunds").count()
    }
}

const X402: &str = "x402/payment";
const MPP: &str = "org.paymentauth/credential";

on_both_stores!(
    the_official_clients_pay_for_routes_and_tools,
    x402_settles_only_what_was_served_and_withholds_what_was_not_paid,
    credits_come_first_and_a_barred_key_is_offered_nothing,
    an_mpp_challenge_works_once_and_what_fails_is_refunded,
    one_payment_buys_a_session_for_many_calls
);
on_both_stores_and_cluster!(one_payment_sent_eight_times_at_once_runs_and_settles_once);

async fn the_official_clients_pay_for_routes_and_tools(rig: Rig<'_>) {
    let shop = Shop::open(rig, json!({"oauth": {}})).await;
    let (_balancer, mcp) = shop.fleet.balanced("").await;
    let poor = shop.fleet.customer(1).await;
    let data = mcp.replace("/mcp", "/data");

    for version in ["x402-v1", "x402-v2"] {
        let seen = payer(&[version, &data]).await;
        assert_eq!(
            json!([
                seen["status"],
                seen["body"],
                seen["receipt"]["success"],
                seen["receipt"]["payer"]
            ]),
            json!([200, {"path": "/"}, true, seen["payer"]])
        );
    }
    assert_eq!(payer(&["mpp", &data, poor.key()]).await["receipt"]["status"], "success");
    let by_mpp = payer(&["mpp-mcp", &mcp, "echo"]).await;
    assert_eq!([&by_mpp["content"][0]["text"], &by_mpp["receipt"]["method"]], ["paid", "stripe"]);
    assert_eq!(
        by_mpp["capabilities"]["experimental"]["payment"]["methods"]["stripe"]["intents"][0],
        "charge"
    );
    let python = result_of(Command::new(installed("tests/clients/venv-x402/bin/python")).args([
        &project("tests/clients/payer.py"),
        &mcp,
        "echo",
    ]))
    .await;
    assert_eq!(python, json!({"text": "paid", "settled": true}));

    assert_eq!(
        (
            shop.facilitator.seen("settled").await,
            shop.stripe.received()[0].form()["amount"].as_str()
        ),
        (3, "60")
    );
    assert!(shop.api.received().iter().all(|request| {
        ["x-payment", "payment-signature", "authorization", "payment-authorization"]
            .map(|name| request.header(name))
            == [""; 4]
    }));
    assert!(shop.server.received("tools/call").iter().all(|call| {
        [X402, MPP].iter().all(|key| call["message"]["params"]["_meta"][key].is_null())
    }));
    assert_eq!(
        (
            shop.fleet.usage().await.1,
            poor.credits().await,
            poor.get("/account/purchases").await.body["count"].take()
        ),
        (182, 1, json!(1))
    );
    let purchases = shop.purchases("").await;
    let usage = shop.fleet.get("/usage").await.text;
    assert_eq!(
        json!([
            purchases.len(),
            purchases[4]["amount"],
            purchases[4]["currency"],
            purchases[4]["operation"]
        ]),
        json!([5, 600_000, "USDC", "/data"])
    );
    assert!(purchases.iter().all(|purchase| usage.contains(purchase["receipt"].as_str().unwrap())));
    let published = shop.fleet.anonymous().get("/.well-known/mcp-payment").await.expect(200);
    assert_eq!(published["rails"][1]["name"], "mpp");
}

async fn one_payment_sent_eight_times_at_once_runs_and_settles_once(rig: Rig<'_>) {
    let shop = Shop::open(rig, json!({})).await;
    let [lower] = shop.x402_payments().await;
    let mut upper = lower.clone();
    upper["payload"]["authorization"]["nonce"] = format!(
        "0x{}",
        lower["payload"]["authorization"]["nonce"].as_str().unwrap()[2..].to_uppercase()
    )
    .into();

    let answers = join_all(
        [&lower, &lower, &upper, &upper]
            .repeat(2)
            .into_iter()
            .map(|payment| shop.call_paying("echo", X402, payment)),
    )
    .await;

    let served = answers
        .iter()
        .filter(|answer| answer.body["result"]["_meta"]["x402/payment-response"]["success"] == true)
        .count();
    assert_eq!((served, shop.server.calls(), shop.facilitator.seen("settles").await), (1, 1, 1));
    assert!(shop.call_paying("echo", X402, &upper).await.tool_text().contains("has been used"));
}

async fn x402_settles_only_what_was_served_and_withholds_what_was_not_paid(rig: Rig<'_>) {
    let shop = Shop::open(rig, json!({"toolPricing": {"priced": {"creditsPerCall": 5}}})).await;
    let [first, second, third, fourth] = shop.x402_payments().await;
    let mut forged = first.clone();
    forged["payload"]["signature"] = second["payload"]["signature"].clone();

    assert!(
        shop.call_paying("echo", X402, &forged).await.tool_text().contains("payload_signature")
    );
    assert!(
        shop.call_paying("priced", X402, &first)
            .await
            .tool_text()
            .contains("invalid_payment_requirements")
    );
    assert_eq!(shop.call_paying("oops", X402, &first).await.tool_text(), "oops");
    assert_eq!((shop.server.calls(), shop.facilitator.seen("settles").await), (1, 0));

    shop.facilitator.next(&["refuse", "pending", "fail", "", "lose"]).await;
    let params = json!({
        "name": "progress",
        "arguments": {"text": "SECRET"},
        "_meta": {X402: first, "progressToken": 1},
    });
    let withheld = shop
        .fleet
        .anonymous()
        .with_header("accept", "application/json, text/event-stream")
        .rpc("tools/call", params)
        .await
        .text;
    assert!(
        withheld.contains("notifications/progress")
            && withheld.contains("insufficient_funds")
            && !withheld.contains("SECRET"),
        "{withheld}"
    );
    assert_eq!(shop.call_paying("echo", X402, &second).await.tool_text(), "hi");
    assert_eq!(
        shop.call_paying("echo", X402, &third).await.body["error"]["data"],
        json!({"reason": "payment_outcome_unknown"})
    );
    assert!(shop.call_paying("echo", X402, &third).await.message().ends_with("do not pay again"));
    assert!(shop.call_paying("priced", X402, &third).await.message().ends_with("do not pay again"));
    assert_eq!(shop.purchases("?attention=true").await[0]["state"], "unknown");

    let early = shop
        .fleet
        .anonymous()
        .with_header("payment-signature", &to_base64(&fourth))
        .get("/early/404")
        .await;
    assert_eq!(
        (early.status, &from_base64(early.header("payment-response"))["success"]),
        (404, &json!(true))
    );
    assert_eq!(shop.fleet.usage().await.1, 2);
}

async fn credits_come_first_and_a_barred_key_is_offered_nothing(rig: Rig<'_>) {
    let shop = Shop::open(
        rig,
        json!({"toolPricing": {"count": {"rails": []}, "priced": {"rails": ["mpp"]}}}),
    )
    .await;
    let customer = shop.fleet.customer_with(json!({"credits": 1, "deniedTools": ["env"]})).await;
    let suspended = shop.fleet.customer(1).await;
    shop.fleet.admin().post("/keys/suspend", json!({"key": suspended.key()})).await.expect(200);

    assert_eq!(customer.call("echo").await.tool_text(), "hi");
    let offered = customer.call("echo").await.result();
    assert!(
        offered["_meta"]["payments/challenge"]["accepts"].is_array()
            && offered["_meta"]["org.paymentauth/payment-required"]["challenges"].is_array()
    );
    assert_eq!(customer.call("priced").await.error(), (200, -32042));
    assert!(customer.call("count").await.refusal().starts_with("insufficient_credits"));
    assert!(customer.call("env").await.refusal().starts_with("tool_denied"));
    assert_eq!(suspended.call("echo").await.refusal(), "key_suspended");
    assert_eq!(shop.fleet.with_key("pg_no").get("/data").await.expect(401)["accepts"], json!(null));
}

async fn an_mpp_challenge_works_once_and_what_fails_is_refunded(rig: Rig<'_>) {
    let shop = Shop::open(rig, json!({"x402": null})).await;
    let credential = shop.mpp_credential("echo", "spt_1").await;
    let mut cheaper = credential.clone();
    cheaper["challenge"]["expires"] = json!("2099-01-01T00:00:00.000Z");

    let refused = shop.call_paying("count", MPP, &credential).await.body;
    assert_eq!(refused["error"]["data"]["failure"]["reason"], "invalid-challenge");
    assert_eq!(shop.call_paying("echo", MPP, &cheaper).await.error(), (200, -32043));
    assert_eq!(shop.call_paying("echo", MPP, &json!({})).await.error(), (200, -32602));
    assert_eq!(
        shop.call_paying("echo", MPP, &shop.mpp_credential("echo", "spt_declined").await)
            .await
            .message(),
        "Your card was declined."
    );
    let answers = join_all((0..4).map(|_| shop.call_paying("echo", MPP, &credential))).await;
    assert_eq!(
        (answers.iter().filter(|answer| answer.is_served()).count(), shop.server.calls()),
        (1, 1)
    );

    let failed =
        shop.call_paying("oops", MPP, &shop.mpp_credential("oops", "spt_2").await).await.result();
    assert_eq!(failed["_meta"], json!(null));
    assert_eq!((shop.refunds(), &shop.purchases("").await[0]["state"]), (1, &json!("refunded")));

    assert_eq!(
        shop.call_paying("echo", MPP, &shop.mpp_credential("echo", "spt_lost").await).await.error(),
        (200, -32603)
    );
    eventually("what turned out to be paid is refunded", async || {
        shop.refunds() == 2 && shop.purchases("?attention=true").await.is_empty()
    })
    .await;
    assert_eq!((shop.server.calls(), shop.fleet.usage().await.1), (2, 1));
}

async fn one_payment_buys_a_session_for_many_calls(rig: Rig<'_>) {
    let shop = Shop::open(rig, json!({})).await;
    let buyer = shop.fleet.anonymous();
    let order = json!({"limit": 3});
    let [payment] = sign(&from_base64(
        buyer.post("/sessions/buy", order.clone()).await.header("payment-required"),
    ))
    .await;
    let buyer = buyer.with_header("payment-signature", &to_base64(&payment));

    buyer.post("/sessions/buy", json!({"limit": 4})).await.expect(402);
    let idempotent = buyer.with_header("idempotency-key", "a secret");
    let id = idempotent.post("/sessions/buy", order.clone()).await.expect(200)["id"].take();
    assert_eq!(idempotent.post("/sessions/buy", order.clone()).await.expect(200)["id"], id);
    buyer.post("/sessions/buy", order).await.expect(402);

    let session = shop.fleet.anonymous().with_header("x-mpp-session", id.as_str().unwrap());
    let answers = join_all((0..5).map(|_| session.call("echo"))).await;
    assert_eq!(answers.iter().filter(|answer| answer.tool_text().contains("accepts")).count(), 2);
    assert_eq!(
        (
            shop.server.calls(),
            shop.facilitator.seen("settles").await,
            &shop.purchases("").await[0]["credits"]
        ),
        (3, 1, &json!(3))
    );
}

/// One payment's call is still running, one is being settled, and one has paid by card.
async fn a_killed_node_loses_no_payment(rig: Rig<'_>) {
    let mut shop = Shop::open(rig, json!({})).await;
    let [running, settling] = shop.x402_payments().await;
    let mut unpaid = shop.fleet.anonymous().call("slow").await.result();
    let challenge = unpaid["_meta"]["org.paymentauth/payment-required"]["challenges"][0].take();
    let by_card = json!({"challenge": challenge, "payload": {"spt": "spt_1"}});
    shop.facilitator.next(&["stall"]).await;
    let killed = shop.fleet.anonymous().at(&shop.fleet.nodes[0]);
    let call = |tool, key: &str, payment| {
        json!({
            "jsonrpc": "2.0",
            "id": 1,
            "method": "tools/call",
            "params": {"name": tool, "arguments": {"ms": 60_000}, "_meta": {key: payment}},
        })
    };
    let calls =
        [call("slow", X402, running), call("echo", X402, settling), call("slow", MPP, by_card)];
    let killing = async {
        eventually("all are under way", async || {
            shop.server.calls() == 3 && shop.facilitator.seen("settles").await == 1
        })
        .await;
        shop.fleet.nodes[0].process.kill().await;
    };
    tokio::join!(join_all(calls.iter().map(|call| killed.try_post("/mcp", call))), killing);

    shop.fleet.nodes.remove(0);
    if shop.fleet.nodes.is_empty() {
        shop.fleet.restart().await;
    }
    shop.fleet.rebalance();

    let states = async || {
        Vec::from_iter(shop.purchases("").await.iter().map(|purchase| {
            format!("{} {}", purchase["state"].as_str().unwrap(), purchase["problem"].is_string())
        }))
    };
    eventually("each payment is resolved", async || {
        let states = states().await;
        ["paid true", "refunded false", "unsettled true"]
            .iter()
            .all(|state| states.contains(&state.to_string()))
    })
    .await;
    assert_eq!((shop.facilitator.seen("settled").await, shop.refunds()), (1, 1));
}

#[tokio::test]
async fn another_node_settles_refunds_or_reports_what_a_killed_one_left() {
    a_killed_node_loses_no_payment(Rig::redis()).await;
}

#[tokio::test]
async fn the_next_start_on_sqlite_settles_refunds_or_reports_what_a_killed_node_left() {
    a_killed_node_loses_no_payment(Rig::sqlite()).await;
}

#[tokio::test]
async fn a_tool_with_an_output_schema_is_challenged_without_the_sdk_throwing() {
    let facilitator = Facilitator::start().await;
    let server = installed("tests/clients/node_modules/.bin/mcp-server-everything");
    let fleet = Rig::sqlite()
        .start_with(json!({"serverCommand": server, "x402": facilitator.config()}))
        .await;

    let seen =
        payer(&["unpaid-mcp", &format!("{}/mcp", fleet.urls()[0]), "get-structured-content"]).await;

    assert!(
        seen["isError"] == true && seen["content"][0]["text"].as_str().unwrap().contains("accepts"),
        "{seen}"
    );
}

#[tokio::test]
async fn a_refund_in_stripe_takes_back_a_session_that_was_bought_by_card() {
    let (shop, stripe) = tokio::join!(
        Shop::open(Rig::sqlite(), json!({"stripeWebhookSecret": STRIPE_SECRET})),
        StripeEvents::start()
    );
    let buyer = shop.fleet.anonymous();
    let order = json!({"limit": 100});
    let offer = buyer.post("/sessions/buy", order.clone()).await;
    let fields = offer.header("www-authenticate")["Payment ".len()..]
        .split(", ")
        .filter_map(|field| field.split_once('='));
    let challenge = Value::from_iter(fields.map(|(name, value)| (name, value.trim_matches('"'))));
    let credential = format!(
        "Payment {}",
        to_base64(&json!({"challenge": challenge, "payload": {"spt": "spt_1"}}))
    );
    let id = buyer
        .with_header("authorization", &credential)
        .post("/sessions/buy", order)
        .await
        .expect(200)["id"]
        .take();

    let charge = json!({
        "id": "ch_1",
        "payment_intent": shop.purchases("").await[0]["receipt"],
        "amount": 100,
        "amount_refunded": 100,
    });
    stripe.send(&shop.fleet, "charge.refunded", &charge).await;

    assert_eq!(shop.fleet.with_key(id.as_str().unwrap()).credits().await, 0);
}
