//! Full disks, and the log that all serializable relations share.
//!
//! A delete can only follow what is already in the log. So the leader refuses rows as soon as too few
//! servers have room for them, and what it has logged is taken by full members and full nodes
//! too, out of their reserves, unless the others can do without them.

use std::collections::BTreeMap;

use quorate_model::{Catalog, Failure, NodeId, Reason, Relation, ServerId, ShardId};
use quorate_storage::node::{Health, NodeReport};

use crate::{Member, Transaction};

/// Who has room, among the servers that are reached.
pub(crate) struct Room {
    majority: usize,
    /// One that has room is left out unless it can be counted on to take the leader's entries.
    ledgers: BTreeMap<ServerId, bool>,
    /// Those that work. It is empty if none is full.
    nodes: BTreeMap<NodeId, bool>,
}

impl Member {
    pub(crate) fn room(&self) -> Room {
        let (server, mut ledgers, mut nodes) = (&self.server, BTreeMap::new(), BTreeMap::new());
        let leader = self.lead().and_then(|lead| self.state_of(lead.server()));
        let led = |id: ServerId| leader.is_none_or(|leader| leader.reaches >> id.0 & 1 == 1);
        let fit = |id: &ServerId| led(*id) && self.state_of(*id).is_some_and(|own| own.fit);
        let fit: Vec<ServerId> = server.layout().servers().filter(fit).collect();
        let mut note = |id: ServerId, ledger_full: bool, reports: &[NodeReport]| {
            if ledger_full || fit.contains(&id) {
                ledgers.insert(id, !ledger_full);
            }
            let reports = server.layout().nodes(id).zip(reports);
            let working = reports.filter(|(_, report)| report.health != Health::Failed);
            nodes.extend(working.map(|(node, report)| (node, !report.full)));
        };
        let own: Vec<_> =
            server.membership.own_nodes().map(|node| server.local.node(node).report()).collect();
        note(server.id(), !server.ledger.has_room(), &own);
        for peer in server.membership.others().filter(|&peer| server.links.reaches(peer)) {
            server.links.with_report(peer, |report| note(peer, report.ledger_full, &report.nodes));
        }
        if nodes.values().all(|&has_room| has_room) {
            nodes.clear();
        }
        Room { majority: self.majority(), ledgers, nodes }
    }

    /// Whether the leader may log a transaction.
    pub(crate) fn check_room(
        &self,
        room: &Room,
        catalog: &Catalog,
        transaction: &Transaction,
    ) -> Result<(), Failure> {
        let mut rows = transaction.writes().filter(|(_, row)| !row.is_delete()).peekable();
        let (layout, own) = (self.server.layout(), self.server.id());
        let full: Vec<String> = if rows.peek().is_none() {
            return Ok(());
        } else if room.ledgers.get(&own) == Some(&false) || room.needs_full_ledgers() {
            let full = room.ledgers.iter().filter(|(_, has_room)| !**has_room);
            full.map(|(&server, _)| layout.name(server).to_owned()).collect()
        } else {
            let shards = rows.filter(|_| !room.nodes.is_empty()).filter_map(|(id, row)| {
                catalog.by_id(*id).map(|relation| (relation, relation.shard_of(&row.key)))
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

impl Room {
    pub fn ledgers_suffice(&self) -> bool {
        self.ledgers.values().filter(|&&has_room| has_room).count() >= self.majority
    }

    fn needs_full_ledgers(&self) -> bool {
        !self.ledgers_suffice() && self.ledgers.values().any(|has_room| !has_room)
    }

    /// A shard's full copies, if without them it is in too few servers.
    pub fn needed_full_copies(&self, relation: &Relation, shard: ShardId) -> Vec<NodeId> {
        let copies = relation.placement.copies(shard.index);
        let has_room =
            |copies: &&[NodeId]| copies.iter().any(|node| self.nodes.get(node) == Some(&true));
        let enough =
            copies.chunk_by(|a, b| a.server == b.server).filter(has_room).count() >= self.majority;
        copies
            .iter()
            .copied()
            .filter(|node| !enough && self.nodes.get(node) == Some(&false))
            .collect()
    }
}
