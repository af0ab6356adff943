//! Rows vanish from one copy, with no sign. No other copy may lose them, and it must get them back.

use std::time::Duration;

use quorate_model::{Guarantee, KeyRange, ShardId};
use quorate_storage::engine::MemoryDisk;
use quorate_storage::node::{DIGEST_LOG, stored_key};
use tokio::time::sleep;

use super::is_only_copy;
use crate::settle;
use crate::world::World;

pub async fn run(world: &World) -> Result<(), String> {
    let (dice, layout) = (&world.dice, &world.layout());
    // The last transactions may not have reached the nodes, or have left rows that expire.
    sleep(Duration::from_secs(2)).await;
    settle::run(world).await?;
    let relation = world.placed(dice.pick(world.scenario.catalog.relations()));
    let shard: ShardId = dice.pick(relation.shards());
    let mut copies = relation.placement.copies(shard.index).to_vec();
    let victim = copies.swap_remove(dice.number(..copies.len() as u64) as usize);
    let rows = world.stored(victim, shard);
    if rows.is_empty() || copies.is_empty() || is_only_copy(world, victim) {
        return Ok(());
    }

    let (disk, certain) = (world.disk(victim), dice.pick(&rows));
    for row in rows.iter().filter(|row| *row == certain || dice.one_in(2)) {
        tracing::info!(
            "{:?} of {} vanishes from {}",
            row.key,
            relation.name,
            layout.node_name(victim)
        );
        disk.lose(&stored_key(shard, &row.key));
    }
    let mut restarted = Vec::from_iter((!dice.one_in(3)).then_some(victim.server));
    // A start then makes the digests from the rows, which leaves only the other copies to tell.
    if !restarted.is_empty() && !dice.one_in(3) {
        let log = disk.view().range(&KeyRange::prefixed(&[DIGEST_LOG]));
        log.flatten().for_each(|(key, _)| disk.lose(&key));
    }
    // A rebuild meanwhile must not take the victim's word.
    let leaderless = relation.guarantee != Guarantee::Serializable;
    let wiped = (leaderless && copies.len() > 1 && dice.one_in(2)).then(|| *dice.pick(&copies));
    restarted.extend(wiped.map(|node| node.server));
    restarted.iter().for_each(|&server| world.crash(server));
    if let Some(node) = wiped {
        tracing::info!("{} is wiped", layout.node_name(node));
        world.machine(node.server).disks.nodes[usize::from(node.index)] = MemoryDisk::default();
        world.spy.lose(node);
    }

    settle::run(world).await?;
    let left = world.stored(victim, shard);
    if left == rows { Ok(()) } else { Err(format!("one bad copy left {left:?} of {rows:?}")) }
}
