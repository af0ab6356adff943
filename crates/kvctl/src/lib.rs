//! The `kvctl` program. It is a library only so that other packages can ship it, and has no API.

mod archive;
mod arguments;
mod cli;
mod commands;
mod failure;
mod globals;
mod input;
mod interrupt;
mod loader;
mod output;
mod scratch;

use std::process::ExitCode;

use clap::Parser;

use crate::failure::{Exit, Failure};

/// Runs the command in the process's arguments.
pub fn main() -> ExitCode {
    let cli = cli::Cli::parse_from(std::env::args_os().map(arguments::shield_number));
    // A command may block this thread on a file or a pipe, while the workers keep its connection alive.
    let result = match tokio::runtime::Builder::new_multi_thread().enable_all().build() {
        Ok(runtime) => {
            let result = runtime.block_on(cli.run());
            runtime.shutdown_background();
            result
        }
        Err(error) => Err(Failure::new(Exit::Unavailable, format!("can't start: {error}"))),
    };
    ExitCode::from(result.map_or_else(Failure::report, |()| 0))
}
