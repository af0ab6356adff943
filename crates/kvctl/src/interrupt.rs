//! Ctrl-C and SIGTERM, for the commands that have something to say or to clean up.

use crate::failure::Failure;

/// Completes at the first signal after this call.
#[cfg(unix)]
pub fn signal() -> impl Future<Output = ()> + Send {
    use tokio::signal::unix::{SignalKind, signal};

    let streams = (signal(SignalKind::interrupt()), signal(SignalKind::terminate()));
    async move {
        let (Ok(mut interrupt), Ok(mut terminate)) = streams else {
            return std::future::pending().await;
        };
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(not(unix))]
pub async fn signal() {
    if tokio::signal::ctrl_c().await.is_err() {
        std::future::pending().await
    }
}

/// Ends the process at a signal, even while the command is blocked on a pipe.
pub fn exit_with(last_words: impl FnOnce() -> Failure + Send + 'static) {
    let signal = signal();
    tokio::spawn(async move {
        signal.await;
        std::process::exit(last_words().report().into());
    });
}
