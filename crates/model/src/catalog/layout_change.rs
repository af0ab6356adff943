//! What an operator says should be. Each change is checked, recorded and planned in one version.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Catalog, Cluster};
use crate::placement::planner::Loads;
use crate::relation::{check_shape, find_dcs};
use crate::{
    DcId, Failure, Layout, NodeId, Policy, RECEIPTS, Reason, Relation, RelationId, ServerId,
    ServerSpec, Shard, Standing, Step, limits, voters,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LayoutChange {
    AddServer {
        name: String,
        dc: String,
        address: String,
        nodes: u32,
    },
    /// Unless it is `lost`, it is drained first.
    RemoveServer {
        name: String,
        lost: bool,
    },
    /// Calls off the draining of a server, and of its nodes.
    KeepServer {
        name: String,
    },
    Readdress {
        name: String,
        address: String,
    },
    AddNode {
        server: String,
    },
    RemoveNode {
        server: String,
        number: u32,
        lost: bool,
    },
    Place(PlacementChange),
    Pause(bool),
}

/// What is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlacementChange {
    pub relation: String,
    pub dcs: Vec<String>,
    pub replicas: Option<u32>,
    pub fragments: Option<u32>,
    /// For a placement in which the present policies could not be met.
    pub read: Option<Policy>,
    pub write: Option<Policy>,
}

impl Catalog {
    /// After a failure the catalog must be thrown away.
    pub fn change_layout(&mut self, change: &LayoutChange) -> Result<(), Failure> {
        let mut layout = self.cluster_mut()?.layout.clone();
        self.version += 1;
        match change {
            LayoutChange::AddServer { name, dc, address, nodes } => {
                layout.add_server(ServerSpec { name, dc, address, nodes: *nodes as usize })?;
            }
            LayoutChange::RemoveServer { name, lost } => {
                let server = layout.find_server(name)?;
                layout.set_standing(server, on_removal(layout.standing(server), *lost));
                self.check_removal(&layout, server, *lost)?;
            }
            LayoutChange::KeepServer { name } => keep(&mut layout, name)?,
            LayoutChange::Readdress { name, address } => {
                layout.readdress(layout.find_server(name)?, address)?;
            }
            LayoutChange::AddNode { server } => layout.add_node(layout.find_server(server)?)?,
            LayoutChange::RemoveNode { server, number, lost } => {
                let node = layout.find_node(layout.find_server(server)?, *number)?;
                layout.set_node_standing(node, on_removal(layout.own_standing(node), *lost));
                check_has_node(&layout, node)?;
                self.check_removal(&layout, node.server, *lost)?;
            }
            LayoutChange::Place(change) => return self.place(change, &layout),
            LayoutChange::Pause(paused) => self.cluster_mut()?.paused = *paused,
        }
        self.set_layout(layout)
    }

    pub(super) fn cluster_mut(&mut self) -> Result<&mut Cluster, Failure> {
        self.cluster.as_mut().ok_or_else(|| {
            let why = "the layout can change only once every server runs this release, and has been reached";
            Failure::new(Reason::NotReady, why)
        })
    }

    pub(super) fn placed_mut(&mut self, id: RelationId) -> Option<&mut Relation> {
        let receipts = self.cluster.as_mut().map(|cluster| &mut cluster.receipts);
        if id == RECEIPTS { receipts } else { self.relations.get_mut(&id) }.map(Arc::make_mut)
    }

    /// Records a layout, and plans anew if it has other nodes for the rows.
    pub(super) fn set_layout(&mut self, mut layout: Layout) -> Result<(), Failure> {
        let (stage, before) = (self.version, &mut self.cluster_mut()?.layout);
        if layout == *before {
            return Ok(());
        }
        let sorts = |layout: &Layout| {
            let sorted = layout.all_nodes_ever().map(|node| (node, layout.node_standing(node)));
            sorted
                .filter(|(_, own)| matches!(own, Standing::Member | Standing::Lost))
                .collect::<Vec<_>>()
        };
        let must_plan = sorts(before) != sorts(&layout);
        layout.epoch = before.epoch + 1;
        before.clone_from(&layout);

        let ids: Vec<RelationId> = self.all_placed().map(|relation| relation.id).collect();
        for &id in &ids {
            let Some(Relation { placement, .. }) = self.placed_mut(id) else { continue };
            let (mut dcs, mut replicas) = (placement.dcs().to_vec(), placement.replicas() as u8);
            dcs.retain(|&dc| layout.dcs().any(|own| own == dc));
            if id == RECEIPTS {
                (dcs, replicas) = Relation::receipts_shape(&layout, voters::first(&layout).len());
            }
            if !dcs.is_empty() {
                placement.want(dcs, replicas, placement.fragments());
            }
            let shards = placement.shards_mut().iter_mut();
            shards
                .filter(|shard| must_reverse(shard, &layout))
                .for_each(|shard| shard.reverse(stage));
        }
        if must_plan {
            self.replan(&ids, &layout);
        }
        Ok(())
    }

    fn replan(&mut self, ids: &[RelationId], layout: &Layout) {
        let (mut loads, stage) = (Loads::default(), self.version);
        self.relations().for_each(|relation| loads.count(&relation.placement, 1));
        for &id in ids {
            let Some(Relation { placement, .. }) = self.placed_mut(id) else { continue };
            // Receipts are few and brief. They weigh nothing, and move in whole shards.
            let weight = i64::from(id != RECEIPTS);
            loads.count(placement, -weight);
            placement.replan(layout, &loads, id != RECEIPTS, stage);
            loads.count(placement, weight);
        }
    }

    fn place(&mut self, change: &PlacementChange, layout: &Layout) -> Result<(), Failure> {
        let mut relation = Relation::clone(self.find(&change.relation)?);
        let (id, placement) = (relation.id, &mut relation.placement);
        let dcs = match &change.dcs[..] {
            [] => placement.dcs().to_vec(),
            names => find_dcs(names, layout)?,
        };
        let replicas = change.replicas.unwrap_or(placement.replicas());
        let (before, fragments) =
            (placement.fragments(), change.fragments.unwrap_or(placement.fragments()));
        check_shape(&dcs, replicas, fragments, layout)?;
        if !fragments.is_multiple_of(before) {
            return Err(Failure::bad_input(format!(
                "fragments can only be multiplied, and {fragments} is no multiple of {before}; try {}",
                fragments.next_multiple_of(before)
            )));
        }
        let most = placement.shards().iter().map(|shard| shard.copies().len()).max().unwrap_or(0);
        limits::COPIES
            .check(most + dcs.len() * replicas as usize)
            .map_err(|why| why.within("with the old copies and the new together"))?;
        placement.want(dcs, replicas as u8, fragments);
        self.set_policies(&mut relation, change.read.as_ref(), change.write.as_ref())?;
        relation.check_guarantee(layout).map_err(|why| why.within(&relation.name))?;
        if !change.dcs.is_empty() {
            relation.check_dcs(layout).map_err(|why| why.within(&relation.name))?;
        }
        self.relations.insert(id, Arc::new(relation));
        self.replan(&[id], layout);
        Ok(())
    }

    /// Whether the rows have somewhere to go, in a layout that has taken nodes of `server` away.
    fn check_removal(&self, layout: &Layout, server: ServerId, lost: bool) -> Result<(), Failure> {
        let (name, dc) = (layout.name(server), layout.dc_of(server));
        if layout.open_dcs().next().is_none() {
            let why = format!("no other server would be left beside {name}; add one first");
            return Err(Failure::bad_input(why));
        }
        let had_rows = self.layout().is_some_and(|own| own.standing(server) != Standing::Joining);
        let there = self.relations().filter(|relation| relation.placement.dcs().contains(&dc));
        there
            .filter(|_| had_rows && !lost)
            .try_for_each(|relation| check_room(relation, dc, layout))
    }
}

fn on_removal(standing: Standing, lost: bool) -> Standing {
    match standing {
        _ if lost => Standing::Lost,
        Standing::Joining => Standing::Removed,
        _ => Standing::Leaving,
    }
}

fn keep(layout: &mut Layout, name: &str) -> Result<(), Failure> {
    let server = layout.find_server(name)?;
    if layout.standing(server) == Standing::Leaving {
        layout.set_standing(server, Standing::Member);
    }
    for node in layout.nodes(server).collect::<Vec<_>>() {
        if layout.own_standing(node) == Standing::Leaving {
            layout.set_node_standing(node, Standing::Member);
        }
    }
    Ok(())
}

fn check_has_node(layout: &Layout, node: NodeId) -> Result<(), Failure> {
    if layout.nodes(node.server).any(|own| layout.own_standing(own) == Standing::Member) {
        return Ok(());
    }
    let (node, server) = (layout.node_name(node), layout.name(node.server));
    Err(Failure::bad_input(format!(
        "{node} is the last node of {server}; `kvctl node add {server}` first, or remove the server"
    )))
}

fn check_room(relation: &Relation, dc: DcId, layout: &Layout) -> Result<(), Failure> {
    let (name, placement) = (&relation.name, &relation.placement);
    let (left, replicas) = (layout.open_nodes_in(dc).count() as u32, placement.replicas());
    let open = |own: &&DcId| layout.open_dcs().any(|open| open == **own);
    let others: Vec<&str> =
        placement.dcs().iter().filter(open).map(|&own| layout.dc_name(own)).collect();
    // A serializable relation has no policy whose meaning would change, so it follows the layout.
    let follows = relation.is_ordered() && others.len() >= layout.open_dcs().count().min(3);
    if left >= replicas || (left == 0 && follows) {
        return Ok(());
    }
    let remedy = match left {
        0 if others.is_empty() || relation.is_ordered() => {
            let all: Vec<&str> = layout.open_dcs().map(|own| layout.dc_name(own)).collect();
            format!("--dcs {}", all.join(","))
        }
        0 => format!("--dcs {}", others.join(",")),
        left => format!("--replicas {left}"),
    };
    let dc = layout.dc_name(dc);
    Err(Failure::bad_input(format!(
        "the rows have nowhere to go: {name} needs {replicas} of the nodes in {dc}, and {left} would be left\n  \
         add a server or a node in {dc}, or first run `kvctl relation alter {name} {remedy}`"
    )))
}

/// Whether reads have gone over to copies of which more are lost than of the old ones.
fn must_reverse(shard: &Shard, layout: &Layout) -> bool {
    let Some(Step::Switched(old)) = &shard.step else { return false };
    let share_left = |copies: crate::CopySet| {
        1000 * shard.nodes(copies).filter(|&node| layout.contains(node)).count()
            / copies.count() as usize
    };
    share_left(shard.serving().all()) < share_left(old.all())
}
