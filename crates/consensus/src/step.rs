//! What the log holds. These types are a stored format, and part of the peer protocol.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use quorate_model::voters::Voters;
use quorate_model::{Catalog, Micros, RelationId, ServerId, ShardId, Timestamp};
use quorate_storage::node::{Effects, Position};
use quorate_storage::{StoreError, decode};
use serde::{Deserialize, Serialize};

use crate::receipt::RequestId;

/// A term, and the server that stands for it. Of two, the greater prevails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Ballot {
    pub term: u64,
    pub member: u64,
}

impl Ballot {
    pub fn server(self) -> ServerId {
        ServerId(self.member as u16)
    }

    /// For a checkpoint that stands in for entries which only nodes still had. No leader has it, and
    /// members that make one at the same time agree on it.
    pub fn of_skip(term: u64) -> Self {
        Self { term, member: u64::MAX }
    }

    /// That of the last entry which a node has applied, if it knows.
    pub fn of_node(position: &Position) -> Option<Self> {
        position.ballot.map(|(term, member)| Self { term, member })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Vote {
    pub ballot: Ballot,
    /// A majority has granted it.
    pub won: bool,
}

/// Of two logs, the one whose last id is the greater is the more up to date.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct EntryId {
    pub ballot: Ballot,
    pub index: u64,
}

impl EntryId {
    /// Whether one log could have both. In a log, ids rise with their indexes.
    pub fn fits_with(self, other: Self) -> bool {
        self.index.cmp(&other.index) == self.cmp(&other)
    }

    /// Where a node is once it has applied this entry, if it came there by the log alone.
    pub fn position(self, time: Micros) -> Position {
        let ballot = Some((self.ballot.term, self.ballot.member));
        Position { index: self.index, time, whole_from: 0, ballot, stage: 0 }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Members {
    /// A majority of each set decides.
    pub voters: Vec<BTreeSet<u64>>,
    pub learners: BTreeSet<u64>,
}

impl Members {
    /// The other servers learn.
    pub fn new(servers: impl Iterator<Item = ServerId>, voters: &Voters) -> Self {
        let learners = servers.filter(|server| !voters.contains(server));
        Self { voters: vec![Self::ids(voters.iter().copied())], learners: Self::ids(learners) }
    }

    pub fn ids(servers: impl Iterator<Item = ServerId>) -> BTreeSet<u64> {
        servers.map(|server| server.0.into()).collect()
    }

    pub fn servers(ids: &BTreeSet<u64>) -> impl Iterator<Item = ServerId> {
        ids.iter().map(|&id| ServerId(id as u16))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LogEntry {
    pub id: EntryId,
    pub content: Content,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Content {
    /// A leader's first entry.
    Blank,
    Step(Arc<Step>),
    Members(Members),
}

impl LogEntry {
    /// The members in an encoded entry, if it changes them. It decodes no rows.
    pub fn members_in(encoded: &[u8]) -> Result<Option<Members>, StoreError> {
        #[derive(Deserialize)]
        enum Head {
            Blank,
            Step,
            Members(Members),
        }
        Ok(match decode::<(EntryId, Head)>(encoded)?.1 {
            Head::Members(members) => Some(members),
            Head::Blank | Head::Step => None,
        })
    }

    pub fn step(&self) -> Option<&Step> {
        match &self.content {
            Content::Step(step) => Some(step),
            _ => None,
        }
    }

    /// Roughly what it takes in memory, which is more than it takes encoded.
    pub fn size(&self) -> usize {
        256 + self.step().map_or(0, |step| step.bytes as usize)
    }
}

/// What a leader needs to know of all the log before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tip {
    /// Of the last transaction.
    pub stamp: Timestamp,
    /// Rows expire by this. It goes back only to recover from a clock that was far ahead.
    pub time: Micros,
    /// No row expires later.
    pub last_expiry: Micros,
    /// No receipt has a greater id.
    pub last_id: RequestId,
    /// When the time last went back. The receipts of earlier ids may have expired too soon.
    pub ids_since: Micros,
    /// A relation with a greater id has had no effect yet.
    pub catalog_version: u32,
}

/// The effects of some transactions and changes, which the leader has already decided.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Step {
    pub tip: Tip,
    pub catalog: Option<Arc<Catalog>>,
    pub effects: Vec<Effects>,
    /// Of the catalog and the effects.
    pub bytes: u64,
}

impl Step {
    /// No relation has this id. A step that names it follows an accepted loss of rows.
    pub const LOSS: ShardId = ShardId { relation: RelationId(0), index: 0 };

    pub fn marks_a_loss(&self) -> bool {
        self.effects.iter().any(|(shard, _)| *shard == Self::LOSS)
    }
}

/// openraft prints entries, and rows must stay out of the logs.
impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a step of {} bytes", self.bytes)
    }
}

impl fmt::Debug for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Raft's state machine at one index, except for the catalog, which the server keeps.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub last: Option<EntryId>,
    pub members_since: Option<EntryId>,
    pub members: Members,
    pub tip: Tip,
}

impl Checkpoint {
    pub fn index(&self) -> u64 {
        self.last.map_or(0, |id| id.index)
    }
}
