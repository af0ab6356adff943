//! Nodes and data centres that were lost, or put back from a copy.

use std::fs;

use quorate_client::{NodeState, Policy, Reason};
use quorate_tests::Cluster;

use crate::support::*;

#[tokio::test]
async fn a_wiped_copy_is_unavailable_rather_than_empty_until_its_sources_are_back() {
    let cluster = Cluster::builder().no_healing().start().await;
    let [a, b, c] = cluster.servers() else { unreachable!() };
    cluster.take_down("c").await;
    put(a, "k", "v", Policy::QUORUM).await;
    cluster.start().await;

    b.wipe();
    a.stop().await;
    b.start().await;
    let rebuilding = wait_state(c, "b/1", NodeState::Rebuilding).await;
    assert_eq!((rebuilding.fragments_rebuilt, rebuilding.fragments_to_rebuild), (0, 64));
    let names_a = |note: &String| note.starts_with("waiting for a source: a");
    c.wait_for("it waits for a", |s| node(s, "b/1").note.as_ref().is_some_and(names_a)).await;
    for home in [b, c] {
        assert_not_applied(home.client().get("kv", "k").await, Reason::TooFewCopies);
    }
    b.kvctl(["read", "kv", "k", "--policy", "local_one"]).await.exits(3, "rebuil");

    // Nor does a restart make it forget what it lacks.
    b.kill();
    b.start().await;
    assert_not_applied(b.client().get("kv", "k").await, Reason::TooFewCopies);

    cluster.start().await;
    assert_eq!(get(b, "k", Policy::LOCAL_ONE).await.unwrap(), "v");
}

#[tokio::test]
async fn a_whole_wiped_data_centre_rebuilds_under_load() {
    let cluster = Cluster::builder().nodes(3).kv("replicas = 2").no_healing().start().await;
    let b = &cluster["b"];
    let old = numbered(2000);
    write_all(b, &old, Some("v"), Policy::ALL).await;

    b.wipe();
    cluster.missed("b").await;
    let load = Load::start(&b.client(), 2, 10, Policy::EACH_QUORUM);
    cluster.start().await;
    load.progress(50).await;
    let mut outcomes = load.finish().await;
    outcomes.acknowledged.extend(old);
    outcomes.check(b, Policy::LOCAL_ONE).await;
}

#[tokio::test]
async fn status_shows_how_far_a_rebuild_has_got() {
    let pair = "name = 'pair'\nkey = ['k:int']\ndcs = ['b', 'c']\nfragments = 16";
    let cluster = Cluster::builder().kv("dcs = ['a', 'b']").relation(pair).start().await;
    let (a, b) = (&cluster["a"], &cluster["b"]);
    put(a, "k", "v", Policy::ALL).await;
    cluster.take_down("c").await;
    b.kill();
    fs::remove_dir_all(b.node(1)).unwrap();
    b.start().await;

    let status = a.wait_for("kv is rebuilt", |s| node(s, "b/1").fragments_rebuilt == 64).await;
    assert_eq!(node(&status, "b/1").fragments_to_rebuild, 80);
    assert!(a.kvctl(["status"]).await.ok().stdout.contains("rebuilding"));
    assert_eq!(get(b, "k", Policy::LOCAL_ONE).await.unwrap(), "v");
    cluster.start().await;
}

#[tokio::test]
async fn a_restored_directory_started_with_rebuild_serves_nothing_stale() {
    let cluster = Cluster::builder().proxied().no_healing().start().await;
    let (a, c) = (&cluster["a"], &cluster["c"]);
    put(a, "k", "old", Policy::ALL).await;
    c.stop().await;
    c.save_copy();
    cluster.start().await;
    put(a, "k", "new", Policy::ALL).await;

    // With no peer in reach, nothing but the flag can tell it that it has gone back.
    c.restore_copy();
    cluster.isolate("c").await;
    c.start_with(&["--rebuild"]).await;
    let read = c.client().get("kv", "k").policy(Policy::LOCAL_ONE);
    assert_not_applied(read.await, Reason::TooFewCopies);

    cluster.mend();
    cluster.ready().await;
    assert_eq!(get(c, "k", Policy::LOCAL_ONE).await.unwrap(), "new");
}

#[tokio::test]
async fn a_node_with_no_source_waits_until_its_loss_is_accepted() {
    let cluster = Cluster::builder().dcs(&["a", "b"]).kv("dcs = ['b']").start().await;
    let (a, b) = (&cluster["a"], &cluster["b"]);
    put(a, "k", "v", Policy::ALL).await;
    a.kvctl(["node", "accept-loss", "b/1"]).await.exits(2, "no loss");
    b.wipe();
    b.start().await;

    let advises = |note: &String| note.contains("accept-loss b/1");
    a.wait_for("it says what to do", |s| node(s, "b/1").note.as_ref().is_some_and(advises)).await;
    a.kvctl(["read", "kv", "k"]).await.exits(3, "");
    a.kvctl(["node", "accept-loss", "b/1"]).await.ok();
    cluster.ready().await;
    a.kvctl(["read", "kv", "k"]).await.exits(1, "");
    put(a, "k", "again", Policy::ALL).await;
}

#[tokio::test]
async fn two_copies_lost_together_rebuild_from_the_third_and_report_a_possible_loss() {
    let cluster = Cluster::builder().start().await;
    let [a, b, c] = cluster.servers() else { unreachable!() };
    put(a, "k", "v", Policy::ALL).await;
    b.wipe();
    c.wipe();
    cluster.start().await;
    assert_eq!(held(a, "k").await, ["v"; 3]);

    let status = a.client().status().await.unwrap();
    let doubtful = ["b/1", "c/1"].into_iter().find(|name| node(&status, name).possible_loss);
    let doubtful = doubtful.expect("a write that only those two had would be gone");
    a.kvctl(["node", "accept-loss", doubtful]).await.ok();
    a.wait_for("the warning is gone", |status| !node(status, doubtful).possible_loss).await;
}
