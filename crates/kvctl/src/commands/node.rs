use quorate_client::{LayoutChange, NodeAction};

use super::layout::{self, Manner};
use crate::failure::{Failure, Result};
use crate::globals::Globals;
use crate::output::{self, Format};

/// Add or drain a node, take it out of service, or let it rebuild without lost copies
#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  kvctl node disable eu/2")]
pub enum Args {
    /// Give a server one more node, in DATA/node-N or where its cluster file says
    Add {
        server: String,
        #[command(flatten)]
        manner: Manner,
    },
    /// Drain a node
    Remove {
        #[command(flatten)]
        target: Target,
        /// It is gone for good: copy its rows from the other nodes
        #[arg(long)]
        lost: bool,
        #[command(flatten)]
        manner: Manner,
    },
    /// Take a node out of service, across restarts too
    Disable(Target),
    /// Put a node back in service
    Enable(Target),
    /// Let a rebuilding node finish without its absent sources, or clear a possible loss
    AcceptLoss(Target),
}

#[derive(clap::Args)]
pub struct Target {
    /// A server and a node's number, such as eu/2
    #[arg(value_name = "SERVER/NODE", value_parser = node)]
    node: (String, u32),
}

fn node(text: &str) -> Result<(String, u32), &'static str> {
    let parsed =
        text.rsplit_once('/').and_then(|(server, n)| Some((server.to_owned(), n.parse().ok()?)));
    parsed.ok_or("write a server and a node's number from 1, such as eu/2")
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let (Target { node: (server, number) }, action, done) = match args {
        Args::Add { server, manner } => {
            let done = format!("added a node to {server}");
            return layout::change(&LayoutChange::add_node(&server), &done, &manner, globals).await;
        }
        Args::Remove { target: Target { node: (server, number) }, lost, manner } => {
            let (change, done) = match lost {
                true => (
                    LayoutChange::lose_node(&server, number),
                    format!("removed {server}/{number} for good"),
                ),
                false => (
                    LayoutChange::remove_node(&server, number),
                    format!("{server}/{number} is leaving"),
                ),
            };
            return layout::change(&change, &done, &manner, globals).await;
        }
        Args::Disable(target) => (target, NodeAction::Disable, "disabled"),
        Args::Enable(target) => (target, NodeAction::Enable, "enabled"),
        Args::AcceptLoss(target) => (target, NodeAction::AcceptLoss, "accepted the loss at"),
    };
    let client = globals.client()?;
    client.change_server_node(&server, number, action).await.map_err(Failure::of_write)?;

    // Only people read the table, and the change is made whether or not its data centre is found.
    let status = match globals.format() {
        Format::Table => None,
        _ => client.status().await.ok(),
    };
    let mut servers = status.into_iter().flat_map(|status| status.servers);
    let own = servers.find(|own| own.name.eq_ignore_ascii_case(&server) && own.name != own.dc);
    let dc = own.map_or_else(|| server.clone(), |own| own.dc);
    let sentence = format!("{done} {server}/{number}");
    let fields = [("dc", dc.into()), ("node", number.into()), ("server", server.into())];
    output::report(globals.format(), sentence, &fields)
}
