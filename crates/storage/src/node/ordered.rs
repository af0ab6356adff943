//! What a node does for serializable relations, whose rows follow a log.
//!
//! A node stores its [`Position`] in that log in the same commit as the rows, so together they are
//! always the result of one prefix of the log. These rows have no tombstones, floors or merge.
//!
//! The rows of [`RECEIPTS`](super::RECEIPTS) are kept apart from all others: they are in no digest, cache
//! or count, and they expire in key order.

use std::sync::Arc;

use quorate_model::{Entry, Key, KeyRange, Micros, ShardId};
use serde::{Deserialize, Serialize};

use super::{Incarnation, Op};
use crate::StoreError;

/// How far a node has come in the log. Stored, so its fields are a format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub index: u64,
    /// The log's time at that index, by which rows expire.
    pub time: Micros,
    /// Below this index the rows are a mix of several moments, as a copy left them.
    pub whole_from: u64,
    /// The term and the leader of the entry at that index, which tell one history from another.
    /// A position of format 1 has none.
    pub ballot: Option<(u64, u64)>,
    /// The latest stage of any shard in the catalogs that have decided which effects were for this node.
    pub stage: u32,
}

/// The sum of a shard's live rows, for comparing its copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ShardDigest {
    pub rows: u64,
    pub digest: u128,
    pub bytes: u64,
}

impl Position {
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, StoreError> {
        // Format 1 ends before the last two fields, and a zero there is `None`.
        crate::decode(&[bytes, &[0; 2]].concat())
    }

    /// Until the copy ends, no replay of the log makes the rows whole.
    #[must_use]
    pub(super) fn copying(self) -> Self {
        Self { whole_from: u64::MAX, ..self }
    }

    pub fn is_copying(self) -> bool {
        self.whole_from == u64::MAX
    }

    pub fn is_whole(self) -> bool {
        self.index >= self.whole_from
    }
}

/// One shard's rows from one entry of the log. A tombstone removes its row.
pub type Effects = (ShardId, Arc<[Entry]>);

/// Which state of a node a read wants.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum At {
    /// One state, at this index or later.
    Least(u64),
    /// For each key any state at this index or later, which spares the wait for a commit.
    EachLeast(u64),
    Pin(Pin),
}

/// A state that a node keeps readable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Pin {
    pub id: u64,
    pub index: u64,
}

/// What a data centre tells one of its own nodes about the log.
#[derive(Clone, Debug)]
pub enum Ordered {
    /// Moves on from the index `after`. If that changes no row, the new position stays in
    /// memory unless `sync` is set.
    Apply {
        after: u64,
        to: Position,
        effects: Vec<Effects>,
        sync: bool,
        /// The cluster can't do without this node, so it takes rows even if its disk counts as full.
        needed: bool,
    },
    /// Removes some of the rows that have expired, starting at a key. It is refused if the node's time
    /// is before the one given, as it is when a new opening has found an earlier position. Answers
    /// [`Answer::Resume`](super::Answer::Resume).
    Expire(ShardId, Key, Micros),
    BeginCopy,
    /// While the node or the shard copies: makes a range hold just these sorted entries. Answers
    /// [`Answer::Resume`](super::Answer::Resume), with the key that it got to if it stopped early.
    Replace {
        shard: ShardId,
        range: KeyRange,
        entries: Vec<Entry>,
        incarnation: Incarnation,
    },
    /// During a copy: applies effects, and leaves the position as it is.
    Patch(Vec<Effects>, Incarnation),
    EndCopy(Position, Incarnation),
    /// An [`Op::Get`] or an [`Op::Scan`]. Answers [`Answer::PageAt`](super::Answer::PageAt).
    Read(ShardId, Op, At),
    /// Keeps the present state, which must be at the pin's index, until it is unpinned or evicted, or
    /// the node opens its store again.
    Pin(Pin),
    Unpin(Pin),
    /// Of some shards, at the index that the node must be at. Answers
    /// [`Answer::Digests`](super::Answer::Digests).
    Digest(Vec<ShardId>, u64),
}

impl Ordered {
    /// Roughly what it takes in memory, to count against a bound.
    pub(super) fn size(&self) -> usize {
        let of_entries = |entries: &[Entry]| entries.iter().map(Entry::size).sum::<usize>();
        256 + match self {
            Self::Apply { effects, .. } | Self::Patch(effects, _) => {
                effects.iter().map(|(_, rows)| of_entries(rows)).sum()
            }
            Self::Replace { entries, .. } => of_entries(entries),
            Self::Read(_, op, _) => op.size(),
            _ => 0,
        }
    }
}
