//! The admin API answers with paygate-mcp's statuses and fields.

use crate::harness::*;

const LISTED_KEY: &str = "name credits totalSpent totalCalls createdAt lastUsedAt active \
    spendingLimit allowedTools deniedTools expiresAt tags ipAllowlist namespace quotaDailyCalls \
    quotaMonthlyCalls quotaDailyCredits quotaMonthlyCredits quotaLastResetDay quotaLastResetMonth \
    autoTopupTodayCount autoTopupLastResetDay keyPrefix expired";
const NEW_KEY: &str =
    "key name credits allowedTools deniedTools expiresAt tags ipAllowlist namespace message";
const TEAM: &str = "id name description memberKeys budget totalSpent quotaDailyCalls \
    quotaLastResetMonth tags createdAt active";
const GROUP: &str = "id name description allowedTools deniedTools rateLimitPerMin ipAllowlist \
    defaultCredits maxSpendingLimit tags createdAt active";
const TEMPLATE: &str = "name description credits allowedTools deniedTools ipAllowlist \
    spendingLimit tags namespace expiryTtlSeconds createdAt updatedAt";
const TALLY: &str = "calls credits denied";

/// A field is a name, or a path of names and indexes with slashes between.
#[track_caller]
fn has(body: &Value, fields: &str) {
    for field in fields.split_whitespace() {
        assert!(body.pointer(&format!("/{field}")).is_some(), "no {field} in {body}");
    }
}

/// An admin client that labels its JSON as a form, as curl does by default.
fn curl(fleet: &Fleet) -> Client {
    fleet.admin().with_header("content-type", "application/x-www-form-urlencoded")
}

on_both_stores!(keys, refusals_about_keys, reports);
on_both_stores_and_cluster!(templates_teams_and_groups);

async fn keys(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let admin = curl(&fleet);
    let other = fleet.customer(5).await;
    let made = admin
        .post("/keys", json!({"name": "a", "expiresIn": 3600, "tags": {"env": "prod"}}))
        .await
        .expect(201);
    let key = &made["key"];
    let unknown = json!("pg_unknown");
    has(&made, NEW_KEY);
    has(&admin.get("/keys").await.expect(200)[0], LISTED_KEY);
    has(
        &admin.get("/keys/expiring?within=604800").await.expect(200),
        "within count scanner/enabled scanner/thresholds keys/0/keyPrefix keys/0/name \
         keys/0/namespace keys/0/expiresAt keys/0/remainingSeconds keys/0/remainingHuman \
         keys/0/suspended",
    );
    has(
        &admin.post("/keys/search", json!({"tags": {"env": "prod"}})).await.expect(200),
        "count keys/0/keyPrefix",
    );

    for (path, mut body, status, fields) in [
        ("/topup", json!({"credits": 500}), 200, "credits message"),
        ("/keys/acl", json!({"allowedTools": ["echo"]}), 200, "allowedTools/0 deniedTools message"),
        ("/keys/expiry", json!({"expiresIn": 86400}), 200, "expiresAt message"),
        ("/keys/expiry", json!({"expiresAt": null}), 200, "expiresAt message"),
        (
            "/keys/quota",
            json!({"dailyCreditLimit": 50}),
            200,
            "quota/dailyCreditLimit quota/monthlyCallLimit message",
        ),
        ("/keys/quota", json!({"remove": true}), 200, "message"),
        ("/keys/tags", json!({"tags": {"env": null, "team": "x"}}), 200, "tags/team message"),
        ("/keys/ip", json!({"ips": ["192.168.1.0/24", "10.0.0.5"]}), 200, "ipAllowlist/1 message"),
        (
            "/keys/auto-topup",
            json!({"threshold": 100, "amount": 500, "maxDaily": 10}),
            200,
            "autoTopup/maxDaily message",
        ),
        ("/keys/auto-topup", json!({"disable": true}), 200, "autoTopup message"),
        ("/limits", json!({"spendingLimit": 500}), 200, "spendingLimit message"),
        ("/keys/alias", json!({"alias": "prod-backend"}), 200, "key alias message"),
        ("/keys/suspend", json!({"reason": "abuse"}), 200, "suspended message"),
        ("/keys/resume", json!({}), 200, "suspended message"),
        ("/keys/clone", json!({}), 201, &format!("{NEW_KEY} clonedFrom sourceName spendingLimit")),
        (
            "/tokens",
            json!({"ttl": 300}),
            201,
            "token expiresAt ttl parentKey allowedTools label message",
        ),
    ] {
        body["key"] = key.clone();
        has(&admin.post(path, body.clone()).await.expect(status), fields);
        body["key"] = unknown.clone();
        has(&admin.post(path, body).await.expect(404), "error");
        has(&admin.post(path, json!({})).await.expect(400), "error");
    }
    let moved = admin
        .post(
            "/keys/transfer",
            json!({"from": "prod-backend", "to": other.key(), "credits": 9, "memo": "m"}),
        )
        .await;
    has(
        &moved.expect(200),
        "transferred from/keyMasked from/balance from/credits to/balance memo message",
    );
    has(
        &admin.post("/keys/rotate", json!({"key": key})).await.expect(200),
        "newKey name credits message",
    );
    has(
        &admin.post("/keys/revoke", json!({"key": other.key()})).await.expect(200),
        "revoked message",
    );
    has(
        &admin.get("/keys/export").await.expect(200),
        "version exportedAt count keys/0/keyHash keys/0/accountId",
    );
    let imported = admin
        .post("/keys/import", json!({"keys": [{"key": "pg_abc123", "credits": 5}], "mode": "skip"}))
        .await;
    has(
        &imported.expect(200),
        "total imported overwritten skipped errors mode results/0/key results/0/name \
         results/0/status",
    );
}

async fn refusals_about_keys(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let admin = curl(&fleet);
    let [live, dead] = [fleet.customer(5).await, fleet.customer(5).await];
    let [live, dead] = [live.key(), dead.key()];
    admin.post("/keys/alias", json!({"key": dead, "alias": "taken"})).await.expect(200);
    assert_eq!(admin.post("/keys/alias", json!({"key": live, "alias": "taken"})).await.status, 400);
    admin.post("/keys/revoke", json!({"key": dead})).await.expect(200);

    for (path, body) in [
        ("/keys", json!({"credits": 0})),
        ("/keys", json!({"template": "none"})),
        ("/topup", json!({"key": live, "credits": 0})),
        ("/keys/transfer", json!({"from": live, "to": live, "credits": 1})),
        ("/keys/suspend", json!({"key": dead})),
        ("/keys/resume", json!({"key": live})),
        ("/keys/clone", json!({"key": dead})),
        ("/keys/alias", json!({"key": live, "alias": "no spaces"})),
        ("/keys/auto-topup", json!({"key": live, "threshold": 0, "amount": 1})),
        ("/keys/ip", json!({"key": live, "ips": ["10.0.0.0/33"]})),
        ("/keys/bulk", json!({"operations": []})),
        ("/keys/templates", json!({"name": "no spaces"})),
        ("/admin/keys", json!({"name": "x", "role": "king"})),
        ("/tokens/revoke", json!({"token": "pg_no"})),
    ] {
        has(&admin.post(path, body).await.expect(400), "error");
    }
}

async fn templates_teams_and_groups(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let admin = curl(&fleet);
    let customer = fleet.customer(5).await;
    let post = async |path, body, status| admin.post(path, body).await.expect(status);

    has(
        &post("/keys/templates", json!({"name": "free", "credits": 50}), 201).await["template"],
        TEMPLATE,
    );
    assert_eq!(
        post(
            "/keys/templates",
            json!({
                "name": "free",
                "namespace": "x",
            }),
            200
        )
        .await["template"]["credits"],
        50
    );
    has(&admin.get("/keys/templates").await.expect(200), "total templates/0/name");
    has(&post("/keys/templates/delete", json!({"name": "free"}), 200).await, "deleted name");
    post("/keys/templates/delete", json!({"name": "free"}), 404).await;

    let team =
        post("/teams", json!({"name": "Engineering", "budget": 100}), 201).await["team"].take();
    let member = json!({"teamId": team["id"], "apiKey": customer.key()});
    has(&team, TEAM);
    has(&post("/teams/assign", member.clone(), 200).await, "message");
    let updated =
        post("/teams/update", json!({"teamId": team["id"], "quota": {"dailyCalls": 7}}), 200).await;
    assert_eq!(updated["team"]["quota"]["dailyCallLimit"], 7);
    has(&admin.get("/teams").await.expect(200), "count teams/0/memberKeys/0");
    has(
        &admin
            .get(&format!("/teams/usage?teamId={}", team["id"].as_str().unwrap()))
            .await
            .expect(200),
        "teamId teamName memberCount totalBudget totalSpent remainingBudget members/0/keyMasked \
         members/0/name members/0/credits members/0/totalSpent members/0/totalCalls",
    );
    let rival = post("/teams", json!({"name": "Sales"}), 201).await["team"]["id"].take();
    assert_eq!(
        post("/teams/assign", json!({"teamId": rival, "key": customer.key()}), 400).await["error"],
        "key_already_in_team"
    );
    post("/teams/remove", member.clone(), 200).await;
    post("/teams/remove", member.clone(), 404).await;
    post("/teams/delete", member.clone(), 200).await;
    post("/teams/update", member.clone(), 404).await;
    assert_eq!(post("/teams/assign", member, 400).await["error"], "team_not_found");

    let group = post("/groups", json!({"name": "free"}), 201).await;
    let member = json!({"id": group["id"], "groupId": group["id"], "key": customer.key()});
    has(&group, &format!("{GROUP} toolPricing"));
    post("/groups", json!({"name": "free"}), 400).await;
    has(&post("/groups/assign", member.clone(), 200).await, "ok message");
    let listed = admin.get("/groups").await.expect(200);
    assert_eq!((&listed["count"], &listed["groups"][0]["memberCount"]), (&json!(1), &json!(1)));
    has(
        &post("/groups/update", json!({"id": group["id"], "rateLimitPerMin": 60}), 200).await,
        GROUP,
    );
    for path in ["/groups/remove", "/groups/delete"] {
        has(&post(path, member.clone(), 200).await, "ok message");
        post(path, member.clone(), 404).await;
    }
    post("/groups/update", member.clone(), 400).await;
    post("/groups/assign", member, 400).await;
}

async fn reports(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let customer = fleet.customer_with(json!({"name": "a", "credits": 1})).await;
    customer.flood("echo", 2).await;
    fleet.recovered().await;
    let get = async |path: &str| fleet.get(path).await.expect(200);

    let status = get("/status?namespace=default").await;
    has(
        &status,
        "name shadowMode activeKeys eventCount filteredNamespace usage/totalCalls \
         usage/totalCreditsSpent usage/totalDenied usage/denyReasons/insufficient_credits \
         config/defaultCreditsPerCall config/globalRateLimitPerMin config/toolPricing \
         config/refundOnFailure config/webhookUrl namespaces/0/namespace",
    );
    has(&status["keys"][0], LISTED_KEY);
    has(&status["usage"]["perTool"]["echo"], TALLY);
    has(&status["usage"]["perKey"]["a"], TALLY);
    has(
        &get("/namespaces").await["namespaces"][0],
        "namespace keyCount activeKeys totalCredits totalSpent",
    );
    let usage = get("/usage?since=2025-01-01T00:00:00Z").await;
    has(&usage, "count since");
    has(&usage["events"][0], "timestamp apiKey keyName tool creditsCharged allowed namespace");
    has(
        &get(&format!("/keys/usage?key={}", customer.key())).await,
        "key name credits active suspended since totalCalls totalAllowed totalDenied \
         totalCreditsSpent perTool/echo/calls denyReasons timeSeries/0/hour timeSeries/0/denied \
         recentEvents/1/tool",
    );
    let analytics = get("/analytics?granularity=daily&topN=5").await;
    has(
        &analytics,
        "from to granularity trend/current/calls trend/previous/calls trend/change/calls \
         toolBreakdown/0/tool",
    );
    has(&analytics["timeSeries"][0], "start end calls allowed denied credits");
    has(&analytics["tools"][0], "tool calls allowed denied credits successRate avgCreditsPerCall");
    has(&analytics["topConsumers"][0], "keyName calls credits denied topTool");
    has(
        &analytics["summary"],
        "totalCalls totalCredits totalDenied uniqueKeys uniqueTools successRate",
    );
    has(
        &get("/audit?types=key.created,gate.deny&limit=50").await,
        "total offset limit events/1/id events/1/timestamp events/1/type \
        events/1/actor events/1/message events/1/metadata",
    );
    has(&get("/audit/export").await, "count events/0/id");
    has(
        &get("/audit/stats").await,
        "totalEvents oldestEvent newestEvent eventsByType/key.created eventsLastHour eventsLast24h",
    );
}
