//! A place in the committed log, and reading on from it.

use quorate_model::Failure;
use quorate_model::limits::KIB;
use serde::{Deserialize, Serialize};

use crate::raft::{Log, Unread};
use crate::step::{EntryId, LogEntry};

const BATCH_BYTES: usize = 256 * KIB;

/// Cursors hold it, so its fields are a format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LogPosition {
    id: EntryId,
    /// The entry's time, if it has one. A cluster that is restored as a whole may use an id again.
    time: Option<u64>,
}

/// Why a log can't go on from a position.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Break {
    Compacted,
    Forked,
    Unreadable,
}

impl From<Unread> for Break {
    fn from(why: Unread) -> Self {
        match why {
            Unread::Compacted => Self::Compacted,
            Unread::Failed(_) => Self::Unreadable,
        }
    }
}

impl From<Break> for Failure {
    fn from(why: Break) -> Self {
        match why {
            Break::Compacted => Self::gap("the history does not reach back to the watch's cursor"),
            Break::Forked => Self::gap("the cursor is from before a restore or an accepted loss"),
            Break::Unreadable => super::behind(),
        }
    }
}

impl LogPosition {
    pub fn of(entry: &LogEntry) -> Self {
        Self { id: entry.id, time: entry.step().map(|step| step.tip.time.0) }
    }

    pub fn index(self) -> u64 {
        self.id.index
    }

    fn is(self, other: Self) -> bool {
        self.id == other.id && self.time.zip(other.time).is_none_or(|(own, other)| own == other)
    }
}

impl Log {
    /// For an index that has been applied.
    pub(super) fn position_at(&self, index: u64) -> Result<LogPosition, Break> {
        let (start, time) = self.start();
        if index <= start.index {
            let position = LogPosition { id: start, time: time.map(|time| time.0) };
            return (index == start.index).then_some(position).ok_or(Break::Compacted);
        }
        self.committed(index - 1, index, 0)?.first().map(LogPosition::of).ok_or(Break::Unreadable)
    }

    /// Some of the applied entries that follow a position.
    pub(crate) fn entries_after(&self, position: LogPosition) -> Result<Vec<LogEntry>, Break> {
        if position.index() > self.applied_index() {
            return Ok(Vec::new());
        } else if !self.position_at(position.index())?.is(position) {
            return Err(Break::Forked);
        }
        Ok(self.committed(position.index(), u64::MAX, BATCH_BYTES)?)
    }
}
