//! The id by which one request is followed through the logs of every server.

use std::fmt;

use serde::{Deserialize, Serialize};
use tracing::Instrument;

tokio::task_local! {
    static CURRENT: TraceId;
}

/// Zero stands for work that no client asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TraceId(pub u64);

impl TraceId {
    /// Whatever `work` asks of peers carries this id, and at the debug level so does all that it logs.
    pub fn follow<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(self, work.instrument(tracing::debug_span!("request", trace_id = %self)))
    }

    /// Runs `work` in a task of its own, and follows it.
    pub fn spawn(self, work: impl Future<Output = ()> + Send + 'static) {
        // A delegate takes kilobytes, and each wrapper on its way to the heap would copy them all.
        tokio::spawn(self.follow(Box::pin(work)));
    }

    pub(crate) fn current() -> Self {
        CURRENT.try_with(|id| *id).unwrap_or_default()
    }
}

impl fmt::Display for TraceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
