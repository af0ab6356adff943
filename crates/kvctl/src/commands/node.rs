use quorate_client::NodeAction;

use crate::failure::{Failure, Result};
use crate::globals::Globals;
use crate::output;

/// Take a node out of service, put it back, or let it rebuild without lost copies
#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  kvctl node disable eu/2")]
pub enum Args {
    /// Take a node out of service, across restarts too
    Disable(Target),
    /// Put a node back in service
    Enable(Target),
    /// Let a rebuilding node finish without its absent sources, or clear a possible loss
    AcceptLoss(Target),
}

#[derive(clap::Args)]
pub struct Target {
    /// A data centre and a node's number, such as eu/2
    #[arg(value_name = "DC/NODE", value_parser = node)]
    node: (String, u32),
}

fn node(text: &str) -> Result<(String, u32), &'static str> {
    let parsed = text.rsplit_once('/').and_then(|(dc, n)| Some((dc.to_owned(), n.parse().ok()?)));
    parsed.ok_or("write a data centre and a node's number from 1, such as eu/2")
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let (Target { node: (dc, number) }, action, done) = match args {
        Args::Disable(target) => (target, NodeAction::Disable, "disabled"),
        Args::Enable(target) => (target, NodeAction::Enable, "enabled"),
        Args::AcceptLoss(target) => (target, NodeAction::AcceptLoss, "accepted the loss at"),
    };
    globals.client()?.change_node(&dc, number, action).await.map_err(Failure::of_write)?;
    let sentence = format!("{done} {dc}/{number}");
    output::report(globals.format(), sentence, &[("dc", dc.into()), ("node", number.into())])
}
