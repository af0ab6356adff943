//! The run's only source of randomness.

use std::ops::RangeBounds;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

/// Clones draw from one sequence.
#[derive(Clone)]
pub struct Dice(Arc<Mutex<fastrand::Rng>>);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(fastrand::Rng::with_seed(seed))))
    }

    pub fn number(&self, range: impl RangeBounds<u64>) -> u64 {
        self.0.lock().u64(range)
    }

    pub fn one_in(&self, times: u64) -> bool {
        times > 0 && self.number(..times) == 0
    }

    pub fn millis(&self, range: impl RangeBounds<u64>) -> Duration {
        Duration::from_millis(self.number(range))
    }

    pub fn pick<T>(&self, choices: impl IntoIterator<Item = T>) -> T {
        let mut choices: Vec<T> = choices.into_iter().collect();
        choices.swap_remove(self.number(..choices.len() as u64) as usize)
    }
}
