//! A node's *change history*: the keys that each commit has stored, for the relations that are watched.
//!
//! A watch leases it for a while, and nothing is recorded without a lease. It holds no values: a
//! watcher gets each key's record as it is now.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use quorate_model::{
    Entry, Interest, Key, KeyRange, Micros, Record, RelationId, ShardId, Timestamp, limits,
};
use serde::{Deserialize, Serialize};

use super::digests::Change;
use super::reader::settled_view;
use super::state::{Shared, State, Stop};
use super::{Floors, Incarnation, Refusal, Run, keys};
use crate::{Batch, StoreError, View, decode, encode};

/// One step of trimming removes at most this many commits, so that writes get their turn.
const TRIMMED_COMMITS: usize = 4096;
/// What one page may read of the history, whether or not it matches.
const PAGE_EXAMINED_BYTES: usize = limits::MIB;
/// Of the latest entries, which are in memory too.
const RECENT_BYTES: usize = 512 * limits::KIB;
/// What a commit's entry takes beyond its value.
const ENTRY_OVERHEAD_BYTES: u64 = 32;

/// A place in one copy's change history. Cursors hold it, so its fields are a format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub incarnation: Incarnation,
    /// The stage at which the node last copied the shard.
    copied_at: u32,
    pub(super) run: Run,
    /// How many keys of the next commit lie before it too.
    pub(super) skip: u32,
}

impl Mark {
    /// The end of the history.
    pub(super) fn latest(state: &State, shard: ShardId) -> Option<Self> {
        let (incarnation, copied_at) = (state.identity.incarnation, state.shard(shard).copied_at);
        Some(Self { incarnation, copied_at, run: state.identity.history.latest()?, skip: 0 })
    }

    pub(super) fn at(self, run: Run) -> Self {
        Self { run, ..self }
    }

    /// The commits that lie wholly before it.
    pub fn commits(self) -> u64 {
        self.run.commits
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Changed {
    /// In the order of their commits. A key may come more than once.
    pub entries: Vec<Entry>,
    pub next: Mark,
    /// The history had no more.
    pub is_last: bool,
    pub floors: Floors,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Lease {
    /// The commits after this are recorded.
    since: u64,
    until: Micros,
}

/// Stored, so its fields are a format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ChangeHistory {
    leases: BTreeMap<RelationId, Lease>,
    /// The entries up to this commit are gone.
    cut: u64,
    /// Stored on its own, since it changes with every entry.
    #[serde(skip)]
    pub bytes: u64,
}

/// What one commit does to the history.
#[derive(Default)]
pub(super) struct Edit {
    pub history: Option<ChangeHistory>,
    pub bytes: Option<u64>,
    pub batch: Batch,
    /// The entry that it adds, with its commit.
    pub entry: Option<(u64, Bytes)>,
}

/// The end of the history, without a gap. A watcher that keeps up needs nothing else.
#[derive(Default)]
pub(super) struct Recent {
    entries: VecDeque<(u64, Bytes)>,
    bytes: usize,
    /// It has every entry after this commit.
    since: Option<u64>,
}

impl Recent {
    pub fn push(&mut self, (commit, entry): (u64, Bytes)) {
        let size = |entry: &Bytes| entry.len() + 2 * ENTRY_OVERHEAD_BYTES as usize;
        self.since.get_or_insert(commit - 1);
        self.bytes += size(&entry);
        self.entries.push_back((commit, entry));
        while let Some((commit, entry)) = self.entries.pop_front_if(|_| self.bytes > RECENT_BYTES) {
            (self.since, self.bytes) = (Some(commit), self.bytes - size(&entry));
        }
    }

    fn after(&self, commit: u64) -> Option<Vec<(u64, Bytes)>> {
        let first = self.entries.partition_point(|(own, _)| *own <= commit);
        (self.since? <= commit).then(|| self.entries.range(first..).cloned().collect())
    }
}

fn entry_key(commit: u64) -> Bytes {
    [&[keys::CHANGES][..], &commit.to_be_bytes()].concat().into()
}

/// The entries after a commit, each with its own.
fn entries_after(
    view: &dyn View,
    commit: u64,
) -> impl Iterator<Item = Result<(u64, Bytes), StoreError>> + use<> {
    let range = KeyRange {
        start: entry_key(commit.saturating_add(1)),
        ..KeyRange::prefixed(&[keys::CHANGES])
    };
    view.range(&range).map(|pair| {
        let (key, value) = pair?;
        Ok((key.slice(1..).try_get_u64().map_err(|_| cut_short())?, value))
    })
}

fn cut_short() -> StoreError {
    StoreError::Damaged("an entry of the change history is cut short".into())
}

/// An entry is its time, and then these.
struct Item<'a> {
    stamp: Timestamp,
    /// It was a tombstone, or a row that expires.
    is_purgeable: bool,
    stored_key: &'a [u8],
}

impl<'a> Item<'a> {
    fn put(out: &mut Vec<u8>, stored_key: &[u8], record: &Record) {
        out.put_u64(record.stamp().0);
        out.put_u8(record.purgeable_at().is_some().into());
        out.put_u16(stored_key.len() as u16);
        out.put_slice(stored_key);
    }

    fn take(rest: &mut &'a [u8]) -> Option<Self> {
        let (stamp, is_purgeable) =
            (Timestamp(rest.try_get_u64().ok()?), rest.try_get_u8().ok()? != 0);
        let length = usize::from(rest.try_get_u16().ok()?);
        Some(Self { stamp, is_purgeable, stored_key: rest.split_off(..length)? })
    }

    /// The key's record now, and none that a later look-up could miss. The purge of a tombstone does not
    /// keep it from a watcher.
    fn record(
        &self,
        shared: &Shared,
        settled: &mut Option<Box<dyn View>>,
        sealed: Timestamp,
    ) -> Result<Option<Record>, Stop> {
        if let Some(record) = shared.cache.get(self.stored_key) {
            return Ok(Some(record));
        }
        let view = match settled {
            Some(view) => view,
            None => settled.insert(settled_view(shared)?),
        };
        let purged =
            || (self.is_purgeable && self.stamp <= sealed).then(|| Record::tombstone(self.stamp));
        Ok(keys::get(&**view, self.stored_key)?.or_else(purged))
    }
}

impl ChangeHistory {
    pub fn load(view: &dyn View) -> Result<Self, StoreError> {
        let history: Option<Self> =
            view.get(keys::LEASES)?.map(|bytes| decode(&bytes)).transpose()?;
        let bytes = view.get(keys::CHANGE_BYTES)?.map_or(Ok(0), |bytes| decode(&bytes))?;
        Ok(Self { bytes, ..history.unwrap_or_default() })
    }

    pub fn is_in_use(&self) -> bool {
        !self.leases.is_empty() || self.bytes > 0
    }

    /// Whether it has every change that a shard has had between `mark` and `latest`.
    pub fn reaches(state: &State, shard: ShardId, mark: Mark, latest: Mark) -> bool {
        let Self { leases, cut, .. } = &state.changes;
        (mark.incarnation, mark.copied_at) == (latest.incarnation, latest.copied_at)
            && mark.commits() <= latest.commits()
            && state.identity.history.includes(mark.run)
            && leases
                .get(&shard.relation)
                .is_some_and(|lease| mark.commits() >= lease.since.max(*cut))
    }

    /// Makes a lease last for `span` at least. It adds an eighth, so that few renewals need a commit.
    pub fn lease(&self, relation: RelationId, commits: u64, now: Micros, span: Duration) -> Edit {
        let before = self.leases.get(&relation);
        if before.is_some_and(|lease| lease.until >= now.plus(span)) {
            return Edit::default();
        }
        let lease = Lease {
            since: before.map_or(commits, |lease| lease.since),
            until: now.plus(span).plus(span / 8),
        };
        let mut history = self.clone();
        history.leases.insert(relation, lease);
        Edit { history: Some(history), ..Edit::default() }
    }

    pub fn record(&self, commit: u64, now: Micros, changes: &[Change]) -> Edit {
        if self.leases.is_empty() {
            return Edit::default();
        }
        let mut entry = now.0.to_be_bytes().to_vec();
        let empty = entry.len();
        let is_leased = |change: &&Change| {
            keys::shard_of(&change.key).is_ok_and(|shard| self.leases.contains_key(&shard.relation))
        };
        for Change { key, new, .. } in changes.iter().filter(is_leased) {
            new.iter().for_each(|record| Item::put(&mut entry, key, record));
        }
        if entry.len() == empty {
            return Edit::default();
        }
        let bytes = Some(self.bytes + entry.len() as u64 + ENTRY_OVERHEAD_BYTES);
        Edit { bytes, entry: Some((commit, entry.into_boxed_slice().into())), ..Edit::default() }
    }

    /// Ends the leases that have run out, and removes some of what is too old or too much.
    pub fn trim(
        &self,
        view: &dyn View,
        now: Micros,
        oldest: Micros,
        most_bytes: u64,
    ) -> Result<Edit, StoreError> {
        let (mut history, mut batch) = (self.clone(), Batch::new());
        history.leases.retain(|_, lease| lease.until > now);
        for entry in entries_after(view, self.cut).take(TRIMMED_COMMITS) {
            let (commit, value) = entry?;
            let time = Micros(value.clone().try_get_u64().map_err(|_| cut_short())?);
            if time >= oldest && history.bytes <= most_bytes && !history.leases.is_empty() {
                break;
            }
            history.bytes = history.bytes.saturating_sub(value.len() as u64 + ENTRY_OVERHEAD_BYTES);
            history.cut = commit;
            batch.push((entry_key(commit), None));
        }
        let bytes = Some(history.bytes).filter(|bytes| *bytes != self.bytes);
        Ok(Edit {
            history: Some(history).filter(|history| history != self),
            bytes,
            batch,
            entry: None,
        })
    }

    pub fn apply(&mut self, edit: Edit) {
        if let Some(history) = edit.history {
            *self = history;
        }
        self.bytes = edit.bytes.unwrap_or(self.bytes);
    }
}

impl Edit {
    pub fn writes(&self) -> impl Iterator<Item = (Bytes, Option<Bytes>)> {
        let history =
            self.history.iter().map(|history| (keys::LEASES.into(), Some(encode(history))));
        let bytes = self.bytes.iter().map(|bytes| (keys::CHANGE_BYTES.into(), Some(encode(bytes))));
        let entry = self.entry.iter().map(|(commit, own)| (entry_key(*commit), Some(own.clone())));
        self.batch.iter().cloned().chain(entry).chain(history).chain(bytes)
    }
}

fn stored_after(
    shared: &Shared,
    commit: u64,
) -> Result<impl Iterator<Item = Result<(u64, Bytes), StoreError>> + use<>, Stop> {
    let view = shared.state.read().view()?;
    // The view is later than the state that was checked.
    if ChangeHistory::load(&*view)?.cut > commit {
        return Err(Refusal::HistoryGone.into());
    }
    Ok(entries_after(&*view, commit))
}

/// One page of a shard's changes. The history must [reach](ChangeHistory::reaches) `after`.
pub(super) fn page(
    shared: &Shared,
    shard: ShardId,
    (after, latest): (Mark, Mark),
    interest: &Interest,
    most_bytes: usize,
    floors: Floors,
) -> Result<Changed, Stop> {
    let mut page = Changed { entries: Vec::new(), next: latest, is_last: true, floors };
    if after.commits() >= latest.commits() {
        return Ok(Changed {
            next: if after.commits() == latest.commits() { latest } else { after },
            ..page
        });
    }
    let recent = shared.state.read().recent_changes.after(after.commits());
    let stored = recent.is_none().then(|| stored_after(shared, after.commits())).transpose()?;
    let (prefix, mut settled) = (keys::prefix(keys::RECORDS, shard), None);
    let (mut bytes, mut examined_bytes, mut tests) = (0, 0, 0);
    for entry in recent.into_iter().flatten().map(Ok).chain(stored.into_iter().flatten()) {
        let (commit, value) = entry?;
        if commit > latest.commits() {
            break;
        }
        let (mut rest, mut done) = (value.get(size_of::<u64>()..).unwrap_or_default(), 0);
        let skip = if commit == after.commits() + 1 { after.skip } else { 0 };
        while !rest.is_empty() {
            if bytes >= most_bytes
                || examined_bytes >= PAGE_EXAMINED_BYTES
                || tests >= limits::PAGE_TESTS
            {
                let next =
                    Mark { run: Run { commits: commit - 1, ..latest.run }, skip: done, ..latest };
                return Ok(Changed { next, is_last: false, ..page });
            }
            let item = Item::take(&mut rest).ok_or_else(cut_short)?;
            done += 1;
            if done <= skip {
                continue;
            }
            examined_bytes += item.stored_key.len();
            let Some(key) = item.stored_key.strip_prefix(&prefix) else { continue };
            tests += interest.cost();
            if interest.matches(key)
                && let Some(record) = item.record(shared, &mut settled, floors.sealed)?
            {
                let entry = Entry { key: Key::copy_from_slice(key), record };
                bytes += entry.size();
                page.entries.push(entry);
            }
        }
    }
    Ok(page)
}
