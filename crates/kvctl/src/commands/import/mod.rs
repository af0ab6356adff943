mod rejects;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use indicatif::ProgressBar;
use quorate_client::{Client, Column, Guarantee, Policy, Reason, Relation, RelationSpec};

use self::rejects::Rejects;
use crate::arguments::{self, Replication};
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::input::infer::{self, Named};
use crate::input::{Decimal, Dialect, Part, RowReader, Source};
use crate::interrupt;
use crate::loader::{Item, Loader, Progress};
use crate::output::{self, Format, counted, number, progress_bar, say, warn};

const EXAMPLES: &str = "\
Examples:
  kvctl import users users.csv
  kvctl import cities cities.csv --create --key country,name
  kvctl import users users.csv --dry-run
  kvctl import users dump.csv --null-word '\\N' --ragged
  kvctl import users users.jsonl.gz --rejects bad.jsonl";

/// Repeated keys are counted among this many, which takes about 10 MiB.
const REMEMBERED_KEYS: usize = 900_000;
const SHOWN_BAD_ROWS: u64 = 100;

/// Load a file of any size: CSV, TSV, JSON Lines or a JSON array, plain or in gzip or zstd
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    relation: String,
    /// The file; - is stdin
    #[arg(default_value = "-")]
    file: PathBuf,
    /// Check the whole file, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Set bad rows aside in this file, and go on; - is stdout
    #[arg(long, value_name = "FILE")]
    rejects: Option<PathBuf>,
    /// The copies that must take part in each write [default: the relation's]
    #[arg(long)]
    policy: Option<Policy>,
    /// The rows that have no $expires_at expire after this long
    #[arg(long, value_parser = arguments::ttl, value_name = "DURATION", allow_hyphen_values = true)]
    ttl: Option<Duration>,
    /// Create the relation from the file's columns, choosing their types from its rows
    #[arg(long, requires = "key")]
    create: bool,
    /// With --create: the key columns, each as NAME or NAME:TYPE
    #[arg(long, requires = "create", value_delimiter = ',', value_name = "COLUMNS")]
    key: Vec<Named>,
    /// With --create: value columns whose type is not to be chosen
    #[arg(long, requires = "create", value_delimiter = ',', value_name = "NAME:TYPE,...")]
    value: Vec<Column>,
    #[command(flatten)]
    dialect: Dialect,
    #[command(flatten)]
    replication: Replication,
}

pub async fn run(mut args: Args, globals: &Globals) -> Result {
    if !args.create && args.replication != Replication::default() {
        return Err(Failure::bad_input("the flags that describe a new relation need --create"));
    }
    let (client, began) = (globals.loading_client()?, Instant::now());
    let mut source = Source::open(&args.file)?;
    let mut existing = None;
    let spec = if args.create {
        source = source.rereadable()?;
        source.verify()?;
        choose_columns(&mut args, &source)?
    } else {
        let relation = existing.insert(describe(&client, &args.relation).await?);
        source.verify()?;
        args.replication.spec(&relation.name, relation.key.clone(), relation.value.clone())
    };
    let guarantee = existing.as_ref().map_or(spec.guarantee, |relation| relation.guarantee);
    check_flags(&args, guarantee)?;
    let text = source.text(args.dialect.encoding)?;
    let reader =
        RowReader::new(text, &args.dialect, (&spec.name, &spec.key, &spec.value), Part::Whole)?;
    let rejects = args.rejects.as_deref().map(|path| Rejects::create(path, &args.file));
    let rejects = rejects.transpose()?;

    let (bar, counts) = (progress_bar(source.bytes()), Counts::default());
    let Args { ttl, dry_run, .. } = args;
    let takes_expiry = guarantee != Guarantee::Linearizable;
    let mut import =
        Import { reader, loader: None, rejects, ttl, takes_expiry, dry_run, bar, counts };
    // A file without one good row makes no relation, whose types would be guesses.
    let first = import.next_item();
    let loads = !dry_run && first.as_ref().is_ok_and(|row| row.is_some() || import.counts.bad == 0);
    let (progress, creates) = (Arc::new(Progress::default()), args.create && loads);
    if loads {
        let relation = match existing {
            Some(relation) => relation,
            None => create(&client, &spec).await?,
        };
        let loader = Loader::new(&client, &relation, globals.timeout, &progress);
        import.loader.insert(loader).policy = args.policy;
        let progress = Arc::clone(&progress);
        interrupt::exit_with(move || {
            Failure::new(Exit::Partial, "interrupted").and(how_far(&progress, creates))
        });
    }
    let copied = import.copy(first).await;
    import.bar.finish_and_clear();
    import.reader.warnings().for_each(warn);
    copied.map_err(|failure| match progress.changed_nothing() && !creates {
        true => failure.and("nothing was imported"),
        false => failure.partial(how_far(&progress, creates)),
    })?;
    import.report(&args.relation, began.elapsed(), globals)
}

/// The server refuses these too, but too late for a dry run, and after `--create` has had its effect.
fn check_flags(args: &Args, guarantee: Guarantee) -> Result {
    let (flag, suited) = match guarantee {
        Guarantee::Linearizable if args.ttl.is_some() => ("--ttl", "tunable or serializable"),
        Guarantee::Linearizable | Guarantee::Serializable if args.policy.is_some() => {
            ("--policy", "tunable")
        }
        _ => return Ok(()),
    };
    Err(Failure::bad_input(format!(
        "a {guarantee} relation takes no {flag}; leave it out, or use a {suited} relation"
    )))
}

async fn describe(client: &Client, name: &str) -> Result<Relation> {
    client.relation(name).await.map_err(|error| match error.reason() {
        Reason::UnknownRelation => {
            Failure::from(error).and("to make it from the file, give --create --key COLUMNS")
        }
        _ => error.into(),
    })
}

fn choose_columns(args: &mut Args, source: &Source) -> Result<RelationSpec> {
    let text = source.text(args.dialect.encoding)?;
    let chosen = infer::columns(text, &args.dialect, &args.key, &args.value)?;
    args.dialect.decimal = chosen.decimal;
    match chosen.key_conflict {
        Some(why) if args.rejects.is_some() => warn(why),
        Some(why) => return Err(Failure::bad_input(why).within(&source.name)),
        None => {}
    }
    chosen.remarks.iter().for_each(say);
    say(format!(
        "key: {}\nvalue: {}",
        arguments::list(&chosen.key),
        arguments::list(&chosen.value)
    ));
    Ok(args.replication.spec(&args.relation, chosen.key, chosen.value))
}

async fn create(client: &Client, spec: &RelationSpec) -> Result<Relation> {
    let relation = client.create_relation(spec).await.map_err(|error| match error.reason() {
        Reason::AlreadyExists => {
            Failure::from(error).and("to import into it, leave out --create and its flags")
        }
        _ => Failure::of_write(error),
    })?;
    say(format!("created relation {}", relation.name));
    Ok(relation)
}

fn how_far(progress: &Progress, created: bool) -> String {
    let done = match progress.rows.load(Relaxed) {
        0 => "no row is known to be imported".to_owned(),
        rows => format!(
            "imported {}, up to line {}",
            counted(rows, "row"),
            progress.place.load(Relaxed)
        ),
    };
    let without = if created { ", without --create and its flags" } else { "" };
    format!("{done}; it is safe to import the whole file again{without}")
}

#[derive(Default)]
struct Counts {
    good: u64,
    bad: u64,
    repeated: u64,
    expired: u64,
    keys: HashSet<u64>,
}

struct Import {
    reader: RowReader,
    /// `None` while nothing is to be written.
    loader: Option<Loader>,
    rejects: Option<Rejects>,
    ttl: Option<Duration>,
    takes_expiry: bool,
    dry_run: bool,
    bar: ProgressBar,
    counts: Counts,
}

impl Import {
    async fn copy(&mut self, mut next: Result<Option<(Item, u64)>>) -> Result {
        let stop = loop {
            let (item, line) = match next {
                Ok(Some(next)) => next,
                ended => break ended.map(drop),
            };
            if let Some(loader) = &mut self.loader {
                loader.push(item, line).await?;
            }
            next = self.next_item();
        };
        // Every row above a bad one is written, so that the place where it stopped is exact.
        if let Some(loader) = &mut self.loader {
            loader.finish().await?;
        }
        stop
    }

    fn next_item(&mut self) -> Result<Option<(Item, u64)>> {
        while let Some(record) = self.reader.next_record()? {
            let row = match record.row {
                Ok(row) if row.expires_at.is_some() && !self.takes_expiry => {
                    let why = "a linearizable relation takes no expiry; to leave it out, give --skip-columns '$expires_at'";
                    let fault = self.reader.text.refuse(record.line.number, why);
                    self.reject(&record.line.bytes, fault)?;
                    continue;
                }
                Ok(row) => row,
                Err(fault) => {
                    self.reject(&record.line.bytes, fault)?;
                    continue;
                }
            };
            self.counts.expired +=
                u64::from(row.expires_at.is_some_and(|time| time <= SystemTime::now()));
            let ttl = self.ttl.filter(|_| row.value.is_some() && row.expires_at.is_none());
            let mut item = Item::from(row);
            if let Some(ttl) = ttl {
                item.mutation = item.mutation.ttl(ttl);
            }
            self.count(item.key_hash as u64);
            return Ok(Some((item, record.line.number)));
        }
        Ok(None)
    }

    fn count(&mut self, key_hash: u64) {
        let counts = &mut self.counts;
        counts.good += 1;
        counts.repeated += u64::from(match counts.keys.len() {
            REMEMBERED_KEYS.. => counts.keys.contains(&key_hash),
            _ => !counts.keys.insert(key_hash),
        });
        if counts.good.is_multiple_of(1000) {
            self.bar.set_position(self.reader.text.bytes_read());
            self.bar.set_message(counted(counts.good, "row"));
        }
    }

    fn reject(&mut self, bytes: &[u8], fault: Failure) -> Result {
        match &mut self.rejects {
            Some(rejects) => rejects.push(bytes, &self.reader)?,
            None if self.dry_run => {}
            None => return Err(fault.and("--rejects FILE sets bad rows aside and goes on")),
        }
        self.counts.bad += 1;
        if self.counts.bad <= SHOWN_BAD_ROWS {
            self.bar.suspend(|| say(format!("bad row: {}", fault.message)));
        }
        Ok(())
    }

    fn report(&self, relation: &str, took: Duration, globals: &Globals) -> Result {
        let Counts { good, bad, repeated, expired, ref keys } = self.counts;
        if expired > 0 {
            warn(format!(
                "{} had an $expires_at in the past, and so will not show",
                counted(expired, "row")
            ));
        }
        if repeated > 0 {
            let at_least = if keys.len() >= REMEMBERED_KEYS { "at least " } else { "" };
            let rows = counted(repeated, "row");
            warn(format!("{at_least}{rows} had a duplicate key; the later row wins"));
            if self.loader.as_ref().is_some_and(Loader::may_be_overtaken) {
                warn(
                    "a home that fell silent may yet store an earlier row; import again to be sure",
                );
            }
        }
        let (rows, bad_rows) = (counted(good, "row"), counted(bad, "bad row"));
        match &self.rejects {
            _ if good + bad == 0 => warn(format!("{} has no rows", self.reader.text.name)),
            _ if bad == 0 => {}
            // The few rows in that file may not show their mark.
            Some(Rejects { name, .. }) if self.reader.decimal() == Some(Decimal::Comma) => {
                warn(format!("set {bad_rows} aside in {name}; import it with --decimal comma"));
            }
            Some(Rejects { name, .. }) => warn(format!("set {bad_rows} aside in {name}")),
            None => {
                let name = &self.reader.text.name;
                return Err(Failure::bad_input(format!("{name} has {bad_rows}, and {good} good")));
            }
        }
        let sentence = match self.loader {
            Some(_) => format!("imported {rows} into {relation} in {:.1} s", took.as_secs_f64()),
            None if !self.dry_run => "no row was good; nothing was written or created".to_owned(),
            None => format!("{rows} can be imported; nothing was written"),
        };
        let fields = [("rows", good), ("rejected", bad), ("duplicates", repeated)];
        let stdout_is_taken = self.rejects.as_ref().is_some_and(|rejects| rejects.is_stdout);
        let format = if stdout_is_taken { Format::Table } else { globals.format() };
        output::report(format, sentence, &fields.map(|(name, n)| (name, number(n))))
    }
}
