//! What it costs when the data outgrows the memory.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use futures::StreamExt;
use quorate_client::{Mutation, NodeState};
use quorate_tests::{Cluster, Server, files_under};
use rustix::fs::{Advice, fadvise};

use super::{mib, peak_mib};
use crate::Effort;
use crate::data::{self, KEYS, ROW_BYTES};
use crate::load::{Load, interleave, median};
use crate::ours::{self, Filled};

const DISK_READERS: u64 = 32;
const LARGE_VALUE_BYTES: usize = 100_000;

pub async fn beyond_memory(effort: Effort) {
    let keys = if effort.quick { 1_000_000 } else { 5_000_000 };
    let usual = Filled::start(ours::builder(&["tunable"], ""), KEYS).await;
    let large = Filled::start(ours::builder(&["tunable"], ""), 0).await;
    load(&large, keys, 3).await;

    for is_cold in [false, true] {
        for (name, load) in [("read", Load::reads(effort.run)), ("write", Load::writes(effort.run))]
        {
            let with_more = async || {
                if is_cold {
                    evict(&tables(&large.cluster));
                }
                let read = || {
                    large
                        .cluster
                        .servers()
                        .iter()
                        .map(|own| own.disk_traffic().read_bytes)
                        .sum::<u64>()
                };
                let (before, measure) = (read(), large.measure(Load { keys, ..load }).await);
                if is_cold && load.write_percent == 0 {
                    let pages = (read() - before) as f64 / 4096.0 / load.duration.as_secs_f64();
                    println!("scale: cold reads take {pages:.0} pages a second from the disk");
                }
                measure
            };
            let pairs = interleave(
                effort.rounds,
                async || large.when_quiet(with_more()).await,
                async || large.when_quiet(usual.measure(load)).await,
            )
            .await;
            let (slowest, cache) =
                (pairs.worst(|run| run.millis(1.0)), if is_cold { "cold" } else { "warm" });
            println!(
                "scale: {cache} {name}s, against {KEYS} keys: {pairs}; the slowest took {slowest:.0} ms"
            );
        }
    }
    let rates =
        (0..effort.rounds).map(|_| disk_reads_a_second(&tables(&large.cluster), effort.run));
    println!(
        "scale: {DISK_READERS} threads read {:.0} random pages a second from the disk",
        median(rates)
    );
    println!("scale: at most {:.0} MiB in a server", peak_mib(&large.cluster));
}

/// Each of its servers has so many `copies` in all.
async fn load(filled: &Filled, keys: u64, copies: u64) {
    let began = Instant::now();
    let slowest = ours::fill(&filled.sdk.client, "tunable", 0..keys).await;
    let rate = keys as f64 / began.elapsed().as_secs_f64();
    let written = written_per_byte(filled, copies * keys * ROW_BYTES).await;
    println!(
        "scale: {keys} keys: loaded at {rate:.0} rows/s; the slowest batch took {slowest:.0?}; \
         {written:.1} bytes written for each byte of rows"
    );
}

/// Once its compactions have ended.
async fn written_per_byte(filled: &Filled, row_bytes: u64) -> f64 {
    let servers = filled.cluster.servers().iter();
    let written = async { servers.map(|own| own.disk_traffic().written_bytes).sum::<u64>() };
    filled.when_quiet(written).await as f64 / row_bytes as f64
}

pub async fn amplification(effort: Effort) {
    let megabytes = if effort.quick { 250 } else { 1000 };
    let sorted = |number: u64| format!("user/id/{number:016x}");
    let small = |key: String| Mutation::put(key.as_str(), data::value(&key, 0));
    let rows = (megabytes << 20) / ROW_BYTES;
    let written = import((0..rows).map(sorted).map(small), 2000, rows * ROW_BYTES).await;
    println!("amplification: {rows} rows in order: {written:.2} bytes written for each byte");

    let large = |key: String| Mutation::put(key.as_str(), data::filler(&key, 0, LARGE_VALUE_BYTES));
    let rows = (megabytes << 20) / LARGE_VALUE_BYTES as u64;
    let written =
        import((0..rows).map(data::key).map(large), 4, rows * LARGE_VALUE_BYTES as u64).await;
    println!(
        "amplification: {rows} values of 100 KB, in no order: {written:.2} bytes written for each byte"
    );
}

async fn import(rows: impl Iterator<Item = Mutation>, batch_rows: usize, bytes: u64) -> f64 {
    let filled = Filled::start(ours::builder(&["tunable"], "").dcs(&["a"]), 0).await;
    let write = async |batch| {
        drop(filled.sdk.client.write("tunable", batch).await.expect("the import works"))
    };
    futures::stream::iter(rows).chunks(batch_rows).for_each_concurrent(4, write).await;
    written_per_byte(&filled, bytes).await
}

/// One server with two nodes, each of which has every row, so that one can be rebuilt.
pub async fn one_large_server(effort: Effort) {
    let keys = if effort.quick { 5_000_000 } else { 50_000_000 };
    let filled =
        Filled::start(ours::builder(&["tunable"], "replicas = 2").dcs(&["a"]).nodes(2), 0).await;
    load(&filled, keys, 2).await;
    let server = &filled.cluster.servers()[0];
    let on_disk: u64 = files_under(&server.node(1))
        .iter()
        .flat_map(|file| file.metadata())
        .map(|own| own.len())
        .sum();
    println!("scale: a node takes {:.0} MiB of disk", mib(on_disk));
    for (name, load) in [("read", Load::reads(effort.run)), ("write", Load::writes(effort.run))] {
        let run = filled
            .when_quiet(filled.measure(Load { keys, duration: 3 * load.duration, ..load }))
            .await;
        println!(
            "scale: {:.0} {name}s a second, with a p99 of {:.1} ms",
            run.per_second,
            run.millis(0.99)
        );
    }
    println!("scale: at most {:.0} MiB of memory", peak_mib(&filled.cluster));

    server.kill();
    evict(&tables(&filled.cluster));
    let took = restart(server, keys).await;
    println!(
        "scale: after a crash it is whole in {took:.1?}, and has read {:.0} MiB",
        mib(server.disk_traffic().read_bytes)
    );
    server.kill();
    std::fs::remove_dir_all(server.node(2)).expect("the directory is ours");
    let took = restart(server, keys).await;
    println!(
        "scale: a node is rebuilt in {took:.0?}, in at most {:.0} MiB",
        peak_mib(&filled.cluster)
    );
}

/// The time until its nodes are ready, and know how many rows they have.
async fn restart(server: &Server, keys: u64) -> Duration {
    let began = Instant::now();
    server.spawn(&[]);
    loop {
        let status = server.client().status().await;
        let nodes: Vec<_> =
            status.iter().flat_map(|own| &own.dcs).flat_map(|dc| &dc.nodes).collect();
        if nodes.len() == 2
            && nodes.iter().all(|node| node.state == NodeState::Ready && node.records == keys)
        {
            return began.elapsed();
        }
        assert!(began.elapsed() < Duration::from_secs(3600), "the server is never whole");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

fn tables(cluster: &Cluster) -> Vec<PathBuf> {
    let files = cluster.servers().iter().flat_map(|server| files_under(server.data()));
    files.filter(|file| file.parent().is_some_and(|folder| folder.ends_with("tables"))).collect()
}

/// Drops files from the system's page cache.
fn evict(files: &[PathBuf]) {
    for file in files.iter().flat_map(File::open) {
        fadvise(file, 0, None, Advice::DontNeed).expect("the advice is sound");
    }
}

/// Only the pages that came from the disk count.
fn disk_reads_a_second(paths: &[PathBuf], duration: Duration) -> f64 {
    evict(paths);
    let pages = |file: File| {
        Some((file.metadata().ok()?.len() / 4096, file)).filter(|(pages, _)| *pages > 256)
    };
    let files: Vec<_> = paths.iter().flat_map(File::open).filter_map(pages).collect();
    files
        .iter()
        .for_each(|(_, file)| fadvise(file, 0, None, Advice::Random).expect("the advice is sound"));
    let read = || quorate_tests::disk_traffic_of(std::process::id()).read_bytes;
    let (before, began) = (read(), Instant::now());
    std::thread::scope(|scope| {
        for mut random in (0..DISK_READERS).map(fastrand::Rng::with_seed) {
            let files = &files;
            scope.spawn(move || {
                while began.elapsed() < duration {
                    let (pages, file) = &files[random.usize(..files.len())];
                    file.read_exact_at(&mut [0; 4096], 4096 * random.u64(..*pages))
                        .expect("the disk works");
                }
            });
        }
    });
    (read() - before) as f64 / 4096.0 / began.elapsed().as_secs_f64()
}
