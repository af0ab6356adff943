//! Drops and deletes work on a full disk, and dead space comes back.
//!
//! Only root may mount the small file systems. For others these tests only see the space come back.

use quorate_client::{NodeState, Policy, Reason};
use quorate_tests::{Cluster, Server, Tmpfs, eventually, flip_bit};

use crate::support::*;

async fn wait_to_shrink(dc: &Server, bytes: usize) {
    let small = async || Some(node_bytes(dc)).filter(|&used| used >= bytes).map_or(Ok(()), Err);
    eventually(&format!("{} takes less than {} MiB", dc.name(), bytes / MIB), small).await;
}

#[tokio::test]
async fn a_drop_and_deletes_free_space_on_a_disk_with_not_a_byte_left() {
    let builder = Cluster::builder().dcs(&["a"]).kv("").relation(&like_kv("old", "tunable"));
    let cluster =
        builder.relation(&like_kv("linear", "linearizable")).settings(SMALL_BUDGET).build();
    let (a, rows, value) = (&cluster["a"], numbered(2000), noise(10_000));
    let disk = Tmpfs::mount(a.data(), 160);
    cluster.start().await;
    for relation in ["kv", "old", "linear"] {
        fill(a, relation, &rows, Some(&value)).await;
    }
    let fill_up = async || {
        if let Some(disk) = &disk {
            disk.fill(0);
            wait_state(a, "a/1", NodeState::Full).await;
            assert_not_applied(a.client().put("kv", "new", "v").await, Reason::DiskFull);
        }
    };

    fill_up().await;
    eventually("the drop", async || a.client().drop_relation("old").await).await;
    wait_to_shrink(a, 50 * MIB).await;

    // Every table keeps half of its rows, so none can simply be dropped.
    fill_up().await;
    let every_other: Vec<_> = rows.iter().step_by(2).cloned().collect();
    for relation in ["kv", "linear"] {
        fill(a, relation, &every_other, None).await;
    }
    wait_to_shrink(a, 32 * MIB).await;
    fill(a, "kv", &["new".into()], Some("v")).await;
    assert_eq!(keys(a, Policy::ALL).await.len(), 1001);
}

#[tokio::test]
async fn a_serializable_delete_works_when_the_followers_fill_first() {
    let cluster = Cluster::builder().relation(&like_kv("kv", "serializable")).build();
    let disks: Vec<_> = cluster.servers().iter().map(|dc| Tmpfs::mount(dc.data(), 96)).collect();
    cluster.start().await;
    let ([leader, ..], rows) = (roles::<3>(&cluster).await, numbered(1200));
    fill(leader, "kv", &rows, Some(&noise(10_000))).await;
    let fill_up = |of_leader: bool| {
        let chosen = cluster
            .servers()
            .iter()
            .zip(&disks)
            .filter(|(dc, _)| (dc.name() == leader.name()) == of_leader);
        chosen.flat_map(|(_, disk)| disk).for_each(|disk| disk.fill(0));
    };

    fill_up(false);
    let client = leader.client();
    if disks[0].is_some() {
        // The first are logged before the leader knows.
        let refused = async || match client.put("kv", "new", "v").await {
            Err(error) if error.reason() == Reason::DiskFull => Ok(()),
            other => Err(other),
        };
        eventually("the leader refuses rows", refused).await;
    }
    fill_up(true);
    fill(leader, "kv", &rows, None).await;
    for dc in cluster.servers() {
        wait_to_shrink(dc, 4 * MIB).await;
    }
    fill(leader, "kv", &rows[..1], Some("v")).await;
}

#[tokio::test]
async fn a_rebuild_takes_the_room_of_the_damaged_store() {
    let cluster = Cluster::builder().dcs(&["a", "b"]).kv("").settings(SMALL_BUDGET).build();
    let (a, b, rows) = (&cluster["a"], &cluster["b"], numbered(3000));
    let _disk = Tmpfs::mount(b.data(), 64);
    cluster.start().await;
    fill(a, "kv", &rows, Some(&noise(10_000))).await;
    b.stop().await;
    flip_bit(&b.node(1).join("db/tree/current"), 100);
    b.start().await;
    b.wait_to_log("b/1 is rebuilt").await;
    assert_eq!(keys(b, Policy::LOCAL_ONE).await, rows);
}

#[tokio::test]
async fn the_space_of_replaced_and_of_deleted_rows_comes_back_across_a_restart() {
    let cluster = Cluster::builder().dcs(&["a"]).settings(SMALL_BUDGET).start().await;
    let (a, rows) = (&cluster["a"], numbered(20_100));
    let (large, small) = rows.split_at(100);
    write_all(a, small, Some("v"), Policy::ALL).await;
    for later in [Some("v"), None] {
        write_all(a, large, Some(&noise(200_000)), Policy::ALL).await;
        assert!(node_bytes(a) > 18 * MIB);
        write_all(a, large, later, Policy::ALL).await;
        a.kill();
        a.start().await;
        wait_to_shrink(a, 6 * MIB).await;
    }
}
