//! The time and memory of import, export, backup and restore.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::time::{Duration, Instant};

use quorate_tests::{Process, Server, program};

use super::{large_sizes, mib};
use crate::{Effort, data, ours};

pub async fn measure(effort: Effort) {
    // With one data centre, the cluster leaves kvctl a core of its own.
    let alone = large_sizes(effort).iter().map(|&rows| (&["a"][..], rows));
    for (dcs, rows) in [(&["a", "b", "c"][..], 1_000_000)].into_iter().chain(alone) {
        let cluster = ours::builder(&["tunable"], "").dcs(dcs).start().await;
        let bench = "bench --workload write --concurrency 256 --distribution uniform --records 100000 --duration 5s -o json";
        let rate = &cluster["a"].kvctl(bench.split(' ')).await.ok().json()[0]["per_second"];
        println!("transfer: {} data centres: kvctl bench makes {rate} writes/s", dcs.len());
        let (home, [csv, backup]) = (
            &cluster["a"],
            ["rows.csv", "backup"].map(|name| cluster.root().join(name).display().to_string()),
        );
        let mut file = BufWriter::new(File::create(&csv).expect("the directory is ours"));
        writeln!(file, "key,value").expect("there is room");
        (0..rows)
            .map(data::key)
            .try_for_each(|key| writeln!(file, "{key},{}", data::value(&key, fastrand::u16(..))))
            .expect("there is room");
        file.flush().expect("there is room");
        for command in [
            &["import", "tunable", &csv][..],
            &["export", "tunable"],
            &["backup", &backup],
            &["relation", "drop", "tunable"],
            &["restore", &backup],
        ] {
            let (took, peak) = run(home, command).await;
            if command[0] != "relation" {
                println!(
                    "transfer: {} of {rows} rows: {took:.1?}, {:.0} rows/s, at most {:.0} MiB",
                    command[0],
                    rows as f64 / took.as_secs_f64(),
                    mib(peak)
                );
            }
        }
    }
}

/// Gives the time that `kvctl` took, and its peak memory.
pub async fn run(home: &Server, args: &[&str]) -> (Duration, u64) {
    let mut command = program("kvctl");
    command.args(["--endpoint", &home.address().to_string(), "--timeout", "60s"]).args(args);
    let (began, mut process, mut peak) =
        (Instant::now(), Process::spawn(command, &home.data().with_extension("out")), 0);
    while process.is_running() {
        peak = process.last_peak_rss_bytes().unwrap_or(peak);
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert!(process.ended().await.success(), "kvctl {args:?} failed");
    (began.elapsed(), peak)
}
