//! Lua plugins, loaded from the config file.

use tempfile::TempDir;

use crate::harness::*;

/// Each source is the body of a plugin's table.
async fn start(rig: Rig<'_>, server: &Server, sources: &[&str]) -> (Fleet, TempDir) {
    let folder = TempDir::new().unwrap();
    let write = |(index, source): (usize, &&str)| {
        let path = folder.path().join(format!("plugin{index}.lua"));
        std::fs::write(&path, format!("return {{ {source} }}")).unwrap();
        path
    };
    let plugins: Vec<_> = sources.iter().enumerate().map(write).collect();
    (
        rig.start(
            server,
            json!({"plugins": plugins, "toolPricing": {"priced": {"creditsPerCall": 5}}}),
        )
        .await,
        folder,
    )
}

on_both_stores!(
    the_example_plugin_refuses_prices_redacts_and_serves,
    money_follows_the_final_decision
);

async fn the_example_plugin_refuses_prices_redacts_and_serves(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"plugins": [project("examples/house_rules.lua")]})).await;
    let customer = fleet.customer(10).await.at(fleet.pair().0);

    assert_eq!(customer.call("env").await.refusal(), "plugin_denied: this tool is not for sale");
    assert_eq!(
        customer.call_with("echo", json!({"text": "my sk_123", "rush": true})).await.tool_text(),
        "my [removed]"
    );
    let batch = customer
        .rpc(
            "tools/call_batch",
            json!({"calls": [{"name": "echo", "arguments": {"text": "sk_1"}}]}),
        )
        .await
        .result();
    assert_eq!(batch["results"][0]["result"]["content"][0]["text"], "[removed]");
    assert!(customer.call("raw").await.text.contains(r#""n":9223372036854775807,"f":1.10"#));

    let hidden = r#"{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "echo", "arguments": {"rush": true, "x": 1e999}}}"#;
    assert!(customer.post_raw(hidden).await.refusal().ends_with("plugins can read"));

    assert_eq!(customer.credits().await, 6);
    assert_eq!(customer.get("/house/refusals").await.expect(200), json!({"refusals": 1}));
    customer.get("/house/other").await.expect(404);
    let hooks = ["beforeGate", "transformPrice", "onDeny", "afterToolCall", "onRequest"];
    let listed = json!({
        "plugins": [{"name": "house-rules", "version": "1.0.0", "hooks": hooks, "required": false}],
        "count": 1,
    });
    assert_eq!(fleet.get("/plugins").await.expect(200), listed);
}

async fn money_follows_the_final_decision(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let (fleet, _folder) = start(
        rig,
        &server,
        &[r#"
        afterGate = function(call, decision)
          if call.arguments.veto then return { allowed = false, reason = "vetoed" } end
          if call.arguments.pardon then return { allowed = true } end
          return decision
        end,
        beforeToolCall = function(call, request)
          request.params.name = call.arguments.become or request.params.name
          return request
        end,
        afterToolCall = function(call)
          if call.arguments.withhold then
            return { error = { code = -32000, message = "withheld" } }
          end
        end"#],
    )
    .await;
    let customer = fleet.customer_with(json!({"credits": 7, "deniedTools": ["count"]})).await;
    let call = async |arguments| customer.call_with("echo", arguments).await;

    assert_eq!(call(json!({"veto": true})).await.refusal(), "plugin_denied: vetoed");
    assert_eq!(call(json!({"withhold": true})).await.message(), "withheld");
    assert!(call(json!({"become": "count"})).await.refusal().starts_with("tool_denied"));
    assert_eq!(customer.credits().await, 7);
    assert_eq!(call(json!({"become": "priced"})).await.tool_text(), "priced");
    assert_eq!(
        call(json!({"become": "priced"})).await.refusal(),
        "insufficient_credits: need 5, have 2"
    );
    assert_eq!(customer.call_with("priced", json!({"pardon": true})).await.tool_text(), "priced");

    assert_eq!((customer.credits().await, fleet.usage().await.1, server.calls()), (2, 5, 3));
}

#[tokio::test]
async fn the_first_answer_stands_and_changes_cascade_in_order() {
    let plugin = |name, price| {
        format!(
            r#"
            beforeGate = function(call)
              if call.toolName == "count" then
                return {{ allowed = {price} == 2, reason = "{name}" }}
              end
            end,
            transformPrice = function() return {price} end,
            beforeToolCall = function(call)
              call.request.params.arguments.text = call.request.params.arguments.text .. "{name}"
              return call.request
            end,
            onStart = function() print("start {name}") end,
            onStop = function() print("stop {name}") end"#
        )
    };
    let server = Server::stdio(&[]);
    let (fleet, _folder) = start(Rig::sqlite(), &server, &[&plugin("a", 2), &plugin("b", 3)]).await;
    let customer = fleet.customer(10).await;

    assert_eq!(customer.call("echo").await.tool_text(), "hiab");
    assert!(fleet.anonymous().call("count").await.is_served());
    assert_eq!(customer.credits().await, 8);

    let node = &fleet.nodes[0].process;
    node.signal(rustix::process::Signal::TERM);
    node.wait().await;
    assert!(
        ["start a", "start b", "stop b", "stop a"]
            .map(|printed| node.output().find(printed).unwrap())
            .is_sorted()
    );
}

#[tokio::test]
async fn a_plugin_that_runs_away_stops_no_other_caller() {
    let runaway_hook = r#"beforeToolCall = function(call)
        local act = call.arguments.act
        if act == "loop" then while true do end end
        if act == "grow" then local text = "x" while true do text = text .. text end end
        if act == "recurse" then local function deeper() return 1 + deeper() end deeper() end
        if act == "escape" then
          return assert(io or os or package or load or dofile or debug or coroutine)
        end
        if act == "share" then
          local t = { ("x"):rep(1 << 16) } for _ = 1, 40 do t = { t, t } end json.encode(t)
        end
        if act == "nonsense" then return 7 end
      end"#;
    for is_required in [false, true] {
        let server = Server::stdio(&[]);
        let (fleet, _folder) =
            start(Rig::sqlite(), &server, &[&format!("required = {is_required}, {runaway_hook}")])
                .await;
        let culprit = fleet.customer(10).await;
        let other = fleet.customer(10).await;
        for act in ["loop", "grow", "recurse", "escape", "share", "nonsense"] {
            let (failed, served) =
                tokio::join!(culprit.call_with("echo", json!({"act": act})), other.call("echo"));
            assert_eq!(
                (failed.is_served(), served.is_served()),
                (!is_required, true),
                "{act}: {}",
                failed.text
            );
        }
        assert_eq!(culprit.credits().await, if is_required { 10 } else { 4 });
        eventually("each failure is logged", async || {
            fleet.logs().matches("a plugin failed").count() == 6
        })
        .await;
    }
}

#[tokio::test]
async fn a_plugin_that_cannot_load_is_named_before_anything_starts() {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("paygate.json"), r#"{"port": 0, "plugins": ["bad.lua"]}"#)
        .unwrap();
    for (source, why) in [
        ("return {", "bad:1"),
        ("return 1", "a table of hooks"),
        ("return { beforegate = print }", "beforegate"),
        ("while true do end", "too long"),
    ] {
        std::fs::write(folder.path().join("bad.lua"), source).unwrap();
        for command in ["validate", "serve"] {
            let (succeeded, printed) = Process::run(
                paygate().args([command, "--config"]).arg(folder.path().join("paygate.json")),
            )
            .await;
            assert!(
                !succeeded && printed.contains("bad.lua") && printed.contains(why),
                "{printed}"
            );
        }
    }
}

#[tokio::test]
async fn a_refusal_before_the_gate_shows_the_true_balance() {
    let server = Server::stdio(&[]);
    let refuse = "beforeGate = function() return { allowed = false } end";
    let (fleet, _folder) = start(Rig::sqlite(), &server, &[refuse]).await;

    let refused = fleet.customer(7).await.call("echo").await;

    assert_eq!(refused.body["error"]["data"]["remainingCredits"], 7);
    assert_eq!(refused.header("x-credits-remaining"), "7");
}
