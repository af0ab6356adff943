//! A histogram of durations that takes no lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The upper bounds of the buckets, which a last one without a bound follows.
pub const BOUNDS_US: [u64; 16] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000,
];

pub type Counts = [u64; BOUNDS_US.len() + 1];

#[derive(Default)]
pub struct Histogram {
    buckets: [AtomicU64; BOUNDS_US.len() + 1],
    sum_us: AtomicU64,
}

impl Histogram {
    pub fn observe(&self, took: Duration) {
        let micros = took.as_micros() as u64;
        self.buckets[BOUNDS_US.partition_point(|&bound| bound < micros)].fetch_add(1, Relaxed);
        self.sum_us.fetch_add(micros, Relaxed);
    }

    pub fn counts(&self) -> Counts {
        self.buckets.each_ref().map(|bucket| bucket.load(Relaxed))
    }

    pub fn sum_us(&self) -> u64 {
        self.sum_us.load(Relaxed)
    }
}

/// An estimate, which takes the durations within a bucket to be evenly spread.
pub fn quantile_us(counts: &Counts, quantile: f64) -> Option<u64> {
    let mut rank = quantile * counts.iter().sum::<u64>() as f64;
    let mut lower = 0;
    for (&count, upper) in counts.iter().zip(BOUNDS_US) {
        if count > 0 && rank <= count as f64 {
            return Some(lower + ((upper - lower) as f64 * rank / count as f64) as u64);
        }
        (rank, lower) = (rank - count as f64, upper);
    }
    (rank > 0.0).then_some(lower)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_lies_in_the_bucket_of_its_rank() {
        let histogram = Histogram::default();
        assert_eq!(quantile_us(&histogram.counts(), 0.5), None);
        for millis in [1, 1, 40, 60_000] {
            histogram.observe(Duration::from_millis(millis));
        }
        let quantiles = [0.25, 0.5, 0.75, 0.99].map(|q| quantile_us(&histogram.counts(), q));
        assert_eq!(quantiles, [750, 1_000, 50_000, 10_000_000].map(Some));
    }
}
