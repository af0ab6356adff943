//! A request on its way through the queues to the leader.

use std::sync::Arc;
use std::time::Duration;

use quorate_replication::Permit;
use tokio::sync::oneshot;

use crate::failure::not_leading;
use crate::message::{Verdict, Work};

/// A forwarded request that is still open after this has an unknown outcome.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Job {
    pub work: Work,
    /// Dropping it says that the outcome is unknown.
    pub answer: oneshot::Sender<Verdict>,
    /// A job can outlast its caller's deadline, and takes its memory until it is dropped.
    pub room: Arc<Permit>,
}

impl Job {
    /// Says that it was not applied, and that another try may succeed.
    pub fn turn_away(self) {
        self.answer.send(Err(not_leading())).ok();
    }
}

impl Work {
    /// Roughly what it takes in memory, to count against a bound.
    pub(crate) fn size(&self) -> usize {
        512 + match self {
            Self::Transact(submission) => submission.bytes as usize,
            Self::Change(change) => quorate_storage::encoded_size(change) as usize,
            Self::ReadIndex | Self::MarkLoss => 0,
        }
    }
}
