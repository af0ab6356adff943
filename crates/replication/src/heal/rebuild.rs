//! Looking after one of this server's nodes: rebuilding it when it is empty, damaged or rolled
//! back, and clearing dropped relations from it.
//!
//! A rebuild takes a new incarnation, has each source record that durably, adopts the source's fence,
//! and copies from it. A shard is ready again once every replica that is not itself rebuilding has
//! been copied from, and only then takes their seals: one source may have lost rows that another
//! has. A rebuild runs whatever the healing settings say.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{OptionFuture, join_all};
use parking_lot::Mutex;
use quorate_model::{
    Failure, Guarantee, Key, NodeId, Reason, Relation, RelationId, ServerId, ShardId,
};
use quorate_storage::node::{
    Answer, Command, Floors, Health, Incarnation, NodeReport, Op, Refusal,
};
use tokio::time::Instant;

use super::Repair;
use super::pull::{Mode, Pull};
use crate::extensions::ConsensusSlot;
use crate::message::{Call, Lane};
use crate::pending::{PATIENCE, unexpected};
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

/// The progress of one incarnation's rebuild. After a restart it is redone, at the cost of digests.
struct Attempt {
    node: NodeId,
    incarnation: Incarnation,
    recorded_by: BTreeSet<ServerId>,
    copied: BTreeMap<ShardId, Copied>,
    /// A version of the catalog that has every relation from before the loss.
    catalog_at_loss: Option<u32>,
}

/// How far one shard has come.
#[derive(Default)]
struct Copied {
    /// With the floors that each had.
    sources: BTreeMap<NodeId, Floors>,
    /// Those that were copied from before some rows were discarded, and may have them.
    to_restore_from: BTreeSet<NodeId>,
}

impl Rebuilds {
    pub(crate) fn new(repair: &Arc<Repair>, consensus: ConsensusSlot) -> Self {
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
            consensus,
            states: repair.membership.own_nodes().map(|_| Mutex::default()).collect(),
        }
    }

    /// By node: what its rebuild waits for.
    pub(crate) fn notes(&self) -> Vec<String> {
        self.states.iter().map(|state| state.lock().waits_for.clone()).collect()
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
        let mut attempt: Option<Attempt> = None;
        loop {
            let report = self.local.node(node).report();
            let mut waits_for = String::new();
            if report.health == Health::Rebuilding
                && !self.incarnations.is_superseded(node, report.incarnation)
            {
                let incarnation = report.incarnation;
                attempt.take_if(|attempt| attempt.incarnation != incarnation);
                let attempt = attempt.get_or_insert_with(|| Attempt {
                    node,
                    incarnation,
                    recorded_by: BTreeSet::new(),
                    copied: BTreeMap::new(),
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
                .relations()
                .into_iter()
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
        let Attempt { node, incarnation, .. } = *attempt;
        let catalog = Arc::clone(&self.catalog.current());
        let mut result = Ok(());
        for relation in catalog.relations() {
            let held = |shard: &ShardId| relation.placement.copies(shard.index).contains(&node);
            let missing: Vec<_> = relation
                .shards()
                .filter(|shard| held(shard) && !report.rebuilt.contains(shard))
                .collect();
            for shard in missing {
                result = result.and(match relation.guarantee {
                    Guarantee::Serializable => {
                        Err(waiting(format!("{} to be copied by consensus", relation.name)))
                    }
                    _ => self.rebuild_shard(attempt, relation, shard).await,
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
        let answers = join_all(self.membership.others().map(confirms)).await;
        if let Some((peer, _)) = self.membership.others().zip(answers).find(|(_, yes)| !yes) {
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
        shard: ShardId,
    ) -> Result<(), Failure> {
        let Attempt { node, incarnation, .. } = *attempt;
        let (mut absent, mut others_lost) = (None, false);
        for &source in
            relation.placement.copies(shard.index).iter().filter(|&&source| source != node)
        {
            if attempt.copied.entry(shard).or_default().sources.contains_key(&source) {
                continue;
            }
            match self.copy_from(attempt, source, shard).await {
                Ok(true) => {}
                Ok(false) => others_lost = true,
                Err(why) => absent = absent.or(Some(why)),
            }
        }
        let no_source = attempt.copied.get(&shard).is_none_or(|own| own.sources.is_empty());
        let is_new = attempt.catalog_at_loss.is_some_and(|version| relation.id.0 > version);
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
                    "{name} was lost together with another copy of {relation}, so a write that only they had is gone"
                );
                self.local
                    .command(node, Command::SetPossibleLoss(true))
                    .await
                    .map_err(|why| self.membership.node_failure(node, why))?;
            }
        }
        let floors = self.reconcile_sources(attempt, shard).await?;
        self.replicas
            .ask_or_fail(node, shard, Op::Adopt { floors, finished: true, incarnation })
            .await
            .map(drop)
    }

    /// Gives the floors that the node may take, once it has all that any source's seal promises.
    async fn reconcile_sources(
        &self,
        attempt: &mut Attempt,
        shard: ShardId,
    ) -> Result<Floors, Failure> {
        let Attempt { node, incarnation, .. } = *attempt;
        // After a failure here the shard starts over, which digests make cheap.
        let Copied { sources, to_restore_from } = attempt.copied.remove(&shard).unwrap_or_default();
        let floors = sources.values().copied().fold(Floors::default(), Floors::join);

        // Tombstones are dropped only once all have sealed. A source that has not was rolled back,
        // and may have given rows that were deleted.
        if let Some((&source, _)) = sources.iter().find(|(_, own)| own.sealed < floors.dropped) {
            let known = self.incarnations.incarnation(source);
            return Err(match self.replicas.ask_or_fail(source, shard, Op::Floors).await? {
                Answer::Floors(own, _) if own.sealed < floors.dropped => {
                    self.repair.supersede_for_missed_purge(source, known)
                }
                _ => self.membership.node_failure(source, Refusal::Interrupted),
            });
        }

        for source in to_restore_from {
            let mut pull = Pull::new(
                &self.repair,
                (node, incarnation),
                source,
                shard,
                Key::new(),
                Mode::Restore,
            );
            pull.run(None).await?;
        }
        Ok(floors)
    }

    /// Says whether it copied. A source that is itself rebuilding is passed over.
    async fn copy_from(
        &self,
        attempt: &mut Attempt,
        source: NodeId,
        shard: ShardId,
    ) -> Result<bool, Failure> {
        let Attempt { node, incarnation, .. } = *attempt;
        if !attempt.recorded_by.contains(&source.server) {
            self.incarnations.learn(&[(node, incarnation)]);
            if source.server == self.membership.id() {
                self.incarnations.save().await?;
            } else {
                self.links
                    .call(source.server, Lane::Bulk, Call::RecordIncarnations, PATIENCE)
                    .await?;
            }
            attempt.recorded_by.insert(source.server);
        }
        let floors = match self.replicas.ask(source, shard, Op::Floors, Lane::Bulk).await {
            Ok(Answer::Floors(floors, _)) => floors,
            Ok(_) => return Err(unexpected()),
            Err(Refusal::Rebuilding) => return Ok(false),
            Err(why) => return Err(self.membership.node_failure(source, why)),
        };
        let fence = Floors { fence: floors.fence, ..Floors::default() };
        self.replicas
            .ask_or_fail(node, shard, Op::Adopt { floors: fence, finished: false, incarnation })
            .await?;

        let mut pull =
            Pull::new(&self.repair, (node, incarnation), source, shard, Key::new(), Mode::Rebuild);
        let pulled = pull.run(None).await;
        let copied = attempt.copied.entry(shard).or_default();
        if pull.discarded {
            copied.to_restore_from.extend(copied.sources.keys());
        }
        pulled?;
        copied.sources.insert(source, floors.join(pull.floors));
        Ok(true)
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
