//! Splits a check into searches, and shares the budget among them.
//!
//! Searches run in rounds of growing effort, so that a hard one cannot hide an easy answer.

use std::collections::{BTreeMap, HashMap};

use crate::op::{ABSENT, Cell, Op};
use crate::search::{Answer, Budget, search};
use crate::{Limit, Model};

/// The effort of the first round: ample for a history that needs little backtracking.
pub const BASE_EFFORT: u64 = 32;
const EFFORT_GROWTH: u64 = 8;

pub enum Decision {
    Holds,
    /// With ops that have no order: all of them, or a part that is enough.
    Violated(Vec<Op>),
    Undecided(Limit),
}

/// What a search says about the history.
#[derive(Clone, Copy, PartialEq)]
enum Bearing {
    /// The history holds if all such parts have an order, and is violated if one has none.
    Part,
    /// Asks more than the model does, so only finding an order tells anything.
    Stronger,
    /// Asks less, so only finding none does.
    Weaker,
}

pub fn decide(ops: &[Op], model: Model, mut budget: Budget) -> Decision {
    let mut tasks: Vec<(Bearing, Vec<Op>)> = match model {
        Model::Strict | Model::PerKey => {
            independent_parts(ops).map(|part| (Bearing::Part, part)).collect()
        }
        Model::View => vec![
            (Bearing::Stronger, ops.iter().map(|op| Op { lane: 0, ..op.clone() }).collect()),
            (Bearing::Weaker, with_plain_reads_only(ops)),
            (Bearing::Part, ops.to_vec()),
        ],
    };
    let mut exceeded = None;
    while !tasks.is_empty() {
        let mut unfinished = Vec::new();
        for (bearing, ops) in tasks {
            match (search(&ops, budget), bearing) {
                (Answer::Order, Bearing::Stronger) => return Decision::Holds,
                (Answer::Order, Bearing::Part) if model == Model::View => return Decision::Holds,
                (Answer::NoOrder, Bearing::Part | Bearing::Weaker) => {
                    return Decision::Violated(ops);
                }
                (Answer::Exceeded(Limit::Time), _) => return Decision::Undecided(Limit::Time),
                (Answer::Exceeded(limit), Bearing::Part) => exceeded = Some(limit),
                (Answer::NeedsMoreEffort, _) => unfinished.push((bearing, ops)),
                (Answer::Order | Answer::NoOrder | Answer::Exceeded(_), _) => {}
            }
        }
        tasks = unfinished;
        budget.effort = budget.effort.saturating_mul(EFFORT_GROWTH);
    }
    exceeded.map_or(Decision::Holds, Decision::Undecided)
}

/// Groups the ops so that no two groups share a key. Orders that keep real time can always be
/// merged into one that does, so each group can be judged alone. That is not true under `view`.
fn independent_parts(ops: &[Op]) -> impl Iterator<Item = Vec<Op>> {
    fn root(parents: &mut [u32], mut key: u32) -> u32 {
        while parents[key as usize] != key {
            parents[key as usize] = parents[parents[key as usize] as usize];
            key = parents[key as usize];
        }
        key
    }
    let mut parents: Vec<u32> = (0..=ops.iter().flat_map(Op::keys).max().unwrap_or(0)).collect();
    for op in ops {
        for (a, b) in op.keys().zip(op.keys().skip(1)) {
            let (a, b) = (root(&mut parents, a), root(&mut parents, b));
            parents[b as usize] = a;
        }
    }
    let mut parts = BTreeMap::<_, Vec<Op>>::new();
    for op in ops {
        let part = op.keys().next().map(|key| root(&mut parents, key));
        parts.entry(part).or_default().push(op.clone());
    }
    parts.into_values()
}

/// Keeps only the reads whose source is beyond doubt. They are the cheapest to judge, and a
/// violation among them has a short witness.
fn with_plain_reads_only(ops: &[Op]) -> Vec<Op> {
    let mut writers = HashMap::new();
    for cell in ops.iter().flat_map(|op| &op.writes) {
        *writers.entry(*cell).or_insert(0) += 1;
    }
    let sources = |cell: Cell| writers.get(&cell).unwrap_or(&0) + usize::from(cell.value == ABSENT);
    let mut ops = ops.to_vec();
    for op in &mut ops {
        op.conditions.retain(|condition| condition.equal && sources(condition.cell) <= 1);
    }
    ops.retain(|op| !op.is_idle());
    ops
}
