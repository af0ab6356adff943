//! The log, the vote and the last checkpoint, in the server's ledger.
//!
//! | Key, after the table's byte | Value |
//! |---|---|
//! | `01` | the [`Vote`] |
//! | `02` | the [`Checkpoint`] that the log goes on from |
//! | `03`, the index in 8 big-endian bytes | a [`LogEntry`] |
//! | `04` | until when the log is [kept for watchers](crate::history::Lease) |
//!
//! With no checkpoint, the log goes on from index 0, with the cluster's first voters.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_model::limits::MIB;
use quorate_model::{Failure, KeyRange, Micros, Reason, RelationId};
use quorate_replication::{Server, Signal, Table};
use quorate_storage::node::Position;
use quorate_storage::{Batch, StoreError, View, decode, encode};

use crate::configuration::Configuration;
use crate::step::{Ballot, Checkpoint, Content, EntryId, LogEntry, Members, Tip, Vote};

const VOTE: &[u8] = &[Table::Consensus as u8, 1];
const CHECKPOINT: &[u8] = &[Table::Consensus as u8, 2];
const ENTRIES: &[u8] = &[Table::Consensus as u8, 3];
/// The tail that stays in memory, for followers and nodes that are only a little behind.
const RECENT_BYTES: usize = 4 * MIB;

type Settle = Box<dyn FnOnce(bool) + Send>;

/// It belongs to one run of Raft. The next run loads its own from the ledger.
pub(crate) struct Log {
    pub(super) server: Arc<Server>,
    pub(super) inner: Mutex<Inner>,
    disk: Arc<Disk>,
    saving_checkpoint: tokio::sync::Mutex<()>,
    pub(super) progress: Signal,
}

#[derive(Default)]
struct Disk {
    /// The entries below this index are synced.
    synced_to: AtomicU64,
    /// A commit has failed or the run is over, so nothing more may be written.
    closed: AtomicBool,
}

#[derive(Default)]
pub(super) struct Inner {
    pub vote: Option<Vote>,
    pub purged: Option<EntryId>,
    /// The last snapshot from a leader. Entries up to it that are not yet purged may be another history's.
    pub installed: Option<EntryId>,
    pub last: Option<EntryId>,
    recent: BTreeMap<u64, LogEntry>,
    recent_bytes: usize,
    /// No entry below this index is left on the disk.
    stored_from: u64,
    /// Entries that a crash left outside the log.
    strays: Vec<Bytes>,
    pub stored: Option<Checkpoint>,
    /// The checkpoint that the next snapshot is to be of.
    pub chosen: Option<Checkpoint>,
    pub applied: Checkpoint,
    /// The changes of voters that are in the log, and not applied.
    unapplied_members: Vec<(EntryId, Members)>,
    /// By the last such change, applied or not.
    configuration: Arc<Configuration>,
    /// Of the entries applied in this run.
    pub applied_bytes: u64,
    /// This member's own entries whose fate is open, in order.
    pub proposals: VecDeque<(EntryId, Settle)>,
}

/// Why committed entries could not be read.
pub(crate) enum Unread {
    Compacted,
    Failed(io::Error),
}

/// How a node's position stands to the committed log.
pub(crate) enum Lineage {
    Same,
    /// It has applied entries of a history that was given up at an accepted loss.
    Forked,
    /// The log has not come so far yet, as after a start.
    Unknown,
}

fn key(index: u64) -> Bytes {
    [ENTRIES, &index.to_be_bytes()].concat().into()
}

fn next_index(id: Option<EntryId>) -> u64 {
    id.map_or(0, |id| id.index + 1)
}

fn removals(indexes: Range<u64>) -> Batch {
    indexes.map(|index| (key(index), None)).collect()
}

impl Inner {
    fn load(view: &dyn View, founders: Members) -> Result<Self, StoreError> {
        let origin = Some(EntryId::default());
        let stored: Checkpoint = match view.get(CHECKPOINT)? {
            Some(bytes) => decode(&bytes)?,
            None => Checkpoint {
                last: origin,
                members_since: origin,
                members: founders,
                ..Checkpoint::default()
            },
        };
        let (mut last, mut strays, mut unapplied_members) = (stored.last, Vec::new(), Vec::new());
        for pair in view.range(&KeyRange::prefixed(ENTRIES)) {
            let (at, bytes) = pair?;
            // An entry starts with its id. What follows a failed commit was never acknowledged.
            let id: EntryId = decode(&bytes)?;
            if id.index == next_index(last) && Some(id) > last {
                last = Some(id);
                unapplied_members
                    .extend(LogEntry::members_in(&bytes)?.map(|members| (id, members)));
            } else {
                strays.push(Bytes::copy_from_slice(&at));
            }
        }
        Ok(Self {
            vote: view.get(VOTE)?.map(|bytes| decode(&bytes)).transpose()?,
            purged: stored.last,
            last,
            stored_from: next_index(stored.last),
            strays,
            unapplied_members,
            applied: stored.clone(),
            stored: Some(stored),
            ..Self::default()
        })
    }

    /// Call it whenever entries that change the voters may have come, gone or been applied.
    pub fn review_configuration(&mut self) {
        let Self { applied, last, unapplied_members: changes, .. } = self;
        changes.retain(|(id, _)| {
            id.index > applied.index() && Some(*id) > applied.last && Some(*id) <= *last
        });
        let committed = (applied.members_since.unwrap_or_default(), applied.members.clone());
        let mut latest_first = changes.iter().rev().chain([&committed]);
        let (since, members) = latest_first.next().unwrap_or(&committed);
        let earlier = latest_first.next().map(|(_, members)| members);
        self.configuration = Arc::new(Configuration::new(*since, members, earlier));
    }

    /// The last entry that nodes can't get from here.
    fn start(&self) -> Option<EntryId> {
        [self.purged, self.installed].into_iter().flatten().max_by_key(|id| id.index)
    }

    fn forget_recent(&mut self, goes: impl Fn(u64) -> bool) {
        self.recent.retain(|&index, _| !goes(index));
        self.recent_bytes = self.recent.values().map(LogEntry::size).sum();
    }
}

impl Log {
    /// It writes nothing, so it works on a full disk.
    pub(super) fn load(server: &Arc<Server>, progress: &Signal) -> Result<Arc<Self>, Failure> {
        let founders = Members::new(server.layout().founders(), server.membership.first_voters());
        let inner = server.ledger.view().and_then(|view| Inner::load(&*view, founders));
        let unreadable =
            |why| Failure::new(Reason::Internal, format!("the Raft log can't be read: {why}"));
        Ok(Self::new(server, inner.map_err(unreadable)?, progress))
    }

    pub(super) fn new(server: &Arc<Server>, mut inner: Inner, progress: &Signal) -> Arc<Self> {
        inner.review_configuration();
        let disk =
            Arc::new(Disk { synced_to: next_index(inner.last).into(), closed: false.into() });
        Arc::new(Self {
            server: Arc::clone(server),
            inner: Mutex::new(inner),
            disk,
            saving_checkpoint: tokio::sync::Mutex::new(()),
            progress: progress.clone(),
        })
    }

    /// Removes all but the vote.
    pub(super) fn erasure(server: &Server) -> Result<Batch, StoreError> {
        let entries = server.ledger.view()?.range(&KeyRange::prefixed(ENTRIES));
        let keys = entries.map(|pair| pair.map(|(key, _)| Bytes::copy_from_slice(&key)));
        keys.chain([Ok(Bytes::from_static(CHECKPOINT))]).map(|key| Ok((key?, None))).collect()
    }

    pub(super) async fn tidy(&self) -> io::Result<()> {
        let strays = std::mem::take(&mut self.inner.lock().strays);
        self.commit(strays.into_iter().map(|key| (key, None)).collect()).await
    }

    pub(super) fn close(&self) {
        self.disk.closed.store(true, SeqCst);
        let open = std::mem::take(&mut self.inner.lock().proposals);
        drop(open);
    }

    fn write(&self, batch: Batch, done: impl FnOnce(io::Result<()>) + Send + 'static) {
        let (disk, closed) = (Arc::clone(&self.disk), || io::Error::other("the log is closed"));
        if disk.closed.load(SeqCst) {
            return done(Err(closed()));
        }
        self.server.ledger.commit(batch, move |result| {
            // The ledger may recover by itself, but what follows a lost commit must not count.
            let was_closed = disk.closed.fetch_or(result.is_err(), SeqCst);
            let result = result.map_err(io::Error::other);
            done(result.and_then(|()| if was_closed { Err(closed()) } else { Ok(()) }));
        });
    }

    /// When it succeeds, all that was written before is synced too.
    pub(super) async fn commit(&self, batch: Batch) -> io::Result<()> {
        let (sender, receiver) = tokio::sync::oneshot::channel();
        self.write(batch, |result| drop(sender.send(result)));
        receiver.await.map_err(io::Error::other)?
    }

    pub(super) async fn save_vote(&self, vote: Vote) -> io::Result<()> {
        self.inner.lock().vote = Some(vote);
        self.commit(vec![(Bytes::from_static(VOTE), Some(encode(&vote)))]).await
    }

    /// A checkpoint of this member's own can race with the leader's, and the later must stay.
    pub(super) async fn save_checkpoint(&self, checkpoint: Checkpoint) -> io::Result<()> {
        let _saving = self.saving_checkpoint.lock().await;
        if self.inner.lock().stored.as_ref().is_some_and(|stored| stored.last > checkpoint.last) {
            return Ok(());
        }
        self.commit(vec![(Bytes::from_static(CHECKPOINT), Some(encode(&checkpoint)))]).await?;
        self.inner.lock().stored = Some(checkpoint);
        Ok(())
    }

    pub(super) fn append(
        &self,
        entries: Vec<LogEntry>,
        done: impl FnOnce(io::Result<()>) + Send + 'static,
    ) {
        let batch =
            entries.iter().map(|entry| (key(entry.id.index), Some(encode(entry)))).collect();
        let mut inner = self.inner.lock();
        for entry in entries {
            inner.last = Some(entry.id);
            if let Content::Members(members) = &entry.content {
                inner.unapplied_members.push((entry.id, members.clone()));
                inner.review_configuration();
            }
            inner.recent_bytes += entry.size();
            inner.recent.insert(entry.id.index, entry);
        }
        let synced_to = self.disk.synced_to.load(SeqCst);
        while inner.recent_bytes > RECENT_BYTES
            && let Some(oldest) = inner.recent.first_entry().filter(|slot| *slot.key() < synced_to)
        {
            inner.recent_bytes -= oldest.remove().size();
        }
        let (end, disk) = (next_index(inner.last), Arc::clone(&self.disk));
        drop(inner);
        self.write(batch, move |result| done(result.map(|()| disk.synced_to.store(end, SeqCst))));
    }

    pub(super) async fn truncate_after(&self, last: Option<EntryId>) -> io::Result<()> {
        let from = next_index(last);
        let end = {
            let mut inner = self.inner.lock();
            inner.forget_recent(|index| index >= from);
            let last = last.min(inner.last).max(inner.purged);
            let end = next_index(std::mem::replace(&mut inner.last, last));
            inner.review_configuration();
            end
        };
        self.commit(removals(from..end)).await?;
        self.disk.synced_to.fetch_min(from, SeqCst);
        Ok(())
    }

    pub(super) async fn purge(&self, upto: EntryId) -> io::Result<()> {
        let gone = {
            let mut inner = self.inner.lock();
            inner.forget_recent(|index| index <= upto.index);
            // A start goes on from the stored checkpoint, so what follows that must stay on the disk.
            let covered = next_index(inner.stored.as_ref().and_then(|stored| stored.last));
            let end = covered.min(upto.index + 1).max(inner.stored_from);
            let gone = inner.stored_from..end.min(next_index(inner.last));
            (inner.stored_from, inner.purged) = (end, inner.purged.max(Some(upto)));
            inner.last = inner.last.max(inner.purged);
            gone
        };
        self.commit(removals(gone)).await
    }

    /// The entries that there are in a range, from its start up to about `bytes`.
    pub(super) fn read(&self, range: Range<u64>, bytes: usize) -> io::Result<Vec<LogEntry>> {
        let (older, recent) = {
            let inner = self.inner.lock();
            let start = range.start.max(next_index(inner.purged));
            let end = range.end.min(next_index(inner.last)).max(start);
            let in_memory =
                inner.recent.keys().next().map_or(end, |&first| first.clamp(start, end));
            let recent = inner.recent.range(in_memory..end).map(|(_, entry)| entry.clone());
            (start..in_memory, recent.collect::<Vec<_>>())
        };
        let stored = if older.is_empty() {
            None
        } else {
            let view = self.server.ledger.view().map_err(io::Error::other)?;
            Some(view.range(&KeyRange { start: key(older.start), end: Some(key(older.end)) }))
        };
        let stored = stored.into_iter().flatten().map(|pair| decode::<LogEntry>(&pair?.1));
        let (mut entries, mut taken) = (Vec::new(), 0);
        for entry in stored.chain(recent.into_iter().map(Ok)) {
            let entry = entry.map_err(io::Error::other)?;
            taken += entry.size();
            entries.push(entry);
            if taken >= bytes {
                break;
            }
        }
        Ok(entries)
    }

    /// Committed entries after one index and up to another, without a gap, and about `bytes` at most.
    pub fn committed(&self, after: u64, upto: u64, bytes: usize) -> Result<Vec<LogEntry>, Unread> {
        let end = upto.min(self.applied_index()) + 1;
        let entries = self.read(after + 1..end, bytes).map_err(Unread::Failed)?;
        let unbroken =
            entries.iter().zip(after + 1..).all(|(entry, index)| entry.id.index == index);
        if unbroken && after + 1 >= next_index(self.inner.lock().start()) {
            Ok(entries)
        } else {
            Err(Unread::Compacted)
        }
    }

    /// Two logs with the same ballot at an index are the same up to there. `known` spares the look at
    /// an entry that was found to match before.
    pub fn lineage(&self, position: &Position, known: bool) -> Result<Lineage, Unread> {
        let (start, applied) = {
            let inner = self.inner.lock();
            (inner.start().unwrap_or_default(), inner.applied.last.unwrap_or_default())
        };
        let own = Ballot::of_node(position);
        if position.index > applied.index {
            let passed = own.is_some_and(|own| own.term < applied.ballot.term);
            return Ok(if passed { Lineage::Forked } else { Lineage::Unknown });
        }
        let logged = match position.index.cmp(&start.index) {
            std::cmp::Ordering::Less => return Err(Unread::Compacted),
            std::cmp::Ordering::Equal => start.ballot,
            std::cmp::Ordering::Greater if known => return Ok(Lineage::Same),
            std::cmp::Ordering::Greater => {
                let entries = self.committed(position.index - 1, position.index, 0)?;
                entries.first().ok_or(Unread::Compacted)?.id.ballot
            }
        };
        let same = own.is_none_or(|own| own == logged || logged == Ballot::of_skip(logged.term));
        Ok(if same { Lineage::Same } else { Lineage::Forked })
    }

    /// The entry that the log goes on from, and the log's time then, if that is known.
    pub fn start(&self) -> (EntryId, Option<Micros>) {
        let inner = self.inner.lock();
        let (start, stored) = (inner.start().unwrap_or_default(), inner.stored.as_ref());
        (start, stored.filter(|stored| stored.last == Some(start)).map(|stored| stored.tip.time))
    }

    /// The state machine, which has applied only what is committed.
    pub fn applied(&self) -> (EntryId, Tip) {
        let inner = self.inner.lock();
        (inner.applied.last.unwrap_or_default(), inner.applied.tip)
    }

    /// The index after which the log is whole, if no effect on the relation came before that.
    pub fn start_of(&self, relation: RelationId) -> Option<u64> {
        let inner = self.inner.lock();
        let stored = inner.stored.as_ref().filter(|stored| stored.tip.catalog_version < relation.0);
        stored.map(Checkpoint::index)
    }

    /// The last entry that Raft takes for committed. A change of members is, once another follows it.
    pub fn settled(&self) -> EntryId {
        let inner = self.inner.lock();
        let followed = inner.unapplied_members.iter().rev().nth(1).map(|(id, _)| *id);
        followed.or(inner.applied.last).unwrap_or_default()
    }

    /// As Raft goes by it: from the moment that it is in the log.
    pub fn configuration(&self) -> Arc<Configuration> {
        Arc::clone(&self.inner.lock().configuration)
    }

    pub fn applied_index(&self) -> u64 {
        self.inner.lock().applied.index()
    }

    /// The ballot that it has voted for, and its last entry.
    pub fn memory(&self) -> (Ballot, EntryId) {
        let inner = self.inner.lock();
        (inner.vote.unwrap_or_default().ballot, inner.last.unwrap_or_default())
    }

    /// Whether this member is the only voter.
    pub(super) fn is_alone(&self) -> bool {
        self.configuration().has_majority(|voter| voter == self.server.id())
    }

    pub(super) fn expect(&self, id: EntryId, settle: Settle) {
        let mut inner = self.inner.lock();
        if !self.disk.closed.load(SeqCst) {
            inner.proposals.push_back((id, settle));
        }
    }

    /// The proposal never entered the log.
    pub(super) fn withdraw(&self, id: EntryId) {
        let withdrawn = self.inner.lock().proposals.pop_back_if(|(last, _)| *last == id);
        withdrawn.into_iter().for_each(|(_, settle)| settle(false));
    }
}

#[cfg(test)]
mod tests {
    use openraft::testing::log::StoreBuilder;

    use super::super::suite::Still;
    use super::*;

    /// openraft can't take such a change back, even if a restart has left it unapplied.
    #[tokio::test]
    async fn a_change_of_members_is_settled_once_another_follows_it() {
        let ((), store, _) = Still.build().await.unwrap();
        let at = |index| EntryId { index, ..EntryId::default() };
        store.0.inner.lock().applied.last = Some(at(2));
        for (index, settled) in [(5, 2), (7, 5), (9, 7)] {
            store.0.inner.lock().unapplied_members.push((at(index), Members::default()));
            assert_eq!(store.0.settled(), at(settled));
        }
    }
}
