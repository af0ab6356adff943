//! The part of a run that goes through consensus: transactions, snapshots and changes to the catalog.
//!
//! It is one history, which the checker must find strictly serializable. No fault excuses a
//! violation: a cluster that has lost too much must stop until an operator accepts the loss.

mod catalog;
mod client;
mod counters;
mod plan;
mod record;

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::{join, join_all};
use quorate_model::voters::majority;
use quorate_model::{NodeId, ServerId};
pub(crate) use record::Record;
use tokio::time::Instant;

use self::client::Client;
use crate::world::World;

pub(crate) async fn run(world: &World, record: &Record) {
    if !world.scenario.has_transactions() {
        return;
    }
    let until = Instant::now() + world.scenario.duration;
    let clients =
        (1..=world.dice.number(2..=4)).map(|id| Client::new(id, world, record).run(until));
    let changers =
        (0..world.dice.number(0..=2)).map(|id| catalog::run(100 + id, world, record, until));
    join(join_all(clients), join_all(changers)).await;
}

/// Once the faults have stopped, every home must serve.
pub(crate) async fn finish(world: &World, record: &Record) -> Result<(), String> {
    if !world.scenario.has_transactions() {
        return Ok(());
    }
    if world.spy.has_accepted_loss() {
        record.close();
    }
    for server in world.layout().servers() {
        let home = world.home(server).ok_or("a server is down")?;
        let last = Client::new(0, world, record)
            .read_and_write_everything(&home, Duration::from_secs(60))
            .await;
        last.map_err(|why| {
            format!("{} does not serve at the end: {why}", world.layout().name(server))
        })?;
    }
    Ok(())
}

/// Whether as many servers have lost a disk as make a majority of the voters, or of the copies of a
/// relation with one in each data centre, with no time to recover in between.
pub(crate) fn has_lost_majority(world: &World) -> bool {
    let enough = majority(world.spy.fewest_keepers());
    let most = |lost: &BTreeSet<NodeId>| {
        lost.iter().map(|node| node.server).collect::<BTreeSet<ServerId>>().len() >= enough
    };
    // A server's nodes can be whole again before a leader has caught its log up.
    let has_no_log = |node: &NodeId| {
        let problems = world.home(node.server).map(|home| home.server.details().problems);
        problems.unwrap_or_default().iter().any(|problem| problem.contains("lost its Raft log"))
    };
    let without_log = world.spy.losses().into_iter().map(|loss| loss.node).filter(has_no_log);
    world.spy.lost_together(world.began).iter().any(most) || most(&without_log.collect())
}

/// The nodes whose loss consensus asks an operator to accept, if it has good reason to.
pub(crate) fn losses_to_accept(world: &World) -> Vec<NodeId> {
    let layout = &world.layout();
    if !has_lost_majority(world) {
        return Vec::new();
    }
    let homes = layout.servers().filter_map(|server| world.home(server));
    let problems: Vec<String> = homes.flat_map(|home| home.server.details().problems).collect();
    let named = |node: &NodeId| {
        let command = format!("accept-loss {}`", layout.node_name(*node));
        problems.iter().any(|problem| problem.contains(&command))
    };
    world.nodes().filter(named).collect()
}
