//! Faults that strike a settled cluster, one at a time.
//!
//! Random faults seldom line up as these need, and hide each other's effects. From a known state, a
//! drill can also demand more than the history's checks: that nothing at all is lost, or that requests
//! succeed.

mod amnesia;
mod relay;
mod siege;
mod stragglers;
mod vanish;

use quorate_model::{Guarantee, NodeId};

use crate::history::History;
use crate::settle;
use crate::world::World;

pub async fn run(world: &World, history: &History) -> Result<(), String> {
    match (world.dice.number(..5), world.scenario.has_transactions()) {
        (0, _) => vanish::run(world).await,
        (1 | 2, true) => siege::run(world).await,
        (1 | 2, false) => {
            stragglers::run(world, history).await;
            settle::run(world).await
        }
        (3, _) => {
            amnesia::run(world, history).await;
            settle::run(world).await
        }
        _ => relay::run(world, history).await,
    }
}

/// A node copies all its serializable rows again or none, so such a one needs an operator.
fn is_only_copy(world: &World, node: NodeId) -> bool {
    let catalog = world
        .home(node.server)
        .map(|home| home.server.catalog.current().clone())
        .unwrap_or_default();
    let mut ordered = catalog.relations().filter(|own| own.guarantee == Guarantee::Serializable);
    ordered.any(|own| own.shards().any(|shard| own.placement.copies(shard.index) == [node]))
}
