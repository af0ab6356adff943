//! Updates, reverse reads, counts and alterations, each beside what it should cost.

use std::sync::Arc;
use std::time::{Duration, Instant};

use quorate_client::{Alteration, Client, ColumnType, Mutation, Patch, RelationSpec, column};
use quorate_tests::Cluster;

use super::transfer;
use crate::load::{self, Answer, Driver, Load, interleave, median};
use crate::ours::{self, Filled, Sdk};
use crate::{Effort, data};

const SERIES_ROWS: i64 = 100_000;
const LARGE_ROWS: u64 = 1_000_000;
const ALTERATIONS: usize = 20;

pub async fn measure(effort: Effort) {
    increments(effort).await;
    latest(effort).await;
    let builder = ours::builder(&["tunable"], "").relation("name = 'empty'\nkey = ['key:string']");
    let large = Filled::start(builder, LARGE_ROWS).await;
    large.when_quiet(count(&large.cluster, effort)).await;
    large.when_quiet(alter(&large)).await;
}

/// Its put is an increment of one key.
struct Counter(Client);

impl Driver for Counter {
    async fn put(&self, _: usize, _: String, _: String) -> Answer<()> {
        let patch = self.0.patch("counters", "hot", Patch::new().add("hits", 1));
        patch.await.map(drop).map_err(|why| why.to_string())
    }

    async fn get(&self, _: usize, _: String) -> Answer<()> {
        Err("a counter is only written".into())
    }
}

async fn increments(effort: Effort) {
    let counters =
        "name = 'counters'\nguarantee = 'serializable'\nkey = ['key:string']\nvalue = ['hits:int']";
    let cluster = ours::builder(&["serializable"], "").relation(counters).start().await;
    let (counter, sdk) =
        (Arc::new(Counter(cluster.client())), Sdk::new(cluster.client(), "serializable"));
    ours::fill(&sdk.client, sdk.relation, 0..data::KEYS).await;
    let (writes, cpu) = (Load::writes(effort.run), || ours::cpu_time(&cluster));
    let pairs = interleave(
        effort.rounds,
        async || load::measure(&counter, writes, cpu).await,
        async || load::measure(&sdk, writes, cpu).await,
    );
    println!("everyday: increments of one key, against writes to many: {}", pairs.await);
}

/// The median seconds of two kinds of run, which take turns.
async fn by_turns(rounds: usize, mut run: impl AsyncFnMut(bool) -> Duration) -> [f64; 2] {
    let mut times = [Vec::new(), Vec::new()];
    for turn in 0..2 * rounds {
        let is_second = matches!(turn % 4, 1 | 2);
        times[usize::from(is_second)].push(run(is_second).await.as_secs_f64());
    }
    times.map(median)
}

async fn latest(effort: Effort) {
    let cluster = Cluster::builder().start().await;
    let spec =
        RelationSpec::new("events").key("device", ColumnType::Int).key("at", ColumnType::Timestamp);
    let client = cluster.client();
    let mut spec = spec.value("body", ColumnType::String);
    spec.hash_columns = Some(1);
    client.create_relation(&spec).await.expect("the relation is sound");
    for first in (0..SERIES_ROWS).step_by(1000) {
        for device in 0..3 {
            let row = |at: i64| Mutation::put((device, at), data::value(&data::key(0), at as u16));
            client.write("events", (first..first + 1000).map(row)).await.expect("the fill works");
        }
    }
    let [first, last] = by_turns(400 * effort.rounds, async |reverse| {
        let (read, began) =
            (client.read("events").matching(column("device").eq(1)), Instant::now());
        let read = if reverse { read.reverse() } else { read };
        let rows = read.limit(10).page().await.expect("the read works").rows;
        assert_eq!(rows[9].key[1].as_int(), Some(if reverse { SERIES_ROWS - 10 } else { 9 }));
        began.elapsed()
    })
    .await;
    let (first_us, last_us) = (first * 1e6, last * 1e6);
    println!(
        "everyday: the last 10 rows take {:.2} times the first 10: {last_us:.0} against {first_us:.0} µs",
        last / first
    );
}

async fn count(cluster: &Cluster, effort: Effort) {
    let [count, export] = by_turns(effort.rounds, async |export| {
        let command =
            if export { &["export", "tunable"][..] } else { &["read", "tunable", "--count"] };
        transfer::run(&cluster["a"], command).await.0
    })
    .await;
    println!(
        "everyday: a count of {LARGE_ROWS} rows is {:.1} times as fast as their export: {count:.2} against {export:.2} s",
        export / count
    );
}

/// Any failed request ends the benchmark.
async fn alter(large: &Filled) {
    let (client, mut added) = (&large.sdk.client, 0);
    let alterations = by_turns(ALTERATIONS, async |is_large| {
        tokio::time::sleep(Duration::from_millis(100)).await;
        added += 1;
        let of = Alteration::of(if is_large { "tunable" } else { "empty" });
        let (change, began) = (of.add_column(format!("c{added}"), ColumnType::Int), Instant::now());
        client.alter_relation(&change).await.expect("the alteration works");
        began.elapsed()
    });
    let load = Load { in_flight: 16, write_percent: 50, ..Load::writes(Duration::from_secs(6)) };
    let ([empty, full], served) = tokio::join!(alterations, large.measure(load));
    println!(
        "everyday: altering {LARGE_ROWS} rows takes {:.1} ms, and none {:.1} ms, while {} requests all succeed",
        full * 1e3,
        empty * 1e3,
        served.latency_us.len()
    );
}
