//! A bound in bytes on work under way.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// It grants any amount while it is not yet spent, so the largest request always fits in the end.
#[derive(Debug)]
pub struct Budget {
    limit_bytes: usize,
    used_bytes: AtomicUsize,
}

/// Gives its bytes back when dropped.
#[derive(Debug)]
pub struct Permit {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub fn new(limit_bytes: usize) -> Arc<Self> {
        Arc::new(Self { limit_bytes, used_bytes: AtomicUsize::new(0) })
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed)
    }

    pub fn has_room(&self) -> bool {
        self.used_bytes() < self.limit_bytes
    }

    pub fn take(self: &Arc<Self>, bytes: usize) -> Option<Permit> {
        self.has_room().then(|| self.overdraw(bytes))
    }

    /// Takes bytes whether or not there is room, for work that has already been let in.
    pub fn overdraw(self: &Arc<Self>, bytes: usize) -> Permit {
        self.used_bytes.fetch_add(bytes, Relaxed);
        Permit { budget: Arc::clone(self), bytes }
    }
}

impl Permit {
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.budget.used_bytes.fetch_sub(self.bytes, Relaxed);
    }
}
