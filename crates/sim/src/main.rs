//! Runs a campaign of seeds, or replays one with its log.

use std::process::ExitCode;

use clap::Parser;
use quorate_sim::{Census, Failed, Run, Simulation, campaign, census, run, run_with_consensus};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;

/// Quorate's seeded simulator.
#[derive(Parser)]
struct Cli {
    /// Replay this seed, with its log. RUST_LOG=debug shows more.
    #[arg(long, conflicts_with_all = ["from", "seeds"])]
    seed: Option<u64>,
    /// Add serializable relations and changes to the catalog
    #[arg(long)]
    consensus: bool,
    /// The first seed of a campaign
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// How many seeds to run
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    /// Stop after this many failures
    #[arg(long, default_value_t = 1)]
    failures: usize,
    /// Instead, form a cluster of this many servers, and count its messages
    #[arg(long, exclusive = true, value_parser = clap::value_parser!(u16).range(3..=250))]
    servers: Option<u16>,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    if let Some(servers) = cli.servers {
        return count_messages(servers.into());
    }
    let run: Simulation = if cli.consensus { run_with_consensus } else { run };
    let (sum, failures) = match cli.seed {
        Some(seed) => replay(run, seed),
        None => campaign(run, cli.from..cli.from.saturating_add(cli.seeds), cli.failures),
    };
    let flag = if cli.consensus { " --consensus" } else { "" };
    for failed in &failures {
        println!(
            "{failed}\n  replay it with: cargo run -p quorate-sim --{flag} --seed {}",
            failed.seed
        );
    }
    let Run {
        acknowledged_writes,
        answered_reads,
        ordered_requests,
        lost_nodes,
        move_steps,
        mirrors,
        unbroken_mirrors,
        ..
    } = sum;
    println!(
        "{} failures; {acknowledged_writes} acknowledged writes, {answered_reads} reads, {ordered_requests} requests through consensus, {lost_nodes} lost nodes, {move_steps} steps of moves, {mirrors} mirrors ({unbroken_mirrors} with no gap)",
        failures.len()
    );
    if failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn count_messages(servers: usize) -> ExitCode {
    match census(servers) {
        Ok(Census { median, most }) => {
            println!(
                "{servers} servers form and serve. Idle, one sends {median} messages a second, and the busiest {most}"
            );
            ExitCode::SUCCESS
        }
        Err(why) => {
            println!("{why}");
            ExitCode::FAILURE
        }
    }
}

fn replay(run: Simulation, seed: u64) -> (Run, Vec<Failed>) {
    fn simulated_time(out: &mut Writer<'_>) -> std::fmt::Result {
        static BEGAN: std::sync::LazyLock<tokio::time::Instant> =
            std::sync::LazyLock::new(tokio::time::Instant::now);
        write!(out, "{:8.3}", BEGAN.elapsed().as_secs_f64())
    }
    let filter =
        EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info,openraft=off"));
    let timer: fn(&mut Writer<'_>) -> std::fmt::Result = simulated_time;
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_timer(timer)
        .with_target(false)
        .with_ansi(false)
        .init();
    run(seed)
        .map_or_else(|why| (Run::default(), vec![Failed { seed, why }]), |run| (run, Vec::new()))
}
