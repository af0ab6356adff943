//! Section 3.3: which policies make CM1 behave as one memory.

use std::collections::BTreeSet;

use quorate_model::explain::appropriate;
use quorate_model::{CopySet, Policy, ServerId};
use quorate_sim::paper::{Cm0, Cm1, Move, Request};

use super::{A, B, Run, Setup, X, Y, get, put};

/// Servers, and replicas in each.
const LAYOUTS: [(usize, u32); 6] = [(1, 2), (1, 3), (2, 1), (3, 1), (2, 2), (3, 2)];

/// What the clocks do before a home stamps a write.
pub type Clocks = fn(&mut Cm1, ServerId);
pub const IN_STEP: Clocks = |cm1, _| cm1.synchronise();
pub const ON_THEIR_OWN: Clocks = Cm1::tick;

/// Longer where there are fewer copies to choose from.
fn programs(copies: u32) -> Vec<Vec<Request>> {
    let (bulk, delete) =
        (Request::Write(vec![(X, Some(1)), (Y, Some(1))]), Request::Write(vec![(X, None)]));
    match copies {
        ..=3 => vec![vec![put(X, 1), delete, put(X, 2)], vec![bulk, put(X, 2)]],
        4 => vec![vec![put(X, 1), delete, put(X, 2)]],
        _ => vec![vec![put(X, 1), delete]],
    }
}

/// Every way to perform a write: at each home, on each compliant set of each fragment it touches.
fn moves(setup: &Setup, request: &Request, policy: &Policy) -> Vec<Move> {
    let is_bulk = matches!(request, Request::Write(rows) if rows.len() > 1);
    let mut moves = Vec::new();
    for home in setup.layout().servers() {
        let sets = setup.compliant(policy, home);
        for (&first, &second) in sets.iter().flat_map(|a| sets.iter().map(move |b| (a, b))) {
            if is_bulk || first == second {
                moves.push(Move { home, request: request.clone(), chosen: vec![first, second] });
            }
        }
    }
    moves
}

/// Whether, in every run of the programs, every read that makes an appropriate pair with `write`
/// answers as CM0 does. Reads change nothing in CM1, so trying each in each state covers all runs.
pub fn answers_as_cm0(setup: &Setup, write: &Policy, clocks: Clocks) -> bool {
    let (relation, everything) = (setup.relation(), Request::Read(vec![X, Y]));
    let reads = setup.policies().into_iter().filter(|read| appropriate(read, write));
    let sets: BTreeSet<u128> = reads
        .flat_map(|read| {
            setup.layout().servers().flat_map(move |home| setup.compliant(&read, home))
        })
        .map(|set| set.0)
        .collect();
    let read = |&set| Move { home: A, request: everything.clone(), chosen: vec![CopySet(set); 2] };
    let reads: Vec<Move> = sets.iter().map(read).collect();
    assert!(!reads.is_empty());
    programs(relation.placement.wanted().all().count()).iter().all(|program| {
        let (mut cm0, mut states) = (Cm0::default(), BTreeSet::from([Cm1::new(setup.layout())]));
        program.iter().all(|request| {
            cm0.handle(request);
            let (expected, moves) = (cm0.handle(&everything), moves(setup, request, write));
            let after = |mut cm1: Cm1, step: &Move| {
                clocks(&mut cm1, step.home);
                cm1.handle(relation, step);
                cm1
            };
            states = states
                .iter()
                .flat_map(|cm1| moves.iter().map(|step| after(cm1.clone(), step)))
                .collect();
            let agrees =
                |mut cm1: Cm1| reads.iter().all(|read| cm1.handle(relation, read) == expected);
            states.iter().cloned().all(agrees)
        })
    })
}

/// Each small layout, with one write policy for each different choice of sets that it offers.
pub fn for_each_write_policy(mut test: impl FnMut(&Setup, &Policy)) {
    for (dcs, replicas) in LAYOUTS {
        let (setup, mut seen) = (Setup::plain(dcs, replicas), Vec::new());
        for write in setup.policies() {
            let reads: Vec<bool> =
                setup.policies().iter().map(|read| appropriate(read, &write)).collect();
            let sets: Vec<_> =
                setup.layout().servers().map(|home| setup.compliant(&write, home)).collect();
            if !seen.contains(&(sets.clone(), reads.clone())) {
                seen.push((sets, reads));
                test(&setup, &write);
            }
        }
    }
}

#[test]
fn with_clocks_in_step_every_appropriate_pair_makes_cm1_answer_as_cm0() {
    for_each_write_policy(|setup, write| {
        assert!(answers_as_cm0(setup, write, IN_STEP), "{write} on {}", setup.0);
    });
}

#[test]
fn a_pair_that_is_not_appropriate_lets_an_agent_miss_its_own_write() {
    let (setup, third) = (Setup::plain(2, 2), "quorum(1/3)".parse().unwrap());
    assert!(!appropriate(&third, &third));
    let (mut cm1, mut run) = (Cm1::new(setup.layout()), Run::default());
    for (request, server) in [(put(X, 1), A), (get(X), B)] {
        let step = Move { home: A, request, chosen: setup.copies_in(&[server]) };
        assert!(setup.compliant(&third, A).contains(&step.chosen[0]));
        run.note(1, &step.request, &cm1.handle(setup.relation(), &step));
    }
    assert!(!run.is_view_serialisable());
}
