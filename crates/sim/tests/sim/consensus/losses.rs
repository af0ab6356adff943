//! Nodes and members that fall behind, or lose what they had.

use quorate_consensus::Change;
use quorate_model::{Mutation, Outcome, Reason};
use quorate_replication::message::{Lane, Message, Return};
use tokio::time::sleep;

use super::*;

#[test]
fn a_data_centre_that_the_log_has_left_behind_copies_its_rows_and_loses_the_deleted() {
    with_cluster(scenario(&[1, 2, 3]), async |cluster| {
        cluster.write(A, 0..300, 1).await.unwrap();
        cluster.until("C has the rows", || cluster.stored(C) == 300).await;
        cluster.kill(C);
        let deletes = (100..300).map(|number| Mutation::delete(key(&cluster.s, number)));
        let id = Some(cluster.world.request_id());
        cluster.run(A, Transaction::write(cluster.s.id, deletes.collect()), id).await.unwrap();
        cluster.write(A, 0..100, 2).await.unwrap();
        cluster.until("the log is cut", || cluster.logged(A) + cluster.logged(B) == 0).await;
        cluster.world.restart(C).await;
        cluster
            .until("C has caught up", || cluster.stored(C) == 100 && cluster.world.is_whole())
            .await;
        for (server, index) in [(A, 0), (B, 0), (B, 1)] {
            cluster.act(server, index, NodeAction::Disable).await;
        }
        let has_heard = || {
            cluster
                .world
                .home(A)
                .unwrap()
                .server
                .replicas
                .node_alive(NodeId { server: B, index: 1 })
                .is_err()
        };
        cluster.until("A knows", has_heard).await;
        assert_eq!(cluster.values(A).await.unwrap(), [2; 100]);
    });
}

#[test]
fn the_log_stays_until_nodes_in_most_data_centres_have_it() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        cluster.act(B, 0, NodeAction::Disable).await;
        cluster.act(C, 0, NodeAction::Disable).await;
        cluster.write(A, [1], 1).await.unwrap();
        sleep(Duration::from_secs(4)).await;
        cluster.wipe(A).await;
        cluster.act(B, 0, NodeAction::Enable).await;
        cluster.until("A has the row again", || cluster.stored(A) == 1).await;
        assert_eq!(cluster.get(A, 1).await, Ok(Some(1)));
    });
}

#[test]
fn a_wiped_member_elects_nobody_who_lacks_what_it_acknowledged() {
    for announced in [true, false] {
        with_cluster(scenario(&[1, 1, 1]), async |cluster| {
            let [leader, wiped, behind] = cluster.roles().await;
            sleep(Duration::from_secs(1)).await;
            let backup = cluster.world.machine(wiped).disks.copy();
            cluster.world.network.isolate(behind, [leader].into_iter());
            cluster.write(leader, [1], 1).await.unwrap();
            sleep(Duration::from_millis(600)).await;
            cluster.kill(leader);
            cluster.kill(wiped);
            cluster.world.machine(wiped).disks = if announced { Disks::empty(1) } else { backup };
            cluster.world.restart(wiped).await;
            cluster.world.network.mend();
            sleep(Duration::from_secs(1)).await;
            let refusal = cluster.get(behind, 1).await.unwrap_err();
            assert_eq!(
                (refusal.reason, refusal.outcome),
                (Reason::NoMajority, Outcome::NotApplied)
            );
            cluster.world.restart(leader).await;
            cluster.whole().await;
            cluster.kill(leader);
            assert_eq!(cluster.get(wiped, 1).await, Ok(Some(1)));
        });
    }
}

#[test]
fn one_of_two_can_be_wiped_whether_or_not_it_leads() {
    with_cluster(scenario(&[1, 1]), async |cluster| {
        for (server, value) in [(A, 1), (B, 2), (B, 3), (A, 4)] {
            cluster.write(server, [value], value).await.unwrap();
            cluster.wipe(server).await;
            cluster.whole().await;
        }
        assert_eq!(cluster.values(A).await.unwrap(), [1, 2, 3, 4]);
    });
}

#[test]
fn after_losing_most_logs_the_cluster_waits_for_an_operator() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        cluster.write(A, [1], 1).await.unwrap();
        cluster.until("A has the row", || cluster.stored(A) == 1).await;
        cluster.kill(C);
        cluster.wipe(B).await;
        cluster.wipe(C).await;
        assert!(cluster.write(A, [2], 2).await.is_err());
        accept_when_asked(cluster, B).await;
        cluster.until("C has the row", || cluster.stored(C) > 0).await;
        assert_eq!(cluster.get(C, 1).await, Ok(Some(1)));
    });
}

#[test]
fn a_survivor_that_knew_of_more_commits_than_it_had_leads_after_the_loss_is_accepted() {
    // The old commit index goes out only in a heartbeat that comes before the new leader's first sync.
    let slow_disks = Scenario { disk_delay: Duration::from_millis(300), ..scenario(&[1, 1, 1]) };
    with_cluster(slow_disks, async |cluster| {
        sleep(Duration::from_secs(2)).await;
        let [leader, wiped, survivor] = cluster.roles().await;
        cluster.write(leader, [0], 1).await.unwrap();
        sleep(Duration::from_secs(2)).await;
        cluster
            .world
            .network
            .hold(move |packet| packet.to == survivor && packet.lane == Lane::Requests);
        cluster.write(leader, [0], 2).await.unwrap();
        sleep(Duration::from_millis(700)).await;
        cluster.kill(leader);
        cluster.wipe(wiped).await;
        cluster.wipe(leader).await;
        cluster.world.network.hold(|_| false);
        accept_when_asked(cluster, wiped).await;
        cluster
            .until("all count again", || {
                [A, B, C].iter().all(|&server| cluster.problems(server).is_empty())
            })
            .await;
        assert_eq!(cluster.get(wiped, 0).await, Ok(Some(1)));
    });
}

#[test]
fn members_whose_nodes_are_ahead_of_every_log_go_on_together() {
    with_cluster(scenario(&[1, 1]), async |cluster| {
        cluster.write(A, [1], 1).await.unwrap();
        sleep(Duration::from_secs(1)).await;
        [A, B].into_iter().for_each(|server| cluster.kill(server));
        for server in [A, B] {
            cluster.world.machine(server).disks.ledger = MemoryDisk::default();
            cluster.world.restart(server).await;
        }
        futures::future::join(accept_when_asked(cluster, A), accept_when_asked(cluster, B)).await;
        cluster.write(B, [2], 2).await.unwrap();
        assert_eq!(cluster.values(A).await.unwrap(), [1, 2]);
    });
}

#[test]
fn a_lone_data_centre_goes_on_from_a_restored_directory_once_the_loss_is_accepted() {
    with_cluster(scenario(&[1]), async |cluster| {
        cluster.write(A, [1], 1).await.unwrap();
        let backup = cluster.world.machine(A).disks.copy();
        cluster.write(A, [2], 2).await.unwrap();
        cluster.kill(A);
        cluster.world.machine(A).disks = backup;
        cluster.world.machine(A).restored = true;
        cluster.world.restart(A).await;
        assert_eq!(cluster.get(A, 1).await.unwrap_err().reason, Reason::NoMajority);
        accept_when_asked(cluster, A).await;
        cluster.write(A, [3], 3).await.unwrap();
        assert_eq!(cluster.values(A).await.unwrap(), [1, 3]);
    });
}

#[test]
fn a_lone_data_centre_that_loses_its_log_keeps_its_rows_and_skips_no_new_write() {
    with_cluster(scenario(&[1]), async |cluster| {
        for value in 1..=5 {
            cluster.write(A, [1], value).await.unwrap();
        }
        sleep(Duration::from_secs(1)).await;
        cluster.kill(A);
        cluster.world.machine(A).disks.ledger = MemoryDisk::default();
        cluster.world.restart(A).await;
        accept_when_asked(cluster, A).await;
        cluster.write(A, [2], 6).await.unwrap();
        assert_eq!(cluster.values(A).await.unwrap(), [5, 6]);
    });
}

#[test]
fn a_shard_with_no_copy_left_is_unavailable_rather_than_empty() {
    with_cluster(scenario(&[1]), async |cluster| {
        cluster.write(A, [1], 1).await.unwrap();
        cluster.until("the log is cut", || cluster.logged(A) == 0).await;
        cluster.kill(A);
        cluster.world.machine(A).disks.nodes[0] = MemoryDisk::default();
        cluster.world.restart(A).await;
        assert_eq!(cluster.get(A, 1).await.unwrap_err().reason, Reason::TooFewCopies);
        accept_when_asked(cluster, A).await;
        assert_eq!(cluster.get(A, 1).await, Ok(None));
    });
}

#[test]
fn a_member_that_waits_for_entries_that_are_lost_meanwhile_asks_for_an_operator() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        cluster.write(B, [1], 1).await.unwrap();
        cluster.until("B has the row", || cluster.stored(B) == 1).await;
        let backup = cluster.world.machine(B).disks.copy();
        cluster.kill(B);
        cluster.write(A, [2], 2).await.unwrap();
        cluster.world.network.hold(|packet| packet.to == B && packet.lane == Lane::Requests);
        cluster.world.machine(B).disks = backup;
        cluster.world.machine(B).restored = true;
        cluster.world.restart(B).await;
        sleep(Duration::from_secs(2)).await;
        assert!(cluster.problems(B).contains("a leader to catch it up"));
        cluster.kill(C);
        cluster.wipe(A).await;
        cluster.wipe(C).await;
        cluster.world.network.hold(|_| false);
        futures::future::join_all([A, B, C].map(|server| accept_when_asked(cluster, server))).await;
        cluster.until("there is a leader", || cluster.member(A).leader().is_some()).await;
        assert_eq!(cluster.values(B).await.unwrap(), [1]);
    });
}

#[test]
fn a_deposed_leaders_longer_log_does_not_part_the_copies_at_an_accepted_loss() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let ([leader, one, other], world) = (cluster.roles().await, &cluster.world);
        cluster.write(leader, [1], 1).await.unwrap();
        cluster.whole().await;
        world.network.isolate(leader, [one, other].into_iter());
        let uncommitted = (100..120).map(async |key| {
            sleep(Duration::from_millis(10 * (key - 100) as u64)).await;
            cluster.write(leader, [key], 9).await.unwrap_err()
        });
        futures::future::join_all(uncommitted).await;
        cluster.write(one, [1, 2], 2).await.unwrap();
        sleep(Duration::from_secs(1)).await;

        [leader, one, other].into_iter().for_each(|server| cluster.kill(server));
        world.network.mend();
        world.machine(one).disks.ledger = MemoryDisk::default();
        world.restart(leader).await;
        world.restart(one).await;
        cluster.wipe(other).await;
        futures::future::join_all([one, other].map(|server| accept_when_asked(cluster, server)))
            .await;
        cluster.whole().await;

        // What the nodes had was acknowledged, and what the log had was not.
        for home in [leader, one, other] {
            assert_eq!(cluster.values(home).await.unwrap(), [2, 2]);
        }
    });
}

#[test]
fn a_member_that_waits_for_a_log_which_is_then_lost_skips_past_the_nodes() {
    with_cluster(scenario(&[1, 1]), async |cluster| {
        let world = &cluster.world;
        for value in 1..=5 {
            cluster.write(A, [1], value).await.unwrap();
        }
        sleep(Duration::from_secs(1)).await;
        world.network.hold(|packet| packet.lane == Lane::Requests);
        for server in [A, B] {
            cluster.kill(server);
            world.machine(server).disks.ledger = MemoryDisk::default();
            world.restart(server).await;
            sleep(Duration::from_secs(2)).await;
        }
        world.network.hold(|_| false);

        accept_when_asked(cluster, A).await;
        cluster.until("there is a leader", || cluster.member(A).leader().is_some()).await;
        cluster.write(B, [2], 6).await.unwrap();
        assert_eq!(cluster.values(A).await.unwrap(), [5, 6]);
    });
}

#[test]
fn a_leader_goes_by_a_catalog_that_outlasted_the_logs_at_a_peer() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let ([leader, keeper, survivor], world) = (cluster.roles().await, &cluster.world);
        let create = |name| Change::CreateRelation(serializable(name).into());
        world.network.hold(move |packet| packet.to == survivor && packet.lane == Lane::Requests);
        cluster.member(leader).change(create("x"), soon()).await.unwrap();

        // Only the survivor has a log, and it has yet to fetch the catalog when it is elected.
        world.network.hold(move |packet| {
            packet.to == survivor
                && matches!(packet.message, Message::Return { result: Ok(Return::Catalog(_)), .. })
        });
        cluster.kill(keeper);
        cluster.wipe(leader).await;
        let ledger = world.machine(keeper).disks.ledger.clone();
        let log = ledger.view().range(&KeyRange::prefixed(&[Table::Consensus as u8]));
        log.for_each(|pair| ledger.lose(&pair.unwrap().0));
        // A node that is ahead of the survivor's log would keep it from being elected.
        world.machine(keeper).disks.nodes[0] = MemoryDisk::default();
        world.machine(keeper).restored = true;
        world.restart(keeper).await;
        accept_when_asked(cluster, keeper).await;
        cluster.until("there is a leader", || cluster.member(keeper).leader().is_some()).await;

        cluster.member(keeper).change(create("y"), soon()).await.ok();
        world.network.hold(|_| false);
        world.network.release(|_| true);
        let names = |server| {
            let catalog = world.home(server).unwrap().server.catalog.current();
            catalog.relations().map(|relation| relation.name.clone()).collect::<Vec<_>>()
        };
        cluster.until("the catalogs agree", || names(survivor) == names(keeper)).await;
        cluster.member(keeper).change(create("z"), soon()).await.unwrap();
        assert!(names(survivor).contains(&"x".to_owned()));
    });
}

#[test]
fn a_member_that_has_applied_a_history_which_was_given_up_starts_its_log_afresh() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let world = &cluster.world;
        cluster.write(A, [1], 0).await.unwrap();
        let early = [A, B, C].map(|server| (server, world.machine(server).disks.copy()));
        for value in 1..=200 {
            cluster.write(A, [1], value).await.unwrap();
        }
        cluster.until("the log is cut", || cluster.logged(C) == 0).await;
        let given_up = world.machine(C).disks.ledger.copy();
        let restore = |server, disks| {
            cluster.kill(server);
            let mut machine = world.machine(server);
            (machine.disks, machine.restored) = (disks, true);
        };

        early.into_iter().for_each(|(server, disks)| restore(server, disks));
        futures::future::join_all([A, B, C].map(|server| world.restart(server))).await;
        futures::future::join_all([A, B, C].map(|server| accept_when_asked(cluster, server))).await;
        cluster.whole().await;
        cluster.write(A, [2], 2).await.unwrap();

        restore(C, Disks { ledger: given_up, ..Disks::empty(1) });
        world.restart(C).await;
        // Its node first waits in vain for a source that has reached the old history's index.
        let has_rejoined = || world.is_whole() && cluster.problems(C).is_empty();
        assert!(world.within(3 * PATIENCE, has_rejoined).await);
        cluster.kill(A);
        cluster.write(C, [3], 3).await.unwrap();
        assert_eq!(cluster.values(C).await.unwrap()[1..], [2, 3]);
    });
}
