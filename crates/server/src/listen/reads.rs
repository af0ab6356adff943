//! Reading a socket in turns. Left alone, h2 reads all that has arrived before it hands over any of
//! it, and after a pause that is megabytes of small frames.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A turn ends with the read that passes this.
pub const TURN_BYTES: usize = 128 << 10;

/// What has been read from one socket. There is no bound until a first turn begins.
#[derive(Default)]
pub struct Reads {
    total_bytes: AtomicU64,
    end_of_turn: AtomicU64,
}

impl Reads {
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes.load(Relaxed)
    }

    pub fn count(&self, bytes: usize) {
        self.total_bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub fn begin_turn(&self) {
        self.end_of_turn.store(self.total_bytes() + TURN_BYTES as u64, Relaxed);
    }

    pub fn turn_is_over(&self) -> bool {
        (1..=self.total_bytes()).contains(&self.end_of_turn.load(Relaxed))
    }
}
