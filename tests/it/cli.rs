//! The commands, as a person runs them.

use std::process::Command;

use tempfile::TempDir;

use crate::harness::*;

fn in_empty_folder(args: &[&str]) -> (Command, TempDir) {
    let mut command = paygate();
    let dir = TempDir::new().unwrap();
    command.args(args).current_dir(&dir).env("HOME", dir.path());
    (command, dir)
}

#[tokio::test]
async fn the_demo_needs_nothing_installed_and_its_curl_line_works() {
    let (mut command, dir) = in_empty_folder(&["demo", "--port=0"]);
    let node = Node::start(command.env("PATH", "")).await;

    let curl = format!("curl --noproxy '*' -sS {}", node.process.line_after("  curl").await);
    let (_, printed) = Process::run(Command::new("sh").args(["-c", &curl])).await;

    assert!(printed.contains(r#""text":"hello""#), "{printed}");
    let customer =
        node.client(node.process.line_after("Demo key").await.split(' ').next().unwrap());
    assert_eq!(customer.call_with("add", json!({"a": 2, "b": 3})).await.tool_text(), "5");
    assert_eq!((customer.credits().await, dir.path().read_dir().unwrap().count()), (998, 0));
}

#[tokio::test]
async fn the_generated_admin_key_is_shown_once_and_a_configured_one_replaces_it() {
    let server = Server::stdio(&[]);
    let (mut command, dir) = in_empty_folder(&["wrap", "--port=0", "--server", &server.command()]);
    let first = Node::start(&mut command).await;
    let key = first.process.line_after("Admin key").await.split(' ').next().unwrap().to_owned();
    let status =
        async |node: &Node| node.admin().with_header("x-admin-key", &key).get("/keys").await.status;
    assert!(
        first
            .process
            .line_after("Data")
            .await
            .contains(dir.path().join("paygate.db").to_str().unwrap())
    );
    drop(first);

    let second = Node::start(&mut command).await;
    assert!(!second.process.line_after("Admin key").await.contains(&key));
    assert_eq!(status(&second).await, 200);
    drop(second);

    assert_eq!(status(&Node::start(command.args(["--admin-key", ADMIN_KEY])).await).await, 401);
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let server = Server::stdio(&[]);
    let (mut command, dir) = in_empty_folder(&[
        "wrap",
        "--config=~/my config.json",
        "--price=7",
        "--server",
        &server.command(),
    ]);
    let file = json!({
        "port": 0,
        "name": "file",
        "defaultCreditsPerCall": 2,
        "globalRateLimitPerMin": 3,
        "stateFile": "~/deep/state.db",
    });
    std::fs::write(dir.path().join("my config.json"), format!("\u{feff}{file}")).unwrap();
    command.envs([
        ("PAYGATE_PRICE", "5"),
        ("PAYGATE_RATE_LIMIT", "0"),
        ("PAYGATE_NAME", ""),
        ("PAYGATE_SHADOW", "true"),
    ]);

    let node = Node::start(command.env("PAYGATE_REMOTE_URL", "http://127.0.0.1:1/")).await;

    let terms = node.admin().get("/.well-known/mcp-payment").await.body;
    let fields = ["defaultCreditsPerCall", "globalRateLimitPerMin", "serverName", "shadowMode"];
    assert_eq!(json!(fields.map(|field| &terms[field])), json!([7, 0, "file", true]));
    assert!(dir.path().join("deep/state.db").exists());
}

#[tokio::test]
async fn validate_reports_every_fault_at_once() {
    let (mut command, dir) = in_empty_folder(&["validate", "--config=paygate.json"]);
    let write = |config: Value| {
        std::fs::write(dir.path().join("paygate.json"), config.to_string()).unwrap()
    };

    write(json!({
        "serverCommand": "x",
        "port": 99999,
        "redisUrl": "http://:hunter2@x",
        "shadowMod": true,
    }));
    let (is_valid, printed) = Process::run(&mut command).await;
    assert!(!is_valid && !printed.contains("hunter2"));
    for expected in [
        "2 error(s)",
        "[port] Invalid port 99999",
        "[redisUrl]",
        "[shadowMod]",
        "nearest name is \"shadowMode\"",
    ] {
        assert!(printed.contains(expected), "{printed}");
    }

    write(json!({"serverCommand": "x"}));
    assert!(Process::run(&mut command).await.0);
}

#[tokio::test]
async fn a_dry_run_prints_prices_and_keeps_nothing() {
    let server = Server::stdio(&[]);
    let (mut command, dir) = in_empty_folder(&[
        "wrap",
        "--dry-run",
        "--tool-price=echo:5,ecko:1",
        "--server",
        &server.command(),
    ]);

    let (succeeded, printed) = Process::run(&mut command).await;

    assert!(
        succeeded
            && printed.contains("Discovered 20 tool(s)")
            && printed.contains("ecko has a price, but no server lists it"),
        "{printed}"
    );
    assert!(printed.lines().any(|line| line.split_whitespace().eq(["echo", "5", "60/min"])));
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
    assert!(!server.pids().into_iter().any(is_running));
}

#[tokio::test]
async fn a_start_that_cannot_work_says_why() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = format!("--port={}", taken.local_addr().unwrap().port());
    let redis = format!("--redis-url=redis://:hunter2@127.0.0.1:{}", redis::free_port());
    for (flags, cause) in [
        (&[][..], "No server to wrap"),
        (
            &["--server=no-such-program"],
            "no-such-program (stdio): the upstream server is unreachable",
        ),
        (&["--server=sh -c 'echo missing module >&2'"], "missing module"),
        (&["--server=sh -c 'oops"], "unclosed quote"),
        (&["--server=cat", "--price=-1"], "whole number"),
        (&["--server=cat", &port], "cannot listen"),
        (&["--server=cat", "--dry-run", &redis], "cannot connect to redis://127.0.0.1"),
    ] {
        let (mut command, _dir) = in_empty_folder(&["wrap", "--port=0"]);
        let (succeeded, printed) = Process::run(command.args(flags)).await;
        assert!(!succeeded && printed.contains(cause) && !printed.contains("hunter2"), "{printed}");
    }
}

#[tokio::test]
async fn json_logs_carry_the_id_of_the_request() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({"logFormat": "json"})).await;

    let failed = fleet.customer(1).await.call("crash").await;

    fleet.nodes[0].process.line_after("a call failed").await;
    let logs = fleet.logs();
    let line: Value =
        serde_json::from_str(logs.lines().find(|line| line.contains("a call failed")).unwrap())
            .unwrap();
    assert_eq!([&line["level"], &line["request_id"]], ["WARN", failed.header("x-request-id")]);
}

#[tokio::test]
async fn the_index_and_health_describe_the_node() {
    let server = Server::stdio(&[]);
    let fleet = Rig::redis().start(&server, json!({})).await;

    let index = fleet.anonymous().get("/").await.expect(200);
    let health = fleet.anonymous().get("/health").await.expect(200);

    assert_eq!(
        [&index["redis"], &index["version"]],
        [&json!(true), &json!(env!("CARGO_PKG_VERSION"))]
    );
    assert_eq!(
        [&health["status"], &health["redis"]],
        [&json!("healthy"), &json!({"connected": true, "pubsub": true})]
    );
}

#[tokio::test]
async fn bash_completes_commands_and_flags() {
    let script = r#"eval "$("$0" completions bash)"
        try() { COMP_WORDS=(paygate "$@"); COMP_CWORD=$#
            _paygate paygate "${!#}" "${COMP_WORDS[$# - 1]}"; echo "${COMPREPLY[*]}"; }
        try wr; try wrap --remote"#;

    let mut bash = std::process::Command::new("bash");
    let printed = Process::run(bash.args(["-c", script, env!("CARGO_BIN_EXE_paygate")])).await;

    assert_eq!(printed, (true, "wrap\n--remote-url\n".into()));
}
