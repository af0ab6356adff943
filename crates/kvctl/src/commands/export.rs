use super::read::{Printed, Selection, in_bulk, stream};
use crate::failure::Result;
use crate::globals::Globals;
use crate::output::{Format, counted, warn};

const EXAMPLES: &str = "\
Examples:
  kvctl export users > users.jsonl
  kvctl export sessions --meta > sessions.jsonl
  kvctl export users -o csv --where \"region = 'eu'\" > eu.csv";

/// Print a relation's rows as JSON Lines or CSV, which import reads back exactly
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    relation: String,
    #[command(flatten)]
    selection: Selection,
    /// Turn off the apostrophe that guards CSV text from being run as a formula
    #[arg(long)]
    raw: bool,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    // A table can't be read back.
    let format = if globals.format() == Format::Csv { Format::Csv } else { Format::Json };
    let client = globals.client()?;
    let relation = client.relation(&args.relation).await?;
    let mut printer = args.selection.printer(format, &relation)?.raw(args.raw);
    let keeps_expiry = args.selection.meta;
    let read = args.selection.narrow(in_bulk(&client, &relation));

    let mut printed = Printed::default();
    match stream(read, false, &mut printer, &mut printed).await {
        Ok(()) if keeps_expiry => printer.finish(),
        Ok(()) => printer.finish().inspect(|()| warn_of_expiry(printed.expiring)),
        Err(failure) if printed.rows == 0 => Err(failure),
        Err(failure) => {
            let rows = counted(printed.rows, "row");
            Err(failure.partial(format!("the export is incomplete: it stops after at most {rows}")))
        }
    }
}

fn warn_of_expiry(expiring: u64) {
    if expiring > 0 {
        warn(format!(
            "the export drops the expiry of {}: once imported, such a row never expires; --meta keeps it, and so does `kvctl backup`",
            counted(expiring, "row")
        ));
    }
}
