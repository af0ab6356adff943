//! Faults that strike a settled cluster, one at a time.
//!
//! Random faults seldom line up as these need, and hide each other's effects. From a known state, a
//! drill can also demand more than the history's checks: that nothing at all is lost, or that requests
//! succeed.

mod relay;
mod siege;
mod stragglers;
mod vanish;

use crate::history::History;
use crate::settle;
use crate::world::World;

pub async fn run(world: &World, history: &History) -> Result<(), String> {
    match (world.dice.number(..4), world.scenario.has_transactions()) {
        (0, _) => vanish::run(world).await,
        (1 | 2, true) => siege::run(world).await,
        (1 | 2, false) => {
            stragglers::run(world, history).await;
            settle::run(world).await
        }
        _ => relay::run(world, history).await,
    }
}
