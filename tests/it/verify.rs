//! `paygate verify`, and how a node serves other accounts when one book is damaged.

use crate::harness::*;

async fn account_with_calls(fleet: &Fleet) -> (Client, String) {
    let created = fleet.admin().post("/keys", json!({"credits": 10})).await.expect(201);
    let customer = fleet.with_key(created["key"].as_str().unwrap());
    assert_eq!(customer.flood("echo", 3).await, 3);
    (customer, created["accountId"].as_str().unwrap().to_owned())
}

on_both_stores_and_cluster!(sound_books_pass);

async fn sound_books_pass(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let mut fleet = rig.start(&server, json!({})).await;
    join_all((0..2).map(|_| account_with_calls(&fleet))).await;
    fleet.usage().await;
    fleet.nodes.clear();

    let (passed, printed) = fleet.verify().await;

    assert!(
        passed && printed.contains("2 account(s): 20 credits in, 6 out, 14 held, 0 owed"),
        "{printed}"
    );
}

#[tokio::test]
async fn each_fault_is_named_with_its_account() {
    let server = Server::stdio(&[]);
    let fleet = Rig::redis().start(&server, json!({})).await;
    let redis = fleet.redis.as_ref().unwrap();
    let accounts = join_all((0..5).map(|_| account_with_calls(&fleet))).await;
    let [(_, tampered), (_, evicted), (_, garbled), (holder, stranded), (_, sound)] = &accounts[..]
    else {
        panic!()
    };
    let _open = holder.streaming().start_call("progress", json!({"ms": 60_000})).await;
    fleet.usage().await;
    join_all(fleet.nodes.iter().map(|node| node.process.kill())).await;
    let book = |account| redis.run(&format!("keys *:book:{account}"));
    redis.cli(&[
        "eval",
        "redis.call('SETRANGE', KEYS[1], 16, struct.pack('<d', 99))",
        "1",
        &book(tampered),
    ]);
    redis.cli(&["del", &book(evicted)]);
    redis.cli(&["set", &book(garbled), "junk"]);
    for leases in redis.run("keys *:nodes").lines() {
        redis.run(&format!("zunionstore {leases} 1 {leases} weights 0.5"));
    }
    let transfer = json!({
        "id": "0".repeat(64),
        "from": tampered,
        "to": evicted,
        "amount": 2,
        "startedAt": "2020-01-01",
    });
    for partition in
        redis.run("keys *:nodes").lines().map(|leases| leases.trim_end_matches("nodes"))
    {
        redis.cli(&[
            "hset",
            &format!("{partition}record:transfer:{:064}", 0),
            "version",
            "1",
            "body",
            &transfer.to_string(),
        ]);
        redis.run(&format!("zadd {partition}index:transfer 0 0.{:064}", 0));
    }

    let (passed, printed) = fleet.verify().await;

    for fault in [
        format!("{tampered}: its balance is 99, but 10 came in and 3 went out"),
        format!("{evicted}: its book is missing"),
        format!("{garbled}: the store holds an unreadable book"),
        format!("{stranded}: 1 credits are held by node"),
        format!("{tampered}: a transfer of 2 credits to {evicted}"),
    ] {
        assert!(printed.contains(&fault), "{fault}\n{printed}");
    }
    assert!(!passed && !printed.contains(sound) && printed.contains("5 fault(s)"), "{printed}");
}

#[tokio::test]
async fn it_makes_no_store_where_there_is_none() {
    let redis = redis::RedisServer::start();
    let dir = tempfile::tempdir().unwrap();

    for flags in [&[][..], &["--redis-url", &redis.url()]] {
        let (passed, printed) =
            Process::run(paygate().arg("verify").args(flags).current_dir(&dir)).await;
        assert!(!passed && printed.contains("no store"), "{printed}");
    }

    assert_eq!((redis.run("dbsize"), dir.path().read_dir().unwrap().count()), ("0".into(), 0));
}

#[tokio::test]
async fn a_damaged_book_stops_no_other_account() {
    let server = Server::stdio(&[]);
    let fleet = Rig::redis().start(&server, json!({"redisPartitions": 1})).await;
    let (damaged, account) = account_with_calls(&fleet).await;
    let sound = fleet.customer(100).await;
    let redis = fleet.redis.as_ref().unwrap();
    redis.cli(&["set", &redis.run(&format!("keys *:book:{account}")), "junk"]);

    assert_eq!(tokio::join!(damaged.flood("echo", 30), sound.flood("echo", 30)), (0, 30));

    assert_eq!(sound.credits().await, 70);
}
