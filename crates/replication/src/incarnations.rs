//! What is known of every node's incarnation and progress.
//!
//! Each header carries the incarnations that its sender knows, and an answer from a superseded one
//! is void. So a write acknowledged by a node that was then wiped can't be completed by a replica
//! that the wiped node has already copied from. Raising a node's incarnation is also how anyone who
//! finds it rolled back makes it rebuild.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_model::{Failure, NodeId, Standing, limits};
use quorate_storage::node::{Health, Incarnation, NodeReport, Run};
use quorate_storage::{Ledger, Table};

use crate::{ByServer, CatalogCopy, Clock, Links, Membership, ledger};

const SAVE_INTERVAL: Duration = Duration::from_secs(1);

type Seen = BTreeMap<NodeId, (Incarnation, Run)>;

pub struct Incarnations {
    membership: Arc<Membership>,
    clock: Arc<Clock>,
    links: Arc<Links>,
    catalog: Arc<CatalogCopy>,
    ledger: Arc<Ledger>,
    /// By node.
    known: ByServer<[AtomicU64; limits::NODES.max]>,
    /// Those above zero, for headers. It is never behind `known`.
    rebuilt: Mutex<Arc<[(NodeId, Incarnation)]>>,
    /// For those that are news since the start: the latest version of the catalog that had been heard of.
    learned_at: Mutex<BTreeMap<NodeId, u32>>,
    /// The nodes that are known to have the incarnation with which they joined, and so have lost nothing.
    as_joined: Mutex<BTreeSet<NodeId>>,
    /// The furthest that each node was seen to have got.
    seen: Mutex<Seen>,
    unsaved: AtomicBool,
    /// Held while a copy is taken and queued, so that an older copy never lands on a newer.
    saving: Mutex<()>,
    /// A peer has superseded one of this server's nodes, though the ledger saw nothing wrong with it.
    rolled_back: AtomicBool,
    /// How often the ledger has lost something since the start.
    ledger_losses: AtomicU32,
}

impl Incarnations {
    pub(crate) fn load(
        membership: Arc<Membership>,
        clock: Arc<Clock>,
        links: Arc<Links>,
        catalog: Arc<CatalogCopy>,
        ledger: Arc<Ledger>,
    ) -> Result<Self, Failure> {
        let (stored, seen): (Vec<(NodeId, Incarnation)>, Seen) =
            ledger::load(&ledger, Table::Incarnations)?.unwrap_or_default();
        let incarnations = Self {
            known: ByServer::new(|| std::array::from_fn(|_| AtomicU64::new(0))),
            rebuilt: Mutex::default(),
            learned_at: Mutex::default(),
            as_joined: Mutex::default(),
            seen: Mutex::new(seen),
            unsaved: false.into(),
            saving: Mutex::new(()),
            rolled_back: false.into(),
            ledger_losses: 0.into(),
            membership,
            clock,
            links,
            catalog,
            ledger,
        };
        incarnations.learn(&stored);
        incarnations.learned_at.lock().clear();
        incarnations.as_joined.lock().clear();
        Ok(incarnations)
    }

    fn cell(&self, node: NodeId) -> Option<&AtomicU64> {
        self.known[node.server].get(usize::from(node.index))
    }

    pub(crate) fn incarnation(&self, node: NodeId) -> Incarnation {
        Incarnation(self.cell(node).map_or(0, |cell| cell.load(SeqCst)))
    }

    /// The incarnation that a node had when the catalog was at `version`, or a lower one if it may have
    /// had another since.
    pub(crate) fn incarnation_at(&self, node: NodeId, version: u32) -> Incarnation {
        let known = self.incarnation(node);
        let is_later = self.learned_at.lock().get(&node).is_some_and(|learned| *learned > version);
        if is_later { Incarnation::default() } else { known }
    }

    /// Its incarnation, unless that is known not to have come of a loss.
    pub(crate) fn last_loss(&self, node: NodeId) -> Option<Incarnation> {
        let known = self.incarnation(node);
        (known.0 > 0 && !self.as_joined.lock().contains(&node)).then_some(known)
    }

    /// The nodes whose incarnation is not the founding one.
    pub(crate) fn rebuilt(&self) -> Arc<[(NodeId, Incarnation)]> {
        Arc::clone(&self.rebuilt.lock())
    }

    /// Says whether any of it was news.
    pub(crate) fn learn(&self, incarnations: &[(NodeId, Incarnation)]) -> bool {
        let is_news = |(node, new): &(NodeId, Incarnation)| {
            self.cell(*node).is_some_and(|cell| cell.load(SeqCst) < new.0)
        };
        if !incarnations.iter().any(is_news) {
            return false;
        }

        let at_peer = |peer| self.links.with_report(peer, |report| report.catalog_version);
        let version = self
            .membership
            .others()
            .filter_map(at_peer)
            .fold(self.catalog.current().version(), u32::max);
        let mut rebuilt = self.rebuilt.lock();
        for (node, new) in incarnations.iter().filter(|told| is_news(told)) {
            self.learned_at.lock().insert(*node, version);
            match self.membership.layout().node_standing(*node) {
                Standing::Joining => self.as_joined.lock().insert(*node),
                _ => self.as_joined.lock().remove(node),
            };
            self.cell(*node).map(|cell| cell.fetch_max(new.0, SeqCst));
        }
        let (layout, named) = (self.membership.layout(), rebuilt.iter().chain(incarnations));
        let nodes: BTreeSet<NodeId> = named
            .map(|(node, _)| *node)
            .filter(|&node| !layout.node_standing(node).is_gone())
            .collect();
        let all = nodes.into_iter().map(|node| (node, self.incarnation(node)));
        *rebuilt = all.filter(|(_, known)| known.0 > 0).collect();
        self.unsaved.store(true, SeqCst);
        true
    }

    pub(crate) fn entry(&self) -> (Bytes, Option<Bytes>) {
        ledger::entry(Table::Incarnations, &(self.rebuilt(), &*self.seen.lock()))
    }

    /// Whether a greater incarnation of the node is known, which voids all that this one says.
    pub fn is_superseded(&self, node: NodeId, incarnation: Incarnation) -> bool {
        self.incarnation(node) > incarnation
    }

    /// Rises when the ledger turns out to lack what it once had: it is damaged, or a peer has seen more
    /// of this server than it remembers itself, and so it is as much out of date as the nodes.
    pub fn memory_losses(&self) -> u32 {
        u32::from(self.rolled_back.load(SeqCst)) + self.ledger_losses()
    }

    /// Those of them at which the ledger was replaced.
    pub fn ledger_losses(&self) -> u32 {
        self.ledger_losses.load(SeqCst)
    }

    pub(crate) fn note_ledger_loss(&self) {
        self.ledger_losses.fetch_add(1, SeqCst);
    }

    pub(crate) fn notice_rollback(&self, told: &[(NodeId, Incarnation)]) {
        let superseded = |&(node, incarnation): &(NodeId, Incarnation)| {
            node.server == self.membership.id() && incarnation > self.incarnation(node)
        };
        if told.iter().any(superseded) {
            self.rolled_back.store(true, SeqCst);
        }
    }

    /// Voids an incarnation. The node rebuilds as soon as it hears of it.
    pub(crate) fn supersede(&self, node: NodeId, incarnation: Incarnation) {
        // The time makes it greater than any incarnation that this server has forgotten, too.
        if self.learn(&[(node, Incarnation((incarnation.0 + 1).max(self.clock.now().0)))]) {
            self.links.announce_change();
        }
    }

    /// Checks a node's history against what was seen of it. The report must have been made after the
    /// last one that was passed here.
    pub(crate) fn observe(&self, node: NodeId, report: &NodeReport) {
        self.learn(&[(node, report.incarnation)]);
        if matches!(report.health, Health::Lost | Health::Failed)
            || self.is_superseded(node, report.incarnation)
        {
            return;
        }
        let mut seen = self.seen.lock();
        let earlier =
            seen.get(&node).copied().filter(|(incarnation, _)| *incarnation == report.incarnation);
        if earlier.is_some_and(|(_, run)| !report.history.includes(run)) {
            drop(seen);
            tracing::warn!(
                "{} has been rolled back, and must rebuild",
                self.membership.layout().node_name(node)
            );
            self.supersede(node, report.incarnation);
        } else if let Some(run) =
            report.history.latest().filter(|run| earlier != Some((report.incarnation, *run)))
        {
            seen.insert(node, (report.incarnation, run));
            self.unsaved.store(true, SeqCst);
        }
    }

    pub(crate) async fn save(&self) -> Result<(), Failure> {
        let saved = {
            let _saving = self.saving.lock();
            self.unsaved.store(false, SeqCst);
            ledger::commit(&self.ledger, vec![self.entry()])
        };
        saved.await.inspect_err(|_| self.unsaved.store(true, SeqCst))
    }

    pub(crate) async fn keep_saved(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SAVE_INTERVAL).await;
            if self.unsaved.load(SeqCst) {
                // The ledger reports its own trouble, and the next turn tries again.
                self.save().await.ok();
            }
        }
    }
}
