use std::time::Duration;

use quorate_client::{Column, ColumnType, Condition, Operation, Patch, Predicate, Relation, Value};

use super::write::NO_MATCH;
use crate::arguments;
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::output::RowPrinter;

const EXAMPLES: &str = "\
Examples:
  kvctl update counters home --add hits=1 --set note=hello
  kvctl update stock 7 --add left=-1 --if 'left > 0'
  kvctl update sessions abc --ttl 30m --if-exists";

/// Change some columns of a row of a serializable relation, and print the row as it then is
///
/// A missing row is created, with null in the other columns.
#[derive(clap::Args)]
#[command(allow_negative_numbers = true, after_help = EXAMPLES)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub struct Args {
    relation: String,
    /// Every key column
    #[arg(value_parser = arguments::unshielded, required = true)]
    key: Vec<String>,
    /// Set a value column; may be repeated
    #[arg(long, value_parser = arguments::pair, value_name = "COLUMN=VALUE", group = "change")]
    set: Vec<(String, String)>,
    /// Add to an int or a float, where null counts as zero; may be repeated
    #[arg(long, value_parser = arguments::pair, value_name = "COLUMN=NUMBER", group = "change")]
    add: Vec<(String, String)>,
    /// Set a value column to null; may be repeated
    #[arg(long, value_name = "COLUMN", group = "change")]
    null: Vec<String>,
    /// The row expires this long from now [default: it keeps its expiry]
    #[arg(long, value_parser = arguments::ttl, value_name = "DURATION", allow_hyphen_values = true, group = "change")]
    ttl: Option<Duration>,
    /// The row no longer expires
    #[arg(long, conflicts_with = "ttl", group = "change")]
    no_ttl: bool,
    /// Only if there is a row, and its value columns pass this test
    #[arg(long = "if", value_parser = arguments::predicate, value_name = "PREDICATE")]
    condition: Option<Predicate>,
    /// Only if there is a row
    #[arg(long, conflicts_with = "condition")]
    if_exists: bool,
    /// Add the row's stamp and expiry, as $timestamp and $expires_at
    #[arg(long)]
    meta: bool,
    /// A version 7 UUID; for an hour, a request with the same id runs only once
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    request_id: Option<String>,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    let client = globals.client()?;
    // An alteration may have come between a first run and this one.
    let unsent = |why: Failure| match args.request_id {
        Some(_) if why.exit == Exit::BadInput => {
            why.and("an earlier run with this id may have taken effect; read the row")
        }
        _ => why,
    };
    let relation =
        client.relation(&args.relation).await.map_err(Failure::of_write).map_err(unsent)?;
    let (name, key) = (&relation.name, arguments::key(&relation, &args.key)?);
    let operation = Operation::patch(name, &key[..], args.patch(&relation).map_err(unsent)?);
    let mut transaction = client.transaction().then(operation.relation_id(relation.id));
    let why_not = if args.if_exists { "the key has no row" } else { NO_MATCH };
    if let Some(test) = args.condition {
        transaction = transaction.when(Condition::matches(name, key, test));
    } else if args.if_exists {
        transaction = transaction.when(Condition::exists(name, key));
    }
    if let Some(id) = args.request_id {
        transaction = transaction.request_id(id);
    }
    let committed = transaction.await.map_err(Failure::of_repeatable)?;
    if !committed.succeeded {
        return Err(Failure::new(Exit::No, format!("the condition was false: {why_not}")));
    }
    let mut printer = RowPrinter::new(globals.format(), &relation, &[], args.meta)?;
    committed.reads.iter().flatten().try_for_each(|row| printer.row(row))?;
    printer.finish()
}

impl Args {
    fn patch(&self, relation: &Relation) -> Result<Patch> {
        let value = |name: &str, text: &str| arguments::parse(value_column(relation, name)?, text);
        let mut patch =
            self.null.iter().fold(Patch::new(), |patch, name| patch.set(name, Value::Null));
        for (name, text) in &self.set {
            patch = patch.set(name, value(name, text)?);
        }
        for (name, text) in &self.add {
            // The cluster says why nothing can be added to any other.
            let is_number =
                matches!(value_column(relation, name)?.kind, ColumnType::Int | ColumnType::Float);
            patch = patch.add(name, if is_number { value(name, text)? } else { text.into() });
        }
        Ok(match self.ttl {
            Some(ttl) => patch.ttl(ttl),
            None if self.no_ttl => patch.never_expires(),
            None => patch,
        })
    }
}

pub fn value_column<'a>(relation: &'a Relation, name: &str) -> Result<&'a Column> {
    if relation.key.iter().any(|column| column.name == name) {
        return Err(Failure::bad_input(format!(
            "{name} is a key column, which no update can change; write the row under its new key, and delete the old"
        )));
    }
    Ok(&relation.value[arguments::find(&relation.value, name)?])
}
