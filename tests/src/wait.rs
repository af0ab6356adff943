//! Waiting for a condition.

use std::fmt::Debug;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};

/// How long anything may take. It is only ever spent by a test that fails.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Tries until `attempt` succeeds, and panics with its last error if it never does.
pub async fn eventually<T, E: Debug>(
    what: &str,
    mut attempt: impl AsyncFnMut() -> Result<T, E>,
) -> T {
    let deadline = Instant::now() + PATIENCE;
    let (mut pause, mut last) = (Duration::from_millis(10), None);
    while Instant::now() < deadline {
        match timeout_at(deadline, attempt()).await {
            Ok(Ok(value)) => return value,
            Ok(Err(error)) => last = Some(error),
            Err(_) => break,
        }
        sleep(pause).await;
        pause = (pause * 3 / 2).min(Duration::from_millis(100));
    }
    panic!("gave up waiting until {what}; the last attempt gave {last:#?}")
}

/// Waits until `condition` holds, and panics if it never does.
pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    eventually(what, async || if condition().await { Ok(()) } else { Err(false) }).await
}
