//! Records on their way from the copies to a watcher.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use quorate_model::limits::MIB;
use quorate_model::{Entry, Key, NodeId, Record, Timestamp};
use smallvec::SmallVec;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_128;

/// With more than this held back, it is written back at once.
const UNSETTLED_BYTES: usize = MIB;
/// Of twice so many events, a repeat is known as one.
const REMEMBERED_EVENTS: usize = 7000;

struct Unsettled {
    record: Record,
    holders: SmallVec<[NodeId; 3]>,
    due: Instant,
}

#[derive(Default)]
pub(super) struct Outbox {
    events: Vec<Entry>,
    /// The greatest record of each key that too few copies are known to hold.
    unsettled: BTreeMap<Key, Unsettled>,
    unsettled_bytes: usize,
    /// No later than the first of those is due.
    due: Option<Instant>,
    /// The stamps of the latest events and of those before, by a hash of their keys. They are never iterated.
    given: [HashMap<u128, Timestamp>; 2],
}

impl Outbox {
    pub fn offer(
        &mut self,
        Entry { key, record }: Entry,
        holders: impl Iterator<Item = NodeId>,
        is_settled: impl Fn(&[NodeId]) -> bool,
        patience: impl Fn() -> Duration,
    ) {
        let hash = xxh3_128(&key);
        if self
            .given
            .iter()
            .any(|given| given.get(&hash).is_some_and(|stamp| *stamp >= record.stamp()))
        {
            return;
        }
        let mut own = match self.take_unsettled(&key) {
            Some(held) if held.record >= record => held,
            // A key that keeps changing is due all the same.
            Some(held) => {
                Unsettled { record: record.clone(), holders: SmallVec::new(), due: held.due }
            }
            None => Unsettled {
                record: record.clone(),
                holders: SmallVec::new(),
                due: Instant::now() + patience(),
            },
        };
        if own.record == record {
            own.holders.extend(holders);
            if is_settled(&own.holders) {
                return self.release(Entry { key, record });
            }
        }
        self.due = Some(self.due.map_or(own.due, |due| due.min(own.due)));
        self.unsettled_bytes += key.len() + own.record.as_bytes().len();
        self.unsettled.insert(key, own);
    }

    fn take_unsettled(&mut self, key: &Key) -> Option<Unsettled> {
        let held = self.unsettled.remove(key)?;
        self.unsettled_bytes -= key.len() + held.record.as_bytes().len();
        Some(held)
    }

    pub fn release(&mut self, entry: Entry) {
        if self.given[0].len() >= REMEMBERED_EVENTS {
            self.forget_older();
        }
        self.given[0].insert(xxh3_128(&entry.key), entry.record.stamp());
        self.events.push(entry);
    }

    pub fn forget_older(&mut self) {
        self.given[1] = std::mem::take(&mut self.given[0]);
    }

    pub fn due_at(&self) -> Option<Instant> {
        self.due.filter(|_| !self.unsettled.is_empty())
    }

    /// Whether what is held back must be written back now.
    pub fn is_due(&mut self, now: Instant) -> bool {
        if self.due.is_some_and(|due| due <= now) {
            self.due = self.unsettled.values().map(|own| own.due).min();
        }
        self.unsettled_bytes > UNSETTLED_BYTES || self.due.is_some_and(|due| due <= now)
    }

    /// Takes all that is held back.
    pub fn unsettled(&mut self) -> Vec<Entry> {
        (self.due, self.unsettled_bytes) = (None, 0);
        let held = std::mem::take(&mut self.unsettled).into_iter();
        held.map(|(key, own)| Entry { key, record: own.record }).collect()
    }

    pub fn held_bytes(&self) -> usize {
        self.unsettled_bytes
            + self.given.iter().map(HashMap::capacity).sum::<usize>()
                * size_of::<(u128, Timestamp)>()
    }

    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    pub fn take_events(&mut self) -> Vec<Entry> {
        std::mem::take(&mut self.events)
    }
}
