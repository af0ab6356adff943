//! What a guarantee and a pair of policies cost, survive and allow.
//!
//! Every figure comes from the [`Requirement`](crate::Requirement) that a request would be held to.

mod anomaly;
mod demand;
mod remedy;
mod wait;

pub use self::anomaly::{Anomaly, Finding};
pub use self::demand::Demand;
pub use self::wait::{Links, Wait};
use crate::{
    DcId, Failure, Guarantee, Layout, Placement, Policy, Relation, ReplicaSet, Requirement,
    overlap, voters,
};

/// A guarantee and its pair of policies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    pub guarantee: Guarantee,
    pub read: Policy,
    pub write: Policy,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Explanation {
    pub choice: Choice,
    pub overlap: bool,
    pub appropriate: bool,
    pub read: Cost,
    pub write: Cost,
    /// One for each [`Anomaly`].
    pub findings: Vec<Finding>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cost {
    pub demand: Demand,
    pub wait: Wait,
}

/// Where a relation's copies are, and where its client is.
#[derive(Clone, Copy)]
struct Site<'a> {
    placement: &'a Placement,
    copies: &'a ReplicaSet,
    layout: &'a Layout,
    home: DcId,
}

impl Site<'_> {
    fn requirement(&self, policy: &Policy) -> Result<Requirement, Failure> {
        Requirement::new(policy, self.copies, self.layout, self.home)
    }

    fn overlap(&self, read: &Policy, write: &Policy) -> bool {
        overlap(read, write, self.copies, self.layout).unwrap_or(false)
    }
}

/// Explains requests at `home` that name these policies. It refuses what they would be refused for.
pub fn explain(
    relation: &Relation,
    [read, write]: [Option<Policy>; 2],
    layout: &Layout,
    home: DcId,
    links: &Links,
) -> Result<Explanation, Failure> {
    relation.check_override(read.as_ref().or(write.as_ref()))?;
    let choice = Choice {
        guarantee: relation.guarantee,
        read: read.unwrap_or_else(|| relation.read.clone()),
        write: write.unwrap_or_else(|| relation.write.clone()),
    };
    let copies = &relation.placement.wanted();
    let site = Site { placement: &relation.placement, copies, layout, home };
    let [read, write] = costs(site, &choice, links)?;
    Ok(Explanation {
        overlap: site.overlap(&choice.read, &choice.write),
        appropriate: appropriate(&choice.read, &choice.write),
        read,
        write,
        findings: Anomaly::ALL.map(|anomaly| anomaly.find(site, &choice)).into(),
        choice,
    })
}

/// Whether the paper calls the pair appropriate. It looks at no layout.
pub fn appropriate(read: &Policy, write: &Policy) -> bool {
    use Policy::{All, EachQuorum, Quorum};
    match (read, write) {
        (All, _) | (_, All) => true,
        (Quorum(q) | EachQuorum(q), Quorum(other) | EachQuorum(other)) => q.complements(*other),
        _ => false,
    }
}

/// Of a read, and of a write.
fn costs(site: Site<'_>, choice: &Choice, links: &Links) -> Result<[Cost; 2], Failure> {
    let (read, write) = (site.requirement(&choice.read)?, site.requirement(&choice.write)?);
    let round = |requirement| Wait::of_round(site, requirement, links);
    let cost = |requirement, wait| Cost { demand: Demand::of(requirement, site.placement), wait };
    Ok(match choice.guarantee {
        Guarantee::Tunable => [cost(&read, round(&read)), cost(&write, round(&write))],
        // A read must also see the write policy hold, and a write first asks at the read policy.
        Guarantee::Linearizable => {
            let both = read.clone().and(&write);
            [cost(&both, round(&both)), cost(&both, round(&read).then(round(&write)))]
        }
        Guarantee::Serializable => {
            let voters = links.voters.clone().unwrap_or_else(|| voters::first(site.layout));
            let demand = Demand::of_majority(site.placement, site.layout, &voters);
            let cost = Cost { demand, wait: Wait::of_leader(site, links, &voters) };
            [cost.clone(), cost]
        }
    })
}
