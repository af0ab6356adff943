//! What `watch` prints.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::harness::{Cluster, eventually, interrupt};

#[test]
fn each_event_is_a_line_of_json_that_comes_at_once() {
    let cluster = Cluster::shared();
    cluster
        .run("relation create watched --key key:string --value body:json --guarantee serializable")
        .ok();
    cluster.run("write watched a [1]").ok();
    let mut child = cluster.spawn("watch watched --initial -o json");
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut next = || serde_json::from_str::<Value>(&lines.next().unwrap().unwrap()).unwrap();
    let stamp = cluster.run("read watched a --meta -o json").json()[0]["$timestamp"].clone();
    let row = json!({"key": "a", "body": [1]});
    assert_eq!(next(), json!({"event": "put", "timestamp": stamp, "row": row, "expires_at": null}));
    assert_eq!(next()["event"], "bookmark");

    cluster.run("delete watched a").ok();
    cluster.run("write watched b 2 --ttl 1h").ok();
    let changes: Vec<_> =
        std::iter::repeat_with(next).filter(|line| line["cursor"].is_null()).take(2).collect();
    assert_eq!(
        changes[0],
        json!({"event": "delete", "timestamp": changes[0]["timestamp"], "row": {"key": "a"}})
    );
    assert!(changes[1]["expires_at"].is_string());
    interrupt(child).ok();
}

#[test]
fn a_quiet_watch_ends_when_its_reader_has_gone() {
    let cluster = Cluster::shared();
    cluster.run("relation create unread --key key:int").ok();
    cluster.run("write unread 1").ok();
    let mut child = cluster.spawn("watch unread --initial");
    BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    eventually(|| child.try_wait().unwrap().is_some());
    assert!(child.wait().unwrap().success());
}
