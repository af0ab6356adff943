//! A restore takes no row away until it has written all of its own.
//!
//! A relation that is new or empty is filled where it is, and the `marker` remembers that. One that
//! is to be overwritten stays in service while the backup's rows go into `staging`.

mod catalog;
mod contents;
mod create;
mod marker;
mod plan;
mod staging;

use std::collections::HashMap;
use std::path::PathBuf;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures::FutureExt;
use futures::future::try_join_all;
use quorate_client::{Client, Column, Relation, Status, Value};

use self::catalog::{CHANGES_AT_ONCE, Changes};
use self::contents::{Saved, rename, survey};
use self::create::create;
use self::marker::Marker;
use self::plan::{Plan, plan};
use self::staging::Staging;
pub use self::staging::is_staged;
use crate::archive::{Archive, Entry, StoredValue};
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::input::{InputRow, Source};
use crate::interrupt;
use crate::loader::{Item, Loader, Progress};
use crate::output::{self, counted, number, progress_bar};
use crate::scratch::interrupted;

const EXAMPLES: &str = "\
Examples:
  kvctl restore all.backup
  kvctl restore all.backup --relation users --overwrite
  kvctl restore all.backup --relation users --as users_copy
  kvctl restore all.backup --dry-run";

/// Load a backup, into a cluster of any layout
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The backup; - is stdin
    file: PathBuf,
    /// Only these relations [default: all]
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    relation: Vec<String>,
    /// Give the one relation that is restored this name
    #[arg(long = "as", value_name = "NAME")]
    name: Option<String>,
    /// Replace the relations that already exist, once all the rows of the backup are written
    #[arg(long)]
    overwrite: bool,
    /// Check the file and list what it holds, without a cluster
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let archive = Archive::verify(Source::open(&args.file)?)?;
    let mut saved = survey(&archive, &args.relation)?;
    let is_renamed = args.name.is_some();
    if let Some(name) = args.name {
        rename(&mut saved, name)?;
    }
    if args.dry_run {
        let rows = saved.iter().map(|saved| [(&saved.spec.name).into(), number(saved.rows)]);
        return output::Printer::new(globals.format(), ["relation", "rows"]).print(rows);
    }

    let client = globals.loading_client()?;
    let (status, existing) = (client.status().await?, client.relations().await?);
    let marker = Marker::of(&archive, saved.first().filter(|_| is_renamed), &client, &existing);
    let plans = plan(&client, &saved, &existing, &marker, args.overwrite).await?;
    let changes = Changes::new(&client, globals.timeout);
    let mut restore = Restore {
        staging: Staging::new(&changes),
        changes,
        client,
        status,
        marker,
        fills_in_place: plans.iter().any(|plan| !matches!(plan, Plan::Replace)),
        timeout: globals.timeout,
        progress: Arc::default(),
    };
    restore.staging.drop_leftovers(&existing, &saved).await?;
    if restore.fills_in_place {
        restore.marker.create(&restore.changes).await?;
    }
    let expired = match restore.carry_out(&archive, &saved, &plans).await {
        Ok(expired) => expired,
        Err(failure) => return Err(restore.give_up(failure).await),
    };

    let (relations, rows) = (saved.len() as u64, restore.progress.rows.load(Relaxed));
    let mut sentence =
        format!("restored {} of {}", counted(rows, "row"), counted(relations, "relation"));
    if expired > 0 {
        sentence += &format!("; {expired} more had expired");
    }
    let fields = [("relations", relations), ("rows", rows), ("expired", expired)];
    output::report(globals.format(), sentence, &fields.map(|(name, n)| (name, number(n))))
}

/// The relation that takes the rows of each of the backup's, by its position there.
type Targets = HashMap<usize, Relation>;

struct Restore {
    client: Client,
    changes: Changes,
    status: Status,
    marker: Marker,
    staging: Staging,
    fills_in_place: bool,
    timeout: Duration,
    progress: Arc<Progress>,
}

impl Restore {
    /// Counts the rows that have expired.
    async fn carry_out(
        &mut self,
        archive: &Archive,
        saved: &[Saved],
        plans: &[Plan],
    ) -> Result<u64> {
        let (mut signal, mut targets) = (pin!(interrupt::signal()), Targets::new());
        let (replaced, in_place): (Vec<_>, Vec<_>) =
            saved.iter().zip(plans).partition(|(_, plan)| matches!(plan, Plan::Replace));
        for planned in replaced.chunks(CHANGES_AT_ONCE) {
            if signal.as_mut().now_or_never().is_some() {
                return Err(interrupted());
            }
            let saved: Vec<_> = planned.iter().map(|&(saved, _)| saved).collect();
            let staged = self.staging.stage(&saved, &self.status).await?;
            targets.extend(saved.iter().map(|saved| saved.position).zip(staged));
        }
        for planned in in_place.chunks(CHANGES_AT_ONCE) {
            let begun = until(signal.as_mut(), self.begin_in_place(planned)).await?;
            targets.extend(planned.iter().map(|(saved, _)| saved.position).zip(begun));
        }

        let rows = saved.iter().map(|saved| saved.rows).sum();
        let expired = until(signal.as_mut(), self.load(archive, &targets, rows)).await?;

        // From here on, finishing is quicker than undoing, and leaves no doubt about the outcome.
        self.staging.swap().await?;
        self.marker
            .remove(&self.changes, targets.values().map(|relation| relation.id).collect())
            .await?;
        Ok(expired)
    }

    /// Makes the relations that are new, and marks those and the empty ones as begun.
    async fn begin_in_place(&self, planned: &[(&Saved, &Plan)]) -> Result<Vec<Relation>> {
        let begin = async |&(Saved { spec, .. }, plan): &(&Saved, &Plan)| match plan {
            Plan::Fill(relation) => Ok(Relation::clone(relation)),
            _ => create(&self.changes, spec, &spec.name, &self.status).await,
        };
        let relations = try_join_all(planned.iter().map(begin)).await?;
        self.marker.add(&relations).await?;
        Ok(relations)
    }

    /// Cleans up, and adds how things stand to the failure.
    async fn give_up(&self, mut failure: Failure) -> Failure {
        if !self.staging.is_empty() && !self.staging.may_have_swapped() {
            failure = failure.and("no relation was overwritten: each still has its old rows");
        }
        if let Some(name) = self.staging.discard().await {
            failure = failure.and(format!(
                "it could not drop what it had staged, such as {name}; the next run does that"
            ));
        }
        if self.fills_in_place {
            let rows = counted(self.progress.rows.load(Relaxed), "row");
            failure.partial(format!("restored {rows} so far; run the same command again to finish"))
        } else if self.staging.is_empty() && failure.exit != Exit::Partial {
            failure.and("nothing was restored")
        } else {
            failure.partial("run the same command again to finish")
        }
    }

    /// Writes the rows, and counts those that have expired.
    async fn load(&self, archive: &Archive, targets: &Targets, rows: u64) -> Result<u64> {
        let (mut entries, bar) = (archive.entries()?, progress_bar(Some(rows)));
        let (mut loader, mut position, mut seen, mut expired) = (None::<Loader>, 0, 0_u64, 0);
        loop {
            let (key, value, expires_at_us) = match entries.next_entry()? {
                Entry::Row { key, value, expires_at_us } => (key, value, expires_at_us),
                Entry::Retract(_) | Entry::Places(_) => continue,
                boundary => {
                    if let Some(loader) = &mut loader {
                        loader.finish().await?;
                    }
                    let Entry::Relation(_) = boundary else { return Ok(expired) };
                    loader = (targets.get(&position))
                        .map(|to| Loader::new(&self.client, to, self.timeout, &self.progress));
                    position += 1;
                    continue;
                }
            };
            let Some(loader) = &mut loader else { continue };
            seen += 1;
            if seen.is_multiple_of(1000) {
                bar.set_position(seen);
                bar.set_message(counted(seen, "row"));
            }
            let expires_at = expires_at_us.map(|micros| UNIX_EPOCH + Duration::from_micros(micros));
            if expires_at.is_some_and(|time| time <= SystemTime::now()) {
                expired += 1;
                continue;
            }
            let (key, value) =
                (key.into_iter().map(Into::into).collect(), Some(spread(value, loader.relation())));
            loader.push(Item::from(InputRow { key, value, expires_at }), seen).await?;
        }
    }
}

/// A backup has no values for a dropped column.
fn spread(values: Vec<StoredValue>, relation: &Relation) -> Vec<Value> {
    let mut values = values.into_iter();
    let next = |column: &Column| if column.dropped { None } else { values.next() };
    relation.value.iter().map(next).map(|value| value.map_or(Value::Null, Into::into)).collect()
}

async fn until<T>(
    signal: Pin<&mut impl Future<Output = ()>>,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::select! {
        biased;
        () = signal => Err(interrupted()),
        done = work => done,
    }
}
