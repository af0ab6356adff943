//! Hints, read repair, anti-entropy and repair on request, each on its own.

use std::time::{Duration, SystemTime};

use quorate_client::{ErrorKind, Mutation, Policy, Reason};
use quorate_tests::{Cluster, Server, eventually, wait_until};

use crate::support::*;

/// A cluster whose `c` is down, and has missed a write and a delete.
async fn with_c_behind(switches: &[&str]) -> Cluster {
    let cluster = Cluster::builder().heal_only_by(switches).start().await;
    put(&cluster["a"], "deleted", "v", Policy::ALL).await;
    cluster.take_down("c").await;
    put(&cluster["a"], "written", "v", Policy::QUORUM).await;
    delete(&cluster["a"], "deleted", Policy::QUORUM).await;
    cluster
}

async fn wait_healed(home: &Server) {
    wait_held(home, "written", &["v"; 3]).await;
    wait_held(home, "deleted", &["deleted"; 3]).await;
}

#[tokio::test]
async fn hints_alone_heal_a_copy_and_outlast_a_restart_of_their_keeper() {
    let cluster = with_c_behind(&["hints"]).await;
    let a = &cluster["a"];
    let status = cluster["b"].wait_for("c has a backlog", |s| node(s, "c/1").hint_bytes > 0).await;
    assert!(status.dcs[0].hint_bytes > 0 && status.dcs[1].hint_bytes == 0);
    assert_not_applied(
        a.client().put("kv", "k", "v").policy(Policy::ALL).await,
        Reason::TooFewCopies,
    );

    a.stop().await;
    cluster.start().await;
    wait_healed(a).await;
    a.wait_for("the backlog is gone", |status| node(status, "c/1").hint_bytes == 0).await;
    assert_eq!(held(a, "k").await, ["absent"; 3], "a write that was not applied leaves no hint");
}

#[tokio::test]
async fn read_repair_alone_heals_what_is_read() {
    let cluster = with_c_behind(&["read_repair"]).await;
    let a = &cluster["a"];
    cluster.start().await;
    assert_eq!(get(a, "written", Policy::ALL).await.unwrap(), "v");
    wait_held(a, "written", &["v"; 3]).await;
    assert_eq!(held(a, "deleted").await, ["deleted", "deleted", "v"]);
    assert_eq!(keys(a, Policy::ALL).await, ["written"]);
    wait_healed(a).await;
}

#[tokio::test]
async fn anti_entropy_alone_heals_a_copy_and_status_says_when_all_last_agreed() {
    let cluster = with_c_behind(&["anti_entropy"]).await;
    let (a, diverged) = (&cluster["a"], SystemTime::now());
    let status = a.wait_for("c is missed", |s| !s.relations[0].purge_held_by.is_empty()).await;
    assert!(status.relations[0].agreed_at < Some(diverged));

    cluster.start().await;
    a.wait_for("all agree", |status| status.relations[0].agreed_at > Some(diverged)).await;
    assert_eq!(held(a, "written").await, ["v"; 3]);
    wait_healed(a).await;
}

#[tokio::test]
async fn with_healing_off_copies_differ_until_a_repair_is_asked_for() {
    let cluster = with_c_behind(&[]).await;
    let a = &cluster["a"];
    assert_ne!(a.kvctl(["repair", "kv"]).await.code, 0, "a copy took no part");
    let mut steps = a.client().repair(None).await.unwrap();
    while let Ok(step) = steps.next().await.expect("it ends with an error") {
        assert_eq!(step.fragments_done, 0);
    }
    cluster.start().await;
    assert_eq!(keys(a, Policy::ALL).await, ["written"]);
    assert_eq!(keys(&cluster["c"], Policy::LOCAL_ONE).await, ["deleted"]);
    a.kvctl(["repair", "kv"]).await.ok();
    assert_eq!(keys(&cluster["c"], Policy::LOCAL_ONE).await, ["written"]);
}

#[tokio::test]
async fn repair_finds_the_smallest_differences_and_keeps_keys_that_share_a_hash() {
    let relation = "name = 'r'\nkey = ['a:int', 'b:int']\nvalue = ['v:string']\nhash_columns = 1";
    let cluster = Cluster::builder().relation(relation).no_healing().start().await;
    let client = cluster["a"].client();
    let old = [Some("same"), Some("same"), None, Some("last byte 1")];
    let old = (0..).zip(old).map(|(b, value)| Mutation::put((1, b), value));
    client.write("r", old).policy(Policy::ALL).await.unwrap();

    cluster.take_down("c").await;
    let new = [
        Mutation::put((1, 0), "same"),
        Mutation::put((1, 1), "same").ttl(Duration::from_secs(3600)),
        Mutation::put((1, 2), ""),
        Mutation::put((1, 3), "last byte 2"),
        Mutation::put((1, 4), "same"),
    ];
    client.write("r", new).await.unwrap();
    cluster.start().await;

    assert_eq!(repair(&cluster["b"]).await.rows_moved, 5);
    let own_rows =
        |dc: &str| cluster[dc].client().read("r").policy(Policy::LOCAL_ONE).rows().into_vec();
    let rows = own_rows("c").await.unwrap();
    assert_eq!((rows.len(), rows), (5, own_rows("a").await.unwrap()));
    assert_eq!(repair(&cluster["b"]).await.rows_moved, 0);
}

#[tokio::test]
async fn hints_stay_within_their_limit_while_writes_go_on_and_all_converges() {
    let builder = Cluster::builder().heal_only_by(&["hints"]).healing("hint_limit = '256KiB'");
    let cluster = builder.start().await;
    let (a, c) = (&cluster["a"], &cluster["c"]);
    cluster.take_down("c").await;
    let load = Load::start(&a.client(), 8, 2000, Policy::QUORUM);
    load.progress(500).await;
    let outcomes = load.finish().await;
    assert!(outcomes.errors.is_empty(), "{:?}", outcomes.errors);
    let backlog = a.client().status().await.unwrap().dcs[0].hint_bytes;
    assert!((200 << 10..260 << 10).contains(&backlog), "{backlog} bytes of hints");

    cluster.start().await;
    let caught_up = async || keys(c, Policy::LOCAL_ONE).await.len() == outcomes.acknowledged.len();
    wait_until("c has every row", caught_up).await;
}

async fn carries_records_of_the_largest_size(switch: &str) {
    let cluster = Cluster::builder().dcs(&["a", "b"]).heal_only_by(&[switch]).start().await;
    let (a, b) = (&cluster["a"], &cluster["b"]);
    let value = "x".repeat(MIB);
    let error = a.client().put("kv", "k", format!("{value}x")).await.unwrap_err();
    assert_eq!((error.kind(), error.reason()), (ErrorKind::BadInput, Reason::LimitExceeded));
    cluster.take_down("b").await;
    // Together they pass the size of any one message.
    let missed = numbered(200);
    write_all(a, &missed, Some(&value), Policy::ONE).await;

    cluster.start().await;
    // How long 200 MiB take depends on the machine, so only a pause runs out of patience.
    let mut held = 0;
    while held < missed.len() as u64 {
        held = eventually("b has more of them", async || {
            if switch == "read_repair" {
                keys(a, Policy::ALL).await;
            }
            let records = node(&b.client().status().await.unwrap(), "b/1").records;
            if records > held { Ok(records) } else { Err(records) }
        })
        .await;
    }
    assert_eq!(held, missed.len() as u64);
    assert!(get(b, &missed[199], Policy::LOCAL_ONE).await.unwrap() == value);
}

#[tokio::test]
async fn hints_carry_records_of_the_largest_size() {
    carries_records_of_the_largest_size("hints").await;
}

#[tokio::test]
async fn read_repair_carries_records_of_the_largest_size() {
    carries_records_of_the_largest_size("read_repair").await;
}

#[tokio::test]
async fn anti_entropy_carries_records_of_the_largest_size() {
    carries_records_of_the_largest_size("anti_entropy").await;
}
