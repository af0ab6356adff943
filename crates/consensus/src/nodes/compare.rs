//! Comparing the copies of serializable shards, and having those that differ copy their rows again.
//!
//! They follow one log, so only a fault makes them differ: a row that an engine has lost, or a history
//! that was given up. Each node stops at the same index for as long as it takes to add up its digests.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use quorate_model::{Failure, NodeId, Reason, Relation, ShardId};
use quorate_replication::message::Lane;
use quorate_storage::node::{Answer, Ordered, RECEIPTS, Refusal};
use tokio::time::{Instant, sleep};

use super::comparison::{Comparison, Digests, Finding};
use super::holders;
use crate::Member;
use crate::message::{NodeAnswer, NodeQuestion};

const INTERVAL: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(5);
/// For an index that no node has passed, and that the log soon reaches.
const TRIES: usize = 4;
/// For the comparisons of a repair to include every copy. It starts anew while a node copies.
const REPAIR_PATIENCE: Duration = Duration::from_secs(5);
const REPAIR_POLL: Duration = Duration::from_millis(100);

/// What this member's comparisons have shown.
#[derive(Default)]
pub(super) struct Compared {
    /// The last index at which all the copies of a shard agreed.
    agreed: BTreeMap<ShardId, u64>,
    /// Copies differ, and it could do nothing about that.
    pub problem: Option<String>,
}

impl Member {
    pub(super) async fn keep_comparing(self: Arc<Self>) {
        loop {
            sleep(INTERVAL).await;
            if self.own_lead().is_some() {
                self.compare_and_mend().await;
            } else {
                self.nodes.compared.lock().problem = None;
            }
        }
    }

    /// Returns once all the copies of a serializable shard have been seen to agree.
    pub async fn repair(&self, relation: &Arc<Relation>, shard: ShardId) -> Result<(), Failure> {
        let mut since = Instant::now();
        while self.server.catalog.current().by_id(relation.id).is_some() {
            let began = self.server.clock.now();
            let comparison = self.compare(vec![(Arc::clone(relation), shard)]).await;
            let failure = match comparison.finding(relation, shard) {
                Finding::Agreed => {
                    self.server.repair.note_comparison(
                        shard,
                        began,
                        true,
                        comparison.size(relation, shard),
                    );
                    break;
                }
                Finding::Absent(node, why) => {
                    if why == Refusal::Indexing || self.is_copying_soundly(node) {
                        since = Instant::now();
                    }
                    self.server.membership.node_failure(node, why).within("a copy took no part")
                }
                Finding::Wrong(_) | Finding::Undecided => {
                    self.compare_and_mend().await;
                    Failure::new(Reason::TooFewCopies, "its copies differ, and could not be mended")
                }
            };
            if since.elapsed() > REPAIR_PATIENCE || !self.reaches_all_of(relation, shard) {
                return Err(failure);
            }
            sleep(REPAIR_POLL).await;
        }
        Ok(())
    }

    fn reaches_all_of(&self, relation: &Relation, shard: ShardId) -> bool {
        relation
            .placement
            .copies(shard.index)
            .iter()
            .all(|node| self.next_hop(node.server).is_some())
    }

    /// Whether a node copies its rows, and every shard has a source.
    fn is_copying_soundly(&self, node: NodeId) -> bool {
        let has_source = |(relation, shard): &(Arc<Relation>, ShardId)| {
            !self.candidates(relation, *shard, &mut Default::default()).is_empty()
        };
        let copying = self.node_report(node).is_some_and(|report| report.position.is_copying());
        copying
            && self.server.replicas.node_alive(node).is_ok()
            && self.shards_of(node).iter().all(has_source)
    }

    async fn compare_and_mend(&self) {
        let mut shards = self.ordered_shards();
        shards.retain(|(relation, _)| relation.id != RECEIPTS);
        let (began, comparison) = (self.server.clock.now(), self.compare(shards).await);
        let (mut mending, mut problem) = (false, None);
        for (relation, shard) in &comparison.shards {
            let (finding, size) =
                (comparison.finding(relation, *shard), comparison.size(relation, *shard));
            self.server.repair.note_comparison(*shard, began, finding == Finding::Agreed, size);
            match finding {
                Finding::Agreed => {
                    self.nodes.compared.lock().agreed.insert(*shard, comparison.index);
                }
                Finding::Wrong(nodes) if !mending && comparison.can_spare(&nodes) => {
                    mending = true;
                    for node in nodes {
                        let name = self.server.layout().node_name(node);
                        tracing::error!(
                            "{name} differs from the other copies of {}",
                            relation.name
                        );
                        let again =
                            NodeQuestion::CopyAgain { node: node.index, index: comparison.index };
                        self.ask_nodes(node.server, again, Lane::Bulk, Instant::now() + PATIENCE)
                            .await
                            .ok();
                    }
                }
                Finding::Wrong(_) | Finding::Undecided => {
                    let copies = relation.placement.copies(shard.index).iter();
                    let names: Vec<_> =
                        copies.map(|&node| self.server.layout().node_name(node)).collect();
                    let (name, names) = (&relation.name, names.join(", "));
                    problem = Some(format!(
                        "the copies of {name} differ among {names}, and none can safely be replaced"
                    ));
                }
                Finding::Absent(..) => {}
            }
        }
        let mut compared = self.nodes.compared.lock();
        compared.agreed.retain(|shard, _| comparison.shards.iter().any(|(_, own)| own == shard));
        compared.problem = problem.filter(|_| !mending);
    }

    async fn compare(&self, shards: Vec<(Arc<Relation>, ShardId)>) -> Comparison {
        let mut held: BTreeMap<NodeId, Vec<ShardId>> = BTreeMap::new();
        for (relation, shard) in &shards {
            for node in holders(self.server.layout(), relation, *shard) {
                held.entry(node).or_default().push(*shard);
            }
        }

        let agreed = self.nodes.compared.lock().agreed.clone();
        let (mut comparison, mut lead) =
            (Comparison { index: 0, shards, nodes: BTreeMap::new(), agreed }, 0);
        for _ in 0..TRIES {
            let before = self.log().applied_index();
            let index = before + lead;
            let asked = held.iter().map(|(&node, shards)| async move {
                (node, self.digests_of(node, shards, index).await)
            });
            (comparison.index, comparison.nodes) =
                (index, join_all(asked).await.into_iter().collect());
            if !comparison.nodes.values().any(|answer| matches!(answer, Err(Refusal::Interrupted)))
            {
                break;
            }
            lead = 2 * self.log().applied_index().saturating_sub(before);
        }
        comparison
    }

    async fn digests_of(
        &self,
        node: NodeId,
        shards: &[ShardId],
        index: u64,
    ) -> Result<Digests, Refusal> {
        let id = self.new_pin_id();
        let question = NodeQuestion::Digest { id, node: node.index, shards: shards.into(), index };
        match self.ask_nodes(node.server, question, Lane::Bulk, Instant::now() + PATIENCE).await {
            Ok(NodeAnswer::Digests(digests, copied_at)) => {
                Ok(Digests { shards: shards.iter().copied().zip(digests).collect(), copied_at })
            }
            Ok(_) => Err(Refusal::Interrupted),
            Err((why, _)) => Err(why),
        }
    }

    pub(super) async fn own_digests(
        &self,
        id: u64,
        node: NodeId,
        shards: Vec<ShardId>,
        index: u64,
    ) -> Result<NodeAnswer, Refusal> {
        let digests = async {
            if self.hold(id, 1 << node.index, index) != index {
                return Err(Refusal::Interrupted);
            }
            let digests = self.tell(node, Ordered::Digest(shards.clone(), index));
            self.while_holding(node, index, &shards, digests).await
        };
        let digests = digests.await;
        self.let_go(node, id);
        match digests? {
            Answer::Digests(digests) => Ok(NodeAnswer::Digests(
                digests,
                self.server.local.node(node).report().position.whole_from,
            )),
            _ => Err(Refusal::Interrupted),
        }
    }

    /// A question that comes late is about rows that have been copied since.
    pub(super) async fn copy_again(&self, node: NodeId, index: u64) -> Result<NodeAnswer, Refusal> {
        if self.server.local.node(node).report().position.whole_from <= index {
            self.tell(node, Ordered::BeginCopy).await?;
            self.progress.raise();
        }
        Ok(NodeAnswer::Done)
    }
}
