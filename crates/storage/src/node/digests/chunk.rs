//! The sum of some neighbouring records, and where one chunk ends and the next begins.

use quorate_model::{KeyRange, Record, Timestamp};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::node::keys::{self, PREFIX_BYTES};
use crate::{StoreError, View};

/// Placement hashes with seed 0, and the cuts must not follow it.
const CUT_SEED: u64 = 0x6375_7473;
/// One key in 64 has this rank, or a higher one.
pub const FINEST_RANK: u8 = 6;

/// Half of all keys have rank 0, a quarter rank 1, and so on. A shard's bare prefix has the highest.
pub fn rank(stored: &[u8]) -> u8 {
    match &stored[PREFIX_BYTES..] {
        [] => u8::MAX,
        key => xxh3_64_with_seed(key, CUT_SEED).trailing_zeros() as u8,
    }
}

/// Stored, so its fields are a format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    #[serde(with = "postcard::fixint::le")]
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
