//! Full disks, and the log that all serializable relations share.
//!
//! A delete can only follow what is already in the log. So the leader refuses rows as soon as too few
//! servers have room for them, and what it has logged is taken by full members and full nodes
//! too, out of their reserves, unless the others can do without them.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_model::{Catalog, Failure, Layout, NodeId, Reason, Relation, ServerId, ShardId};
use quorate_storage::node::{Health, NodeReport};

use crate::configuration::Configuration;
use crate::durable::is_durable;
use crate::nodes::holders;
use crate::{Member, Transaction};

/// Who has room, among the servers that are reached. It is empty if all have.
pub(crate) struct Room<'a> {
    layout: &'a Layout,
    configuration: Arc<Configuration>,
    /// Of voters. One that has room is left out unless it can be counted on to take the leader's entries.
    ledgers: BTreeMap<ServerId, bool>,
    /// Those that work. It is empty if none is full.
    nodes: BTreeMap<NodeId, bool>,
}

impl Member {
    pub(crate) fn room(&self) -> Room<'_> {
        let (server, configuration) = (&self.server, self.configuration());
        let (layout, mut ledgers, mut nodes) = (server.layout(), BTreeMap::new(), BTreeMap::new());
        let (own_full, own) = (!server.ledger.has_room(), server.local.reports());
        if !is_any_full(own_full, &own) && !self.peers.view.borrow().some_peer_is_full {
            return Room { layout, configuration, ledgers, nodes };
        }

        let leader = self.lead().and_then(|lead| self.state_of(lead.server()));
        let led = |id| leader.as_ref().is_none_or(|leader| leader.reaches(id));
        let fit = |id: &ServerId| led(*id) && self.state_of(*id).is_some_and(|own| own.fit);
        let fit: Vec<ServerId> = layout.servers().filter(fit).collect();
        let mut note = |id: ServerId, ledger_full: bool, reports: &[NodeReport]| {
            if configuration.has_voter(id) && (ledger_full || fit.contains(&id)) {
                ledgers.insert(id, !ledger_full);
            }
            let reports = layout.nodes_ever(id).zip(reports);
            let working = reports.filter(|(_, report)| report.health != Health::Failed);
            nodes.extend(working.map(|(node, report)| (node, !report.full)));
        };
        note(server.id(), own_full, &own);
        for peer in server.membership.others().filter(|&peer| server.links.reaches(peer)) {
            server.links.with_report(peer, |report| note(peer, report.ledger_full, &report.nodes));
        }

        if nodes.values().all(|&has_room| has_room) {
            nodes.clear();
        }
        Room { layout, configuration, ledgers, nodes }
    }

    /// Whether the leader may log a transaction.
    pub(crate) fn check_room(
        &self,
        room: &Room<'_>,
        catalog: &Catalog,
        transaction: &Transaction,
    ) -> Result<(), Failure> {
        if room.layout.epoch > 1 {
            check_has_copies(room.layout, catalog, transaction)?;
        }
        let mut rows = transaction.targets().filter(|row| !row.is_delete).peekable();
        let (layout, own) = (self.server.layout(), self.server.id());
        let full: Vec<String> = if rows.peek().is_none() {
            return Ok(());
        } else if room.ledgers.get(&own) == Some(&false) || room.needs_full_ledgers() {
            let full = room.ledgers.iter().filter(|(_, has_room)| !**has_room);
            full.map(|(&server, _)| layout.name(server).to_owned()).collect()
        } else {
            let shards = rows.filter(|_| !room.nodes.is_empty()).filter_map(|row| {
                catalog.by_id(row.relation).map(|relation| (relation, relation.shard_of(row.key)))
            });
            let full = shards.map(|(relation, shard)| room.needed_full_copies(relation, shard));
            let full = full.into_iter().find(|copies| !copies.is_empty()).unwrap_or_default();
            full.into_iter().map(|node| layout.node_name(node)).collect()
        };
        if full.is_empty() {
            return Ok(());
        }
        let why = format!("the disk is full at {}; make room, or delete rows", full.join(" and "));
        Err(Failure::new(Reason::DiskFull, why))
    }
}

pub(crate) fn is_any_full(ledger_full: bool, nodes: &[NodeReport]) -> bool {
    ledger_full || nodes.iter().any(|node| node.full)
}

impl Room<'_> {
    pub fn ledgers_suffice(&self) -> bool {
        self.configuration.has_majority(|voter| self.ledgers.get(&voter) == Some(&true))
    }

    fn needs_full_ledgers(&self) -> bool {
        !self.ledgers_suffice() && self.ledgers.values().any(|has_room| !has_room)
    }

    /// A shard's full copies, if without them it is not durable.
    pub fn needed_full_copies(&self, relation: &Relation, shard: ShardId) -> Vec<NodeId> {
        let copies = &holders(self.layout, relation, shard);
        let has_room = |node| self.nodes.get(&node) == Some(&true);
        let enough = is_durable(self.layout, self.configuration.voters().len(), copies, has_room);
        copies
            .iter()
            .copied()
            .filter(|node| !enough && self.nodes.get(node) == Some(&false))
            .collect()
    }
}

/// No node would apply a write to a shard whose copies have all been given up.
fn check_has_copies(
    layout: &Layout,
    catalog: &Catalog,
    transaction: &Transaction,
) -> Result<(), Failure> {
    for row in transaction.targets() {
        let Some(relation) = catalog.by_id(row.relation) else { continue };
        let shard = relation.shard_with(row.key);
        if !shard.nodes(shard.serving().all()).any(|node| layout.contains(node)) {
            let why = format!(
                "every copy of a part of {} is lost, and no node has taken its place yet; see `kvctl layout show`",
                relation.name
            );
            return Err(Failure::new(Reason::TooFewCopies, why));
        }
    }
    Ok(())
}
