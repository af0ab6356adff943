//! Background work gives way to clients.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::message::Lane;

const LONGEST_REST: Duration = Duration::from_millis(500);
const MOVE_REST_FACTOR: u32 = 3;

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
        self.rest(step_began.elapsed()).await;
    }

    /// The same for a page that a move has copied. It rests longer, since the clients also pay for the
    /// source's work, and for writing to two sets of copies.
    pub(crate) async fn pace_move(&self, step_began: Instant) {
        self.rest(step_began.elapsed() * MOVE_REST_FACTOR).await;
    }

    async fn rest(&self, span: Duration) {
        if self.busy.swap(false, Relaxed) {
            sleep(span.min(LONGEST_REST)).await;
        }
    }
}
