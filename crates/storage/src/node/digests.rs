//! Digests of key ranges, kept up to date by every write.
//!
//! The keys are cut into chunks at those whose hash ends in enough zeros. Replicas that hold the
//! same keys therefore cut at the same places, without ever agreeing to. A range's digest is the
//! sum of its records' digests, so it is the sum of its chunks, plus a short scan at either edge.
//!
//! The chunks live in memory. After an opening they are built by one scan, a step at a time.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use bytes::Bytes;
use quorate_model::key::{prefix_end, successor};
use quorate_model::{KeyRange, Record, Timestamp};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::keys::{self, PREFIX_BYTES, RECORDS};
use crate::sort_key::SortKey;
use crate::{StoreError, View};

const KEYS_PER_CHUNK: u64 = 64;
/// Placement hashes with seed 0, and the cuts must not follow it.
const CUT_SEED: u64 = 0x6375_7473;
const BUILD_STEP_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Chunk {
    pub digest: u128,
    pub records: u64,
    pub bytes: u64,
    /// No record here can be purged below this floor. It may be too low, until a purge looks.
    pub purgeable_at: Option<Timestamp>,
}

impl Chunk {
    pub fn of(stored: &[u8], record: &Record) -> Self {
        let bytes = (stored.len() + record.as_bytes().len()) as u64;
        Self {
            digest: record.digest(&stored[PREFIX_BYTES..]),
            records: 1,
            bytes,
            purgeable_at: record.purgeable_at(),
        }
    }

    pub fn scan(view: &dyn View, range: &KeyRange) -> Result<Self, StoreError> {
        let mut sum = Self::default();
        for pair in keys::records(view, range) {
            let (key, record) = pair?;
            sum.add(Self::of(&key, &record));
        }
        Ok(sum)
    }

    pub fn add(&mut self, other: Self) {
        self.digest = self.digest.wrapping_add(other.digest);
        self.records += other.records;
        self.bytes += other.bytes;
        self.purgeable_at = self.purgeable_at.into_iter().chain(other.purgeable_at).min();
    }

    /// It may be more than was added, if the engine has lost a row. The audit finds that.
    pub fn subtract(&mut self, other: Self) {
        self.digest = self.digest.wrapping_sub(other.digest);
        self.records = self.records.saturating_sub(other.records);
        self.bytes = self.bytes.saturating_sub(other.bytes);
    }
}

/// One key's change in a commit, under its stored key.
pub(super) struct Change {
    pub key: Bytes,
    pub old: Option<Record>,
    pub new: Option<Record>,
}

fn is_cut(stored: &[u8]) -> bool {
    xxh3_64_with_seed(&stored[PREFIX_BYTES..], CUT_SEED).is_multiple_of(KEYS_PER_CHUNK)
}

pub(super) struct Digests {
    /// By first stored key. A shard that has any record has a chunk at its bare prefix.
    chunks: BTreeMap<SortKey, Chunk>,
    /// The build has covered the keys below this. `None` once it has covered all.
    built_to: Option<Bytes>,
    records: u64,
}

impl Default for Digests {
    fn default() -> Self {
        Self { chunks: BTreeMap::new(), built_to: Some(Bytes::from_static(&[RECORDS])), records: 0 }
    }
}

impl Digests {
    pub fn records(&self) -> u64 {
        self.records
    }

    pub fn is_built(&self) -> bool {
        self.built_to.is_none()
    }

    pub fn build_step(&mut self, view: &dyn View) -> Result<(), StoreError> {
        let Some(start) = self.built_to.clone() else { return Ok(()) };
        let mut bytes = 0;
        for pair in keys::records(view, &KeyRange { start, end: prefix_end(&[RECORDS]) }) {
            let (key, record) = pair?;
            keys::shard_of(&key)?;
            if is_cut(&key) {
                self.open_shard(&key);
                self.chunks.insert(SortKey::new(&key), Chunk::default());
            }
            self.update(&key, |chunk| chunk.add(Chunk::of(&key, &record)));
            self.records += 1;
            bytes += key.len() + record.as_bytes().len() + 128;
            if bytes > BUILD_STEP_BYTES {
                self.built_to = Some(successor(&key));
                return Ok(());
            }
        }
        self.built_to = None;
        Ok(())
    }

    /// Follows a commit. `view` is taken only if a chunk must be cut in two.
    pub fn apply(
        &mut self,
        changes: &[Change],
        view: impl FnOnce() -> Box<dyn View>,
    ) -> Result<(), StoreError> {
        let mut new_cuts = Vec::new();
        for Change { key, old, new } in changes {
            if self.built_to.as_ref().is_some_and(|limit| key >= limit) {
                continue;
            }
            self.update(key, |chunk| {
                new.iter().for_each(|record| chunk.add(Chunk::of(key, record)));
                old.iter().for_each(|record| chunk.subtract(Chunk::of(key, record)));
            });
            self.records =
                (self.records + u64::from(new.is_some())).saturating_sub(old.is_some().into());
            match (old, new) {
                (None, Some(_)) if is_cut(key) => new_cuts.push(key),
                (Some(_), None) => {
                    if let Some(joined) = self.chunks.remove(&SortKey::new(key)) {
                        self.update(key, |chunk| chunk.add(joined));
                    }
                }
                _ => {}
            }
        }
        if new_cuts.is_empty() {
            return Ok(());
        }
        // From the right, so that each scan ends at the cut that was made just before.
        new_cuts.sort_unstable_by(|a, b| b.cmp(a));
        let view = view();
        for key in new_cuts {
            let right = Chunk::scan(&*view, &self.rest_of_chunk(key))?;
            self.update(key, |left| left.subtract(right));
            self.chunks.insert(SortKey::new(key), right);
        }
        Ok(())
    }

    /// The chunks that start within a range of stored keys.
    pub fn starting_in(
        &self,
        range: &KeyRange,
    ) -> impl DoubleEndedIterator<Item = (&SortKey, &Chunk)> + Clone + use<'_> {
        let end = range.end.as_ref().map(|end| SortKey::new(end.max(&range.start)));
        self.chunks.range((Included(SortKey::new(&range.start)), end.map_or(Unbounded, Excluded)))
    }

    /// The keys from `key` to the end of its chunk.
    pub fn rest_of_chunk(&self, key: &Bytes) -> KeyRange {
        let next = self.chunks.range((Excluded(SortKey::new(key)), Unbounded)).next();
        let next = next.map(|(next, _)| next.to_bytes());
        let ends = [next, prefix_end(&key[..PREFIX_BYTES]), self.built_to.clone()];
        KeyRange { start: key.clone(), end: ends.into_iter().flatten().min() }
    }

    /// The sum of the whole chunks in a range of one shard, and the edges that remain to be scanned.
    pub fn cover(&self, range: &KeyRange) -> (Chunk, Vec<KeyRange>) {
        let mut inside = self.starting_in(range);
        let (Some((first, _)), Some((last, last_chunk))) =
            (inside.clone().next(), inside.next_back())
        else {
            return (Chunk::default(), vec![range.clone()]);
        };
        let (mut sum, first, last) = (Chunk::default(), first.to_bytes(), last.to_bytes());
        inside.for_each(|(_, chunk)| sum.add(*chunk));
        let mut edges = vec![KeyRange { start: range.start.clone(), end: Some(first) }];
        if self.rest_of_chunk(&last).end == range.end {
            sum.add(*last_chunk);
        } else {
            edges.push(KeyRange { start: last, end: range.end.clone() });
        }
        edges.retain(|edge| !edge.is_empty());
        (sum, edges)
    }

    /// Corrects a chunk's `purgeable_at`, after a purge has seen all that stays in it.
    pub fn set_purgeable(&mut self, start: &Bytes, purgeable_at: Option<Timestamp>) {
        if let Some(chunk) = self.chunks.get_mut(&SortKey::new(start)) {
            chunk.purgeable_at = purgeable_at;
        }
    }

    /// Forgets whole shards, whose records have been removed.
    pub fn forget(&mut self, range: &KeyRange) {
        let gone: Vec<_> = self.starting_in(range).map(|(start, _)| start.clone()).collect();
        for start in gone {
            let records = self.chunks.remove(&start).map_or(0, |chunk| chunk.records);
            self.records = self.records.saturating_sub(records);
        }
    }

    fn open_shard(&mut self, key: &[u8]) -> &mut Chunk {
        self.chunks.entry(SortKey::new(&key[..PREFIX_BYTES])).or_default()
    }

    fn update(&mut self, key: &[u8], change: impl FnOnce(&mut Chunk)) {
        match self.chunks.range_mut(..=SortKey::new(key)).next_back() {
            Some((start, chunk)) if key.starts_with(&start.prefix::<PREFIX_BYTES>()) => {
                change(chunk)
            }
            _ => change(self.open_shard(key)),
        }
    }
}
