//! Which servers vote in Raft. The others only learn the log.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::{DcId, Layout, ServerId};

const MOST: usize = 5;

pub type Voters = BTreeSet<ServerId>;

/// The voters of a new cluster. With three data centres or more they outlast the loss of any one,
/// and then of as many servers as can be.
pub fn first(layout: &Layout) -> Voters {
    let mut in_turn: Vec<(usize, ServerId)> =
        layout.dcs().flat_map(|dc| layout.servers_in(dc).enumerate()).collect();
    in_turn.sort();
    let take = |count| in_turn.iter().take(count).map(|(_, server)| *server).collect::<Voters>();

    let dcs = layout.dcs().len();
    let sound = |voters: &Voters| {
        let outlasts = |dc| voters.len() - count_in(layout, voters, dc) >= majority(voters.len());
        // A fourth adds no safety, unless it is all that a data centre has.
        (voters.len() != 4 || dcs == 4) && (dcs < 3 || layout.dcs().all(outlasts))
    };
    (1..=MOST).rev().map(take).find(sound).expect("three data centres make three sound voters")
}

pub fn majority(voters: usize) -> usize {
    voters / 2 + 1
}

pub fn count_in(layout: &Layout, voters: &Voters, dc: DcId) -> usize {
    voters.iter().filter(|&&voter| layout.dc_of(voter) == dc).count()
}

/// A voter, and the learner to take its place. A `silent` one goes first. Otherwise a vote moves only
/// to spread the voters more evenly over the data centres, and never away from the `leader`.
pub fn next_swap(
    layout: &Layout,
    voters: &Voters,
    leader: ServerId,
    silent: &Voters,
    ready: &Voters,
) -> Option<(ServerId, ServerId)> {
    let live: Voters = voters.difference(silent).copied().collect();
    let beside = |server: ServerId| count_in(layout, &live, layout.dc_of(server));
    let others = voters.iter().copied().filter(|&voter| voter != leader);
    let leaver = others.max_by_key(|voter| (silent.contains(voter), beside(*voter)))?;

    let is_near = |learner| layout.dc_of(learner) == layout.dc_of(leaver);
    let learners = ready.difference(voters).copied();
    let joiner = learners.min_by_key(|&learner| (beside(learner), Reverse(is_near(learner))))?;
    (silent.contains(&leaver) || beside(joiner) + 1 < beside(leaver)).then_some((leaver, joiner))
}
