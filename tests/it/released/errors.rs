//! The statuses and error codes that clients match on, which `/openapi.json` does not list.

use reqwest::Method;

use super::snapshot::{Entries, Snapshot};
use crate::harness::*;

/// The status, then each code that the body has, in whichever API's format it is.
fn codes(answer: &Answer) -> String {
    let places = ["/error", "/error/code", "/error/reason", "/error/data/reason", "/reason"];
    let codes = places.iter().filter_map(|place| match answer.body.pointer(place)? {
        Value::Number(code) => Some(code.to_string()),
        Value::String(code) if !code.contains(' ') => Some(code.clone()),
        _ => None,
    });
    codes.fold(answer.status.to_string(), |all, code| format!("{all} {code}"))
}

/// Each is refused within two calls of 2 credits.
async fn restricted_customers(fleet: &Fleet) -> Vec<Client> {
    let mut customers = vec![fleet.anonymous(), fleet.with_key("pg_unknown")];
    for key in [
        json!({"credits": 1}),
        json!({"expiresAt": "2020-01-01"}),
        json!({"ipAllowlist": ["192.0.2.1"]}),
        json!({"allowedTools": ["other"]}),
        json!({"deniedTools": ["echo", "/data"]}),
        json!({"spendingLimit": 1}),
        json!({"quota": {"dailyCallLimit": 1}}),
        json!({"quota": {"monthlyCallLimit": 1}}),
        json!({"quota": {"dailyCreditLimit": 1}}),
        json!({"quota": {"monthlyCreditLimit": 1}}),
    ] {
        customers.push(fleet.customer_with(merged(json!({"credits": 100}), key)).await);
    }
    for team in [
        json!({"budget": 1}),
        json!({"quota": {"dailyCallLimit": 1}}),
        json!({"quota": {"monthlyCallLimit": 1}}),
        json!({"quota": {"dailyCreditLimit": 1}}),
        json!({"quota": {"monthlyCreditLimit": 1}}),
    ] {
        let member = fleet.customer(100).await;
        fleet.team(team, &[&member]).await;
        customers.push(member);
    }
    for group in
        [json!({"rateLimitPerMin": 1}), json!({"toolPricing": {"echo": {"rateLimitPerMin": 1}}})]
    {
        let member = fleet.customer(100).await;
        fleet.group(group, &member).await;
        customers.push(member);
    }
    let customer = fleet.customer(100).await;
    let scope = json!({"key": customer.key(), "allowedTools": ["other"]});
    let token = fleet.admin().post("/tokens", scope).await.expect(201)["token"].take();
    customers.push(fleet.with_key(token.as_str().unwrap()));
    let suspended = fleet.customer(100).await;
    fleet.admin().post("/keys/suspend", json!({"key": suspended.key()})).await.expect(200);
    customers.push(suspended);
    customers
}

async fn add_gate_errors(entries: &mut Entries, fleet: &Fleet) {
    for customer in restricted_customers(fleet).await {
        customer.call("echo").await;
        entries.insert(format!("/mcp refuses with {}", codes(&customer.call("echo").await)));
        let answer = customer.get("/data").await;
        if answer.status != 200 {
            entries.insert(format!("a REST route refuses with {}", codes(&answer)));
        }
    }
    let customer = fleet.customer(100).await;
    let future_client = customer.modern().with_header("mcp-protocol-version", "2099-01-01");
    for (fault, answer) in [
        ("broken JSON", customer.post_raw("{").await),
        ("an array", customer.post_raw("[]").await),
        ("a call with no name", customer.rpc("tools/call", json!({})).await),
        ("a method of the other era", customer.modern().rpc("ping", json!({})).await),
        ("a header that disagrees", future_client.call("echo").await),
    ] {
        entries.insert(format!("/mcp answers {fault} with {}", codes(&answer)));
    }
}

/// Sends each route of the billing API, the relay and OAuth a request with no fields.
async fn add_api_errors(entries: &mut Entries, fleet: &Fleet) {
    let developer = json!({"name": "dev", "role": "developer", "namespace": "acme"});
    let developer = fleet.admin().post("/admin/keys", developer).await.expect(201)["key"].take();
    let login = json!({"email": "ann@example.com", "password": "long enough"});
    let register = async || fleet.anonymous().post("/api/auth/register", login.clone()).await;
    let agent = register().await.expect(201)["apiKey"].take();
    entries.insert(format!("/api/auth/register POST, repeated: {}", codes(&register().await)));
    let with_key = fleet
        .with_key(developer.as_str().unwrap())
        .with_header("x-pag0-api-key", agent.as_str().unwrap());

    let paths = fleet.get("/openapi.json").await.expect(200)["paths"].take();
    for (path, operations) in paths.as_object().unwrap() {
        if !["/v1/", "/api/", "/proxy", "/oauth/"].iter().any(|prefix| path.starts_with(prefix)) {
            continue;
        }
        for method in operations.as_object().unwrap().keys() {
            let method: Method = method.to_uppercase().parse().unwrap();
            for (caller, client) in [("no key", &fleet.anonymous()), ("a key", &with_key)] {
                let answer = client.send(method.clone(), &path.replace("{id}", "x"), "{}").await;
                if answer.status >= 400 {
                    entries.insert(format!("{path} {method}, with {caller}: {}", codes(&answer)));
                }
            }
        }
    }
}

#[tokio::test]
async fn every_error_keeps_its_status_and_code() {
    let server = Server::stdio(&[]);
    let api = Peer::answering(200).await;
    let config = json!({
        "defaultCreditsPerCall": 2,
        "routes": [{"prefix": "/data", "url": api.url}],
    });
    let gate = Rig::sqlite().start(&server, config).await;
    let apis = Rig::sqlite().start_with(json!({"oauth": {}, "relay": {}})).await;
    let mut entries = Entries::new();

    add_gate_errors(&mut entries, &gate).await;
    add_api_errors(&mut entries, &apis).await;

    Snapshot::read("errors.txt").assert_kept_in(&entries);
}
