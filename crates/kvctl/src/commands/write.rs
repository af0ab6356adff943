use std::path::PathBuf;
use std::time::Duration;

use quorate_client::{
    Client, Condition, Mutation, Operation, Policy, Predicate, Relation, Timestamp,
};

use crate::arguments;
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::input::{self, Dialect, InputRow, Part};
use crate::output::{self, counted, number, trace, warn};

const EXAMPLES: &str = "\
Examples:
  kvctl write kv greeting hello
  kvctl write users eu 7 Ada 9.5 --policy each_quorum --ttl 30s
  kvctl write users eu 8 Bob --null score
  kvctl write users --file rows.jsonl
  kvctl write orders 1 12 --if 'total = 9.5'
  kvctl write kv dash -- --text-like-a-flag";

/// Write a row, or a file of rows in one request
#[derive(clap::Args)]
#[command(allow_negative_numbers = true, after_help = EXAMPLES)]
pub struct Args {
    relation: String,
    /// The key columns, then the value columns; bytes are base64
    #[arg(value_parser = arguments::unshielded, value_name = "VALUE", required_unless_present = "file")]
    values: Vec<String>,
    /// A value column that is null, and so has no argument
    #[arg(long, value_name = "COLUMN")]
    null: Vec<String>,
    /// Rows as JSON Lines or CSV, where "$delete":true deletes; - is stdin
    #[arg(long, conflicts_with_all = ["values", "null", "if_absent", "condition"])]
    file: Option<PathBuf>,
    /// The rows expire after this long
    #[arg(long, value_parser = arguments::ttl, value_name = "DURATION", allow_hyphen_values = true)]
    ttl: Option<Duration>,
    /// Write only if the key has no row; for serializable relations
    #[arg(long, conflicts_with_all = ["condition", "policy", "trace"])]
    if_absent: bool,
    #[command(flatten)]
    delivery: Delivery,
    #[command(flatten)]
    dialect: Dialect,
}

/// The flags that writes and deletes share.
#[derive(clap::Args)]
pub struct Delivery {
    /// Only if the row's value columns pass this test; for serializable relations
    #[arg(long = "if", value_parser = arguments::predicate, value_name = "PREDICATE")]
    #[arg(conflicts_with_all = ["policy", "trace"])]
    pub condition: Option<Predicate>,
    /// The copies that must take part, such as quorum(2/3) or local_quorum@eu [default: the relation's]
    #[arg(long)]
    pub policy: Option<Policy>,
    /// Show each reply as it came, and the tally
    #[arg(long)]
    trace: bool,
    /// A version 7 UUID; for an hour, a request with the same id runs only once; for serializable relations
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    request_id: Option<String>,
}

pub async fn run(args: Args, globals: &Globals) -> Result {
    if args.file.is_none() {
        args.dialect.warn_without_file();
    }
    let client = globals.client()?;
    let relation = client.relation(&args.relation).await.map_err(Failure::of_write)?;
    let expiring = |row: InputRow| row.into_mutation_or(args.ttl);
    let target = Target { client, relation, globals, delivery: &args.delivery, verb: "wrote" };
    if let Some(path) = &args.file {
        let rows = input::read_request(path, &args.dialect, &target.relation, Part::Whole)?;
        return target.send(rows.into_iter().map(expiring).collect()).await;
    }
    let (key, value) = arguments::row(&target.relation, &args.values, &args.null)?;
    let mutation = expiring(InputRow { key: key.clone(), value: Some(value), expires_at: None });
    let name = &args.relation;
    match args.delivery.condition.clone() {
        Some(test) => target.send_if(Condition::matches(name, key, test), mutation, NO_MATCH).await,
        None if args.if_absent => {
            target
                .send_if(Condition::absent(name, key), mutation, "the key already has a row")
                .await
        }
        None => target.send(vec![mutation]).await,
    }
}

pub const NO_MATCH: &str = "the key has no row that passes the test";

/// Where a write or a delete goes.
pub struct Target<'a> {
    pub client: Client,
    pub relation: Relation,
    pub globals: &'a Globals,
    pub delivery: &'a Delivery,
    pub verb: &'static str,
}

impl Target<'_> {
    pub async fn send(&self, mutations: Vec<Mutation>) -> Result {
        let (rows, delivery) = (mutations.len() as u64, self.delivery);
        if rows == 0 {
            warn("the file has no rows");
            return self.report(0, None);
        }
        let mut write = self.client.write(&self.relation.name, mutations);
        if let Some(id) = &delivery.request_id {
            write = write.request_id(id);
        }
        let write = write.relation_id(self.relation.id).policy(delivery.policy.clone());
        let written = write.trace(delivery.trace).await;
        let written = written.map_err(Failure::of_repeatable)?;
        if delivery.trace {
            trace::show(written.trace.as_ref());
        }
        self.report(rows, Some(written.timestamp))
    }

    pub async fn send_if(&self, condition: Condition, mutation: Mutation, why_not: &str) -> Result {
        let write = Operation::write(&self.relation.name, mutation).relation_id(self.relation.id);
        let mut transaction = self.client.transaction().when(condition).then(write);
        if let Some(id) = &self.delivery.request_id {
            transaction = transaction.request_id(id);
        }
        let committed = transaction.await.map_err(Failure::of_repeatable)?;
        if !committed.succeeded {
            return Err(Failure::new(Exit::No, format!("the condition was false: {why_not}")));
        }
        self.report(1, Some(committed.timestamp))
    }

    fn report(&self, rows: u64, timestamp: Option<Timestamp>) -> Result {
        let timestamp = timestamp.map(|stamp| stamp.to_string());
        let fields = [("rows", number(rows)), ("timestamp", timestamp.into())];
        output::report(
            self.globals.format(),
            format!("{} {}", self.verb, counted(rows, "row")),
            &fields,
        )
    }
}
