//! The part of a run that goes through consensus: transactions, snapshots and changes to the catalog.
//!
//! It is one history, which the checker must find strictly serializable. No fault excuses a
//! violation: a cluster that has lost too much must stop until an operator accepts the loss.

mod catalog;
mod client;
mod record;

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::{join, join_all};
use quorate_model::{DcId, NodeId};
pub(crate) use record::Record;
use tokio::time::Instant;

use self::client::Client;
use crate::world::World;

pub(crate) async fn run(world: &World, record: &Record) {
    if world.scenario.consensus.is_none() {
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
    if world.scenario.consensus.is_none() {
        return Ok(());
    }
    if world.spy.has_accepted_loss() {
        record.close();
    }
    for dc in world.scenario.layout.ids() {
        let home = world.home(dc).ok_or("a data centre is down")?;
        let last = Client::new(0, world, record)
            .read_and_write_everything(&home, Duration::from_secs(60))
            .await;
        last.map_err(|why| {
            format!("{} does not serve at the end: {why}", world.scenario.layout.name(dc))
        })?;
    }
    Ok(())
}

/// Whether most data centres have lost a disk, with no time to recover in between.
pub(crate) fn has_lost_majority(world: &World) -> bool {
    let layout = &world.scenario.layout;
    let most = |lost: &BTreeSet<NodeId>| {
        2 * lost.iter().map(|node| node.dc).collect::<BTreeSet<DcId>>().len() > layout.dcs().len()
    };
    world.spy.lost_together(world.began).iter().any(most)
}

/// The nodes whose loss consensus asks an operator to accept, if it has good reason to.
pub(crate) fn losses_to_accept(world: &World) -> Vec<NodeId> {
    let layout = &world.scenario.layout;
    if !has_lost_majority(world) {
        return Vec::new();
    }
    let homes = layout.ids().filter_map(|dc| world.home(dc));
    let problems: Vec<String> = homes.flat_map(|home| home.dc.details().problems).collect();
    let named = |node: &NodeId| {
        let command = format!("accept-loss {}`", layout.node_name(*node));
        problems.iter().any(|problem| problem.contains(&command))
    };
    world.nodes().filter(named).collect()
}
