//! Reading through the buffers and the tables as one map.

use std::cmp::Ordering;
use std::sync::Arc;

use bytes::Bytes;
use quorate_model::KeyRange;

use super::buffer::{Change, Frozen};
use super::tables::Snapshot;
use super::{Pairs, StoreError, View};

/// Each layer hides those after it.
pub(super) struct LayeredView {
    pub active: Frozen,
    pub sealed: Option<Frozen>,
    pub tables: Arc<Snapshot>,
}

impl View for LayeredView {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let buffered = self.active.get(key).or_else(|| self.sealed.as_ref()?.get(key));
        buffered.map_or_else(|| self.tables.get(key), Ok)
    }

    fn range(&self, range: &KeyRange) -> Pairs {
        let buffers = self.sealed.iter().chain([&self.active]);
        buffers.fold(Arc::clone(&self.tables).range(range), |older, buffer| {
            overlay(buffer.clone().changes(range), older)
        })
    }
}

fn overlay(newer: impl Iterator<Item = Change> + 'static, older: Pairs) -> Pairs {
    let (mut newer, mut older) = (newer.peekable(), older.peekable());
    Box::new(std::iter::from_fn(move || {
        loop {
            let order = match (newer.peek(), older.peek()) {
                (Some((new, _)), Some(Ok((old, _)))) => new.cmp(old),
                (Some(_), None) => Ordering::Less,
                (None, _) | (_, Some(Err(_))) => Ordering::Greater,
            };
            match order {
                Ordering::Greater => return older.next(),
                Ordering::Equal => drop(older.next()),
                Ordering::Less => {}
            }
            if let Some((key, Some(value))) = newer.next() {
                return Some(Ok((key, value)));
            }
        }
    }))
}
