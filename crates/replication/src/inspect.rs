//! What an operator can see of the cluster, and do to a node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use quorate_model::{
    Catalog, Failure, Key, Micros, NodeId, Record, Relation, RelationId, ServerId, ShardAt,
    ShardId, Timestamp,
};
use quorate_storage::node::{Answer, Health, Op, Refusal};
use tokio::time::{Instant, timeout_at};

use crate::message::{
    Call, Details, Lane, MoveNote, NodeAction, Report, Return, ShardHealth, Size, Traffic,
};
use crate::{Server, ledger};

/// A frozen peer must not hold up the status that would show it.
const SURVEY_PATIENCE: Duration = Duration::from_secs(1);

/// The cluster as one server sees it, by server.
pub struct Survey(pub BTreeMap<ServerId, ServerSurvey>);

pub struct ServerSurvey {
    /// Why there are none, if the server did not answer.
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
    /// Of one copy, if every shard's is known.
    pub size: Option<Size>,
}

/// What one copy holds for a key.
pub type CopyHolds = (NodeId, Result<Option<Record>, Refusal>);

impl Survey {
    pub fn details(&self) -> impl Iterator<Item = &Details> {
        self.0.values().filter_map(|server| server.details.as_ref().ok())
    }

    /// Added up over the servers that answered.
    pub fn traffic(&self) -> BTreeMap<RelationId, Traffic> {
        let mut sums: BTreeMap<RelationId, Traffic> = BTreeMap::new();
        for (relation, own) in self.details().flat_map(|details| &details.traffic) {
            let sum = sums.entry(*relation).or_default();
            *sum = Traffic { reads: sum.reads + own.reads, writes: sum.writes + own.writes };
        }
        sums
    }

    /// What all servers know of each move, added up.
    pub fn moves(&self) -> BTreeMap<ShardAt, MoveNote> {
        let mut notes: BTreeMap<ShardAt, MoveNote> = BTreeMap::new();
        for (shard, own) in self.details().flat_map(|details| &details.moves) {
            let note = notes.entry(*shard).or_default();
            note.copied_bytes += own.copied_bytes;
            if note.waits_for.is_empty() {
                note.waits_for.clone_from(&own.waits_for);
            }
        }
        notes
    }

    /// The latest that any server knows of each shard.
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
        let add = |sum: Size, health: Option<&ShardHealth>| {
            let Size { records, bytes } = health?.size?;
            Some(Size { records: sum.records + records, bytes: sum.bytes + bytes })
        };
        Self {
            size: own().try_fold(Size::default(), add),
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

impl Server {
    pub(crate) fn report(&self) -> Report {
        let stalled = self.layout().nodes(self.id()).filter(|&node| self.watchdog.is_stalled(node));
        Report {
            wall: self.clock.wall(),
            wall_jumped: self.clock.has_jumped(),
            leaving: self.heartbeat.is_leaving(),
            catalog_version: self.catalog.stored_version(),
            catalog_in_use: self.catalog.current().version(),
            latest_level: Catalog::LATEST_LEVEL,
            servers_known: self.layout().servers_ever().count() as u16,
            ledger_full: !self.ledger.has_room(),
            nodes: self.local.reports(),
            disabled: self.local.disabled_bits(),
            stalled: stalled.fold(0, |bits, node| bits | 1 << node.index),
            consensus: self.consensus.get().map(|own| own.state()).unwrap_or_default(),
        }
    }

    /// This server alone.
    pub fn details(&self) -> Details {
        let clock = self.clock.check().err().map(|why| why.to_string());
        let ledger =
            self.ledger.trouble().map(ledger::failure).or_else(|| self.watchdog.ledger_stall());
        let own = ledger.map(|why| why.to_string()).into_iter();
        let own = own.chain(self.host.get().and_then(|host| host.problem()));
        let consensus = self.consensus.get().map(|own| own.problems()).unwrap_or_default();
        Details {
            report: self.report(),
            problems: clock.into_iter().chain(own).chain(consensus).collect(),
            links: self
                .layout()
                .servers_ever()
                .map(|server| {
                    self.links
                        .reaches(server)
                        .then(|| self.links.round_trip(server).as_micros() as u64)
                })
                .collect(),
            hints: self.hints.backlogs().filter(|(_, bytes)| *bytes > 0).collect(),
            rebuild_notes: self.rebuilds.notes(),
            shards: self.repair.health(),
            release: env!("CARGO_PKG_VERSION").to_owned(),
            spare_bytes: self
                .layout()
                .nodes_ever(self.id())
                .map(|node| self.local.node(node).spare_bytes())
                .collect(),
            moves: self.moves.notes(),
            traffic: self.host.get().map(|host| host.traffic()).unwrap_or_default(),
        }
    }

    /// When it returns, this server's requests go by reports that are as fresh as the survey.
    pub async fn survey(self: &Arc<Self>) -> Survey {
        let survey = |server| async move { (server, self.survey_one(server).await) };
        Survey(join_all(self.layout().servers().map(survey)).await.into_iter().collect())
    }

    async fn survey_one(self: &Arc<Self>, server: ServerId) -> ServerSurvey {
        let patience = SURVEY_PATIENCE + self.links.round_trip(server);
        let (details, _) = tokio::join!(biased; self.call_any(server, Lane::Control, Call::Details, patience), self.links.refresh(server, Instant::now() + patience));
        let details = match details {
            Ok(Return::Details(details)) if !details.report.leaving => Ok(*details),
            _ => Err(self.links.problem(server)),
        };
        let mut report = if server == self.id() {
            Some(self.report())
        } else {
            self.links.with_report(server, Report::clone)
        };
        for (node, own) in self
            .layout()
            .nodes_ever(server)
            .zip(report.iter_mut().flat_map(|report| &mut report.nodes))
        {
            if own.health != Health::Failed
                && self.incarnations.is_superseded(node, own.incarnation)
            {
                (own.health, own.rebuilt) = (Health::Lost, Vec::new());
            }
        }
        ServerSurvey { details, report, clock_offset_us: self.links.clock_offset_us(server) }
    }

    /// Asks every copy, and mends none.
    pub async fn locate(
        &self,
        relation: &Relation,
        key: &Key,
        deadline: Instant,
    ) -> Vec<CopyHolds> {
        let own = relation.shard_with(key);
        let (copies, shard) = (own.copies(), relation.at(own));
        let holds = |&node| async move {
            let get = self.replicas.ask(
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
        join_all(copies.iter().map(holds)).await
    }

    /// Acts on a node in any server. When it returns, this home goes by the change.
    pub async fn change_node(
        self: &Arc<Self>,
        node: NodeId,
        action: NodeAction,
        deadline: Instant,
    ) -> Result<(), Failure> {
        let patience = deadline.saturating_duration_since(Instant::now());
        self.call_any(
            node.server,
            Lane::Control,
            Call::ChangeNode { node: node.index, action },
            patience,
        )
        .await?;
        self.links.refresh(node.server, deadline).await;
        Ok(())
    }

    pub(crate) async fn change_own_node(
        &self,
        node: NodeId,
        action: NodeAction,
    ) -> Result<(), Failure> {
        if action == NodeAction::AcceptLoss {
            return self.rebuilds.accept_loss(node).await;
        }
        self.local.set_disabled(node, action == NodeAction::Disable).await?;
        tracing::info!(
            "{} is {}",
            self.layout().node_name(node),
            if self.local.is_disabled(node) { "disabled" } else { "enabled" }
        );
        self.links.announce_change();
        Ok(())
    }
}
