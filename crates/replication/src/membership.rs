//! The servers of the cluster, and which of them this one is.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;
use quorate_model::voters::{self, Voters};
use quorate_model::{Catalog, DcId, Failure, Layout, NodeId, Reason, ServerId, Standing};
use quorate_storage::node::Refusal;

use crate::{Changes, Signal};

pub struct Membership {
    id: ServerId,
    /// All since the start. They are few, and so any of them can be borrowed with no lock.
    layouts: boxcar::Vec<Layout>,
    latest: AtomicUsize,
    adopting: Mutex<()>,
    changed: Signal,
    first_voters: Voters,
}

impl Membership {
    pub(crate) fn new(id: ServerId, layout: Layout, first_catalog: &Catalog) -> Self {
        // Before feature level 2, every server of a new cluster voted.
        let first_voters =
            first_catalog.layout().map_or_else(|| layout.founders().collect(), voters::first);
        let (layouts, adopting) = (boxcar::vec![layout], Mutex::new(()));
        Self { id, layouts, latest: 0.into(), adopting, changed: Signal::default(), first_voters }
    }

    pub fn id(&self) -> ServerId {
        self.id
    }

    /// This server's data centre.
    pub fn home(&self) -> DcId {
        self.layout().dc_of(self.id)
    }

    /// The latest that is known here, which is never older than the catalog's.
    pub fn layout(&self) -> &Layout {
        &self.layouts[self.latest.load(SeqCst)]
    }

    /// Goes by a layout, unless a later one is known.
    pub fn adopt(&self, layout: &Layout) {
        let _adopting = self.adopting.lock();
        if layout.epoch > self.layout().epoch {
            self.latest.store(self.layouts.push(layout.clone()), SeqCst);
            self.changed.raise();
        }
    }

    /// Signals whenever the layout has changed.
    pub fn changes(&self) -> Changes {
        self.changed.subscribe()
    }

    /// Returns once the layout meets a condition.
    pub async fn until(&self, condition: impl Fn(&Layout) -> bool) {
        let mut changes = self.changes();
        while !condition(self.layout()) {
            changes.changed().await;
        }
    }

    /// Those with which the Raft log began.
    pub fn first_voters(&self) -> &Voters {
        &self.first_voters
    }

    /// The other servers.
    pub fn others(&self) -> impl Iterator<Item = ServerId> {
        self.layout().servers().filter(|&server| server != self.id)
    }

    /// Those of them that are not still joining. Nothing waits for one that is.
    pub fn established_others(&self) -> impl Iterator<Item = ServerId> {
        self.others().filter(|&server| self.layout().standing(server) != Standing::Joining)
    }

    pub fn node_failure(&self, node: NodeId, why: Refusal) -> Failure {
        Failure::new(Reason::TooFewCopies, format!("{}: {why}", self.layout().node_name(node)))
    }
}
