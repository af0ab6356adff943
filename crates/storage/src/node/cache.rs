//! Recent records, so that most reads need no thread and most writes no look-up in the engine.
//!
//! It never holds anything but the engine's latest record for a key, except during a commit. A
//! look-up's time goes to waiting for memory, so a key and its record share one allocation, which is
//! found by the key's hash alone. Two keys with one hash only displace each other.

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::unsync::DefaultLifecycle;
use quorate_model::{KeyRange, Record};
use rustc_hash::FxBuildHasher;
use xxhash_rust::xxh3::xxh3_64;

const ENTRY_OVERHEAD_BYTES: usize = 112;
const STRIPES: usize = 1024;
/// Once it is full, it takes one in this many new records. A key in much use soon gets in, and a pass
/// over many keys does not pay for an eviction each.
const ADMITTED_ONE_IN: u32 = 8;

struct Slot {
    key_bytes: usize,
    key_and_record: Box<[u8]>,
}

impl Slot {
    fn new(key: &[u8], record: &Record) -> Self {
        Self { key_bytes: key.len(), key_and_record: [key, record.as_bytes()].concat().into() }
    }

    /// Says whether they fitted exactly.
    fn overwrite(&mut self, key: &[u8], record: &Record) -> bool {
        let (own_key, own_record) = self.key_and_record.split_at_mut(self.key_bytes);
        let fits = (own_key.len(), own_record.len()) == (key.len(), record.as_bytes().len());
        if fits {
            own_key.copy_from_slice(key);
            own_record.copy_from_slice(record.as_bytes());
        }
        fits
    }

    fn record_of(&self, key: &[u8]) -> Option<Record> {
        let (own, record) = self.key_and_record.split_at(self.key_bytes);
        (own == key).then(|| Bytes::copy_from_slice(record).try_into().ok())?
    }
}

struct BySize;

impl Weighter<u64, Slot> for BySize {
    fn weight(&self, _: &u64, slot: &Slot) -> u64 {
        (slot.key_and_record.len() + ENTRY_OVERHEAD_BYTES) as u64
    }
}

pub(super) struct Cache(Mutex<Inner>);

struct Inner {
    slots: quick_cache::unsync::Cache<u64, Slot, BySize, FxBuildHasher>,
    /// Counts the changes to the keys of each stripe, so that a fill can tell that it was overtaken.
    changes: Box<[u32; STRIPES]>,
    /// The new records that it was offered while it was full.
    offers: u32,
}

impl Inner {
    fn replace(&mut self, hash: u64, key: &[u8], record: &Record) {
        match self.slots.get_mut(&hash).map(|mut slot| slot.overwrite(key, record)) {
            Some(true) => {}
            Some(false) => self.slots.insert(hash, Slot::new(key, record)),
            None => self.offer(hash, key, record),
        }
    }

    fn offer(&mut self, hash: u64, key: &[u8], record: &Record) {
        let full = self.slots.weight() >= self.slots.capacity() / 16 * 15;
        self.offers = self.offers.wrapping_add(full.into());
        // Hashed, so that it falls in step with no cycle of keys.
        if !full || xxh3_64(&self.offers.to_le_bytes()).is_multiple_of(ADMITTED_ONE_IN.into()) {
            self.slots.insert(hash, Slot::new(key, record));
        }
    }
}

/// Leave to fill a key, as long as nothing has changed it.
pub(super) struct Miss(u32);

fn stripe(hash: u64) -> usize {
    hash as usize % STRIPES
}

impl Cache {
    pub fn new(bytes: usize) -> Self {
        let (hasher, lifecycle) = (FxBuildHasher, DefaultLifecycle::default());
        let slots = quick_cache::unsync::Cache::with(bytes as u64, BySize, hasher, lifecycle);
        Self(Mutex::new(Inner { slots, changes: Box::new([0; STRIPES]), offers: 0 }))
    }

    pub fn get(&self, key: &[u8]) -> Option<Record> {
        let hash = xxh3_64(key);
        self.0.lock().slots.get(&hash)?.record_of(key)
    }

    /// `None` if it seems to have the key.
    pub fn miss(&self, key: &[u8]) -> Option<Miss> {
        let (hash, inner) = (xxh3_64(key), self.0.lock());
        let is_cached = inner.slots.peek(&hash).is_some();
        (!is_cached).then(|| Miss(inner.changes[stripe(hash)]))
    }

    /// Adds a record that was read from a view taken after the miss.
    pub fn fill(&self, key: &[u8], record: &Record, miss: &Miss) {
        let (hash, mut inner) = (xxh3_64(key), self.0.lock());
        if inner.changes[stripe(hash)] == miss.0 {
            inner.offer(hash, key, record);
        }
    }

    pub fn publish<'a>(&self, changes: impl Iterator<Item = (&'a [u8], Option<&'a Record>)>) {
        let mut inner = self.0.lock();
        for (key, record) in changes {
            let hash = xxh3_64(key);
            let count = &mut inner.changes[stripe(hash)];
            *count = count.wrapping_add(1);
            match record {
                Some(record) => inner.replace(hash, key, record),
                None => drop(inner.slots.remove(&hash)),
            }
        }
    }

    /// Drops the records in a range of keys.
    pub fn forget(&self, range: &KeyRange) {
        let mut inner = self.0.lock();
        inner.slots.retain(|_, slot| !range.contains(&slot.key_and_record[..slot.key_bytes]));
        inner.changes.iter_mut().for_each(|count| *count = count.wrapping_add(1));
    }
}

#[cfg(test)]
mod tests {
    use quorate_model::{Micros, Timestamp};

    use super::*;

    #[test]
    fn no_older_record_outlives_a_change() {
        let (cache, old) = (Cache::new(4096), Record::tombstone(Timestamp(1)));
        let too_large = Record::try_from(Bytes::from(vec![1; 8192])).unwrap();
        let overtaken = cache.miss(b"k").expect("the cache starts empty");
        cache.publish([(&b"k"[..], Some(&old))].into_iter());
        assert_eq!(cache.get(b"k"), Some(old.clone()));
        cache.publish([(&b"k"[..], Some(&too_large))].into_iter());
        cache.fill(b"k", &old, &overtaken);
        assert!(cache.get(b"k").is_none());
    }

    #[test]
    fn a_full_cache_takes_few_new_keys_and_follows_those_that_it_has() {
        let (cache, keys) = (Cache::new(64 << 10), 0..5000_u64);
        let write = |key: u64, stamp| {
            let key = Bytes::copy_from_slice(&key.to_be_bytes());
            // Records of another length can't be overwritten in place.
            let record = Record::expiring(&vec![0; stamp], Timestamp(stamp as u64), Micros(1));
            cache.publish([(&key[..], Some(&record))].into_iter());
            cache.get(&key).inspect(|cached| assert_eq!(*cached, record)).is_some()
        };
        let taken = keys.clone().filter(|&key| write(key, 1)).count();
        assert!((700..1500).contains(&taken), "{taken}");
        assert!(keys.rev().filter(|&key| write(key, 2)).count() > 0);
    }
}
