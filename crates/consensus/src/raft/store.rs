//! The log, as openraft wants it.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use futures::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use quorate_model::limits::MIB;

use super::Log;
use super::types::Types;
use crate::step::LogEntry;

/// A message to a follower ends at the entry that takes it past this.
const BATCH_BYTES: usize = 2 * MIB;

#[derive(Clone)]
pub(super) struct Store(pub Arc<Log>);

impl Store {
    fn read(&self, range: Range<u64>, bytes: usize) -> io::Result<Vec<EntryOf<Types>>> {
        Ok(self.0.read(range, bytes)?.into_iter().map(LogEntry::into_raft).collect())
    }
}

fn half_open(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

impl RaftLogReader<Types> for Store {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read(half_open(range), usize::MAX)
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        // A stream to a follower that has lost its log may outlive a cut, and must not send it a gap.
        let entries = self.read(start..end, BATCH_BYTES)?;
        let begins_there = entries.first().is_some_and(|first| first.log_id.index == start);
        Ok(if begins_there { entries } else { Vec::new() })
    }

    /// After a start the whole log is applied in one call, and must not be in memory at once.
    async fn entries_stream<R>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<EntryOf<Types>>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let batches =
            stream::try_unfold((self.clone(), half_open(range)), |(store, rest)| async move {
                let entries = store.read(rest.clone(), BATCH_BYTES)?;
                let rest = entries.last().map(|last| last.log_id.index + 1..rest.end);
                io::Result::Ok(
                    rest.map(|rest| (stream::iter(entries.into_iter().map(Ok)), (store, rest))),
                )
            });
        batches.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.0.inner.lock().vote.map(Into::into))
    }
}

impl RaftLogStorage<Types> for Store {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let inner = self.0.inner.lock();
        Ok(LogState {
            last_purged_log_id: inner.purged.map(Into::into),
            last_log_id: inner.last.map(Into::into),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        self.0.save_vote((*vote).into()).await
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        let entries = entries.into_iter().map(LogEntry::from_raft).collect();
        self.0.append(entries, |result| callback.io_completed(result));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.0.truncate_after(last.map(Into::into)).await
    }

    async fn purge(&mut self, upto: LogIdOf<Types>) -> io::Result<()> {
        self.0.purge(upto.into()).await
    }
}
