//! What a large cluster costs each of its servers while nothing happens.

use std::sync::Arc;
use std::time::Duration;

use quorate_consensus::{Options, Transaction};
use quorate_model::{Guarantee, Lifetime, Query, RelationSpec, Selector, Timestamp};
use quorate_replication::{Settings, Write};
use tokio::time::{Instant, sleep};

use crate::dice::Dice;
use crate::paused;
use crate::scenario::{Scenario, spec};
use crate::workload::read_of;
use crate::world::{World, key, put};

const DCS: usize = 3;
const PATIENCE: Duration = Duration::from_secs(10);
/// Two turns of comparing the serializable copies.
const SPAN: Duration = Duration::from_secs(10);

/// Messages that a server sends in a second.
#[derive(Clone, Copy, Debug)]
pub struct Census {
    pub median: u64,
    /// It is the leader's.
    pub most: u64,
}

/// Forms three data centres of so many servers in all, has each server serve, and then counts.
pub fn census(servers: usize) -> Result<Census, String> {
    let shape: Vec<Vec<usize>> = (0..DCS).map(|dc| vec![1; (servers + dc) / DCS]).collect();
    let replicas = Some(shape[0].len().min(3) as u32);
    let relations = [("s", Guarantee::Serializable), ("t", Guarantee::Tunable)]
        .map(|(name, guarantee)| RelationSpec { guarantee, replicas, ..spec(name) });
    let calm = Scenario::calm_with_servers(&shape, &relations, Settings::default());

    paused(async {
        let scenario = Scenario { consensus: Some(Options::new(0)), ..calm };
        let world = World::start(scenario, Dice::new(1)).await;
        let served = serve_everywhere(&world).await;

        sleep(Duration::from_secs(2)).await;
        world.network.take_counts();
        sleep(SPAN).await;
        let mut rates: Vec<u64> =
            world.network.take_counts().into_values().map(|sent| sent / SPAN.as_secs()).collect();
        rates.sort_unstable();
        world.shut_down();
        served.map(|()| Census { median: rates[rates.len() / 2], most: rates[rates.len() - 1] })
    })
}

/// Each server writes a row of each relation, and reads those that the one before it wrote.
async fn serve_everywhere(world: &World) -> Result<(), String> {
    let [s, t] = ["s", "t"].map(|name| world.scenario.catalog.find(name).expect("it was created"));
    for (server, number) in world.scenario.layout.servers().zip(0..) {
        let (home, deadline) =
            (world.home(server).ok_or("a server is down")?, Instant::now() + PATIENCE);
        let rows = |relation| vec![put(relation, number, number, Lifetime::Forever)];
        let (after, policy, trace) = (Timestamp::ZERO, None, false);
        let write =
            Write { relation: Arc::clone(t), mutations: rows(t), policy, after, deadline, trace };
        let selector = Selector::keys([key(t, 0.max(number - 1))].into());
        let query = Query::new(selector.clone(), 1);
        let read = quorate_replication::Read { deadline, ..read_of(t, selector, 1) };

        let found = async {
            home.server.delegates.write(write).await?;
            home.member().transact(Transaction::write(s.id, rows(s)), None, deadline).await?;
            let (tunable, _) = home.server.delegates.read(&read).await?;
            let serializable = home.member().read(s, &query, deadline).await?;
            Ok::<_, quorate_model::Failure>(tunable.entries.len() + serializable.entries.len())
        };
        match found.await {
            Ok(2) => {}
            other => return Err(format!("{} finds {other:?}", world.scenario.layout.name(server))),
        }
    }
    Ok(())
}
