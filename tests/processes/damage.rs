//! One bad copy costs the others nothing, and is found out and mended.

use std::fs;
use std::path::{Path, PathBuf};

use quorate_client::{NodeState, Policy};
use quorate_model::KeyRange;
use quorate_storage::engine::FileDisk;
use quorate_storage::node::DIGEST_LOG;
use quorate_storage::{Batch, Disk};
use quorate_tests::{Cluster, DiskFault, Server, eventually, files_under, flip_bit, wait_until};

use crate::support::*;

/// Rows in tables, which a purge has sealed.
async fn sealed_rows(cluster: &Cluster) -> Vec<String> {
    let (a, mut rows) = (&cluster["a"], numbered(601));
    write_all(a, &rows, Some(&noise(10_000)), Policy::ALL).await;
    let deleted = rows.pop().unwrap();
    delete(a, &deleted, Policy::ALL).await;
    wait_held(a, &deleted, &vec!["absent"; cluster.servers().len()]).await;
    for dc in cluster.servers() {
        wait_for_a_flush(&dc.node(1)).await;
    }
    rows
}

async fn wait_for_every_copy_to_have(cluster: &Cluster, rows: &[String]) {
    for dc in cluster.servers() {
        let client = dc.client();
        eventually(&format!("{} has every row", dc.name()), async || {
            let found = client.read("kv").policy(Policy::LOCAL_ONE).rows().into_vec().await;
            let found = found.map(|found| found.iter().map(key_of).collect::<Vec<_>>());
            if found.as_deref().is_ok_and(|found| found == rows) {
                Ok(())
            } else {
                Err(found.map(|found| found.len()))
            }
        })
        .await;
    }
}

fn flip_middle(path: impl AsRef<Path>) {
    let path = path.as_ref();
    flip_bit(path, 4 * path.metadata().unwrap().len());
}

/// Removes every other row from a stopped node, through its engine, so that no checksum tells. Its
/// digests go too, or its own audit would.
fn lose_rows(dc: &Server) {
    let engine = FileDisk::new(dc.node(1), MIB).open().unwrap().engine;
    let rows = engine.view().range(&KeyRange::prefixed(&[3])).step_by(2);
    let digests = engine.view().range(&KeyRange::prefixed(&[DIGEST_LOG]));
    let removals: Batch = rows.chain(digests).map(|row| (row.unwrap().0, None)).collect();
    assert!(!removals.is_empty());
    engine.commit(removals.into()).unwrap();
}

#[tokio::test]
async fn a_flipped_bit_in_any_file_that_recovery_trusts_costs_no_copy_a_row() {
    let cluster = purging().settings(SMALL_BUDGET).start().await;
    let (rows, b) = (sealed_rows(&cluster).await, &cluster["b"]);
    let harmless = ["identity.json", "node-1/owner.json", "ledger/owner.json", "node-1/witness"];
    for name in harmless.into_iter().chain([
        "node-1/db/tree/v",
        "node-1/db/tree/current",
        "ledger/db/tree/v",
    ]) {
        b.stop().await;
        let is_meant = |file: &PathBuf| {
            file.strip_prefix(b.data()).unwrap().to_str().unwrap().starts_with(name)
        };
        files_under(b.data()).iter().filter(|file| is_meant(file)).for_each(flip_middle);
        cluster.start().await;
        wait_for_every_copy_to_have(&cluster, &rows).await;
        assert!(!harmless.contains(&name) || !b.node(1).join("damaged").exists(), "{name}");
    }
}

#[tokio::test]
async fn a_copy_that_lacks_sealed_rows_hides_none_and_is_mended() {
    for names in [&["a", "b", "c"][..], &["a", "b"]] {
        let cluster = purging().dcs(names).settings(SMALL_BUDGET).heal_only_by(&[]).start().await;
        let (rows, b) = (sealed_rows(&cluster).await, &cluster["b"]);
        b.stop().await;
        lose_rows(b);
        cluster.start().await;
        assert_eq!(keys(b, Policy::QUORUM).await, rows);

        wait_until("a repair ends", async || cluster["a"].kvctl(["repair"]).await.code == 0).await;
        cluster["a"].wait_to_log("rebuild").await;
        wait_for_every_copy_to_have(&cluster, &rows).await;
    }
}

#[tokio::test]
async fn a_sound_copy_that_rebuilds_keeps_the_rows_that_its_only_source_has_lost() {
    let cluster = purging().dcs(&["a", "b"]).settings(SMALL_BUDGET).start().await;
    let (rows, a, b) = (sealed_rows(&cluster).await, &cluster["a"], &cluster["b"]);
    a.stop().await;
    b.stop().await;
    lose_rows(b);
    fs::remove_dir_all(a.data().join("ledger")).unwrap();
    cluster.start().await;
    a.wait_to_log("a/1 is rebuilt").await;
    wait_for_every_copy_to_have(&cluster, &rows).await;
}

#[tokio::test]
async fn a_serializable_copy_that_lacks_rows_is_mended_by_a_repair_and_by_itself() {
    let cluster = Cluster::builder().relation(&like_kv("kv", "serializable")).start().await;
    let (a, b, rows) = (&cluster["a"], &cluster["b"], numbered(50));
    fill(a, "kv", &rows, Some("v")).await;
    for asked in [true, false] {
        wait_held(a, &rows[0], &["v"; 3]).await;
        b.stop().await;
        lose_rows(b);
        cluster.start().await;
        if asked {
            eventually("a repair ends", async || a.client().repair(None).await?.into_vec().await)
                .await;
            assert_eq!(held(a, &rows[0]).await, ["v"; 3]);
        }
        for row in &rows {
            wait_held(a, row, &["v"; 3]).await;
        }
    }
}

#[tokio::test]
async fn the_scrub_finds_damage_that_no_request_reads() {
    let cluster = purging().settings(SMALL_BUDGET).start().await;
    let (rows, b, c) = (sealed_rows(&cluster).await, &cluster["b"], &cluster["c"]);
    tables(&b.node(1)).iter().for_each(flip_middle);
    // Only an opening reads a table's last bytes, or the manifest.
    for table in tables(&c.node(1)) {
        flip_bit(&table, 8 * table.metadata().unwrap().len() - 1);
    }
    flip_middle(c.node(1).join("db/tree/current"));
    b.wait_to_log("is set aside").await;
    c.wait_to_log("made again from its rows").await;
    wait_until("the manifest is sound again", async || {
        let current = fs::read(c.node(1).join("db/tree/current")).unwrap();
        c.log().contains("is written again") && current.len() == 25
    })
    .await;
    cluster.ready().await;
    wait_for_every_copy_to_have(&cluster, &rows).await;
    assert!(!c.node(1).join("damaged").exists());
}

#[tokio::test]
async fn a_read_error_that_persists_leads_to_a_rebuild() {
    let cluster = purging().settings(SMALL_BUDGET).shimmed().start().await;
    let (rows, b) = (sealed_rows(&cluster).await, &cluster["b"]);
    b.stop().await;
    b.shim().inject(DiskFault::ReadsFail, &b.node(1).join("db/tree/tables"));
    b.start().await;
    assert!(wait_state(b, "b/1", NodeState::Failed).await.note.unwrap().contains("a read failed"));
    wait_until("the store is set aside", async || b.node(1).join("damaged").exists()).await;
    b.shim().mend_disk();
    wait_for_every_copy_to_have(&cluster, &rows).await;
}

#[tokio::test]
async fn a_damaged_hint_stops_no_start_and_costs_no_relation() {
    let cluster = Cluster::builder().settings(SMALL_BUDGET).start().await;
    let a = &cluster["a"];
    a.kvctl(["relation", "create", "later", "--key", "k:int"]).await.ok();
    cluster.take_down("c").await;
    let (rows, ledger) = (numbered(400), a.data().join("ledger"));
    write_all(a, &rows, Some(&noise(10_000)), Policy::QUORUM).await;
    wait_for_a_flush(&ledger).await;
    cluster["b"].kill();
    a.kill();
    let of_hints = |table: &&PathBuf| table.metadata().unwrap().len() > 100_000;
    tables(&ledger).iter().filter(of_hints).for_each(flip_middle);

    a.start().await;
    a.wait_to_log("replaced by what can be read").await;
    a.kvctl(["relation", "describe", "later"]).await.ok();
    cluster.start().await;
    wait_for_every_copy_to_have(&cluster, &rows).await;
}
