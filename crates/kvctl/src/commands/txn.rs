use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;

use encoding_rs::Encoding;
use quorate_client::{
    Client, Committed, Condition, Mutation, Operation, Patch, Relation, Row, Value, new_request_id,
};
use serde::Deserialize;

use super::update::value_column;
use crate::arguments;
use crate::failure::{Exit, Failure, Result};
use crate::globals::Globals;
use crate::input::json::{self as json_input, Object};
use crate::input::{self, InputRow, Omissions, Part, Source};
use crate::output::{Format, Printer, json, say, warn};

const EXAMPLE: &str = r#"Example of a file:
  {
    "if":   [{"relation": "accounts", "key": {"id": 1}, "where": "balance = 100"},
             {"relation": "accounts", "key": {"id": 2}, "exists": false}],
    "then": [{"relation": "accounts", "write": {"id": 1, "balance": 70}},
             {"relation": "accounts", "write": {"id": 2, "balance": 30}}],
    "else": [{"relation": "accounts", "read": {"id": 1}}]
  }

A condition has one of "where", "exists" and "timestamp". A step has one of "read", "write",
"update" and "delete", and a write may have a "ttl". An update names a key, and has some of "set", "add"
and "ttl", as in {"relation": "accounts", "update": {"id": 1}, "add": {"balance": -30}}. Its row is
printed among the reads. It exits 1 if a condition was false."#;

const READ_FIELDS: [&str; 4] = ["relation", "key", "timestamp", "row"];

/// Test conditions, then read and write, atomically, over serializable relations
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub struct Args {
    /// The transaction, as JSON; - is stdin
    #[arg(long)]
    file: PathBuf,
    /// A version 7 UUID; for an hour, a transaction with the same id runs only once
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    request_id: Option<String>,
    /// The file's encoding, such as windows-1252 [default: detected]
    #[arg(long, value_parser = input::encoding_by_label, value_name = "NAME")]
    encoding: Option<&'static Encoding>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with \"if\", \"then\" and \"else\"")]
struct Document<'a> {
    #[serde(borrow, default, rename = "if")]
    conditions: Vec<Test<'a>>,
    #[serde(borrow, default)]
    then: Vec<Step<'a>>,
    #[serde(borrow, default, rename = "else")]
    otherwise: Vec<Step<'a>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a condition, as an object")]
struct Test<'a> {
    relation: String,
    #[serde(borrow)]
    key: Object<'a>,
    #[serde(rename = "where")]
    predicate: Option<String>,
    exists: Option<bool>,
    timestamp: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a step, as an object")]
struct Step<'a> {
    relation: String,
    #[serde(borrow)]
    read: Option<Object<'a>>,
    #[serde(borrow)]
    write: Option<Object<'a>>,
    #[serde(borrow)]
    delete: Option<Object<'a>>,
    #[serde(borrow)]
    update: Option<Object<'a>>,
    #[serde(borrow)]
    set: Option<Object<'a>>,
    #[serde(borrow)]
    add: Option<Object<'a>>,
    ttl: Option<String>,
}

/// The relation and the key of each read and update of a branch.
type Reads<'a> = Vec<(&'a Relation, Vec<Value>)>;

pub async fn run(args: Args, globals: &Globals) -> Result {
    let source = Source::open(&args.file)?;
    let text = source.text(args.encoding)?.into_string()?;
    let document = parse(&text).map_err(|failure| failure.within(&source.name))?;
    let client = globals.client()?;
    let relations = describe(&client, &document).await?;
    let refuse = |part: &str, index: usize, why: String| {
        Failure::bad_input(format!("{}: \"{part}\", item {}: {why}", source.name, index + 1))
    };

    let id = args.request_id.unwrap_or_else(new_request_id);
    let mut transaction = client.transaction().request_id(&id);
    for (index, test) in document.conditions.iter().enumerate() {
        let condition = test.condition(&relations[&*test.relation]);
        transaction = transaction.when(condition.map_err(|why| refuse("if", index, why))?);
    }
    let (mut then_reads, mut else_reads) = (Reads::new(), Reads::new());
    let mut omissions = BTreeMap::<&str, Omissions>::new();
    let branches =
        [("then", &document.then, &mut then_reads), ("else", &document.otherwise, &mut else_reads)];
    for (part, steps, reads) in branches {
        for (index, step) in steps.iter().enumerate() {
            let read = step.operation(&relations[&*step.relation], reads);
            let (operation, left_out) = read.map_err(|why| refuse(part, index, why))?;
            let place = || format!("item {} of \"{part}\"", index + 1);
            omissions.entry(&step.relation).or_default().add(left_out, place);
            transaction = match part {
                "then" => transaction.then(operation),
                _ => transaction.otherwise(operation),
            };
        }
    }
    omissions.iter().filter_map(|(name, of)| of.warning(&relations[name].value)).for_each(warn);

    let committed = transaction.await.map_err(Failure::of_repeatable)?;
    let reads = if committed.succeeded { then_reads } else { else_reads };
    let printed = print(globals.format(), &committed, &reads, &id);
    if !committed.succeeded {
        return Err(Failure::new(Exit::No, "a condition was false, so \"else\" ran"));
    }
    printed
}

fn parse(text: &str) -> Result<Document<'_>> {
    let advice = "`kvctl txn --help` shows the format";
    // serde would take an array for the three parts in order.
    if !text.trim_start().starts_with('{') {
        return Err(Failure::bad_input("a transaction is one JSON object").and(advice));
    }
    serde_json::from_str(text).map_err(|error| {
        let place = format!("line {}, character {}", error.line(), error.column());
        Failure::bad_input(quorate_model::json::cause(&error)).within(place).and(advice)
    })
}

async fn describe<'a>(
    client: &Client,
    document: &'a Document<'_>,
) -> Result<HashMap<&'a str, Relation>> {
    let steps = document.then.iter().chain(&document.otherwise).map(|step| &*step.relation);
    let mut relations = HashMap::new();
    for name in document.conditions.iter().map(|test| &*test.relation).chain(steps) {
        if !relations.contains_key(name) {
            relations.insert(name, client.relation(name).await.map_err(Failure::of_write)?);
        }
    }
    Ok(relations)
}

/// Value columns in a key would look like a test, and test nothing.
fn key(relation: &Relation, object: &Object<'_>) -> Result<Vec<Value>, String> {
    let key = InputRow::from_json(relation, object, Part::Key)?.0.key;
    if object.0.len() > key.len() {
        return Err(format!("a key has only the key columns: {}", arguments::list(&relation.key)));
    }
    Ok(key)
}

impl Test<'_> {
    fn condition(&self, relation: &Relation) -> Result<Condition, String> {
        let (name, key) = (&relation.name, key(relation, &self.key)?);
        let condition = match (&self.predicate, self.exists, &self.timestamp) {
            (Some(text), None, None) => Condition::matches(name, key, arguments::predicate(text)?),
            (None, Some(true), None) => Condition::exists(name, key),
            (None, Some(false), None) => Condition::absent(name, key),
            (None, None, Some(stamp)) => {
                let bits: u64 =
                    stamp.parse().map_err(|_| format!("{stamp:?} is not a timestamp"))?;
                Condition::unchanged(name, key, bits.into())
            }
            _ => return Err(r#"give exactly one of "where", "exists" and "timestamp""#.to_owned()),
        };
        Ok(condition.relation_id(relation.id))
    }
}

impl Step<'_> {
    /// It also gives the value columns that a write leaves out.
    fn operation<'r>(
        &self,
        relation: &'r Relation,
        reads: &mut Reads<'r>,
    ) -> Result<(Operation, Vec<usize>), String> {
        let (name, mut left_out) = (&relation.name, Vec::new());
        if self.update.is_none() && (self.set.is_some() || self.add.is_some()) {
            return Err(r#""set" and "add" go only with "update""#.to_owned());
        }
        let ttl = self
            .ttl
            .as_deref()
            .map(arguments::ttl)
            .transpose()
            .map_err(|why| format!("ttl: {why}"))?;
        let mut shown_key =
            |object| key(relation, object).inspect(|key| reads.push((relation, key.clone())));
        let operation = match (&self.read, &self.write, &self.update, &self.delete, ttl) {
            (Some(read), None, None, None, None) => Operation::get(name, shown_key(read)?),
            (None, None, None, Some(delete), None) => {
                Operation::delete(name, key(relation, delete)?)
            }
            (None, None, Some(update), None, ttl) => {
                let patch = self.patch(relation)?;
                Operation::patch(name, shown_key(update)?, ttl.into_iter().fold(patch, Patch::ttl))
            }
            (None, Some(row), None, None, ttl) => {
                let written;
                (written, left_out) = InputRow::from_json(relation, row, Part::Whole)?;
                let mutation = written.into_mutation();
                Operation::write(name, ttl.into_iter().fold(mutation, Mutation::ttl))
            }
            _ => {
                let why = r#"give exactly one of "read", "write", "update" and "delete", and "ttl" only with "write" or "update""#;
                return Err(why.to_owned());
            }
        };
        Ok((operation.relation_id(relation.id), left_out))
    }

    fn patch(&self, relation: &Relation) -> Result<Patch, String> {
        let value = |name: &str, raw| {
            let column = value_column(relation, name).map_err(|why| why.message)?;
            json_input::value(column, raw).map_err(|why| format!("column {name}: {why}"))
        };
        let mut patch = Patch::new();
        for (name, raw) in self.set.iter().flat_map(|object| &object.0) {
            patch = patch.set(name, value(name, raw)?);
        }
        for (name, raw) in self.add.iter().flat_map(|object| &object.0) {
            patch = patch.add(name, value(name, raw)?);
        }
        Ok(patch)
    }
}

fn read_fields(((relation, key), row): (&(&Relation, Vec<Value>), &Option<Row>)) -> [Value; 4] {
    [
        (&relation.name).into(),
        json::object(&relation.key, key).into(),
        row.as_ref().map(|row| row.timestamp.to_string()).into(),
        row.as_ref().map(|row| json::row(relation, row)).into(),
    ]
}

fn print(format: Format, committed: &Committed, reads: &Reads<'_>, id: &str) -> Result {
    let rows = reads.iter().zip(&committed.reads).map(read_fields);
    if format != Format::Json {
        if committed.succeeded {
            say("committed: every condition held");
        }
        return if reads.is_empty() {
            Ok(())
        } else {
            Printer::new(format, READ_FIELDS).print(rows)
        };
    }
    let objects = rows.map(|row| {
        let mut object = String::new();
        json::push_object(&mut object, READ_FIELDS.into_iter().zip(&row), &["key", "row"]);
        object
    });
    let reads = format!("[{}]", objects.collect::<Vec<_>>().join(","));
    let row = [
        committed.succeeded.into(),
        committed.timestamp.to_string().into(),
        id.into(),
        reads.into(),
    ];
    let names = ["succeeded", "timestamp", "request_id", "reads"];
    Printer::new(format, names).nesting(&["reads"]).print([row])
}
