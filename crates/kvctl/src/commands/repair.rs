use indicatif::BinaryBytes;
use quorate_client::RepairProgress;

use crate::failure::{Failure, Result};
use crate::globals::Globals;
use crate::output::{self, counted, number, progress_bar};

/// Make the copies of a relation agree now, and wait for it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  kvctl repair users")]
pub struct Args {
    /// [default: every relation]
    relation: Option<String>,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let mut steps = globals.client()?.repair(args.relation.as_deref()).await?;
    let bar = progress_bar(Some(1));
    let mut last = RepairProgress::default();
    while let Some(step) = steps.next().await {
        last = step.map_err(|error| match last.rows_moved {
            0 => Failure::from(error),
            _ => Failure::from(error).partial(summary(&last)),
        })?;
        bar.set_length(last.fragments.into());
        bar.set_position(last.fragments_done.into());
        bar.set_message(format!("{} moved", counted(last.rows_moved, "row")));
    }
    drop(bar);
    let fields = [
        ("fragments", last.fragments.into()),
        ("rows_moved", number(last.rows_moved)),
        ("bytes_sent", number(last.bytes_sent)),
    ];
    output::report(globals.format(), summary(&last), &fields)
}

fn summary(progress: &RepairProgress) -> String {
    format!(
        "repaired {} of {} fragments: {} moved, {} sent",
        progress.fragments_done,
        progress.fragments,
        counted(progress.rows_moved, "row"),
        BinaryBytes(progress.bytes_sent)
    )
}
