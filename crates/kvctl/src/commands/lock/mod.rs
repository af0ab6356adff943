mod job;

use std::ffi::OsString;
use std::pin::pin;
use std::time::Duration;

use tokio::time::timeout;

use self::job::Job;
use crate::arguments;
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::interrupt;
use crate::output::{say, warn};

const EXAMPLES: &str = "\
Examples:
  kvctl lock nightly -- ./report.sh
  kvctl lock leader --ttl 30s -- sh -c 'echo my token is $QUORATE_LOCK_TOKEN; sleep 60'";

/// Wait for a lock, run a command while holding it, and exit as that does
///
/// The fencing token is in QUORATE_LOCK_TOKEN. If the lock may be lost, the command gets SIGTERM, and
/// SIGKILL a tenth of the TTL later, and kvctl exits 7.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: String,
    /// How long the lock outlasts a holder that has died
    #[arg(long, default_value = "10s", value_parser = arguments::positive_duration, value_name = "DURATION", allow_hyphen_values = true)]
    ttl: Duration,
    /// The command, and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let (locking, mut signal) =
        (globals.client()?.lock(&args.name).ttl(args.ttl), pin!(interrupt::signal()));
    let take = async {
        if let Some(lock) = locking.clone().if_free().await? {
            return Ok(lock);
        }
        say(format!("waiting for the lock {}", args.name));
        locking.await
    };
    let lock = tokio::select! {
        lock = take => lock.map_err(|why| Failure::from(why).and("the command was not run"))?,
        () = &mut signal => return Err(Failure::new(Exit::Partial, "interrupted; the command was not run")),
    };
    let ended = async {
        let mut job = Job::start(&args.command, lock.token())?;
        loop {
            tokio::select! { biased;
                () = lock.lost() => break,
                code = job.wait() => return code,
                () = &mut signal => job.terminate(),
            }
            signal.set(interrupt::signal());
        }
        job.terminate();
        timeout(args.ttl / 10, job.wait()).await.ok();
        Err(Failure::new(
            Exit::Partial,
            format!("the lock {} may be lost, so the command was stopped", args.name),
        ))
    };
    let ended = ended.await;
    match lock.release().await {
        Ok(false) if ended.is_ok() => warn("the lock was lost before the command ended"),
        Err(why) if ended.is_ok() => {
            warn(format!("the lock stays until its TTL has passed: {why}"))
        }
        _ => {}
    }
    std::process::exit(ended?)
}
