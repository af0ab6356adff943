//! While a restore runs, a marker relation named after the backup's checksum lists the relations
//! that it has begun to fill. That is how a second run tells them from somebody else's.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use quorate_client::{
    Client, ColumnType, Guarantee, Mutation, Policy, Reason, Relation, RelationSpec, Status,
};
use quorate_model::suggest;

use crate::archive::{Archive, Entry, StoredRelation};
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::input::{InputRow, Source};
use crate::interrupt;
use crate::loader::{Item, Loader, Progress};
use crate::output::{self, counted, number, progress_bar, say};

pub const MARKER_PREFIX: &str = "unfinished_restore_";

const EXAMPLES: &str = "\
Examples:
  kvctl restore all.backup
  kvctl restore all.backup --relation users --overwrite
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
    /// Drop the relations that already exist, with all their rows, and restore them
    #[arg(long)]
    overwrite: bool,
    /// Check the file and list what it holds, without a cluster
    #[arg(long)]
    dry_run: bool,
}

/// A relation of the backup.
struct Saved {
    spec: RelationSpec,
    rows: u64,
}

enum Plan {
    Create,
    Replace,
    /// It is empty, or an earlier run of this restore began it.
    Fill(Box<Relation>),
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let archive = Archive::verify(Source::open(&args.file)?)?;
    let saved = survey(&archive, &args.relation)?;
    if args.dry_run {
        let rows = saved.iter().map(|saved| [(&saved.spec.name).into(), number(saved.rows)]);
        return output::Printer::new(globals.format(), ["relation", "rows"]).print(rows);
    }
    let checksum: String = archive.digest[..6].iter().map(|byte| format!("{byte:02x}")).collect();
    let restore = Restore {
        client: globals.loading_client()?,
        marker: format!("{MARKER_PREFIX}{checksum}"),
        timeout: globals.timeout,
        progress: Arc::default(),
    };
    let status = restore.client.status().await?;
    let plans = restore.plan(&saved, args.overwrite).await?;
    restore.mark().await?;

    let progress = Arc::clone(&restore.progress);
    interrupt::exit_with(move || {
        Failure::new(Exit::Partial, "interrupted").and(how_far(&progress))
    });
    let carried_out = async {
        let mut targets = HashMap::new();
        for (saved, plan) in saved.iter().zip(plans) {
            targets.insert(
                saved.spec.name.clone(),
                restore.prepare(&saved.spec, plan, &status).await?,
            );
        }
        let expired = restore.load(&archive, &targets, saved.iter().map(|s| s.rows).sum()).await?;
        restore.unmark(targets.values().map(|relation| relation.id).collect()).await?;
        Ok(expired)
    };
    let expired = carried_out
        .await
        .map_err(|failure: Failure| failure.partial(how_far(&restore.progress)))?;

    let (relations, rows) = (saved.len() as u64, restore.progress.rows.load(Relaxed));
    let mut sentence =
        format!("restored {} of {}", counted(rows, "row"), counted(relations, "relation"));
    if expired > 0 {
        sentence += &format!("; {expired} more had expired");
    }
    let fields = [("relations", relations), ("rows", rows), ("expired", expired)];
    output::report(globals.format(), sentence, &fields.map(|(name, n)| (name, number(n))))
}

fn how_far(progress: &Progress) -> String {
    let rows = counted(progress.rows.load(Relaxed), "row");
    format!("restored {rows} so far; run the same command again to finish")
}

/// Reads the whole backup once, so that nothing in it can fail the restore halfway.
fn survey(archive: &Archive, wanted: &[String]) -> Result<Vec<Saved>> {
    let (mut entries, mut saved) = (archive.entries()?, Vec::<Saved>::new());
    loop {
        match entries.next_entry()? {
            Entry::Relation(stored) => saved.push(Saved { spec: spec(stored)?, rows: 0 }),
            Entry::Row { .. } => saved.last_mut().into_iter().for_each(|saved| saved.rows += 1),
            Entry::End => break,
        }
    }
    let names = saved.iter().map(|saved| saved.spec.name.as_str());
    if let Some(name) = wanted.iter().find(|&wanted| !names.clone().any(|name| name == wanted)) {
        let hint = suggest(name, names);
        return Err(Failure::bad_input(format!("the backup has no relation {name}; {hint}")));
    }
    saved.retain(|saved| wanted.is_empty() || wanted.contains(&saved.spec.name));
    Ok(saved)
}

fn spec(stored: StoredRelation) -> Result<RelationSpec, quorate_client::Error> {
    let columns =
        |texts: &[String]| texts.iter().map(|text| text.parse()).collect::<Result<_, _>>();
    let mut spec = RelationSpec::new(stored.name).guarantee(stored.guarantee.parse()?);
    (spec.key, spec.value, spec.dcs) = (columns(&stored.key)?, columns(&stored.value)?, stored.dcs);
    (spec.replicas, spec.fragments) = (Some(stored.replicas), Some(stored.fragments));
    spec.hash_columns = Some(stored.hash_columns);
    spec.read_policy = Some(stored.read_policy.parse()?);
    spec.write_policy = Some(stored.write_policy.parse()?);
    Ok(spec)
}

/// The nearest thing to `spec` that this cluster can hold.
fn fit(spec: &RelationSpec, status: &Status) -> RelationSpec {
    let (mut fitted, name) = (spec.clone(), &spec.name);
    if let Some(absent) =
        spec.dcs.iter().find(|&name| !status.dcs.iter().any(|dc| dc.name == *name))
    {
        say(format!("note: this cluster has no data centre {absent}, so {name} is placed in all"));
        fitted.dcs.clear();
    }
    let holders =
        status.dcs.iter().filter(|dc| fitted.dcs.is_empty() || fitted.dcs.contains(&dc.name));
    let nodes = holders.map(|dc| dc.nodes.len() as u32).filter(|&nodes| nodes > 0).min();
    if let Some(nodes) = nodes.filter(|&nodes| Some(nodes) < spec.replicas) {
        let replicas = counted(nodes.into(), "replica");
        say(format!("note: this cluster has too few nodes, so {name} gets {replicas}"));
        fitted.replicas = Some(nodes);
    }
    fitted
}

struct Restore {
    client: Client,
    marker: String,
    timeout: Duration,
    progress: Arc<Progress>,
}

impl Restore {
    /// Decides about every relation before any is touched.
    async fn plan(&self, saved: &[Saved], overwrite: bool) -> Result<Vec<Plan>> {
        let existing = self.client.relations().await?;
        let resuming = existing.iter().any(|relation| relation.name == self.marker);
        let (mut plans, mut taken) = (Vec::new(), Vec::new());
        for Saved { spec, .. } in saved {
            plans.push(match existing.iter().find(|relation| relation.name == spec.name) {
                None => Plan::Create,
                Some(_) if overwrite => Plan::Replace,
                Some(relation) => {
                    let begun =
                        resuming && self.client.get(&self.marker, relation.id).await?.is_some();
                    if !begun && !self.is_vacant(relation, spec).await? {
                        taken.push(spec.name.as_str());
                    }
                    Plan::Fill(Box::new(relation.clone()))
                }
            });
        }
        if !taken.is_empty() {
            let refusal =
                Failure::bad_input(format!("a relation already exists: {}", taken.join(", ")));
            return Err(refusal.and(
                "nothing was restored; --overwrite replaces it, and --relation picks others",
            ));
        }
        Ok(plans)
    }

    /// A cluster file may have made the relation already. Filling it overwrites nothing.
    async fn is_vacant(&self, relation: &Relation, spec: &RelationSpec) -> Result<bool> {
        if (&relation.key, &relation.value, relation.guarantee)
            != (&spec.key, &spec.value, spec.guarantee)
        {
            return Ok(false);
        }
        // Its own read policy may miss rows that were written.
        let majorities = [Policy::QUORUM, Policy::EACH_QUORUM, Policy::ALL];
        let policy =
            if majorities.contains(&relation.write_policy) { Policy::QUORUM } else { Policy::ALL };
        let policy = (relation.guarantee == Guarantee::Tunable).then_some(policy);
        Ok(self
            .client
            .read(&relation.name)
            .policy(policy)
            .limit(1)
            .rows()
            .into_vec()
            .await?
            .is_empty())
    }

    async fn mark(&self) -> Result {
        let mut marker = RelationSpec::new(&self.marker).key("relation_id", ColumnType::Int);
        marker.fragments = Some(1);
        match self.client.create_relation(&marker).await {
            Err(error) if error.reason() != Reason::AlreadyExists => Err(Failure::of_write(error)),
            _ => Ok(()),
        }
    }

    /// The marker stays while another restore from the same backup has a relation to finish.
    async fn unmark(&self, finished: Vec<u32>) -> Result {
        let mut others = self.client.relations().await?;
        others.retain(|relation| !finished.contains(&relation.id));
        let begun = self.client.read(&self.marker).keys(others.iter().map(|other| other.id));
        if begun.rows().into_vec().await?.is_empty() {
            return Ok(self.client.drop_relation(&self.marker).await?);
        }
        self.client.write(&self.marker, finished.into_iter().map(Mutation::delete)).await?;
        Ok(())
    }

    async fn prepare(&self, spec: &RelationSpec, plan: Plan, status: &Status) -> Result<Relation> {
        let relation = match plan {
            Plan::Fill(relation) => *relation,
            Plan::Create => self.create(fit(spec, status)).await?,
            Plan::Replace => {
                self.client.drop_relation(&spec.name).await?;
                self.create(fit(spec, status)).await?
            }
        };
        self.client.put(&self.marker, relation.id, ()).await?;
        Ok(relation)
    }

    async fn create(&self, mut spec: RelationSpec) -> Result<Relation> {
        let refusal = match self.client.create_relation(&spec).await {
            Err(error) if error.reason() == Reason::BadInput => error,
            created => return Ok(created?),
        };
        (spec.read_policy, spec.write_policy) = (None, None);
        let relation = self.client.create_relation(&spec).await?;
        // What follows the cause is advice for someone who typed the policy.
        let refusal = refusal.to_string();
        let cause = refusal.split([';', '\n']).next().unwrap_or_default();
        say(format!("note: {} gets quorum for reads and writes, since here {cause}", spec.name));
        Ok(relation)
    }

    /// Writes the rows, and counts those that have expired.
    async fn load(
        &self,
        archive: &Archive,
        targets: &HashMap<String, Relation>,
        rows: u64,
    ) -> Result<u64> {
        let (mut entries, bar) = (archive.entries()?, progress_bar(Some(rows)));
        let (mut loader, mut seen, mut expired) = (None::<Loader>, 0_u64, 0);
        loop {
            let (key, value, expires_at_us) = match entries.next_entry()? {
                Entry::Row { key, value, expires_at_us } => (key, value, expires_at_us),
                boundary => {
                    if let Some(loader) = &mut loader {
                        loader.finish().await?;
                    }
                    let Entry::Relation(next) = boundary else { return Ok(expired) };
                    let target = targets.get(&next.name);
                    loader = target
                        .map(|to| Loader::new(&self.client, to, self.timeout, &self.progress));
                    continue;
                }
            };
            let Some(loader) = &mut loader else { continue };
            seen += 1;
            if seen.is_multiple_of(1000) {
                bar.set_position(seen);
                bar.set_message(counted(seen, "row"));
            }
            let [key, value] = [key, value].map(|list| list.into_iter().map(Into::into).collect());
            let mut item = Item::from(InputRow { key, value: Some(value) });
            match expires_at_us.map(|micros| UNIX_EPOCH + Duration::from_micros(micros)) {
                Some(time) if time <= SystemTime::now() => {
                    expired += 1;
                    continue;
                }
                Some(time) => item.mutation = item.mutation.expires_at(time),
                None => {}
            }
            loader.push(item, seen).await?;
        }
    }
}
