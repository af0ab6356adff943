//! Who votes, as one log has it. This is part of the peer protocol.

use quorate_model::ServerId;
use quorate_model::voters::{Voters, majority};
use serde::{Deserialize, Serialize};

use crate::step::{EntryId, Members};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Configuration {
    /// The entry that made it.
    pub since: EntryId,
    /// A majority of each set decides. During a change there are two, the old and then the new.
    sets: Vec<Voters>,
    /// Those of the configuration before, unless this one is known to be committed.
    earlier: Vec<Voters>,
}

impl Configuration {
    pub fn new(since: EntryId, members: &Members, earlier: Option<&Members>) -> Self {
        let sets = |members: &Members| {
            let ids = |set: &_| Members::servers(set).collect();
            members.voters.iter().map(ids).collect()
        };
        Self { since, sets: sets(members), earlier: earlier.map(sets).unwrap_or_default() }
    }

    /// The same entry's, with other voters.
    pub fn with_voters(&self, voters: Voters) -> Self {
        Self { since: self.since, sets: vec![voters], earlier: Vec::new() }
    }

    /// Of two, the one with the greater rank is the newer.
    pub fn rank(&self) -> (EntryId, bool) {
        (self.since, self.earlier.is_empty())
    }

    /// The voters once any change is over.
    pub fn voters(&self) -> Voters {
        self.sets.last().cloned().unwrap_or_default()
    }

    /// The newest set that has the server in it.
    pub fn set_with(&self, server: ServerId) -> Option<Voters> {
        self.sets.iter().rfind(|set| set.contains(&server)).cloned()
    }

    pub fn is_joint(&self) -> bool {
        self.sets.len() > 1
    }

    pub fn has_voter(&self, server: ServerId) -> bool {
        self.sets.iter().any(|set| set.contains(&server))
    }

    /// Whether the server's word may still decide anything.
    pub fn involves(&self, server: ServerId) -> bool {
        self.has_voter(server) || self.earlier.iter().any(|set| set.contains(&server))
    }

    pub fn has_majority(&self, counts: impl Fn(ServerId) -> bool) -> bool {
        self.sets.iter().all(|set| count(set, &counts) >= majority(set.len()))
    }

    /// Whether every majority that may have decided anything has a voter that `counts`.
    pub fn meets_every_majority(&self, counts: impl Fn(ServerId) -> bool) -> bool {
        let mut sets = self.sets.iter().chain(&self.earlier);
        sets.all(|set| count(set, &counts) > set.len() - majority(set.len()))
    }
}

fn count(set: &Voters, counts: impl Fn(ServerId) -> bool) -> usize {
    set.iter().filter(|&&voter| counts(voter)).count()
}
