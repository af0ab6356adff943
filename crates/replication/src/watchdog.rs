//! Watching this server's disks for what they don't report themselves.
//!
//! A disk that hangs gives no error, so a store is *stalled* while a commit has waited for some
//! beats. Beats are counted, rather than time, so that a frozen process does not blame its disks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use quorate_model::{Failure, NodeId, Reason, limits};
use quorate_storage::Ledger;

use crate::{Clock, Links, LocalNodes, Membership};

pub(crate) const BEAT: Duration = Duration::from_millis(250);
/// After this many, a leader gives way. That harms nobody if the disk was only slow.
const SLOW_BEATS: u32 = 6;
/// After this many, requests stop counting on the store.
const STALLED_BEATS: u32 = 12;

pub struct Watchdog {
    membership: Arc<Membership>,
    clock: Arc<Clock>,
    links: Arc<Links>,
    ledger: Arc<Ledger>,
    local: Arc<LocalNodes>,
    /// For the ledger and then each node: the beats since a waiting commit last moved.
    stalls: Vec<AtomicU32>,
}

impl Watchdog {
    pub(crate) fn new(
        membership: Arc<Membership>,
        clock: Arc<Clock>,
        links: Arc<Links>,
        ledger: Arc<Ledger>,
        local: Arc<LocalNodes>,
    ) -> Self {
        let stalls = (0..=limits::NODES.max).map(|_| AtomicU32::new(0)).collect();
        Self { membership, clock, links, ledger, local, stalls }
    }

    pub fn ledger_is_slow(&self) -> bool {
        self.stalls[0].load(SeqCst) >= SLOW_BEATS
    }

    pub(crate) fn is_stalled(&self, own: NodeId) -> bool {
        self.stalls[usize::from(own.index) + 1].load(SeqCst) >= STALLED_BEATS
    }

    pub(crate) fn ledger_stall(&self) -> Option<Failure> {
        let waited = self.stalls[0].load(SeqCst) * BEAT;
        self.ledger_is_slow().then(|| {
            let (name, seconds) =
                (self.membership.layout().name(self.membership.id()), waited.as_secs());
            let why =
                format!("the disk of {name}'s own store hangs: a write has waited {seconds} s");
            Failure::new(Reason::NotReady, why)
        })
    }

    pub(crate) async fn watch_for_stalls(self: Arc<Self>) {
        let mut seen = vec![None; self.stalls.len()];
        loop {
            self.links.tasks.tick(BEAT).await;
            let of_node =
                |node: NodeId| (usize::from(node.index) + 1, self.local.node(node).progress());
            for (store, progress) in
                [(0, self.ledger.progress())].into_iter().chain(self.local.ids().map(of_node))
            {
                let seen = &mut seen[store];
                let stuck = progress.is_some() && std::mem::replace(seen, progress) == progress;
                let before = self.stalls[store].load(SeqCst);
                let beats = if stuck { before.saturating_add(1) } else { 0 };
                self.stalls[store].store(beats, SeqCst);
                if (before >= STALLED_BEATS) != (beats >= STALLED_BEATS) {
                    self.announce_stall(store, stuck);
                }
            }
            if let Some(why) =
                self.ledger_stall().filter(|_| self.stalls[0].load(SeqCst) >= STALLED_BEATS)
            {
                self.clock.give_up_waiting(why);
            }
        }
    }

    fn announce_stall(&self, store: usize, stalled: bool) {
        let name = match store.checked_sub(1) {
            Some(index) => self
                .membership
                .layout()
                .node_name(NodeId { server: self.membership.id(), index: index as u8 }),
            None => format!("{}/ledger", self.membership.layout().name(self.membership.id())),
        };
        tracing::warn!("the disk of {name} {}", if stalled { "hangs" } else { "works again" });
        self.links.announce_change();
    }
}
