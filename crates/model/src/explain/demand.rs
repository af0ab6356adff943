//! How much of a cluster a request needs, and so how much of it may be lost.

use crate::{CopySet, DcId, Placement, Requirement};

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
    /// It is still met when any so many data centres are lost.
    pub survives_dcs: u32,
}

impl Demand {
    /// Each clause is about one data centre's copies or about all, which keeps this to arithmetic.
    pub(super) fn of(requirement: &Requirement, placement: &Placement) -> Self {
        let (all, clauses) = (placement.all(), requirement.clauses());
        let need = |set: CopySet| {
            clauses.iter().filter(|(among, _)| *among == set).map(|(_, need)| *need).max()
        };
        let local = || placement.dcs().iter().filter_map(|&dc| need(placement.within(dc)));
        let copies = local().sum::<u32>().max(need(all).unwrap_or(0));
        // A fragment's copies are on distinct nodes, and the worst losses all hit one clause.
        let spare = clauses.iter().map(|(among, need)| among.count() - need).min().unwrap_or(0);
        let vital = |dc: &DcId| !requirement.met_by(all - placement.within(*dc));
        Self {
            copies,
            dcs: copies.div_ceil(placement.replicas()).max(local().count() as u32),
            depends_on: placement.dcs().iter().copied().filter(vital).collect(),
            survives_nodes: spare,
            survives_dcs: spare / placement.replicas(),
        }
    }

    /// The log needs a majority of the data centres, and any one copy that follows it has the rows.
    pub(super) fn of_majority(placement: &Placement) -> Self {
        let size = placement.dcs().len() as u32;
        let dcs = size / 2 + 1;
        Self {
            copies: 1,
            dcs,
            depends_on: if dcs == size { placement.dcs().into() } else { Vec::new() },
            survives_nodes: placement.all().count() - 1,
            survives_dcs: size - dcs,
        }
    }
}
