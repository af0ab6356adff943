//! What an operator can see of the cluster, and do to a node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::join_all;
use quorate_model::{DcId, Failure, Key, Micros, NodeId, Record, Relation, ShardId, Timestamp};
use quorate_storage::node::{Answer, Health, Op, Refusal};
use tokio::time::{Instant, timeout_at};

use crate::message::{Call, Details, Lane, NodeAction, Report, Return, ShardHealth};
use crate::{DataCentre, HealedRows, Table, books};

/// A frozen peer must not hold up the status that would show it.
const SURVEY_PATIENCE: Duration = Duration::from_secs(1);

/// The cluster as one data centre sees it, by data centre.
pub struct Survey(pub Vec<DcSurvey>);

pub struct DcSurvey {
    /// Why there are none, if the data centre did not answer.
    pub details: Result<Details, String>,
    /// Its latest report, however old. A superseded node shows as lost.
    pub report: Option<Report>,
    /// How far its wall clock is ahead of the home's, in microseconds.
    pub clock_offset_us: i64,
}

#[derive(Debug, Default)]
pub struct RelationHealth {
    pub agreed_at: Option<Micros>,
    pub purged_to: Timestamp,
    pub purge_due_since: Option<Micros>,
    pub purge_held_by: BTreeSet<NodeId>,
}

/// What one copy holds for a key.
pub type CopyHolds = (NodeId, Result<Option<Record>, Refusal>);

impl Survey {
    pub fn details(&self) -> impl Iterator<Item = &Details> {
        self.0.iter().filter_map(|dc| dc.details.as_ref().ok())
    }

    /// The latest that any data centre knows of each shard.
    pub fn shards(&self) -> BTreeMap<ShardId, ShardHealth> {
        let mut shards: BTreeMap<ShardId, ShardHealth> = BTreeMap::new();
        for (shard, health) in self.details().flat_map(|details| &details.shards) {
            let known = shards.entry(*shard).or_default();
            let agreed_at = known.agreed_at.max(health.agreed_at);
            if health.checked_at >= known.checked_at {
                *known = health.clone();
            }
            known.agreed_at = agreed_at;
        }
        shards
    }
}

impl RelationHealth {
    /// A relation is as healthy as its worst shard.
    pub fn of(relation: &Relation, shards: &BTreeMap<ShardId, ShardHealth>) -> Self {
        let own = || relation.shards().map(|shard| shards.get(&shard));
        let due = || own().flatten().filter(|health| health.purge_due_since.is_some());
        Self {
            agreed_at: own().map(|health| health?.agreed_at).min().flatten(),
            purged_to: own()
                .flatten()
                .map(|health| health.purged_to)
                .filter(|to| *to > Timestamp::ZERO)
                .min()
                .unwrap_or_default(),
            purge_due_since: due().filter_map(|health| health.purge_due_since).min(),
            purge_held_by: own()
                .flatten()
                .flat_map(|health| health.absent.iter().copied())
                .collect(),
        }
    }
}

impl DataCentre {
    /// This data centre alone.
    pub fn details(&self) -> Details {
        let clock = self.clock.check().err().map(|why| why.to_string());
        let ledger = self.ledger.trouble().map(books::failure).or_else(|| self.ledger_stall());
        let own = ledger.map(|why| why.to_string()).into_iter();
        let own = own.chain(self.problem_source.get().and_then(|source| source()));
        let consensus = self.consensus.get().map(|own| own.problems()).unwrap_or_default();
        Details {
            report: self.report(),
            problems: clock.into_iter().chain(own).chain(consensus).collect(),
            links: self
                .layout
                .ids()
                .map(|dc| self.reaches(dc).then(|| self.round_trip(dc).as_micros() as u64))
                .collect(),
            hints: self.healing.hints.backlogs().filter(|(_, bytes)| *bytes > 0).collect(),
            rebuild_notes: self
                .healing
                .rebuilds
                .iter()
                .map(|rebuild| rebuild.lock().waits_for.clone())
                .collect(),
            shards: self
                .healing
                .shards
                .lock()
                .iter()
                .map(|(shard, health)| (*shard, health.clone()))
                .collect(),
        }
    }

    /// When it returns, this data centre's requests go by reports that are as fresh as the survey.
    pub async fn survey(self: &Arc<Self>) -> Survey {
        Survey(join_all(self.layout.ids().map(|dc| self.survey_one(dc))).await)
    }

    async fn survey_one(self: &Arc<Self>, dc: DcId) -> DcSurvey {
        let patience = SURVEY_PATIENCE + self.round_trip(dc);
        let (details, _) = tokio::join!(biased; self.call_any(dc, Lane::Control, Call::Details, patience), self.refresh(dc, Instant::now() + patience));
        let details = match details {
            Ok(Return::Details(details)) if !details.report.leaving => Ok(*details),
            _ => Err(self.link_problem(dc)),
        };
        let mut report =
            if dc == self.id { Some(self.report()) } else { self.with_report(dc, Report::clone) };
        for (node, own) in
            self.layout.nodes(dc).zip(report.iter_mut().flat_map(|report| &mut report.nodes))
        {
            if own.health != Health::Failed && self.is_superseded(node, own.incarnation) {
                (own.health, own.rebuilt) = (Health::Lost, Vec::new());
            }
        }
        DcSurvey { details, report, clock_offset_us: self.clock_offset_us(dc) }
    }

    /// How far a peer's wall clock is ahead of this one. Zero if it has never answered.
    pub fn clock_offset_us(&self, peer: DcId) -> i64 {
        let known = self.with_report(peer, |_| ()).is_some();
        if known { self.link(peer).contact.lock().wall - self.clock.offset() } else { 0 }
    }

    pub fn healed_rows(&self) -> &HealedRows {
        &self.healing.rows
    }

    /// The shards of a relation that this data centre looks after now, and has checked.
    pub fn tended_shards(&self, relation: &Relation) -> Vec<ShardHealth> {
        let own: Vec<_> =
            relation.shards().filter(|&shard| self.looks_after(relation, shard)).collect();
        let shards = self.healing.shards.lock();
        own.iter().filter_map(|shard| shards.get(shard).cloned()).collect()
    }

    /// For the shards that consensus compares.
    pub fn note_agreement(&self, shard: ShardId, at: Micros) {
        let mut shards = self.healing.shards.lock();
        let health = shards.entry(shard).or_default();
        (health.checked_at, health.agreed_at) = (at, Some(at));
    }

    /// Asks every copy, and mends none.
    pub async fn locate(
        &self,
        relation: &Relation,
        key: &Key,
        deadline: Instant,
    ) -> Vec<CopyHolds> {
        let shard = relation.shard_of(key);
        let holds = |&node| async move {
            let get = self.ask(
                node,
                shard,
                Op::Get { keys: [key.clone()].into(), bytes: 0 },
                Lane::Requests,
            );
            let record =
                timeout_at(deadline, get).await.unwrap_or(Err(Refusal::Silent)).map(|answer| {
                    match answer {
                        Answer::Page(mut page) => page.entries.pop().map(|entry| entry.record),
                        _ => None,
                    }
                });
            (node, record)
        };
        join_all(relation.placement.copies(shard.index).iter().map(holds)).await
    }

    /// Acts on a node in any data centre. When it returns, this home goes by the change.
    pub async fn change_node(
        self: &Arc<Self>,
        node: NodeId,
        action: NodeAction,
        deadline: Instant,
    ) -> Result<(), Failure> {
        let patience = deadline.saturating_duration_since(Instant::now());
        self.call_any(
            node.dc,
            Lane::Control,
            Call::ChangeNode { node: node.index, action },
            patience,
        )
        .await?;
        self.refresh(node.dc, deadline).await;
        Ok(())
    }

    pub(crate) async fn change_own_node(
        &self,
        node: NodeId,
        action: NodeAction,
    ) -> Result<(), Failure> {
        if action == NodeAction::AcceptLoss {
            return self.accept_loss(node).await;
        }
        let _switching = self.switching_node.lock().await;
        let disabled = self.disabled.load(SeqCst) & !(1 << node.index)
            | u64::from(action == NodeAction::Disable) << node.index;
        self.commit(vec![books::entry(Table::Disabled, &disabled)]).await?;
        self.disabled.store(disabled, SeqCst);
        tracing::info!(
            "{} is {}",
            self.layout.node_name(node),
            if self.is_disabled(node) { "disabled" } else { "enabled" }
        );
        self.announce_change();
        Ok(())
    }
}
