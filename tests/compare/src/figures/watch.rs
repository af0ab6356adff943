//! Watches and locks beside etcd's, and what watchers cost the writers.

use std::cell::Cell;
use std::collections::HashSet;
use std::time::{Duration, Instant};

use futures::future::{join_all, ready};
use futures::stream::{BoxStream, StreamExt, select_all};
use hdrhistogram::Histogram;
use quorate_client::{Client, Event, Events, Watch, column};

use crate::etcd::{self, Etcd};
use crate::load::{self, Driver, Load, Measure, interleave, median};
use crate::ours::{self, Filled, Sdk};
use crate::{Effort, data};

const RELATIONS: [&str; 2] = ["tunable", "serializable"];
const SINGLE_WRITES: u64 = 300;
const CONTENDERS: usize = 8;
/// A run's last events are taken to have come after this much silence.
const LULL: Duration = Duration::from_millis(500);

/// The number of events that come at once.
type Counts = BoxStream<'static, u64>;

pub async fn measure(effort: Effort) {
    let (ours, etcd) = (filled().await, Etcd::start().await);
    for relation in RELATIONS {
        latency(&ours, &etcd, relation, effort).await;
        for watchers in [1, 100] {
            rate(&ours, &etcd, (relation, watchers), effort).await;
        }
        cost(relation, effort).await;
    }
    repeats(&ours, effort).await;
    handovers(&ours, &etcd, effort).await;
}

async fn filled() -> Filled {
    let filled = Filled::start(ours::builder(&RELATIONS, ""), data::KEYS).await;
    ours::fill(&filled.sdk.client, "serializable", 0..data::KEYS).await;
    filled
}

async fn open(watch: Watch) -> Events {
    let mut events = watch.events();
    events.next().await.expect("a watch never ends in silence").expect("the watch opens");
    events
}

fn counts(events: Events) -> Counts {
    events
        .map(|event| u64::from(!matches!(event.expect("the watch goes on"), Event::Bookmark(_))))
        .filter(|count| ready(*count > 0))
        .boxed()
}

async fn time_events(writer: &impl Driver, mut events: Counts, times_us: &mut Histogram<u64>) {
    for number in 0..SINGLE_WRITES {
        let (key, began) = (data::key(number), Instant::now());
        let (written, elapsed) =
            tokio::join!(writer.put(0, key.clone(), data::value(&key, 0)), async {
                events.next().await;
                began.elapsed()
            });
        written.expect("the write works");
        *times_us += elapsed.as_micros() as u64;
    }
}

async fn latency(ours: &Filled, etcd: &Etcd, relation: &'static str, effort: Effort) {
    let (sdk, connections) = (Sdk::new(ours.cluster.client(), relation), etcd.connections(0..1, 1));
    let [mut own, mut other] =
        [(); 2].map(|()| Histogram::new(3).expect("three digits are allowed"));
    for _ in 0..effort.rounds {
        time_events(&*sdk, counts(open(sdk.client.watch(relation)).await), &mut own).await;
        time_events(&*connections, etcd::watch::watch(etcd.channel()).await, &mut other).await;
    }
    let [p50, p99] =
        [0.5, 0.99].map(|quantile| [&own, &other].map(|times| times.value_at_quantile(quantile)));
    println!(
        "watch: {relation}: from a write to its event, p50 {} against {} µs, and p99 {} against {}",
        p50[0], p50[1], p99[0], p99[1]
    );
}

/// Gives the events a second, until the last has come.
async fn deliver(watchers: Vec<Counts>, writes: impl Future<Output = Measure>) -> Measure {
    let count = |mut own: Counts| {
        tokio::spawn(async move {
            let (mut events, mut last) = (own.next().await.unwrap_or_default(), Instant::now());
            while let Ok(Some(more)) = tokio::time::timeout(4 * LULL, own.next()).await {
                (events, last) = (events + more, Instant::now());
                while let Some(Some(more)) = futures::FutureExt::now_or_never(own.next()) {
                    events += more;
                }
            }
            (events, last)
        })
    };
    let began = Instant::now();
    let (measure, counted) = tokio::join!(writes, join_all(watchers.into_iter().map(count)));
    let (events, last) = counted
        .into_iter()
        .map(|own| own.expect("no watch fails"))
        .fold((0, began), |all, own| (all.0 + own.0, all.1.max(own.1)));
    Measure { per_second: events as f64 / (last - began).as_secs_f64(), ..measure }
}

async fn rate(
    ours: &Filled,
    etcd: &Etcd,
    (relation, watchers): (&'static str, usize),
    effort: Effort,
) {
    let (sdk, connections) = (Sdk::new(ours.cluster.client(), relation), etcd.connections(0..1, 1));
    let load = Load::writes(effort.run);
    let pairs = interleave(
        effort.rounds,
        async || {
            let watchers = join_all(
                (0..watchers).map(async |_| counts(open(sdk.client.watch(relation)).await)),
            )
            .await;
            deliver(watchers, load::measure(&sdk, load, || ours::cpu_time(&ours.cluster))).await
        },
        async || {
            let channel = etcd.channel();
            let watchers =
                join_all((0..watchers).map(|_| etcd::watch::watch(channel.clone()))).await;
            deliver(watchers, etcd.measure(&connections, load)).await
        },
    );
    println!("watch: {relation}: events to {watchers}: {}", pairs.await);
}

/// The runs without watchers are on a cluster that has never had one, and so keeps no history.
async fn cost(relation: &'static str, effort: Effort) {
    let (watched, plain) = (&filled().await, filled().await);
    let (client, load) = (watched.cluster.client(), Load::writes(effort.run));
    let write = async |to: &Filled| {
        let sdk = Sdk::new(to.cluster.client(), relation);
        watched
            .when_quiet(plain.when_quiet(load::measure(&sdk, load, || ours::cpu_time(&to.cluster))))
            .await
    };
    let elsewhere = async || {
        let watch = |number| {
            client.watch(relation).matching(column("key").starts_with(format!("other/{number}/")))
        };
        let mut watchers = select_all(
            join_all((0..1000).map(async |number| counts(open(watch(number)).await))).await,
        );
        tokio::select! { measure = write(watched) => measure, _ = watchers.next() => unreachable!("nothing is written there") }
    };
    let stopped = async || {
        let _unread = open(client.watch(relation)).await;
        // Until its connection's window is full, it is as good as read.
        ours::fill(&client, relation, 0..data::KEYS).await;
        write(watched).await
    };
    let pairs = interleave(effort.rounds, elsewhere, async || write(&plain).await).await;
    println!("watch: {relation}: writes with 1,000 watchers of other keys, against none: {pairs}");
    let pairs = interleave(effort.rounds, stopped, async || write(&plain).await).await;
    println!("watch: {relation}: writes with a watcher that does not read, against none: {pairs}");
}

async fn repeats(ours: &Filled, effort: Effort) {
    let (mut events, mut seen, mut all) =
        (open(ours.cluster.client().watch("tunable")).await, HashSet::new(), 0);
    let follow = async {
        while let Some(event) = events.next().await {
            if let Event::Put(row) = event.expect("the watch goes on") {
                seen.insert(row.timestamp);
                all += 1;
            }
        }
    };
    tokio::select! { _ = ours.measure(Load::writes(2 * effort.run)) => {}, () = follow => {} }
    println!(
        "watch: tunable: {:.2}% of {all} events are repeats",
        100.0 * (all - seen.len()) as f64 / all as f64
    );
}

/// Counts only the grants that go to another contender than the last.
async fn handovers_a_second(duration: Duration, take: impl AsyncFn(usize, &dyn Fn())) -> f64 {
    let (last, count, began) = (Cell::new(0), Cell::new(0), Instant::now());
    let contend = async |own| {
        while began.elapsed() < duration {
            take(own, &|| count.set(count.get() + u32::from(last.replace(own) != own))).await;
        }
    };
    join_all((0..CONTENDERS).map(contend)).await;
    f64::from(count.get()) / began.elapsed().as_secs_f64()
}

async fn handovers(ours: &Filled, etcd: &Etcd, effort: Effort) {
    let clients: Vec<Client> = (0..CONTENDERS).map(|_| ours.cluster.client()).collect();
    let contenders =
        join_all((0..CONTENDERS).map(|_| etcd::watch::Contender::new(etcd.channel()))).await;
    let (mut own, mut other) = (Vec::new(), Vec::new());
    for _ in 0..effort.rounds {
        let take = async |at: usize, held: &dyn Fn()| {
            let lock = clients[at].lock("lock").await.expect("the lock is granted");
            held();
            lock.release().await.expect("the lock is released");
        };
        own.push(handovers_a_second(effort.run, take).await);
        other.push(
            handovers_a_second(effort.run, async |at, held| {
                contenders[at].take_and_release(held).await
            })
            .await,
        );
    }
    println!(
        "watch: handovers of one lock among {CONTENDERS}: {:.0}/s against {:.0}/s",
        median(own),
        median(other)
    );
}
