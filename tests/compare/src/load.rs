//! A closed loop of requests against any store, and what it measures.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use hdrhistogram::Histogram;
use quorate_tests::cpu_time_of;

use crate::data::{self, KEYS};

pub type Answer<T> = Result<T, String>;

/// One way to reach one store. `lane` tells the concurrent callers apart.
pub trait Driver: Send + Sync + 'static {
    fn put(
        &self,
        lane: usize,
        key: String,
        value: String,
    ) -> impl Future<Output = Answer<()>> + Send;

    /// Checks the value that it reads.
    fn get(&self, lane: usize, key: String) -> impl Future<Output = Answer<()>> + Send;
}

#[derive(Clone, Copy)]
pub struct Load {
    pub in_flight: usize,
    pub write_percent: u8,
    pub keys: u64,
    pub zipfian: bool,
    pub duration: Duration,
}

impl Load {
    pub fn writes(duration: Duration) -> Self {
        Self { in_flight: 256, write_percent: 100, keys: KEYS, zipfian: false, duration }
    }

    pub fn reads(duration: Duration) -> Self {
        Self { write_percent: 0, ..Self::writes(duration) }
    }

    fn choose(&self, random: &mut fastrand::Rng) -> u64 {
        // A rank that is uniform in its logarithm has a frequency of one over the rank.
        if self.zipfian {
            (self.keys as f64).powf(random.f64()) as u64 - 1
        } else {
            random.u64(..self.keys)
        }
    }
}

#[derive(Clone)]
pub struct Measure {
    pub per_second: f64,
    pub latency_us: Histogram<u64>,
    /// Of the servers and the client together, for each request.
    pub cpu_us: f64,
    /// The share of the machine's time that its host gave to others.
    pub steal: f64,
}

impl Measure {
    pub fn millis(&self, quantile: f64) -> f64 {
        self.latency_us.value_at_quantile(quantile) as f64 / 1000.0
    }
}

/// Any failed request ends the benchmark.
pub async fn measure(
    driver: &Arc<impl Driver>,
    load: Load,
    server_cpu: impl Fn() -> Duration,
) -> Measure {
    let cpu = || server_cpu() + cpu_time_of(std::process::id());
    let (cpu_before, ticks_before, began) = (cpu(), machine_ticks(), Instant::now());
    let lane = |lane| {
        let (driver, mut random) =
            (Arc::clone(driver), fastrand::Rng::with_seed(lane as u64 ^ ticks_before.1 << 16));
        tokio::spawn(async move {
            let (mut latencies, mut sent) = (Vec::new(), Instant::now());
            while sent - began < load.duration {
                let key = data::key(load.choose(&mut random));
                let answer = if random.u8(..100) < load.write_percent {
                    let value = data::value(&key, random.u16(..));
                    driver.put(lane, key, value).await
                } else {
                    driver.get(lane, key).await
                };
                answer.unwrap_or_else(|why| panic!("a request failed: {why}"));
                let answered = Instant::now();
                latencies
                    .push((answered - std::mem::replace(&mut sent, answered)).as_micros() as u32);
            }
            latencies
        })
    };
    let lanes = join_all((0..load.in_flight).map(lane)).await;
    let (elapsed, cpu, ticks) = (began.elapsed(), cpu() - cpu_before, machine_ticks());
    let mut latency_us = Histogram::new(3).expect("three digits are allowed");
    lanes
        .into_iter()
        .flat_map(|lane| lane.expect("no request fails"))
        .for_each(|latency| latency_us += u64::from(latency));
    let requests = latency_us.len() as f64;
    Measure {
        per_second: requests / elapsed.as_secs_f64(),
        cpu_us: cpu.as_micros() as f64 / requests,
        steal: (ticks.0 - ticks_before.0) as f64 / (ticks.1 - ticks_before.1).max(1) as f64,
        latency_us,
    }
}

/// The stolen ticks, and all ticks.
fn machine_ticks() -> (u64, u64) {
    let stat = std::fs::read_to_string("/proc/stat").expect("this is Linux");
    let ticks: Vec<u64> = stat.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
    (ticks[7], ticks.iter().sum())
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

/// The ratios of two rates that are measured by turns, so that both meet the same noise.
pub async fn interleave(
    rounds: usize,
    first: impl AsyncFn() -> Measure,
    second: impl AsyncFn() -> Measure,
) -> Pairs {
    let mut pairs = Vec::new();
    for round in 0..rounds {
        pairs.push(if round % 2 == 0 {
            (first().await, second().await)
        } else {
            let second = second().await;
            (first().await, second)
        });
    }
    Pairs(pairs)
}

pub struct Pairs(Vec<(Measure, Measure)>);

impl Pairs {
    pub fn ratios(&self) -> impl Iterator<Item = f64> {
        self.0.iter().map(|(first, second)| first.per_second / second.per_second)
    }

    /// The median of something, for each side.
    pub fn medians(&self, of: impl Fn(&Measure) -> f64) -> [f64; 2] {
        [
            median(self.0.iter().map(|pair| of(&pair.0))),
            median(self.0.iter().map(|pair| of(&pair.1))),
        ]
    }

    /// The greatest of something, for the first side.
    pub fn worst(&self, of: impl Fn(&Measure) -> f64) -> f64 {
        self.0.iter().map(|pair| of(&pair.0)).fold(0.0, f64::max)
    }

    pub fn spread(&self) -> [f64; 2] {
        [self.ratios().fold(f64::MAX, f64::min), self.ratios().fold(0.0, f64::max)]
    }
}

impl std::fmt::Display for Pairs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let ([least, most], [rate, other_rate], [cpu, other_cpu]) =
            (self.spread(), self.medians(|run| run.per_second), self.medians(|run| run.cpu_us));
        let ratio = median(self.ratios());
        write!(
            f,
            "ratio {ratio:.2} ({least:.2} to {most:.2}); {rate:.0}/s against {other_rate:.0}/s; {cpu:.0} against {other_cpu:.0} µs of CPU"
        )
    }
}
