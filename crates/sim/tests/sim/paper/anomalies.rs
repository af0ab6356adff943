//! The paper's two examples of what replication can show, and what each guarantee makes of them.

use std::time::Duration;

use futures::future::{join, join3};
use quorate_model::Guarantee::{self, Linearizable, Serializable, Tunable};
use quorate_model::explain::{Anomaly, Links, explain};
use quorate_model::{NodeId, Policy, ServerId};
use quorate_sim::paper::{Answer, Cm0, Cm1, Move, Request};
use quorate_sim::paused;
use quorate_sim::world::key;
use quorate_storage::node;
use tokio::time::sleep;

use super::stage::{Stage, is_look_up, is_update, settle, updated};
use super::{A, B, Run, Setup, X, Y, get, put};

/// How long a slow copy takes to answer. A delegate asks another well before that.
const SLOW: Duration = Duration::from_millis(100);

/// What an agent prints of one key. A key that was never written stands for the paper's initial 0.
fn value(answer: Option<Answer>) -> i64 {
    answer.expect("the read is answered").first().map_or(0, |row| row.1)
}

/// The programs of the introduction, by agent, each with its home.
fn four_agents() -> [(ServerId, Vec<Request>); 4] {
    [
        (A, vec![put(X, 1)]),
        (B, vec![put(Y, 1)]),
        (A, vec![get(X), get(Y)]),
        (B, vec![get(Y), get(X)]),
    ]
}

/// The third agent prints x = 1, y = 0, and the fourth y = 1, x = 0.
const DISAGREEMENT: [i64; 4] = [1, 0, 1, 0];

/// What the last two agents print in each interleaving of the moves that are left.
fn prints_of_cm0(cm0: &Cm0, printed: &[Vec<i64>; 4], all: &mut Vec<Vec<i64>>) {
    let mut finished = true;
    for (agent, (_, program)) in four_agents().iter().enumerate() {
        let Some(request) = program.get(printed[agent].len()) else { continue };
        let (mut cm0, mut printed) = (cm0.clone(), printed.clone());
        printed[agent].push(value(Some(cm0.handle(request))));
        prints_of_cm0(&cm0, &printed, all);
        finished = false;
    }
    all.extend(finished.then(|| printed[2..].concat()));
}

#[test]
fn the_four_agents_never_disagree_on_one_memory() {
    let mut all = Vec::new();
    prints_of_cm0(&Cm0::default(), &Default::default(), &mut all);
    assert_eq!(all.len(), 180);
    all.sort();
    all.dedup();
    assert!(all.len() == 15 && !all.contains(&DISAGREEMENT.into()));
}

#[test]
fn the_four_agents_disagree_in_cm1_when_each_request_takes_one_copy() {
    let setup = Setup::plain(2, 1);
    let (mut cm1, mut run, mut printed) = (Cm1::new(setup.layout()), Run::default(), Vec::new());
    for (agent, (home, program)) in (1..).zip(four_agents()) {
        for request in program {
            cm1.synchronise();
            let step = Move { home, request, chosen: setup.copies_in(&[home]) };
            let answer = cm1.handle(setup.relation(), &step);
            run.note(agent, &step.request, &answer);
            printed.push(value(Some(answer)));
        }
    }
    assert_eq!(printed[2..], DISAGREEMENT);
    assert!(!run.is_view_serialisable());
}

/// x := 1 reaches only a, and y := 1 only b, until both readers are done. It gives what they print,
/// and whether the run is view serialisable.
fn four_agents_in_production(guarantee: Guarantee, read: &str, write: &str) -> (Vec<i64>, bool) {
    let setup = Setup::with(2, guarantee, read, write);
    paused(async {
        let stage = Stage::start(&setup).await;
        let x = key(setup.relation(), X);
        stage.hold(move |node, request| {
            updated(request).iter().any(|key| node.server == if *key == x { B } else { A })
        });
        let readers = async {
            let mut printed = Vec::new();
            settle().await;
            for (agent, (home, program)) in (1..).zip(four_agents()).skip(2) {
                for request in program {
                    printed.push(value(stage.ask(agent, home, request).await));
                }
            }
            stage.world.interceptor.open();
            printed
        };
        let (x, y, printed) =
            join3(stage.ask(1, A, put(X, 1)), stage.ask(2, B, put(Y, 1)), readers).await;
        assert!(x.is_some() && y.is_some());
        (printed, stage.run.borrow().is_view_serialisable())
    })
}

#[test]
fn the_four_agents_disagree_on_a_tunable_relation_that_reads_one_copy() {
    for write in ["one", "all"] {
        assert_eq!(four_agents_in_production(Tunable, "one", write), (DISAGREEMENT.into(), false));
    }
}

#[test]
fn the_four_agents_agree_on_the_strong_guarantees_and_when_reads_take_all() {
    assert_eq!(four_agents_in_production(Linearizable, "one", "all"), (vec![1; 4], true));
    assert_eq!(four_agents_in_production(Serializable, "quorum", "quorum"), (vec![1; 4], true));
    assert_eq!(four_agents_in_production(Tunable, "all", "one"), (vec![1; 4], true));
}

/// The schedule of section 4.3. x has a copy in each server, and the reader's home is b
/// throughout. It gives the reader's two answers, and whether the run is view serialisable.
fn section_4_3(dcs: u8, guarantee: Guarantee, read: &str, write: &str) -> ([i64; 2], bool) {
    let held_update =
        |node: NodeId, request: &node::Request| node.server != A && is_update(request);
    paused(async {
        let stage = Stage::start(&Setup::with(dcs.into(), guarantee, read, write)).await;
        let read_with_a_slow_copy_at = async |slow| {
            stage.hold(move |node, request| {
                held_update(node, request) || (node.server == slow && is_look_up(request))
            });
            let recover = async {
                sleep(SLOW).await;
                stage.hold(held_update);
            };
            value(join(stage.ask(2, B, get(X)), recover).await.0)
        };
        stage.ask(1, A, put(X, 0)).await.unwrap();
        settle().await;

        // 1. The write of 1 updates the copy at a, and is held on its way into the others.
        stage.hold(held_update);
        let writer = stage.ask(1, A, put(X, 1));
        let reader = async {
            settle().await;
            // 2. The last copy is slow, so the one at a takes part in the first read.
            let first = read_with_a_slow_copy_at(ServerId(u16::from(dcs) - 1)).await;
            // 3. The copy at a is slow, so the others answer the second.
            let second = read_with_a_slow_copy_at(A).await;
            // 4. Only then does the write reach the others, and complete.
            stage.world.interceptor.open();
            [first, second]
        };
        let (acknowledged, answers) = join(writer, reader).await;
        assert!(acknowledged.is_some());
        (answers, stage.run.borrow().is_view_serialisable())
    })
}

#[test]
fn the_counterexample_of_section_4_3_reads_new_then_old_on_a_tunable_relation() {
    assert_eq!(section_4_3(2, Tunable, "one", "all"), ([1, 0], false));
    assert_eq!(section_4_3(3, Tunable, "quorum", "quorum"), ([1, 0], false));
}

#[test]
fn the_same_schedule_reads_new_twice_on_a_linearizable_relation() {
    assert_eq!(section_4_3(2, Linearizable, "one", "all"), ([1, 1], true));
    assert_eq!(section_4_3(3, Linearizable, "quorum", "quorum"), ([1, 1], true));
}

#[test]
fn the_same_schedule_reads_new_twice_on_a_serializable_relation() {
    assert_eq!(section_4_3(2, Serializable, "quorum", "quorum"), ([1, 1], true));
    assert_eq!(section_4_3(3, Serializable, "quorum", "quorum"), ([1, 1], true));
}

#[test]
fn a_bulk_write_is_torn_on_tunable_and_linearizable_relations() {
    for guarantee in [Tunable, Linearizable] {
        let setup = Setup::with(2, guarantee, "all", "all");
        paused(async {
            let stage = Stage::start(&setup).await;
            let y = key(setup.relation(), Y);
            stage.hold(move |_, request| updated(request).contains(&y));
            let reader = async {
                settle().await;
                let answer = stage.ask(2, B, Request::Read(vec![X, Y])).await;
                stage.world.interceptor.open();
                answer
            };
            let writer = stage.ask(1, A, Request::Write(vec![(X, Some(1)), (Y, Some(1))]));
            assert_eq!(join(writer, reader).await.1, Some(vec![(X, 1)]));
            assert!(!stage.run.borrow().is_view_serialisable());
        });
    }
}

/// For each home and least set of copies that it may read: whether it finds `k`.
async fn sightings(stage: &Stage, setup: &Setup, read: &Policy, k: i64) -> Vec<bool> {
    let mut sightings = Vec::new();
    for home in setup.layout().servers() {
        for set in setup.minimal(read, home) {
            let step = Move { home, request: get(k), chosen: vec![set; 2] };
            sightings.push(!stage.imitate(&step, read).await.is_empty());
        }
    }
    sightings
}

#[test]
fn the_production_code_shows_stale_reads_and_new_then_old_just_where_explain_says() {
    for setup in [Setup::plain(3, 1), Setup::plain(2, 2)] {
        let policies = ["one", "two", "quorum", "all", "local_one", "local_quorum@a"]
            .map(|text| text.parse::<Policy>().unwrap());
        let says = |anomaly, read: &Policy, write: &Policy| {
            let pair = [Some(read.clone()), Some(write.clone())];
            let told = explain(
                setup.relation(),
                pair,
                setup.layout(),
                setup.layout().dc_of(A),
                &Links::default(),
            )
            .unwrap();
            told.findings.iter().any(|found| found.anomaly == anomaly && found.is_possible())
        };
        paused(async {
            // Key n is on just the copies of the set n.
            let stage = Stage::start(&setup).await;
            let sets = setup.compliant(&Policy::One, A);
            for &set in &sets {
                stage
                    .imitate(
                        &Move { home: A, request: put(set.0 as i64, 1), chosen: vec![set; 2] },
                        &Policy::One,
                    )
                    .await;
            }
            for read in &policies {
                let (mut missed, mut wavers) = (Vec::new(), false);
                for set in &sets {
                    let seen = sightings(&stage, &setup, read, set.0 as i64).await;
                    missed.extend(seen.contains(&false).then_some(*set));
                    wavers |= seen.contains(&false) && seen.contains(&true);
                }
                for write in &policies {
                    let mut acknowledged =
                        setup.layout().servers().flat_map(|home| setup.compliant(write, home));
                    let stale = acknowledged.any(|set| missed.contains(&set));
                    let said = [Anomaly::StaleRead, Anomaly::NewThenOld]
                        .map(|kind| says(kind, read, write));
                    assert_eq!(said, [stale, wavers], "read {read}, write {write}");
                }
            }
        });
    }
}
