//! A record as it is stored and sent: a stamped value, or a tombstone.
//!
//! The stored format is one byte for the kind, the stamp, an expiry time if the kind has one, and
//! then the value columns. Numbers in the header are 8 big-endian bytes.

use std::cmp::Ordering;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use crate::{Key, Micros, Timestamp};

const TOMBSTONE: u8 = 0;
const LASTING: u8 = 1;
const EXPIRING: u8 = 2;
const STAMP: std::ops::Range<usize> = 1..9;
const EXPIRY: std::ops::Range<usize> = 9..17;

/// A record that has been checked and encoded, and waits for its stamp.
#[derive(Clone, Debug, PartialEq)]
pub struct Draft(pub(crate) Vec<u8>);

/// A derived encoding would go through it a byte at a time.
impl Serialize for Draft {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Draft {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Record::deserialize(deserializer).map(|record| Self(record.0.into()))
    }
}

impl Draft {
    pub fn tombstone() -> Self {
        Self(vec![TOMBSTONE; STAMP.end])
    }

    /// A header, with room for `columns` bytes after it.
    pub(crate) fn live(expiring: bool, columns: usize) -> Self {
        let (kind, header) = if expiring { (EXPIRING, EXPIRY.end) } else { (LASTING, STAMP.end) };
        let mut bytes = Vec::with_capacity(header + columns);
        bytes.push(kind);
        bytes.resize(header, 0);
        Self(bytes)
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn is_tombstone(&self) -> bool {
        self.0[0] == TOMBSTONE
    }

    pub(crate) fn stamp(mut self, stamp: Timestamp, expiry: Option<Micros>) -> Record {
        self.0[STAMP].copy_from_slice(&stamp.0.to_be_bytes());
        if let (EXPIRING, Some(expiry)) = (self.0[0], expiry) {
            self.0[EXPIRY].copy_from_slice(&expiry.0.to_be_bytes());
        }
        Record(self.0.into())
    }
}

/// Of two records for one key, the greater wins. That order is the whole merge: it never reads
/// the time, and it settles even a tie of stamps in the same way everywhere.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct Record(Bytes);

impl Record {
    pub fn tombstone(stamp: Timestamp) -> Self {
        Draft::tombstone().stamp(stamp, None)
    }

    /// A record whose content no schema describes.
    pub fn expiring(content: &[u8], stamp: Timestamp, expiry: Micros) -> Self {
        let mut draft = Draft::live(true, content.len());
        draft.0.extend_from_slice(content);
        draft.stamp(stamp, Some(expiry))
    }

    pub fn stamp(&self) -> Timestamp {
        Timestamp(self.number(STAMP))
    }

    pub fn is_tombstone(&self) -> bool {
        self.0[0] == TOMBSTONE
    }

    pub fn expiry(&self) -> Option<Micros> {
        (self.0[0] == EXPIRING).then(|| Micros(self.number(EXPIRY)))
    }

    /// Whether a read at `now` returns it.
    pub fn is_live(&self, now: Micros) -> bool {
        !self.is_tombstone() && self.expiry().is_none_or(|expiry| now < expiry)
    }

    /// The least floor that lets it be purged. A value that never expires has none.
    pub fn purgeable_at(&self) -> Option<Timestamp> {
        match self.expiry() {
            Some(expiry) => Some(self.stamp().max(Timestamp::last_at(expiry))),
            None => self.is_tombstone().then(|| self.stamp()),
        }
    }

    /// The encoded value columns.
    pub fn columns(&self) -> &[u8] {
        &self.0[if self.0[0] == EXPIRING { EXPIRY.end } else { STAMP.end }..]
    }

    pub fn as_bytes(&self) -> &Bytes {
        &self.0
    }

    /// A hash of every byte of the key and the record, for comparing replicas.
    pub fn digest(&self, key: &[u8]) -> u128 {
        xxh3_128_with_seed(&self.0, xxh3_64(key))
    }

    fn number(&self, at: std::ops::Range<usize>) -> u64 {
        u64::from_be_bytes(self.0[at].try_into().expect("the header's length was checked"))
    }
}

impl TryFrom<Bytes> for Record {
    type Error = &'static str;

    fn try_from(bytes: Bytes) -> Result<Self, Self::Error> {
        match (bytes.first(), bytes.len()) {
            (Some(&TOMBSTONE), 9) | (Some(&LASTING), 9..) | (Some(&EXPIRING), 17..) => {
                Ok(Self(bytes))
            }
            _ => Err("a record has a malformed header"),
        }
    }
}

impl Ord for Record {
    fn cmp(&self, other: &Self) -> Ordering {
        // On equal stamps the lesser bytes win, which puts a tombstone first.
        self.stamp().cmp(&other.stamp()).then_with(|| other.0.cmp(&self.0))
    }
}

impl PartialOrd for Record {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub key: Key,
    pub record: Record,
}

impl Entry {
    /// What it counts against a budget of bytes, with an allowance for its bookkeeping.
    pub fn size(&self) -> usize {
        self.key.len() + self.record.0.len() + 64
    }
}
