use quorate_client::Value;

use crate::failure::Result;
use crate::globals::Globals;
use crate::output::Printer;

/// List the servers
#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  kvctl server list -o json")]
pub enum Args {
    /// List the servers, which of them vote, and which are up
    List,
}

pub async fn run(Args::List: Args, globals: &Globals) -> Result {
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
