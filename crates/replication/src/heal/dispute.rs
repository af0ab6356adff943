//! A row that one copy holds, and another lacks although it has sealed the row's stamp.
//!
//! A purge can't leave that behind, since every copy has a tombstone before any drops it. So some
//! copy has lost something with no sign: those that lack the row have lost it, or those that hold it
//! have lost its tombstone. All copies are asked, and the majority is believed. In a tie the row stays.

use futures::future::try_join_all;
use quorate_model::limits::MIB;
use quorate_model::{CopySet, Failure, Key, Merged, NodeId, Page, Reason, ShardAt, merge_pages};
use quorate_storage::node::{Answer, Incarnation, Listed, Op, Refusal};

use super::Repair;
use crate::message::{Call, Lane};
use crate::pending::{PATIENCE, unexpected};

impl Repair {
    /// Has copies that are outvoted discard their rows. It fails if a copy must rebuild. It says how
    /// many keys it has left, since a copy is absent.
    pub(super) async fn settle_dispute(
        &self,
        shard: ShardAt,
        mut keys: &[Key],
    ) -> Result<usize, Failure> {
        let Some(relation) = self.catalog.current().by_id(shard.id.relation).cloned() else {
            return Ok(0);
        };
        let Some(own) = relation.placement.shard(shard.id.index) else { return Ok(keys.len()) };
        let copies = &own.holders(self.membership.layout());
        let incarnations: Vec<_> =
            copies.iter().map(|&node| self.incarnations.incarnation(node)).collect();
        while !keys.is_empty() {
            let Ok(pages) = self.pages_of_all(copies, shard, keys).await else { break };
            let frontier = pages.iter().filter_map(|(_, page)| page.upto.as_ref()).min();
            keys = &keys[keys.partition_point(|key| frontier.is_none_or(|last| key <= last))..];

            let (mut lacking, mut outvoted) = (CopySet::NONE, vec![Vec::new(); copies.len()]);
            merge_pages(
                &pages,
                quorate_model::Order::Ascending,
                frontier,
                |merged @ Merged { holders, disputed_by, .. }| {
                    if merged.is_outvoted() {
                        holders
                            .iter()
                            .for_each(|copy| outvoted[copy].push(Listed::of(&merged.entry)));
                    } else if !merged.entry.record.is_tombstone() {
                        lacking |= disputed_by;
                    }
                },
            );

            for (copy, listed) in outvoted.into_iter().enumerate().filter(|own| !own.1.is_empty()) {
                let (name, incarnation) =
                    (self.membership.layout().node_name(copies[copy]), incarnations[copy]);
                tracing::warn!("{name} holds rows of {} that were deleted", relation.name);
                let discard = Op::Discard { listed, dropped: Default::default(), incarnation };
                self.replicas.ask_or_fail(copies[copy], shard, discard).await?;
            }
            // One at a time, so that the others are still there to be copied from.
            if let Some(copy) = lacking.iter().next() {
                self.have_rebuilt(copies[copy], incarnations[copy], &relation.name).await?;
            }
        }
        Ok(keys.len())
    }

    async fn pages_of_all(
        &self,
        copies: &[NodeId],
        shard: ShardAt,
        keys: &[Key],
    ) -> Result<Vec<(usize, Page)>, Failure> {
        let get = Op::Get { keys: keys.into(), bytes: MIB as u32 };
        let answers =
            copies.iter().map(|&node| self.replicas.ask_or_fail(node, shard, get.clone()));
        let page = |(copy, answer)| match answer {
            Answer::Page(page) => Ok((copy, page)),
            _ => Err(unexpected()),
        };
        try_join_all(answers).await?.into_iter().enumerate().map(page).collect()
    }

    /// Its own server supersedes it, since it would take a peer's word for news of a rollback.
    async fn have_rebuilt(
        &self,
        node: NodeId,
        incarnation: Incarnation,
        relation: &str,
    ) -> Result<(), Failure> {
        let why =
            format!("{} has lost rows of {relation}", self.membership.layout().node_name(node));
        tracing::error!("{why}, and must rebuild");
        if node.server == self.membership.id() {
            self.rebuild_own(node, incarnation);
        } else {
            let rebuild = Call::Rebuild { node: node.index, incarnation };
            self.links.call(node.server, Lane::Bulk, rebuild, PATIENCE).await?;
        }
        Err(Failure::new(Reason::TooFewCopies, format!("{why}, and is {}", Refusal::Rebuilding)))
    }

    pub(crate) fn rebuild_own(&self, node: NodeId, incarnation: Incarnation) {
        if !self.incarnations.is_superseded(node, incarnation) {
            self.incarnations.supersede(node, incarnation);
        }
    }
}
