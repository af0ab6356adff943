//! A server fails with no sign, and may be chosen as a relay. A write that can do without it must succeed.

use std::time::Duration;

use quorate_model::{CopySet, Guarantee, ServerId};
use tokio::time::Instant;

use crate::history::{Fate, History};
use crate::workload::Client;
use crate::world::{World, key};
use crate::{nemesis, settle};

/// It ends before the server is missed.
const PATIENCE: Duration = Duration::from_millis(1900);

pub async fn run(world: &World, history: &History) -> Result<(), String> {
    let (dice, layout) = (&world.dice, &world.layout());
    let relation = &world.placed(dice.pick(world.scenario.leaderless()));
    let copies = relation.placement.copies(relation.shard_of(&key(relation, 0)).index);
    let (victim, asker) = (dice.pick(copies).server, dice.pick(layout.servers()));
    let others: CopySet = (0..copies.len()).filter(|&copy| copies[copy].server != victim).collect();
    let requirement = relation.requirement(&relation.write, layout, layout.dc_of(asker));
    if layout.dc_of(victim) == layout.dc_of(asker)
        || relation.guarantee != Guarantee::Tunable
        || !requirement.is_ok_and(|requirement| requirement.met_by(others))
        // A slow disk can take all that time by itself.
        || world.scenario.disk_delay > Duration::from_millis(5)
    {
        return Ok(());
    }

    // Messages from before the faults stopped may still fill a link.
    tokio::time::sleep(Duration::from_secs(9)).await;
    nemesis::relent(world).await;
    let home = world.home(asker).ok_or("a server is down")?;
    let spared = |other: &ServerId| *other != asker;
    match dice.one_in(2) {
        true => world.crash(victim),
        false => world.network.isolate(victim, layout.servers().filter(spared)),
    }
    let rows = vec![(0, Some(history.fresh_value()))];
    Client::new(5, world, history)
        .write_rows(&home, relation, None, Instant::now() + PATIENCE, rows)
        .await;

    let fate = history.writes.lock().last().map(|write| write.fate.clone());
    if !matches!(fate, Some(Fate::Acknowledged(..))) {
        return Err(format!(
            "a write that could do without {} ends as {fate:?}",
            layout.name(victim)
        ));
    }
    settle::run(world).await
}
