//! The leader's part in changing the layout: it sees what has been done, and commits the next step.
//!
//! It keeps nothing that a new leader would need. The nodes do the copying, by the catalog alone, and
//! only a shard's own copies hold its move up. It guarantees that reads go over to new copies only once
//! each has said that it has the rows, and that old copies are let go only once they refuse the reads
//! of earlier stages and the new ones have said so again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, try_join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use quorate_model::{
    Catalog, Failure, LayoutStep, NodeId, Reason, Relation, ServerId, Shard, ShardAt, ShardId,
    Standing, Step,
};
use quorate_replication::{Headroom, Server};
use quorate_storage::node::{Answer, Op, Progress, Refusal};
use tokio::time::{Instant, sleep, timeout_at};

use crate::message::Work;
use crate::{Change, Member};

const INTERVAL: Duration = Duration::from_millis(100);
const IDLE_INTERVAL: Duration = Duration::from_millis(250);
const COMMIT_PATIENCE: Duration = Duration::from_secs(5);
/// A node works on one move at a time, and has the next ones ready.
const MOVES_FOR_A_NODE: usize = 4;
/// How long a new copy may fail to take writes, before its move is called off.
const SILENCE: Duration = Duration::from_millis(1500);
/// Before a shard whose move was called off tries again.
const REST: Duration = Duration::from_secs(5);
/// How long a node that has given its rows away stays for the snapshots that are being read from it.
const READERS_PATIENCE: Duration = Duration::from_secs(30);
const SURVEY_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) struct Mover {
    member: Arc<Member>,
    /// Each ends with the shard's next step, or with none if the shard has moved on.
    watches: FuturesUnordered<BoxFuture<'static, (ShardAt, Option<LayoutStep>)>>,
    watched: BTreeSet<ShardAt>,
    resting: BTreeMap<ShardId, Instant>,
    /// Since when each node that is leaving has had no copies.
    emptied: BTreeMap<NodeId, Instant>,
    headroom: Option<(Instant, Headroom)>,
}

impl Mover {
    pub fn new(member: &Arc<Member>) -> Self {
        let (watches, watched, resting, emptied, headroom) = Default::default();
        Self { member: Arc::clone(member), watches, watched, resting, emptied, headroom }
    }

    pub async fn run(mut self) {
        let server = Arc::clone(&self.member.server);
        loop {
            let catalog = Arc::clone(&server.catalog.current());
            if self.member.lead().is_none_or(|lead| lead.server() != server.id())
                || catalog.is_settled()
            {
                self = Self::new(&self.member);
                server.tasks.tick(IDLE_INTERVAL).await;
                continue;
            }
            self.survey_for_splits(&catalog).await;
            let mut steps = self.comings_and_goings(&catalog);
            steps.extend(self.beginnings(&catalog));
            self.watch_moves(&catalog);
            steps.extend(
                self.next_steps(if steps.is_empty() { INTERVAL } else { Duration::ZERO }).await,
            );
            if !steps.is_empty() {
                let change = Work::Change(Change::LayoutSteps(steps));
                if let Err(why) = self.member.submit(change, Instant::now() + COMMIT_PATIENCE).await
                {
                    tracing::debug!("the layout waits: {why}");
                    sleep(INTERVAL).await;
                }
            }
        }
    }

    async fn survey_for_splits(&mut self, catalog: &Catalog) {
        let mut shards = catalog.relations().flat_map(|relation| relation.placement.shards());
        if self.headroom.as_ref().is_none_or(|(at, _)| at.elapsed() > SURVEY_INTERVAL)
            && shards.any(|shard| shard.step.is_none() && shard.plan.len() > 1)
        {
            let headroom = Headroom::of(&self.member.server.survey().await);
            self.headroom = Some((Instant::now(), headroom));
        }
    }

    fn comings_and_goings(&mut self, catalog: &Catalog) -> Vec<LayoutStep> {
        let (member, Some(layout)) = (&self.member, catalog.layout()) else { return Vec::new() };
        let is_up = |node| check_new_copy(member, node).is_ok();
        let mut steps = catalog.admissions();
        steps.retain(|step| match *step {
            LayoutStep::Admit(server) => {
                member.state_of(server).is_some_and(|state| state.following && state.intact)
                    && layout.nodes(server).all(is_up)
            }
            LayoutStep::AdmitNode(node) => is_up(node),
            _ => false,
        });
        let leavers =
            layout.all_nodes().filter(|&node| layout.node_standing(node) == Standing::Leaving);
        let since = |node| (node, self.emptied.get(&node).copied().unwrap_or_else(Instant::now));
        self.emptied = leavers.filter(|&node| !catalog.has_copies_on(node)).map(since).collect();
        let is_empty = |node: NodeId| {
            let is_read =
                member.state_of(node.server).is_some_and(|own| own.pinned >> node.index & 1 == 1);
            self.emptied
                .get(&node)
                .is_some_and(|since| !is_read || since.elapsed() > READERS_PATIENCE)
        };

        for server in layout.servers() {
            if layout.standing(server) != Standing::Leaving {
                let leaving = layout
                    .nodes(server)
                    .filter(|&node| layout.node_standing(node) == Standing::Leaving);
                steps.extend(leaving.filter(|&node| is_empty(node)).map(LayoutStep::RetireNode));
            } else if layout.nodes(server).all(is_empty) && !member.configuration().involves(server)
            {
                steps.push(LayoutStep::Retire(server));
            }
        }
        steps
    }

    fn beginnings(&mut self, catalog: &Catalog) -> Vec<LayoutStep> {
        self.resting.retain(|_, until| Instant::now() < *until);
        let shards = || {
            catalog
                .all_placed()
                .flat_map(|own| own.placement.shards().iter().map(move |shard| (own, shard)))
        };
        let mut under_way: BTreeMap<NodeId, usize> = BTreeMap::new();
        let (server, mut headroom) = (
            &self.member.server,
            self.headroom.as_ref().map(|own| own.1.clone()).unwrap_or_default(),
        );
        for (relation, shard) in shards().filter(|(_, shard)| shard.step.is_some()) {
            headroom.take_for_split(relation, shard, server.layout()).ok();
            // One that waits for an absent copy must not keep others from their turn.
            let holders = shard.holders(server.layout());
            if holders.into_iter().all(|node| server.replicas.node_readable(node).is_ok()) {
                workers(shard)
                    .into_iter()
                    .for_each(|node| *under_way.entry(node).or_default() += 1);
            }
        }
        let mut steps = Vec::new();
        for (relation, shard) in
            shards().filter(|(_, shard)| shard.step.is_none() && !shard.plan.is_empty())
        {
            let (at, workers) = (relation.at(shard), workers(shard));
            let is_busy = |node| under_way.get(node) >= Some(&MOVES_FOR_A_NODE);
            if catalog.moves_are_paused() || workers.iter().any(is_busy) {
                continue;
            }
            let ready = self
                .check_can_begin(relation, shard)
                .and_then(|()| headroom.take_for_split(relation, shard, server.layout()));
            server.moves.note(at, None, 0, ready.as_ref().err());
            if ready.is_ok() && !self.resting.contains_key(&at.id) {
                workers.into_iter().for_each(|node| *under_way.entry(node).or_default() += 1);
                steps.push(LayoutStep::Advance(at));
            }
        }
        steps
    }

    /// A move that could not end would only hold up purging.
    fn check_can_begin(&self, relation: &Relation, shard: &Shard) -> Result<(), Failure> {
        let server = &self.member.server;
        let is_needed = |node: &NodeId| {
            !relation.is_ordered() || shard.plan.len() > 1 || shard.plan[0].nodes.contains(node)
        };
        for node in shard.holders(server.layout()).into_iter().filter(is_needed) {
            server
                .replicas
                .node_readable(node)
                .map_err(|why| server.membership.node_failure(node, why))?;
        }
        let mut workers = workers(shard).into_iter().filter(|&node| server.layout().contains(node));
        workers.try_for_each(|node| check_new_copy(&self.member, node))
    }

    fn watch_moves(&mut self, catalog: &Catalog) {
        for relation in catalog.all_placed() {
            for (place, shard) in relation.placement.shards().iter().enumerate() {
                let at = relation.at(shard);
                if shard.step.is_some() && self.watched.insert(at) {
                    let (member, relation) = (Arc::clone(&self.member), Arc::clone(relation));
                    self.watches.push(Box::pin(async move {
                        (at, watch(&member, &relation, &relation.placement.shards()[place]).await)
                    }));
                }
            }
        }
    }

    /// Waits for the first, and takes all that are ready with it.
    async fn next_steps(&mut self, patience: Duration) -> Vec<LayoutStep> {
        let (until, mut steps) = (Instant::now() + patience, Vec::new());
        if self.watches.is_empty() {
            sleep(patience).await;
        }
        let mut next = timeout_at(until, self.watches.next()).await.ok().flatten();
        while let Some((at, step)) = next {
            self.watched.remove(&at);
            if step == Some(LayoutStep::CallOff(at)) {
                self.resting.insert(at.id, Instant::now() + REST);
            }
            steps.extend(step);
            next = self.watches.next().now_or_never().flatten();
        }
        steps
    }
}

/// The nodes that must write rows for a shard's present step, or for its next.
fn workers(shard: &Shard) -> Vec<NodeId> {
    match (&shard.step, &shard.plan[..]) {
        (Some(Step::Copying(_)), _) => {
            shard.copies().iter().copied().filter(|&node| shard.is_newcomer(node)).collect()
        }
        (Some(Step::Switched(_)), _) => Vec::new(),
        (None, [only]) => {
            only.nodes.iter().copied().filter(|node| !shard.copies().contains(node)).collect()
        }
        _ => shard.copies().to_vec(),
    }
}

/// Whether a node takes writes, from every server that this one reaches.
fn check_new_copy(member: &Member, node: NodeId) -> Result<(), Failure> {
    let (server, layout) = (&member.server, member.server.layout());
    match server.replicas.node_alive(node) {
        Ok(()) | Err(Refusal::Busy) => {}
        Err(why) => return Err(server.membership.node_failure(node, why)),
    }
    let misses = |peer: &ServerId| {
        let knows_it =
            server.links.with_report(*peer, |report| report.servers_known > node.server.0);
        let state = member.state_of(*peer);
        state.is_some_and(|state| knows_it != Some(true) || !state.reaches(node.server))
    };
    server.membership.established_others().find(misses).map_or(Ok(()), |peer| {
        let why = format!("{} does not reach {}", layout.name(peer), layout.name(node.server));
        Err(Failure::new(Reason::TooFewCopies, why))
    })
}

async fn watch(member: &Member, relation: &Relation, shard: &Shard) -> Option<LayoutStep> {
    let (server, at) = (&member.server, relation.at(shard));
    let done = async {
        let index = member.log().applied_index();
        while let Err(why) = check_done(member, relation, shard, index).await {
            server.moves.note(at, None, 0, why.as_ref());
            sleep(INTERVAL).await;
        }
    };
    let over = async {
        let mut heard = Instant::now();
        while server.catalog.current().is_current(at) {
            // A split that has filled a disk must give the room back.
            let check = |node| match shard.is_copying() {
                true => check_new_copy(member, node).is_ok(),
                false => server.replicas.node_alive(node) != Err(Refusal::Full),
            };
            if workers(shard).into_iter().all(check) {
                heard = Instant::now();
            } else if heard.elapsed() > SILENCE {
                return Some(LayoutStep::CallOff(at));
            }
            sleep(INTERVAL).await;
        }
        None
    };
    tokio::select! {
        biased;
        step = over => step,
        () = done => Some(LayoutStep::Advance(at)),
    }
}

/// Whether a shard has done all that its stage asks for. `index` is of the log, from within that stage.
/// The failure is `None` while work goes on.
async fn check_done(
    member: &Member,
    relation: &Relation,
    shard: &Shard,
    index: u64,
) -> Result<(), Option<Failure>> {
    let (server, at) = (&member.server, relation.at(shard));
    let left = |copies| shard.nodes(copies).filter(|&node| server.layout().contains(node));
    let asked = match &shard.step {
        Some(Step::Copying(new)) => new,
        Some(Step::Switched(old)) => {
            let fence = |node| server.replicas.ask_or_fail(node, at, Op::FenceStage);
            try_join_all(left(old.all()).map(fence)).await?;
            shard.serving()
        }
        Some(Step::Splitting(_)) | None => shard.serving(),
    };
    let check = |node| async move {
        let (progress, since) =
            (progress_of(server, node, at).await?, shard.since(node).unwrap_or(0));
        // A copy that stays may be behind where the log was cut, and need those that are to leave.
        let least = if shard.is_copying() { index } else { 0 };
        let report = member.node_report(node);
        let follows_log = (report.as_ref())
            .is_some_and(|own| own.position.is_whole() && own.position.index >= least);
        let is_done = match shard.step {
            _ if relation.is_ordered() && !follows_log => {
                let full = report.filter(|own| own.full);
                return Err(full.map(|_| server.membership.node_failure(node, Refusal::Full)));
            }
            Some(Step::Splitting(_)) => progress.split == Some((at.stage, true)),
            Some(Step::Copying(_)) if !relation.is_ordered() => progress.is_whole(at.stage),
            _ => progress.is_whole(since),
        };
        is_done.then_some(()).ok_or(None)
    };
    try_join_all(left(asked.all()).map(check)).await.map(drop)
}

async fn progress_of(server: &Server, node: NodeId, shard: ShardAt) -> Result<Progress, Failure> {
    match server.replicas.ask_or_fail(node, shard, Op::Progress).await? {
        Answer::Progress(progress) => Ok(progress),
        _ => Err(crate::failure::garbled()),
    }
}
