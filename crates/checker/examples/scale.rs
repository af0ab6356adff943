//! Times the checker on long simulated histories, from parsing to the shrunk witness.
//!
//! `cargo run --release -p quorate-checker --example scale [REQUESTS [SEED]]`

#[path = "../tests/support/workload.rs"]
mod workload;

use std::error::Error;
use std::time::{Duration, Instant};

use quorate_checker::{History, Limits, Model, Verdict, check};
use workload::{Store, Workload, plant_stale_read};

fn main() -> Result<(), Box<dyn Error>> {
    let mut args = std::env::args().skip(1);
    let requests = args.next().map_or(Ok(100_000), |arg| arg.parse())?;
    let seed = args.next().map_or(Ok(1), |arg| arg.parse())?;
    let limits = Limits { time: Duration::from_secs(10), ..Limits::default() };
    let scenarios = [
        ("atomic", Store::Atomic, false, false),
        ("atomic, partitions", Store::Atomic, true, false),
        ("one stale read, partitions", Store::Atomic, true, true),
        ("eventual, partitions", Store::Eventual(10), true, false),
        ("old snapshots", Store::Snapshots(10), false, false),
        ("old snapshots, partitions", Store::Snapshots(10), true, false),
    ];
    for (name, store, partitions, stale) in scenarios {
        for keys in [4, 32] {
            let mut recorded =
                Workload { seed, requests, clients: 8, keys, partitions, store }.generate();
            if stale {
                plant_stale_read(&mut recorded, requests / 10 * 9, 3);
            }
            let mut file = Vec::new();
            History::from_requests(recorded)?.write_to(&mut file)?;
            print!("{name:27} {keys:2} keys");
            for model in Model::ALL {
                let start = Instant::now();
                let report = check(&History::read_from(file.as_slice())?, model, limits);
                let verdict = match &report.verdict {
                    Verdict::Violated(violation) => {
                        format!("witness of {}", violation.witness.len())
                    }
                    other => other.name().into(),
                };
                print!(" | {model} {:5.2} s {verdict:12}", start.elapsed().as_secs_f64());
            }
            println!();
        }
    }
    // Only Linux has this file.
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    if let Some(peak) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) {
        println!("peak resident memory: {}", peak.trim());
    }
    Ok(())
}
