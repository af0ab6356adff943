//! Which servers vote in Raft. The others only learn the log.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::{DcId, Layout, ServerId, Standing};

const MOST: usize = 5;

pub type Voters = BTreeSet<ServerId>;

/// The voters that a new cluster with these members would have. With three data centres or more they
/// outlast the loss of any one, and then of as many servers as can be.
pub fn first(layout: &Layout) -> Voters {
    let members =
        |dc| layout.servers_in(dc).filter(|&own| layout.standing(own) == Standing::Member);
    let mut in_turn: Vec<(usize, ServerId)> =
        layout.dcs().flat_map(|dc| members(dc).enumerate()).collect();
    in_turn.sort();
    let take = |count| in_turn.iter().take(count).map(|(_, server)| *server).collect::<Voters>();

    let dcs = layout.dcs().filter(|&dc| members(dc).next().is_some()).count();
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

/// The voters after the next change, which adds one, removes one, or does both. The `leader` stays.
///
/// One that is no member any more goes first, and then a `silent` one. Otherwise they change only to
/// be as many as a new cluster would have, or to be spread more evenly over the data centres. No change
/// leaves voters of whom too few answer, since it could neither be committed nor taken back.
pub fn next(
    layout: &Layout,
    voters: &Voters,
    leader: ServerId,
    silent: &Voters,
    ready: &Voters,
) -> Option<Voters> {
    let is_member = |server: &ServerId| layout.standing(*server) == Standing::Member;
    let live: Voters = voters.difference(silent).copied().filter(is_member).collect();
    let beside = |server: ServerId| count_in(layout, &live, layout.dc_of(server));
    let others = voters.iter().copied().filter(|&voter| voter != leader);
    let answers = |own: &ServerId| {
        *own == leader || (!silent.contains(own) && !layout.standing(*own).is_gone())
    };
    let leaver = others.max_by_key(|own| (!is_member(own), !answers(own), beside(*own)));
    let is_near = |learner| leaver.is_some_and(|own| layout.dc_of(own) == layout.dc_of(learner));
    let learners = || ready.difference(voters).copied().filter(is_member);
    let joiner = learners().min_by_key(|&learner| (beside(learner), Reverse(is_near(learner))));

    // Until its layout changes, a cluster of format 1 keeps all its voters.
    let wanted = if layout.epoch > 1 { first(layout).len() } else { voters.len() };
    let members = voters.iter().copied().filter(is_member).count();
    let (leaver, joiner) = match (leaver, joiner) {
        (Some(leaver), _) if !is_member(&leaver) => {
            (Some(leaver), joiner.filter(|_| members < wanted))
        }
        (_, Some(joiner)) if members < wanted => (None, Some(joiner)),
        (Some(leaver), _) if members > wanted => (Some(leaver), None),
        (Some(leaver), Some(joiner))
            if !live.contains(&leaver) || beside(joiner) + 1 < beside(leaver) =>
        {
            (Some(leaver), Some(joiner))
        }
        _ => return None,
    };
    let next: Voters =
        voters.iter().copied().filter(|&voter| Some(voter) != leaver).chain(joiner).collect();
    (next.iter().copied().filter(answers).count() >= majority(next.len())).then_some(next)
}
