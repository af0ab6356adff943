//! Data centres of several servers, with three replicas.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use quorate_client::Policy;
use quorate_tests::{Cluster, Server};
use tokio::time::{Instant, sleep, sleep_until};

use super::failover::longest_pause;
use crate::load::{Driver, median};
use crate::ours::{self, Sdk};
use crate::{Effort, data};

const SIZES: [usize; 3] = [3, 6, 12];
/// In all, half of them writes. Twelve servers must manage it on two cores.
const REQUESTS_A_SECOND: u32 = 1000;
const KEYS: u64 = 10_000;
const IDLE_SPAN: Duration = Duration::from_secs(20);

pub async fn measure(effort: Effort) {
    pause(effort).await;
    spread(effort).await;
    idle().await;
}

async fn start(dcs: &[&str], servers: usize) -> Cluster {
    ours::builder(&["tunable"], "replicas = 3").dcs(dcs).servers(servers).start().await
}

fn sdk_at(server: &Server) -> Sdk {
    Sdk { client: server.client(), relation: "tunable", policy: Some(Policy::LOCAL_QUORUM) }
}

/// The server that is killed is the client's own, and the only one that it was given.
async fn pause(effort: Effort) {
    let (cluster, mut pauses) = (start(&["a"], 3).await, Vec::new());
    for server in cluster.servers().iter().cycle().take(effort.rounds) {
        cluster.start().await;
        pauses.push(longest_pause(&sdk_at(server), || server.start_dying()).await);
    }
    let longest = pauses.iter().copied().fold(0.0, f64::max);
    println!(
        "servers: one of three is killed: the longest pause is {:.0} ms in the median run, and {longest:.0} ms in the worst",
        median(pauses)
    );
}

async fn spread(effort: Effort) {
    let mut clusters = Vec::new();
    for size in SIZES {
        let cluster = start(&["a"], size).await;
        ours::fill(&cluster.client(), "tunable", 0..KEYS).await;
        clusters.push((cluster, Vec::new()));
    }
    for _ in 0..effort.rounds {
        for (cluster, shares) in &mut clusters {
            shares
                .push(core_shares(cluster, drive(cluster, effort.run)).await.pop().unwrap_or(0.0));
        }
    }

    let mut before = None;
    for (size, (_, shares)) in SIZES.into_iter().zip(clusters) {
        let share = median(shares);
        let fall = before.replace(share).map(|before| 100.0 * (1.0 - share / before));
        println!(
            "servers: {size} at {REQUESTS_A_SECOND} requests a second: the busiest takes {share:.1}% of a core{}",
            fall.map(|fall| format!(", which is {fall:.0}% less")).unwrap_or_default()
        );
    }
}

/// Sends at a fixed rate, to each server in turn.
async fn drive(cluster: &Cluster, duration: Duration) {
    let clients: Vec<_> = cluster.servers().iter().map(|server| Arc::new(sdk_at(server))).collect();
    let (began, mut random) = (Instant::now(), fastrand::Rng::with_seed(1));
    let due = stream::iter(0..duration.as_secs() as u32 * REQUESTS_A_SECOND).then(async |number| {
        sleep_until(began + Duration::from_secs(number.into()) / REQUESTS_A_SECOND).await;
        number as usize
    });
    let request = |number: usize| {
        let (sdk, key) =
            (Arc::clone(&clients[number % clients.len()]), data::key(random.u64(..KEYS)));
        let writes = random.bool();
        async move {
            let answer = match writes {
                true => sdk.put(0, key.clone(), data::value(&key, 1)).await,
                false => sdk.get(0, key).await,
            };
            answer.expect("no request fails");
        }
    };
    due.for_each_concurrent(None, request).await;
}

async fn idle() {
    let cluster = start(&["a", "b", "c"], 10).await;
    sleep(Duration::from_secs(5)).await;
    let shares = core_shares(&cluster, sleep(IDLE_SPAN)).await;
    println!(
        "servers: 30 idle: the median takes {:.2}% of a core, and the busiest {:.2}%",
        shares[shares.len() / 2],
        shares[shares.len() - 1]
    );
}

/// The percentage of a core that each server takes during `work`, the greatest last.
async fn core_shares(cluster: &Cluster, work: impl Future<Output = ()>) -> Vec<f64> {
    let times = || cluster.servers().iter().map(Server::cpu_time).collect::<Vec<_>>();
    let (before, began) = (times(), Instant::now());
    work.await;
    let share = |(after, before): (Duration, Duration)| {
        100.0 * (after - before).div_duration_f64(began.elapsed())
    };
    let mut shares: Vec<f64> = times().into_iter().zip(before).map(share).collect();
    shares.sort_by(f64::total_cmp);
    shares
}
