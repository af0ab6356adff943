use std::collections::HashSet;
use std::path::PathBuf;

use quorate_client::{Client, Policy, Predicate, Read, Relation, Value};
use quorate_model::limits;

use crate::arguments;
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::input::{self, Dialect, Part, encoded_key};
use crate::output::{Format, Printer, RowPrinter, counted, json, number, print_line, trace};

const EXAMPLES: &str = "\
Examples:
  kvctl read kv greeting
  kvctl read users
  kvctl read users --where \"region = 'eu' and id >= -5\" --limit 10
  kvctl read users --where \"score > 9\" --select id,name
  kvctl read events --where \"at < '2030-01-01T00:00:00Z'\" --reverse --limit 10
  kvctl read users --count
  kvctl read users eu 7 --policy 'quorum(2/3)' --trace
  kvctl read users --file keys.jsonl -o json";

/// Read a key, a file of keys, the rows that pass a test, or every row, in key order
#[derive(clap::Args)]
#[command(allow_negative_numbers = true, after_help = EXAMPLES)]
pub struct Args {
    relation: String,
    /// Every key column
    #[arg(value_parser = arguments::unshielded, conflicts_with_all = ["file", "predicate"])]
    key: Vec<String>,
    /// Keys or whole rows, as JSON Lines or CSV; - is stdin
    #[arg(long, conflicts_with = "predicate")]
    file: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
    /// Print only the number of rows
    #[arg(long, conflicts_with_all = ["select", "meta", "trace"])]
    count: bool,
    /// Show each reply as it came, and the tally
    #[arg(long)]
    trace: bool,
    #[command(flatten)]
    dialect: Dialect,
}

/// The flags that reads and exports share.
#[derive(clap::Args)]
pub struct Selection {
    /// A test on any columns: comparisons, in, starts_with, is null, and, or, not
    #[arg(long = "where", value_parser = arguments::predicate)]
    predicate: Option<Predicate>,
    /// Go from the greatest key to the least
    #[arg(long)]
    reverse: bool,
    /// Print only these columns
    #[arg(long, value_delimiter = ',', value_name = "COLUMN,...", value_parser = arguments::trimmed)]
    select: Vec<String>,
    /// Add each row's stamp and expiry, as $timestamp and $expires_at
    #[arg(long)]
    pub meta: bool,
    /// The most rows to print
    #[arg(long, value_name = "ROWS")]
    limit: Option<u64>,
    /// The most rows in each page that is fetched [default: 1000 for read, and 10000 for export]
    #[arg(long, value_name = "ROWS", value_parser = clap::value_parser!(u32).range(1..))]
    page_size: Option<u32>,
    /// The copies that must take part, such as quorum(2/3) or local_quorum@eu [default: the relation's]
    #[arg(long)]
    policy: Option<Policy>,
}

impl Selection {
    pub fn printer(&self, format: Format, relation: &Relation) -> Result<RowPrinter> {
        RowPrinter::new(format, relation, &self.select, self.meta)
    }

    pub fn narrow(self, read: Read) -> Read {
        let mut read = read.policy(self.policy);
        if self.reverse {
            read = read.reverse();
        }
        if !self.select.is_empty() {
            read = read.select(self.select);
        }
        if let Some(rows) = self.page_size {
            read = read.page_size(rows);
        }
        if let Some(predicate) = self.predicate {
            read = read.matching(predicate);
        }
        if let Some(limit) = self.limit {
            read = read.limit(limit);
        }
        read
    }
}

/// A read that is likely to go on to the end, which is quickest in the largest pages.
pub fn in_bulk(client: &Client, relation: &Relation) -> Read {
    client.read(&relation.name).relation_id(relation.id).page_size(limits::PAGE_ROWS.max as u32)
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    if args.file.is_none() {
        // --raw is about the output too.
        Dialect { raw: false, ..args.dialect.clone() }.warn_without_file();
    }
    let client = globals.client()?;
    let relation = client.relation(&args.relation).await?;
    let keys = keys(&args, &relation)?;
    let limit = args.selection.limit;
    let mut printer = args.selection.printer(globals.format(), &relation)?.raw(args.dialect.raw);
    let mut read = args.selection.narrow(client.read(&relation.name).relation_id(relation.id));
    if let Some(keys) = &keys {
        read = read.keys(keys.iter().map(Vec::as_slice));
    }
    if args.count {
        let count = read.count().await?;
        return match globals.format() {
            Format::Table => print_line(count),
            format => Printer::new(format, ["count"]).print([[number(count)]]),
        };
    }
    let mut printed = Printed::default();
    let streamed = stream(read, args.trace, &mut printer, &mut printed).await;
    let found = printed.rows;
    let missing =
        keys.filter(|_| limit != Some(found)).and_then(|keys| missing(&relation, &keys, found));
    if found > 0 || streamed.is_ok() && missing.is_none() {
        printer.finish()?;
    }
    streamed.map_err(|failure| match found {
        _ if failure.exit == Exit::Done => failure,
        0 => failure,
        _ => failure
            .and(format!("the output is incomplete: it stops after {}", counted(found, "row"))),
    })?;
    missing.map_or(Ok(()), Err)
}

fn keys(args: &Args, relation: &Relation) -> Result<Option<Vec<Vec<Value>>>> {
    if let Some(path) = &args.file {
        let rows = input::read_request(path, &args.dialect, relation, Part::Key)?;
        return Ok(Some(rows.into_iter().map(|row| row.key).collect()));
    }
    if args.key.is_empty() {
        return Ok(None);
    }
    let key = arguments::key(relation, &args.key).map_err(|failure| match args.key.len() {
        given if given < relation.key.len() => failure.and("to read by part of a key, use --where"),
        _ => failure,
    })?;
    Ok(Some(vec![key]))
}

fn missing(relation: &Relation, keys: &[Vec<Value>], found: u64) -> Option<Failure> {
    let asked = keys.iter().map(|key| encoded_key(key)).collect::<HashSet<_>>().len() as u64;
    let message = match keys {
        _ if found >= asked => return None,
        [key] => format!(
            "not found: {} has no row at {}",
            relation.name,
            json::object(&relation.key, key)
        ),
        _ => format!("not found: {} of the {}", asked - found, counted(asked, "key")),
    };
    Some(Failure::new(Exit::No, message))
}

#[derive(Default)]
pub struct Printed {
    pub rows: u64,
    /// Those of them that expire.
    pub expiring: u64,
}

/// Prints every row of `read`, and counts them in `printed`.
pub async fn stream(
    read: Read,
    traced: bool,
    printer: &mut RowPrinter,
    printed: &mut Printed,
) -> Result {
    let mut pages = read.trace(traced).pages();
    while let Some(page) = pages.next().await.transpose()? {
        if traced {
            trace::show(page.trace.as_ref());
        }
        for row in &page.rows {
            printer.row(row)?;
            printed.rows += 1;
            printed.expiring += u64::from(row.expires_at.is_some());
        }
    }
    Ok(())
}
