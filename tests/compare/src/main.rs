//! Measures Quorate beside etcd, with one harness and in interleaved runs. Start it with `run`.

mod cases;
mod data;
mod etcd;
mod figures;
mod load;
mod nats;
mod ours;
mod redis;

use std::time::Duration;

use clap::{Parser, ValueEnum};

use crate::cases::Case;
use crate::figures::Figure;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Measures Quorate beside etcd. With no --case and no --figure, it runs every case.
#[derive(Parser)]
#[command(name = "tests/compare/run")]
struct Cli {
    /// Fewer and shorter runs, and less data
    #[arg(long)]
    quick: bool,
    /// One JSON object for each case
    #[arg(long)]
    json: bool,
    /// A ratio against etcd
    #[arg(long, value_delimiter = ',')]
    case: Vec<Case>,
    /// Another measurement, in words
    #[arg(long, value_delimiter = ',', conflicts_with = "json")]
    figure: Vec<Figure>,
}

/// How hard to measure.
#[derive(Clone, Copy)]
pub struct Effort {
    pub quick: bool,
    pub rounds: usize,
    pub run: Duration,
}

/// The client gets one thread, whichever store it drives.
#[tokio::main(flavor = "current_thread")]
async fn main() {
    let Cli { quick, json, mut case, figure } = Cli::parse();
    let effort = Effort {
        quick,
        rounds: if quick { 3 } else { 5 },
        run: Duration::from_secs(if quick { 2 } else { 4 }),
    };
    if case.is_empty() && figure.is_empty() {
        case = Case::value_variants().to_vec();
    }
    if !case.is_empty() {
        cases::run(&case, effort, json).await;
    }
    for figure in figure {
        figure.measure(effort).await;
    }
}
