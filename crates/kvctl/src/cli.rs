//! The list of commands.

use crate::commands::{
    backup, bench, check, completions, delete, explain, export, import, layout, locate, lock, node,
    read, relation, repair, restore, server, status, token, txn, update, verify, wait, watch,
    write,
};
use crate::failure::Result;
use crate::globals::Globals;

const AFTER_HELP: &str = "\
Examples:
  kvctl write kv greeting hello
  kvctl read kv greeting
  kvctl relation create users --key region:string,id:int --value name:string
  kvctl import users users.csv
  kvctl read users --where \"region = 'eu' and id >= -5\" -o json

Exit codes:
  0  done
  1  the answer is no: no such key, a condition was false, a history is violated, a watch has a gap
  2  bad usage or input; nothing was changed
  3  unavailable; nothing was applied
  4  a write's outcome is unknown
  5  not authenticated, or not allowed
  6  a check was undecided within its time
  7  a long job was partly done, or a local file failed";

/// Reads, writes and looks after a Quorate cluster
#[derive(clap::Parser)]
#[command(name = "kvctl", version, after_help = AFTER_HELP)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    globals: Globals,
}

#[derive(clap::Subcommand)]
enum Command {
    Write(write::Args),
    Read(read::Args),
    Delete(delete::Args),
    Update(update::Args),
    Txn(txn::Args),
    Watch(watch::Args),
    Lock(lock::Args),
    #[command(subcommand)]
    Relation(relation::Args),
    Import(import::Args),
    Export(export::Args),
    Backup(backup::Args),
    Restore(restore::Args),
    /// Wait until the home reaches every server, and every enabled node is ready
    #[command(after_help = "Example:\n  kvctl wait --timeout 60s")]
    Wait,
    /// Show the servers, their nodes, and how far each relation has healed
    Status,
    Locate(locate::Args),
    #[command(subcommand)]
    Server(server::Args),
    #[command(subcommand)]
    Node(node::Args),
    #[command(subcommand)]
    Layout(layout::Args),
    Repair(repair::Args),
    Explain(explain::Args),
    Verify(verify::Args),
    Check(check::Args),
    #[command(subcommand)]
    Token(token::Args),
    Bench(bench::Args),
    Completions(completions::Args),
}

impl Cli {
    pub async fn run(self) -> Result {
        let globals = &self.globals;
        match self.command {
            Command::Write(args) => write::run(args, globals).await,
            Command::Read(args) => read::run(args, globals).await,
            Command::Delete(args) => delete::run(args, globals).await,
            Command::Update(args) => update::run(args, globals).await,
            Command::Txn(args) => txn::run(args, globals).await,
            Command::Watch(args) => watch::run(args, globals).await,
            Command::Lock(args) => lock::run(args, globals).await,
            Command::Relation(args) => relation::run(args, globals).await,
            Command::Import(args) => import::run(args, globals).await,
            Command::Export(args) => export::run(args, globals).await,
            Command::Backup(args) => backup::run(args, globals).await,
            Command::Restore(args) => restore::run(args, globals).await,
            Command::Wait => wait::run(globals).await,
            Command::Status => status::run(globals).await,
            Command::Locate(args) => locate::run(args, globals).await,
            Command::Server(args) => server::run(args, globals).await,
            Command::Node(args) => node::run(args, globals).await,
            Command::Layout(args) => layout::run(args, globals).await,
            Command::Repair(args) => repair::run(args, globals).await,
            Command::Explain(args) => explain::run(args, globals).await,
            Command::Verify(args) => verify::run(args, globals).await,
            Command::Check(args) => check::run(&args, globals),
            Command::Token(args) => token::run(args, globals).await,
            Command::Bench(args) => bench::run(args, globals).await,
            Command::Completions(args) => completions::run(&args),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_flags_of_every_command_are_consistent() {
        super::Cli::command().debug_assert();
    }
}
