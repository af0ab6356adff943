//! A server's background tasks, which all end when it stops.

use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

pub struct Tasks {
    stopping: CancellationToken,
    span: Span,
}

impl Tasks {
    pub(crate) fn new(server_name: &str) -> Self {
        let span = tracing::info_span!("server", name = server_name);
        Self { stopping: CancellationToken::new(), span }
    }

    /// Runs `work` until it ends or the server stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(
            self.stopping.clone().run_until_cancelled_owned(work).instrument(self.span.clone()),
        );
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
