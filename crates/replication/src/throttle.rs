//! Background work gives way to clients.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::message::Lane;

const LONGEST_REST: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Throttle {
    /// A client's request has been handled here since background work last looked.
    busy: AtomicBool,
}

impl Throttle {
    pub(crate) fn note_traffic(&self, lane: Lane) {
        if lane == Lane::Requests && !self.busy.load(Relaxed) {
            self.busy.store(true, Relaxed);
        }
    }

    /// Rests for as long as a step took, if clients have been at work meanwhile.
    pub async fn pace(&self, step_began: Instant) {
        if self.busy.swap(false, Relaxed) {
            sleep(step_began.elapsed().min(LONGEST_REST)).await;
        }
    }
}
