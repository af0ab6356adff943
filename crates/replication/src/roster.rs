//! What is known of every node's incarnation and progress.
//!
//! Each header carries the incarnations that its sender knows, and an answer from a superseded one
//! is void. So a write acknowledged by a node that was then wiped can't be completed by a replica
//! that the wiped node has already copied from. Raising a node's incarnation is also how anyone who
//! finds it rolled back makes it rebuild.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_model::{Failure, Layout, NodeId};
use quorate_storage::Ledger;
use quorate_storage::node::{Health, Incarnation, NodeReport, Run};

use crate::{DataCentre, Table, books};

const SAVE_INTERVAL: Duration = Duration::from_secs(1);

type Seen = BTreeMap<NodeId, (Incarnation, Run)>;

pub(crate) struct Roster {
    incarnations: Vec<Vec<AtomicU64>>,
    /// The furthest that each node was seen to have got.
    seen: Mutex<Seen>,
    unsaved: AtomicBool,
    /// Held while a copy is taken and queued, so that an older copy never lands on a newer.
    saving: Mutex<()>,
}

impl Roster {
    pub fn load(ledger: &Ledger, layout: &Layout) -> Result<Self, Failure> {
        let (known, seen): (Vec<(NodeId, Incarnation)>, Seen) =
            books::load(ledger, Table::Roster)?.unwrap_or_default();
        let incarnations =
            layout.ids().map(|dc| layout.nodes(dc).map(|_| AtomicU64::new(0)).collect()).collect();
        let roster = Self {
            incarnations,
            seen: Mutex::new(seen),
            unsaved: false.into(),
            saving: Mutex::new(()),
        };
        roster.learn(&known);
        Ok(roster)
    }

    fn cell(&self, node: NodeId) -> Option<&AtomicU64> {
        self.incarnations.get(node.dc.index())?.get(usize::from(node.index))
    }

    pub fn incarnation(&self, node: NodeId) -> Incarnation {
        Incarnation(self.cell(node).map_or(0, |cell| cell.load(SeqCst)))
    }

    pub fn supersedes(&self, node: NodeId, incarnation: Incarnation) -> bool {
        self.incarnation(node) > incarnation
    }

    /// The nodes whose incarnation is not the founding one.
    pub fn rebuilt(&self) -> Vec<(NodeId, Incarnation)> {
        let nodes = self.incarnations.iter().zip(0..).flat_map(|(nodes, dc)| {
            (0..nodes.len() as u8).map(move |index| NodeId { dc: quorate_model::DcId(dc), index })
        });
        nodes.map(|node| (node, self.incarnation(node))).filter(|(_, known)| known.0 > 0).collect()
    }

    /// Says whether any of it was news.
    pub fn learn(&self, incarnations: &[(NodeId, Incarnation)]) -> bool {
        let raises = |(node, new): &&(NodeId, Incarnation)| {
            self.cell(*node).is_some_and(|cell| {
                cell.load(SeqCst) < new.0 && cell.fetch_max(new.0, SeqCst) < new.0
            })
        };
        let news = incarnations.iter().filter(raises).count() > 0;
        if news {
            self.unsaved.store(true, SeqCst);
        }
        news
    }

    pub fn entry(&self) -> (Bytes, Option<Bytes>) {
        books::entry(Table::Roster, &(self.rebuilt(), &*self.seen.lock()))
    }
}

impl DataCentre {
    /// Whether a greater incarnation of the node is known, which voids all that this one says.
    pub fn is_superseded(&self, node: NodeId, incarnation: Incarnation) -> bool {
        self.roster.supersedes(node, incarnation)
    }

    /// Rises when the ledger turns out to lack what it once had: it is damaged, or a peer has seen more
    /// of this data centre than it remembers itself, and so it is as much out of date as the nodes.
    pub fn memory_losses(&self) -> u32 {
        u32::from(self.rolled_back.load(SeqCst)) + self.ledger_losses()
    }

    /// Those of them at which the ledger was replaced.
    pub fn ledger_losses(&self) -> u32 {
        self.ledger_losses.load(SeqCst)
    }

    pub(crate) fn notice_rollback(&self, told: &[(NodeId, Incarnation)]) {
        let condemned = |&(node, incarnation): &(NodeId, Incarnation)| {
            node.dc == self.id && incarnation > self.roster.incarnation(node)
        };
        if told.iter().any(condemned) {
            self.rolled_back.store(true, SeqCst);
        }
    }

    /// Voids an incarnation. The node rebuilds as soon as it hears of it.
    pub(crate) fn condemn(&self, node: NodeId, incarnation: Incarnation) {
        // The time makes it greater than any incarnation that this data centre has forgotten, too.
        if self.roster.learn(&[(node, Incarnation((incarnation.0 + 1).max(self.clock.now().0)))]) {
            self.announce_change();
        }
    }

    /// Checks a node's history against what was seen of it. The report must have been made after the
    /// last one that was passed here.
    pub(crate) fn observe(&self, node: NodeId, report: &NodeReport) {
        self.roster.learn(&[(node, report.incarnation)]);
        if matches!(report.health, Health::Lost | Health::Failed)
            || self.is_superseded(node, report.incarnation)
        {
            return;
        }
        let mut seen = self.roster.seen.lock();
        let earlier =
            seen.get(&node).copied().filter(|(incarnation, _)| *incarnation == report.incarnation);
        if earlier.is_some_and(|(_, run)| !report.history.includes(run)) {
            drop(seen);
            tracing::warn!(
                "{} has been rolled back, and must rebuild",
                self.layout.node_name(node)
            );
            self.condemn(node, report.incarnation);
        } else if let Some(run) =
            report.history.latest().filter(|run| earlier != Some((report.incarnation, *run)))
        {
            seen.insert(node, (report.incarnation, run));
            self.roster.unsaved.store(true, SeqCst);
        }
    }

    pub(crate) fn observe_own(&self, node: NodeId) -> NodeReport {
        let report = self.node(node).report();
        self.observe(node, &report);
        report
    }

    pub(crate) async fn save_roster(&self) -> Result<(), Failure> {
        let saved = {
            let _saving = self.roster.saving.lock();
            self.roster.unsaved.store(false, SeqCst);
            self.commit(vec![self.roster.entry()])
        };
        saved.await.inspect_err(|_| self.roster.unsaved.store(true, SeqCst))
    }

    pub(crate) async fn keep_roster(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SAVE_INTERVAL).await;
            if self.roster.unsaved.load(SeqCst) {
                // The ledger reports its own trouble, and the next turn tries again.
                self.save_roster().await.ok();
            }
        }
    }
}
