//! Sending a workload's requests, and timing them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use hdrhistogram::Histogram;
use quorate_client::Error;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::workload::{Kind, Workload};

/// A timer fires up to this late, and that is not the cluster's doing.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// What became of the requests of one kind.
pub struct Tally {
    pub latencies_us: Histogram<u64>,
    pub errors: u64,
    pub first_error: Option<Error>,
}

impl Default for Tally {
    fn default() -> Self {
        let latencies_us = Histogram::new(2).expect("two significant digits are supported");
        Self { latencies_us, errors: 0, first_error: None }
    }
}

impl Tally {
    pub fn absorb(&mut self, other: &Self) {
        self.latencies_us += &other.latencies_us;
        self.errors += other.errors;
        self.first_error = self.first_error.take().or_else(|| other.first_error.clone());
    }
}

pub struct Schedule {
    start: Instant,
    duration: Duration,
    /// Requests a second. Without it, each is sent when an earlier one is answered.
    rate: Option<u32>,
    issued: AtomicU64,
}

impl Schedule {
    pub fn new(duration: Duration, rate: Option<u32>) -> Self {
        Self { start: Instant::now(), duration, rate, issued: AtomicU64::new(0) }
    }

    /// Waits for the next request's turn, and gives the time that its latency counts from.
    ///
    /// At a fixed rate that is when it was due, not when it was sent. So a stall counts against
    /// every request that it held up, which corrects for coordinated omission.
    async fn next(&self) -> Option<Instant> {
        let now = Instant::now();
        if now - self.start >= self.duration {
            return None;
        }
        let Some(rate) = self.rate else { return Some(now) };
        let offset = Duration::from_secs(self.issued.fetch_add(1, Relaxed)) / rate;
        let due = self.start + Some(offset).filter(|&offset| offset < self.duration)?;
        if due <= now {
            return Some(due);
        }
        sleep_until(due).await;
        Some(Instant::now().min(due + TIMER_SLACK))
    }
}

pub async fn drive(
    workload: Workload,
    schedule: Schedule,
    concurrency: u32,
) -> BTreeMap<Kind, Tally> {
    let shared = Arc::new((workload, schedule));
    let mut workers: JoinSet<_> = (0..concurrency).map(|_| work(Arc::clone(&shared))).collect();
    let mut tallies = BTreeMap::<Kind, Tally>::new();
    while let Some(worker) = workers.join_next().await {
        for (kind, tally) in worker.expect("a worker does not panic") {
            tallies.entry(kind).or_default().absorb(&tally);
        }
    }
    tallies
}

async fn work(shared: Arc<(Workload, Schedule)>) -> BTreeMap<Kind, Tally> {
    let (workload, schedule) = &*shared;
    let (mut rng, mut tallies) = (fastrand::Rng::new(), BTreeMap::<Kind, Tally>::new());
    while let Some(began) = schedule.next().await {
        let kind = workload.mix.pick(&mut rng);
        let result = workload.perform(kind, &mut rng).await;
        let tally = tallies.entry(kind).or_default();
        match result {
            Ok(()) => tally.latencies_us += began.elapsed().as_micros() as u64,
            Err(error) => {
                tally.errors += 1;
                tally.first_error.get_or_insert(error);
            }
        }
    }
    tallies
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn at_a_fixed_rate_a_stall_counts_against_every_request_that_it_held_up() {
        let schedule = Schedule::new(Duration::from_secs(2), Some(10));
        schedule.next().await.unwrap();
        tokio::time::advance(Duration::from_secs(1)).await;
        let mut waits_ms = Vec::new();
        while let Some(began) = schedule.next().await {
            waits_ms.push(began.elapsed().as_millis());
        }
        assert_eq!(waits_ms[..11], [900, 800, 700, 600, 500, 400, 300, 200, 100, 0, 0]);
        assert_eq!(waits_ms.len(), 19);
    }
}
