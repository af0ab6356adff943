//! The commits that are in a journal and not yet in a table, with an index.
//!
//! It keeps each commit as it was packed, so a change costs no allocation of its own, and the index
//! has a key once however often it was written.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::{RwLock, RwLockWriteGuard};
use quorate_model::{KeyRange, Order};
use xxhash_rust::xxh3::xxh3_64;

use super::Packed;
use super::packed::HEADER_BYTES;
use crate::sort_key::SortKey;

const COMMIT_OVERHEAD_BYTES: usize = 128;
/// With the slack of a growing vector.
const VERSION_BYTES: usize = 2 * size_of::<Version>();
/// With the slack of the index's nodes.
const KEY_BYTES: usize = 88;
/// The most changes that are added or read before others get the lock.
const TURN: usize = 256;
const FILTER_WORDS: usize = 1 << 14;
/// A smaller index is searched quickly enough, and an idle store should take no filter.
const FILTERED_KEYS: usize = 4096;
const NO_VERSION: u32 = u32::MAX;

/// A key with its value, or `None` if it was removed.
pub(super) type Change = (Bytes, Option<Bytes>);

pub(super) fn size((key, value): Change) -> usize {
    key.len() + value.map_or(0, |value| value.len())
}

#[derive(Default)]
pub(super) struct Buffer {
    contents: RwLock<Contents>,
    /// The versions below this are those of whole commits.
    whole: AtomicU32,
    bytes: AtomicUsize,
    journal_bytes: AtomicUsize,
    longest_value: AtomicUsize,
}

#[derive(Default)]
struct Contents {
    commits: Vec<Packed>,
    versions: Vec<Version>,
    latest: BTreeMap<SortKey, u32>,
    /// Two bits in one word for each key. Most look-ups are for other keys, and this spares them the index.
    filter: Vec<u64>,
    /// The ranges that were removed, each with its place among the versions.
    removals: Vec<(KeyRange, u32)>,
}

/// The word and the bits of a key in the filter.
fn filter_bits(key: &[u8]) -> (usize, u64) {
    let hash = xxh3_64(key);
    (hash as usize % FILTER_WORDS, 1 << (hash >> 58) | 1 << (hash >> 52 & 63))
}

struct Version {
    commit: u32,
    start: u32,
    previous: u32,
}

/// A buffer as it was between two commits.
#[derive(Clone)]
pub(super) struct Frozen {
    buffer: Arc<Buffer>,
    versions: u32,
}

impl Buffer {
    pub fn add(&self, packed: Packed) {
        let mut contents = self.contents.write();
        let (commit, mut bytes) = (contents.commits.len() as u32, COMMIT_OVERHEAD_BYTES);
        contents.commits.push(packed.clone());
        let mut longest_value = 0;
        for place in packed.places() {
            longest_value = longest_value.max(place.value.as_ref().map_or(0, Range::len));
            if let Some(range) = packed.removed_range(&place) {
                let (version, start) = (contents.versions.len() as u32, place.start as u32);
                contents.removals.push((range, version));
                contents.versions.push(Version { commit, start, previous: NO_VERSION });
                continue;
            }
            let (key, version) =
                (SortKey::new(&packed.0[place.key.clone()]), contents.versions.len());
            let key_bytes = KEY_BYTES + key.spilled_bytes();
            let previous = contents.latest.insert(key, version as u32);
            bytes += VERSION_BYTES;
            if previous.is_none() {
                bytes += key_bytes;
                contents.note_new(&packed.0[place.key]);
            }
            let (start, previous) = (place.start as u32, previous.unwrap_or(NO_VERSION));
            contents.versions.push(Version { commit, start, previous });
            if version % TURN == 0 {
                RwLockWriteGuard::bump(&mut contents);
            }
        }
        self.bytes.fetch_add(bytes + packed.0.len(), SeqCst);
        self.longest_value.fetch_max(longest_value, SeqCst);
        self.journal_bytes.fetch_add(packed.0.len(), SeqCst);
        self.whole.store(contents.versions.len() as u32, SeqCst);
    }

    /// What it takes in memory, which is more than its journal takes on the disk.
    pub fn bytes(&self) -> usize {
        self.bytes.load(SeqCst)
    }

    pub fn longest_value(&self) -> usize {
        self.longest_value.load(SeqCst)
    }

    pub fn freeze(self: &Arc<Self>) -> Frozen {
        Frozen { buffer: Arc::clone(self), versions: self.whole.load(SeqCst) }
    }
}

impl Contents {
    /// For a key that has just entered the index.
    fn note_new(&mut self, key: &[u8]) {
        if !self.filter.is_empty() {
            let (word, bits) = filter_bits(key);
            self.filter[word] |= bits;
        } else if self.latest.len() >= FILTERED_KEYS {
            self.filter.resize(FILTER_WORDS, 0);
            for (word, bits) in self.latest.keys().map(|key| filter_bits(&key.to_bytes())) {
                self.filter[word] |= bits;
            }
        }
    }

    fn latest_of(&self, key: &[u8]) -> Option<u32> {
        let (word, bits) = filter_bits(key);
        let may_hold = self.filter.get(word).is_none_or(|word| word & bits == bits);
        may_hold.then(|| self.latest.get(&SortKey::new(key)).copied())?
    }

    /// The latest of a key's versions that is below `limit`, unless a range's removal came after it.
    fn change(&self, mut version: u32, limit: u32) -> Option<Change> {
        while version >= limit {
            version = self.versions.get(version as usize)?.previous;
        }
        let Version { commit, start, .. } = self.versions[version as usize];
        let packed = &self.commits[commit as usize];
        let change = packed.place(start as usize).map(|place| packed.change(place));
        change.filter(|(key, _)| !self.removes(key, version..limit))
    }

    fn removes(&self, key: &[u8], versions: Range<u32>) -> bool {
        self.removals.iter().any(|(range, at)| versions.contains(at) && range.contains(key))
    }
}

impl Frozen {
    /// The outer `None` leaves the key to what is older.
    pub fn get(&self, key: &[u8]) -> Option<Option<Bytes>> {
        let contents = self.buffer.contents.read();
        let change =
            contents.latest_of(key).and_then(|latest| contents.change(latest, self.versions));
        let removed = || contents.removes(key, 0..self.versions).then_some(None);
        change.map(|(_, value)| value).or_else(removed)
    }

    /// The ranges that it removes from what is older.
    pub fn removed_ranges(&self) -> Vec<KeyRange> {
        let contents = self.buffer.contents.read();
        let removals = contents.removals.iter().filter(|(_, at)| *at < self.versions);
        removals.map(|(range, _)| range.clone()).collect()
    }

    /// What the buffer's commits take in their journal.
    pub fn journal_bytes(&self) -> u64 {
        self.buffer.journal_bytes.load(SeqCst) as u64
    }

    /// How much of that is no key's value any more.
    pub fn dead_bytes(&self) -> u64 {
        let live = self.clone().changes(&KeyRange::default()).filter(|(_, value)| value.is_some());
        let live: usize = live.map(|change| size(change) + HEADER_BYTES).sum();
        self.journal_bytes().saturating_sub(live as u64)
    }

    /// In key order.
    pub fn changes(self, range: &KeyRange) -> impl Iterator<Item = Change> + use<> {
        self.scan(range, Order::Ascending)
    }

    pub fn scan(self, range: &KeyRange, order: Order) -> impl Iterator<Item = Change> + use<> {
        let end =
            range.end.as_ref().map_or(Bound::Unbounded, |end| Bound::Excluded(SortKey::new(end)));
        let mut left =
            (!range.is_empty()).then(|| (Bound::Included(SortKey::new(&range.start)), end));
        // Many readers want only the first few.
        let mut turn = 4;
        let turns = std::iter::from_fn(move || {
            let ((start, end), contents) = (left.take()?, self.buffer.contents.read());
            let mut keys = contents.latest.range((start.as_ref(), end.as_ref()));
            let mut keys = std::iter::from_fn(|| match order {
                Order::Ascending => keys.next(),
                Order::Descending => keys.next_back(),
            });
            turn = TURN.min(turn * 2);
            let mut changes = Vec::with_capacity(turn);
            let versions = keys.by_ref().take(turn).map(|(_, &version)| version);
            changes.extend(versions.filter_map(|version| contents.change(version, self.versions)));
            left = keys.next().map(|(key, _)| match order {
                Order::Ascending => (Bound::Included(key.clone()), end),
                Order::Descending => (start, Bound::Included(key.clone())),
            });
            Some(changes)
        });
        turns.flatten()
    }
}
