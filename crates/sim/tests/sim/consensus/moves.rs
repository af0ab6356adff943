//! Rows that move, and what must not happen to them on the way.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures::future::{join, join_all};
use quorate_consensus::Change;
use quorate_model::{LayoutChange, Policy, Shard, Step};
use quorate_replication::message::{Call, Lane, Message};
use quorate_storage::node::{Answer, Command, Op, Ordered, Purpose, Reply, Request};
use tokio::time::sleep;

use super::layout::*;
use super::*;

const PURGE_TIME: Duration = Duration::from_secs(6);

fn is_page(message: &Message) -> bool {
    matches!(message, Message::Answer { reply: Reply { result: Ok(Answer::Fetched(_)), .. }, .. })
}

fn is_write(request: &Request) -> bool {
    matches!(request, Request::Shard(_, Op::Store { purpose: Purpose::Write, .. }, _))
}

fn is_switched(shard: &Shard) -> bool {
    matches!(shard.step, Some(Step::Switched(_)))
}

impl Cluster {
    /// Of one data centre of four: the three copies of `t`, and the server without one.
    fn copies_and_spare(&self) -> [ServerId; 4] {
        let holders = self.holders();
        [
            holders[0],
            holders[1],
            holders[2],
            (0..4).map(ServerId).find(|own| !holders.contains(own)).unwrap(),
        ]
    }
}

#[test]
fn every_new_copy_gets_a_write_that_only_the_leaver_and_one_other_had() {
    for missing in [1, 2] {
        with_cluster(without_healing(servers(&[4], 3, 1)), async |cluster| {
            let servers @ [leaver, .., spare] = cluster.copies_and_spare();
            cluster.kill(servers[missing]);
            cluster.store((leaver, "t"), [1], Some(7), None).await.unwrap();
            cluster.world.restart(servers[missing]).await;
            cluster.ask(cluster.removal(leaver, false)).await;
            cluster.settled().await;
            assert_eq!(
                [servers[1], servers[2], spare].map(|server| cluster.records(server)),
                [1; 3]
            );
        });
    }
}

#[test]
fn a_write_that_only_the_furthest_old_copy_had_is_copied_too() {
    for only in 0..3 {
        with_cluster(without_healing(servers(&[1, 1, 1], 1, 1)), async |cluster| {
            let (new, only) = (cluster.add("d").await, ServerId(only));
            cluster.settled().await;
            cluster.world.interceptor.hold(move |node, request| {
                node.server != only && node.server != new && is_write(request)
            });
            cluster.store((only, "t"), [1], Some(7), Some(Policy::One)).await.unwrap();
            cluster.ask(place("t", &["d"], 1)).await;
            cluster.settled().await;
            assert_eq!(cluster.scan((new, "t"), None).await.unwrap(), [(1, 7)]);
        });
    }
}

#[test]
fn a_move_waits_for_a_copy_that_is_away_and_says_for_whom() {
    with_cluster(servers(&[4], 3, 1), async |cluster| {
        let [leaver, away, other, _] = cluster.copies_and_spare();
        cluster.fill(other, 1).await;
        cluster.kill(away);
        sleep(Duration::from_secs(5)).await;
        cluster.ask(cluster.removal(leaver, false)).await;
        sleep(Duration::from_secs(10)).await;
        assert!(cluster.holders().contains(&leaver));
        assert!(
            cluster
                .waits()
                .contains(&format!("{}/1: unreachable", cluster.world.layout().name(away)))
        );

        cluster.world.restart(away).await;
        cluster.settled().await;
        cluster.assert_filled(other, 1).await;
    });
}

#[test]
fn no_read_of_one_copy_misses_a_row_while_copies_are_added() {
    with_cluster(servers(&[3, 3], 1, 4), async |cluster| {
        cluster.ask(place("t", &["a"], 1)).await;
        cluster.settled().await;
        cluster.fill(A, 1).await;
        let (is_over, far_reads) = (Cell::new(false), Cell::new(0));
        let read = async |(home, policy): (u16, Policy)| {
            while !is_over.get() {
                match cluster.scan((ServerId(home), "t"), Some(policy.clone())).await {
                    Ok(found) => assert_eq!(found, rows(1)),
                    Err(why) => {
                        assert!(home == 4 && why.message.contains("no copy in b"), "{why}");
                        far_reads.set(0);
                    }
                }
                far_reads.set(far_reads.get() + u32::from(home == 4));
                sleep(Duration::from_millis(3)).await;
            }
        };
        let grow = async {
            cluster.ask(place("t", &["a", "b"], 3)).await;
            cluster.settled().await;
            is_over.set(true);
        };
        let readers = [
            (0, Policy::LocalOne(None)),
            (2, Policy::One),
            (3, Policy::One),
            (4, Policy::LocalOne(None)),
        ];
        join(grow, join_all(readers.map(read))).await;
        assert!(far_reads.get() > 10);
    });
}

#[test]
fn a_row_that_is_deleted_while_its_shard_is_split_or_copied_stays_deleted() {
    for splitting in [true, false] {
        with_cluster(servers(&[2], 2, 3), async |cluster| {
            cluster.fill(A, 1).await;
            match splitting {
                true => cluster.world.interceptor.hold(|node, request| {
                    node.server == B && matches!(request, Request::Node(Command::ContinueSplit(_)))
                }),
                false => {
                    cluster.world.network.hold(|packet| packet.to == C && is_page(&packet.message))
                }
            }
            cluster.add("a").await;
            cluster
                .until_some_shard("t", |shard| {
                    if splitting { shard.step.is_some() } else { shard.is_copying() }
                })
                .await;
            sleep(Duration::from_secs(1)).await;
            for name in RELATIONS {
                cluster.store((A, name), 1..ROWS, None, None).await.unwrap();
            }
            sleep(PURGE_TIME).await;
            cluster.world.interceptor.open();
            cluster.world.network.hold(|_| false);
            cluster.world.network.release(|_| true);
            cluster.settled().await;
            sleep(PURGE_TIME).await;
            for name in RELATIONS {
                assert_eq!(cluster.scan((C, name), None).await.unwrap(), [(0, 1)], "{name}");
            }
            assert_eq!([A, B, C].map(|server| cluster.records(server)).iter().sum::<usize>(), 2);
        });
    }
}

#[test]
fn a_shard_that_comes_back_to_a_node_which_never_cleared_it_has_no_deleted_rows_and_lacks_no_old_ones()
 {
    with_cluster(servers(&[1, 1, 1], 1, 1), async |cluster| {
        let world = &cluster.world;
        cluster.fill(A, 1).await;
        // So that it has a seal.
        cluster.store((A, "t"), [0], None, None).await.unwrap();
        sleep(PURGE_TIME).await;
        world.interceptor.hold(|node, request| {
            node.server == C && matches!(request, Request::Node(Command::Clear(_)))
        });
        cluster.ask(place("t", &["a", "b"], 1)).await;
        cluster.settled().await;
        cluster.kill(C);
        // It also lacks a row that is older than that seal.
        let relation = cluster.relation("t");
        let lost_key = quorate_storage::node::stored_key(
            relation.shard_of(&key(&relation, 1)),
            &key(&relation, 1),
        );
        world.disk(NodeId { server: C, index: 0 }).lose(&lost_key);

        cluster.store((A, "t"), 2..ROWS, None, None).await.unwrap();
        cluster.until("they are purged", || cluster.records(A) == 1).await;
        cluster.ask(place("t", &["c"], 1)).await;
        world.restart(C).await;
        cluster.until_some_shard("t", Shard::is_copying).await;
        sleep(Duration::from_millis(500)).await;

        world.interceptor.open();
        cluster.settled().await;
        assert_eq!(cluster.scan((C, "t"), None).await.unwrap(), [(1, 1)]);
    });
}

#[test]
fn the_late_pages_of_a_copy_that_was_called_off_are_refused() {
    with_cluster(servers(&[1, 1, 1], 1, 1), async |cluster| {
        let world = &cluster.world;
        cluster.ask(place("t", &["a", "b"], 1)).await;
        cluster.settled().await;
        cluster.fill(A, 1).await;
        let is_page = |request: &Request| {
            matches!(request, Request::Shard(_, Op::Store { purpose: Purpose::Repair(_), .. }, _))
        };
        let first = AtomicBool::new(true);
        world.interceptor.hold(move |_, request| is_page(request) && first.swap(false, Relaxed));
        cluster.ask(place("t", &["a", "b", "c"], 1)).await;
        sleep(Duration::from_secs(1)).await;
        cluster.ask(place("t", &["a", "b"], 1)).await;
        cluster.store((A, "t"), 1..ROWS, None, None).await.unwrap();
        cluster.until("they are purged", || cluster.records(A) == 1).await;

        cluster.ask(place("t", &["c"], 1)).await;
        cluster.settled().await;
        world.interceptor.open();
        sleep(Duration::from_secs(1)).await;
        assert_eq!(cluster.scan((C, "t"), None).await.unwrap(), [(0, 1)]);
    });
}

#[test]
fn a_write_that_waits_in_a_queue_while_the_fence_passes_is_copied_or_does_not_count() {
    with_cluster(without_healing(servers(&[1, 1, 1], 1, 1)), async |cluster| {
        let interceptor = &cluster.world.interceptor;
        cluster.ask(place("t", &["a"], 1)).await;
        cluster.settled().await;
        let early = AtomicBool::new(true);
        interceptor.hold(move |_, request| is_write(request) && early.swap(false, Relaxed));
        let write = cluster.store((C, "t"), [1], Some(7), None);
        let pass = async {
            cluster.ask(place("t", &["b"], 1)).await;
            cluster.until_some_shard("t", is_switched).await;
            interceptor.open();
        };
        join(write, pass).await.0.unwrap();
        cluster.settled().await;
        assert_eq!(cluster.scan((B, "t"), None).await.unwrap(), [(1, 7)]);
    });
}

#[test]
fn a_read_at_a_home_that_has_missed_the_move_does_not_rely_on_the_old_copy() {
    with_cluster(without_healing(servers(&[1, 1, 1, 1, 1], 1, 1)), async |cluster| {
        let (old, new, network) = (ServerId(3), ServerId(4), &cluster.world.network);
        let leader = cluster.leader().await;
        let (old, new) = if [old, new].contains(&leader) { (A, B) } else { (old, new) };
        let dc = |server| cluster.world.layout().home_name(server).to_owned();
        cluster.ask(place("t", &[&dc(old)], 1)).await;
        cluster.settled().await;
        cluster.store((old, "t"), [1], Some(1), None).await.unwrap();

        // The old copy's own server learns that the move has begun, and nothing more.
        network.hold(move |packet| packet.to == new && is_page(&packet.message));
        cluster.ask(place("t", &[&dc(new)], 1)).await;
        sleep(Duration::from_secs(1)).await;
        network.hold(move |packet| {
            packet.to == old
                && matches!(packet.message, Message::Call { .. } | Message::Return { .. })
        });
        network.release(|_| true);
        sleep(Duration::from_secs(2)).await;
        assert_eq!(cluster.holders(), [new]);
        cluster.store((new, "t"), [1], Some(2), None).await.unwrap();
        let found = cluster.scan((old, "t"), None).await;
        assert!(found.is_err(), "{found:?}");
    });
}

#[test]
fn no_request_fails_and_every_scan_has_each_row_once_while_a_cluster_grows_and_shrinks() {
    let slow = Scenario { disk_delay: Duration::from_millis(2), ..servers(&[1], 1, 8) };
    with_cluster(slow, async |cluster| {
        cluster.fill(A, 0).await;
        let is_over = Cell::new(false);
        let work = async |name: &str| {
            for value in (1..).take_while(|_| !is_over.get()) {
                cluster.store((A, name), 0..ROWS, Some(value), None).await.unwrap();
                assert_eq!(cluster.scan((A, name), None).await.unwrap(), rows(value), "{name}");
                sleep(Duration::from_millis(20)).await;
            }
        };
        let operate = async {
            let mut added = Vec::new();
            for dc in ["a", "b", "b", "c", "c"] {
                added.push(cluster.add(dc).await);
            }
            cluster.settled().await;
            for name in RELATIONS {
                cluster.ask(place(name, &["a", "b", "c"], 2)).await;
            }
            cluster.settled().await;
            for (name, dcs) in [("t", &["a"][..]), ("l", &["a"]), ("s", &[])] {
                cluster.ask(place(name, dcs, 1)).await;
            }
            for server in added {
                cluster.ask_at(A, cluster.removal(server, false)).await.unwrap();
            }
            cluster.settled().await;
            is_over.set(true);
        };
        join(operate, join_all(RELATIONS.map(work))).await;
        assert_eq!(Vec::from_iter(cluster.world.layout().servers()), [A]);
    });
}

#[test]
fn a_move_ends_although_an_unrelated_server_is_down_and_a_snapshot_is_held() {
    with_cluster(servers(&[2, 1, 1], 1, 4), async |cluster| {
        let (unrelated, member) = (ServerId(3), cluster.member(A));
        cluster.ask(place("t", &["a"], 1)).await;
        cluster.settled().await;
        cluster.fill(A, 1).await;
        let (s, query) = (cluster.relation("s"), cluster.everything(1000));
        let snapshot = member.snapshot(&s, &query, soon()).await.unwrap();
        cluster.kill(unrelated);
        cluster.ask(place("t", &["a", "b"], 1)).await;
        cluster.until("it has moved", || cluster.relation("t").placement.is_settled()).await;
        assert_eq!(cluster.records(C), ROWS as usize);

        // A snapshot outlasts the leaving of its shards.
        cluster.world.restart(unrelated).await;
        cluster.whole().await;
        sleep(Duration::from_secs(1)).await;

        cluster.add("a").await;
        cluster.settled().await;
        assert_eq!(snapshot.page(&query, soon()).await.unwrap().entries.len(), ROWS as usize);
    });
}

#[test]
fn a_drop_or_the_loss_of_the_target_calls_a_move_off_in_any_step() {
    let steps: [fn(&Shard) -> bool; 3] =
        [|shard| shard.step.is_some(), Shard::is_copying, is_switched];
    for (step, drops) in steps.into_iter().flat_map(|step| [(step, true), (step, false)]) {
        with_cluster(servers(&[3], 1, 12), async |cluster| {
            cluster.fill(A, 1).await;
            let target = cluster.add("a").await;
            cluster.until_some_shard("t", step).await;
            if drops {
                cluster.member(A).change(Change::DropRelation("t".into()), soon()).await.unwrap();
                cluster.settled().await;
                let shards = |server| {
                    cluster
                        .world
                        .home(server)
                        .unwrap()
                        .server
                        .local
                        .node(NodeId { server, index: 0 })
                        .shards()
                };
                let has_some = |server| {
                    shards(server)
                        .keys()
                        .any(|shard| cluster.world.catalog().has_dropped(shard.relation))
                };
                cluster
                    .until("it is cleared away", || ![A, B, C, target].into_iter().any(has_some))
                    .await;
            } else {
                cluster.kill(target);
                cluster.ask(cluster.removal(target, true)).await;
                cluster.settled().await;
                assert_eq!(cluster.scan((A, "t"), None).await.unwrap(), rows(1));
            }
        });
    }
}

#[test]
fn a_new_copy_that_falls_silent_holds_writes_up_only_for_seconds() {
    with_cluster(servers(&[1, 1, 1], 1, 1), async |cluster| {
        let [leader, _, new] = cluster.roles().await;
        let dcs = |servers: &[ServerId]| {
            servers
                .iter()
                .map(|&own| cluster.world.layout().home_name(own).to_owned())
                .collect::<Vec<_>>()
        };
        cluster.ask(place("t", &[&dcs(&[leader])[0]], 1)).await;
        cluster.settled().await;
        cluster.world.network.hold(|packet| is_page(&packet.message));
        cluster.fill(leader, 1).await;
        cluster.ask(place("t", &[&dcs(&[new])[0]], 1)).await;
        cluster.until_some_shard("t", Shard::is_copying).await;
        cluster.world.crash(new);
        sleep(Duration::from_secs(5)).await;
        cluster.store((leader, "t"), 0..ROWS, Some(2), Some(Policy::All)).await.unwrap();

        cluster.world.network.hold(|_| false);
        cluster.world.restart(new).await;
        cluster.settled().await;
        assert_eq!(
            (cluster.holders(), cluster.scan((new, "t"), None).await.unwrap()),
            (vec![new], rows(2))
        );
    });
}

#[test]
fn paused_moves_copy_nothing_until_they_are_resumed_and_a_drain_can_be_called_off() {
    with_cluster(servers(&[2], 1, 8), async |cluster| {
        cluster.fill(A, 1).await;
        let before = [A, B].map(|server| cluster.records(server));
        cluster.ask(LayoutChange::Pause(true)).await;
        cluster.ask(cluster.removal(B, false)).await;
        sleep(Duration::from_secs(5)).await;
        assert!(!cluster.world.catalog().is_settled());
        cluster.ask(LayoutChange::KeepServer { name: "a2".into() }).await;
        assert!(cluster.world.catalog().is_settled());
        assert_eq!([A, B].map(|server| cluster.records(server)), before);

        cluster.ask_at(A, cluster.removal(B, false)).await.unwrap();
        cluster.ask_at(A, LayoutChange::Pause(false)).await.unwrap();
        cluster.settled().await;
        cluster.assert_filled(A, 1).await;
    });
}

#[test]
fn a_request_id_is_remembered_after_every_server_has_been_replaced() {
    with_cluster(servers(&[1], 1, 2), async |cluster| {
        let id = Some(cluster.world.request_id());
        let first = cluster.run(A, cluster.writing([1], 1), id).await.unwrap();
        cluster.write(A, [1], 2).await.unwrap();
        let new = cluster.add("a").await;
        cluster.settled().await;
        cluster.ask(cluster.removal(A, false)).await;
        cluster.settled().await;
        assert_eq!(cluster.run(new, cluster.writing([1], 1), id).await.unwrap(), first);
        assert_eq!(cluster.get(new, 1).await, Ok(Some(2)));
    });
}

#[test]
fn neither_a_write_nor_a_read_that_must_write_back_succeeds_without_the_new_copies() {
    with_cluster(without_healing(servers(&[1, 1, 1], 1, 1)), async |cluster| {
        let world = &cluster.world;
        cluster.ask(place("l", &["a"], 1)).await;
        cluster.settled().await;
        cluster.store((A, "l"), [1], Some(1), None).await.unwrap();
        world.interceptor.hold(|node, request| {
            node.server == B && matches!(request, Request::Shard(_, Op::Store { .. }, _))
        });
        cluster.ask(place("l", &["b"], 1)).await;
        cluster.until_some_shard("l", Shard::is_copying).await;
        sleep(Duration::from_millis(500)).await;

        cluster.store((A, "l"), [1], Some(2), None).await.unwrap_err();
        cluster.scan((A, "l"), None).await.unwrap_err();
        world.interceptor.open();
        cluster.settled().await;
        assert_eq!(cluster.scan((A, "l"), None).await.unwrap(), [(1, 2)]);
    });
}

#[test]
fn a_write_that_starts_again_counts_none_of_the_old_copies() {
    with_cluster(without_healing(servers(&[1, 1, 1, 1], 1, 1)), async |cluster| {
        let (interceptor, home) = (&cluster.world.interceptor, ServerId(3));
        cluster.ask(place("t", &["a", "b"], 1)).await;
        cluster.settled().await;
        interceptor.hold(|node, request| node.server == B && is_write(request));
        let pass = async {
            cluster.ask(place("t", &["c", "d"], 1)).await;
            cluster.until_some_shard("t", Shard::is_settled).await;
            sleep(Duration::from_millis(200)).await;
            interceptor.open();
            interceptor.hold(|node, request| node.server == C && is_write(request));
        };
        join(cluster.store((home, "t"), [1], Some(7), None), pass).await.0.unwrap_err();
    });
}

#[test]
fn a_write_from_before_a_purge_is_refused_after_a_split_and_after_a_move() {
    with_cluster(servers(&[1], 1, 2), async |cluster| {
        let (world, first) = (&cluster.world, cluster.relation("t"));
        cluster.fill(A, 1).await;
        let late = world.stored(NodeId { server: A, index: 0 }, first.shards().next().unwrap());
        cluster.store((A, "t"), 0..ROWS, None, None).await.unwrap();
        cluster.until("they are purged", || cluster.records(A) == 0).await;
        cluster.add("a").await;
        cluster.settled().await;

        let (relation, home) = (cluster.relation("t"), world.home(A).unwrap());
        assert_eq!(relation.placement.shards().len(), 2);
        for entry in late {
            let shard = relation.shard_with(&entry.key);
            let store = Op::Store { entries: [entry].into(), purpose: Purpose::Write };
            home.server
                .replicas
                .ask_or_fail(shard.copies()[0], relation.at(shard), store)
                .await
                .unwrap_err();
        }
    });
}

#[test]
fn a_new_copy_gives_up_the_pages_that_it_took_from_a_history_which_is_then_lost() {
    with_cluster(servers(&[1, 1, 1], 1, 1), async |cluster| {
        let (world, added) = (&cluster.world, cluster.add("d").await);
        cluster.settled().await;

        // It gets the rows, and none of the log that leads to them.
        world.network.hold(move |packet| {
            let is_raft = matches!(packet.message, Message::Call { call: Call::Consensus(_), .. });
            is_raft && packet.to == added && packet.lane == Lane::Requests
        });
        for number in 0..ROWS {
            cluster.write(A, [number], 1).await.unwrap();
        }
        cluster.ask_at(A, place("s", &["a", "b", "c", "d"], 1)).await.unwrap();
        let shard = cluster.s.shards().next().unwrap();
        let stored = |server| world.stored(NodeId { server, index: 0 }, shard).len();
        cluster.until("it has the rows", || stored(added) == ROWS as usize).await;

        [A, B, C].into_iter().for_each(|server| cluster.kill(server));
        world.network.hold(|_| false);
        for server in [A, B, C] {
            cluster.wipe(server).await;
        }
        cluster.accept_every_loss().await;
        cluster.settled().await;
        assert_eq!(stored(added), stored(A));
    });
}

#[test]
fn a_row_that_is_written_ahead_of_a_split_is_copied_and_is_in_the_digests_once() {
    with_cluster(servers(&[1], 1, 2), async |cluster| {
        let world = &cluster.world;
        cluster.fill(A, 1).await;
        let is_step =
            |request: &Request| matches!(request, Request::Node(Command::ContinueSplit(_)));
        world.interceptor.hold(move |_, request| is_step(request));
        let added = cluster.add("a").await;
        cluster.until_some_shard("t", |shard| shard.step.is_some()).await;
        sleep(Duration::from_secs(1)).await;
        cluster.fill(A, 2).await;
        world.interceptor.open();
        cluster.settled().await;
        cluster.assert_filled(A, 2).await;

        let counted = |server| {
            world
                .home(server)
                .unwrap()
                .server
                .local
                .node(NodeId { server, index: 0 })
                .report()
                .records
        };
        assert_eq!(counted(A) + counted(added), RELATIONS.len() as u64 * ROWS as u64);
    });
}

#[test]
fn no_copy_leaves_while_the_one_that_stays_is_behind_the_cut_log() {
    for behind in [A, B, C] {
        with_cluster(servers(&[3], 3, 1), async |cluster| {
            cluster.act(behind, 0, NodeAction::Disable).await;
            cluster.write(A, [1], 7).await.unwrap();
            cluster.until("the log is cut", || cluster.logged(behind) == 0).await;
            // Until it begins to copy, it looks like a node that follows the log.
            let begins =
                |request: &Request| matches!(request, Request::Ordered(Ordered::BeginCopy));
            cluster.world.interceptor.hold(move |_, request| begins(request));
            cluster.act(behind, 0, NodeAction::Enable).await;
            cluster.ask_at(A, place("s", &["a"], 1)).await.unwrap();
            sleep(Duration::from_secs(10)).await;
            cluster.world.interceptor.open();
            cluster.settled().await;
            assert_eq!(cluster.values(A).await.unwrap(), [7]);
        });
    }
}

/// Watchers go by the seal, and would never hear of that version.
#[test]
fn a_late_hint_at_a_new_copy_changes_no_row_below_the_seal() {
    with_cluster(servers(&[1, 1, 1], 1, 1), async |cluster| {
        let world = &cluster.world;
        cluster.ask(place("t", &["a", "b"], 1)).await;
        cluster.settled().await;
        cluster.store((A, "t"), [1], Some(7), None).await.unwrap();
        let shard = cluster.relation("t").shards().next().unwrap();
        let stamp = world.stored(NodeId { server: A, index: 0 }, shard)[0].record.stamp();
        cluster.store((A, "t"), [2], None, None).await.unwrap();
        cluster.until("it is purged", || cluster.records(A) == 1).await;

        let is_fence =
            |request: &Request| matches!(request, Request::Shard(_, Op::Adopt { .. }, _));
        world.interceptor.hold(move |node, request| node.server == C && is_fence(request));
        cluster.ask(place("t", &["a", "b", "c"], 1)).await;
        cluster.until_some_shard("t", Shard::is_copying).await;
        sleep(Duration::from_millis(500)).await;
        let relation = cluster.relation("t");
        let hint = put(&relation, 1, 8, Lifetime::Forever)
            .stamp(quorate_model::Timestamp(stamp.0 + 1), stamp.time());
        let store = Op::Store { entries: [hint].into(), purpose: Purpose::Write };
        let (new, shard) = (NodeId { server: C, index: 0 }, &relation.placement.shards()[0]);
        let home = world.home(A).unwrap();
        home.server.replicas.ask(new, relation.at(shard), store, Lane::Bulk).await.ok();
        assert_eq!(cluster.records(C), 1);

        world.interceptor.open();
        cluster.settled().await;
        assert_eq!(cluster.scan((C, "t"), Some(Policy::All)).await.unwrap(), [(1, 7)]);
    });
}
