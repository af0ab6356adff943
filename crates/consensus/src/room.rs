//! Full disks, and the log that all serializable relations share.
//!
//! A delete can only follow what is already in the log. So the leader refuses rows as soon as too few
//! data centres have room for them, and what it has logged is taken by full members and full nodes
//! too, out of their reserves, unless the others can do without them.

use std::collections::BTreeMap;

use quorate_model::{Catalog, DcId, Failure, NodeId, Reason, Relation, ShardId};
use quorate_storage::node::{Health, NodeReport};

use crate::{Member, Transaction};

/// Who has room, among the data centres that are reached.
pub(crate) struct Room {
    majority: usize,
    ledgers: BTreeMap<DcId, bool>,
    /// Those that work. It is empty if none is full.
    nodes: BTreeMap<NodeId, bool>,
}

impl Member {
    pub(crate) fn room(&self) -> Room {
        let (dc, mut ledgers, mut nodes) = (&self.dc, BTreeMap::new(), BTreeMap::new());
        let mut note = |id: DcId, ledger_full: bool, reports: &[NodeReport]| {
            ledgers.insert(id, !ledger_full);
            let reports = dc.layout().nodes(id).zip(reports);
            let working = reports.filter(|(_, report)| report.health != Health::Failed);
            nodes.extend(working.map(|(node, report)| (node, !report.full)));
        };
        let own: Vec<_> = dc.layout().nodes(dc.id()).map(|node| dc.node(node).report()).collect();
        note(dc.id(), !dc.ledger().has_room(), &own);
        for peer in dc.others().filter(|&peer| dc.reaches(peer)) {
            dc.with_report(peer, |report| note(peer, report.ledger_full, &report.nodes));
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
        let (layout, own) = (self.dc.layout(), self.dc.id());
        let full: Vec<String> = if rows.peek().is_none() {
            return Ok(());
        } else if room.ledgers.get(&own) == Some(&false) || !room.ledgers_suffice() {
            let full = room.ledgers.iter().filter(|(_, has_room)| !**has_room);
            full.map(|(&dc, _)| layout.name(dc).to_owned()).collect()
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

    /// A shard's full copies, if without them it is in too few data centres.
    pub fn needed_full_copies(&self, relation: &Relation, shard: ShardId) -> Vec<NodeId> {
        let copies = relation.placement.copies(shard.index);
        let has_room =
            |copies: &&[NodeId]| copies.iter().any(|node| self.nodes.get(node) == Some(&true));
        let enough = copies.chunk_by(|a, b| a.dc == b.dc).filter(has_room).count() >= self.majority;
        copies
            .iter()
            .copied()
            .filter(|node| !enough && self.nodes.get(node) == Some(&false))
            .collect()
    }
}
