//! Keys go out and come in as JSON and CSV.

use reqwest::Method;

use crate::harness::*;

const CLEAN_CSV: &str =
    "key,name,credits,active\npg_one,\"Café \"\"Zoë\"\", Ltd\",7,true\npg_two,plain,1500,false\n";

type Encoder = fn(&str) -> Vec<u8>;

async fn import(fleet: &Fleet, query: &str, file: impl Into<reqwest::Body>) -> Answer {
    let admin = fleet.admin().with_header("content-type", "text/csv");
    admin.send(Method::POST, &format!("/keys/import{query}"), file).await
}

/// Some fields of each key, by name.
async fn stored(fleet: &Fleet, fields: &[&str]) -> Vec<Value> {
    let mut keys = fleet.get("/keys").await.body.as_array().unwrap().clone();
    keys.sort_by_key(|key| key["name"].to_string());
    keys.iter().map(|key| fields.iter().map(|field| key[field].clone()).collect()).collect()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect()
}

on_both_stores!(
    csv_as_people_save_it_gives_the_same_keys,
    a_bad_row_is_named_and_the_rest_come_in,
    a_cut_row_or_an_open_quote_is_not_guessed_at,
    an_old_export_does_not_revive_a_key_that_its_account_has_forgotten
);
on_both_stores_and_cluster!(
    an_export_comes_back_whole_and_credits_each_account_once,
    an_overwrite_restores_rules_and_balance_once_and_keeps_the_history
);

async fn csv_as_people_save_it_gives_the_same_keys(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let semicolons = CLEAN_CSV.replace(',', ";").replace("; Ltd", ", Ltd");
    let forms: [Encoder; 9] = [
        |text| text.into(),
        |text| text.replace("1500", "1500.00").into(),
        |text| format!("\u{feff}{text}").into(),
        |text| utf16(text, u16::to_le_bytes),
        |text| utf16(text, u16::to_be_bytes),
        |text| text.replace('\n', "\r\n").into(),
        |text| {
            text.replace("key", "KEY")
                .replace("credits", " Credits ")
                .replace("true", "TRUE")
                .into()
        },
        |text| {
            format!(
                "\n{}",
                text.replace('\n', if text.contains(';') { "\n\n;;;\n" } else { "\n\n,,,\n" })
            )
            .into()
        },
        |text| format!("Our keys, as of May\n{text}").into(),
    ];

    for (number, (text, form)) in [CLEAN_CSV, &semicolons]
        .into_iter()
        .flat_map(|text| forms.map(|form| (text, form)))
        .enumerate()
    {
        let report = import(&fleet, "", form(&text.replace("pg_", &format!("pg_{number}"))))
            .await
            .expect(200);
        assert_eq!([&report["total"], &report["imported"]], [2, 2], "{number}: {report}");
    }

    let expected = [json!(["Café \"Zoë\", Ltd", 7, true]), json!(["plain", 1500, false])];
    assert_eq!(
        stored(&fleet, &["name", "credits", "active"]).await,
        expected.map(|key| vec![key; 18]).concat()
    );
}

async fn a_bad_row_is_named_and_the_rest_come_in(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;

    let report = import(&fleet, "", "key,credits\npg_a,lots\npg_b,5\nsk_c,5\npg_d,1,500\n")
        .await
        .expect(200);

    assert_eq!([&report["imported"], &report["errors"]], [1, 3]);
    for (index, line, cause) in
        [(0, 2, "credits"), (2, 4, "must start with pg_"), (3, 5, "3 cells")]
    {
        let row = &report["results"][index];
        assert!(row["line"] == line && row["error"].as_str().unwrap().contains(cause), "{row}");
    }
    assert!(import(&fleet, "", "a,b\n1,2\n").await.message().contains("No header found"));
}

async fn an_export_comes_back_whole_and_credits_each_account_once(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let from = rig.start(&server, json!({})).await;
    let rules = json!({
        "name": "=a",
        "deniedTools": ["env"],
        "quota": {"dailyCallLimit": 9},
        "tags": {"x": "y,z"},
        "namespace": "acme",
        "expiresIn": 900,
    });
    let first = from.customer_with(rules).await;
    let second = from
        .customer_with(
            json!({"name": "b", "accountId": from.get("/keys").await.body[0]["accountId"]}),
        )
        .await;
    first.flood("echo", 3).await;
    let fields = [
        "name",
        "credits",
        "totalSpent",
        "deniedTools",
        "quota",
        "tags",
        "namespace",
        "expiresAt",
        "accountId",
        "keyPrefix",
    ];

    for format in ["json", "csv"] {
        let file = from.get(&format!("/keys/export?format={format}")).await.text;
        let to = rig.start(&server, json!({})).await;
        assert_eq!(import(&to, "", file.clone()).await.expect(200)["imported"], 2);
        assert_eq!(stored(&to, &fields).await, stored(&from, &fields).await);

        to.with_key(second.key()).call("echo").await.result();
        assert_eq!(import(&to, "", file.clone()).await.expect(200)["skipped"], 2);
        assert_eq!(import(&to, "?mode=error", file.clone()).await.expect(200)["errors"], 2);
        assert_eq!(to.with_key(first.key()).credits().await, 96);
        assert_eq!(import(&to, "?mode=overwrite", file).await.expect(200)["overwritten"], 2);
        assert_eq!(to.with_key(first.key()).credits().await, 97);
    }
}

async fn a_cut_row_or_an_open_quote_is_not_guessed_at(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;

    let report = import(&fleet, "", "key,active,name\npg_a\npg_b,true,\"open\npg_c,true,c\n")
        .await
        .expect(200);

    assert_eq!([&report["imported"], &report["errors"]], [0, 2]);
}

async fn an_overwrite_restores_rules_and_balance_once_and_keeps_the_history(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let admin = fleet.admin().with_header("idempotency-key", "restore");
    let customer = fleet.customer(10).await;
    let backup = json!({"keys": fleet.get("/keys/export").await.body["keys"], "mode": "overwrite"});
    fleet
        .admin()
        .post("/keys/auto-topup", json!({"key": customer.key(), "threshold": 50, "amount": 99}))
        .await
        .expect(200);
    fleet.team(json!({"budget": 1}), &[&customer]).await;
    customer.call("echo").await.result();

    admin.post("/keys/import", backup.clone()).await.expect(200);
    assert_eq!(customer.flood("echo", 3).await, 3);
    admin.post("/keys/import", backup).await.expect(200);

    assert_eq!(
        stored(&fleet, &["credits", "totalSpent", "autoTopup", "team"]).await,
        [json!([7, 4, null, null])]
    );
}

async fn an_old_export_does_not_revive_a_key_that_its_account_has_forgotten(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let leaked = fleet.customer(10).await;
    let backup = fleet.get("/keys/export").await.text;
    let mut key = json!(leaked.key());
    for _ in 0..101 {
        key = fleet.admin().post("/keys/rotate", json!({"key": key})).await.expect(200)["newKey"]
            .take();
    }

    import(&fleet, "", backup).await.expect(200);

    assert_eq!(leaked.call("echo").await.refusal(), "invalid_api_key");
}
