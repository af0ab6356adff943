//! Tells waiters that something may have changed.
//!
//! tokio's `watch` wakes its receivers in a random order, which a simulation could not replay.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use tokio::sync::Notify;

#[derive(Clone, Default)]
pub struct Signal(Arc<(AtomicU64, Notify)>);

/// Misses no signal that is raised after its making.
pub struct Changes {
    signal: Signal,
    seen: u64,
}

impl Signal {
    pub fn raise(&self) {
        self.0.0.fetch_add(1, SeqCst);
        self.0.1.notify_waiters();
    }

    pub fn subscribe(&self) -> Changes {
        Changes { signal: self.clone(), seen: self.0.0.load(SeqCst) }
    }
}

impl Changes {
    /// Waits for a signal since the last call. It may be cancelled.
    pub async fn changed(&mut self) {
        let (count, notify) = &*self.signal.0;
        let raised = notify.notified();
        if count.load(SeqCst) == self.seen {
            raised.await;
        }
        self.seen = count.load(SeqCst);
    }
}
