//! After the faults stop, the cluster must heal by itself.

use std::time::Duration;

use quorate_model::{Catalog, LayoutChange, ShardId};
use quorate_replication::message::NodeAction;
use tokio::time::{Instant, sleep};

use crate::world::World;
use crate::{nemesis, operator, ordered};

const PATIENCE: Duration = Duration::from_secs(180);

/// Waits until every move has ended, all replicas agree, every tombstone is gone and every hint has been dealt with.
pub async fn run(world: &World) -> Result<(), String> {
    let deadline = Instant::now() + PATIENCE;
    tracing::info!("the faults stop");
    loop {
        nemesis::relent(world).await;
        accept_losses(world).await;
        if world.catalog().moves_are_paused() {
            operator::ask(world, LayoutChange::Pause(false)).await;
        }
        match unsettled(world) {
            None => return Ok(()),
            Some(why) if Instant::now() > deadline => {
                return Err(format!("{PATIENCE:?} after the faults stopped, {why}"));
            }
            Some(_) => sleep(Duration::from_millis(500)).await,
        }
    }
}

/// The one thing that needs an operator: a shard that has lost all its copies.
async fn accept_losses(world: &World) {
    let for_consensus = ordered::losses_to_accept(world);
    for node in world.nodes() {
        let Some(home) = world.home(node.server) else { return };
        let sources_answer = world.nodes().all(|other| {
            world.home(other.server).is_some_and(|there| {
                home.server.links.reaches(other.server)
                    && there.server.local.node(other).report().trouble.is_empty()
            })
        });
        let notes = home.server.details().rebuild_notes;
        let asks =
            notes.get(usize::from(node.index)).is_some_and(|note| note.contains("accept-loss"));
        if sources_answer && (asks || for_consensus.contains(&node)) {
            if ordered::has_lost_majority(world) {
                world.spy.accept_loss();
            }
            tracing::info!("the loss of {} is accepted", world.layout().node_name(node));
            home.server
                .change_node(node, NodeAction::AcceptLoss, Instant::now() + PATIENCE)
                .await
                .ok();
        }
    }
}

fn describe_nodes(world: &World) {
    let layout = &world.layout();
    for (home, node) in layout.all_nodes().filter_map(|node| Some((world.home(node.server)?, node)))
    {
        let (report, alive) =
            (home.server.local.node(node).report(), home.server.replicas.node_alive(node));
        tracing::debug!("{} is {alive:?}: {report:?}", layout.node_name(node));
    }
}

fn unsettled(world: &World) -> Option<String> {
    let layout = &world.layout();
    let details = || {
        layout.servers().filter_map(|server| world.home(server)).map(|home| home.server.details())
    };
    if !world.is_whole() {
        describe_nodes(world);
        return Some(format!(
            "some node is not ready: {:?}",
            details().map(|server| (server.rebuild_notes, server.problems)).collect::<Vec<_>>()
        ));
    }
    if details().any(|server| !server.hints.is_empty()) {
        return Some("hints are left".into());
    }
    let homes: Vec<_> = layout.servers().filter_map(|server| world.home(server)).collect();
    let catalog = homes[0].server.catalog.current();
    if homes.iter().any(|home| **home.server.catalog.current() != **catalog) {
        return Some("the catalogs differ".into());
    }
    if !catalog.is_settled() {
        let notes: Vec<_> = details().flat_map(|server| server.moves).collect();
        let problems: Vec<_> = details().flat_map(|server| server.problems).collect();
        for relation in catalog.all_placed() {
            tracing::debug!("{} is placed so: {:?}", relation.name, relation.placement);
        }
        describe_nodes(world);
        return Some(format!("the layout is still changing: {problems:?}, {notes:?}"));
    }
    for (home, node) in
        homes.iter().flat_map(|home| home.server.local.ids().map(move |node| (home, node)))
    {
        let is_foreign = |(shard, holds): &(ShardId, bool)| match catalog.placed(shard.relation) {
            Some(relation) => *holds && !relation.placement.copies(shard.index).contains(&node),
            None => catalog.has_dropped(shard.relation),
        };
        if let Some((shard, _)) = home.server.local.node(node).shards().into_iter().find(is_foreign)
        {
            return Some(format!("{} still holds {shard:?}", layout.node_name(node)));
        }
    }
    let problems: Vec<String> = details().flat_map(|server| server.problems).collect();
    if world.scenario.consensus.is_some() && !problems.is_empty() {
        return Some(problems.join("; "));
    }
    if world.scenario.consensus.is_some() {
        if homes.iter().any(|home| home.member().voters() != homes[0].member().voters()) {
            return Some("the servers disagree on the voters".into());
        } else if homes[0]
            .member()
            .leader()
            .is_some_and(|own| !homes[0].member().voters().contains(&own))
        {
            return Some("a learner leads".into());
        } else if homes[0].member().voters().iter().any(|&voter| !layout.has_server(voter)) {
            return Some("a server that is gone still votes".into());
        } else if catalog.level() < Catalog::LATEST_LEVEL {
            return Some("the feature level has not risen".into());
        }
    }
    for relation in catalog.relations() {
        for shard in relation.shards() {
            let copies = relation.placement.copies(shard.index);
            let first = world.stored(copies[0], shard);
            if let Some(&other) = copies.iter().find(|&&other| world.stored(other, shard) != first)
            {
                return Some(format!(
                    "{} and {} differ in {}",
                    layout.node_name(copies[0]),
                    layout.node_name(other),
                    relation.name
                ));
            }
            if first.iter().any(|entry| entry.record.purgeable_at().is_some()) {
                return Some(format!("{} still has tombstones or expiring rows", relation.name));
            }
        }
    }
    None
}
