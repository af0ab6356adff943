//! The longest pause between acknowledged writes, when one of three data centres is killed.

use std::time::{Duration, Instant};

use futures::future::join;
use tokio::time::{sleep, timeout};

use crate::etcd::Etcd;
use crate::load::{Driver, median};
use crate::ours::{self, GUARANTEES, Sdk};
use crate::{Effort, data};

const BEFORE: Duration = Duration::from_millis(500);
const AFTER: Duration = Duration::from_secs(4);
/// A write that hangs is given up after this, so that the client's patience is not what is measured.
const RETRY: Duration = Duration::from_millis(50);

/// The one that is killed is the leader, and the client is at another.
pub async fn measure(effort: Effort) {
    let mut pauses = [const { Vec::new() }; 4];
    for _ in 0..effort.rounds {
        let cluster = ours::builder(&GUARANTEES, "").start().await;
        for (relation, pauses) in GUARANTEES.into_iter().zip(&mut pauses) {
            cluster.start().await;
            let leader = cluster.servers()[0]
                .wait_for("there is a leader", |status| status.leader.is_some())
                .await
                .leader
                .unwrap_or_default();
            let home =
                cluster.servers().iter().find(|dc| dc.name() != leader).expect("there are three");
            pauses.push(
                longest_pause(&*Sdk::new(home.client(), relation), || {
                    cluster[&leader].start_dying()
                })
                .await,
            );
        }
        drop(cluster);
        let mut etcd = Etcd::start().await;
        pauses[3].push(longest_pause(&*etcd.connections(1..2, 1), || etcd.kill_leader()).await);
    }
    for (name, pauses) in GUARANTEES.into_iter().chain(["etcd"]).zip(pauses) {
        let longest = pauses.iter().copied().fold(0.0, f64::max);
        println!(
            "failover: {name}: the longest pause is {:.0} ms in the median run, and {longest:.0} ms in the worst",
            median(pauses)
        );
    }
}

pub async fn longest_pause(driver: &impl Driver, kill: impl FnOnce()) -> f64 {
    let put = |number: u64| driver.put(0, data::key(number), data::value(&data::key(number), 0));
    put(0).await.expect("the first write works");
    let began = Instant::now();
    let write = async {
        let (mut last, mut longest) = (began, Duration::ZERO);
        for number in (1..).take_while(|_| began.elapsed() < BEFORE + AFTER) {
            match timeout(RETRY, put(number)).await {
                Ok(Ok(())) => (longest, last) = (longest.max(last.elapsed()), Instant::now()),
                _ => sleep(Duration::from_millis(1)).await,
            }
        }
        longest.max(last.elapsed())
    };
    let strike = async {
        sleep(BEFORE).await;
        kill();
    };
    join(write, strike).await.0.as_secs_f64() * 1000.0
}
