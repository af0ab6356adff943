//! A server's background tasks, which all end when it stops.

use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

pub struct Tasks {
    stopping: CancellationToken,
    span: Span,
    began: Instant,
}

impl Tasks {
    pub(crate) fn new(server_name: &str) -> Self {
        let span = tracing::info_span!("server", name = server_name);
        Self { stopping: CancellationToken::new(), span, began: Instant::now() }
    }

    /// Runs `work` until it ends or the server stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(
            self.stopping.clone().run_until_cancelled_owned(work).instrument(self.span.clone()),
        );
    }

    /// The next whole multiple of `period`. Waking up is most of what an idle server does, so jobs
    /// that poll wake together.
    pub fn next_tick(&self, period: Duration) -> Instant {
        let periods = self.began.elapsed().as_millis() / period.as_millis() + 1;
        self.began + Duration::from_millis((periods * period.as_millis()) as u64)
    }

    pub fn tick(&self, period: Duration) -> Sleep {
        sleep_until(self.next_tick(period))
    }

    pub(crate) fn stop(&self) {
        self.stopping.cancel();
    }

    pub(crate) fn are_stopped(&self) -> bool {
        self.stopping.is_cancelled()
    }

    pub(crate) fn span(&self) -> &Span {
        &self.span
    }
}
