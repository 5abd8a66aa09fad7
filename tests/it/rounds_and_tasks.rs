//! Calls that outlast one request are charged once, and stay their caller's.

use crate::harness::*;

async fn round(client: &Client, arguments: &Value, state: &Value) -> Answer {
    client
        .rpc("tools/call", json!({"name": "rounds", "arguments": arguments, "requestState": state}))
        .await
}

async fn first_state(client: &Client, arguments: &Value) -> Value {
    client.call_with("rounds", arguments.clone()).await.result()["requestState"].take()
}

on_both_stores!(
    a_call_of_three_rounds_is_charged_once_on_any_nodes,
    no_crafted_continuation_is_free,
    a_round_that_fails_refunds_the_first,
    each_round_takes_a_place_in_the_rate_limit,
    a_task_is_charged_once_and_belongs_to_its_caller,
    a_failed_task_is_refunded_once,
    a_round_that_is_turned_away_refunds_nothing_and_can_be_tried_again
);

async fn a_call_of_three_rounds_is_charged_once_on_any_nodes(rig: Rig<'_>) {
    for server in Server::both(&["--era=modern"]).await {
        let fleet = rig.start(&server, json!({"defaultCreditsPerCall": 10})).await;
        let client = fleet.customer(10).await.modern();
        let arguments = json!({"rounds": 3});

        let state = first_state(&client, &arguments).await;
        let state = round(&client, &arguments, &state).await.result()["requestState"].take();

        assert_eq!(round(&client, &arguments, &state).await.tool_text(), "done in 3");
        let balance = client.get("/balance").await.body;
        assert_eq!([&balance["credits"], &balance["totalCalls"]], [0, 1]);
    }
}

async fn no_crafted_continuation_is_free(rig: Rig<'_>) {
    let server = Server::http(&["--era=modern"]).await;
    let fleet = rig.start(&server, json!({})).await;
    let client = fleet.customer(10).await.modern();
    let arguments = json!({"rounds": 2});
    let state = first_state(&client, &arguments).await;
    let altered = json!(format!("{}A", state.as_str().unwrap()));

    assert_eq!(
        round(&fleet.customer(1).await.modern(), &arguments, &state).await.error().1,
        -32602
    );
    assert_eq!(round(&client, &json!({"rounds": 1}), &state).await.error().1, -32602);
    assert_eq!(round(&client, &arguments, &altered).await.error().1, -32602);
    assert_eq!(
        client
            .rpc(
                "tools/call",
                json!({"name": "echo", "arguments": arguments, "requestState": state})
            )
            .await
            .error()
            .1,
        -32602
    );
    let replays = join_all((0..8).map(|_| round(&client, &arguments, &state))).await;
    assert_eq!(
        (replays.iter().filter(|answer| answer.is_served()).count(), server.calls()),
        (1, 2)
    );

    round(&client, &arguments, &json!(format!("2:{}", server.pids()[0]))).await.result();
    client.rpc("tools/call", json!({"name": "echo", "inputResponses": {}})).await.result();
    assert_eq!(client.credits().await, 7);
}

async fn a_round_that_fails_refunds_the_first(rig: Rig<'_>) {
    let server = Server::stdio(&["--era=modern"]);
    let fleet = rig.start(&server, json!({"refundOnFailure": true})).await;
    let client = fleet.customer(10).await.modern();
    let arguments = json!({"rounds": 2, "fail": true});
    let state = first_state(&client, &arguments).await;
    assert_eq!(client.credits().await, 9);

    assert_eq!(round(&client, &arguments, &state).await.header("x-credits-remaining"), "10");

    assert!(!round(&client, &arguments, &state).await.is_served());
    assert_eq!(client.credits().await, 10);
}

async fn each_round_takes_a_place_in_the_rate_limit(rig: Rig<'_>) {
    let server = Server::stdio(&["--era=modern"]);
    let fleet = rig.start(&server, json!({"globalRateLimitPerMin": 1})).await;
    let client = fleet.customer(10).await.modern();
    let arguments = json!({"rounds": 2});

    let state = first_state(&client, &arguments).await;

    assert_eq!(
        round(&client, &arguments, &state).await.refusal(),
        "rate_limited: 1 calls/min exceeded"
    );
}

async fn a_task_is_charged_once_and_belongs_to_its_caller(rig: Rig<'_>) {
    for server in Server::both(&["--era=both"]).await {
        let fleet = rig.start(&server, json!({})).await;
        let owner = fleet.customer(10).await;
        let stranger = fleet.customer(10).await;
        let legacy = owner
            .rpc(
                "tools/call",
                json!({
                    "name": "task",
                    "task": {},
                }),
            )
            .await
            .result()["task"]["taskId"]
            .take();
        let modern = owner.modern().call("task").await.result()["taskId"].take();

        for (owner, stranger, id) in
            [(&owner, &stranger, &legacy), (&owner.modern(), &stranger.modern(), &modern)]
        {
            for node in &fleet.nodes {
                assert_eq!(
                    owner.at(node).rpc("tasks/get", json!({"taskId": id})).await.result()["status"],
                    "completed"
                );
                assert_eq!(
                    stranger.at(node).rpc("tasks/get", json!({"taskId": id})).await.error().1,
                    -32602
                );
                assert_eq!(
                    fleet
                        .with_key(stranger.key())
                        .at(node)
                        .rpc("tasks/list", json!({}))
                        .await
                        .result()["tasks"],
                    json!([])
                );
            }
        }
        assert_eq!(owner.credits().await, 8);
    }
}

async fn a_failed_task_is_refunded_once(rig: Rig<'_>) {
    let server = Server::stdio(&["--era=modern"]);
    let fleet = rig.start(&server, json!({"refundOnFailure": true})).await;
    let client = fleet.customer(10).await.modern();
    let id = client.call_with("task", json!({"fail": true})).await.result()["taskId"].take();
    assert_eq!(client.credits().await, 9);

    join_all((0..8).map(|_| client.rpc("tasks/get", json!({"taskId": id})))).await;

    assert_eq!(client.credits().await, 10);
}

async fn a_round_that_is_turned_away_refunds_nothing_and_can_be_tried_again(rig: Rig<'_>) {
    let server = Server::http(&["--era=modern"]).await;
    let fleet = rig.start(&server, json!({})).await;
    let client = fleet.customer(10).await.modern();
    let arguments = json!({"rounds": 2});
    let state = first_state(&client, &arguments).await;
    let unfit = json!({
        "name": "rounds",
        "arguments": arguments,
        "requestState": state,
        "inputResponses": {"unfit": true},
    });

    assert_eq!(client.rpc("tools/call", unfit).await.error(), (400, -32021));

    assert_eq!(
        (round(&client, &arguments, &state).await.tool_text().as_str(), client.credits().await),
        ("done in 2", 9)
    );
}
