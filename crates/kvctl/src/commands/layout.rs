//! Watching the layout change, and what all the commands that change it share.

use std::time::Duration;

use indicatif::{BinaryBytes, ProgressBar};
use quorate_client::{Client, ErrorKind, LayoutChange, LayoutPlan, LayoutStatus, Move, Value};
use serde_json::json;
use tokio::time::{sleep, timeout};

use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::output::{
    self, Format, Printer, counted, list_value, number, print_line, progress_bar, say, warn,
};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How many causes a timeout names.
const MOST_CAUSES: usize = 10;

/// Show, wait for, pause or resume the moving of rows between nodes
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:\n  kvctl layout show\n  kvctl layout wait --timeout 10m")]
pub enum Args {
    /// Show the moves, how far each is, and what it waits for
    Show,
    /// Wait until nothing joins, leaves or moves; exits 3 after --timeout
    Wait,
    /// Stop all copying; requests go on
    Pause,
    /// Let moves go on
    Resume,
}

/// The flags of every command that changes the layout.
#[derive(clap::Args, Default)]
pub struct Manner {
    /// Print what would move, and what the policies would then need, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Stay until the change is over, however long that takes
    #[arg(long, conflicts_with = "dry_run")]
    pub wait: bool,
}

impl Manner {
    /// Stays for the end of what has been recorded, if that was asked for.
    pub async fn stay(&self, client: &Client) -> Result {
        if self.wait { follow(client, &mut Vec::new()).await } else { Ok(()) }
    }
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let client = globals.client()?;
    match args {
        Args::Show => show(&client.layout().await?, globals.format()),
        Args::Wait => {
            let mut causes = vec![format!("an answer from {}", globals.endpoint.join(" or "))];
            timeout(globals.timeout, follow(&client, &mut causes)).await.unwrap_or_else(|_| {
                let waited = humantime::format_duration(globals.timeout);
                let message = format!("the layout is still changing after {waited}; waiting for:");
                Err(Failure::new(Exit::Unavailable, message).and(causes.join("\n  ")))
            })
        }
        Args::Pause | Args::Resume => {
            let paused = matches!(args, Args::Pause);
            let change = if paused { LayoutChange::pause() } else { LayoutChange::resume() };
            client.change_layout(&change).await.map_err(Failure::of_write)?;
            let sentence = if paused { "paused the moves" } else { "resumed the moves" };
            output::report(globals.format(), sentence, &[("paused", paused.into())])
        }
    }
}

/// Makes a change in the manner asked for. `done` says in the past tense what it is.
pub async fn change(
    change: &LayoutChange,
    done: &str,
    manner: &Manner,
    globals: &Globals,
) -> Result {
    let client = globals.client()?;
    record(&client, change, done, manner, globals.format()).await?;
    manner.stay(&client).await
}

/// The same, up to the waiting.
pub async fn record(
    client: &Client,
    change: &LayoutChange,
    done: &str,
    manner: &Manner,
    format: Format,
) -> Result {
    let plan = match manner.dry_run {
        true => client.plan_layout(change).await?,
        false => client.change_layout(change).await.map_err(Failure::of_write)?,
    };
    if !plan.possible_losses.is_empty() {
        let relations = plan.possible_losses.join(", ");
        warn(format!(
            "possible loss: writes to {relations} may have been acknowledged by no other copy"
        ));
    }
    match (format, manner.dry_run) {
        (Format::Json, _) => print_line(plan_json(&plan, manner.dry_run))?,
        (_, true) => print_plan(&plan, format)?,
        (_, false) if plan.moves.is_empty() || manner.wait => say(done),
        (_, false) => {
            say(format!("{done}\n{}; `kvctl layout wait` stays for the end", summary(&plan.moves)))
        }
    }
    Ok(())
}

fn summary(moves: &[Move]) -> String {
    let fragments = moves.iter().map(|own| own.fragments.len() as u64).sum();
    let size = match moves.iter().map(|own| own.bytes - own.copied_bytes.min(own.bytes)).sum() {
        0 => String::new(),
        bytes => format!(", about {}", BinaryBytes(bytes)),
    };
    format!("{} to move{size}", counted(fragments, "fragment"))
}

fn print_plan(plan: &LayoutPlan, format: Format) -> Result {
    if !plan.moves.is_empty() || format == Format::Csv {
        print_moves(&plan.moves, format)?;
    }
    if format == Format::Table && !plan.policies.is_empty() {
        print_line("")?;
        Printer::new(format, ["relation", "policy", "would need"]).print(
            plan.policies.iter().map(|need| -> [Value; 3] {
                let needed =
                    need.needed.map(|needed| format!("{needed} of {} copies", need.copies));
                [
                    (&need.relation).into(),
                    (&need.policy).into(),
                    needed.unwrap_or("more copies than there are".into()).into(),
                ]
            }),
        )?;
    }
    say(format!("{}; nothing was changed", summary(&plan.moves)));
    Ok(())
}

fn print_moves(moves: &[Move], format: Format) -> Result {
    let names = [
        "relation",
        "first_fragment",
        "fragments",
        "sources",
        "targets",
        "step",
        "copied_bytes",
        "bytes",
        "waits_for",
    ];
    Printer::new(format, names).print(moves.iter().map(|own| -> [Value; 9] {
        [
            (&own.relation).into(),
            number(own.fragments.start.into()),
            number(own.fragments.len() as u64),
            list_value(format, own.sources.clone()),
            list_value(format, own.targets.clone()),
            own.step.to_string().into(),
            number(own.copied_bytes),
            number(own.bytes),
            own.waits_for.clone().unwrap_or_default().into(),
        ]
    }))
}

fn moves_json(moves: &[Move]) -> Vec<serde_json::Value> {
    let describe = |own: &Move| {
        json!({
            "relation": own.relation,
            "first_fragment": own.fragments.start,
            "fragments": own.fragments.len(),
            "sources": own.sources,
            "targets": own.targets,
            "step": own.step.to_string(),
            "copied_bytes": own.copied_bytes,
            "bytes": own.bytes,
            "waits_for": own.waits_for,
        })
    };
    moves.iter().map(describe).collect()
}

fn plan_json(plan: &LayoutPlan, dry_run: bool) -> serde_json::Value {
    let needs = plan.policies.iter().map(|need| {
        json!({"relation": need.relation, "policy": need.policy, "needed": need.needed, "copies": need.copies})
    });
    json!({
        "dry_run": dry_run,
        "moves": moves_json(&plan.moves),
        "policies": needs.collect::<Vec<_>>(),
        "possible_losses": plan.possible_losses,
    })
}

fn show(status: &LayoutStatus, format: Format) -> Result {
    let LayoutStatus { settled, paused, moves, waiting_for, .. } = status;
    if format == Format::Json {
        return print_line(
            json!({"settled": settled, "paused": paused, "moves": moves_json(moves), "waiting_for": waiting_for}),
        );
    }
    if !moves.is_empty() || format == Format::Csv {
        print_moves(moves, format)?;
    }
    let state = if *settled { "nothing joins, leaves or moves".to_owned() } else { summary(moves) };
    let paused =
        paused.then(|| "moves are paused; `kvctl layout resume` lets them go on".to_owned());
    let mut lines = [state].into_iter().chain(paused).chain(waiting_for.iter().cloned());
    lines.try_for_each(|line| {
        if format == Format::Table { print_line(output::printable(&line)) } else { Ok(()) }
    })
}

/// Polls until the layout is settled, and keeps `causes` up to date.
async fn follow(client: &Client, causes: &mut Vec<String>) -> Result {
    let bar = progress_bar(Some(1));
    loop {
        *causes = match client.layout().await {
            Ok(status) if status.settled => return Ok(()),
            Ok(status) => {
                let causes = causes_of(&status);
                draw(&bar, &status.moves, &causes[0]);
                causes
            }
            Err(error) if error.kind() == ErrorKind::NotApplied => vec![format!("a home: {error}")],
            Err(error) => return Err(error.into()),
        };
        sleep(POLL_INTERVAL).await;
    }
}

/// The most telling comes first, and there is at least one.
fn causes_of(status: &LayoutStatus) -> Vec<String> {
    let paused = status.paused.then(|| "`kvctl layout resume`, since moves are paused".to_owned());
    let held_up = status
        .moves
        .iter()
        .filter_map(|own| Some(format!("a move of {}: {}", own.relation, own.waits_for.as_ref()?)));
    let moving =
        (!status.moves.is_empty() || status.waiting_for.is_empty()).then(|| summary(&status.moves));
    let mut causes: Vec<String> =
        paused.into_iter().chain(held_up).chain(moving).chain(status.waiting_for.clone()).collect();
    causes.dedup();
    causes.truncate(MOST_CAUSES);
    causes
}

/// The bar's length is the most that was ever left, in thousandths of a fragment.
fn draw(bar: &ProgressBar, moves: &[Move], message: &str) {
    let left = |own: &Move| {
        let copied = 1000 * own.copied_bytes.min(own.bytes) / own.bytes.max(1);
        own.fragments.len() as u64 * (1000 - copied)
    };
    let left: u64 = moves.iter().map(left).sum();
    let length = bar.length().unwrap_or(1).max(left);
    bar.set_length(length);
    bar.set_position(if moves.is_empty() && length == 1 { 0 } else { length - left });
    bar.set_message(output::printable(message).into_owned());
}
