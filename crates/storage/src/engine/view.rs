//! Reading through the buffers and the tables as one map.

use std::cmp::Ordering;
use std::sync::Arc;

use bytes::Bytes;
use lsm_tree::{InternalValue, SeqNo, ValueType};
use quorate_model::{KeyRange, Order};

use super::StoreError;
use super::buffer::{Change, Frozen};
use super::version::Version;

/// Each layer hides those after it.
pub(super) struct Layers {
    pub active: Frozen,
    pub sealed: Option<Frozen>,
    pub version: Arc<Version>,
}

impl Layers {
    /// The outer `None` leaves the key to the tables.
    pub fn buffered(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.active.get(key).or_else(|| self.sealed.as_ref()?.get(key))
    }

    /// The ranges that the buffers have removed from the tables.
    pub fn removed_ranges(&self) -> Vec<KeyRange> {
        self.sealed.iter().chain([&self.active]).flat_map(Frozen::removed_ranges).collect()
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.buffered(key).map_or_else(|| self.version.get(key), Ok)
    }

    pub fn scan(
        &self,
        range: &KeyRange,
        order: Order,
    ) -> impl Iterator<Item = Result<(Bytes, Bytes), StoreError>> + use<> {
        let buffers = self.sealed.iter().chain([&self.active]);
        let live = buffers.fold(Arc::clone(&self.version).scan(range, order), |older, buffer| {
            let removed = buffer.removed_ranges();
            let is_removed = move |key: &[u8]| removed.iter().any(|range| range.contains(key));
            let older = older.filter(move |item| {
                !item.as_ref().is_ok_and(|item| is_removed(&item.key.user_key))
            });
            let newer = buffer.clone().scan(range, order).map(|change| Ok(entry(change, 0)));
            let items = overlay(newer, older, order, |item| &item.key.user_key);
            Box::new(items.filter(|item| !item.as_ref().is_ok_and(InternalValue::is_tombstone)))
        });
        let version = Arc::clone(&self.version);
        live.filter_map(move |item| item.and_then(|item| version.pair_of(item)).transpose())
    }
}

/// A change as a table has it.
pub(super) fn entry((key, value): Change, seqno: SeqNo) -> InternalValue {
    match value {
        Some(value) => InternalValue::from_components(key, value, seqno, ValueType::Value),
        None => InternalValue::new_tombstone(key, seqno),
    }
}

/// Merges two sorted sequences. Where both have a key, the older gives way.
pub(super) fn overlay<T>(
    newer: impl Iterator<Item = Result<T, StoreError>>,
    older: impl Iterator<Item = Result<T, StoreError>>,
    direction: Order,
    key: impl Fn(&T) -> &[u8],
) -> impl Iterator<Item = Result<T, StoreError>> {
    let (mut newer, mut older) = (newer.peekable(), older.peekable());
    std::iter::from_fn(move || {
        let order = match (newer.peek(), older.peek()) {
            (Some(Ok(new)), Some(Ok(old))) => direction.compare(key(new), key(old)),
            (Some(Err(_)), _) | (Some(_), None) => Ordering::Less,
            (None, _) | (_, Some(Err(_))) => Ordering::Greater,
        };
        if order != Ordering::Less {
            let old = older.next();
            if order == Ordering::Greater {
                return old;
            }
        }
        newer.next()
    })
}
