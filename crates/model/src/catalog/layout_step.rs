//! What the leader records as it works toward the wanted layout.

use serde::{Deserialize, Serialize};

use super::Catalog;
use crate::{Failure, NodeId, ServerId, ShardAt, Standing};

/// One that no longer fits the catalog does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LayoutStep {
    /// A joining server is up.
    Admit(ServerId),
    AdmitNode(NodeId),
    /// A leaving server holds nothing any more, and has no vote.
    Retire(ServerId),
    RetireNode(NodeId),
    /// A shard has done all that its stage asks for.
    Advance(ShardAt),
    CallOff(ShardAt),
}

impl Catalog {
    pub fn take_steps(&mut self, steps: &[LayoutStep]) -> Result<(), Failure> {
        let Some(mut layout) = self.layout().cloned() else { return Ok(()) };
        self.version += 1;
        let (stage, paused) = (self.version, self.moves_are_paused());
        for &step in steps {
            match step {
                LayoutStep::Admit(server) if layout.standing(server) == Standing::Joining => {
                    layout.set_standing(server, Standing::Member);
                }
                LayoutStep::AdmitNode(node) if layout.own_standing(node) == Standing::Joining => {
                    layout.set_node_standing(node, Standing::Member);
                }
                LayoutStep::Retire(server)
                    if layout.standing(server) == Standing::Leaving
                        && !layout.nodes(server).any(|node| self.has_copies_on(node)) =>
                {
                    layout.set_standing(server, Standing::Removed);
                }
                LayoutStep::RetireNode(node)
                    if layout.own_standing(node) == Standing::Leaving
                        && !self.has_copies_on(node) =>
                {
                    layout.set_node_standing(node, Standing::Removed);
                }
                LayoutStep::Advance(at) | LayoutStep::CallOff(at) => {
                    let Some(relation) = self.placed_mut(at.id.relation) else { continue };
                    let found =
                        relation.placement.shards().iter().position(|own| relation.at(own) == at);
                    let (Some(place), ordered) = (found, relation.is_ordered()) else { continue };
                    let shard = &mut relation.placement.shards_mut()[place];
                    if step == LayoutStep::CallOff(at) {
                        shard.call_off(&layout, stage);
                    } else if shard.step.is_some() || !paused {
                        relation.placement.advance(place, &layout, ordered, stage);
                    }
                }
                _ => {}
            }
        }
        self.set_layout(layout)
    }

    /// Whether the shard exists, and is at that stage.
    pub fn is_current(&self, at: ShardAt) -> bool {
        let shard = self.placed(at.id.relation).and_then(|own| own.placement.shard(at.id.index));
        shard.is_some_and(|shard| shard.stage == at.stage)
    }

    pub fn has_copies_on(&self, node: NodeId) -> bool {
        let mut shards = self.all_placed().flat_map(|relation| relation.placement.shards());
        shards.any(|shard| shard.copies().contains(&node))
    }

    /// The steps that would admit whatever is joining.
    pub fn admissions(&self) -> Vec<LayoutStep> {
        let Some(layout) = self.layout() else { return Vec::new() };
        let servers = layout.servers().filter(|&own| layout.standing(own) == Standing::Joining);
        let nodes = layout.all_nodes().filter(|&own| layout.own_standing(own) == Standing::Joining);
        servers.map(LayoutStep::Admit).chain(nodes.map(LayoutStep::AdmitNode)).collect()
    }

    /// Whether nothing joins, leaves or moves.
    pub fn is_settled(&self) -> bool {
        let is_steady = |layout: &crate::Layout| {
            layout.all_nodes().all(|node| layout.node_standing(node) == Standing::Member)
        };
        self.layout().is_none_or(is_steady)
            && self.all_placed().all(|own| own.placement.is_settled())
    }
}
