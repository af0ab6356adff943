//! Updates, alone and in transactions.

use serde_json::json;

use crate::harness::Cluster;

const COLUMNS: &str = "--key page:string --value hits:int,load:float,note:string";

#[test]
fn an_update_makes_a_missing_row_and_keeps_its_expiry_unless_told() {
    let cluster = Cluster::shared();
    cluster.run(&format!("relation create visits {COLUMNS} --guarantee serializable")).ok();
    let update = |rest: &str| cluster.run(&format!("update visits home {rest} -o json"));
    update("--add hits=1 --if-exists").exits(1, &["no row"]);
    let made = update("--add hits=1 --set note=a=b").json();
    assert_eq!(made, [json!({"page": "home", "hits": 1, "load": null, "note": "a=b"})]);

    let expiry = update("--ttl 1h --meta").json()[0]["$expires_at"].clone();
    let row = update("--add hits=-3 --add load=0.5 --null note --meta").json().remove(0);
    assert!(expiry.is_string() && row["$expires_at"] == expiry, "{row}");
    assert_eq!([&row["hits"], &row["load"], &row["note"]], [&json!(-2), &json!(0.5), &json!(null)]);
    update("--add hits=1 --if `hits > 0`").exits(1, &["false"]);
    assert!(update("--no-ttl --meta").json()[0]["$expires_at"].is_null());

    let step =
        |page, hits| json!({"relation": "visits", "update": {"page": page}, "add": {"hits": hits}});
    let overflow = json!({"then": [step("other", 1), step("home", i64::MIN)]}).to_string();
    cluster.feed("txn --file -", overflow).exits(2, &["overflow"]);
    cluster
        .feed("txn --file -", json!({"then": [step("other", 5), step("home", 2)]}).to_string())
        .ok();
    let hits = cluster.run("export visits --select hits").json();
    assert_eq!(hits, [json!({"hits": 0}), json!({"hits": 5})]);
}

#[test]
fn a_bad_update_says_what_would_work_and_changes_nothing() {
    let cluster = Cluster::shared();
    cluster.run(&format!("relation create guarded {COLUMNS} --guarantee serializable")).ok();
    cluster.run(&format!("relation create loose {COLUMNS}")).ok();
    cluster.run(&format!("write guarded home {} 1e308 text", i64::MAX)).ok();
    let before = cluster.run("export guarded --meta").ok();
    for (change, words) in [
        ("--set hit=1", "hits"),
        ("--set page=other", "key column"),
        ("--add note=1", "set it instead"),
        ("--add hits=1 --set note=new", "overflow"),
        ("--add load=1e308", "overflow"),
        ("--add hits=0.5", "whole number"),
        ("--add hits=-1 --set hits=1", "twice"),
    ] {
        cluster.run(&format!("update guarded home {change}")).exits(2, &[words]);
    }
    cluster.run("update loose home --add hits=1").exits(2, &["tunable", "serializable"]);
    assert_eq!(cluster.run("export guarded --meta").ok(), before);
}
