//! Conditions and transactions.

use serde_json::json;

use crate::harness::Cluster;

const COLUMNS: &str = "--key id:int --value total:float --guarantee serializable";

#[test]
fn a_false_condition_exits_1_and_writes_nothing() {
    let cluster = Cluster::shared();
    cluster.run(&format!("relation create orders {COLUMNS}")).ok();
    cluster.run("write orders 1 9.5 --if-absent").ok();
    cluster.run("write orders 1 1 --if-absent").exits(1, &["already has a row"]);
    cluster.run("write orders 1 12 --if `total = 9.5`").ok();
    cluster.run("write orders 1 2 --if `total = 9.5`").exits(1, &["false"]);
    cluster.run("delete orders 1 --if `total < 0`").exits(1, &["false"]);
    assert_eq!(cluster.run("export orders").ok(), "{\"id\":1,\"total\":12.0}\n");
}

#[test]
fn a_write_or_a_delete_runs_once_for_each_id() {
    let cluster = Cluster::shared();
    cluster.run(&format!("relation create once {COLUMNS}")).ok();
    for command in ["write once 1 1 --if-absent", "write once 1 1", "delete once 1"] {
        let command = format!("{command} --request-id {}", quorate_client::new_request_id());
        cluster.run(&command).ok();
        cluster.run("write once 1 2").ok();
        cluster.run(&command).ok();
        assert_eq!(cluster.run("export once").ok(), "{\"id\":1,\"total\":2.0}\n", "{command}");
    }
    assert_eq!(cluster.run("relation drop once -o json").json(), [json!({"name": "once"})]);
}

#[test]
fn a_transaction_takes_one_branch_and_runs_once_for_each_id() {
    let cluster = Cluster::shared();
    cluster.run(&format!("relation create accounts {COLUMNS}")).ok();
    cluster.run("write accounts 1 100").ok();
    let transfer = json!({
        "if": [
            {"relation": "accounts", "key": {"id": 1}, "where": "total = 100"},
            {"relation": "accounts", "key": {"id": 2}, "exists": false},
        ],
        "then": [
            {"relation": "accounts", "write": {"id": 1, "total": 70}},
            {"relation": "accounts", "write": {"id": 2, "total": 30}, "ttl": "1h"},
            {"relation": "accounts", "read": {"id": 1}},
        ],
        "else": [{"relation": "accounts", "read": {"id": 2}}],
    })
    .to_string();
    let first =
        cluster.feed("txn --file - -o json", format!("\u{feff}{transfer}")).json().remove(0);
    assert_eq!(first["reads"][0]["row"], json!({"id": 1, "total": 100.0}));
    let again =
        format!("txn --file - -o json --request-id {}", first["request_id"].as_str().unwrap());
    assert_eq!(cluster.feed(&again, &transfer).json(), [first]);
    assert!(cluster.feed("txn --file -", &transfer).exits(1, &["else"]).contains("\"total\":30.0"));

    let mistakes = [
        (transfer.replace("then", "than"), "than"),
        (
            transfer.replace("\"exists\":false", "\"exists\":false,\"where\":\"total = 1\""),
            "exactly one",
        ),
        (transfer.replace("{\"id\":2}", "{\"id\":2,\"total\":5}"), "only the key columns"),
        (transfer.replace("70", "\"70\""), "column total"),
        (String::new(), "JSON object"),
    ];
    for (file, cause) in mistakes {
        cluster.feed("txn --file -", file).exits(2, &[cause]);
    }
}
