//! A node serves from what each released format stored. `tests/stored/record.py` wrote the data.

use crate::harness::redis::RedisServer;
use crate::harness::*;

const FORMAT_1: &str = "tests/stored/format-1";

#[tokio::test]
async fn a_sqlite_file_of_format_1_opens_whole() {
    let folder = copy_of("sqlite/paygate.db");
    serves_as_recorded("sqlite", json!({"stateFile": folder.path().join("paygate.db")})).await;
}

#[tokio::test]
async fn a_redis_of_format_1_opens_whole() {
    let folder = copy_of("redis/dump.rdb");
    let redis =
        RedisServer::start_as(|_| format!("redis-server --dir '{}'", folder.path().display()));
    serves_as_recorded("redis", json!({"redisUrl": redis.url()})).await;
}

fn copy_of(file: &str) -> tempfile::TempDir {
    let folder = tempfile::TempDir::new().unwrap();
    let name = file.rsplit('/').next().unwrap();
    std::fs::copy(project(&format!("{FORMAT_1}/{file}")), folder.path().join(name)).unwrap();
    folder
}

async fn serves_as_recorded(store: &str, place: Value) {
    let expected = std::fs::read(project(&format!("{FORMAT_1}/{store}/expected.json"))).unwrap();
    let expected: Value = serde_json::from_slice(&expected).unwrap();
    let config = merged(merged(expected["config"].clone(), place), json!({"adminKey": null}));
    let fleet = Rig::sqlite().start_with(config).await;

    let checks = expected["checks"].as_array().unwrap();
    assert!(checks.len() > 40);
    for check in checks {
        let [method, path] = ["method", "path"].map(|field| check[field].as_str().unwrap());
        let client = check["headers"]
            .as_object()
            .unwrap()
            .iter()
            .fold(fleet.anonymous(), |client, (name, value)| {
                client.with_header(name, value.as_str().unwrap())
            });
        let body = check.get("body").map(Value::to_string).unwrap_or_default();
        let answer = client.send(method.parse().unwrap(), path, body).await;
        assert_eq!(answer.status, check["status"], "{method} {path}: {}", answer.text);
        assert!(
            contains(&answer.body, &check["reply"]),
            "{method} {path}: {}\nlacks {}",
            answer.text,
            check["reply"]
        );
    }

    fleet.nodes[0].process.signal(rustix::process::Signal::TERM);
    fleet.nodes[0].process.wait().await;
    let (is_sound, findings) = fleet.verify().await;
    assert!(is_sound, "{findings}");
}

/// Extra fields are allowed, since a later version may add some.
fn contains(whole: &Value, part: &Value) -> bool {
    match (whole, part) {
        (_, Value::Object(fields)) => {
            fields.iter().all(|(name, field)| contains(&whole[name], field))
        }
        (Value::Array(whole), Value::Array(part)) => {
            whole.len() == part.len()
                && whole.iter().zip(part).all(|(whole, part)| contains(whole, part))
        }
        _ => whole == part,
    }
}
