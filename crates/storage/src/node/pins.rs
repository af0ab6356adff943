//! The states that a node keeps readable for snapshots, and the bound on what they hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_model::limits::MIB;

use super::{Pin, Position, Refusal};
use crate::View;
use crate::engine::Pinned;

const MOST_PINS: usize = 1024;
/// One state can hold two.
const MOST_BUFFERS: usize = 3;
/// On top of the store's own size.
const SLACK_BYTES: u64 = 64 * MIB as u64;

#[derive(Default)]
pub(super) struct Pins {
    /// `None` once it has been ended, until its reader lets go.
    kept: BTreeMap<Pin, Option<Kept>>,
    made: u64,
}

struct Kept {
    view: Arc<dyn View>,
    position: Position,
    number: u64,
    store_bytes: u64,
}

impl Pins {
    pub fn keep(
        &mut self,
        pin: Pin,
        (view, position): (Arc<dyn View>, Position),
        store_bytes: u64,
    ) -> Result<(), Refusal> {
        if self.kept.len() >= MOST_PINS {
            return Err(Refusal::Busy);
        }
        self.made += 1;
        self.kept.insert(pin, Some(Kept { view, position, number: self.made, store_bytes }));
        Ok(())
    }

    pub fn get(&self, pin: Pin) -> Result<(Arc<dyn View>, Position), Refusal> {
        let kept = self.kept.get(&pin).ok_or(Refusal::Interrupted)?;
        kept.as_ref().map(|kept| (Arc::clone(&kept.view), kept.position)).ok_or(Refusal::Evicted)
    }

    /// The caller drops the view, after the lock: that may remove files.
    pub fn release(&mut self, pin: Pin) -> Option<Arc<dyn View>> {
        self.kept.remove(&pin)?.map(|kept| kept.view)
    }

    /// Ends the oldest, if they hold too much. One alone never does, unless the disk is full.
    pub fn evict(&mut self, pinned: Pinned, store_bytes: u64, full: bool) -> Option<Arc<dyn View>> {
        let live = || self.kept.values().flatten();
        let largest = live().map(|kept| kept.store_bytes).fold(store_bytes, u64::max);
        let too_much = pinned.buffers > MOST_BUFFERS || pinned.disk_bytes > largest + SLACK_BYTES;
        if !(too_much && live().count() > 1 || full && pinned.disk_bytes > 0) {
            return None;
        }
        let kept = self.kept.values_mut().filter(|kept| kept.is_some());
        kept.min_by_key(|kept| kept.as_ref().map(|kept| kept.number))?.take().map(|kept| kept.view)
    }
}
