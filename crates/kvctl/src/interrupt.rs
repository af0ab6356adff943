//! Ctrl-C, SIGTERM and SIGHUP, for the commands that have something to say or to clean up.

use crate::failure::Failure;

/// Completes at the first signal after this call.
#[cfg(unix)]
pub fn signal() -> impl Future<Output = ()> + Send {
    use std::task::Poll;

    use tokio::signal::unix::{SignalKind, signal};

    // A handler would undo `nohup`.
    let hangup = Some(SignalKind::hangup()).filter(|kind| !is_ignored(kind.as_raw_value()));
    let kinds = [SignalKind::interrupt(), SignalKind::terminate()].into_iter().chain(hangup);
    let mut streams: Vec<_> = kinds.filter_map(|kind| signal(kind).ok()).collect();
    std::future::poll_fn(move |context| {
        let arrived = streams.iter_mut().any(|stream| stream.poll_recv(context).is_ready());
        if arrived { Poll::Ready(()) } else { Poll::Pending }
    })
}

/// It asks /proc, since `sigaction` takes unsafe code.
#[cfg(unix)]
fn is_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|hex| u128::from_str_radix(hex.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}

#[cfg(not(unix))]
pub async fn signal() {
    if tokio::signal::ctrl_c().await.is_err() {
        std::future::pending().await
    }
}

/// Ends the process at a signal, even while the command is blocked on a pipe.
pub fn exit_with(last_words: impl FnOnce() -> Failure + Send + 'static) {
    exit_at(signal(), last_words);
}

/// The same, for a command that began to listen before it made what it must clean up.
pub fn exit_at(
    signal: impl Future<Output = ()> + Send + 'static,
    last_words: impl FnOnce() -> Failure + Send + 'static,
) {
    tokio::spawn(async move {
        signal.await;
        std::process::exit(last_words().report().into());
    });
}
