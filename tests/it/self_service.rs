//! Accounts, and what their owners can do for themselves.

use crate::harness::*;

on_both_stores!(
    a_customer_signs_up_runs_out_pays_and_is_served,
    an_address_gets_one_grant_however_it_is_written_and_a_client_is_throttled,
    an_account_has_one_balance_for_its_keys_and_a_rotation_ends_them_all,
    a_preview_gives_the_price_and_takes_nothing
);
on_both_stores_and_cluster!(of_many_requests_for_one_user_id_at_once_only_one_makes_the_account);

async fn a_customer_signs_up_runs_out_pays_and_is_served(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let events = StripeEvents::start().await;
    let stripe = Peer::start(|_| {
        PeerAction::Answer(
            200,
            json!({
                "id": "cs_1",
                "object": "checkout.session",
                "url": "https://checkout.example/cs_1",
            }),
        )
    })
    .await;
    let signup = json!({
        "freeCredits": 2,
        "signupUrl": "https://shop.example/join",
        "checkoutUrl": "https://shop.example/buy",
        "pricingHint": "$9 per 1,000",
    });
    let packs = json!([
        {"id": "small", "credits": 1000, "priceUsd": "9.00"},
        {"id": "large", "credits": 9000, "priceId": "price_1"},
    ]);
    let config = json!({
        "signup": signup,
        "creditPacks": packs,
        "stripeApiKey": "sk_test_1",
        "stripeApiUrl": stripe.url,
        "stripeWebhookSecret": STRIPE_SECRET,
    });
    let fleet = rig.start(&server, config).await;
    assert_eq!(
        fleet.anonymous().call("echo").await.body["error"]["data"]["signupUrl"],
        signup["signupUrl"]
    );

    let issued =
        fleet.anonymous().post("/signup", json!({"email": "Ada@example.com"})).await.expect(201);
    let customer = fleet.with_key(issued["key"].as_str().unwrap());
    assert_eq!(customer.flood("echo", 2).await, 2);
    let data = customer.call("echo").await.body["error"]["data"].take();
    assert_eq!(
        [&data["checkoutUrl"], &data["pricingHint"]],
        [&signup["checkoutUrl"], &signup["pricingHint"]]
    );

    assert!(customer.post("/checkout", json!({})).await.message().contains("small, large"));
    assert_eq!(
        customer.post("/checkout", json!({"pack": "small"})).await.expect(200)["url"],
        "https://checkout.example/cs_1"
    );
    let request = stripe.received().remove(0);
    let form = stripe.received()[0].form();
    assert_eq!(
        [
            &request.path,
            &form["mode"],
            &form["line_items[0][price_data][unit_amount]"],
            &form["customer_email"]
        ],
        ["/v1/checkout/sessions", "payment", "900", "ada@example.com"]
    );
    let metadata = json!({
        "paygate_account_id": form["metadata[paygate_account_id]"],
        "paygate_credits": form["metadata[paygate_credits]"],
    });
    events
        .send(
            &fleet,
            "checkout.session.completed",
            &json!({
                "id": "cs_1",
                "mode": "payment",
                "payment_status": "paid",
                "metadata": metadata,
            }),
        )
        .await;

    assert!(customer.call("echo").await.is_served());
    fleet.usage().await;
    let usage = customer.get("/account/usage?days=7").await.expect(200);
    assert_eq!(
        (customer.credits().await, &usage["perTool"]["echo"]),
        (999, &json!({"calls": 4, "credits": 3, "denied": 1}))
    );
    assert_eq!(
        usage["perDay"]
            .as_object()
            .unwrap()
            .values()
            .map(|day| day["credits"].as_u64().unwrap())
            .sum::<u64>(),
        3
    );
    stripe.answer_with(500);
    assert_eq!(customer.post("/checkout", json!({"pack": "large"})).await.status, 502);
}

async fn an_address_gets_one_grant_however_it_is_written_and_a_client_is_throttled(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig
        .start(
            &server,
            json!({"signup": {"freeCredits": 5, "perMinute": 8}, "trustedProxies": "127.0.0.1"}),
        )
        .await;
    let sign_up = async |email: &str, from| {
        fleet
            .anonymous()
            .with_header("x-forwarded-for", from)
            .post("/signup", json!({"email": email}))
            .await
    };

    let spellings =
        ["ada@example.com", " ADA@Example.com\n", "a da@example.com.", "ada\u{200b}@example.com"];
    let (granted, refused): (Vec<_>, Vec<_>) =
        join_all(spellings.map(|email| sign_up(email, "192.0.2.1")))
            .await
            .into_iter()
            .partition(|answer| answer.status == 201);

    assert!(
        granted.len() == 1
            && refused.iter().all(|answer| answer.status == 409 && !answer.text.contains("pg_"))
    );
    let customer = fleet.with_key(granted[0].body["key"].as_str().unwrap());
    fleet.admin().post("/topup", json!({"key": customer.key(), "credits": 10})).await.expect(200);
    assert_eq!(customer.flood("echo", 2).await, 2);
    let own = customer.get("/account").await.expect(200);
    assert_eq!([&own["credits"], &own["freeCredits"]], [13, 3]);

    let others: Vec<_> = (0..10).map(|index| format!("user{index}@example.com")).collect();
    let answers = join_all(others.iter().map(|email| sign_up(email, "192.0.2.1"))).await;
    assert_eq!(answers.iter().filter(|answer| answer.status == 429).count(), 6);
    assert_eq!(
        [
            sign_up("new@example.com", "192.0.2.2").await.status,
            sign_up("nobody", "192.0.2.2").await.status
        ],
        [201, 400]
    );
}

async fn an_account_has_one_balance_for_its_keys_and_a_rotation_ends_them_all(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let body = json!({"userId": "u1", "email": "u@example.com", "namespace": "shop", "credits": 5});
    let admin = fleet.admin();
    let (mut made, again) =
        tokio::join!(admin.post("/accounts", body.clone()), admin.post("/accounts", body.clone()));
    assert_eq!(made.status + again.status, 201 + 409);
    let id = made.body["id"].take().as_str().or(again.body["id"].as_str()).unwrap().to_owned();
    let issue = async |more| {
        fleet.with_key(
            admin.post("/accounts/keys", merged(json!({"accountId": id}), more)).await.expect(201)
                ["key"]
                .as_str()
                .unwrap(),
        )
    };
    let lasting = issue(json!({})).await;
    let expiring = issue(json!({"expiresAt": "2099-01-01"})).await;
    let purchase = json!({
        "accountId": id,
        "credits": 3,
        "externalRef": "wire-7",
        "provider": "bank",
        "amount": 300,
    });
    for (body, status) in [
        (purchase.clone(), 200),
        (purchase.clone(), 200),
        (merged(purchase, json!({"credits": 4})), 409),
    ] {
        admin.post("/accounts/credit", body).await.expect(status);
    }
    let (first, second) = tokio::join!(lasting.flood("echo", 3), expiring.flood("echo", 3));
    let token = fleet.with_key(
        admin.post("/tokens", json!({"key": lasting.key()})).await.expect(201)["token"]
            .as_str()
            .unwrap(),
    );
    assert_eq!((first + second, token.post("/account/rotate", json!({})).await.status), (6, 403));

    let rotated = fleet.with_key(
        expiring.post("/account/rotate", json!({})).await.expect(200)["key"].as_str().unwrap(),
    );

    assert_eq!(
        [
            lasting.flood("echo", 2).await,
            expiring.flood("echo", 2).await,
            token.flood("echo", 2).await,
            rotated.flood("echo", 3).await
        ],
        [0, 0, 0, 2]
    );
    let account = fleet.get(&format!("/accounts/{id}")).await.expect(200);
    assert_eq!(
        json!([
            account["totalSpent"],
            account["keys"][2]["expiresAt"],
            account["keys"][0]["active"]
        ]),
        json!([8, "2099-01-01T00:00:00.000Z", false])
    );
    assert_eq!(
        fleet.get(&format!("/accounts/{id}/purchases")).await.body["purchases"][0]["externalRef"],
        "wire-7"
    );
    for (query, count) in
        [("", 1), ("namespace=shop&userId=u1", 1), ("userId=u1", 0), ("namespace=other", 0)]
    {
        assert_eq!(fleet.get(&format!("/accounts?{query}")).await.body["count"], count, "{query}");
    }
    admin.post("/accounts", json!({"namespace": "not valid"})).await.expect(400);
}

async fn a_preview_gives_the_price_and_takes_nothing(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig
        .start(
            &server,
            json!({"toolPricing": {"priced": {"creditsPerCall": 5, "creditsPerKbInput": 2}}}),
        )
        .await;
    let customer = fleet.customer_with(json!({"credits": 50, "deniedTools": ["env"]})).await;
    let preview = async |method, params| {
        customer
            .post("/account/preview", json!({"jsonrpc": "2.0", "method": method, "params": params}))
            .await
            .expect(200)
    };
    let call = json!({"name": "priced", "arguments": {"text": "x".repeat(2000)}});

    assert_eq!(preview("tools/call", call.clone()).await, json!({"cost": 9}));
    assert_eq!(
        preview("tools/call_batch", json!({"calls": [call, {"name": "env"}]})).await,
        json!({"cost": 10, "refusal": "tool_denied: env is in deniedTools"})
    );
    assert_eq!(preview("tools/list", json!({})).await, json!({"cost": null}));

    customer.rpc("tools/call", call).await.result();
    assert_eq!(customer.credits().await, 41);
}

async fn of_many_requests_for_one_user_id_at_once_only_one_makes_the_account(rig: Rig<'_>) {
    let fleet = rig.start_with(json!({})).await;
    let admin = fleet.admin();

    for user in 0..20 {
        let ask = |credits| {
            admin.post("/accounts", json!({"userId": format!("u{user}"), "credits": credits}))
        };
        let answers = join_all((1..=6).map(ask)).await;

        let made: Vec<_> = (1..).zip(&answers).filter(|(_, answer)| answer.status == 201).collect();
        assert_eq!(made.len(), 1);
        assert_eq!(made[0].1.body["credits"], made[0].0);
    }
}

#[tokio::test]
async fn what_is_not_configured_is_not_found() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({})).await;
    let customer = fleet.customer(1).await;

    for path in ["/signup", "/checkout", "/stripe/webhook", "/oauth/register"] {
        customer.post(path, json!({"email": "a@example.com"})).await.expect(404);
    }
    for path in
        ["/.well-known/oauth-authorization-server", "/.well-known/oauth-protected-resource/mcp"]
    {
        customer.get(path).await.expect(404);
    }
}
