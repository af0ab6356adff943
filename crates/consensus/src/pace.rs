//! When to send the next batch.

use std::time::Duration;

use tokio::time::Instant;

/// With this few under way, waiting for more to gather would only add latency.
const EAGER: usize = 2;
/// Over a long link, waiting for an answer instead would add a share of the round trip.
const GATHERING: Duration = Duration::from_millis(2);

pub(crate) struct Pace {
    last_sent: Instant,
}

impl Pace {
    pub fn new() -> Self {
        Self { last_sent: Instant::now() }
    }

    /// When the next batch may go, unless that is now.
    pub fn wait(&self, under_way: usize) -> Option<Instant> {
        let due = self.last_sent + GATHERING;
        (under_way >= EAGER && Instant::now() < due).then_some(due)
    }

    pub fn sent(&mut self) {
        self.last_sent = Instant::now();
    }
}
