//! The changes of one commit, in one allocation. This is a stored format.
//!
//! A change is the length of its key in 2 little-endian bytes, that of its value in 4, the key and
//! the value. A removal has no value, and all ones for its length. The removal of a range has a zero
//! byte and the range's start for its key, and the range's end for its value.

use std::ops::Range;

use bytes::Bytes;
use quorate_model::KeyRange;

pub(super) const HEADER_BYTES: usize = 6;
const REMOVED: u32 = u32::MAX;

/// No key is empty or starts with a zero byte: those belong to the engine.
#[derive(Clone, Debug)]
pub struct Packed(pub(super) Bytes);

/// Where one change is.
pub(super) struct Place {
    pub start: usize,
    pub key: Range<usize>,
    pub value: Option<Range<usize>>,
}

impl Packed {
    /// Keys with their new values, or `None` to remove them.
    pub fn of<'a>(changes: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> + Clone) -> Self {
        let size = |(key, value): (&[u8], Option<&[u8]>)| {
            HEADER_BYTES + key.len() + value.map_or(0, <[u8]>::len)
        };
        let mut bytes = Vec::with_capacity(changes.clone().map(size).sum());
        for (key, value) in changes {
            let key_bytes = u16::try_from(key.len()).expect("the limits keep a key short");
            let value_bytes = value.map_or(Ok(REMOVED), |value| value.len().try_into());
            bytes.extend(key_bytes.to_le_bytes());
            bytes.extend(value_bytes.expect("the limits keep a value short").to_le_bytes());
            bytes.extend_from_slice(key);
            bytes.extend_from_slice(value.unwrap_or_default());
        }
        Self(bytes.into())
    }

    /// The change that removes every key from `start` up to but excluding `end`, at a constant cost.
    pub fn range_removal(start: &[u8], end: Bytes) -> (Bytes, Option<Bytes>) {
        ([&[0], start].concat().into(), Some(end))
    }

    /// The range that a change removes, if it is of that kind.
    pub(super) fn removed_range(&self, place: &Place) -> Option<KeyRange> {
        let start = self.0[place.key.clone()].strip_prefix(&[0])?;
        let end = place.value.clone().map(|end| Bytes::copy_from_slice(&self.0[end]));
        Some(KeyRange { start: Bytes::copy_from_slice(start), end })
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `None` at the end.
    pub(super) fn place(&self, start: usize) -> Option<Place> {
        let [k0, k1, length @ ..] = *self.0.get(start..)?.first_chunk::<HEADER_BYTES>()?;
        let key = start + HEADER_BYTES;
        let key = key..key + usize::from(u16::from_le_bytes([k0, k1]));
        let length = Some(u32::from_le_bytes(length)).filter(|&length| length != REMOVED);
        let value = length.map(|length| key.end..key.end + length as usize);
        Some(Place { start, key, value }).filter(|place| place.end() <= self.0.len())
    }

    pub(super) fn places(&self) -> impl Iterator<Item = Place> {
        std::iter::successors(self.place(0), |place| self.place(place.end()))
    }

    pub(super) fn change(&self, place: Place) -> (Bytes, Option<Bytes>) {
        (self.0.slice(place.key), place.value.map(|value| self.0.slice(value)))
    }
}

impl Place {
    fn end(&self) -> usize {
        self.value.as_ref().unwrap_or(&self.key).end
    }
}

impl From<super::Batch> for Packed {
    fn from(batch: super::Batch) -> Self {
        Self::of(batch.iter().map(|(key, value)| (&key[..], value.as_deref())))
    }
}
