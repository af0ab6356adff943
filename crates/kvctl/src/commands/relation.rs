use quorate_client::{Column, Holding, Relation, Value};

use super::alter;
use crate::arguments::{Replication, live};
use crate::failure::{Failure, Result};
use crate::globals::Globals;
use crate::output::{self, Format, Printer, list_value, print_line, printable, say, unconfirmed};

const EXAMPLES: &str = "\
Examples:
  kvctl relation create users --key region:string,id:int --value name:string,score:float --replicas 2
  kvctl relation create orders --key id:int --value total:float --guarantee serializable
  kvctl relation create events --key device:uuid,at:timestamp --value body:json --hash-columns 1";

/// The fields are named as in the cluster file.
const FIELDS: [&str; 11] = [
    "name",
    "key",
    "value",
    "guarantee",
    "dcs",
    "replicas",
    "read",
    "write",
    "fragments",
    "hash_columns",
    "id",
];

/// Create, list, describe, alter or drop relations
#[derive(clap::Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Args {
    /// Create a relation
    #[command(after_help = EXAMPLES)]
    Create {
        name: String,
        /// The key columns, in order; the types are string, int, bytes, timestamp and uuid
        #[arg(long, required = true, value_delimiter = ',', value_name = "NAME:TYPE,...")]
        key: Vec<Column>,
        /// The value columns, in order; these may also be float, bool or json
        #[arg(long, value_delimiter = ',', value_name = "NAME:TYPE,...")]
        value: Vec<Column>,
        #[command(flatten)]
        replication: Replication,
    },
    /// List the relations
    List,
    /// Show one relation's columns, settings and placement
    Describe {
        name: String,
    },
    Alter(alter::Args),
    /// Remove a relation and all its rows
    Drop {
        name: String,
    },
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let (client, format) = (globals.client()?, globals.format());
    match args {
        Args::Create { name, key, value, replication } => {
            let spec = replication.spec(&name, key, value);
            let relation = client.create_relation(&spec).await.map_err(Failure::of_write)?;
            if format != Format::Table {
                return list(format, &[relation]);
            }
            say(format!("created relation {name}"));
            Ok(())
        }
        Args::List => list(format, &client.relations().await?),
        Args::Describe { name } => {
            describe(format, &client.relation(&name).await?, &client.placement(&name).await?)
        }
        Args::Alter(args) => alter::run(args, &client, format).await,
        Args::Drop { name } => {
            let dropped = client.drop_relation_reporting(&name).await.map_err(Failure::of_write)?;
            unconfirmed::of_drop(&dropped);
            output::report(format, format!("dropped relation {name}"), &[("name", name.into())])
        }
    }
}

pub fn list(format: Format, relations: &[Relation]) -> Result {
    let printer = Printer::new(format, FIELDS).nesting(&["key", "value", "dcs"]);
    printer.print(relations.iter().map(|relation| fields(format, relation)))
}

fn describe(format: Format, relation: &Relation, placement: &[Holding]) -> Result {
    let names = FIELDS.into_iter().chain(["placement"]);
    let values = fields(format, relation).into_iter().chain([placement_value(format, placement)]);
    if format != Format::Table {
        let printer = Printer::new(format, names).nesting(&["key", "value", "dcs", "placement"]);
        return printer.print([values.collect::<Vec<_>>()]);
    }
    for (name, value) in names.zip(values) {
        let text = value.as_int().map(|number| number.to_string());
        let text = text.as_deref().or(value.as_str()).unwrap_or_default();
        print_line(format!("{name:<13} {}", printable(text)))?;
    }
    Ok(())
}

fn fields(format: Format, relation: &Relation) -> [Value; 11] {
    let list = |items| list_value(format, items);
    [
        (&relation.name).into(),
        list(relation.key.iter().map(Column::to_string).collect()),
        list(live(&relation.value).map(Column::to_string).collect()),
        relation.guarantee.to_string().into(),
        list(relation.dcs.clone()),
        relation.replicas.into(),
        relation.read_policy.to_string().into(),
        relation.write_policy.to_string().into(),
        relation.fragments.into(),
        relation.hash_columns.into(),
        relation.id.into(),
    ]
}

fn placement_value(format: Format, placement: &[Holding]) -> Value {
    let nested = |own: &Holding| serde_json::json!({"server": own.server, "node": own.node, "fragments": own.fragments});
    let spelt = |own: &Holding| format!("{}/{} has {}", own.server, own.node, own.fragments);
    match format {
        Format::Json => {
            placement.iter().map(nested).collect::<serde_json::Value>().to_string().into()
        }
        _ => placement.iter().map(spelt).collect::<Vec<_>>().join(", ").into(),
    }
}
