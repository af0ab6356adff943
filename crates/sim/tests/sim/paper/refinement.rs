//! Completeness: whatever an abstract machine answers, some run of its refinement answers too.

use quorate_model::{CopySet, Policy, ServerId};
use quorate_sim::dice::Dice;
use quorate_sim::paper::{Answer, Cm0, Cm1, Move, Request};
use quorate_sim::paused;
use quorate_sim::world::key;

use super::stage::{Stage, settle, updated};
use super::{A, B, Setup, X, Y, put};

const SEEDS: u64 = 40;
const REQUESTS: i64 = 16;

/// A random layout, pair of policies and list of requests, each with its policy and its home.
fn random_run(dice: &Dice) -> (Setup, Vec<(ServerId, Request, Policy)>) {
    let setup = Setup::plain(dice.pick([1, 2, 3]), dice.pick([1, 2]));
    let [read, write] = [(); 2].map(|()| {
        dice.pick([Policy::One, dice.pick(setup.policies()), dice.pick(setup.policies())])
    });
    let requests = (1..=REQUESTS).map(|value| {
        let home = dice.pick(setup.layout().servers());
        let keys = dice.pick([vec![X], vec![Y], vec![X, Y], vec![X, Y, Y + 1, Y + 2]]);
        if dice.one_in(2) {
            return (home, Request::Read(keys), read.clone());
        }
        let rows = keys.into_iter().map(|key| (key, (!dice.one_in(4)).then_some(value)));
        (home, Request::Write(rows.collect()), write.clone())
    });
    let requests = requests.collect();
    (setup, requests)
}

#[test]
fn every_run_of_cm0_is_a_run_of_cm1_and_of_the_production_code() {
    for seed in 0..SEEDS {
        let (setup, requests) = random_run(&Dice::new(seed));
        let (mut cm0, mut cm1) = (Cm0::default(), Cm1::new(setup.layout()));
        paused(async {
            let stage = Stage::start(&setup).await;
            for (home, request, policy) in requests {
                let expected = cm0.handle(&request);
                let step = Move {
                    home,
                    request,
                    chosen: vec![setup.relation().placement.wanted().all(); 2],
                };
                cm1.synchronise();
                assert_eq!(cm1.handle(setup.relation(), &step), expected, "seed {seed}");
                assert_eq!(stage.imitate(&step, &policy).await, expected, "seed {seed}");
            }
        });
    }
}

#[test]
fn every_run_of_cm1_whose_reads_choose_no_spare_copy_is_a_run_of_the_production_code() {
    let mut unlike_cm0 = 0;
    for seed in 0..SEEDS {
        let dice = Dice::new(seed);
        let (setup, requests) = random_run(&dice);
        let (mut cm0, mut cm1) = (Cm0::default(), Cm1::new(setup.layout()));
        paused(async {
            let stage = Stage::start(&setup).await;
            for (home, request, policy) in requests {
                let sets = match request {
                    Request::Write(_) if dice.one_in(2) => setup.compliant(&policy, home),
                    _ => setup.minimal(&policy, home),
                };
                let step = Move {
                    home,
                    request,
                    chosen: [(); 2].map(|()| dice.pick(sets.clone())).into(),
                };
                cm1.synchronise();
                let expected = cm1.handle(setup.relation(), &step);
                assert_eq!(stage.imitate(&step, &policy).await, expected, "seed {seed}: {step:?}");
                unlike_cm0 += u32::from(expected != cm0.handle(&step.request));
            }
        });
    }
    assert!(unlike_cm0 > 10, "only {unlike_cm0} answers tell CM1 from CM0");
}

/// After x := 1 on a alone and y := 1 on b alone, three reads of both keys at `one`. Before read number
/// `arrivals[0]`, x reaches b too, and before `arrivals[1]`, y reaches a.
async fn three_reads(
    stage: &Stage,
    setup: &Setup,
    keys: [i64; 2],
    arrivals: [u8; 2],
    asked: [ServerId; 3],
) -> Vec<usize> {
    for (k, server) in keys.into_iter().zip([A, B]) {
        stage
            .imitate(
                &Move { home: server, request: put(k, 1), chosen: setup.copies_in(&[server]) },
                &Policy::One,
            )
            .await;
    }
    let mut seen = Vec::new();
    for (turn, server) in (0..).zip(asked) {
        for (k, _) in keys.into_iter().zip(arrivals).filter(|(_, arrival)| *arrival == turn) {
            let late = key(setup.relation(), k);
            stage.world.interceptor.release(|_, request| updated(request).contains(&late));
            settle().await;
        }
        // Both copies are let through, and the delegate takes the first answer, which is the home's.
        let read = Move {
            home: server,
            request: Request::Read(keys.into()),
            chosen: setup.copies_in(&[A, B]),
        };
        seen.push(found(&stage.imitate(&read, &Policy::One).await, keys));
    }
    seen
}

/// 1 for the first key, 2 for the second, and 3 for both.
fn found(answer: &Answer, keys: [i64; 2]) -> usize {
    answer.iter().map(|(k, _)| if *k == keys[0] { 1 } else { 2 }).sum()
}

/// CM1 may merge more copies than its policy needs, but a delegate responds as soon as it has enough.
#[test]
fn a_run_of_cm1_that_reads_a_spare_copy_may_have_no_counterpart() {
    let setup = Setup::new(2, 1, |spec| spec.fragments = Some(1));
    let mut cm1 = Cm1::new(setup.layout());
    let mut step = |request, chosen: Vec<CopySet>| {
        cm1.handle(setup.relation(), &Move { home: A, request, chosen })
    };
    step(put(X, 1), setup.copies_in(&[A]));
    step(put(Y, 1), setup.copies_in(&[B]));
    let mut read = |dcs| found(&step(Request::Read(vec![X, Y]), setup.copies_in(dcs)), [X, Y]);
    let in_cm1 = [read(&[A, B]), read(&[A]), read(&[B])];
    assert_eq!(in_cm1, [3, 1, 2]);
    paused(async {
        let (stage, mut outcomes) = (Stage::start(&setup).await, Vec::new());
        for schedule in 0..128_u8 {
            let keys = [2 * i64::from(schedule), 2 * i64::from(schedule) + 1];
            let asked = [4, 5, 6].map(|bit| ServerId(u16::from(schedule >> bit & 1)));
            outcomes.push(
                three_reads(&stage, &setup, keys, [schedule & 3, schedule >> 2 & 3], asked).await,
            );
        }
        assert!(outcomes.contains(&vec![3, 1, 1]) && outcomes.contains(&vec![1, 2, 3]));
        assert!(!outcomes.contains(&in_cm1.into()));
    });
}
