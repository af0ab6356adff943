//! Watching this data centre's disks for what they don't report themselves.
//!
//! A disk that hangs gives no error, so a store is *stalled* while a commit has waited for some
//! beats. Beats are counted, rather than time, so that a frozen process does not blame its disks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use quorate_model::{Failure, NodeId, Reason};
use tokio::time::sleep;

use crate::{DataCentre, Table, books};

const BEAT: Duration = Duration::from_millis(250);
/// After this many, a leader gives way. That harms nobody if the disk was only slow.
const SLOW_BEATS: u32 = 6;
/// After this many, requests stop counting on the store.
const STALLED_BEATS: u32 = 12;

/// For the ledger and then each node: the beats since a waiting commit last moved.
pub(crate) struct Stalls(Vec<AtomicU32>);

impl Stalls {
    pub fn new(nodes: usize) -> Self {
        Self((0..=nodes).map(|_| AtomicU32::new(0)).collect())
    }
}

impl DataCentre {
    pub fn ledger_is_slow(&self) -> bool {
        self.stalls.0[0].load(SeqCst) >= SLOW_BEATS
    }

    pub(crate) fn is_stalled(&self, own: NodeId) -> bool {
        self.stalls.0[usize::from(own.index) + 1].load(SeqCst) >= STALLED_BEATS
    }

    pub(crate) fn ledger_stall(&self) -> Option<Failure> {
        let waited = self.stalls.0[0].load(SeqCst) * BEAT;
        self.ledger_is_slow().then(|| {
            let (name, seconds) = (self.layout.name(self.id), waited.as_secs());
            let why =
                format!("the disk of {name}'s own store hangs: a write has waited {seconds} s");
            Failure::new(Reason::NotReady, why)
        })
    }

    pub(crate) async fn watch_for_stalls(self: Arc<Self>) {
        let mut seen = vec![None; self.stalls.0.len()];
        loop {
            sleep(BEAT).await;
            let nodes = self.nodes.iter().map(|node| node.progress());
            let progress = [self.ledger.progress()].into_iter().chain(nodes);
            for (store, (progress, seen)) in progress.zip(&mut seen).enumerate() {
                let stuck = progress.is_some() && std::mem::replace(seen, progress) == progress;
                let before = self.stalls.0[store].load(SeqCst);
                let beats = if stuck { before.saturating_add(1) } else { 0 };
                self.stalls.0[store].store(beats, SeqCst);
                if (before >= STALLED_BEATS) != (beats >= STALLED_BEATS) {
                    self.announce_stall(store, stuck);
                }
            }
            if let Some(why) =
                self.ledger_stall().filter(|_| self.stalls.0[0].load(SeqCst) >= STALLED_BEATS)
            {
                self.clock.give_up_waiting(why);
            }
        }
    }

    fn announce_stall(&self, store: usize, stalled: bool) {
        let name = match store.checked_sub(1) {
            Some(index) => self.layout.node_name(NodeId { dc: self.id, index: index as u8 }),
            None => format!("{}/ledger", self.layout.name(self.id)),
        };
        tracing::warn!("the disk of {name} {}", if stalled { "hangs" } else { "works again" });
        self.announce_change();
    }

    /// Writes what is known in memory back into a ledger that has lost it. Raft's log can't be, so
    /// consensus is told as it is of a rollback.
    pub(crate) async fn refill_lost_ledger(self: Arc<Self>) {
        let mut owed = false;
        loop {
            sleep(BEAT).await;
            if self.ledger.has_unacknowledged_loss() {
                self.ledger_losses.fetch_add(1, SeqCst);
                self.ledger.acknowledge_loss();
                self.announce_change();
                owed = true;
            }
            if owed {
                let _no_older_one_lands_later =
                    (self.installing_catalog.lock().await, self.switching_node.lock().await);
                let batch = vec![
                    books::entry(Table::Started, &()),
                    books::entry(Table::MemoryLost, &()),
                    books::entry(Table::Ceiling, &self.clock.ceiling_in_reach()),
                    books::entry(Table::Catalog, &**self.catalog()),
                    books::entry(Table::Disabled, &self.disabled.load(SeqCst)),
                ];
                owed = self.commit(batch).await.is_err() || self.save_roster().await.is_err();
            }
        }
    }
}
