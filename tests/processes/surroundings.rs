//! A sound store is never thrown away, whatever goes on around it.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use quorate_client::{NodeState, Policy, Reason};
use quorate_tests::{Cluster, DiskFault, eventually, wait_until};

use crate::support::*;

fn alone() -> quorate_tests::Builder {
    Cluster::builder().dcs(&["a"]).settings(SMALL_BUDGET).shimmed()
}

#[tokio::test]
async fn stray_files_and_directories_are_let_be() {
    let cluster = alone().start().await;
    let (a, rows) = (&cluster["a"], numbered(600));
    write_all(a, &rows[..300], Some(&noise(10_000)), Policy::ALL).await;
    a.stop().await;
    let mut strays = Vec::new();
    for store in [a.node(1), a.data().join("ledger")] {
        for place in ["", "db", "db/tree", "db/tree/tables"].map(|place| store.join(place)) {
            for name in [".nfs0001", "version", "001.jnl", "999999.jnl", "1.jnl.bak", "v1.bak"] {
                strays.push(place.join(name));
                fs::write(place.join(name), "stray").unwrap();
            }
            for name in ["lost+found", "7", "v3"].map(|name| place.join(name)) {
                fs::create_dir(name).ok();
            }
        }
    }

    cluster.start().await;
    write_all(a, &rows[300..], Some(&noise(10_000)), Policy::ALL).await;
    assert_eq!(keys(a, Policy::ALL).await, rows);
    assert!(strays.iter().all(|stray| stray.exists()));
}

#[tokio::test]
async fn a_directory_that_is_removed_or_moved_away_acknowledges_nothing() {
    for (part, moved) in [("", false), ("db", true), ("db/tree", false)] {
        let cluster = alone().start().await;
        let a = &cluster["a"];
        put(a, "before", "v", Policy::ALL).await;
        let path = a.node(1).join(part);
        match moved {
            true => fs::rename(path, cluster.root().join("elsewhere")).unwrap(),
            // The server may put something there meanwhile.
            false => drop(fs::remove_dir_all(path)),
        }
        a.client().put("kv", "after", "v").await.expect_err(part);
        wait_state(a, "a/1", NodeState::Rebuilding).await;
    }
}

#[tokio::test]
async fn a_ledger_that_is_removed_under_a_running_server_is_written_again() {
    let cluster = Cluster::builder().kv("").relation(&like_kv("s", "serializable")).start().await;
    let b = &cluster["b"];
    b.kvctl(["relation", "create", "later", "--key", "k:int"]).await.ok();
    fill(b, "s", &numbered(1), Some("v")).await;
    fs::rename(b.data().join("ledger"), cluster.root().join("elsewhere")).unwrap();
    b.wait_to_log("has its Raft log again").await;

    cluster.take_down("a").await;
    fill(b, "s", &numbered(2), Some("v")).await;
    cluster["c"].kill();
    b.kill();
    b.start().await;
    b.kvctl(["relation", "describe", "later"]).await.ok();
}

#[tokio::test]
async fn a_lack_of_permission_is_named_as_that_and_loses_nothing() {
    let cluster = alone().start().await;
    let a = &cluster["a"];
    put(a, "k", "v", Policy::ALL).await;
    a.stop().await;
    a.shim().inject(DiskFault::OpensAreDenied, &a.node(1).join("db"));
    a.start().await;
    let note = wait_state(a, "a/1", NodeState::Failed).await.note.unwrap();
    assert!(note.contains("Permission denied") && note.contains("are sound"), "{note}");
    let error = a.client().get("kv", "k").await.unwrap_err().to_string();
    assert!(error.contains("can't use its files") && !error.contains("disk has failed"), "{error}");

    a.shim().mend_disk();
    cluster.ready().await;
    assert_eq!(get(a, "k", None).await.as_deref(), Some("v"));
}

#[tokio::test]
async fn writes_stop_while_compaction_is_stuck_and_a_failed_sync_does_not_wait_for_it() {
    let cluster = alone().nodes(8).kv("fragments = 1").start().await;
    let (a, value) = (&cluster["a"], noise(400_000));
    a.shim().inject(DiskFault::CompactionHangs, &a.data().join("node-"));
    let (client, mut written) = (a.client(), Vec::new());
    // Enough for a compaction to begin, and too few to be held back.
    for _ in 0..16 {
        eventually("a write", async || client.put("kv", "k2", &*value).await).await;
    }
    a.shim().fail_syncs(&a.data().join("node-"), 1);
    wait_until("a sync fails", async || client.put("kv", "k2", "v").await.is_err()).await;
    eventually("the node opens again", async || client.put("kv", "k2", "v").await).await;

    let refusal = loop {
        // The keys overlap, so that no flush can pass by the compaction.
        let key = format!("k{}-{:03}", written.len() % 2, written.len());
        match client.put("kv", &*key, &*value).await {
            Ok(_) => written.push(key),
            Err(error) => break error,
        }
        assert!(written.len() < 255, "nothing holds the writes back");
    };
    assert_eq!(refusal.reason(), Reason::Overloaded, "{refusal}");
    let is_named = |note: &String| note.contains("compaction has fallen far behind");
    a.wait_for("the cause is shown", |status| {
        status.dcs[0].nodes.iter().flat_map(|node| &node.note).any(is_named)
    })
    .await;

    a.shim().mend_disk();
    eventually("writes go on", async || client.put("kv", "k2", &*value).await).await;
    a.kill();
    cluster.start().await;
    let found = keys(a, Policy::ALL).await;
    assert!(written.iter().all(|key| found.contains(key)));
}

#[tokio::test]
async fn new_directories_are_private_to_their_user() {
    let cluster = Cluster::builder().dcs(&["a"]).start().await;
    let a = &cluster["a"];
    for directory in [a.data().to_owned(), a.data().join("ledger"), a.node(1), a.node(1).join("db")]
    {
        assert_eq!(directory.metadata().unwrap().permissions().mode() & 0o077, 0, "{directory:?}");
    }
}
