//! The official conformance suite, through two nodes that take turns request by request.

use std::collections::BTreeMap;
use std::process::Command;

use tempfile::TempDir;
use tokio::sync::OnceCell;

use crate::harness::*;

/// Each revision, and how many checks the reference server passes outside the task scenarios.
const REVISIONS: [(&str, usize); 2] = [("2025-11-25", 84), ("2026-07-28", 152)];

/// The checks of HTTP's own streams, which a server on stdio does not have.
/// `docs/protocol.md` lists them.
const NOT_ON_STDIO: [&str; 4] = [
    "server-sse-streams-functional",
    "server-sse-disconnect-resume",
    "server-sse-priming-event",
    "server-sse-retry-field",
];

/// How often each check of each scenario ended with each status.
type Checks = BTreeMap<(String, String, String), usize>;

fn reference() -> (String, String) {
    (
        installed("tests/clients/venv/bin/python"),
        installed("tests/clients/venv/everything_server.py"),
    )
}

async fn reference_on_http() -> (Process, String) {
    let (python, script) = reference();
    let port = redis::free_port();
    let process = Process::spawn(Command::new(python).args([&script, "--port", &port.to_string()]));
    process.line_after("Uvicorn running").await;
    (process, format!("http://127.0.0.1:{port}/mcp"))
}

async fn run_suite(url: &str, revision: &str) -> Checks {
    let results = TempDir::new().unwrap();
    let mut checks = Checks::new();
    let mut suite = Command::new(installed("tests/clients/node_modules/node/bin/node"));
    suite.args([
        &installed("tests/clients/node_modules/.bin/conformance"),
        "server",
        "--url",
        url,
        "--requirements",
        revision,
    ]);
    // Its exit code misses some failures, so the results are read instead.
    Process::run(suite.arg("-o").arg(results.path())).await;

    for folder in results.path().read_dir().unwrap().map(Result::unwrap) {
        let name = folder.file_name().into_string().unwrap();
        let scenario = name.split("-20").next().unwrap().trim_start_matches("server-");
        let written: Vec<Value> =
            serde_json::from_slice(&std::fs::read(folder.path().join("checks.json")).unwrap())
                .unwrap();
        for check in written {
            let [id, status] =
                ["id", "status"].map(|field| check[field].as_str().unwrap().to_owned());
            if ["FAILURE", "WARNING"].contains(&status.as_str()) && !scenario.starts_with("tasks-")
            {
                eprintln!("{scenario}: {check}");
            }
            *checks.entry((scenario.to_owned(), id, status)).or_default() += 1;
        }
    }
    checks
}

/// Each revision's checks with no gate in between. Both tests compare with them, so they run once.
async fn direct_checks() -> &'static [Checks] {
    static CHECKS: OnceCell<Vec<Checks>> = OnceCell::const_new();
    let run = async || {
        let (_server, url) = reference_on_http().await;
        let mut checks = Vec::new();
        for (revision, _) in REVISIONS {
            checks.push(run_suite(&url, revision).await);
        }
        checks
    };
    CHECKS.get_or_init(run).await
}

/// Runs both revisions through the gate, and returns the checks that pass only directly.
async fn regressions(config: Value, excused: &[&str]) -> Vec<String> {
    let fleet = Rig::redis().start_with(config).await;
    let (_balancer, url) = fleet.balanced(fleet.customer(100_000).await.key()).await;
    let mut lost = Vec::new();
    for ((revision, expected), direct) in REVISIONS.into_iter().zip(direct_checks().await) {
        let gated = run_suite(&url, revision).await;
        // The reference server has no tasks, and fails most of those scenarios itself.
        let count = |checks: &Checks, status| -> usize {
            checks
                .iter()
                .filter(|(key, _)| key.2 == status && !key.0.starts_with("tasks-"))
                .map(|(_, count)| count)
                .sum()
        };
        assert_eq!(count(direct, "SUCCESS"), expected);
        let mut applicable = gated.clone();
        applicable.retain(|key, _| !excused.contains(&key.1.as_str()));
        assert_eq!(
            [count(&applicable, "FAILURE"), count(&applicable, "WARNING")],
            [0, 0],
            "{revision}"
        );
        let is_lost = |(key, count): &(&(String, String, String), &usize)| {
            key.2 == "SUCCESS" && gated.get(*key) < Some(*count)
        };
        lost.extend(direct.iter().filter(is_lost).map(|(key, _)| key.1.clone()));
    }
    lost
}

#[tokio::test]
async fn over_http_every_check_that_passes_directly_passes_through_the_gate() {
    let _cpu = CPU_HEAVY_LOCK.lock().await;
    let (_server, url) = reference_on_http().await;

    assert_eq!(regressions(json!({"remoteUrl": url}), &[]).await, [""; 0]);
}

#[tokio::test]
async fn over_stdio_only_the_checks_of_http_streams_do_not_apply() {
    let _cpu = CPU_HEAVY_LOCK.lock().await;
    let (python, script) = reference();
    let on_stdio = "import runpy, sys; runpy.run_path(sys.argv[1])['mcp'].run()";
    let config = json!({
        "serverCommand": python,
        "serverArgs": ["-c", on_stdio, script],
        "isolate": "session",
        "allowRoots": true,
    });

    assert_eq!(regressions(config, &NOT_ON_STDIO).await, NOT_ON_STDIO);
}
