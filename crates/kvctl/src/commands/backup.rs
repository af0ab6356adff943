use std::collections::HashSet;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use futures::stream::{BoxStream, StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use quorate_client::{Client, Column, Error, ErrorKind, Guarantee, Policy, Reason, Relation, Row};
use quorate_model::Catalog;

use super::read::in_bulk;
use super::restore::is_staged;
use crate::archive::{Entry, StoredPlace, StoredRelation, Writer};
use crate::arguments::live;
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::interrupt;
use crate::output::{self, Format, counted, destination, number, progress_bar, say, warn};

/// A copy may refuse a dropped relation a heartbeat before the home hears of the drop. So after a
/// failed read, the catalog is asked this many times, this far apart.
const CATALOG_LOOKS: u32 = 5;
const CATALOG_PAUSE: Duration = Duration::from_millis(250);

const EXAMPLES: &str = "\
Examples:
  kvctl backup all.backup
  kvctl backup users.backup --relation users --policy all";

/// Save the relations and their rows in one compressed, checksummed file, while the cluster runs
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The file, which is replaced only once the new backup is whole; - is stdout
    file: PathBuf,
    /// Only these relations [default: all]
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    relation: Vec<String>,
    /// The read policy for tunable relations [default: each relation's]
    #[arg(long)]
    policy: Option<Policy>,
}

struct Backup {
    client: Client,
    /// Those that were there at the start.
    wanted: Vec<Relation>,
    /// They were chosen by name.
    named: bool,
    /// How many data centres the cluster has, if the token may ask.
    dcs: Option<usize>,
    policy: Option<Policy>,
    /// The names that have passed to another relation. Each is followed once, so that a backup ends.
    followed: HashSet<String>,
    bar: ProgressBar,
    relations: u32,
    rows: u64,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let to_stdout = destination::is_stdout(&args.file);
    if to_stdout && io::stdout().is_terminal() || args.file.is_dir() {
        return Err(Failure::bad_input(
            "a backup can't go to a terminal or a directory; name a file",
        ));
    }
    let client = globals.client()?;
    let named = !args.relation.is_empty();
    let wanted = choose(&client, args.relation).await?;
    let dcs = match client.status().await {
        Err(error) if error.kind() == ErrorKind::Denied => None,
        status => Some(status?.dcs.len()),
    };
    if !named && dcs.is_none() {
        warn("this is no admin token, so the backup has only the relations that it may see");
    }

    let mut backup = Backup {
        client,
        wanted,
        named,
        dcs,
        policy: args.policy,
        followed: HashSet::new(),
        bar: progress_bar(None),
        relations: 0,
        rows: 0,
    };
    let saved = match to_stdout {
        true => backup.stream(&args.file).await,
        false => backup.save(&args.file).await,
    };
    backup.bar.finish_and_clear();
    saved.map_err(|failure| match backup.rows {
        0 => failure.and("no backup was made"),
        rows => {
            failure.partial(format!("no backup was made; it failed after {}", counted(rows, "row")))
        }
    })?;

    let (relations, rows) = (backup.relations.into(), backup.rows);
    let sentence =
        format!("backed up {} of {}", counted(rows, "row"), counted(relations, "relation"));
    let format = if to_stdout { Format::Table } else { globals.format() };
    output::report(format, sentence, &[("relations", number(relations)), ("rows", number(rows))])
}

async fn choose(client: &Client, mut names: Vec<String>) -> Result<Vec<Relation>> {
    if names.is_empty() {
        let of_a_restore = |relation: &Relation| relation.name.starts_with(Catalog::RESTORE_PREFIX);
        let (unfinished, all): (Vec<_>, _) =
            client.relations().await?.into_iter().partition(of_a_restore);
        if unfinished.iter().any(|relation| !is_staged(&relation.name)) {
            warn("a restore has not finished, so some relations may lack rows");
        } else if let Some(Relation { name, .. }) = unfinished.first() {
            warn(format!(
                "a restore has not finished, so the backup has the rows from before it\n  \
                 if none is running, drop what it left, such as {name}"
            ));
        }
        return Ok(all);
    }
    names.sort();
    names.dedup();
    Ok(futures::future::try_join_all(names.iter().map(|name| client.relation(name))).await?)
}

impl Backup {
    /// Writes to stdout, which `path` names.
    async fn stream(&mut self, path: &Path) -> Result {
        interrupt::exit_with(interrupted);
        if path == "-" {
            return self.write(io::stdout(), Failure::of_stdout).await;
        }
        let failed = |error| Failure::of_file(path.display(), &error);
        let file = destination::make_stdout_private();
        self.write(io::stdout(), failed).await?;
        file.map_or(Ok(()), |file| file.sync_all()).map_err(failed)
    }

    async fn save(&mut self, path: &Path) -> Result {
        let failed = |error| Failure::of_file(path.display(), &error);
        // Renaming a file over a pipe or a device would destroy it.
        if path.exists() && !path.is_file() {
            return self.write(File::create(path).map_err(failed)?, failed).await;
        }
        let target = path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(failed)?;
        let folder = target.parent().unwrap_or(&target);
        let (signal, mut draft) = (interrupt::signal(), tempfile::Builder::new());
        let draft =
            draft.prefix(".kvctl-").suffix(".partial").tempfile_in(folder).map_err(failed)?;
        let draft_path = draft.path().to_owned();
        interrupt::exit_at(signal, move || {
            std::fs::remove_file(draft_path).ok();
            interrupted()
        });
        self.write(draft.as_file(), failed).await?;
        draft.as_file().sync_all().map_err(failed)?;
        draft.persist(&target).map_err(|error| failed(error.error))?;
        // Not every system can open a folder, which is how the new name is made durable.
        File::open(folder).map_or(Ok(()), |folder| folder.sync_all()).map_err(failed)
    }

    async fn write(&mut self, out: impl Write, failed: impl Fn(io::Error) -> Failure) -> Result {
        let mut writer = Writer::new(out).map_err(&failed)?;
        let (ordered, others): (Vec<_>, Vec<_>) =
            self.wanted.iter().cloned().partition(|r| r.guarantee == Guarantee::Serializable);
        for group in std::iter::once(ordered).chain(others.into_iter().map(|other| vec![other])) {
            self.copy(group, &mut |entry| writer.push(entry).map_err(&failed)).await?;
        }
        // An empty backup must not take the place of the last one that has those relations.
        if self.named && self.relations == 0 {
            return Err(Failure::bad_input("every relation of --relation has been dropped"));
        }
        writer.finish().map_err(failed)
    }

    /// Copies relations that are read together. If the read fails over a drop or an alteration, the rest start again,
    /// so that they still share one snapshot.
    async fn copy(
        &mut self,
        mut group: Vec<Relation>,
        push: &mut impl FnMut(&Entry) -> Result,
    ) -> Result {
        let before = (self.relations, self.rows);
        while let Some(error) = self.try_copy(&group, push).await? {
            let Some(now) = self.catalog_after_a_drop(&group, &error).await else {
                return Err(error.into());
            };
            if self.relations > before.0 {
                push(&Entry::Retract(self.relations - before.0))?;
            }
            (self.relations, self.rows) = before;
            group = group.iter().filter_map(|relation| self.survivor(relation, &now)).collect();
        }
        Ok(())
    }

    /// Gives the error of the read, if that failed.
    async fn try_copy(
        &mut self,
        group: &[Relation],
        push: &mut impl FnMut(&Entry) -> Result,
    ) -> Result<Option<Error>> {
        let (mut pages, mut current) = (self.pages(group), None);
        loop {
            let (index, rows) = match pages.try_next().await {
                Ok(Some(page)) => page,
                ended => return Ok(ended.err()),
            };
            let relation = &group[index];
            if current.replace(index) != Some(index) {
                // Names from one moment can't clash, however the relations have been renamed since.
                let at_start =
                    self.wanted.iter().find(|was| was.id == relation.id).unwrap_or(relation);
                push(&Entry::Relation(StoredRelation {
                    name: at_start.name.clone(),
                    ..stored(relation, self.dcs)
                }))?;
                StoredPlace::of(&relation.value).map_or(Ok(()), |all| push(&Entry::Places(all)))?;
                self.relations += 1;
            }
            self.rows += rows.len() as u64;
            rows.into_iter().try_for_each(|row| push(&entry(relation, row)))?;
            let rows = counted(self.rows, "row");
            self.bar.set_message(format!("{rows}, now at {}", relation.name));
            self.bar.tick();
        }
    }

    /// Each page comes with its relation's place in the group.
    fn pages(&self, group: &[Relation]) -> BoxStream<'static, Result<(usize, Vec<Row>), Error>> {
        match group {
            [relation] if relation.guarantee != Guarantee::Serializable => {
                let policy =
                    self.policy.clone().filter(|_| relation.guarantee == Guarantee::Tunable);
                let pages = in_bulk(&self.client, relation)
                    .schema_version(relation.schema_version)
                    .policy(policy)
                    .pages();
                pages.map_ok(|page| (0, page.rows)).boxed()
            }
            _ => self
                .client
                .snapshot(group)
                .unaltered()
                .pages()
                .map_ok(|page| (page.index, page.rows))
                .boxed(),
        }
    }

    /// All relations, if one of the group is gone or altered. The error alone can't tell: a drop may show as a
    /// refusal by the copies, a lost snapshot or a lost right.
    async fn catalog_after_a_drop(
        &self,
        group: &[Relation],
        error: &Error,
    ) -> Option<Vec<Relation>> {
        if error.reason() == Reason::Unreachable {
            return None;
        }
        for _ in 0..CATALOG_LOOKS {
            let now = self.client.relations().await.ok()?;
            if group.iter().any(|was| {
                !now.iter().any(|is| {
                    (is.id, &is.name, is.schema_version) == (was.id, &was.name, was.schema_version)
                })
            }) {
                return Some(now);
            }
            tokio::time::sleep(CATALOG_PAUSE).await;
        }
        None
    }

    /// The relation itself, or the one that has replaced it.
    fn survivor(&mut self, was: &Relation, now: &[Relation]) -> Option<Relation> {
        if let Some(itself) = now.iter().find(|is| is.id == was.id) {
            return Some(itself.clone());
        }
        let name = &was.name;
        let (survivor, note) = match now.iter().find(|is| is.name == *name) {
            Some(is)
                if is.guarantee == was.guarantee
                    && self.wanted.iter().all(|other| other.id != is.id)
                    && self.followed.insert(name.clone()) =>
            {
                (Some(is.clone()), "was replaced while the backup ran, and the new one is saved")
            }
            _ => (None, "was dropped while the backup ran, and is left out"),
        };
        self.bar.suspend(|| say(format!("note: {name} {note}")));
        survivor
    }
}

fn interrupted() -> Failure {
    Failure::new(Exit::Partial, "interrupted; no backup was made")
}

fn entry(relation: &Relation, row: Row) -> Entry {
    let since_epoch =
        row.expires_at.map(|time| time.duration_since(UNIX_EPOCH).unwrap_or_default());
    Entry::Row {
        key: row.key.into_iter().map(Into::into).collect(),
        value: row
            .value
            .into_iter()
            .zip(&relation.value)
            .filter(|(_, column)| !column.dropped)
            .map(|(value, _)| value.into())
            .collect(),
        expires_at_us: since_epoch.map(|time| time.as_micros() as u64),
    }
}

fn stored(relation: &Relation, cluster_dcs: Option<usize>) -> StoredRelation {
    let everywhere =
        cluster_dcs == Some(relation.dcs.len()) || relation.guarantee == Guarantee::Serializable;
    StoredRelation {
        name: relation.name.clone(),
        key: relation.key.iter().map(Column::to_string).collect(),
        value: live(&relation.value).map(Column::to_string).collect(),
        guarantee: relation.guarantee.to_string(),
        dcs: if everywhere { Vec::new() } else { relation.dcs.clone() },
        replicas: relation.replicas,
        fragments: relation.fragments,
        hash_columns: relation.hash_columns,
        read_policy: relation.read_policy.to_string(),
        write_policy: relation.write_policy.to_string(),
    }
}
