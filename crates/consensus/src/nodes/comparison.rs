//! Which copies of a serializable shard are right, when their digests differ.
//!
//! The digest with the most votes is believed, then the one with more rows, and then the one that more
//! copies have. A node that has copied its rows since all last agreed may only echo its source, so it
//! adds no vote.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_model::{NodeId, Relation, ShardId};
use quorate_replication::message::Size;
use quorate_storage::node::{Refusal, ShardDigest};

/// What every node said of its shards, at one index.
pub(super) struct Comparison {
    pub index: u64,
    pub shards: Vec<(Arc<Relation>, ShardId)>,
    pub nodes: BTreeMap<NodeId, Result<Digests, Refusal>>,
    /// The last index at which all the copies of a shard are known to have agreed.
    pub agreed: BTreeMap<ShardId, u64>,
}

pub(super) struct Digests {
    pub shards: BTreeMap<ShardId, ShardDigest>,
    /// The index at which the node last copied its rows, or zero.
    pub copied_at: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Finding {
    Agreed,
    /// The copies that answered agree.
    Absent(NodeId, Refusal),
    Wrong(Vec<NodeId>),
    /// They differ, and nothing says which is right.
    Undecided,
}

impl Comparison {
    /// Also says whether the node has a vote.
    fn digest(&self, node: NodeId, shard: ShardId) -> Result<(ShardDigest, bool), Refusal> {
        let digests = self.nodes.get(&node).ok_or(Refusal::Interrupted)?.as_ref();
        let Digests { shards, copied_at } = digests.map_err(|why| *why)?;
        let votes = *copied_at == 0 || self.agreed.get(&shard).is_some_and(|at| at > copied_at);
        Ok((*shards.get(&shard).ok_or(Refusal::Interrupted)?, votes))
    }

    pub fn size(&self, relation: &Relation, shard: ShardId) -> Option<Size> {
        let copies = relation.placement.copies(shard.index).iter();
        let digests = copies.filter_map(|&node| self.digest(node, shard).ok());
        digests.map(|(own, _)| Size { records: own.rows, bytes: own.bytes }).max()
    }

    pub fn finding(&self, relation: &Relation, shard: ShardId) -> Finding {
        self.judge(relation.placement.copies(shard.index), shard)
    }

    fn judge(&self, copies: &[NodeId], shard: ShardId) -> Finding {
        let (mut camps, mut absent) = (BTreeMap::<_, (Vec<NodeId>, usize)>::new(), None);
        for &node in copies {
            match self.digest(node, shard) {
                Ok((digest, votes)) => {
                    let (nodes, count) = camps.entry(digest).or_default();
                    nodes.push(node);
                    *count += usize::from(votes);
                }
                Err(why) => absent = absent.or(Some(Finding::Absent(node, why))),
            }
        }
        let rank = |(digest, (nodes, votes)): (ShardDigest, (Vec<NodeId>, usize))| {
            ((votes.max(1), digest.rows, nodes.len()), nodes)
        };
        let mut camps: Vec<_> = camps.into_iter().map(rank).collect();
        camps.sort();
        match (camps.pop(), camps.last()) {
            (Some((best, _)), Some((second, _))) => {
                if best == *second || (absent.is_some() && 2 * best.0 <= copies.len()) {
                    return Finding::Undecided;
                }
                Finding::Wrong(camps.into_iter().flat_map(|(_, nodes)| nodes).collect())
            }
            _ => absent.unwrap_or(Finding::Agreed),
        }
    }

    /// A node copies all its shards, so each needs a source among the other nodes that is not in doubt.
    pub fn can_spare(&self, nodes: &[NodeId]) -> bool {
        self.shards.iter().all(|(relation, shard)| {
            let copies = relation.placement.copies(shard.index);
            let doubted = match self.judge(copies, *shard) {
                Finding::Wrong(wrong) => wrong,
                Finding::Undecided => copies.into(),
                Finding::Agreed | Finding::Absent(..) => Vec::new(),
            };
            let is_source = |copy: &NodeId| {
                !nodes.contains(copy)
                    && !doubted.contains(copy)
                    && self.digest(*copy, *shard).is_ok()
            };
            !copies.iter().any(|copy| nodes.contains(copy)) || copies.iter().any(is_source)
        })
    }
}

#[cfg(test)]
mod tests {
    use quorate_model::{RelationId, ServerId};

    use super::*;

    const SHARD: ShardId = ShardId { relation: RelationId(1), index: 0 };

    fn node(server: usize) -> NodeId {
        NodeId { server: ServerId(server as u16), index: 0 }
    }

    /// Each copy is its rows, its digest and the index of its last copying. All agreed at 10.
    fn judge(copies: &[Option<(u64, u128, u64)>]) -> Finding {
        let digests = |(rows, digest, copied_at)| Digests {
            shards: [(SHARD, ShardDigest { rows, digest, bytes: 0 })].into(),
            copied_at,
        };
        let answers = copies.iter().map(|copy| copy.map(digests).ok_or(Refusal::Unreachable));
        let ids: Vec<_> = (0..copies.len()).map(node).collect();
        let (nodes, agreed) = (ids.iter().copied().zip(answers).collect(), [(SHARD, 10)].into());
        Comparison { index: 30, shards: Vec::new(), nodes, agreed }.judge(&ids, SHARD)
    }

    #[test]
    fn a_majority_outvotes_a_copy_with_more_rows_unless_one_only_echoes_the_other() {
        let (fewer, more) = (Some((4, 1, 0)), Some((5, 2, 0)));
        assert_eq!(judge(&[Some((4, 1, 5)), fewer, more]), Finding::Wrong(vec![node(2)]));
        let echo = Some((4, 1, 20));
        assert_eq!(judge(&[echo, fewer, more]), Finding::Wrong(vec![node(0), node(1)]));
    }

    #[test]
    fn no_copy_is_replaced_on_a_guess() {
        assert_eq!(judge(&[Some((4, 1, 0)), Some((4, 2, 0))]), Finding::Undecided);
        assert_eq!(judge(&[Some((4, 1, 0)), Some((5, 2, 0)), None]), Finding::Undecided);
        assert_eq!(judge(&[Some((4, 1, 0)), Some((5, 2, 0))]), Finding::Wrong(vec![node(0)]));
    }
}
