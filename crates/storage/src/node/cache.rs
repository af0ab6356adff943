//! Recent records, so that most reads need no thread and most writes no look-up in the engine.
//!
//! It never holds anything but the engine's latest record for a key, except during a commit.

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::Weighter;
use quorate_model::Record;
use xxhash_rust::xxh3::xxh3_64;

const ENTRY_OVERHEAD_BYTES: usize = 160;
const STRIPES: usize = 1024;

struct BySize;

impl Weighter<Bytes, Record> for BySize {
    fn weight(&self, key: &Bytes, record: &Record) -> u64 {
        (key.len() + record.as_bytes().len() + ENTRY_OVERHEAD_BYTES) as u64
    }
}

pub(super) struct Cache(Mutex<Inner>);

struct Inner {
    records: quick_cache::unsync::Cache<Bytes, Record, BySize>,
    /// Counts the changes to the keys of each stripe, so that a fill can tell that it was overtaken.
    changes: Box<[u32; STRIPES]>,
}

/// Leave to fill a key, as long as nothing has changed it.
pub(super) struct Miss(u32);

fn stripe(key: &[u8]) -> usize {
    xxh3_64(key) as usize % STRIPES
}

impl Cache {
    pub fn new(bytes: usize) -> Self {
        let records = quick_cache::unsync::Cache::with_weighter(bytes as u64, BySize);
        Self(Mutex::new(Inner { records, changes: Box::new([0; STRIPES]) }))
    }

    pub fn get(&self, key: &[u8]) -> Result<Record, Miss> {
        let inner = self.0.lock();
        inner.records.get(key).cloned().ok_or_else(|| Miss(inner.changes[stripe(key)]))
    }

    /// Adds a record that was read from a view taken after the miss.
    pub fn fill(&self, key: &[u8], record: &Record, miss: &Miss) {
        let (key, record) = (Bytes::copy_from_slice(key), record.detached());
        let mut inner = self.0.lock();
        if inner.changes[stripe(&key)] == miss.0 {
            inner.records.insert(key, record);
        }
    }

    pub fn publish(&self, changes: impl Iterator<Item = (Bytes, Option<Record>)>) {
        let mut inner = self.0.lock();
        for (key, record) in changes {
            let count = &mut inner.changes[stripe(&key)];
            *count = count.wrapping_add(1);
            match record {
                Some(record) => inner.records.insert(key, record),
                None => drop(inner.records.remove(&key)),
            }
        }
    }

    pub fn clear(&self) {
        let mut inner = self.0.lock();
        inner.records.clear();
        inner.changes.iter_mut().for_each(|count| *count = count.wrapping_add(1));
    }
}
