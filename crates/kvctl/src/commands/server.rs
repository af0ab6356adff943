use quorate_client::{LayoutChange, Value};

use super::layout::{self, Manner};
use crate::failure::Result;
use crate::globals::Globals;
use crate::output::{Printer, warn};

const EXAMPLES: &str = "\
Examples:
  kvctl server list -o json
  kvctl server add eu-4 --dc eu --address 10.0.0.4:7401
  kvctl server remove eu-1 --wait";

/// List, add, drain or readdress servers
#[derive(clap::Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Args {
    /// List the servers, which of them vote, and which are up
    List,
    /// Add a server, which gets rows once `quorate serve --join` has started it
    Add {
        name: String,
        /// Its data centre; a new name makes one
        #[arg(long)]
        dc: String,
        /// Where the other servers and clients reach it
        #[arg(long, value_name = "HOST:PORT")]
        address: String,
        /// How many stores it has, usually one for each disk
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
        nodes: u32,
        #[command(flatten)]
        manner: Manner,
    },
    /// Drain a server, which then stops by itself
    Remove {
        name: String,
        /// It is gone for good: copy its rows from the other servers, and refuse it for ever
        #[arg(long)]
        lost: bool,
        #[command(flatten)]
        manner: Manner,
    },
    /// Call off the draining of a server, and of its nodes
    Keep {
        name: String,
        #[command(flatten)]
        manner: Manner,
    },
    /// Have the others look for a server at another address
    Alter {
        name: String,
        #[arg(long, value_name = "HOST:PORT")]
        address: String,
        #[command(flatten)]
        manner: Manner,
    },
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let (change, done, manner) = match args {
        Args::List => return list(globals).await,
        Args::Add { name, dc, address, nodes, manner } => {
            let member = globals
                .endpoint
                .first()
                .map_or("HOST:PORT", |own| own.rsplit("://").next().unwrap_or(own));
            let done = format!(
                "added {name}; start it with `quorate serve --join {member} --server {name} --data DIR`, with --config and its own certificate if the cluster uses TLS"
            );
            (LayoutChange::add_server(&name, &dc, &address, nodes), done, manner)
        }
        Args::Remove { name, lost: false, manner } => (
            LayoutChange::remove_server(&name),
            format!("{name} is leaving, and stops once it is drained"),
            manner,
        ),
        Args::Remove { name, lost: true, manner } => {
            warn(format!(
                "make sure that {name} is off: if it is only cut off, it can still acknowledge writes, which are then lost"
            ));
            (LayoutChange::lose_server(&name), format!("removed {name} for good"), manner)
        }
        Args::Keep { name, manner } => {
            (LayoutChange::keep_server(&name), format!("{name} stays"), manner)
        }
        Args::Alter { name, address, manner } => {
            let done = format!("the others now look for {name} at {address}; start it there");
            (LayoutChange::readdress_server(&name, &address), done, manner)
        }
    };
    layout::change(&change, &done, &manner, globals).await
}

async fn list(globals: &Globals) -> Result {
    let servers = globals.client()?.status().await?.servers;
    let names = ["name", "dc", "address", "nodes", "voter", "state"];
    Printer::new(globals.format(), names).print(servers.into_iter().map(|server| -> [Value; 6] {
        [
            server.name.into(),
            server.dc.into(),
            server.address.into(),
            server.nodes.into(),
            server.voter.into(),
            server.state.to_string().into(),
        ]
    }))
}
