use std::path::PathBuf;

use quorate_client::{Condition, Mutation};

use super::write::{Delivery, NO_MATCH, Target};
use crate::arguments;
use crate::failure::{Failure, Result};
use crate::globals::Globals;
use crate::input::{self, Dialect, InputRow, Part};

const EXAMPLES: &str = "\
Examples:
  kvctl delete kv greeting
  kvctl delete orders 1 --if 'total = 0'
  kvctl read users --where \"region = 'eu'\" -o json | kvctl delete users --file -";

/// Delete a row, or a file of keys in one request
#[derive(clap::Args)]
#[command(allow_negative_numbers = true, after_help = EXAMPLES)]
pub struct Args {
    relation: String,
    /// Every key column
    #[arg(value_parser = arguments::unshielded, required_unless_present_any = ["file", "predicate"])]
    key: Vec<String>,
    /// Keys or whole rows, as JSON Lines or CSV; - is stdin
    #[arg(long, conflicts_with_all = ["key", "condition"])]
    file: Option<PathBuf>,
    /// Only here to be refused with advice.
    #[arg(long = "where", hide = true)]
    predicate: Option<String>,
    #[command(flatten)]
    delivery: Delivery,
    #[command(flatten)]
    dialect: Dialect,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    if args.predicate.is_some() {
        let name = &args.relation;
        return Err(Failure::bad_input("a delete takes keys, and no --where").and(format!(
            "try: kvctl read {name} --where ... -o json | kvctl delete {name} --file -"
        )));
    }
    if args.file.is_none() {
        args.dialect.warn_without_file();
    }
    let client = globals.client()?;
    let relation = client.relation(&args.relation).await.map_err(Failure::of_write)?;
    let target = Target { client, relation, globals, delivery: &args.delivery, verb: "deleted" };
    if let Some(path) = &args.file {
        let keys = input::read_request(path, &args.dialect, &target.relation, Part::Key)?;
        return target.send(keys.into_iter().map(InputRow::into_mutation).collect()).await;
    }
    let key = arguments::key(&target.relation, &args.key)?;
    let mutation = Mutation::delete(&key[..]);
    match args.delivery.condition.clone() {
        Some(test) => {
            target.send_if(Condition::matches(&args.relation, key, test), mutation, NO_MATCH).await
        }
        None => target.send(vec![mutation]).await,
    }
}
