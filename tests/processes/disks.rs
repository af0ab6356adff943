//! Power cuts, failed syncs, damaged files and full disks.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use quorate_client::{ErrorKind, NodeState, Policy, Reason};
use quorate_tests::{Cluster, Server, Tmpfs, eventually, files_under, wait_until};

use crate::support::*;

/// A store's journal, and what has been written to it.
fn journal(store: &Path) -> (File, Vec<u8>) {
    let mut files = files_under(store).into_iter();
    let path = files.rfind(|file| file.extension().is_some_and(|end| end == "jnl")).unwrap();
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut bytes = vec![0; MIB];
    let count = file.read_at(&mut bytes, 0).unwrap();
    bytes.truncate(bytes[..count].iter().rposition(|&byte| byte != 0).unwrap() + 1);
    (file, bytes)
}

fn flip_byte(file: &File, offset: u64) {
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

/// One commit for each key.
async fn write_singly(home: &Server, count: usize) -> Vec<String> {
    let client = home.client();
    for key in numbered(count) {
        client.put("kv", key, "v").policy(Policy::ALL).await.unwrap();
    }
    numbered(count)
}

#[tokio::test]
async fn a_power_cut_everywhere_loses_no_acknowledged_write() {
    let cluster = Cluster::builder().no_healing().shimmed().start().await;
    for _ in 0..3 {
        let load = Load::start(&cluster["a"].client(), 16, 100, Policy::ALL);
        load.progress(200).await;
        cluster.servers().iter().for_each(Server::freeze);
        cluster.servers().iter().for_each(Server::cut_power);
        let outcomes = load.abandon().await;
        cluster.start().await;
        for dc in cluster.servers() {
            outcomes.check(dc, Policy::LOCAL_ONE).await;
            assert!(!dc.log().contains("rebuild"), "a power cut is no damage");
        }
    }
}

#[tokio::test]
async fn a_node_whose_sync_fails_does_not_count_until_it_has_recovered() {
    let cluster = Cluster::builder().nodes(2).kv("replicas = 2").proxied().shimmed().start().await;
    let (a, b) = (&cluster["a"], &cluster["b"]);

    let write = a.client().put("kv", "k", "in doubt").policy(Policy::ALL);
    let fail_sync = || b.shim().fail_syncs(&b.node(1), 1);
    let error = cluster.in_flight("in doubt", write, fail_sync).await.unwrap_err();
    assert_eq!((error.kind(), b.shim().syncs_to_fail()), (ErrorKind::Unknown, 0), "{error}");
    let client = a.client();
    eventually("b/1 recovers", async || client.put("kv", "k", "2").policy(Policy::ALL).await).await;

    b.shim().fail_syncs(&b.node(1), i64::MAX);
    put(b, "k", "3", Policy::LOCAL_ONE).await;
    assert!(wait_state(a, "b/1", NodeState::Failed).await.note.is_some());
    assert!(client.put("kv", "other", "v").policy(Policy::ALL).await.is_err());
    assert_eq!(get(b, "k", Policy::LOCAL_ONE).await.unwrap(), "3");

    b.shim().fail_syncs(&b.node(1), 0);
    wait_held(a, "k", &["3"; 6]).await;
    b.cut_power();
    cluster.start().await;
    assert_eq!(held(a, "k").await, ["3"; 6]);
}

#[tokio::test]
async fn a_data_centre_recovers_from_a_failed_sync_of_its_own_store() {
    let cluster = Cluster::builder().shimmed().start().await;
    let a = &cluster["a"];
    let load = Load::start(&a.client(), 2, 10, Policy::ALL);
    load.progress(10).await;
    a.shim().fail_syncs(&a.data().join("ledger"), 1);
    wait_until("the sync fails", async || a.shim().syncs_to_fail() == 0).await;
    a.wait_for("its store works again", |status| status.dcs[0].problem.is_none()).await;
    load.progress(200).await;
    load.finish().await.check(a, Policy::LOCAL_ONE).await;
}

#[tokio::test]
async fn a_torn_tail_of_a_journal_gives_a_clean_start() {
    let cluster = Cluster::builder().dcs(&["a"]).start().await;
    let a = &cluster["a"];
    for (count, torn_bytes) in [(5, 1), (10, 20), (15, 45)] {
        let written = write_singly(a, count).await;
        a.kill();
        for store in [a.node(1), a.data().join("ledger")] {
            let (file, bytes) = journal(&store);
            file.write_all_at(&bytes[..torn_bytes], bytes.len() as u64).unwrap();
        }
        cluster.start().await;
        assert_eq!(keys(a, Policy::ALL).await, written);
    }
    assert!(!a.log().contains("rebuild"));
}

#[tokio::test]
async fn a_changed_byte_in_the_middle_of_a_journal_never_makes_a_node_serve_less() {
    let cluster = Cluster::builder().dcs(&["a", "b"]).no_healing().start().await;
    let (a, b) = (&cluster["a"], &cluster["b"]);
    let mut random = fastrand::Rng::with_seed(8);
    for _ in 0..6 {
        let written = write_singly(a, 30).await;
        b.kill();
        let (file, bytes) = journal(&b.node(1));
        flip_byte(&file, random.usize(bytes.len() / 4..bytes.len() * 3 / 4) as u64);
        b.start().await;
        let scan = async || b.client().read("kv").policy(Policy::LOCAL_ONE).rows().into_vec().await;
        assert_eq!(eventually("b answers", scan).await.len(), written.len());
        cluster.ready().await;
    }
    b.wait_to_log("b/1 is rebuilt").await;
}

#[tokio::test]
async fn a_changed_byte_in_a_table_makes_the_node_rebuild() {
    let builder = Cluster::builder().dcs(&["a", "b"]).settings("[memory]\nbudget = '32MiB'");
    let cluster = builder.start().await;
    let (a, b) = (&cluster["a"], &cluster["b"]);
    let written = numbered(600);
    write_all(a, &written, Some(&noise(10_000)), Policy::ALL).await;
    wait_for_a_flush(&b.node(1)).await;
    b.stop().await;
    for table in tables(&b.node(1)) {
        let file = File::options().read(true).write(true).open(table).unwrap();
        flip_byte(&file, file.metadata().unwrap().len() / 2);
    }

    b.start().await;
    let scan = async || b.client().read("kv").policy(Policy::LOCAL_ONE).rows().into_vec().await;
    assert_eq!(eventually("b answers", scan).await.len(), written.len());
    b.wait_to_log("b/1 is rebuilt").await;
}

#[tokio::test]
async fn a_data_centre_whose_own_store_is_damaged_rejoins_with_its_data() {
    let cluster = Cluster::builder().start().await;
    let b = &cluster["b"];
    let written = write_singly(b, 10).await;
    b.stop().await;
    let (file, bytes) = journal(&b.data().join("ledger"));
    flip_byte(&file, bytes.len() as u64 / 2);
    cluster.start().await;
    assert_eq!(keys(b, Policy::LOCAL_ONE).await, written);
    put(b, "k", "v", Policy::ALL).await;
}

#[tokio::test]
async fn a_data_centre_that_has_lost_any_one_part_of_its_directory_serves_no_less() {
    let cluster = Cluster::builder().no_healing().start().await;
    let b = &cluster["b"];
    let parts = ["identity.json", "ledger", "node-1/owner.json", "node-1/db/1.jnl", "node-1/db"];
    for (count, part) in (1..).zip(parts.into_iter().chain(["node-1/db/tree"])) {
        let written = write_singly(b, count).await;
        b.kill();
        let path = b.data().join(part);
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap();
        b.start().await;
        let scan = async || b.client().read("kv").policy(Policy::LOCAL_ONE).rows().into_vec().await;
        assert_eq!(eventually("b answers", scan).await.len(), written.len(), "without {part}");
        cluster.ready().await;
    }
}

#[tokio::test]
async fn a_failed_disk_takes_out_one_node_and_a_new_disk_brings_it_back() {
    let cluster = Cluster::builder().nodes(2).kv("replicas = 2").start().await;
    let (a, b) = (&cluster["a"], &cluster["b"]);
    put(a, "old", "v", Policy::ALL).await;
    b.stop().await;
    fs::remove_dir_all(b.node(2)).unwrap();
    fs::write(b.node(2), "no directory can be made here").unwrap();

    b.start().await;
    assert!(wait_state(a, "b/2", NodeState::Failed).await.note.is_some());
    put(b, "new", "v", Policy::LOCAL_ONE).await;
    assert_eq!(keys(b, Policy::LOCAL_ONE).await, ["new", "old"]);
    a.kvctl(["wait", "--timeout", "1s"]).await.exits(3, "");

    fs::remove_file(b.node(2)).unwrap();
    cluster.ready().await;
    assert_eq!(held(a, "old").await, ["v"; 6]);
    wait_held(a, "new", &["v"; 6]).await;
}

/// Fills the disk of `b` under load, restarts it while it is full, and then makes room.
async fn outlast_a_full_disk(cluster: &Cluster, fill: impl Fn(), free: impl Fn()) {
    let (a, b) = (&cluster["a"], &cluster["b"]);
    let load = Load::start(&a.client(), 4, 1000, Policy::ALL);
    load.progress(50).await;
    fill();
    let is_full = |error: &quorate_client::Error| error.reason() == Reason::DiskFull;
    load.wait_for("a write finds the disk full", |load| load.errors.iter().any(is_full)).await;
    let outcomes = load.finish().await;

    for restart in [false, true] {
        if restart {
            b.stop().await;
            cluster.start().await;
        }
        let scan = async || b.client().read("kv").policy(Policy::LOCAL_ONE).rows().into_vec().await;
        assert!(eventually("b reads", scan).await.len() >= outcomes.acknowledged.len());
        let error = b.client().put("kv", "k", "v").policy(Policy::LOCAL_ONE).await.unwrap_err();
        assert!(error.to_string().contains("full"), "{error}");
        put(a, "missed", "v", Policy::QUORUM).await;
    }

    free();
    let client = b.client();
    eventually("writes resume", async || client.put("kv", "k", "v").policy(Policy::ALL).await)
        .await;
    wait_held(a, "missed", &["v"; 3]).await;
    outcomes.check(b, Policy::LOCAL_ONE).await;
    assert!(!b.log().contains("rebuild"), "a full disk is no damage");
}

#[tokio::test]
async fn a_disk_that_refuses_writes_for_lack_of_space_loses_nothing() {
    let cluster = Cluster::builder().shimmed().start().await;
    let b = &cluster["b"];
    outlast_a_full_disk(&cluster, || b.shim().fill_disk(b.data()), || b.shim().free_disk()).await;
}

#[tokio::test]
async fn a_file_system_that_fills_up_loses_nothing() {
    let cluster = Cluster::builder().shimmed().build();
    let b = &cluster["b"];
    let tmpfs = Tmpfs::mount(b.data(), 24);
    cluster.start().await;
    if tmpfs.is_some() {
        let ballast = b.data().join("ballast");
        let fill = || drop(fs::write(&ballast, vec![1; 24 * MIB]).unwrap_err());
        outlast_a_full_disk(&cluster, fill, || fs::remove_file(&ballast).unwrap()).await;
    } else {
        // Only root may mount. Others get the nearest thing: a node's own disk that refuses writes.
        let fill = || b.shim().fill_disk(&b.node(1));
        outlast_a_full_disk(&cluster, fill, || b.shim().free_disk()).await;
    }
}
