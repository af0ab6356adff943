//! What may surprise gets a warning, and keeps its exit code.

use serde_json::json;

use crate::harness::{Cluster, Ran};

#[track_caller]
fn warns_once(ran: Ran, words: &[&str]) {
    assert_eq!(ran.stderr.matches("warning:").count(), 1, "{}", ran.stderr);
    ran.exits(0, words);
}

#[track_caller]
fn is_quiet(ran: Ran) {
    assert!(!ran.stderr.contains("warning:"), "{}", ran.stderr);
    ran.ok();
}

#[test]
fn a_row_that_leaves_value_columns_out_is_warned_of() {
    let cluster = Cluster::shared();
    let columns = "--key k:int --value a:int,b:int,c:int --guarantee serializable";
    cluster.run(&format!("relation create sparse {columns}")).ok();
    let (whole, delete) =
        (json!({"k": 1, "a": 1, "b": null, "c": 1}), json!({"k": 2, "$delete": true}));
    let (lacks_b, lacks_c) = (json!({"k": 3, "a": 1, "c": 1}), json!({"k": 4, "a": 1, "b": 1}));
    for command in ["write sparse --file -", "import sparse", "import sparse --dry-run"] {
        is_quiet(cluster.feed(command, format!("{whole}\n{delete}\n")));
        let ran = cluster.feed(command, format!("{whole}\n{lacks_b}\n{lacks_c}\n"));
        warns_once(ran, &["2 rows", "line 2", "leave out b, c", "null"]);
    }
    is_quiet(cluster.feed("delete sparse --file -", lacks_b.to_string()));

    let step = |row| json!([{"relation": "sparse", "write": row}]);
    is_quiet(cluster.feed("txn --file -", json!({"then": step(&whole)}).to_string()));
    let transaction = json!({"then": step(&whole), "else": step(&lacks_c)}).to_string();
    warns_once(cluster.feed("txn --file -", transaction), &["item 1 of \"else\"", "leaves out c"]);
}

#[test]
fn an_export_that_drops_expiry_says_so() {
    let cluster = Cluster::shared();
    cluster.fill("expiring", 2, 5);
    is_quiet(cluster.run("export expiring"));
    cluster.run("write expiring 7 x --ttl 1d").ok();
    for format in ["json", "csv"] {
        warns_once(cluster.run(&format!("export expiring -o {format}")), &["expiry of 1 row"]);
    }
}

#[test]
fn a_duration_in_months_that_looks_like_minutes_is_warned_of() {
    let cluster = Cluster::shared();
    cluster.run("relation create timed --key k:int --guarantee serializable").ok();
    warns_once(cluster.run("write timed 1 --ttl 30M"), &["months", "913 days", "write 30m"]);
    warns_once(cluster.feed("import timed --ttl `1h 5 M`", "k\n1\n"), &["months"]);
    warns_once(cluster.run("--timeout 1M read timed"), &["months"]);
    let step = |k| json!({"relation": "timed", "write": {"k": k}, "ttl": "2M"});
    let transaction = json!({"then": [step(1), step(2)]}).to_string();
    warns_once(cluster.feed("txn --file -", transaction), &["months"]);
    for ttl in ["30m", "3months", "90000ms"] {
        is_quiet(cluster.run(&format!("write timed 1 --ttl {ttl}")));
    }
}

#[test]
fn a_flag_about_columns_that_does_nothing_is_warned_of() {
    let cluster = Cluster::shared();
    cluster.fill("flagged", 0, 0);
    for command in ["write flagged 1 a", "read flagged", "read flagged 1", "delete flagged 1"] {
        for flag in ["--columns", "--skip-columns"] {
            warns_once(cluster.run(&format!("{command} {flag} v")), &[flag, "does nothing"]);
        }
    }
    is_quiet(cluster.run("read flagged --raw -o csv"));
    is_quiet(cluster.feed("import flagged --columns k,v", "1,a\n"));

    let json = "{\"k\":1,\"v\":\"a\"}\n{\"k\":2,\"v\":\"b\",\"note\":0}\n";
    for file in ["k,v,Note\n1,a,x\n", json] {
        is_quiet(cluster.feed("import flagged --skip-columns note", file));
        let ran = cluster.feed("import flagged --skip-columns note,nite", file);
        warns_once(ran, &["\"nite\" does nothing"]);
    }
    cluster.feed("import flagged --columns k,v", json).exits(2, &["is read as CSV"]);
}
