//! `explain`, `check` and `verify`.

use std::fs;
use std::io::{BufRead, BufReader};

use serde_json::json;

use crate::harness::{Cluster, Ran, eventually, finish, interrupt, spawn};

const STALE_READ: &str = r#"{"client":1,"call":0,"return":5,"outcome":"ok","write":{"<x>":1}}
{"client":2,"call":10,"return":15,"outcome":"ok","read":{"<x>":null}}
"#;

/// No cluster listens on port 0, and `check` needs none.
fn check(line: &str, stdin: &str) -> Ran {
    finish(spawn("127.0.0.1:0", &format!("check {line}")), stdin)
}

/// A busy machine may get too little done in the time, and then it runs again.
pub fn verify(cluster: &Cluster, flags: &str) -> Ran {
    let mut last = None;
    eventually(|| {
        let ran = last.insert(cluster.run(&format!("verify {flags}")));
        !ran.stderr.contains("so short a run")
    });
    last.unwrap()
}

#[test]
fn explain_tells_of_a_pair_in_words_and_in_json() {
    let cluster = Cluster::shared();
    cluster.run("relation create explained --key k:int --replicas 3").ok();
    let told =
        cluster.run("explain explained --read local_quorum --write local_quorum -o json").json();
    assert_eq!([&told[0]["overlap"], &told[0]["appropriate"]], [false, false]);
    let read = json!({"policy": "local_quorum", "copies": 2, "dcs": 1, "depends_on": ["eu"],
        "survives_nodes": 1, "survives_servers": 0,
        "survives_dcs": 0, "wan_round_trips": 0, "latency_us": 0});
    assert_eq!(told[0]["read"], read);
    let remedy = json!({"guarantee": "tunable", "read": "local_quorum", "write": "each_quorum"});
    assert_eq!(told[0]["anomalies"][0]["remedies"], json!([remedy]));

    let words = cluster.run("explain explained").ok();
    for phrase in
        ["5 of 9 copies", "any 4 nodes", "1 WAN round trip, about", "to remove it: read at all"]
    {
        assert!(words.contains(phrase), "{words}");
    }
    cluster.run("explain explained --read local_one@mars").exits(2, &["mars"]);
}

#[test]
fn explain_refuses_a_policy_on_a_strong_relation() {
    let cluster = Cluster::shared();
    for guarantee in ["linearizable", "serializable"] {
        cluster
            .run(&format!("relation create is_{guarantee} --key k:int --guarantee {guarantee}"))
            .ok();
        assert_eq!(
            cluster.run(&format!("explain is_{guarantee} -o json")).json()[0]["overlap"],
            true
        );
        cluster.run(&format!("explain is_{guarantee} --write all")).exits(2, &["can't choose"]);
    }
}

#[test]
fn check_exits_by_its_verdict() {
    assert!(check("- --model view", STALE_READ).ok().starts_with("view holds"));
    assert!(check("- --model strict", STALE_READ).exits(1, &["violates"]).contains("stale read"));
    let report = check("- --model per-key -o json", STALE_READ).exits(1, &[]);
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&report).unwrap()["anomaly"],
        "stale_read"
    );
    check("- --model strict", &format!("{STALE_READ}{{")).exits(2, &["line 3"]);
    check("nowhere.jsonl --model strict", "").exits(2, &["nowhere.jsonl"]);

    let write =
        |n| json!({"client": 1, "call": n, "return": n, "outcome": "ok", "write": {"x": n}});
    let long: String = (0..20_000).map(|n| format!("{}\n", write(n))).collect();
    check("- --model strict --time-limit 1ns", &long).exits(6, &["--time-limit"]);
}

#[test]
fn a_closed_pipe_does_not_hide_a_violation() {
    let mut child = spawn("127.0.0.1:0", "check - --model strict");
    drop(child.stdout.take());
    finish(child, STALE_READ).exits(1, &[]);
}

#[test]
fn check_draws_a_timeline_but_never_over_the_history() {
    let folder = tempfile::tempdir().unwrap();
    let [history, page] =
        ["h.jsonl", "t.html"].map(|name| folder.path().join(name).display().to_string());
    fs::write(&history, STALE_READ).unwrap();
    check(&format!("`{history}` --model strict --html `{page}`"), "").exits(1, &[]);
    assert!(fs::read_to_string(page).unwrap().contains("&lt;x&gt;"));
    check(&format!("`{history}` --model strict --html `{history}`"), "").exits(2, &["overwrite"]);
    assert_eq!(fs::read_to_string(history).unwrap(), STALE_READ);
}

#[test]
fn verify_finds_every_home_saves_its_history_and_leaves_no_relation_however_it_ends() {
    let (cluster, folder) = (Cluster::own(), tempfile::tempdir().unwrap());
    let (before, history) =
        (cluster.run("relation list").ok(), folder.path().join("h").display().to_string());
    verify(&cluster, &format!("--guarantee serializable --duration 3s --history `{history}`"))
        .exits(0, &["9 clients through eu, asia, us", "strict, which serializable promises"]);
    assert!(check(&format!("`{history}` --model strict"), "").ok().starts_with("strict holds"));

    let mut child = cluster.spawn("verify --duration 10m");
    let mut progress = BufReader::new(child.stderr.as_mut().unwrap()).lines();
    assert!(progress.next().unwrap().unwrap().starts_with("running"));
    interrupt(child).exits(7, &["interrupted"]);

    cluster.run("verify --guarantee linearizable --read one").exits(2, &["overlap"]);
    cluster.run(&format!("verify --html `{history}/under-a-file`")).exits(2, &["under-a-file"]);
    cluster.run("node disable us/1").ok();
    verify(&cluster, "--write all --replicas 3 --duration 1s").exits(3, &["nothing to judge"]);
    assert_eq!(cluster.run("relation list").ok(), before);
}

#[test]
fn verify_refuses_endpoints_of_two_clusters() {
    let (one, other) = (Cluster::shared(), Cluster::own());
    let line = format!("verify --endpoint {},{}", one.endpoints[0], other.endpoints[1]);
    one.run(&line).exits(2, &["another cluster"]);
}
