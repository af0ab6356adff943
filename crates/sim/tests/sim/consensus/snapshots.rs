//! Reads of many rows, and the pins behind them.

use quorate_consensus::Snapshot;
use quorate_model::Reason;
use quorate_storage::engine::Fault;
use tokio::time::sleep;

use super::*;

/// The pins that one node keeps.
const PINS: usize = 1024;

async fn snapshot(cluster: &Cluster, home: ServerId) -> Result<Snapshot, Failure> {
    cluster.member(home).snapshot(&cluster.s, &cluster.everything(1), soon()).await
}

async fn snapshots(cluster: &Cluster, home: ServerId) -> Vec<Snapshot> {
    futures::future::try_join_all((0..PINS).map(|_| snapshot(cluster, home))).await.unwrap()
}

#[test]
fn a_snapshot_across_data_centres_outlasts_many_writes_and_its_lease() {
    with_cluster(scenario(&[2, 2]), async |cluster| {
        cluster.act(A, 0, NodeAction::Disable).await;
        cluster.act(B, 1, NodeAction::Disable).await;
        cluster.write(A, 0..8, 0).await.unwrap();
        let (snapshot, mut query) = (snapshot(cluster, A).await.unwrap(), cluster.everything(1));
        for round in 1..=8 {
            cluster.write(B, 0..8, round).await.unwrap();
            sleep(Duration::from_secs(5)).await;
            let page = snapshot.page(&query, soon()).await.unwrap();
            assert_eq!(row(&cluster.s, &page.entries[0]), (round - 1, 0));
            query.after = page.more_after;
        }
        assert_eq!(cluster.values(A).await.unwrap(), [8; 8]);
    });
}

#[test]
fn pins_are_bounded_and_go_with_their_reader_or_its_data_centre() {
    with_cluster(scenario(&[1, 1]), async |cluster| {
        cluster.act(A, 0, NodeAction::Disable).await;
        let held = snapshots(cluster, A).await;
        assert_eq!(snapshot(cluster, B).await.err().unwrap().reason, Reason::Overloaded);
        drop(held);
        sleep(Duration::from_millis(100)).await;
        let _never_released = snapshots(cluster, A).await;
        cluster.kill(A);
        cluster.world.restart(A).await;
        sleep(Duration::from_secs(36)).await;
        assert!(snapshot(cluster, B).await.is_ok());
    });
}

#[test]
fn a_node_that_fails_lets_go_of_its_pins_and_the_read_says_so() {
    with_cluster(scenario(&[1]), async |cluster| {
        cluster.write(A, 0..4, 1).await.unwrap();
        let snapshot = snapshot(cluster, A).await.unwrap();
        cluster.world.machine(A).disks.nodes[0].inject(Some(Fault::SyncLoses));
        cluster.write(A, 0..4, 2).await.unwrap();
        sleep(Duration::from_secs(2)).await;
        let lost = snapshot.page(&cluster.everything(9), soon()).await.unwrap_err();
        assert!(lost.message.contains("start again"), "{lost}");
        assert_eq!(cluster.values(A).await.unwrap(), [2; 4]);
    });
}
