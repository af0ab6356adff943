//! Reverse order, chosen columns, counts and deletes by predicate.

use serde_json::json;

use crate::harness::Cluster;

#[test]
fn a_delete_by_predicate_takes_more_than_one_request_holds() {
    let cluster = Cluster::shared();
    cluster.fill("tenants", 12_000, 1);
    let count = |rest: &str| cluster.run(&format!("read tenants --count -o json {rest}")).json();
    cluster.run("delete tenants --where `k >= 5` --dry-run").ok();
    cluster.run("delete tenants --where `kk >= 5`").exits(2, &["no column"]);
    assert_eq!(count(""), [json!({"count": 12_000})]);

    assert_eq!(cluster.run("delete tenants --where `k >= 5` -o json").json()[0]["rows"], 11_995);
    assert_eq!(count("--where `k > 9 and v != ''`"), [json!({"count": 0})]);
    let last = cluster.run("read tenants --reverse --limit 2 --select k -o json").json();
    assert_eq!(last, [json!({"k": 4}), json!({"k": 3})]);
    cluster.run("read tenants --select k,w").exits(2, &["no column w"]);
}
