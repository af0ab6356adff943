//! Watches, at the edges of their histories.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use quorate_consensus::{Branch, Edit, RowId};
use quorate_model::{LayoutChange, Policy, Reason, Update, UpdateSpec};
use quorate_replication::Since;
use quorate_replication::message::Lane;
use quorate_sim::watchers::Stream;
use quorate_storage::node::{Op, Request};
use tokio::time::sleep;

use super::layout::{place, servers, without_healing};
use super::*;

/// A key, and its value unless it is deleted.
type Change = (i64, Option<i64>);

fn watched(change: impl FnOnce(&mut Settings)) -> Scenario {
    let mut scenario = scenario(&[1, 1, 1]);
    let linearizable = RelationSpec { guarantee: Guarantee::Linearizable, ..spec("l") };
    scenario.catalog.create(&linearizable, &scenario.layout).unwrap();
    scenario.settings.tombstone_grace = Duration::from_secs(1);
    scenario.settings.max_skew = Duration::from_secs(1);
    change(&mut scenario.settings);
    scenario
}

impl Cluster {
    async fn change(
        &self,
        home: ServerId,
        name: &str,
        (number, value): Change,
        policy: Option<Policy>,
    ) -> Result<(), Failure> {
        self.store((home, name), [number], value, policy).await
    }

    async fn watch(&self, home: ServerId, name: &str, since: Since) -> Result<Stream, Failure> {
        Stream::open(&self.world.home(home).unwrap(), &self.relation(name), 0..1000, None, since)
            .await
    }

    /// Up to a bookmark after which nothing waits. Each bookmark comes with how many changes came before it.
    async fn catch_up(
        &self,
        name: &str,
        stream: &mut Stream,
    ) -> Result<(Vec<Change>, Vec<(usize, Bytes)>), Failure> {
        let (relation, mut changes, mut bookmarks) = (self.relation(name), Vec::new(), Vec::new());
        let until = Instant::now() + Duration::from_secs(3);
        while Instant::now() < until + PATIENCE {
            let batch = stream.next().await?;
            changes.extend(batch.entries.iter().map(|entry| match entry.record.is_tombstone() {
                true => (
                    relation.schema.decode_key(&entry.key).unwrap()[0].to_string().parse().unwrap(),
                    None,
                ),
                false => (row(&relation, entry).0, Some(row(&relation, entry).1)),
            }));
            bookmarks.extend(batch.bookmark.map(|bookmark| (changes.len(), bookmark)));
            if batch.is_current && Instant::now() >= until {
                return Ok((changes, bookmarks));
            }
        }
        panic!("the watch never catches up");
    }

    async fn bookmark(&self, name: &str) -> Bytes {
        let mut stream = self.watch(A, name, Since::Rows).await.unwrap();
        self.catch_up(name, &mut stream).await.unwrap().1.pop().unwrap().1
    }

    async fn since(
        &self,
        home: ServerId,
        name: &str,
        bookmark: &Bytes,
    ) -> Result<Vec<Change>, Failure> {
        let mut stream = self.watch(home, name, Since::Bookmark(bookmark.clone())).await?;
        Ok(self.catch_up(name, &mut stream).await?.0)
    }

    fn holds(&self, server: ServerId, name: &str) -> usize {
        self.world
            .stored(NodeId { server, index: 0 }, self.relation(name).shards().next().unwrap())
            .len()
    }
}

#[test]
fn a_delete_on_either_side_of_the_cut_is_an_event_or_a_gap_also_after_a_purge_and_a_restart() {
    for (name, restarts) in [("s", false), ("s", true), ("t", false), ("t", true)] {
        with_cluster(watched(|settings| settings.history_bytes = 4000), async |cluster| {
            let mut bookmarks = Vec::new();
            for number in 0..24 {
                cluster.change(A, name, (number, Some(1)), None).await.unwrap();
                bookmarks.push(cluster.bookmark(name).await);
                cluster.change(A, name, (number, None), None).await.unwrap();
            }
            cluster
                .until("all is purged", || {
                    [A, B, C].map(|server| cluster.holds(server, name)) == [0; 3]
                })
                .await;
            for server in [A, B, C].into_iter().filter(|_| restarts) {
                cluster.kill(server);
                cluster.world.restart(server).await;
            }
            cluster.whole().await;
            let mut outcomes = Vec::new();
            for (number, bookmark) in bookmarks.iter().enumerate().rev() {
                match cluster.since(B, name, bookmark).await {
                    Ok(changes) => assert!(
                        changes.contains(&(number as i64, None)),
                        "{name} {number}: {changes:?}"
                    ),
                    Err(why) => outcomes.push(why.reason),
                }
            }
            assert!(outcomes.iter().all(|reason| *reason == Reason::Gap), "{name}: {outcomes:?}");
            assert!((1..24).contains(&outcomes.len()), "{name}: {outcomes:?}");
        });
    }
}

#[test]
fn every_bookmark_goes_on_at_a_server_that_has_been_away_with_nothing_missed_or_from_before() {
    for name in ["s", "t", "l"] {
        with_cluster(watched(|_| {}), async |cluster| {
            let mut stream = cluster.watch(A, name, Since::Now).await.unwrap();
            cluster.catch_up(name, &mut stream).await.unwrap();
            cluster.kill(C);
            let (mut all, mut bookmarks) = (Vec::new(), Vec::new());
            for number in 0..6 {
                cluster.change(A, name, (number, Some(number)), None).await.unwrap();
                let (changes, more) = cluster.catch_up(name, &mut stream).await.unwrap();
                bookmarks.extend(
                    more.into_iter().map(|(before, bookmark)| (all.len() + before, bookmark)),
                );
                all.extend(changes);
            }
            assert_eq!(all, (0..6).map(|number| (number, Some(number))).collect::<Vec<_>>());
            cluster.world.restart(C).await;
            cluster
                .until("C has its links", || cluster.world.home(C).unwrap().server.links.reaches(B))
                .await;
            for (before, bookmark) in bookmarks.iter().rev() {
                let changes = cluster.since(C, name, bookmark).await.unwrap();
                assert!(
                    all[*before..].iter().all(|change| changes.contains(change)),
                    "{name}: {changes:?}"
                );
                assert!(name != "s" || changes == all[*before..]);
            }
        });
    }
}

#[test]
fn a_hint_that_comes_after_later_events_is_one_too() {
    with_cluster(watched(|settings| settings.anti_entropy = false), async |cluster| {
        [A, B].into_iter().for_each(|server| cluster.kill(server));
        cluster.change(C, "t", (1, Some(1)), Some(Policy::LocalOne(None))).await.unwrap();
        sleep(Duration::from_secs(5)).await;
        cluster.kill(C);
        futures::future::join_all([A, B].map(|server| cluster.world.restart(server))).await;
        sleep(Duration::from_secs(1)).await;

        let local = Some(Policy::LocalOne(None));
        let mut stream = Stream::open(
            &cluster.world.home(A).unwrap(),
            &cluster.relation("t"),
            0..9,
            local,
            Since::Now,
        )
        .await
        .unwrap();
        cluster.change(A, "t", (2, Some(2)), None).await.unwrap();
        assert_eq!(cluster.catch_up("t", &mut stream).await.unwrap().0, [(2, Some(2))]);
        cluster.world.restart(C).await;
        cluster.until("the hint has come", || cluster.holds(A, "t") == 2).await;
        assert_eq!(cluster.catch_up("t", &mut stream).await.unwrap().0, [(1, Some(1))]);
    });
}

#[test]
fn a_linearizable_write_that_has_reached_one_copy_is_at_a_majority_before_it_is_an_event() {
    with_cluster(
        watched(|settings| (settings.anti_entropy, settings.hints) = (false, false)),
        async |cluster| {
            let mut stream = cluster.watch(B, "l", Since::Now).await.unwrap();
            cluster.catch_up("l", &mut stream).await.unwrap();
            cluster.world.interceptor.hold(|node, request| {
                node.server != A
                    && matches!(
                        request,
                        Request::Shard(
                            _,
                            Op::Store { purpose: quorate_storage::node::Purpose::Write, .. },
                            _
                        )
                    )
            });
            cluster.change(A, "l", (1, Some(1)), None).await.unwrap_err();
            assert_eq!([A, B, C].map(|server| cluster.holds(server, "l")), [1, 0, 0]);
            while stream.next().await.unwrap().entries.is_empty() {}
            assert!(cluster.holds(B, "l") + cluster.holds(C, "l") > 0);
        },
    );
}

#[test]
fn a_copy_that_is_rebuilt_or_was_down_at_the_start_sends_nothing_again() {
    with_cluster(watched(|_| {}), async |cluster| {
        for number in 0..20 {
            cluster.change(A, "t", (number, Some(1)), Some(Policy::All)).await.unwrap();
        }
        cluster.kill(C);
        let mut stream = cluster.watch(A, "t", Since::Now).await.unwrap();
        cluster.world.machine(C).disks = Disks::empty(1);
        cluster.world.restart(C).await;
        cluster.whole().await;
        for _ in 0..2 {
            assert_eq!(cluster.catch_up("t", &mut stream).await.unwrap().0, []);
        }
        cluster.kill(B);
        cluster.change(A, "t", (7, None), None).await.unwrap();
        assert_eq!(cluster.catch_up("t", &mut stream).await.unwrap().0, [(7, None)]);
    });
}

#[test]
fn no_bookmark_makes_a_server_panic_whichever_byte_is_wrong() {
    with_cluster(watched(|_| {}), async |cluster| {
        for name in ["s", "t"] {
            cluster.change(A, name, (1, Some(1)), None).await.unwrap();
            let (sound, mut gaps) = (cluster.bookmark(name).await, 0);
            for (at, byte) in (0..sound.len()).flat_map(|at| [(at, 0x7f), (at, 0xff)]) {
                let mut wrong = sound.to_vec();
                wrong[at] = byte;
                let first = async {
                    cluster.watch(B, name, Since::Bookmark(wrong.into())).await?.next().await
                };
                gaps += usize::from(first.await.is_err_and(|why| why.reason == Reason::Gap));
            }
            assert!(gaps > 0);
        }
    });
}

#[test]
fn two_grants_that_are_decided_together_get_different_indexes() {
    with_cluster(watched(|_| {}), async |cluster| {
        let grant = async |number| {
            let spec = UpdateSpec { index_column: Some("v".into()), ..UpdateSpec::default() };
            let edit = (
                RowId { relation: cluster.s.id, key: key(&cluster.s, number) },
                Edit::Update(Update::new(&cluster.s, spec).unwrap()),
            );
            let on_success = Branch { edits: vec![edit], ..Branch::default() };
            cluster
                .run(A, Transaction { on_success, ..Transaction::default() }, None)
                .await
                .unwrap();
        };
        futures::future::join_all((0..8).map(grant)).await;
        let tokens: std::collections::BTreeSet<i64> =
            cluster.values(A).await.unwrap().into_iter().collect();
        assert_eq!(tokens.len(), 8);
    });
}

#[test]
fn a_cursor_outlasts_a_server_that_dies_as_soon_as_it_has_given_it() {
    with_cluster(watched(|_| {}), async |cluster| {
        let [_, home, other] = cluster.roles().await;
        let mut stream = cluster.watch(home, "s", Since::Now).await.unwrap();
        let bookmark = stream.next().await.unwrap().bookmark.unwrap();
        cluster.kill(home);
        cluster.change(other, "s", (1, Some(1)), None).await.unwrap();
        cluster.world.restart(home).await;
        sleep(Duration::from_secs(10)).await;
        assert_eq!(cluster.since(other, "s", &bookmark).await.unwrap(), [(1, Some(1))]);
    });
}

#[test]
fn watchers_of_the_same_keys_ask_once_between_them_and_each_gets_every_change() {
    with_cluster(watched(|_| {}), async |cluster| {
        let polls = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&polls);
        cluster.world.interceptor.hold(move |_, request| {
            let is_poll = matches!(request, Request::Shard(_, Op::Changes { .. }, _));
            counted.fetch_add(is_poll.into(), Relaxed);
            false
        });
        let mut costs = Vec::new();
        for watchers in [1, 10] {
            let open = (0..watchers).map(|_| cluster.watch(A, "t", Since::Now));
            let mut streams = try_join_all(open).await.unwrap();
            let (home, relation) = (cluster.world.home(A).unwrap(), cluster.relation("t"));
            let mut narrow = Stream::open(&home, &relation, 7..8, None, Since::Now).await.unwrap();
            let written: Vec<Change> = (0..40).map(|number| (number, Some(watchers))).collect();
            let write = async {
                for change in &written {
                    cluster.change(B, "t", *change, None).await.unwrap();
                }
            };
            // The last begins late, when the others have moved on.
            let follow = streams.iter_mut().zip(1..).map(async |(stream, number)| {
                sleep(Duration::from_millis(if number == 10 { 100 } else { 0 })).await;
                cluster.catch_up("t", stream).await.unwrap().0
            });
            for mut seen in tokio::join!(write, join_all(follow)).1 {
                seen.sort();
                assert_eq!(seen, written);
            }
            assert_eq!(cluster.catch_up("t", &mut narrow).await.unwrap().0, [written[7]]);
            costs.push(polls.swap(0, Relaxed));
        }
        assert!(costs[1] < 2 * costs[0], "{costs:?}");
    });
}

#[test]
fn a_watcher_goes_on_from_before_the_changes_that_are_in_memory() {
    with_cluster(watched(|_| {}), async |cluster| {
        let bookmark = cluster.bookmark("t").await;
        cluster.change(A, "t", (1, Some(1)), Some(Policy::All)).await.unwrap();
        for first in [1, 11, 21].map(|thousands| thousands * 1000) {
            cluster
                .store((A, "t"), first..first + 10_000, Some(0), Some(Policy::All))
                .await
                .unwrap();
        }
        assert_eq!(cluster.since(A, "t", &bookmark).await.unwrap(), [(1, Some(1))]);
    });
}

#[test]
fn a_stalled_watcher_goes_on_after_a_move_and_has_a_gap_if_the_new_copy_is_lost_meanwhile() {
    for is_lost in [false, true] {
        with_cluster(servers(&[4], 1, 1), async |cluster| {
            cluster.change(A, "t", (1, Some(1)), None).await.unwrap();
            let old = cluster.holders()[0];
            let home = cluster.world.layout().servers().find(|own| *own != old).unwrap();
            let mut stream = cluster.watch(home, "t", Since::Rows).await.unwrap();
            assert_eq!(cluster.catch_up("t", &mut stream).await.unwrap().0, [(1, Some(1))]);

            let (bookmark, added) = (cluster.bookmark("t").await, cluster.add("b").await);
            cluster.settled().await;
            cluster.ask(place("t", &["b"], 1)).await;
            cluster.settled().await;
            if is_lost {
                cluster.wipe(added).await;
                cluster.accept_every_loss().await;
            }
            let went_on = cluster.catch_up("t", &mut stream).await;
            assert_eq!(went_on.err().map(|why| why.reason), is_lost.then_some(Reason::Gap));
            let resumed = cluster.since(home, "t", &bookmark).await;
            assert_eq!(resumed.err().map(|why| why.reason), is_lost.then_some(Reason::Gap));
        });
    }
}

#[test]
fn a_watcher_whose_witness_has_been_rebuilt_finds_that_out_between_its_scans() {
    let slow =
        Scenario { network_delay: Duration::from_millis(50), ..servers(&[1, 1, 1, 1, 1], 1, 1) };
    with_cluster(slow, async |cluster| {
        // So the watcher has a copy to scan when it is next asked.
        cluster.kill(B);
        let mut stream = cluster.watch(A, "t", Since::Rows).await.unwrap();
        cluster.catch_up("t", &mut stream).await.unwrap();
        cluster.world.restart(B).await;
        cluster.whole().await;
        cluster.wipe(C).await;
        cluster.whole().await;
        cluster.change(A, "t", (1, Some(1)), None).await.unwrap();
        assert_eq!(cluster.catch_up("t", &mut stream).await.unwrap().0, [(1, Some(1))]);
    });
}

#[test]
fn a_watcher_that_must_scan_many_shards_over_long_links_is_not_taken_for_stuck() {
    let far = Scenario { network_delay: Duration::from_millis(200), ..servers(&[1, 1], 1, 64) };
    with_cluster(far, async |cluster| {
        sleep(Duration::from_secs(3)).await;
        cluster.ask(place("t", &["b"], 1)).await;
        cluster.settled().await;
        let mut stream = cluster.watch(A, "t", Since::Rows).await.unwrap();
        cluster.catch_up("t", &mut stream).await.unwrap();
        for _ in 0..4 {
            cluster.ask(LayoutChange::AddNode { server: "b".into() }).await;
            assert!(
                cluster.world.within(4 * PATIENCE, || cluster.world.catalog().is_settled()).await
            );
        }
        cluster.change(A, "t", (1, Some(1)), None).await.unwrap();
        assert_eq!(cluster.catch_up("t", &mut stream).await.unwrap().0, [(1, Some(1))]);
    });
}

#[test]
fn a_cursor_is_a_gap_if_its_rows_have_moved_away_and_back_and_were_lost_in_between() {
    for is_lost in [false, true] {
        with_cluster(servers(&[1, 1, 1], 1, 1), async |cluster| {
            let move_to = async |dc| {
                cluster.ask(place("t", &[dc], 1)).await;
                cluster.settled().await;
            };
            move_to("a").await;
            cluster.change(A, "t", (1, Some(1)), None).await.unwrap();
            let bookmark = cluster.bookmark("t").await;
            move_to("b").await;
            if is_lost {
                cluster.wipe(B).await;
                cluster.accept_every_loss().await;
            }
            move_to("a").await;
            let went_on = cluster.since(C, "t", &bookmark).await;
            assert_eq!(went_on.err().map(|why| why.reason), is_lost.then_some(Reason::Gap));
        });
    }
}

#[test]
fn a_row_that_the_initial_ones_leave_out_stays_deleted_when_the_one_copy_with_its_delete_is_lost() {
    let mut scenario = without_healing(servers(&[1, 1, 1], 1, 1));
    // A purge would bring the delete to every copy.
    scenario.settings.tombstone_grace = Duration::from_secs(3600);
    with_cluster(scenario, async |cluster| {
        cluster.change(A, "t", (1, Some(1)), Some(Policy::All)).await.unwrap();
        cluster.world.network.isolate(A, [B, C].into_iter());
        cluster.change(A, "t", (1, None), Some("one".parse().unwrap())).await.unwrap();
        sleep(Duration::from_secs(20)).await;
        cluster.world.network.mend();
        cluster.whole().await;
        let mut stream = cluster.watch(B, "t", Since::Rows).await.unwrap();
        let (seen, _) = cluster.catch_up("t", &mut stream).await.unwrap();
        assert!(seen.iter().all(|(_, value)| value.is_none()), "{seen:?}");

        cluster.wipe(A).await;
        cluster.whole().await;
        assert_eq!(cluster.scan((B, "t"), None).await.unwrap(), []);
    });
}

#[test]
fn an_accepted_loss_of_commits_that_a_watcher_was_never_sent_is_a_gap() {
    with_cluster(watched(|_| {}), async |cluster| {
        let [leader, wiped, survivor] = cluster.roles().await;
        cluster.change(leader, "s", (1, Some(1)), None).await.unwrap();
        let bookmark = cluster.bookmark("s").await;
        cluster.world.network.isolate(survivor, [leader, wiped].into_iter());
        cluster.change(leader, "s", (1, Some(2)), None).await.unwrap();
        cluster.kill(leader);
        cluster.wipe(wiped).await;
        cluster.wipe(leader).await;
        cluster.world.network.mend();
        accept_when_asked(cluster, wiped).await;
        let all_count = || [A, B, C].iter().all(|&server| cluster.problems(server).is_empty());
        cluster.until("all count again", all_count).await;

        assert_eq!(cluster.get(survivor, 1).await, Ok(Some(1)));
        let went_on = cluster.since(survivor, "s", &bookmark).await;
        assert_eq!(went_on.err().map(|why| why.reason), Some(Reason::Gap));
    });
}

#[test]
fn a_deleted_row_that_came_after_the_bookmark_is_taken_back_though_its_copy_is_lost() {
    let mut scenario = without_healing(servers(&[1, 1, 1], 1, 1));
    scenario.settings.tombstone_grace = Duration::from_secs(3600);
    with_cluster(scenario, async |cluster| {
        let (relation, node) = (cluster.relation("t"), |server| NodeId { server, index: 0 });
        let shard = relation.at(&relation.placement.shards()[0]);
        cluster.world.network.isolate(A, [B, C].into_iter());
        cluster.change(B, "t", (1, Some(1)), None).await.unwrap();
        let entries = cluster.world.stored(node(B), shard.id).into();
        cluster.change(B, "t", (1, None), None).await.unwrap();
        sleep(Duration::from_secs(20)).await;
        cluster.world.network.mend();
        cluster.whole().await;

        let mut stream = cluster.watch(B, "t", Since::Now).await.unwrap();
        let bookmark = cluster.catch_up("t", &mut stream).await.unwrap().1.pop().unwrap().1;
        let late = Op::Store { entries, purpose: quorate_storage::node::Purpose::Write };
        let home = cluster.world.home(A).unwrap();
        home.server.replicas.ask(node(A), shard, late, Lane::Requests).await.unwrap();
        assert_eq!(cluster.catch_up("t", &mut stream).await.unwrap().0, [(1, Some(1))]);

        cluster.wipe(A).await;
        cluster.whole().await;
        assert_eq!(cluster.since(B, "t", &bookmark).await.unwrap(), [(1, None)]);
    });
}
