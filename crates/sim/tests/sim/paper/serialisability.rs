//! Section 4.3: appropriate policies alone don't make the runs of CM2 view serialisable.

use std::pin::pin;

use futures::future::{join_all, select};
use quorate_model::Guarantee;
use quorate_sim::dice::Dice;
use quorate_sim::paper::Request;
use quorate_sim::paused;
use tokio::time::sleep;

use super::stage::{Stage, is_look_up, is_update};
use super::{Setup, X, Y};

const SEEDS: u64 = 8;

async fn agent(stage: &Stage, dice: &Dice, id: u64) {
    let home = dice.pick(stage.world.scenario.layout.servers());
    for turn in 0..10 {
        let keys = dice.pick([vec![X], vec![Y], vec![X, Y]]);
        let value = (!dice.one_in(8)).then_some(100 * id as i64 + turn);
        let request = if dice.one_in(3) {
            Request::Write(keys.into_iter().map(|key| (key, value)).collect())
        } else {
            Request::Read(keys)
        };
        stage.ask(id, home, request).await.expect("no copy is held for long");
        sleep(dice.millis(..10)).await;
    }
}

/// Of some runs of four concurrent agents, whose requests wait at random before each copy.
fn view_serialisable_runs(guarantee: Guarantee, read: &str, write: &str) -> u64 {
    let setup = Setup::with(3, guarantee, read, write);
    let run = async |dice: Dice| {
        let (stage, luck) = (Stage::start(&setup).await, dice.clone());
        stage
            .world
            .interceptor
            .hold(move |_, request| (is_update(request) || is_look_up(request)) && luck.one_in(2));
        let release = async {
            loop {
                sleep(dice.millis(1..20)).await;
                stage.world.interceptor.release(|_, _| dice.one_in(3));
            }
        };
        select(join_all((1..=4).map(|id| agent(&stage, &dice, id))), pin!(release)).await;
        stage.run.borrow().is_view_serialisable()
    };
    (0..SEEDS).map(|seed| u64::from(paused(run(Dice::new(seed))))).sum()
}

#[test]
fn every_run_on_a_serializable_relation_is_view_serialisable() {
    assert_eq!(view_serialisable_runs(Guarantee::Serializable, "quorum", "quorum"), SEEDS);
}

#[test]
fn some_runs_on_a_tunable_relation_are_not_whichever_the_appropriate_pair() {
    for (read, write) in [("one", "all"), ("quorum", "quorum"), ("all", "all")] {
        assert!(view_serialisable_runs(Guarantee::Tunable, read, write) < SEEDS, "{read} {write}");
    }
}
