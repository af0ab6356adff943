//! Tombstones go, and deleted rows stay deleted.

use std::time::{Duration, SystemTime};

use quorate_client::{Policy, Status};
use quorate_tests::{Server, eventually, files_under, used_bytes, wait_until};

use crate::support::*;

#[tokio::test]
async fn an_absent_copy_holds_the_purge_back_for_as_long_as_it_takes() {
    let cluster = purging().no_healing().start().await;
    let a = &cluster["a"];
    put(a, "k", "v", Policy::ALL).await;
    cluster.take_down("c").await;
    delete(a, "k", Policy::QUORUM).await;

    let overdue = |status: &Status| {
        let due = status.relations[0].purge_due_since;
        due.is_some_and(|due| due + Duration::from_secs(2) < SystemTime::now())
    };
    let status = a.wait_for("the purge is long overdue", overdue).await;
    assert_eq!(status.relations[0].purge_held_by, ["c/1"]);
    assert!(a.kvctl(["status"]).await.ok().stdout.contains("c/1"));
    assert_eq!(held(a, "k").await, ["deleted", "deleted", "unreachable"]);

    cluster.start().await;
    wait_held(a, "k", &["absent"; 3]).await;
    a.wait_for("the purge is done", |status| {
        let relation = &status.relations[0];
        relation.purged_to.is_some() && relation.purge_held_by.is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_hint_from_before_a_purge_brings_nothing_back() {
    let cluster = purging().kv("dcs = ['a', 'b']").start().await;
    let (a, c) = (&cluster["a"], &cluster["c"]);
    cluster.take_down("b").await;
    put(c, "k", "old", Policy::ONE).await;
    c.wait_for("c has a hint", |status| status.dcs[2].hint_bytes > 0).await;
    c.stop().await;

    cluster["b"].start().await;
    a.wait_to_reach("b", true).await;
    delete(a, "k", Policy::ALL).await;
    wait_held(a, "k", &["absent"; 2]).await;

    cluster.start().await;
    c.wait_for("the hint is spent", |status| status.dcs[2].hint_bytes == 0).await;
    assert_eq!(held(a, "k").await, ["absent"; 2]);
}

#[tokio::test]
async fn replaying_the_journal_brings_no_purged_row_back() {
    let cluster = purging().shimmed().start().await;
    let a = &cluster["a"];
    // Enough is deleted for a compaction, after which only the journal has the rows.
    let doomed = numbered(100);
    write_all(a, &doomed, Some(&noise(10_000)), Policy::ALL).await;
    put(a, "kept", "v", Policy::ALL).await;
    write_all(a, &doomed, None, Policy::ALL).await;
    wait_held(a, &doomed[99], &["absent"; 3]).await;
    a.wait_for("the space is back", |status| node(status, "a/1").disk_bytes < 100_000).await;

    cluster.servers().iter().for_each(Server::cut_power);
    cluster.start().await;
    for dc in cluster.servers() {
        assert_eq!(keys(dc, Policy::LOCAL_ONE).await, ["kept"]);
        assert!(!dc.log().contains("rebuild"));
    }
}

#[tokio::test]
async fn a_directory_from_before_a_purge_rebuilds_and_brings_nothing_back() {
    let cluster = purging().start().await;
    let (a, c) = (&cluster["a"], &cluster["c"]);
    put(a, "k", "v", Policy::ALL).await;
    put(a, "kept", "v", Policy::ALL).await;
    c.stop().await;
    c.save_copy();
    cluster.start().await;
    delete(a, "k", Policy::ALL).await;
    wait_held(a, "k", &["absent"; 3]).await;

    c.restore_copy();
    c.start().await;
    let client = c.client();
    assert_eq!(eventually("c answers", async || client.get("kv", "k").await).await, None);
    wait_until("c is rebuilt", async || c.log().contains("c/1 is rebuilt")).await;
    cluster.ready().await;
    assert_eq!(held(a, "k").await, ["absent"; 3]);
    assert_eq!(keys(c, Policy::LOCAL_ONE).await, ["kept"]);
}

#[tokio::test]
async fn a_row_that_expired_while_a_copy_was_away_still_hides_the_older_one() {
    let cluster = purging().no_healing().start().await;
    let (a, c) = (&cluster["a"], &cluster["c"]);
    put(a, "k", "old", Policy::ALL).await;
    cluster.take_down("c").await;
    a.client().put("kv", "k", "new").ttl(Duration::from_secs(1)).await.unwrap();
    wait_until("the row expires", async || get(a, "k", None).await.is_none()).await;

    cluster.start().await;
    assert_eq!(get(c, "k", Policy::QUORUM).await, None);
    repair(a).await;
    assert_eq!(get(c, "k", Policy::LOCAL_ONE).await, None);
    assert_eq!(repair(a).await.rows_moved, 0);
    wait_held(a, "k", &["absent"; 3]).await;
}

#[tokio::test]
async fn the_space_of_deleted_and_of_expired_rows_comes_back() {
    let cluster = purging().dcs(&["a"]).settings("[memory]\nbudget = '32MiB'").start().await;
    let a = &cluster["a"];
    let used = || used_bytes(files_under(&a.node(1))) as usize;
    let (rows, value) = (numbered(1000), noise(10_000));
    for expire in [false, true] {
        write_all(a, &rows, Some(&value), Policy::ALL).await;
        wait_until("the rows are on the disk", async || used() > 5 * MIB).await;
        if expire {
            let mortal = |key| quorate_client::Mutation::put(key, &*value);
            let write = a.client().write("kv", rows.iter().cloned().map(mortal));
            write.ttl(Duration::from_millis(1)).await.unwrap();
        } else {
            write_all(a, &rows, None, Policy::ALL).await;
        }
        eventually("the space is back", async || (used() < MIB).then_some(()).ok_or(used())).await;
    }
}
