//! Many seeds, on all cores.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::{Run, Simulation};

pub struct Failed {
    pub seed: u64,
    pub why: String,
}

impl fmt::Display for Failed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, why } = self;
        write!(f, "seed {seed} fails: {why}")
    }
}

/// Gives the sum of the sound runs, and the failures in order. It stops at `most_failures`.
pub fn campaign(run: Simulation, seeds: Range<u64>, most_failures: usize) -> (Run, Vec<Failed>) {
    let (next, results) = (AtomicU64::new(seeds.start), Mutex::new((Run::default(), Vec::new())));
    let work = || {
        let unclaimed = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for seed in unclaimed
            .take_while(|seed| seeds.contains(seed) && results.lock().1.len() < most_failures)
        {
            let result = std::panic::catch_unwind(|| run(seed))
                .unwrap_or_else(|_| Err("it panicked".into()));
            let (sum, failures) = &mut *results.lock();
            match result {
                Ok(run) => {
                    sum.acknowledged_writes += run.acknowledged_writes;
                    sum.answered_reads += run.answered_reads;
                    sum.ordered_requests += run.ordered_requests;
                    sum.lost_nodes += run.lost_nodes;
                    sum.move_steps += run.move_steps;
                    sum.mirrors += run.mirrors;
                    sum.unbroken_mirrors += run.unbroken_mirrors;
                }
                Err(why) => failures.push(Failed { seed, why }),
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from))
            .for_each(|_| drop(scope.spawn(work)));
    });
    let (sum, mut failures) = results.into_inner();
    failures.sort_by_key(|failed: &Failed| failed.seed);
    (sum, failures)
}
