//! How much of a cluster a request needs, and so how much of it may be lost.

use std::collections::BTreeMap;

use crate::voters::{Voters, count_in, majority};
use crate::{CopySet, DcId, Layout, Piece, Placement, Requirement, ServerId, Shard};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Demand {
    /// The fewest copies of a fragment that suffice.
    pub copies: u32,
    /// The fewest data centres that suffice.
    pub dcs: u32,
    /// The data centres that it can't do without.
    pub depends_on: Vec<DcId>,
    /// It is still met when any so many nodes are lost.
    pub survives_nodes: u32,
    /// It is still met when any so many servers are lost.
    pub survives_servers: u32,
    /// It is still met when any so many data centres are lost.
    pub survives_dcs: u32,
}

impl Demand {
    /// Each clause is about one data centre's copies or about all, which keeps this to arithmetic.
    pub(super) fn of(requirement: &Requirement, placement: &Placement) -> Self {
        let wanted = placement.wanted();
        let (all, clauses) = (wanted.all(), requirement.clauses());
        let need = |set: CopySet| {
            clauses.iter().filter(|(among, _)| *among == set).map(|(_, need)| *need).max()
        };
        let local = || placement.dcs().iter().filter_map(|&dc| need(wanted.within(dc)));
        let copies = local().sum::<u32>().max(need(all).unwrap_or(0));
        // A fragment's copies are on distinct nodes, and the worst losses all hit one clause.
        let spare = clauses.iter().map(|(among, need)| among.count() - need).min().unwrap_or(0);
        let vital = |dc: &DcId| !requirement.met_by(all - wanted.within(*dc));
        let survivable = |&(among, need): &(CopySet, u32)| spare_servers(placement, among, need);
        Self {
            copies,
            dcs: copies.div_ceil(placement.replicas()).max(local().count() as u32),
            depends_on: placement.dcs().iter().copied().filter(vital).collect(),
            survives_nodes: spare,
            survives_servers: clauses.iter().map(survivable).min().unwrap_or(0),
            survives_dcs: spare / placement.replicas(),
        }
    }

    /// The log needs a majority of the voters, and any one copy that follows it has the rows.
    pub(super) fn of_majority(placement: &Placement, layout: &Layout, voters: &Voters) -> Self {
        let (size, needed) = (voters.len() as u32, majority(voters.len()) as u32);
        let in_dc = |dc| count_in(layout, voters, dc) as u32;
        let by_dc = || layout.dcs().map(in_dc).collect();
        Self {
            copies: 1,
            // The data centres that fall just short of a majority, and one more.
            dcs: fitting(by_dc(), needed - 1) + 1,
            depends_on: layout.dcs().filter(|&dc| size - in_dc(dc) < needed).collect(),
            survives_nodes: placement.wanted().all().count() - 1,
            survives_servers: spare_servers(placement, placement.wanted().all(), 1)
                .min(size - needed),
            survives_dcs: fitting(by_dc(), size - needed),
        }
    }
}

/// How many servers may be lost, whichever they are, with `need` copies of every shard left.
fn spare_servers(placement: &Placement, among: CopySet, need: u32) -> u32 {
    let of_piece = |piece: Piece| {
        let mut held: BTreeMap<ServerId, u32> = BTreeMap::new();
        for node in among.iter().filter_map(|copy| piece.nodes.get(copy)) {
            *held.entry(node.server).or_default() += 1;
        }
        fitting(held.into_values().collect(), among.count() - need)
    };
    placement.shards().iter().flat_map(Shard::destination).map(of_piece).min().unwrap_or(0)
}

/// How many of the largest `sizes` add up to no more than `total`.
fn fitting(mut sizes: Vec<u32>, total: u32) -> u32 {
    sizes.sort_unstable();
    let left = sizes.into_iter().rev().scan(total, |left, size| {
        *left = left.checked_sub(size)?;
        Some(())
    });
    left.count() as u32
}
