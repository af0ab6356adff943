//! Healing, which nobody schedules.
//!
//! Hints and read repair make replicas agree sooner. Anti-entropy alone makes sure that they do.
//! Rebuild restores a lost node, moves bring shards to other nodes, and purge removes tombstones
//! once no replica can need them.
//!
//! Together they guarantee that once faults stop, every copy of a leaderless shard gets the latest
//! version that any surviving copy has, and that no deleted row comes back, however long a copy was
//! away. They leave out serializable relations, whose copies follow the Raft log instead.

mod anti_entropy;
mod copy;
mod dispute;
mod hints;
mod moves;
mod pull;
mod purge;
mod read_repair;
mod rebuild;
mod repair;

use std::ops::AddAssign;
use std::sync::atomic::AtomicU64;

pub use anti_entropy::AntiEntropy;
pub(crate) use hints::Hints;
pub use moves::Moves;
pub(crate) use read_repair::ReadRepair;
pub use rebuild::Rebuilds;
pub use repair::Repair;
use serde::{Deserialize, Serialize};

/// What a repair did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Moved {
    pub rows: u64,
    /// The rows that were stamped too far ahead to be copied.
    pub refused: u64,
    /// The rows that could not be put to all the copies, since one was absent.
    pub disputed: u64,
    /// Of questions and answers between replicas.
    pub bytes: u64,
}

impl AddAssign for Moved {
    fn add_assign(&mut self, other: Self) {
        self.rows += other.rows;
        self.refused += other.refused;
        self.disputed += other.disputed;
        self.bytes += other.bytes;
    }
}

/// Rows and tombstones since the start, counted once for each copy that they were meant for.
#[derive(Default)]
pub struct HealedRows {
    pub hinted: AtomicU64,
    /// There was no room for their hints.
    pub not_hinted: AtomicU64,
    pub read_repaired: AtomicU64,
    pub repaired: AtomicU64,
}
