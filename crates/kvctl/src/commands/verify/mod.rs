mod homes;
mod watcher;
mod workload;

use std::fs::OpenOptions;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use quorate_checker::{Anomaly, History, Model, Outcome, Request, Verdict};
use quorate_client::{Column, ColumnType, Guarantee, Relation};

use self::homes::Homes;
use self::watcher::Watcher;
use self::workload::{Plan, Recording};
use super::check::{Judge, answer};
use crate::arguments::{Replication, positive_duration};
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::interrupt;
use crate::output::{counted, destination, say, warn};
use crate::scratch::{Scratch, conclude, interrupted};

const EXAMPLES: &str = "\
Examples:
  kvctl verify --guarantee tunable --read one --write all --html timeline.html
  kvctl verify --guarantee linearizable --duration 1m
  kvctl verify --guarantee serializable --history history.jsonl";

/// Run concurrent clients on a scratch relation, and check their history for anomalies
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// How long the clients run
    #[arg(long, default_value = "10s", value_parser = duration)]
    duration: Duration,
    /// The clients at each home
    #[arg(long, default_value_t = 3, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=16))]
    clients: u32,
    /// strict, per-key or view [default: strict for serializable, and otherwise per-key]
    #[arg(long)]
    model: Option<Model>,
    /// Save the history, for `kvctl check`; - is stdout
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
    #[command(flatten)]
    judge: Judge,
    #[command(flatten)]
    replication: Replication,
}

impl Args {
    fn saves_to_stdout(&self) -> bool {
        self.history.as_deref().is_some_and(destination::is_stdout)
    }
}

fn duration(text: &str) -> Result<Duration, String> {
    Some(positive_duration(text)?)
        .filter(|duration| *duration <= Duration::from_secs(24 * 3600))
        .ok_or_else(|| "it must be at most a day".to_owned())
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    if args.saves_to_stdout() && args.judge.draws_on_stdout() {
        return Err(Failure::bad_input(
            "--history and --html both go to stdout, and would be mixed; name a file for one",
        ));
    }
    let paths = args.history.iter().chain(&args.judge.html);
    paths.filter(|path| !destination::is_stdout(path)).try_for_each(|path| check_writable(path))?;
    args.history.iter().try_for_each(|path| args.judge.check_html_is_not(path))?;
    let homes = Homes::find(globals).await?;
    let columns = ["key", "value"].map(|name| Column::new(name, ColumnType::Int));
    let client = globals.client_of(&homes.endpoints)?;
    let scratch = Scratch::new(&client, "verify", &args.replication, columns);
    let (recorded, removed) =
        scratch.with(async |relation| record(relation, &homes, &args, globals).await).await;
    interrupt::exit_with(interrupted);
    let judged = recorded.and_then(|(guarantee, recording, watched)| {
        judge(guarantee, &review(recording, &args)?, &args, globals).and(watched)
    });
    conclude(judged, removed)
}

/// Finds a wrong path before the run rather than after it, and keeps what the file holds.
fn check_writable(path: &Path) -> Result {
    let opened = OpenOptions::new().create(true).append(true).open(path);
    opened.map(drop).map_err(|why| Failure::bad_input(why).within(path.display()))
}

/// It also gives the verdict on a watcher.
async fn record(
    relation: &Relation,
    homes: &Homes,
    args: &Args,
    globals: &Globals,
) -> Result<(Guarantee, Recording, Result)> {
    let each_client =
        homes.endpoints.iter().cycle().take(homes.endpoints.len() * args.clients as usize);
    let clients = each_client.map(|endpoint| globals.client_of(std::slice::from_ref(endpoint)));
    let clients = clients.collect::<Result<Vec<_>>>()?;
    let Relation { name, guarantee, read_policy, write_policy, .. } = relation;
    let policies = match guarantee {
        Guarantee::Serializable => String::new(),
        _ => format!(", read {read_policy}, write {write_policy}"),
    };
    say(format!(
        "running {} through {} for {}, on {name} ({guarantee}{policies})",
        counted(clients.len() as u64, "client"),
        homes.names.join(", "),
        humantime::format_duration(args.duration)
    ));
    // Any delete might explain a read of nothing, which can leave `view` undecided.
    let plan = Plan { relation, duration: args.duration, deletes: args.model != Some(Model::View) };
    let mut watcher = Watcher::start(globals.client_of(&homes.endpoints)?, relation).await;
    let recording = watcher.follow_during(workload::run(&plan, clients)).await;
    let watched = watcher.judge(&recording.requests).await;
    Ok((*guarantee, recording, watched))
}

/// Sums the run up and saves it. It refuses one that would pass any check.
fn review(recording: Recording, args: &Args) -> Result<History> {
    let Recording { requests, first_error } = recording;
    let count = |outcome| requests.iter().filter(|request| request.outcome == outcome).count();
    let [ok, refused, unknown] = [Outcome::Ok, Outcome::NotApplied, Outcome::Unknown].map(count);
    let total = counted(requests.len() as u64, "request");
    say(format!("recorded {total}: {ok} ok, {refused} not applied, {unknown} unknown"));
    let some_ok = |test: fn(&Request) -> bool| {
        requests.iter().any(|request| request.outcome == Outcome::Ok && test(request))
    };
    let telling = some_ok(|ok| !ok.write.is_empty()) && some_ok(|ok| !ok.read.is_empty());
    let history = History::from_requests(requests).expect("a return never precedes its call");
    if let Some(path) = &args.history {
        let saved = destination::create(path)
            .and_then(|mut file| history.write_to(&mut file).and_then(|()| file.flush()));
        saved.map_err(|why| Failure::of_file(path.display(), &why))?;
    }
    match first_error {
        Some(error) if !telling => {
            let failure = Failure { exit: Exit::Unavailable, ..error.into() };
            return Err(failure.within("nothing to judge, since no write or no read succeeded"));
        }
        Some(error) => warn(format!("some requests failed, such as: {error}")),
        None if !telling => {
            return Err(Failure::bad_input("nothing to judge in so short a run; raise --duration"));
        }
        None => {}
    }
    Ok(history)
}

fn judge(guarantee: Guarantee, history: &History, args: &Args, globals: &Globals) -> Result {
    let serializable = guarantee == Guarantee::Serializable;
    let model = args.model.unwrap_or(if serializable { Model::Strict } else { Model::PerKey });
    let promised = serializable || (guarantee, model) == (Guarantee::Linearizable, Model::PerKey);
    let promise = if promised { "promises" } else { "does not promise" };
    say(format!("judging by {model}, which {guarantee} {promise}"));
    let format = (!args.saves_to_stdout()).then(|| globals.format());
    let report = args.judge.run(history, model, format)?;
    let Verdict::Violated(violation) = &report.verdict else { return answer(&report) };
    let never_allowed = [Anomaly::RefusedWriteSeen, Anomaly::UnwrittenValue, Anomaly::FutureRead];
    let meaning = if promised || never_allowed.contains(&violation.anomaly) {
        format!("{guarantee} forbids this, so it is a fault; --history saves the evidence")
    } else {
        "`kvctl explain` says what these policies allow, and what removes it".to_owned()
    };
    answer(&report).map_err(|failure| failure.and(meaning))
}
