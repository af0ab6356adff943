use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use futures::stream::{self, StreamExt, TryStreamExt};
use quorate_client::{Client, Column, ErrorKind, Guarantee, Policy, Relation, Row};

use super::read::in_bulk;
use super::restore::MARKER_PREFIX;
use crate::archive::{Entry, StoredRelation, Writer};
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::interrupt;
use crate::output::{self, Format, counted, number, progress_bar, warn};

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
    relations: Vec<Relation>,
    /// How many data centres the cluster has, if the token may ask.
    dcs: Option<usize>,
    policy: Option<Policy>,
    rows: u64,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let to_stdout = args.file == Path::new("-");
    if to_stdout && io::stdout().is_terminal() || args.file.is_dir() {
        return Err(Failure::bad_input(
            "a backup can't go to a terminal or a directory; name a file",
        ));
    }
    let client = globals.client()?;
    let wants_all = args.relation.is_empty();
    let relations = choose(&client, args.relation).await?;
    let dcs = match client.status().await {
        Err(error) if error.kind() == ErrorKind::Denied => None,
        status => Some(status?.dcs.len()),
    };
    if wants_all && dcs.is_none() {
        warn("this is no admin token, so the backup has only the relations that it may see");
    }
    let mut backup = Backup { client, relations, dcs, policy: args.policy, rows: 0 };
    let saved = match to_stdout {
        true => backup.write(io::stdout(), Failure::of_stdout).await,
        false => backup.save(&args.file).await,
    };
    saved.map_err(|failure| match backup.rows {
        0 => failure.and("no backup was made"),
        rows => {
            failure.partial(format!("no backup was made; it failed after {}", counted(rows, "row")))
        }
    })?;
    let (relations, rows) = (backup.relations.len() as u64, backup.rows);
    let sentence =
        format!("backed up {} of {}", counted(rows, "row"), counted(relations, "relation"));
    let format = if to_stdout { Format::Table } else { globals.format() };
    output::report(format, sentence, &[("relations", number(relations)), ("rows", number(rows))])
}

async fn choose(client: &Client, mut names: Vec<String>) -> Result<Vec<Relation>> {
    if names.is_empty() {
        let is_marker = |relation: &Relation| relation.name.starts_with(MARKER_PREFIX);
        let (markers, all): (Vec<_>, _) =
            client.relations().await?.into_iter().partition(is_marker);
        if !markers.is_empty() {
            warn("a restore has not finished, so some relations may lack rows");
        }
        return Ok(all);
    }
    names.sort();
    names.dedup();
    Ok(futures::future::try_join_all(names.iter().map(|name| client.relation(name))).await?)
}

impl Backup {
    async fn save(&mut self, path: &Path) -> Result {
        let failed = |error| Failure::of_file(path.display(), &error);
        // Renaming a file over a pipe or a device would destroy it.
        if path.exists() && !path.is_file() {
            return self.write(File::create(path).map_err(failed)?, failed).await;
        }
        let target = path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(failed)?;
        let folder = target.parent().unwrap_or(&target);
        let mut draft = tempfile::Builder::new();
        let draft =
            draft.prefix(".kvctl-").suffix(".partial").tempfile_in(folder).map_err(failed)?;
        let draft_path = draft.path().to_owned();
        interrupt::exit_with(move || {
            std::fs::remove_file(draft_path).ok();
            Failure::new(Exit::Partial, "interrupted; no backup was made")
        });
        self.write(draft.as_file(), failed).await?;
        draft.as_file().sync_all().map_err(failed)?;
        draft.persist(&target).map_err(|error| failed(error.error))?;
        // Not every system can open a folder, which is how the new name is made durable.
        File::open(folder).map_or(Ok(()), |folder| folder.sync_all()).map_err(failed)
    }

    async fn write(&mut self, out: impl Write, failed: impl Fn(io::Error) -> Failure) -> Result {
        let mut writer = Writer::new(out).map_err(&failed)?;
        let bar = progress_bar(None);
        let (ordered, others): (Vec<_>, Vec<_>) =
            self.relations.iter().cloned().partition(|r| r.guarantee == Guarantee::Serializable);
        let snapshot = self.client.snapshot(&ordered).pages();
        let snapshot = snapshot.map_ok(|page| (&ordered[page.index], page.rows));
        let reads = stream::iter(&others).flat_map(|relation| {
            let policy = self.policy.clone().filter(|_| relation.guarantee == Guarantee::Tunable);
            let read = in_bulk(&self.client, relation);
            read.policy(policy).pages().map_ok(move |page| (relation, page.rows))
        });
        let (mut pages, mut current) = (snapshot.chain(reads), None);
        while let Some((relation, rows)) = pages.try_next().await? {
            if current.replace(relation.id) != Some(relation.id) {
                writer.push(&Entry::Relation(stored(relation, self.dcs))).map_err(&failed)?;
            }
            self.rows += rows.len() as u64;
            rows.into_iter().try_for_each(|row| writer.push(&entry(row))).map_err(&failed)?;
            bar.set_message(format!("{}, now at {}", counted(self.rows, "row"), relation.name));
            bar.tick();
        }
        writer.finish().map_err(failed)
    }
}

fn entry(row: Row) -> Entry {
    let since_epoch =
        row.expires_at.map(|time| time.duration_since(UNIX_EPOCH).unwrap_or_default());
    Entry::Row {
        key: row.key.into_iter().map(Into::into).collect(),
        value: row.value.into_iter().map(Into::into).collect(),
        expires_at_us: since_epoch.map(|time| time.as_micros() as u64),
    }
}

fn stored(relation: &Relation, cluster_dcs: Option<usize>) -> StoredRelation {
    let everywhere =
        cluster_dcs == Some(relation.dcs.len()) || relation.guarantee == Guarantee::Serializable;
    StoredRelation {
        name: relation.name.clone(),
        key: relation.key.iter().map(Column::to_string).collect(),
        value: relation.value.iter().map(Column::to_string).collect(),
        guarantee: relation.guarantee.to_string(),
        dcs: if everywhere { Vec::new() } else { relation.dcs.clone() },
        replicas: relation.replicas,
        fragments: relation.fragments,
        hash_columns: relation.hash_columns,
        read_policy: relation.read_policy.to_string(),
        write_policy: relation.write_policy.to_string(),
    }
}
