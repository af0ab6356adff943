//! What a node says of itself, and how its history shows that it was rolled back.

use quorate_model::ShardId;
use serde::{Deserialize, Serialize};

use super::{Incarnation, Position, Refusal};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Health {
    #[default]
    Ready,
    /// Empty or damaged, and waiting to be given a new incarnation.
    Lost,
    Rebuilding,
    Failed,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeReport {
    pub health: Health,
    pub full: bool,
    /// Its store takes no commits for now.
    pub congested: bool,
    /// It has failed for a cause that is not in its disk.
    pub blocked: bool,
    pub incarnation: Incarnation,
    pub history: History,
    /// While it rebuilds, the shards that are ready again, in order.
    pub rebuilt: Vec<ShardId>,
    pub possible_loss: bool,
    /// Why it has failed, or is congested.
    pub trouble: String,
    pub disk_bytes: u64,
    pub records: u64,
    /// In the log that serializable relations follow.
    pub position: Position,
    /// The index that a restart would find.
    pub synced_index: u64,
    /// The size of its change history, while that is in use.
    pub change_bytes: Option<u64>,
}

impl NodeReport {
    /// Whether the node would take part in a request, as far as this report tells.
    pub fn admits(&self, shard: ShardId, writing: bool) -> Result<(), Refusal> {
        let Self { health, full, congested, blocked, .. } = *self;
        let condition = Condition { health, full, congested, blocked };
        condition.admits(writing, || self.rebuilt.binary_search(&shard).is_ok())
    }

    /// Why a node that has failed takes no part.
    pub fn failure(&self) -> Refusal {
        if self.blocked { Refusal::Blocked } else { Refusal::Failed }
    }
}

pub(super) struct Condition {
    pub health: Health,
    pub full: bool,
    pub congested: bool,
    pub blocked: bool,
}

impl Condition {
    pub fn admits(self, writing: bool, rebuilt: impl FnOnce() -> bool) -> Result<(), Refusal> {
        match self.health {
            Health::Failed if self.blocked => Err(Refusal::Blocked),
            Health::Failed => Err(Refusal::Failed),
            _ if writing && self.congested => Err(Refusal::Busy),
            _ if writing && self.full => Err(Refusal::Full),
            Health::Ready => Ok(()),
            Health::Rebuilding if rebuilt() => Ok(()),
            Health::Rebuilding | Health::Lost => Err(Refusal::Rebuilding),
        }
    }
}

/// How far a node got between one opening of its store and the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub(super) number: u64,
    /// Tells apart the runs of one number that follow from two copies of a directory.
    pub(super) nonce: u64,
    pub(super) commits: u64,
}

/// A node's latest runs. A count of commits alone would not do: a restored node could catch up
/// with its old count before it met a peer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History(Vec<Run>);

impl History {
    const KEPT: usize = 16;

    pub fn latest(&self) -> Option<Run> {
        self.0.last().copied()
    }

    /// Whether the node still has all that it had when it was seen at `seen`.
    pub fn includes(&self, seen: Run) -> bool {
        let forgotten = self.0.first().is_some_and(|oldest| seen.number < oldest.number);
        forgotten
            || self.0.iter().any(|run| {
                (run.number, run.nonce) == (seen.number, seen.nonce) && run.commits >= seen.commits
            })
    }

    pub(super) fn begin_run(&mut self, nonce: u64) {
        let (number, commits) =
            self.latest().map_or((1, 0), |last| (last.number + 1, last.commits));
        self.0.push(Run { number, nonce, commits });
        if self.0.len() > Self::KEPT {
            self.0.remove(0);
        }
    }

    pub(super) fn reach(&mut self, commits: u64) {
        if let Some(run) = self.0.last_mut() {
            run.commits = commits;
        }
    }
}
