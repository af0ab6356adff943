//! Reading a shard from any of its replicas. All that have reached an index hold the same rows.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quorate_model::{Failure, NodeId, Page, Reason, Relation, ServerId, ShardId};
use quorate_replication::message::Lane;
use quorate_storage::node::{At, Health, NodeReport, Op, Position, Refusal};
use smallvec::SmallVec;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::RETRY;
use crate::Member;
use crate::failure::dropped;
use crate::message::{NodeAnswer, NodeQuestion, NodeReply, Question};

/// How much longer than its round trip a replica may take, before the next is asked too.
const HEDGE: Duration = Duration::from_millis(100);
const BULK_HEDGE: Duration = Duration::from_secs(3);

/// The last refusal of each node.
pub(crate) type Refusals = BTreeMap<NodeId, Refusal>;

impl Member {
    /// The round trip to a server. Through a third, it is a guess.
    pub(crate) fn distance(&self, server: ServerId) -> Duration {
        let hop = self.next_hop(server).unwrap_or(server);
        self.server.links.round_trip(hop) * if hop == server { 1 } else { 2 }
    }

    /// The copies that are worth asking, best first. Why the others are not goes into `refusals`.
    pub(crate) fn candidates(
        &self,
        relation: &Relation,
        shard: ShardId,
        refusals: &mut Refusals,
    ) -> SmallVec<[NodeId; 8]> {
        let Some(shard) = relation.placement.shard(shard.index) else { return SmallVec::new() };
        let mut copies: SmallVec<[NodeId; 8]> = shard.nodes(shard.serving().all()).collect();
        copies.retain(|node| {
            self.may_serve(*node).map_err(|why| refusals.insert(*node, why)).is_ok()
        });
        let following = |server| self.state_of(server).is_some_and(|state| state.following);
        copies.sort_by_key(|node| (!following(node.server), self.distance(node.server)));
        copies
    }

    /// Only what will not pass by itself in a moment counts here.
    fn may_serve(&self, node: NodeId) -> Result<(), Refusal> {
        if !self.server.layout().contains(node) {
            return Err(Refusal::Unreachable);
        }
        let judge = |report: &NodeReport, disabled| match report.health {
            _ if disabled => Err(Refusal::Disabled),
            Health::Failed => Err(report.failure()),
            Health::Lost => Err(Refusal::Rebuilding),
            _ if report.position.is_copying() => Err(Refusal::Behind),
            _ => Ok(()),
        };
        if node.server == self.server.id() {
            let readable = self.nodes.readable[usize::from(node.index)].borrow().is_ok();
            let disabled = self.server.local.is_disabled(node);
            return if readable && !disabled {
                Ok(())
            } else {
                judge(&self.server.local.node(node).report(), disabled)
            };
        }
        if !self.server.links.reaches(node.server) {
            return self.next_hop(node.server).map(drop).ok_or(Refusal::Unreachable);
        }
        let verdict = self.server.links.with_report(node.server, |report| {
            let disabled = report.disabled >> node.index & 1 == 1;
            report.nodes.get(usize::from(node.index)).map(|own| judge(own, disabled))
        });
        verdict.flatten().unwrap_or(Err(Refusal::Unreachable))
    }

    pub(crate) async fn ask_nodes(
        &self,
        server: ServerId,
        question: NodeQuestion,
        lane: Lane,
        deadline: Instant,
    ) -> NodeReply {
        if server == self.server.id() {
            let answer = timeout_at(deadline, self.answer_for_nodes(question, false)).await;
            return answer.unwrap_or(Err((Refusal::Silent, u64::MAX)));
        }
        let patience = deadline.saturating_duration_since(Instant::now());
        Box::pin(self.ask(server, lane, &Question::Nodes(question), patience)).await.unwrap_or_else(
            |why| match why.reason {
                Reason::Timeout => Err((Refusal::Silent, u64::MAX)),
                Reason::Overloaded => Err((Refusal::Backlogged, u64::MAX)),
                _ => Err((Refusal::Unreachable, u64::MAX)),
            },
        )
    }

    pub(crate) async fn read_node(
        &self,
        node: NodeId,
        shard: ShardId,
        op: Op,
        at: At,
        lane: Lane,
        deadline: Instant,
    ) -> Result<(Page, Position), Refusal> {
        let question = NodeQuestion::Read { node: node.index, shard, op, at };
        match self.ask_nodes(node.server, question, lane, deadline).await {
            Ok(NodeAnswer::Page(page, position)) => Ok((page, position)),
            Ok(_) => Err(Refusal::Interrupted),
            Err((why, _)) => Err(why),
        }
    }

    /// Asks the best copy, and then the next whenever one refuses or is slow. It gives up once the
    /// relation has moved, so that the caller goes by the new placement.
    pub(crate) async fn read_any(
        &self,
        relation: &Relation,
        shard: ShardId,
        op: Op,
        at: At,
        lane: Lane,
        deadline: Instant,
    ) -> Result<(Page, Position), Failure> {
        let (mut refusals, hedge) =
            (Refusals::new(), if lane == Lane::Bulk { BULK_HEDGE } else { HEDGE });
        loop {
            let mut rest = self.candidates(relation, shard, &mut refusals).into_iter();
            let (hopeless, mut asked) = (rest.len() == 0, FuturesUnordered::new());
            loop {
                let mut next_at = deadline;
                if let Some(node) = rest.next() {
                    let read = self.read_node(node, shard, op.clone(), at, lane, deadline);
                    asked.push(async move { (node, read.await) });
                    refusals.insert(node, Refusal::Silent);
                    next_at = Instant::now() + hedge + self.distance(node.server);
                }
                let answer = if rest.len() == 0 {
                    Ok(asked.next().await)
                } else {
                    timeout_at(next_at, asked.next()).await
                };
                match answer {
                    Ok(Some((_, Ok(page)))) => return Ok(page),
                    Ok(Some((_, Err(Refusal::UnknownRelation)))) => return Err(dropped()),
                    Ok(Some((node, Err(why)))) => drop(refusals.insert(node, why)),
                    Ok(None) => break,
                    Err(_) => {}
                }
            }
            if hopeless
                || self.server.catalog.moved(relation).is_some()
                || Instant::now() + RETRY >= deadline
            {
                return Err(self.no_copy(relation, shard, &refusals));
            }
            sleep_until(Instant::now() + RETRY).await;
        }
    }

    pub(crate) fn no_copy(
        &self,
        relation: &Relation,
        shard: ShardId,
        refusals: &Refusals,
    ) -> Failure {
        let copies = relation.placement.copies(shard.index).iter();
        let refused: Vec<_> =
            copies.filter_map(|node| Some((*node, *refusals.get(node)?))).collect();
        let busy =
            refused.iter().any(|(_, why)| matches!(why, Refusal::Busy | Refusal::Backlogged));
        let notes: Vec<String> = refused
            .into_iter()
            .map(|(node, why)| self.server.membership.node_failure(node, why).to_string())
            .collect();
        Failure::new(
            if busy { Reason::Overloaded } else { Reason::TooFewCopies },
            format!(
                "no up-to-date copy of a part of {} answers ({})",
                relation.name,
                notes.join(", ")
            ),
        )
    }
}
