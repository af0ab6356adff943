//! Records on their way from the copies to a watcher.

use std::collections::hash_map::Entry as Slot;
use std::time::Duration;

use quorate_model::limits::{KIB, MIB};
use quorate_model::{Entry, NodeId, Timestamp};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_128;

/// With more than this held back, it is written back at once.
const UNSETTLED_BYTES: usize = MIB;
/// Up to this, a write-back is cheap.
const FEW_BYTES: usize = 16 * KIB;
/// Of twice so many events, a repeat is known as one.
const REMEMBERED_EVENTS: usize = 7000;

/// By a hash of the rows' keys.
type ByKey<T> = FxHashMap<[u64; 2], T>;

fn hash(entry: &Entry) -> [u64; 2] {
    let hash = xxh3_128(&entry.key);
    [hash as u64, (hash >> 64) as u64]
}

struct Unsettled {
    entry: Entry,
    holders: SmallVec<[NodeId; 3]>,
    /// Less the time that the watcher has been away.
    due: Instant,
}

#[derive(Default)]
pub(super) struct Outbox {
    events: Vec<Entry>,
    /// The greatest record of each key that too few copies are known to hold.
    unsettled: ByKey<Unsettled>,
    unsettled_bytes: usize,
    /// No later than the first of those is due.
    due: Option<Instant>,
    /// In all. While the watcher is not asked for a batch it hears no copy, so that time does not count.
    away: Duration,
    /// The stamps of the latest events and of those before.
    given: [ByKey<Timestamp>; 2],
}

impl Outbox {
    /// If the record is held back, it is to be written back at `due`.
    pub fn offer(
        &mut self,
        entry: &Entry,
        holders: &[NodeId],
        is_settled: impl Fn(&[NodeId]) -> bool,
        due: Instant,
    ) {
        let (hash, stamp) = (hash(entry), entry.record.stamp());
        let is_repeat = |given: &ByKey<Timestamp>| given.get(&hash) >= Some(&stamp);
        let mut slot = match self.unsettled.entry(hash) {
            // It is later than any that was given.
            Slot::Occupied(slot) => slot,
            Slot::Vacant(_) if self.given.iter().any(is_repeat) => return,
            Slot::Vacant(slot) => {
                let (entry, due) = (entry.clone(), due - self.away);
                self.unsettled_bytes += entry.size();
                self.due = Some(self.due.map_or(due, |first| first.min(due)));
                slot.insert_entry(Unsettled { entry, holders: SmallVec::new(), due })
            }
        };
        let own = slot.get_mut();
        match own.entry.record.cmp(&entry.record) {
            std::cmp::Ordering::Greater => return,
            std::cmp::Ordering::Equal => {}
            // A key that keeps changing is due all the same.
            std::cmp::Ordering::Less => {
                self.unsettled_bytes = self.unsettled_bytes + entry.size() - own.entry.size();
                (own.entry, own.holders) = (entry.clone(), SmallVec::new());
            }
        }
        own.holders.extend_from_slice(holders);
        if is_settled(&own.holders) {
            let entry = slot.remove().entry;
            self.unsettled_bytes -= entry.size();
            self.give(hash, entry);
        }
    }

    pub fn release(&mut self, entry: Entry) {
        self.give(hash(&entry), entry);
    }

    fn give(&mut self, hash: [u64; 2], entry: Entry) {
        if self.given[0].len() >= REMEMBERED_EVENTS {
            self.given.swap(0, 1);
            self.given[0].clear();
        }
        self.given[0].insert(hash, entry.record.stamp());
        self.events.push(entry);
    }

    /// It also gives their memory back, once the events have stopped.
    pub fn forget_older(&mut self) {
        self.given[1] = std::mem::take(&mut self.given[0]);
    }

    pub fn note_absence(&mut self, span: Duration) {
        self.away += span;
    }

    pub fn due_at(&self) -> Option<Instant> {
        self.due.filter(|_| !self.unsettled.is_empty()).map(|due| due + self.away)
    }

    /// Whether what is held back must be written back now.
    pub fn is_due(&mut self, now: Instant) -> bool {
        let has_passed = |due: Option<Instant>| due.is_some_and(|due| due + self.away <= now);
        if has_passed(self.due) {
            self.due = self.unsettled.values().map(|own| own.due).min();
        }
        self.unsettled_bytes > UNSETTLED_BYTES || has_passed(self.due)
    }

    pub fn holds_back_much(&self) -> bool {
        self.unsettled_bytes > FEW_BYTES
    }

    /// Takes all that is held back, in the order of its keys.
    pub fn unsettled(&mut self) -> Vec<Entry> {
        (self.due, self.unsettled_bytes) = (None, 0);
        let held = std::mem::take(&mut self.unsettled).into_values();
        let mut entries: Vec<Entry> = held.map(|own| own.entry).collect();
        entries.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        entries
    }

    pub fn held_bytes(&self) -> usize {
        let given: usize = self.given.iter().map(ByKey::capacity).sum();
        self.unsettled_bytes
            + self.unsettled.capacity() * size_of::<([u64; 2], Unsettled)>()
            + given * size_of::<([u64; 2], Timestamp)>()
    }

    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    pub fn take_events(&mut self) -> Vec<Entry> {
        std::mem::take(&mut self.events)
    }
}
