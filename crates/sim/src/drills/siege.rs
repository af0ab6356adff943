//! Progress: a majority that is connected and sound must commit, whatever befalls the rest.

use std::sync::Arc;
use std::time::Duration;

use quorate_consensus::Transaction;
use quorate_model::ServerId;
use tokio::time::{Instant, sleep};

use crate::world::World;

/// Five seconds, and as much again for the slowest disks and links that a run may have.
const PATIENCE: Duration = Duration::from_secs(10);

pub async fn run(world: &World) -> Result<(), String> {
    let (dice, layout) = (&world.dice, &world.layout());
    // Votes that the earlier faults moved are still on their way back.
    if layout.servers().count() > layout.dcs().count() || layout.epoch > 1 {
        sleep(Duration::from_secs(4)).await;
    }
    let Some(member) = layout
        .servers()
        .find_map(|server| world.home(server))
        .map(|home| Arc::clone(home.member()))
    else {
        return Ok(());
    };
    let (mut majority, leader) = (Vec::from_iter(member.voters()), member.leader());
    let learners: Vec<ServerId> = layout.servers().filter(|own| !majority.contains(own)).collect();
    let (needed, mut rest) = (majority.len() / 2 + 1, Vec::new());
    while majority.len() > needed {
        let first = leader.filter(|_| rest.is_empty() && !dice.one_in(4));
        let victim = first.unwrap_or_else(|| *dice.pick(&majority));
        majority.retain(|&server| server != victim);
        rest.push(victim);
    }

    rest.extend(learners.into_iter().filter(|_| dice.one_in(2)));

    for &victim in &rest {
        let fault = dice.pick(["hangs", "crashes", "is half cut off", "is half cut off"]);
        tracing::info!("siege: {} {fault}", layout.name(victim));
        match fault {
            "hangs" => world.machine(victim).disks.all().for_each(|disk| disk.set_hung(true)),
            "crashes" => world.crash(victim),
            _ => {
                let kept = *dice.pick(&majority);
                let cut = layout.servers().filter(|&server| server != kept && !dice.one_in(8));
                world.network.isolate(victim, cut.collect::<Vec<_>>().into_iter());
            }
        }
    }
    sleep(dice.millis(..3000)).await;

    let at = *dice.pick(&majority);
    let home = world.home(at).ok_or("a server is down")?;
    let (id, deadline) = (world.request_id(), Instant::now() + PATIENCE);
    loop {
        match home.member().transact(Transaction::default(), Some(id), deadline).await {
            Ok(_) => return Ok(()),
            Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(100)).await,
            Err(why) => {
                return Err(format!(
                    "{} is in a sound majority, and fails: {why}",
                    layout.name(at)
                ));
            }
        }
    }
}
