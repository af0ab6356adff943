//! Shards with no source. Their replicas must not part ways, whatever each was copying at the time.

use quorate_consensus::Change;
use quorate_replication::message::Lane;
use quorate_storage::node::{Ordered, Position, RECEIPTS, Request};
use tokio::time::sleep;

use super::*;

impl Cluster {
    async fn wipe_node(&self, server: ServerId) {
        self.kill(server);
        self.world.machine(server).disks.nodes[0] = MemoryDisk::default();
        self.world.restart(server).await;
    }

    fn position(&self, server: ServerId) -> Position {
        self.world
            .home(server)
            .unwrap()
            .server
            .local
            .node(NodeId { server, index: 0 })
            .report()
            .position
    }

    async fn write_and_cut_the_log(&self) {
        self.write(A, [1], 1).await.unwrap();
        let dcs = || self.world.scenario.layout.servers();
        self.until("all have the row", || dcs().all(|server| self.stored(server) == 1)).await;
        self.until("the log is cut", || dcs().all(|server| self.logged(server) == 0)).await;
    }

    async fn assert_all_agree(&self) {
        let index = self.member(A).position().2;
        let caught_up =
            |server| self.position(server).is_whole() && self.position(server).index >= index;
        self.until("all have caught up", || [A, B, C].into_iter().all(caught_up)).await;
        assert_eq!([B, C].map(|server| self.stored(server)), [self.stored(A); 2]);
    }
}

fn copies_receipts(request: &Request) -> bool {
    matches!(request, Request::Ordered(Ordered::Replace { shard, .. }) if shard.relation == RECEIPTS)
}

#[test]
fn a_copy_starts_over_when_another_node_goes_on_without_what_it_has_copied() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        cluster.write_and_cut_the_log().await;
        cluster
            .world
            .interceptor
            .hold(|node, request| node.server == C && copies_receipts(request));
        cluster.wipe_node(C).await;
        cluster.until("C has copied the row", || cluster.stored(C) == 1).await;
        cluster.kill(B);
        cluster.wipe_node(A).await;
        cluster.wipe_node(B).await;
        accept_when_asked(cluster, A).await;
        cluster
            .until("A goes on", || {
                cluster.position(A).whole_from > 0 && cluster.position(A).is_whole()
            })
            .await;
        cluster.world.interceptor.open();
        cluster.assert_all_agree().await;
    });
}

#[test]
fn a_member_that_lags_does_not_replay_what_its_source_went_on_without() {
    let keeping_the_log = Scenario { consensus: Some(Options::new(0)), ..scenario(&[1, 1, 1]) };
    with_cluster(keeping_the_log, async |cluster| {
        cluster.write_and_cut_the_log().await;
        let (other, late) = if cluster.leader().await == C { (C, B) } else { (B, C) };
        cluster.write_and_cut_the_log().await;
        // With no node to apply it, the next entry stays in the log.
        cluster
            .world
            .interceptor
            .hold(|_, request| matches!(request, Request::Ordered(Ordered::Apply { .. })));
        cluster
            .world
            .network
            .hold(move |packet| packet.to == late && packet.lane == Lane::Requests);
        cluster.write(A, [2], 2).await.unwrap();
        [A, B, C].into_iter().for_each(|server| cluster.kill(server));
        cluster
            .world
            .interceptor
            .hold(|_, request| matches!(request, Request::Ordered(Ordered::BeginCopy)));
        for server in [A, other, late] {
            cluster.wipe_node(server).await;
        }
        sleep(Duration::from_secs(3)).await;
        cluster.leader().await;
        cluster.world.interceptor.open();
        // Each has begun at the checkpoint, and begins anew once it has waited in vain.
        sleep(Duration::from_secs(40)).await;
        accept_when_asked(cluster, A).await;
        sleep(Duration::from_secs(5)).await;
        cluster.world.network.hold(|_| false);
        cluster.assert_all_agree().await;
    });
}

#[test]
fn a_new_log_begins_beyond_every_effect_that_a_node_has_copied() {
    with_cluster(scenario(&[1, 1]), async |cluster| {
        cluster.write_and_cut_the_log().await;
        cluster.world.interceptor.hold(|node, request| {
            node.server == B && matches!(request, Request::Ordered(Ordered::Replace { .. }))
        });
        cluster.wipe_node(B).await;
        cluster.until("B copies", || cluster.position(B).is_copying()).await;
        for value in 0..50 {
            cluster.write(A, [1], value).await.unwrap();
        }
        assert_eq!(cluster.values(A).await.unwrap(), [49]);
        cluster.world.interceptor.hold(|node, request| {
            node.server == B && matches!(request, Request::Ordered(Ordered::Apply { .. }))
        });
        cluster.world.interceptor.release(|_, _| true);
        cluster.until("B has copied", || !cluster.position(B).is_copying()).await;
        let Position { index, whole_from, .. } = cluster.position(B);
        assert!(whole_from >= index + 50);

        cluster.kill(B);
        cluster.wipe(A).await;
        cluster.world.interceptor.open();
        cluster.world.machine(B).disks.ledger = MemoryDisk::default();
        cluster.world.restart(B).await;
        futures::future::join(accept_when_asked(cluster, A), accept_when_asked(cluster, B)).await;
        cluster.leader().await;
        assert!(cluster.member(A).position().1 > whole_from);
    });
}

#[test]
fn a_relation_that_was_made_while_its_only_node_was_behind_the_log_loses_nothing() {
    let mirrored = RelationSpec { replicas: Some(2), ..serializable("s") };
    let catalog = Scenario::calm(&[2], &[mirrored], Settings::default()).catalog;
    with_cluster(Scenario { catalog, ..scenario(&[2]) }, async |cluster| {
        cluster.act(A, 1, NodeAction::Disable).await;
        cluster.write(A, [1], 1).await.unwrap();
        cluster.until("the log is cut", || cluster.logged(A) == 0).await;
        let (member, create) =
            (cluster.member(A), Change::CreateRelation(serializable("new").into()));
        let new = member.change(create, soon()).await.unwrap().unwrap();
        let rows = (0..20).map(|number| put(&new, number, 1, Lifetime::Forever));
        cluster.run(A, Transaction::write(new.id, rows.collect()), None).await.unwrap();
        cluster.act(A, 1, NodeAction::Enable).await;
        cluster.whole().await;
        let all = Query::new(keys_between(&new, 0, 20), 100);
        assert_eq!(member.read(&new, &all, soon()).await.unwrap().entries.len(), 20);
    });
}
