use std::time::Duration;

use quorate_client::{Client, ErrorKind};
use tokio::time::{sleep, timeout};

use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub async fn run(globals: &Globals) -> Result {
    let client = globals.client()?;
    let mut waiting_for = format!("an answer from {}", globals.endpoint.join(" or "));
    timeout(globals.timeout, poll(&client, &mut waiting_for)).await.unwrap_or_else(|_| {
        let waited = humantime::format_duration(globals.timeout);
        let message = format!("the cluster is not ready after {waited}; still waiting for:");
        Err(Failure::new(Exit::Unavailable, message).and(waiting_for))
    })
}

async fn poll(client: &Client, waiting_for: &mut String) -> Result {
    loop {
        *waiting_for = match client.status().await {
            Ok(status) if status.waiting_for.is_empty() => return Ok(()),
            Ok(status) => status.waiting_for.join("\n  "),
            Err(error) if error.kind() == ErrorKind::NotApplied => format!("a home: {error}"),
            Err(error) => return Err(error.into()),
        };
        sleep(POLL_INTERVAL).await;
    }
}
