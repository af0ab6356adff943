//! Elections, and who needs the leader. All times are simulated.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use quorate_model::{Outcome, Reason};
use quorate_replication::message::Lane;
use quorate_storage::engine::{Fault, Room};
use quorate_storage::node::{Ordered, Request};
use tokio::time::sleep;

use quorate_model::StampId;

use super::*;

/// Each way takes up to 200 ms, so a round trip takes that on average.
fn far_apart() -> Scenario {
    Scenario { network_delay: Duration::from_millis(200), ..scenario(&[1, 1, 1]) }
}

/// How long it takes until a write at `home` is acknowledged. It is retried by its id.
async fn pause(cluster: &Cluster, home: ServerId) -> Duration {
    let (began, id) = (Instant::now(), cluster.world.request_id());
    cluster.run(home, cluster.writing([1], 1), Some(id)).await.unwrap();
    began.elapsed()
}

#[test]
fn the_leader_stays_over_long_links() {
    with_cluster(far_apart(), async |cluster| {
        sleep(Duration::from_secs(2)).await;
        let leader = cluster.leader().await;
        for round in 0..20 {
            let stamp = cluster.write(ServerId(round % 3), [1], 1).await.unwrap().stamp;
            assert_eq!(stamp.stamp_id(), StampId(leader.0 as u8));
            sleep(Duration::from_millis(500)).await;
        }
    });
}

#[test]
fn a_killed_leader_is_replaced_at_once_and_a_silent_one_within_a_second_and_a_half() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let [leader, home, _] = cluster.roles().await;
        cluster.kill(leader);
        assert!(pause(cluster, home).await < Duration::from_millis(300));
        cluster.world.restart(leader).await;
        cluster.whole().await;
        let [leader, home, _] = cluster.roles().await;
        cluster.world.crash(leader);
        assert!(pause(cluster, home).await < Duration::from_millis(1500));
    });
}

#[test]
fn a_leader_that_leaves_hands_over_first() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let [leader, home, _] = cluster.roles().await;
        cluster.member(leader).leave().await;
        cluster.world.crash(leader);
        assert!(pause(cluster, home).await < Duration::from_millis(100));
    });
}

#[test]
fn a_home_that_is_cut_from_the_leader_goes_through_the_third_and_unseats_nobody() {
    with_cluster(scenario(&[2, 2, 2]), async |cluster| {
        let [leader, home, _] = cluster.roles().await;
        cluster.world.network.isolate(home, [leader].into_iter());
        sleep(Duration::from_secs(3)).await;
        assert_eq!(
            cluster.write(home, 0..9, 7).await.unwrap().stamp.stamp_id(),
            StampId(leader.0 as u8)
        );
        assert_eq!(cluster.values(home).await.unwrap(), [7; 9]);
    });
}

#[test]
fn a_deposed_leader_serves_no_stale_read() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let [leader, home, third] = cluster.roles().await;
        cluster.write(leader, [1], 1).await.unwrap();
        cluster.world.network.isolate(leader, [home, third].into_iter());
        cluster.world.reset_connections(leader);
        cluster.write(home, [1], 2).await.unwrap();
        assert_eq!(cluster.member(leader).leader(), Some(leader), "it has yet to notice");
        assert_eq!(cluster.get(leader, 1).await.unwrap_err().outcome, Outcome::NotApplied);
    });
}

#[test]
fn without_a_majority_a_write_is_refused_at_once_as_not_applied() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let [leader, home, third] = cluster.roles().await;
        [home, third].into_iter().for_each(|server| cluster.kill(server));
        let (began, refusal) = (Instant::now(), cluster.write(leader, [1], 1).await.unwrap_err());
        assert_eq!((refusal.reason, refusal.outcome), (Reason::NoMajority, Outcome::NotApplied));
        assert!(began.elapsed() < Duration::from_millis(100));
        cluster.world.restart(home).await;
        sleep(Duration::from_secs(1)).await;
        assert_eq!(cluster.get(home, 1).await, Ok(None));
    });
}

#[test]
fn raft_comes_back_by_itself_after_its_ledger_has_failed() {
    with_cluster(scenario(&[1, 1]), async |cluster| {
        let ledger = cluster.world.machine(cluster.leader().await).disks.ledger.clone();
        for fault in [Some(Fault::SyncLoses), Some(Fault::SyncKeeps), None] {
            ledger.inject(fault);
            ledger.set_room(if fault.is_none() { Room::None } else { Room::Plenty });
            cluster.write(A, [1], 1).await.ok();
            ledger.set_room(Room::Plenty);
            sleep(Duration::from_secs(2)).await;
            cluster.write(B, [2], 2).await.unwrap();
        }
    });
}

#[test]
fn a_home_whose_disks_are_full_still_reads() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let [leader, home, _] = cluster.roles().await;
        cluster.world.machine(leader).disks.all().for_each(|disk| disk.set_room(Room::None));
        sleep(Duration::from_secs(2)).await;
        cluster.write(home, [1], 1).await.unwrap();
        assert_eq!(cluster.get(leader, 1).await, Ok(Some(1)));
    });
}

#[test]
fn a_leader_whose_clock_jumps_hands_over_and_expires_nothing() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let [leader, home, _] = cluster.roles().await;
        let row = put(&cluster.s, 1, 1, Lifetime::For(Duration::from_secs(600)));
        cluster.run(home, Transaction::write(cluster.s.id, vec![row]), None).await.unwrap();
        cluster.world.machine(leader).clock.jump_us.store(86_400_000_000, Relaxed);
        assert_eq!(cluster.get(home, 1).await, Ok(Some(1)));
        let stamp = cluster.write(home, [2], 2).await.unwrap().stamp;
        assert!(
            stamp.stamp_id() != StampId(leader.0 as u8)
                && stamp.time() <= cluster.world.time_at(soon())
        );
    });
}

#[test]
fn requests_that_have_timed_out_still_count_while_a_stalled_leader_holds_them() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let leader = cluster.leader().await;
        cluster.world.network.hold(|packet| packet.lane == Lane::Requests);
        let (member, large) = (cluster.member(leader), cluster.writing(0..10_000, 1));
        let mut reasons = Vec::new();
        while reasons.last() != Some(&Reason::Overloaded) {
            assert!(reasons.len() < 400, "400 transactions of 280 KiB are waiting");
            let deadline = Instant::now() + Duration::from_millis(1);
            reasons.push(member.transact(large.clone(), None, deadline).await.unwrap_err().reason);
        }
        cluster.world.network.hold(|_| false);
        sleep(Duration::from_secs(5)).await;
        cluster.write(leader, [1], 2).await.unwrap();
    });
}

#[test]
fn a_leader_that_is_cut_from_every_copy_of_a_shard_hands_over_to_one_that_is_not() {
    with_cluster(super::layout::servers(&[3], 1, 1), async |cluster| {
        let holder = cluster.s.placement.copies(0)[0].server;
        if cluster.leader().await == holder {
            cluster.member(holder).leave().await;
        }
        sleep(Duration::from_secs(2)).await;
        let leader = cluster.leader().await;
        let third = [A, B, C].into_iter().find(|own| ![leader, holder].contains(own)).unwrap();

        cluster.world.network.isolate(leader, [holder].into_iter());
        sleep(Duration::from_secs(5)).await;
        cluster.write(third, [1], 1).await.unwrap();
        assert_eq!(cluster.get(third, 1).await, Ok(Some(1)));
    });
}

#[test]
fn a_node_applies_many_entries_at_once_but_keeps_no_reader_waiting() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let [leader, home, _] = cluster.roles().await;
        sleep(Duration::from_secs(2)).await;
        let commits = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&commits);
        cluster.world.interceptor.hold(move |node, request| {
            let applies = matches!(request, Request::Ordered(Ordered::Apply { .. }));
            counter.fetch_add((applies && node.server == home).into(), Relaxed);
            false
        });
        for value in 0..100 {
            cluster.write(leader, [1], value).await.unwrap();
        }
        assert!((1..30).contains(&commits.load(Relaxed)), "{commits:?}");

        for value in 0..20 {
            cluster.write(leader, [1], value).await.unwrap();
            let began = Instant::now();
            assert_eq!(cluster.values(home).await.unwrap(), [value]);
            assert!(began.elapsed() < Duration::from_millis(12), "{:?}", began.elapsed());
        }
    });
}

#[test]
fn a_leader_that_reaches_only_a_hung_copy_of_a_shard_hands_over_too() {
    with_cluster(super::layout::servers(&[3], 2, 1), async |cluster| {
        let [hung, sound] = [0, 1].map(|copy| cluster.s.placement.copies(0)[copy].server);
        let leader = [A, B, C].into_iter().find(|own| ![hung, sound].contains(own)).unwrap();
        for round in 0.. {
            let other = cluster.leader().await;
            if other == leader {
                break;
            }
            assert!(round < 50, "the server without a copy never leads");
            cluster.kill(other);
            sleep(Duration::from_secs(2)).await;
            cluster.world.restart(other).await;
            cluster.whole().await;
            sleep(Duration::from_secs(2)).await;
        }

        cluster.world.machine(hung).disks.nodes[0].set_hung(true);
        cluster.world.network.isolate(leader, [sound].into_iter());
        cluster.write(hung, [1], 1).await.unwrap();
        sleep(Duration::from_secs(7)).await;
        assert_eq!(cluster.get(hung, 1).await, Ok(Some(1)));
    });
}
