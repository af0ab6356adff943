//! The last minutes of traffic, so that the status page opens with full charts.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_model::RelationId;
use quorate_replication::Host;
use quorate_replication::message::Traffic;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::histogram::{Counts, quantile_us};
use super::{Kind, Meters, OUTCOMES};

const INTERVAL: Duration = Duration::from_secs(1);
const SAMPLES: usize = 180;
/// The outcomes from this one on are failures that the caller could not help.
const FIRST_FAILURE: usize = 3;

/// Rates are for each second.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Sample {
    reads: u64,
    writes: u64,
    failures: u64,
    p50_us: Option<u64>,
    p99_us: Option<u64>,
}

#[derive(Default)]
pub struct History {
    samples: VecDeque<Sample>,
    /// At the last sample.
    traffic: BTreeMap<RelationId, Traffic>,
    /// Each series as it stood at the last sample.
    totals: BTreeMap<(RelationId, Kind, &'static str), ([u64; OUTCOMES.len()], Counts)>,
}

impl Meters {
    /// Oldest first.
    pub fn history(&self) -> Vec<Sample> {
        self.history.lock().samples.iter().copied().collect()
    }

    pub async fn keep_history(self: Arc<Self>) {
        loop {
            let began = Instant::now();
            sleep(INTERVAL).await;
            self.sample(began.elapsed());
        }
    }

    fn sample(&self, took: Duration) {
        let mut history = self.history.lock();
        let before = std::mem::take(&mut history.totals);
        let rate = |count: u64| (count as f64 / took.as_secs_f64()).ceil() as u64;
        history.traffic.clear();
        let (mut reads, mut writes, mut failures, mut latency) = (0, 0, 0, Counts::default());
        for (key, series) in self.table.load().iter() {
            let now = (
                series.outcomes.each_ref().map(|count| count.load(Relaxed)),
                series.latency.counts(),
            );
            let then = before.get(key).copied().unwrap_or_default();
            let (outcomes, counts) = (growth(now.0, then.0), growth(now.1, then.1));
            *(if series.kind == Kind::Read { &mut reads } else { &mut writes }) += outcomes[0];
            if outcomes[0] > 0 {
                let Traffic { reads, writes } = history.traffic.entry(key.0).or_default();
                *(if series.kind == Kind::Read { reads } else { writes }) += rate(outcomes[0]);
            }
            failures += outcomes[FIRST_FAILURE..].iter().sum::<u64>();
            latency.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
            history.totals.insert(*key, now);
        }
        let [reads, writes, failures] = [reads, writes, failures].map(rate);
        let [p50_us, p99_us] = [0.5, 0.99].map(|quantile| quantile_us(&latency, quantile));
        if history.samples.len() == SAMPLES {
            history.samples.pop_front();
        }
        history.samples.push_back(Sample { reads, writes, failures, p50_us, p99_us });
    }
}

impl Host for Meters {
    fn problem(&self) -> Option<String> {
        crate::log::problem()
    }

    fn traffic(&self) -> Vec<(RelationId, Traffic)> {
        self.history.lock().traffic.iter().map(|(id, traffic)| (*id, *traffic)).collect()
    }
}

fn growth<const N: usize>(now: [u64; N], then: [u64; N]) -> [u64; N] {
    std::array::from_fn(|index| now[index].saturating_sub(then[index]))
}
