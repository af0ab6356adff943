use quorate_client::{Alteration, Client, Column, Guarantee, LayoutChange, Policy, Relation};

use super::layout::{self, Manner};
use super::relation::list;
use crate::arguments;
use crate::failure::{Failure, Result};
use crate::output::{Format, say, unconfirmed};

const EXAMPLES: &str = "\
Examples:
  kvctl relation alter users --add email:string --drop score --rename name=full_name
  kvctl relation alter users --name people --read local_quorum --write each_quorum
  kvctl relation alter users --replicas 3 --dcs eu,us,sa";

/// Change a relation's columns, name, policies or placement, while it is in use
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub struct Args {
    #[arg(value_name = "NAME")]
    relation: String,
    /// Value columns to add; they are null in older rows
    #[arg(long, value_delimiter = ',', value_name = "NAME:TYPE,...", group = "change")]
    add: Vec<Column>,
    /// Value columns to drop, with their values
    #[arg(long, value_delimiter = ',', value_name = "NAME,...", group = "change")]
    drop: Vec<String>,
    /// Value columns to rename
    #[arg(long, value_delimiter = ',', value_parser = arguments::pair, value_name = "OLD=NEW,...", group = "change")]
    rename: Vec<(String, String)>,
    /// The relation's new name
    #[arg(long, value_name = "NEW", value_parser = clap::builder::NonEmptyStringValueParser::new(), group = "change")]
    name: Option<String>,
    /// The policy of a read that names none
    #[arg(long, value_name = "POLICY", group = "change")]
    read: Option<Policy>,
    /// The policy of a write that names none
    #[arg(long, value_name = "POLICY", group = "change")]
    write: Option<Policy>,
    /// The data centres that hold it
    #[arg(long, value_delimiter = ',', value_name = "DC,...", group = "change")]
    dcs: Vec<String>,
    /// Copies in each of those data centres
    #[arg(long, value_name = "N", group = "change")]
    replicas: Option<u32>,
    /// The parts that its keys are hashed into: a multiple of the present number
    #[arg(long, value_name = "N", group = "change")]
    fragments: Option<u32>,
    #[command(flatten)]
    manner: Manner,
}

pub async fn run(args: Args, client: &Client, format: Format) -> Result {
    let Args { relation, read, write, dcs, replicas, fragments, manner, .. } = &args;
    let (alteration, done) = (args.of_names(), format!("altered relation {relation}"));
    if dcs.is_empty() && replicas.is_none() && fragments.is_none() {
        let now =
            args.carry_out(client, &alteration.policies(read.as_ref(), write.as_ref())).await?;
        match format {
            Format::Table if manner.dry_run => {
                say(format!("{relation} can be altered so; nothing was changed"))
            }
            Format::Table => say(done),
            _ => list(format, &[now])?,
        }
        return manner.stay(client).await;
    }

    // The policies may suit only the new placement, so they go with that.
    let place = LayoutChange::place(relation, dcs, *replicas, *fragments)
        .policies(read.as_ref(), write.as_ref());
    let alters_names = alteration != Alteration::of(relation);
    if alters_names {
        client.plan_alteration(&alteration).await?;
    }
    layout::record(client, &place, &done, manner, format).await?;
    if alters_names {
        let altered = args.carry_out(client, &alteration).await;
        altered
            .map_err(|why| why.partial("only the placement and the policies have been changed"))?;
    }
    manner.stay(client).await
}

impl Args {
    /// What it does to the columns and to the name.
    fn of_names(&self) -> Alteration {
        let mut alteration = self
            .drop
            .iter()
            .fold(Alteration::of(&self.relation), |so_far, name| so_far.drop_column(name.trim()));
        for Column { name, kind, .. } in &self.add {
            alteration = alteration.add_column(name, *kind);
        }
        for (old, new) in &self.rename {
            alteration = alteration.rename_column(old, new.trim());
        }
        self.name.iter().fold(alteration, Alteration::rename)
    }

    async fn carry_out(&self, client: &Client, alteration: &Alteration) -> Result<Relation> {
        let relation = if self.manner.dry_run {
            client.plan_alteration(alteration).await?
        } else {
            let altered = client.alter_relation(alteration).await.map_err(Failure::of_write)?;
            unconfirmed::of_alteration(&altered.change);
            altered.relation
        };
        self.notes(&relation).for_each(|note| say(format!("note: {note}")));
        Ok(relation)
    }

    /// What running programs will meet.
    fn notes(&self, relation: &Relation) -> impl Iterator<Item = &'static str> {
        let changes_policies = self.read.is_some() || self.write.is_some();
        let notes = [
            (relation.name != self.relation, "requests that use the old name fail from now on"),
            (
                changes_policies
                    && !self.manner.wait
                    && relation.guarantee == Guarantee::Linearizable,
                "requests meet both the old policies and the new, until `kvctl layout wait` returns",
            ),
        ];
        notes.into_iter().filter_map(|(applies, note)| applies.then_some(note))
    }
}
