//! The keys that a watch is about, and an index of those who wait for them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::key::prefix_end;
use crate::predicate::Filter;
use crate::{Key, KeyRange};

/// An interest in more ranges is indexed by what all of them share.
const INDEXED_RANGES: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Interest {
    /// Sorted and disjoint.
    pub ranges: Arc<[KeyRange]>,
    pub filter: Option<Arc<Filter>>,
}

impl Interest {
    fn is_in_range(&self, key: &[u8]) -> bool {
        let begun = self.ranges.partition_point(|range| *range.start <= *key);
        self.ranges[..begun].last().is_some_and(|range| range.contains(key))
    }

    pub fn matches(&self, key: &[u8]) -> bool {
        self.is_in_range(key) && self.filter.as_ref().is_none_or(|filter| filter.matches(key))
    }

    /// The tests that judging one key can take.
    pub fn cost(&self) -> usize {
        1 + self.filter.as_ref().map_or(0, |filter| filter.cost())
    }

    /// Every key that matches begins with one of these.
    fn prefixes(&self) -> impl Iterator<Item = Key> {
        let each = if self.ranges.len() > INDEXED_RANGES { self.ranges.len() } else { 1 };
        self.ranges.chunks(each).map(|ranges| {
            let (start, end) = (&ranges[0].start, &ranges[ranges.len() - 1].end);
            match end {
                _ if *end == prefix_end(start) => start.clone(),
                Some(end) => {
                    start.slice(..start.iter().zip(end).take_while(|(a, b)| a == b).count())
                }
                None => Key::new(),
            }
        })
    }
}

/// Waiters, each for some keys of a scope. A key that nobody waits for costs a few look-ups, however
/// many wait for others.
pub struct Waiters<Scope, T> {
    waiters: BTreeMap<u64, (Scope, Interest, T)>,
    /// By the length of the prefix.
    by_prefix: BTreeMap<(Scope, usize), BTreeMap<Key, BTreeSet<u64>>>,
    last_id: u64,
}

impl<Scope, T> Default for Waiters<Scope, T> {
    fn default() -> Self {
        Self { waiters: BTreeMap::new(), by_prefix: BTreeMap::new(), last_id: 0 }
    }
}

impl<Scope: Copy + Ord, T> Waiters<Scope, T> {
    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    /// Each gets a greater id than all before it.
    pub fn insert(&mut self, scope: Scope, interest: Interest, waiter: T) -> u64 {
        self.last_id += 1;
        for prefix in interest.prefixes() {
            let of_length = self.by_prefix.entry((scope, prefix.len())).or_default();
            of_length.entry(prefix).or_default().insert(self.last_id);
        }
        self.waiters.insert(self.last_id, (scope, interest, waiter));
        self.last_id
    }

    pub fn last_id(&self) -> u64 {
        self.last_id
    }

    pub fn remove(&mut self, id: u64) -> Option<T> {
        let (scope, interest, waiter) = self.waiters.remove(&id)?;
        for prefix in interest.prefixes() {
            let place = (scope, prefix.len());
            let Some(of_length) = self.by_prefix.get_mut(&place) else { continue };
            if of_length.get_mut(&prefix).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                of_length.remove(&prefix);
            }
            if of_length.is_empty() {
                self.by_prefix.remove(&place);
            }
        }
        Some(waiter)
    }

    /// Takes those with an id up to `last`.
    pub fn take_until(&mut self, last: u64) -> Vec<T> {
        let ids: Vec<u64> = self.waiters.range(..=last).map(|(id, _)| *id).collect();
        ids.into_iter().filter_map(|id| self.remove(id)).collect()
    }

    /// Takes those who may wait for a key. It runs no filter, so that no predicate can slow a write.
    pub fn take_for(&mut self, scope: Scope, key: &[u8]) -> Vec<T> {
        let lengths = self.by_prefix.range((scope, 0)..=(scope, key.len()));
        let ids = lengths.filter_map(|((_, length), of_length)| of_length.get(&key[..*length]));
        let is_in_range = |id: &u64| self.waiters[id].1.is_in_range(key);
        let ids: Vec<u64> = ids.flatten().copied().filter(is_in_range).collect();
        ids.into_iter().filter_map(|id| self.remove(id)).collect()
    }
}
