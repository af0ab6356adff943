//! Looking at a cluster, and looking after it.

use std::io::Write;
use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::harness::{Cluster, eventually, finish, json_rows, send, spawn};

#[test]
fn a_disabled_node_shows_everywhere_and_is_mended_afterwards() {
    let cluster = Cluster::own();
    cluster.run("write kv k old --policy all").ok();
    let copies = cluster.run("locate kv k -o json").json();
    let copy = copies.iter().find(|copy| copy["dc"] == "asia").unwrap();
    assert_eq!((&copy["state"], &copy["row"]["value"]), (&"present".into(), &"old".into()));
    assert_eq!(copy["timestamp"].as_str().unwrap().len(), 20);

    let nodes = ["asia/1", "asia/2", "asia/3"];
    nodes.iter().for_each(|node| drop(cluster.run(&format!("node disable {node}")).ok()));
    eventually(|| cluster.run("status -o csv").ok().matches(",disabled,").count() == 3);
    let refused = cluster.run("write kv k new --policy each_quorum");
    refused.exits(3, &["error: write not applied: each_quorum", "asia"]);
    cluster.run("delete kv k").ok();
    assert!(cluster.run("locate kv k").ok().contains("unreachable"));

    nodes.iter().for_each(|node| drop(cluster.run(&format!("node enable {node}")).ok()));
    cluster.run("wait").ok();
    eventually(|| cluster.run("repair kv").code == Some(0));
    assert!(
        cluster.run("locate kv k -o json").json().iter().all(|copy| copy["state"] == "deleted")
    );
    assert_eq!(cluster.run("repair kv -o json").json()[0]["rows_moved"], 0);
    assert_eq!(cluster.run("status -o json").json()[0]["dcs"][2]["nodes"][0]["state"], "ready");
}

#[test]
fn with_nothing_listening_it_exits_3_and_wait_says_what_it_waited_for() {
    // A port that is bound and does not listen refuses connections.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let endpoint = socket.local_addr().unwrap().to_string();
    finish(spawn(&endpoint, "write kv a b"), "").exits(3, &["write not applied", &endpoint]);
    finish(spawn(&endpoint, "wait --timeout 300ms"), "").exits(3, &["waiting for", &endpoint]);
    assert!(finish(spawn(&endpoint, "completions bash"), "").ok().contains("accept-loss"));
}

#[test]
fn relations_are_created_described_listed_and_dropped() {
    let cluster = Cluster::shared();
    cluster
        .run("relation create shaped --key a:int --key b:bytes --dcs eu,us --replicas 2 --read one")
        .ok();
    let mut described = cluster.run("relation describe shaped -o json").json().remove(0);
    let placement = described.as_object_mut().unwrap().remove("placement").unwrap();
    let fragments =
        placement.as_array().unwrap().iter().map(|own| own["fragments"].as_u64().unwrap());
    assert_eq!(fragments.sum::<u64>(), 4 * 64);
    assert_eq!(described["key"], serde_json::json!(["a:int", "b:bytes"]));
    assert_eq!((&described["replicas"], &described["read"]), (&2.into(), &"one".into()));
    assert!(cluster.run("relation list -o json").json().contains(&described));
    cluster.run("relation drop shaped").ok();
    cluster.run("relation describe shaped").exits(2, &["shaped"]);
}

#[test]
fn a_benchmark_removes_its_relation_even_when_it_is_interrupted() {
    let cluster = Cluster::shared();
    let has_scratch = || cluster.run("relation list").ok().contains("bench_");
    for flags in
        ["--workload d --rate 100", "--workload e", "--workload f --guarantee serializable"]
    {
        let line = format!("bench {flags} --records 50 --concurrency 2 --duration 100ms -o json");
        // On a busy machine, so short a run may be over before its first request.
        eventually(|| {
            let Some(all) = cluster.run(&line).json().pop() else { return false };
            assert_eq!(all["errors"], 0, "{all}");
            all["requests"].as_u64() > Some(0)
        });
    }
    assert!(!has_scratch());
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let child = cluster.spawn("bench --records 10 --rate 1 --duration 1h");
        eventually(has_scratch);
        send(&child, signal);
        finish(child, "").exits(7, &["interrupted"]);
        assert!(!has_scratch());
    }
}

#[test]
fn under_nohup_a_hangup_interrupts_nothing() {
    let cluster = Cluster::shared();
    cluster.fill("detached", 0, 0);
    let mut nohup = Command::new("nohup");
    nohup.args([env!("CARGO_BIN_EXE_kvctl"), "import", "detached", "--timeout", "60s"]);
    nohup.env_clear().env("KVCTL_ENDPOINT", &cluster.endpoints[0]);
    nohup.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = nohup.spawn().unwrap();
    // Once a batch has arrived, the import is listening for signals.
    child.stdin.as_mut().unwrap().write_all(json_rows(3000, 100).as_bytes()).unwrap();
    eventually(|| !cluster.run("export detached --limit 1").ok().is_empty());
    send(&child, Signal::HUP);
    finish(child, "").exits(0, &["imported 3000 rows"]);
}
