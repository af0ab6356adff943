use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use quorate_checker::{
    History, HistoryError, Limit, Limits, Model, Report, Verdict, check, timeline_html,
};
use quorate_client::Value;

use crate::arguments::positive_duration;
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::output::{Format, Printer, destination, number, print_line, say};

const EXAMPLES: &str = "\
Examples:
  kvctl check history.jsonl --model strict
  kvctl check history.jsonl --model view --html timeline.html";

/// Judge a recorded history against a consistency model, without a cluster
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// One JSON object a line; - is stdin
    file: PathBuf,
    /// strict, per-key or view
    #[arg(long)]
    model: Model,
    #[command(flatten)]
    judge: Judge,
}

/// How a history is checked, and where the picture goes.
#[derive(clap::Args)]
pub struct Judge {
    /// Draw the result as a timeline, in one self-contained page; - is stdout
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Give up on the check after this long
    #[arg(long, default_value = "60s", value_name = "DURATION", value_parser = positive_duration)]
    time_limit: Duration,
    /// Give up on the check when its search takes this much memory
    #[arg(long, default_value_t = 400, value_name = "MIB")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    memory_limit: u32,
}

pub fn run(args: &Args, globals: &Globals) -> Result {
    args.judge.check_html_is_not(&args.file)?;
    answer(&args.judge.run(&read(&args.file)?, args.model, Some(globals.format()))?)
}

fn read(path: &Path) -> Result<History> {
    let bad_input = |why: &dyn std::fmt::Display| Failure::bad_input(why).within(path.display());
    let history = if path == "-" {
        History::read_from(io::stdin().lock())
    } else if path.is_dir() {
        return Err(bad_input(&"it is a directory; name a history file"));
    } else {
        History::read_from(File::open(path).map_err(|why| bad_input(&why))?)
    };
    history.map_err(|error| match error {
        HistoryError::Io(why) => Failure::of_file(path.display(), &why),
        malformed => bad_input(&malformed),
    })
}

impl Judge {
    pub fn check_html_is_not(&self, history: &Path) -> Result {
        match self.html.as_ref().map(|html| (html.canonicalize(), history.canonicalize())) {
            Some((Ok(html), Ok(history))) if html == history => Err(Failure::bad_input(
                "--html names the history's own file, and would overwrite it; name another",
            )),
            _ => Ok(()),
        }
    }

    pub fn draws_on_stdout(&self) -> bool {
        self.html.as_deref().is_some_and(destination::is_stdout)
    }

    /// Checks the history, and prints and draws the result. There is no format if stdout is taken.
    pub fn run(&self, history: &History, model: Model, format: Option<Format>) -> Result<Report> {
        let memory_bytes = (self.memory_limit as usize).saturating_mul(1 << 20);
        let report = check(history, model, Limits { time: self.time_limit, memory_bytes });
        // A reader that has left must not turn a violation into success.
        let printed = print(&report, format.filter(|_| !self.draws_on_stdout()))
            .or_else(|failure| if failure.exit == Exit::Done { Ok(()) } else { Err(failure) });
        if let Some(path) = &self.html {
            let drawn = destination::create(path).and_then(|mut file| {
                file.write_all(timeline_html(history, &report).as_bytes())?;
                file.flush()
            });
            drawn.map_err(|why| Failure::of_file(path.display(), &why))?;
        }
        printed.map(|()| report)
    }
}

/// The verdict as an exit code.
pub fn answer(Report { model, verdict, .. }: &Report) -> Result {
    let undecided = |flag| Failure::new(Exit::Undecided, format!("a greater {flag} may decide it"));
    match verdict {
        Verdict::Holds => Ok(()),
        Verdict::Violated(_) => {
            Err(Failure::new(Exit::No, format!("the history violates {model}")))
        }
        Verdict::Undecided { limit: Limit::Time } => Err(undecided("--time-limit")),
        Verdict::Undecided { limit: Limit::Memory } => Err(undecided("--memory-limit")),
    }
}

fn print(report: &Report, format: Option<Format>) -> Result {
    let Some(format) = format else {
        say(report);
        return Ok(());
    };
    match format {
        Format::Table => print_line(report),
        Format::Json => print_line(serde_json::to_string(report).expect("a report is plain data")),
        Format::Csv => {
            let explanation = match &report.verdict {
                Verdict::Violated(violation) => Value::from(&violation.explanation),
                _ => Value::Null,
            };
            let (model, requests) = (report.model.to_string(), number(report.requests as u64));
            Printer::new(format, ["model", "requests", "verdict", "explanation"]).print([[
                model.into(),
                requests,
                report.verdict.name().into(),
                explanation,
            ]])
        }
    }
}
