use std::path::PathBuf;

use quorate_client::{Condition, Deleted, ErrorKind, Mutation, Predicate};

use super::write::{Delivery, NO_MATCH, Target};
use crate::arguments;
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::input::{self, Dialect, InputRow, Part};
use crate::interrupt;
use crate::output::{self, counted, number, progress_bar, warn};

const EXAMPLES: &str = "\
Examples:
  kvctl delete kv greeting
  kvctl delete orders 1 --if 'total = 0'
  kvctl delete users --where \"region = 'eu'\" --dry-run
  kvctl delete users --file keys.jsonl";

/// Delete a row, a file of keys in one request, or all the rows that pass a test
#[derive(clap::Args)]
#[command(allow_negative_numbers = true, after_help = EXAMPLES)]
pub struct Args {
    relation: String,
    /// Every key column
    #[arg(value_parser = arguments::unshielded, required_unless_present_any = ["file", "predicate", "dry_run"])]
    key: Vec<String>,
    /// Keys or whole rows, as JSON Lines or CSV; - is stdin
    #[arg(long, conflicts_with_all = ["key", "condition"])]
    file: Option<PathBuf>,
    /// A test on any columns. The rows go page by page, so this is not atomic
    #[arg(long = "where", value_parser = arguments::predicate)]
    #[arg(conflicts_with_all = ["key", "file", "condition", "trace", "request_id"])]
    predicate: Option<Predicate>,
    /// With --where: count the rows, and delete nothing
    #[arg(long, requires = "predicate", conflicts_with_all = ["key", "file"])]
    dry_run: bool,
    #[command(flatten)]
    delivery: Delivery,
    #[command(flatten)]
    dialect: Dialect,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    if args.file.is_none() {
        args.dialect.warn_without_file();
    }
    let client = globals.client()?;
    let relation = client.relation(&args.relation).await.map_err(Failure::of_write)?;
    let target = Target { client, relation, globals, delivery: &args.delivery, verb: "deleted" };
    if let Some(predicate) = args.predicate {
        return delete_where(&target, predicate, args.dry_run).await;
    }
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

async fn delete_where(target: &Target<'_>, predicate: Predicate, dry_run: bool) -> Result {
    let Target { client, relation, globals, delivery, .. } = target;
    let (name, policy) = (&relation.name, delivery.policy.clone());
    let count = client.read(name).matching(predicate.clone()).policy(policy.clone()).count();
    if dry_run {
        let rows = count.await?;
        let sentence = format!("{} would be deleted; nothing was changed", counted(rows, "row"));
        return output::report(
            globals.format(),
            sentence,
            &[("rows", number(rows)), ("dry_run", true.into())],
        );
    }
    // Only someone who watches the bar needs its length.
    let watched = !progress_bar(None).is_hidden();
    let bar =
        progress_bar(if watched { Some(count.await.map_err(Failure::of_write)?) } else { None });
    let (mut totals, mut so_far) =
        (client.delete_where(name, predicate).policy(policy).progress(), Deleted::default());
    let position = bar.clone();
    interrupt::exit_with(move || {
        Failure::new(Exit::Partial, "interrupted").and(how_far(position.position()))
    });
    while let Some(next) = totals.next().await {
        so_far = next.map_err(|error| {
            bar.finish_and_clear();
            match (so_far.rows, error.kind()) {
                (0, ErrorKind::Unknown) => {
                    Failure::of_write(error).and("it is safe to run it again")
                }
                (0, _) => Failure::of_write(error),
                (rows, _) => Failure::from(error).partial(how_far(rows)),
            }
        })?;
        bar.set_position(so_far.rows);
        bar.set_message(counted(so_far.rows, "row"));
    }
    bar.finish_and_clear();
    let Deleted { rows, skipped, .. } = so_far;
    if skipped > 0 {
        warn(format!(
            "left {} that another client wrote meanwhile; run it again to test those too",
            counted(skipped, "row")
        ));
    }
    let fields = [("rows", number(rows)), ("skipped", number(skipped))];
    output::report(globals.format(), format!("deleted {}", counted(rows, "row")), &fields)
}

fn how_far(rows: u64) -> String {
    format!("deleted at least {}; run the same command again for the rest", counted(rows, "row"))
}
