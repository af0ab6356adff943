//! The paper's predicate `sufficient(policy)`, with a third answer for "never".

use smallvec::{SmallVec, smallvec};

use crate::{CopySet, DcId, Failure, Layout, Policy, ReplicaSet, Shard};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Impossible,
    Pending,
    Met,
}

/// What is known of one shard's copies. Being sets, they count a repeated reply once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub took_part: CopySet,
    /// The copies that may still take part.
    pub awaited: CopySet,
}

/// A policy applied to a replica set: so many copies from each of some sets.
///
/// The counts come from the configured copies, never the live ones. Joining two requirements
/// with [`Requirement::and`] asks for both, as a move does of its old and new copies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Requirement(SmallVec<[(CopySet, u32); 1]>);

impl Requirement {
    /// Refuses a policy that the set can never meet.
    pub fn new(
        policy: &Policy,
        set: &ReplicaSet,
        layout: &Layout,
        home: DcId,
    ) -> Result<Self, Failure> {
        let all = set.all();
        let local = |name: &Option<String>| {
            let dc = name.as_deref().map_or(Ok(home), |name| layout.find_dc(name))?;
            Some(set.within(dc)).filter(|copies| !copies.is_empty()).ok_or_else(|| {
                let holders: Vec<&str> = set.by_dc().iter().map(|(dc, _)| layout.dc_name(*dc)).collect();
                Failure::bad_input(format!(
                    "{policy} can never be met: the relation has no copy in {}; add @ and one of {}",
                    layout.dc_name(dc),
                    holders.join(", ")
                ))
            })
        };
        let clauses: SmallVec<[(CopySet, u32); 1]> = match policy {
            Policy::One => smallvec![(all, 1)],
            Policy::Two => smallvec![(all, 2)],
            Policy::Three => smallvec![(all, 3)],
            Policy::All => smallvec![(all, all.count())],
            Policy::Quorum(q) => smallvec![(all, q.need(all.count()))],
            Policy::EachQuorum(q) => {
                set.by_dc().iter().map(|&(_, copies)| (copies, q.need(copies.count()))).collect()
            }
            Policy::LocalOne(dc) => smallvec![(local(dc)?, 1)],
            Policy::LocalQuorum(q, dc) => {
                let copies = local(dc)?;
                smallvec![(copies, q.need(copies.count()))]
            }
        };
        match clauses.iter().find(|(among, need)| among.count() < *need) {
            Some((among, need)) => Err(Failure::bad_input(format!(
                "{policy} can never be met: it needs {need} copies, and the relation has {}",
                among.count()
            ))),
            None => Ok(Self(clauses)),
        }
    }

    /// A write meets its policy in both sets of a shard that is moving.
    pub fn of_write(
        policy: &Policy,
        shard: &Shard,
        layout: &Layout,
        home: DcId,
    ) -> Result<Self, Failure> {
        let serving = Self::new(policy, shard.serving(), layout, home)?;
        match shard.other() {
            Some(other) => Ok(serving.and(&Self::new(policy, other, layout, home)?)),
            None => Ok(serving),
        }
    }

    #[must_use]
    pub fn and(mut self, other: &Self) -> Self {
        self.0.extend(other.0.iter().copied());
        self
    }

    /// Each set of copies, and how many of it are needed.
    pub fn clauses(&self) -> &[(CopySet, u32)] {
        &self.0
    }

    pub fn met_by(&self, copies: CopySet) -> bool {
        self.0.iter().all(|&(among, need)| (copies & among).count() >= need)
    }

    /// Whether adding `copy` to `chosen` brings it closer to being met.
    pub fn wants(&self, chosen: CopySet, copy: usize) -> bool {
        self.0.iter().any(|&(among, need)| among.contains(copy) && (chosen & among).count() < need)
    }

    /// How many copies it needs from within `copies`, whatever the others do.
    pub fn needed_within(&self, copies: CopySet) -> u32 {
        self.0.iter().filter(|(among, _)| (*among - copies).is_empty()).map(|(_, need)| need).sum()
    }
}

/// The verdict on one shard. A request's verdict is the least over the shards that it touches.
pub fn sufficient(requirement: &Requirement, tally: Tally) -> Verdict {
    if requirement.met_by(tally.took_part) {
        Verdict::Met
    } else if requirement.met_by(tally.took_part | tally.awaited) {
        Verdict::Pending
    } else {
        Verdict::Impossible
    }
}

/// Whether every set of copies that meets `read` shares one with every set that meets `write`,
/// from whichever homes.
pub fn overlap(
    read: &Policy,
    write: &Policy,
    set: &ReplicaSet,
    layout: &Layout,
) -> Result<bool, Failure> {
    let mut regions: Vec<CopySet> = set.by_dc().iter().map(|(_, copies)| *copies).collect();
    regions.push(set.all());
    let from_each_home = |policy: &Policy| -> Result<Vec<Requirement>, Failure> {
        set.by_dc()
            .iter()
            .take(if policy.follows_home() { usize::MAX } else { 1 })
            .map(|&(home, _)| Requirement::new(policy, set, layout, home))
            .collect()
    };
    let (reads, writes) = (from_each_home(read)?, from_each_home(write)?);
    // Two disjoint sets exist unless the needs crowd some data centre, or the whole.
    let crowd = |read: &Requirement, write: &Requirement| {
        regions.iter().any(|&region| {
            read.needed_within(region) + write.needed_within(region) > region.count()
        })
    };
    Ok(reads.iter().all(|read| writes.iter().all(|write| crowd(read, write))))
}
