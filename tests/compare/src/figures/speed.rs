//! Redis, scans, distance and footprint.

use std::sync::Arc;
use std::time::{Duration, Instant};

use quorate_client::{Client, ColumnType, Guarantee, Policy, RelationSpec};
use quorate_tests::{Port, Process, eventually, program};

use super::mib;
use crate::Effort;
use crate::data::{self, KEYS};
use crate::etcd::Etcd;
use crate::load::{Load, interleave, measure, median};
use crate::ours::{self, Filled, Sdk};
use crate::redis::Redis;

const PAGE_SIZES: [u32; 3] = [1000, 4000, 10_000];

pub async fn redis(effort: Effort) {
    let load = Load::writes(effort.run);
    let (ours, redis) = (
        Filled::start(ours::builder(&["tunable"], ""), KEYS).await,
        Redis::start(load.in_flight).await,
    );
    let pairs = interleave(
        effort.rounds,
        async || ours.measure(load).await,
        async || redis.measure(load).await,
    )
    .await;
    println!("redis: {pairs}");
}

pub async fn scan(effort: Effort) {
    let (ours, etcd) =
        (Filled::start(ours::builder(&["tunable"], ""), KEYS).await, Etcd::start().await);
    etcd.fill().await;
    let mut rates = PAGE_SIZES.map(|_| (Vec::new(), Vec::new()));
    for _ in 0..2 * effort.rounds {
        for (size, rates) in PAGE_SIZES.into_iter().zip(&mut rates) {
            rates.0.push(timed_scan(read_all(&ours.sdk.client, size)).await);
            rates.1.push(timed_scan(etcd.scan(size.into())).await);
        }
    }
    for (size, (ours, etcd)) in PAGE_SIZES.into_iter().zip(rates) {
        let (ours, etcd) = (median(ours), median(etcd));
        println!("scan: in pages of {size}, {ours:.0} rows/s at quorum; etcd {etcd:.0}");
    }
}

async fn timed_scan(scan: impl Future<Output = u64>) -> f64 {
    let began = Instant::now();
    assert_eq!(scan.await, KEYS);
    KEYS as f64 / began.elapsed().as_secs_f64()
}

pub async fn read_all(client: &Client, page_size: u32) -> u64 {
    let (mut rows, mut count) = (client.read("tunable").page_size(page_size).rows(), 0);
    while let Some(row) = rows.next().await {
        let row = row.expect("the scan works");
        data::check(
            row.key[0].as_str().unwrap_or_default(),
            row.value[0].as_str().map(str::as_bytes),
        );
        count += 1;
    }
    count
}

pub async fn wan(effort: Effort) {
    let directory = tempfile::tempdir().expect("there is a temporary directory");
    let port = free_run_of_ports();
    let mut command = program("quorate");
    command
        .args(["dev", "--latency", "40ms", "--port", &port.to_string(), "--data"])
        .arg(directory.path());
    let server = Process::spawn(command, &directory.path().join("log"));
    let client = eventually("the cluster runs", async || {
        Client::connect([format!("127.0.0.1:{port}")]).await
    })
    .await;
    let spec = RelationSpec::new("linearizable")
        .key("key", ColumnType::String)
        .value("value", ColumnType::String);
    eventually("the relation exists", async || {
        client.create_relation(&spec.clone().guarantee(Guarantee::Linearizable)).await
    })
    .await;
    for (relation, policy) in
        [("kv", Some(Policy::LOCAL_QUORUM)), ("kv", Some(Policy::QUORUM)), ("linearizable", None)]
    {
        let name = policy.as_ref().map_or_else(|| relation.to_owned(), Policy::to_string);
        ours::fill(&client, relation, 0..100).await;
        let sdk = Arc::new(Sdk { client: client.clone(), relation, policy });
        let mut medians = Vec::new();
        // The reads come first, while no write is still on its way to some copy.
        for load in [Load::reads(effort.run), Load::writes(effort.run)] {
            medians.push(
                measure(&sdk, Load { in_flight: 1, keys: 100, ..load }, || server.cpu_time())
                    .await
                    .millis(0.5),
            );
        }
        println!(
            "wan: {name}: a read takes {:.1} ms, and a write {:.1} ms",
            medians[0], medians[1]
        );
    }
}

/// `quorate dev` takes three ports in a row, and one a hundred further on.
fn free_run_of_ports() -> u16 {
    let free = |port: u16| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok();
    let mut candidates = std::iter::repeat_with(|| Port::reserve().address().port()).take(100);
    candidates
        .find(|&port| port < 65_000 && [0, 1, 2, 100].iter().all(|offset| free(port + offset)))
        .expect("some ports are free")
}

pub async fn footprint() {
    for nodes in [1, 3] {
        let cluster = ours::builder(&["tunable"], "").nodes(nodes).build();
        for start in ["first start", "restart"] {
            let began = Instant::now();
            cluster.servers().iter().for_each(|dc| dc.spawn(&[]));
            eventually("a write works", async || {
                cluster.servers()[0].client().put("tunable", "key", "value").await
            })
            .await;
            let took = began.elapsed();
            tokio::time::sleep(Duration::from_secs(5)).await;
            let idle = cluster.servers().iter().map(|dc| dc.rss_bytes()).max().unwrap_or_default();
            println!(
                "footprint: {nodes} nodes, {start}: a write after {took:.0?}, then {:.1} MiB idle",
                mib(idle)
            );
            cluster.servers().iter().for_each(|dc| dc.kill());
        }
    }
}
