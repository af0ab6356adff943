//! Looking after one of this server's nodes: rebuilding it when it is empty, damaged or rolled
//! back, and clearing dropped relations from it.
//!
//! A rebuild takes a new incarnation, and [copies](super::copy) each shard from every replica that is
//! not itself rebuilding. It runs whatever the healing settings say.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{OptionFuture, join_all};
use parking_lot::Mutex;
use quorate_model::{Failure, NodeId, Reason, Relation, RelationId, Shard, limits};
use quorate_storage::node::{Command, Floors, Health, Incarnation, NodeReport, Op, Refusal};
use tokio::time::Instant;

use super::copy::Copier;
use super::moves::Tended;
use super::{Moves, Repair};
use crate::extensions::ConsensusSlot;

use crate::pending::PATIENCE;
use crate::{CatalogCopy, Clock, Incarnations, Links, LocalNodes, Membership, Replicas, Throttle};

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const TEND_INTERVAL: Duration = Duration::from_millis(200);
/// How long accepting a loss waits for the rebuild to finish, before it leaves it running.
const ACCEPT_WAIT: Duration = Duration::from_secs(3);

pub struct Rebuilds {
    membership: Arc<Membership>,
    clock: Arc<Clock>,
    links: Arc<Links>,
    catalog: Arc<CatalogCopy>,
    incarnations: Arc<Incarnations>,
    local: Arc<LocalNodes>,
    replicas: Arc<Replicas>,
    throttle: Arc<Throttle>,
    repair: Arc<Repair>,
    moves: Arc<Moves>,
    consensus: ConsensusSlot,
    /// By node.
    states: Vec<Mutex<Rebuild>>,
}

/// What others may see of a node's rebuild, and do about it.
#[derive(Default)]
struct Rebuild {
    waits_for: String,
    /// An operator has allowed this incarnation to finish without its absent sources.
    loss_accepted: Option<Incarnation>,
}

/// The progress of one incarnation's rebuild.
struct Attempt {
    copier: Copier,
    /// A version of the catalog that has every relation from before the loss.
    catalog_at_loss: Option<u32>,
}

impl Rebuilds {
    pub(crate) fn new(repair: &Arc<Repair>, moves: Arc<Moves>, consensus: ConsensusSlot) -> Self {
        Self {
            membership: Arc::clone(&repair.membership),
            clock: Arc::clone(&repair.clock),
            links: Arc::clone(&repair.links),
            catalog: Arc::clone(&repair.catalog),
            incarnations: Arc::clone(&repair.incarnations),
            local: Arc::clone(&repair.local),
            replicas: Arc::clone(&repair.replicas),
            throttle: Arc::clone(&repair.throttle),
            repair: Arc::clone(repair),
            moves,
            consensus,
            states: (0..limits::NODES.max).map(|_| Mutex::default()).collect(),
        }
    }

    /// By node: what its rebuild waits for.
    pub(crate) fn notes(&self) -> Vec<String> {
        let nodes = self.membership.layout().nodes_ever(self.membership.id());
        nodes.map(|node| self.states[usize::from(node.index)].lock().waits_for.clone()).collect()
    }

    /// Gives a lost node its new incarnation, and tells the peers of any change at once.
    pub(crate) async fn watch_node(self: Arc<Self>, node: NodeId) {
        let mut last = None;
        loop {
            let report = self.local.node(node).report();
            self.incarnations.observe(node, &report);
            let known = self.incarnations.incarnation(node);
            if report.health == Health::Lost
                || (report.health != Health::Failed && known > report.incarnation)
            {
                // The time makes it greater than any incarnation that has been forgotten here.
                let incarnation = Incarnation((known.0 + 1).max(self.clock.now().0));
                if self.local.command(node, Command::BeginRebuild(incarnation)).await.is_ok() {
                    tracing::warn!("{} is rebuilding", self.membership.layout().node_name(node));
                    continue;
                }
            }
            let state = Some((
                report.health,
                report.full,
                report.congested,
                report.incarnation,
                report.rebuilt.len(),
            ));
            if std::mem::replace(&mut last, state) != state {
                self.links.announce_change();
            }
            self.links.tasks.tick(WATCH_INTERVAL).await;
        }
    }

    pub(crate) async fn maintain_node(self: Arc<Self>, node: NodeId) {
        let (mut attempt, mut tended) = (None::<Attempt>, Tended::default());
        loop {
            // In this task, so that a rebuild and a move never work on one shard at once.
            self.moves.tend(node, &mut tended).await;
            let report = self.local.node(node).report();
            let mut waits_for = String::new();
            if report.health == Health::Rebuilding
                && !self.incarnations.is_superseded(node, report.incarnation)
            {
                let incarnation = report.incarnation;
                attempt.take_if(|attempt| attempt.copier.incarnation != incarnation);
                let attempt = attempt.get_or_insert_with(|| Attempt {
                    copier: Copier::new(node, incarnation),
                    catalog_at_loss: None,
                });
                waits_for = self
                    .rebuild(attempt, &report)
                    .await
                    .err()
                    .map(|why| why.to_string())
                    .unwrap_or_default();
            }
            self.states[usize::from(node.index)].lock().waits_for = waits_for;
            let began = Instant::now();
            let dropped = self
                .local
                .node(node)
                .shards()
                .into_keys()
                .map(|shard| shard.relation)
                .find(|&relation| self.has_stored_drop(relation));
            match dropped {
                Some(relation)
                    if self.local.command(node, Command::Forget(relation)).await.is_ok() =>
                {
                    self.throttle.pace(began).await
                }
                _ => self.links.tasks.tick(TEND_INTERVAL).await,
            }
        }
    }

    fn has_stored_drop(&self, relation: RelationId) -> bool {
        let catalog = self.catalog.current();
        catalog.has_dropped(relation) && catalog.version() <= self.catalog.stored_version()
    }

    /// One pass over the shards that are not ready. The failure says what it waits for.
    async fn rebuild(&self, attempt: &mut Attempt, report: &NodeReport) -> Result<(), Failure> {
        let Copier { node, incarnation, .. } = attempt.copier;
        let catalog = Arc::clone(&self.catalog.current());
        let mut result = Ok(());
        for relation in catalog.relations() {
            let is_missing = |shard: &&Shard| {
                shard.copies().contains(&node) && !report.rebuilt.contains(&relation.at(shard).id)
            };
            for shard in relation.placement.shards().iter().filter(is_missing).collect::<Vec<_>>() {
                result = result.and(match relation.is_ordered() {
                    true => Err(waiting(format!("{} to be copied by consensus", relation.name))),
                    false => self.rebuild_shard(attempt, relation, shard).await,
                });
            }
        }
        // Relations may be created while it waits, and it has lost nothing of those.
        if result.is_err()
            && attempt.catalog_at_loss.is_none()
            && self.confirm_catalog(catalog.version()).await.is_ok()
        {
            attempt.catalog_at_loss = Some(catalog.version());
        }
        result?;

        // A relation that only an absent peer knows of could have had data on this node.
        if !self.loss_accepted(node, incarnation) {
            self.confirm_catalog(catalog.version()).await?;
        }
        self.local
            .command(node, Command::FinishRebuild(incarnation))
            .await
            .map_err(|why| self.membership.node_failure(node, why))?;
        tracing::info!("{} is rebuilt", self.membership.layout().node_name(node));
        self.links.announce_change();
        Ok(())
    }

    /// Makes sure that no later catalog had been committed. Either all peers or the leader can tell.
    async fn confirm_catalog(&self, version: u32) -> Result<(), Failure> {
        let confirms = |peer| async move {
            self.links.refresh(peer, Instant::now() + PATIENCE).await
                && self.links.with_report(peer, |report| report.catalog_version) <= Some(version)
        };
        let peers: Vec<_> = self.membership.established_others().collect();
        let answers = join_all(peers.iter().copied().map(confirms)).await;
        if let Some((peer, _)) = peers.into_iter().zip(answers).find(|(_, yes)| !yes) {
            let consensus = self.consensus.get().map(|consensus| consensus.catch_up());
            if OptionFuture::from(consensus).await != Some(true) {
                let name = self.membership.layout().name(peer);
                return Err(waiting(format!("the catalog of {name}")));
            }
        }

        if self.catalog.current().version() == version {
            Ok(())
        } else {
            Err(waiting("a new relation".to_owned()))
        }
    }

    async fn rebuild_shard(
        &self,
        attempt: &mut Attempt,
        relation: &Relation,
        own: &Shard,
    ) -> Result<(), Failure> {
        let Copier { node, incarnation, .. } = attempt.copier;
        let (shard, since) = (relation.at(own), own.since(node).unwrap_or(0));
        if own.is_newcomer(node) {
            // It has promised nothing yet that the old copies lack, and its move will fill it.
            self.repair.command(node, Command::Join(shard)).await?;
            let ready = Op::Adopt { floors: Floors::default(), finished: true, incarnation };
            return self.replicas.ask_or_fail(node, shard, ready).await.map(drop);
        }
        let (layout, mut absent) = (self.membership.layout(), None);
        let mut others_lost = own.nodes(own.serving().all()).any(|copy| !layout.contains(copy));
        for source in own.holders(layout).into_iter().filter(|&own| own != node) {
            match attempt.copier.copy_from(&self.repair, source, shard, &|_| Ok(())).await {
                Ok(true) => {}
                Ok(false) => others_lost = true,
                Err(why) => absent = absent.or(Some(why)),
            }
        }
        let no_source = !attempt.copier.has_source(shard);
        let is_new =
            since == 0 && attempt.catalog_at_loss.is_some_and(|version| relation.id.0 > version);
        if !is_new && !self.loss_accepted(node, incarnation) {
            if let Some(why) = absent {
                return Err(why.within("waiting for a source"));
            }
            if no_source {
                let name = self.membership.layout().node_name(node);
                let message = format!(
                    "no other copy of {} is left; `kvctl node accept-loss {name}` goes on without",
                    relation.name
                );
                return Err(Failure::new(Reason::TooFewCopies, message));
            }
            if others_lost && !self.local.node(node).report().possible_loss {
                let (name, relation) = (self.membership.layout().node_name(node), &relation.name);
                tracing::warn!(
                    "{name} was lost together with another copy of {relation}, so if any write was only on those copies, it is gone"
                );
                self.local
                    .command(node, Command::SetPossibleLoss(true))
                    .await
                    .map_err(|why| self.membership.node_failure(node, why))?;
            }
        }
        attempt.copier.finish(&self.repair, shard, since).await
    }

    /// Whether an operator has allowed a node's rebuild to finish without its absent sources.
    pub fn loss_accepted(&self, node: NodeId, incarnation: Incarnation) -> bool {
        self.states[usize::from(node.index)].lock().loss_accepted == Some(incarnation)
    }

    pub(crate) async fn accept_loss(&self, node: NodeId) -> Result<(), Failure> {
        let deadline = Instant::now() + ACCEPT_WAIT;
        let incarnation = || {
            Some(self.local.node(node).report()).filter(|report| {
                report.health != Health::Lost
                    && !self.incarnations.is_superseded(node, report.incarnation)
            })
        };
        self.links.wait_until(deadline, || incarnation().is_some()).await;
        let report =
            incarnation().ok_or_else(|| self.membership.node_failure(node, Refusal::Failed))?;
        if report.health == Health::Ready && !report.possible_loss {
            return Err(Failure::bad_input(format!(
                "{} is ready, and has no loss to accept",
                self.membership.layout().node_name(node)
            )));
        }
        self.local
            .command(node, Command::SetPossibleLoss(false))
            .await
            .map_err(|why| self.membership.node_failure(node, why))?;
        self.states[usize::from(node.index)].lock().loss_accepted = Some(report.incarnation);
        self.links
            .wait_until(deadline, || self.local.node(node).report().health == Health::Ready)
            .await;
        Ok(())
    }
}

fn waiting(what: String) -> Failure {
    Failure::new(Reason::TooFewCopies, format!("waiting for {what}"))
}
