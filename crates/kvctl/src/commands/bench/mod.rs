mod driver;
mod workload;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::value_parser;
use quorate_client::{Client, Column, ColumnType, Relation, Value};
use quorate_model::limits;

use self::driver::{Schedule, Tally};
use self::workload::{Distribution, Kind, Mix, Workload};
use crate::arguments::{Replication, positive_duration};
use crate::failure::Result;
use crate::globals::Globals;
use crate::input::InputRow;
use crate::loader::Loader;
use crate::output::{Printer, counted, number, say, warn};
use crate::scratch::{Scratch, conclude};

const EXAMPLES: &str = "\
Examples:
  kvctl bench
  kvctl bench --workload write --concurrency 256 --distribution uniform
  kvctl bench --workload b --rate 5000 --read local_quorum --write each_quorum
  kvctl bench --workload f --guarantee serializable -o json";

/// Measure the rate and the latency of a YCSB mix, on a scratch relation
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The mix of requests
    #[arg(long, default_value = "a", ignore_case = true)]
    workload: Mix,
    /// How long to measure
    #[arg(long, default_value = "10s", value_parser = positive_duration)]
    duration: Duration,
    /// The most requests in flight
    #[arg(long, default_value_t = 64, value_name = "N", value_parser = value_parser!(u32).range(1..=8000))]
    concurrency: u32,
    /// Send this many requests a second, and time each from when it was due [default: flat out]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// The rows to load first
    #[arg(long, default_value_t = 10_000, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    records: u64,
    /// The size of each value
    #[arg(long, default_value_t = 100, value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(..=limits::RECORD_BYTES.max as i64))]
    value_bytes: u32,
    /// How keys are chosen
    #[arg(long, default_value = "zipfian")]
    distribution: Distribution,
    #[command(flatten)]
    replication: Replication,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let client = globals.client()?;
    let columns = [Column::new("key", ColumnType::String), Column::new("value", ColumnType::Bytes)];
    let scratch = Scratch::new(&client, "bench", &args.replication, columns);
    let (measured, removed) =
        scratch.with(async |relation| measure(&client, relation, &args, globals).await).await;
    conclude(measured, removed)
}

async fn measure(client: &Client, relation: &Relation, args: &Args, globals: &Globals) -> Result {
    say(format!("loading {} into {}", counted(args.records, "row"), relation.name));
    let mut loader = Loader::new(client, relation, globals.timeout, &Arc::default());
    let mut rng = fastrand::Rng::new();
    for row in 0..args.records {
        let value = vec![workload::value(&mut rng, args.value_bytes as usize).into()];
        let input =
            InputRow { key: vec![workload::key(row).into()], value: Some(value), expires_at: None };
        loader.push(input.into(), row).await?;
    }
    loader.finish().await?;

    let duration = humantime::format_duration(args.duration);
    say(format!("measuring for {duration}, with up to {} in flight", args.concurrency));
    let workload = Workload::new(client, relation, args);
    let began = Instant::now();
    let tallies =
        driver::drive(workload, Schedule::new(args.duration, args.rate), args.concurrency).await;
    report(&tallies, began.elapsed().max(args.duration), args, globals)
}

fn report(
    tallies: &BTreeMap<Kind, Tally>,
    took: Duration,
    args: &Args,
    globals: &Globals,
) -> Result {
    let mut all = Tally::default();
    tallies.values().for_each(|tally| all.absorb(tally));
    match &all.first_error {
        Some(error) if all.latencies_us.is_empty() => return Err(error.clone().into()),
        Some(error) => warn(format!("{} failed, such as: {error}", counted(all.errors, "request"))),
        None => {}
    }
    let sent = (all.latencies_us.len() + all.errors) as f64;
    if args.rate.is_some_and(|rate| sent < 0.99 * f64::from(rate) * args.duration.as_secs_f64()) {
        warn("the rate was not reached: the cluster is too slow for it, or --concurrency too low");
    }
    let names = [
        "operation",
        "requests",
        "errors",
        "per_second",
        "p50_ms",
        "p90_ms",
        "p99_ms",
        "p999_ms",
        "max_ms",
    ];
    let kinds = tallies.iter().map(|(kind, tally)| (kind.name(), tally));
    Printer::new(globals.format(), names).print(kinds.chain([("all", &all)]).map(
        |(name, tally)| {
            let done = tally.latencies_us.len();
            let rate = (done as f64 / took.as_secs_f64()).round() as u64;
            let at = |quantile| {
                Value::Float(tally.latencies_us.value_at_quantile(quantile) as f64 / 1e3)
            };
            let counts =
                [name.into(), number(done + tally.errors), number(tally.errors), number(rate)];
            counts.into_iter().chain([0.5, 0.9, 0.99, 0.999, 1.0].map(at)).collect::<Vec<_>>()
        },
    ))
}
