//! Which anomalies a choice leaves possible, while no copy loses what it has stored.

use super::remedy::{cheapest, stricter};
use super::{Choice, Site};
use crate::Guarantee::{Linearizable, Serializable, Tunable};
use crate::{CopySet, Policy};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Anomaly {
    /// A read misses a write that was acknowledged before it began, and that nothing outranks.
    StaleRead,
    /// A read sees a write, and a later read sees what was there before it.
    NewThenOld,
    /// Two clients, each reading one key at a time, see two writes in opposite orders.
    IndependentReads,
    /// A read sees some rows of a bulk write without the others.
    TornBulkWrite,
    /// An acknowledged write is outranked by one that was acknowledged, or seen, before it began.
    LostWrite,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub anomaly: Anomaly,
    /// How it happens, or what rules it out.
    pub why: &'static str,
    /// The changes that each rule it out, cheapest first. There are none if it can't happen.
    pub remedies: Vec<Choice>,
}

impl Finding {
    pub fn is_possible(&self) -> bool {
        !self.remedies.is_empty()
    }
}

impl Anomaly {
    pub const ALL: [Self; 5] = [
        Self::StaleRead,
        Self::NewThenOld,
        Self::IndependentReads,
        Self::TornBulkWrite,
        Self::LostWrite,
    ];

    pub(super) fn find(self, site: Site<'_>, choice: &Choice) -> Finding {
        let (why, remedies) = match self.ruled_out(site, choice) {
            Some(why) => (why, Vec::new()),
            None => (self.cause(), self.remedies(site, choice)),
        };
        Finding { anomaly: self, why, remedies }
    }

    fn ruled_out(self, site: Site<'_>, choice: &Choice) -> Option<&'static str> {
        match (self, choice.guarantee) {
            (_, Serializable) => Some("every request takes effect at one point in one log"),
            (Self::TornBulkWrite, _) => None,
            (Self::StaleRead, _) => site
                .overlap(&choice.read, &choice.write)
                .then_some("every read asks a copy that the write reached"),
            (Self::NewThenOld, Linearizable) => {
                Some("a read returns a version only once the write policy holds for it")
            }
            // Opposite orders need one of the four reads to miss what an earlier one saw.
            (Self::IndependentReads, Linearizable) => {
                Some("once a read has seen a write, every later read does")
            }
            (Self::NewThenOld | Self::IndependentReads, Tunable) => {
                asks_fixed_copies(site, &choice.read)
                    .then_some("every read of a key asks the same copies")
            }
            (Self::LostWrite, Linearizable) => {
                Some("a write first learns the greatest stamp, and stamps above it")
            }
            // No policy helps: even `all` can be seen before it has reached a home with a slow clock.
            (Self::LostWrite, Tunable) => {
                (site.layout.servers().count() == 1).then_some("one clock stamps every write")
            }
        }
    }

    fn cause(self) -> &'static str {
        match self {
            Self::StaleRead => "a read can miss every copy that an acknowledged write has reached",
            Self::NewThenOld => {
                "one read can ask a copy that a write has reached, and the next only others"
            }
            Self::IndependentReads => "two writes can reach two readers' copies in opposite orders",
            Self::TornBulkWrite => "each row of a request is stored, and read, on its own",
            Self::LostWrite => {
                "a home with a slow clock can stamp below an earlier write that it has not heard of"
            }
        }
    }

    /// Other policies come first, since another guarantee takes a new relation.
    fn remedies(self, site: Site<'_>, choice: &Choice) -> Vec<Choice> {
        let reads = || stricter(site, choice, &choice.read);
        let writes = || stricter(site, choice, &choice.write);
        let overlapping = || cheapest(&reads(), &writes(), |read, write| site.overlap(read, write));
        let linearizable = || {
            let kept = site.overlap(&choice.read, &choice.write).then(|| choice.clone());
            kept.or_else(overlapping).map(|pair| Choice { guarantee: Linearizable, ..pair })
        };
        match self {
            Self::StaleRead => overlapping().into_iter().collect(),
            Self::NewThenOld | Self::IndependentReads => {
                let fixed = |read: &Policy, _: &Policy| asks_fixed_copies(site, read);
                let same_write = writes().into_iter().take(1).collect::<Vec<_>>();
                cheapest(&reads(), &same_write, fixed).into_iter().chain(linearizable()).collect()
            }
            Self::TornBulkWrite => {
                vec![Choice {
                    guarantee: Serializable,
                    read: Policy::QUORUM,
                    write: Policy::QUORUM,
                }]
            }
            Self::LostWrite => linearizable().into_iter().collect(),
        }
    }
}

/// Whether just one set of copies is ever asked, from whichever home. A copy never goes back, so then
/// neither do reads.
fn asks_fixed_copies(site: Site<'_>, read: &Policy) -> bool {
    let homes = site.placement.dcs().iter().map(|&home| Site { home, ..site });
    let Ok(requirements) = homes.map(|site| site.requirement(read)).collect::<Result<Vec<_>, _>>()
    else {
        return false;
    };
    let clauses = requirements.iter().flat_map(|requirement| requirement.clauses());
    let asked = clauses.fold(CopySet::NONE, |asked, (among, _)| asked | *among);
    requirements.iter().all(|requirement| requirement.needed_within(asked) == asked.count())
}
