//! The order-preserving encoding of keys. It is a stored format, and decides placement.
//!
//! An int is 8 big-endian bytes with the sign bit flipped. A string or a byte string has each
//! `00` written as `00 ff`, and ends with `00 01`. So no column's encoding is a prefix of another's,
//! and encoded keys sort as their tuples do.

use std::cmp::Ordering;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{ColumnType, Value};

/// An encoded key.
pub type Key = Bytes;

const SIGN: u64 = 1 << 63;
const ESCAPED_ZERO: [u8; 2] = [0x00, 0xff];
const END: [u8; 2] = [0x00, 0x01];

/// Appends one key column. The schema has already refused the types that can't be keys.
pub fn push_column(out: &mut Vec<u8>, value: &Value) {
    if let Value::Int(number) = value {
        out.extend_from_slice(&(number.cast_unsigned() ^ SIGN).to_be_bytes());
    } else {
        push_prefix(out, value.as_slice().unwrap_or_default());
        out.extend_from_slice(&END);
    }
}

/// Of the leading columns that decide a row's fragment.
pub fn hash_of_columns(columns: impl Iterator<Item = Value>) -> u64 {
    let mut key = Vec::with_capacity(64);
    columns.for_each(|column| push_column(&mut key, &column));
    xxhash_rust::xxh3::xxh3_64(&key)
}

/// The hashes are divided into equal ranges, one for each of a relation's `fragments`.
pub fn fragment_of(hash: u64, fragments: u32) -> u32 {
    ((u128::from(hash) * u128::from(fragments)) >> 64) as u32
}

/// Appends what the encodings of all strings that start with `bytes` start with.
pub(crate) fn push_prefix(out: &mut Vec<u8>, bytes: &[u8]) {
    for (index, run) in bytes.split(|&byte| byte == 0).enumerate() {
        if index > 0 {
            out.extend_from_slice(&ESCAPED_ZERO);
        }
        out.extend_from_slice(run);
    }
}

/// The length of the column at the front of `key`.
pub(crate) fn column_len(kind: ColumnType, key: &[u8]) -> Option<usize> {
    match kind {
        ColumnType::Int => (key.len() >= 8).then_some(8),
        _ => key.windows(2).position(|pair| pair == END).map(|at| at + 2),
    }
}

/// The columns of an encoded key, or `None` if it is not one of these types.
pub fn decode(types: impl IntoIterator<Item = ColumnType>, mut key: &[u8]) -> Option<Vec<Value>> {
    let types = types.into_iter();
    let mut values = Vec::with_capacity(types.size_hint().0);
    for kind in types {
        let column = key.split_off(..column_len(kind, key)?)?;
        values.push(match kind {
            ColumnType::Int => {
                Value::Int((u64::from_be_bytes(column.try_into().ok()?) ^ SIGN).cast_signed())
            }
            ColumnType::String => Value::String(String::from_utf8(unescape(column)?).ok()?),
            _ => Value::Bytes(unescape(column)?),
        });
    }
    key.is_empty().then_some(values)
}

fn unescape(column: &[u8]) -> Option<Vec<u8>> {
    let mut runs = column.strip_suffix(&END)?.split(|&byte| byte == 0);
    let mut bytes = runs.next()?.to_vec();
    for run in runs {
        bytes.push(0);
        bytes.extend_from_slice(run.strip_prefix(&[0xff])?);
    }
    Some(bytes)
}

/// The least byte string above `key`.
pub fn successor(key: &[u8]) -> Key {
    [key, &[0]].concat().into()
}

/// The least byte string above everything that starts with `prefix`, if there is one.
pub fn prefix_end(prefix: &[u8]) -> Option<Key> {
    let last = prefix.iter().rposition(|&byte| byte != 0xff)?;
    let mut end = prefix[..=last].to_vec();
    end[last] += 1;
    Some(end.into())
}

/// The direction in which a read goes through the keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    #[default]
    Ascending,
    Descending,
}

impl Order {
    /// `Less` if a read comes to `a` first.
    pub fn compare(self, a: &[u8], b: &[u8]) -> Ordering {
        match self {
            Self::Ascending => a.cmp(b),
            Self::Descending => b.cmp(a),
        }
    }

    /// The key that a read comes to first.
    pub fn first<K: AsRef<[u8]>>(self, keys: impl Iterator<Item = K>) -> Option<K> {
        keys.min_by(|a, b| self.compare(a.as_ref(), b.as_ref()))
    }

    /// Whether a read that stops at `last`, or nowhere, comes to `key`.
    pub fn reaches(self, key: &[u8], last: Option<&Key>) -> bool {
        last.is_none_or(|last| self.compare(key, last).is_le())
    }
}

/// The keys from `start` up to but excluding `end`. The default is all keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRange {
    pub start: Key,
    pub end: Option<Key>,
}

impl KeyRange {
    pub fn prefixed(prefix: &[u8]) -> Self {
        Self { start: Key::copy_from_slice(prefix), end: prefix_end(prefix) }
    }

    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.end.as_ref().is_none_or(|end| *key < **end)
    }

    /// The part of this range below `key`.
    #[must_use]
    pub fn before(&self, key: &Key) -> Self {
        Self {
            start: self.start.clone(),
            end: Some(self.end.as_ref().map_or(key, |end| end.min(key)).clone()),
        }
    }

    /// The part of this range above `key`.
    #[must_use]
    pub fn after(&self, key: &[u8]) -> Self {
        Self {
            start: if *self.start > *key { self.start.clone() } else { successor(key) },
            end: self.end.clone(),
        }
    }
}
