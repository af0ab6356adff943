//! What view compatibility needs of the clocks, which the paper does not state: a write must be
//! stamped above every earlier one.

use std::sync::atomic::Ordering::Relaxed;

use futures::future::join;
use quorate_model::{CopySet, Guarantee, Policy, ServerId};
use quorate_sim::paper::{Answer, Cm1, Move};
use quorate_sim::paused;

use super::stage::{Stage, settle};
use super::view_compatibility::{ON_THEIR_OWN, answers_as_cm0, for_each_write_policy};
use super::{A, B, C, Run, Setup, X, get, put};

#[test]
fn with_clocks_on_their_own_cm1_answers_as_cm0_just_if_every_write_reaches_every_home() {
    for_each_write_policy(|setup, write| {
        let (homes, placement) = (|| setup.layout().servers(), &setup.relation().placement);
        let reaches_all = homes().all(|home| {
            let reaches = |set: CopySet, server| {
                server == home
                    || !(set & placement.wanted().within(setup.layout().dc_of(server))).is_empty()
            };
            setup
                .compliant(write, home)
                .iter()
                .all(|&set| homes().all(|server| reaches(set, server)))
        });
        assert_eq!(
            answers_as_cm0(setup, write, ON_THEIR_OWN),
            reaches_all,
            "{write} on {}",
            setup.0
        );
    });
}

#[test]
fn each_quorum_keeps_the_clocks_together_and_quorum_does_not() {
    let setup = Setup::plain(3, 1);
    assert!(answers_as_cm0(&setup, &"each_quorum".parse().unwrap(), ON_THEIR_OWN));
    assert!(!answers_as_cm0(&setup, &Policy::QUORUM, ON_THEIR_OWN));
}

#[test]
fn even_all_loses_a_write_in_cm1_if_a_home_has_no_copy_or_a_clock_stands_still() {
    let partial = Setup::new(3, 1, |spec| spec.dcs = vec!["a".into(), "b".into()]);
    assert!(!answers_as_cm0(&partial, &Policy::All, ON_THEIR_OWN));
    assert!(!answers_as_cm0(&Setup::plain(1, 2), &Policy::All, |_, _| {}));
}

/// Agent 1 writes 1 at a, through a and b. Then agent 2, at c, reads it, writes 2 and reads again.
fn overwrite(setup: &Setup) -> [(u64, Move); 4] {
    let step = |home, request| Move { home, request, chosen: setup.copies_in(&[home, B]) };
    [(1, step(A, put(X, 1))), (2, step(C, get(X))), (2, step(C, put(X, 2))), (2, step(C, get(X)))]
}

#[test]
fn in_cm1_at_quorum_an_agent_with_a_slow_home_cannot_overwrite_what_it_has_read() {
    let setup = Setup::plain(3, 1);
    let (mut cm1, mut run, mut last) = (Cm1::new(setup.layout()), Run::default(), Answer::new());
    (0..10).for_each(|_| cm1.tick(A));
    for (agent, step) in overwrite(&setup) {
        cm1.tick(step.home);
        last = cm1.handle(setup.relation(), &step);
        run.note(agent, &step.request, &last);
    }
    assert_eq!(last, [(X, 1)]);
    assert!(!run.is_view_serialisable());
}

/// A cluster in which the clock at c is two seconds slow, and c hears nothing from `unheard`.
async fn with_slow_c(setup: &Setup, unheard: &'static [ServerId]) -> Stage {
    let stage = Stage::start(setup).await;
    stage.world.machine(C).clock.skew_us.store(-2_000_000, Relaxed);
    stage.world.network.hold(move |packet| packet.to == C && unheard.contains(&packet.from));
    settle().await;
    stage
}

#[test]
fn in_production_it_can_since_the_reply_to_its_read_adjusts_the_clock() {
    let setup = Setup::plain(3, 1);
    paused(async {
        let (stage, mut last) = (with_slow_c(&setup, &[A]).await, Answer::new());
        for (_, step) in overwrite(&setup) {
            last = stage.imitate(&step, &Policy::QUORUM).await;
        }
        assert_eq!(last, [(X, 2)]);
    });
}

/// What is left when c, which has heard nothing of it, overwrites a write that has been read at a.
fn after_a_blind_overwrite(guarantee: Guarantee, read: &str, write: &str) -> Option<Answer> {
    paused(async {
        let stage = with_slow_c(&Setup::with(3, guarantee, read, write), &[A, B]).await;
        let second = async {
            settle().await;
            assert_eq!(stage.ask(2, A, get(X)).await, Some(vec![(X, 1)]));
            let mend = async {
                settle().await;
                stage.world.network.hold(|_| false);
                stage.world.network.release(|_| true);
            };
            join(stage.ask(3, C, put(X, 2)), mend).await.0
        };
        assert_eq!(join(stage.ask(1, A, put(X, 1)), second).await, (Some(vec![]), Some(vec![])));
        stage.ask(2, A, get(X)).await
    })
}

#[test]
fn a_slow_home_loses_a_blind_write_on_a_tunable_relation_at_any_policy() {
    for (read, write) in [("quorum", "quorum"), ("one", "all"), ("quorum", "each_quorum")] {
        assert_eq!(after_a_blind_overwrite(Guarantee::Tunable, read, write), Some(vec![(X, 1)]));
    }
}

#[test]
fn a_slow_home_loses_no_write_on_a_linearizable_relation() {
    let left = after_a_blind_overwrite(Guarantee::Linearizable, "quorum", "quorum");
    assert_eq!(left, Some(vec![(X, 2)]));
}
