use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::Cli;
use crate::failure::Result;
use crate::output::print_line;

/// Print the completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(kvctl completions bash)")]
pub struct Args {
    shell: Shell,
}

pub fn run(args: &Args) -> Result {
    // The generator panics if it can't write, so it must not meet a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "kvctl", &mut script);
    print_line(String::from_utf8_lossy(&script).trim_end())
}
