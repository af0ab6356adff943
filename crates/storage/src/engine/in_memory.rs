//! The engine's twin for the simulator: a map that outlives its openings, and fails on demand.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_model::{KeyRange, Order};

use super::{Disk, Engine, Opened, Packed, Pairs, Pinned, StoreError, View};

/// What goes wrong with the next commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The sync fails, and the batch is lost.
    SyncLoses,
    /// The sync fails, though the batch is there at the next opening.
    SyncKeeps,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Room {
    #[default]
    Plenty,
    /// It counts as full, and takes what it is sent all the same, as a reserve lets a real disk.
    Reserve,
    None,
}

#[derive(Clone, Default)]
struct Contents {
    map: Arc<BTreeMap<Bytes, Bytes>>,
    commits: u64,
}

#[derive(Default)]
struct Platter {
    synced: Contents,
    /// A batch whose sync failed, and which the next opening finds all the same.
    unsynced: Option<Packed>,
    fault: Option<Fault>,
    room: Room,
    hung: bool,
    lost_data: bool,
}

/// Clones share one disk.
#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Mutex<Platter>>);

impl MemoryDisk {
    /// Another disk with what this one has synced, as a backup would have it.
    #[must_use]
    pub fn copy(&self) -> Self {
        Self(Arc::new(Mutex::new(Platter {
            synced: self.0.lock().synced.clone(),
            ..Platter::default()
        })))
    }

    pub fn inject(&self, fault: Option<Fault>) {
        self.0.lock().fault = fault;
    }

    pub fn set_room(&self, room: Room) {
        self.0.lock().room = room;
    }

    /// Nothing here can block, so it is for the [`Runner`](crate::Runner) to wait while this is set.
    pub fn set_hung(&self, hung: bool) {
        self.0.lock().hung = hung;
    }

    pub fn is_hung(&self) -> bool {
        self.0.lock().hung
    }

    /// Loses an entry, and leaves no sign of it.
    pub fn lose(&self, key: &[u8]) {
        Arc::make_mut(&mut self.0.lock().synced.map).remove(key);
    }

    /// What it has synced.
    pub fn view(&self) -> Box<dyn View> {
        Box::new(self.0.lock().synced.clone())
    }
}

impl Disk for MemoryDisk {
    fn open(&self) -> Result<Opened, StoreError> {
        let mut platter = self.0.lock();
        if let Some(batch) = platter.unsynced.take() {
            platter.synced.apply(batch);
        }
        Ok(Opened {
            engine: Arc::new(MemoryEngine { disk: self.clone(), poisoned: false.into() }),
            lost_data: platter.lost_data,
        })
    }

    fn set_aside(&self) -> Result<(), StoreError> {
        *self.0.lock() = Platter::default();
        Ok(())
    }

    /// Nothing is kept.
    fn clear_aside(&self) {}

    fn has_room(&self) -> bool {
        self.0.lock().room == Room::Plenty
    }
}

struct MemoryEngine {
    disk: MemoryDisk,
    poisoned: AtomicBool,
}

impl Engine for MemoryEngine {
    fn view(&self) -> Box<dyn View> {
        self.disk.view()
    }

    fn commit(&self, batch: Packed) -> Result<(), StoreError> {
        let mut platter = self.disk.0.lock();
        self.check()?;
        if platter.room == Room::None {
            return Err(StoreError::Full);
        }
        if let Some(fault) = platter.fault.take() {
            self.poisoned.store(true, Relaxed);
            platter.unsynced = (fault == Fault::SyncKeeps).then_some(batch);
            return Err(StoreError::Failed("the sync failed".into()));
        }
        platter.synced.apply(batch);
        platter.lost_data = false;
        Ok(())
    }

    fn commits(&self) -> u64 {
        self.disk.0.lock().synced.commits
    }

    fn disk_bytes(&self) -> u64 {
        self.disk
            .0
            .lock()
            .synced
            .map
            .iter()
            .map(|(key, value)| (key.len() + value.len()) as u64)
            .sum()
    }

    /// A map keeps nothing of what was removed.
    fn reclaim(&self) {}

    fn check(&self) -> Result<(), StoreError> {
        if self.poisoned.load(Relaxed) {
            return Err(StoreError::Failed("an earlier write to the disk failed".into()));
        }
        Ok(())
    }

    fn pinned(&self) -> Pinned {
        Pinned::default()
    }

    fn note_loss(&self) {
        self.disk.0.lock().lost_data = true;
    }
}

impl Contents {
    fn apply(&mut self, batch: Packed) {
        let map = Arc::make_mut(&mut self.map);
        for place in batch.places() {
            if let Some(range) = batch.removed_range(&place) {
                map.retain(|key, _| !range.contains(key));
                continue;
            }
            let (key, value) = batch.change(place);
            match value {
                Some(value) => map.insert(key, value),
                None => map.remove(&key),
            };
        }
        self.commits += 1;
    }
}

impl View for Contents {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.map.get(key).cloned())
    }

    fn scan(&self, range: &KeyRange, order: Order) -> Pairs {
        if range.is_empty() {
            return Box::new(std::iter::empty());
        }
        let (map, mut start) = (Arc::clone(&self.map), Bound::Included(range.start.clone()));
        let mut end = range.end.clone().map_or(Bound::Unbounded, Bound::Excluded);
        Box::new(std::iter::from_fn(move || {
            let mut left = map.range::<Bytes, _>((start.as_ref(), end.as_ref()));
            let (next, passed) = match order {
                Order::Ascending => (left.next(), &mut start),
                Order::Descending => (left.next_back(), &mut end),
            };
            let (key, value) = next?;
            *passed = Bound::Excluded(key.clone());
            Some(Ok((key.clone(), value.clone())))
        }))
    }
}
