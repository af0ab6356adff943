//! Servers that come and go, and the votes that they have.

use futures::future::join;
use quorate_model::{KeyRange, LayoutChange, Reason};
use quorate_replication::Table;
use tokio::time::sleep;

use super::layout::*;
use super::*;

#[test]
fn servers_that_never_start_get_no_vote_and_no_rows() {
    with_cluster(servers(&[1, 1, 1], 1, 4), async |cluster| {
        for dc in ["a", "a", "b", "d"] {
            cluster.announce(dc).await;
        }
        sleep(Duration::from_secs(10)).await;
        let [leader, one, other] = cluster.roles().await;
        cluster.fill(one, 1).await;
        cluster.kill(leader);
        cluster.store((one, "s"), 0..ROWS, Some(1), None).await.unwrap();
        cluster.assert_filled(other, 1).await;
        assert_eq!(cluster.member(one).voters(), [A, B, C].into());
    });
}

#[test]
fn a_leader_that_is_cut_off_can_not_remove_the_others() {
    with_cluster(servers(&[3], 3, 1), async |cluster| {
        let [leader, one, other] = cluster.roles().await;
        cluster.world.network.isolate(leader, [one, other].into_iter());
        for server in [one, other] {
            cluster.ask_at(leader, cluster.removal(server, true)).await.unwrap_err();
        }
        assert_eq!(cluster.write(leader, [1], 1).await.unwrap_err().reason, Reason::NoMajority);
        cluster.write(one, [1], 2).await.unwrap();
        cluster.world.network.mend();
        sleep(Duration::from_secs(3)).await;
        assert_eq!(cluster.world.layout().servers().count(), 3);
        assert_eq!(cluster.get(leader, 1).await, Ok(Some(2)));
    });
}

#[test]
fn a_running_server_that_the_vote_relies_on_is_not_given_up_for_lost() {
    with_cluster(servers(&[2], 2, 1), async |cluster| {
        for server in [A, B] {
            let refusal = cluster.ask_at(A, cluster.removal(server, true)).await.unwrap_err();
            assert!(refusal.message.contains("leave out --lost"), "{refusal}");
        }
    });
}

#[test]
fn two_changes_at_once_end_in_one_membership_after_whichever_step_the_leader_dies() {
    for entries in 1..14 {
        with_cluster(servers(&[3], 2, 2), async |cluster| {
            let [leader, leaver, other] = cluster.roles().await;
            cluster.fill(other, 1).await;
            let new = cluster.announce("a").await;
            let before = cluster.member(leader).position().1;
            join(cluster.world.restart(new), cluster.ask_at(other, cluster.removal(leaver, false)))
                .await
                .1
                .unwrap();
            while cluster.member(leader).position().1 < before + entries
                && !cluster.world.catalog().is_settled()
            {
                sleep(Duration::from_millis(1)).await;
            }
            cluster.kill(leader);
            sleep(Duration::from_secs(1)).await;
            cluster.world.restart(leader).await;
            cluster.settled().await;

            let left = [leader, other, new];
            let agree = || left.iter().all(|&own| cluster.member(own).voters() == left.into());
            cluster.until("all three vote", agree).await;
            cluster.assert_filled(new, 1).await;
        });
    }
}

#[test]
fn the_leader_can_be_drained_and_a_lost_server_holds_up_no_purge() {
    with_cluster(servers(&[4], 2, 4), async |cluster| {
        let ([leader, lost, other], last) = (cluster.roles().await, ServerId(3));
        cluster.fill(other, 1).await;
        cluster.kill(lost);
        sleep(Duration::from_secs(3)).await;
        cluster.store((other, "t"), 1..ROWS, None, Some(quorate_model::Policy::One)).await.unwrap();
        cluster.ask(cluster.removal(lost, true)).await;
        cluster.ask(cluster.removal(leader, false)).await;
        cluster.settled().await;
        cluster
            .until("the rows are purged", || cluster.records(other) + cluster.records(last) == 2)
            .await;
        assert_eq!(cluster.member(last).voters(), [other, last].into());
        assert_eq!(cluster.scan((last, "s"), None).await.unwrap(), rows(1));
    });
}

#[test]
fn a_cluster_that_has_lost_every_log_goes_on_without_the_servers_that_formed_it() {
    with_cluster(servers(&[1], 1, 4), async |cluster| {
        let (new, world) = (cluster.add("a").await, &cluster.world);
        cluster.settled().await;
        cluster.fill(A, 1).await;
        cluster.ask(cluster.removal(A, false)).await;
        cluster.settled().await;

        cluster.kill(new);
        let ledger = world.machine(new).disks.ledger.clone();
        let log = ledger.view().range(&KeyRange::prefixed(&[Table::Consensus as u8]));
        log.for_each(|pair| ledger.lose(&pair.unwrap().0));
        world.restart(new).await;
        accept_when_asked(cluster, new).await;
        cluster.until("it leads", || cluster.member(new).leader() == Some(new)).await;
        assert_eq!(cluster.scan((new, "t"), None).await.unwrap(), rows(1));
    });
}

#[test]
fn a_serializable_shard_with_no_copy_left_takes_no_write_until_a_node_has_its_place() {
    with_cluster(servers(&[3], 1, 3), async |cluster| {
        let [leader, lost, other] = cluster.roles().await;
        cluster.fill(leader, 1).await;
        cluster.ask(LayoutChange::Pause(true)).await;
        cluster.kill(lost);
        cluster.ask(cluster.removal(lost, true)).await;
        sleep(Duration::from_secs(1)).await;
        let refusal = cluster.store((leader, "s"), 0..ROWS, Some(2), None).await.unwrap_err();
        assert!(refusal.message.contains("every copy of a part of s is lost"), "{refusal}");

        cluster.ask(LayoutChange::Pause(false)).await;
        cluster.settled().await;
        cluster.fill(leader, 3).await;
        cluster.assert_filled(other, 3).await;
    });
}

#[test]
fn a_node_whose_rebuild_waited_for_a_lost_server_is_marked() {
    with_cluster(servers(&[5], 3, 1), async |cluster| {
        let leader = cluster.leader().await;
        cluster.fill(leader, 1).await;
        let copies: Vec<_> = cluster.holders().into_iter().filter(|&own| own != leader).collect();
        let (lost, node) = (copies[0], NodeId { server: copies[1], index: 0 });
        cluster.ask(LayoutChange::Pause(true)).await;
        cluster.kill(lost);
        cluster.kill(node.server);
        cluster.world.machine(node.server).disks.nodes[0] = MemoryDisk::default();
        cluster.world.restart(node.server).await;
        sleep(Duration::from_secs(5)).await;
        let report = || cluster.world.home(node.server).unwrap().server.local.node(node).report();
        assert!(!report().possible_loss);

        cluster.ask_at(leader, cluster.removal(lost, true)).await.unwrap();
        cluster.until("it is marked", || report().possible_loss).await;
    });
}

#[test]
fn a_drained_server_stays_for_a_snapshot_that_is_being_read_and_not_for_ever() {
    with_cluster(servers(&[3], 1, 3), async |cluster| {
        let [leader, leaver, _] = cluster.roles().await;
        cluster.fill(leader, 1).await;
        let (member, s, query) =
            (cluster.member(leader), cluster.relation("s"), cluster.everything(1000));
        let snapshot = member.snapshot(&s, &query, soon()).await.unwrap();
        cluster.ask(cluster.removal(leaver, false)).await;
        sleep(Duration::from_secs(20)).await;
        assert!(cluster.world.layout().has_server(leaver));
        assert_eq!(snapshot.page(&query, soon()).await.unwrap().entries.len(), ROWS as usize);
        cluster.settled().await;
    });
}
