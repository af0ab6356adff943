//! Stands in for the crate of this name, with just what openraft uses of it.
//!
//! The real one builds 25 MiB of tables when the first histogram is made, which is more than the
//! rest of an idle data centre takes. This one has a bucket for each power of two. Quorate never
//! reads openraft's statistics, so the coarser buckets cost it nothing.

use std::fmt::Display;
use std::marker::PhantomData;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Histogram<T = ()> {
    /// By the number of bits in the value.
    counts: Vec<u64>,
    label: PhantomData<T>,
}

/// Each percentile is the top of its bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PercentileStats {
    pub samples: u64,
    pub p0_1: u64,
    pub p1: u64,
    pub p5: u64,
    pub p10: u64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p99_9: u64,
}

impl<T> Default for Histogram<T> {
    fn default() -> Self {
        Self { counts: vec![0; 65], label: PhantomData }
    }
}

impl<T> Histogram<T> {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn record(&mut self, value: u64) {
        self.record_n(value, 1);
    }

    pub fn record_n(&mut self, value: u64, count: u64) {
        self.counts[(u64::BITS - value.leading_zeros()) as usize] += count;
    }

    pub fn percentile_stats(&self) -> PercentileStats {
        let samples: u64 = self.counts.iter().sum();
        let [p0_1, p1, p5, p10, p50, p90, p99, p99_9] =
            [1, 10, 50, 100, 500, 900, 990, 999].map(|permille| {
                let mut seen = 0;
                let bits = self.counts.iter().position(|count| {
                    seen += count;
                    seen * 1000 >= samples * permille
                });
                ((1_u128 << bits.unwrap_or(64)) - 1) as u64
            });
        PercentileStats { samples, p0_1, p1, p5, p10, p50, p90, p99, p99_9 }
    }
}

impl Display for PercentileStats {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{self:?}")
    }
}

/// A line for each histogram.
#[derive(Default)]
pub struct AsciiChart(String);

impl AsciiChart {
    pub fn new() -> Self {
        Self::default()
    }

    #[must_use]
    pub fn add(self, name: &str, histogram: Histogram) -> Self {
        Self(format!("{}{name}: {}\n", self.0, histogram.percentile_stats()))
    }

    pub fn detailed(&self) -> impl Display {
        &self.0
    }
}
