//! `Admin.ChangeLayout` and `Admin.ShowLayout`.

use quorate_consensus::Change;
use quorate_model::voters::{self, Voters};
use quorate_model::{
    Catalog, Failure, Layout, LayoutChange, NodeId, Piece, PlacementChange, Policy, Relation,
    ServerId, Shard, Standing, Step,
};
use quorate_replication::{Headroom, Survey};
use quorate_wire::decode_policy;
use quorate_wire::v1::change_layout_request::Change as Asked;
use quorate_wire::v1::{self, MoveStep};
use tokio::time::Instant;

use super::Home;
use crate::config::Address;

impl Home {
    /// It tries the change on its own copy of the catalog first, for what only a survey can tell.
    pub(super) async fn change_layout(
        &self,
        request: v1::ChangeLayoutRequest,
        deadline: Instant,
    ) -> Result<v1::ChangeLayoutResponse, Failure> {
        let change = decode(request.change)?;
        self.server.catalog.catch_up(deadline).await;
        let survey = self.server.survey().await;
        let before = Catalog::clone(&self.server.catalog.current());
        let mut after = before.clone();
        after.change_layout(&change)?;
        let needs_room = matches!(
            change,
            LayoutChange::RemoveServer { lost: false, .. }
                | LayoutChange::RemoveNode { lost: false, .. }
                | LayoutChange::Place(_)
        );
        if needs_room {
            check_room(&after, &survey).map_err(|why| Failure::bad_input(format!(
                "the rows have nowhere to go: {why}\n  make room there, or first add a server or a node in its data centre"
            )))?;
        }
        after.take_steps(&after.admissions())?;
        if !request.dry_run {
            self.consensus.change(Change::Layout(change), deadline).await?;
        } else if let LayoutChange::RemoveServer { name, lost: true } = &change {
            self.consensus.check_expendable(name)?;
        }

        let layout = after.layout().unwrap_or(self.server.layout());
        let moving = after.relations().filter(|relation| !relation.placement.is_settled());
        let is_at_risk = |own: &&std::sync::Arc<Relation>| {
            let is_new = |shard| {
                own.may_have_lost(shard, layout)
                    && !own.may_have_lost(shard, before.layout().unwrap_or(layout))
            };
            own.placement.shards().iter().any(is_new)
        };
        Ok(v1::ChangeLayoutResponse {
            moves: moves(&after, &survey),
            policies: moving.flat_map(|relation| needs(relation, layout)).collect(),
            possible_losses: before
                .relations()
                .filter(is_at_risk)
                .map(|own| own.name.clone())
                .collect(),
        })
    }

    pub fn show_layout(&self, survey: &Survey) -> v1::ShowLayoutResponse {
        let (catalog, layout) = (self.server.catalog.current(), self.server.layout());
        let is_up = |id: &ServerId| survey.0.get(id).is_some_and(|own| own.details.is_ok());
        let mut waiting_for = Vec::new();
        for id in layout.servers() {
            let (name, problem) = (layout.name(id), self.server.links.problem(id));
            match layout.standing(id) {
                Standing::Joining if is_up(&id) => {
                    let details = survey.0.get(&id).and_then(|own| own.details.as_ref().ok());
                    waiting_for.push(match details.and_then(|own| own.problems.first()) {
                        Some(problem) => format!("{name} can't join yet: {problem}"),
                        None => format!("{name} is catching up"),
                    });
                }
                Standing::Joining => waiting_for
                    .push(format!("{name} has not been started, or can't be reached ({problem})")),
                Standing::Leaving => waiting_for.push(format!("{name} is leaving")),
                _ => waiting_for.extend(layout.nodes(id).filter_map(|node| {
                    match layout.node_standing(node) {
                        Standing::Joining => {
                            Some(format!("{} is not ready yet", layout.node_name(node)))
                        }
                        Standing::Leaving => Some(format!("{} is leaving", layout.node_name(node))),
                        _ => None,
                    }
                })),
            }
        }
        let (voters, up): (Voters, Voters) =
            (self.consensus.voters(), layout.servers().filter(is_up).collect());
        let is_known = voters.iter().all(|voter| layout.servers_ever().any(|own| own == *voter));
        match self.consensus.leader() {
            None if !catalog.is_settled() => waiting_for.push("no leader is known".to_owned()),
            Some(leader)
                if layout.epoch > 1
                    && (!is_known
                        || voters::next(layout, &voters, leader, &Voters::new(), &up)
                            .is_some()) =>
            {
                waiting_for.push("the voters are changing".to_owned());
            }
            _ => {}
        }
        let is_behind = survey.details().any(|own| own.report.catalog_in_use != catalog.version());
        if catalog.is_settled() && is_behind {
            waiting_for.push("the catalog has not reached every server".to_owned());
        }
        v1::ShowLayoutResponse {
            settled: catalog.is_settled() && waiting_for.is_empty(),
            paused: catalog.moves_are_paused(),
            moves: moves(&catalog, survey),
            waiting_for,
        }
    }
}

fn decode(asked: Option<Asked>) -> Result<LayoutChange, Failure> {
    let checked = |text: String| text.parse().map(|Address(own)| own).map_err(Failure::bad_input);
    Ok(match asked.ok_or_else(|| Failure::bad_input("the request names no known change"))? {
        Asked::AddServer(v1::AddServer { name, dc, address, nodes }) => {
            LayoutChange::AddServer { name, dc, address: checked(address)?, nodes: nodes.max(1) }
        }
        Asked::RemoveServer(v1::RemoveServer { name, lost }) => {
            LayoutChange::RemoveServer { name, lost }
        }
        Asked::KeepServer(v1::KeepServer { name }) => LayoutChange::KeepServer { name },
        Asked::AlterServer(v1::AlterServer { name, address }) => {
            LayoutChange::Readdress { name, address: checked(address)? }
        }
        Asked::AddNode(v1::AddNode { server }) => LayoutChange::AddNode { server },
        Asked::RemoveNode(v1::RemoveNode { server, node, lost }) => {
            LayoutChange::RemoveNode { server, number: node, lost }
        }
        Asked::AlterPlacement(asked) => {
            let (read, write) =
                (decode_policy(&asked.read_policy)?, decode_policy(&asked.write_policy)?);
            let v1::AlterPlacement { relation, dcs, replicas, fragments, .. } = asked;
            LayoutChange::Place(PlacementChange { relation, dcs, replicas, fragments, read, write })
        }
        Asked::PauseMoves(v1::PauseMoves { paused }) => LayoutChange::Pause(paused),
    })
}

/// Each piece that has yet to move, with its relation and its shard.
fn pieces(catalog: &Catalog) -> impl Iterator<Item = (&Relation, &Shard, Piece)> {
    catalog.all_placed().flat_map(|relation| {
        let shards = relation.placement.shards().iter();
        shards.flat_map(move |shard| {
            shard.moving_pieces().into_iter().map(move |piece| (&**relation, shard, piece))
        })
    })
}

/// The nodes that had a shard before its move.
fn old_nodes(shard: &Shard) -> Vec<NodeId> {
    match &shard.step {
        Some(Step::Switched(old)) => shard.nodes(old.all()).collect(),
        _ => shard.nodes(shard.serving().all()).collect(),
    }
}

fn moves(catalog: &Catalog, survey: &Survey) -> Vec<v1::Move> {
    let Some(layout) = catalog.layout() else { return Vec::new() };
    let (headroom, notes) = (Headroom::of(survey), survey.moves());
    let describe = |(relation, shard, piece): (&Relation, &Shard, Piece)| {
        let (old, note) =
            (old_nodes(shard), notes.get(&relation.at(shard)).cloned().unwrap_or_default());
        let names = |of: &[NodeId], not: &[NodeId]| -> Vec<String> {
            of.iter()
                .filter(|node| !not.contains(node))
                .map(|&node| layout.node_name(node))
                .collect()
        };
        let (sources, targets) = (names(&old, &piece.nodes), names(&piece.nodes, &old));
        let bytes = headroom.bytes_of(relation, &piece.fragments) * targets.len() as u64;
        let (step, copied_bytes) = match shard.step {
            None => (MoveStep::Planned, 0),
            Some(Step::Splitting(_)) => (MoveStep::Splitting, 0),
            Some(Step::Copying(_)) => (MoveStep::Copying, note.copied_bytes),
            Some(Step::Switched(_)) => (MoveStep::Switching, bytes),
        };
        v1::Move {
            relation: relation.name.clone(),
            first_fragment: piece.fragments.start,
            fragments: piece.fragments.len() as u32,
            sources,
            targets,
            step: step.into(),
            bytes: bytes.max(copied_bytes),
            copied_bytes,
            waits_for: note.waits_for,
        }
    };
    pieces(catalog).map(describe).collect()
}

fn needs(relation: &Relation, layout: &Layout) -> Vec<v1::PolicyNeed> {
    let mut policies = vec![relation.read.clone(), relation.write.clone()];
    policies.dedup();
    let others = Policy::PLAIN.into_iter().filter(|own| relation.check_override(Some(own)).is_ok());
    policies.extend(others.filter(|own| ![&relation.read, &relation.write].contains(&own)));
    let (all, home) = (relation.placement.wanted().all(), relation.placement.dcs()[0]);
    let need = |policy: Policy| v1::PolicyNeed {
        relation: relation.name.clone(),
        needed: relation
            .requirement(&policy, layout, home)
            .map_or(0, |need| need.needed_within(all)),
        policy: policy.to_string(),
        copies: all.count(),
    };
    policies.into_iter().filter(|_| !relation.is_ordered()).map(need).collect()
}

/// Refuses a plan that would fill a disk.
fn check_room(catalog: &Catalog, survey: &Survey) -> Result<(), Failure> {
    let (mut headroom, Some(layout)) = (Headroom::of(survey), catalog.layout()) else {
        return Ok(());
    };
    // Splits can take turns, and give their room back.
    for (relation, shard, _) in pieces(catalog).filter(|(_, shard, _)| shard.step.is_none()) {
        headroom.clone().take_for_split(relation, shard, layout)?;
    }
    for (relation, shard, mut piece) in pieces(catalog) {
        piece.nodes.retain(|node| !shard.copies().contains(node));
        headroom.take(&piece.nodes, headroom.bytes_of(relation, &piece.fragments), layout)?;
    }
    Ok(())
}
