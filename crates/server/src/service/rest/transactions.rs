//! The routes that run a transaction: one in the form that `kvctl txn` reads, and an update of one row.

use std::collections::HashMap;
use std::sync::Arc;

use hyper::{Response, StatusCode};
use quorate_model::{Failure, Reason, Relation, Value, limits};
use quorate_wire::v1::{self, condition::Test, operation::Kind, store_server::Store};
use serde_json::value::RawValue;
use tonic::body::Body;

use super::call::Call;
use super::error::Result;
use super::object::{Object, list, scalar, text};
use super::query::parse_duration;
use super::row_input::{self, encode, key_of_json};
use super::row_output::{RowWriter, timestamp};
use super::{response, retry};

const CONDITION: &[&str] = &["relation", "key", "where", "exists", "timestamp"];
const STEP: &[&str] = &["relation", "read", "write", "update", "delete", "set", "add", "ttl"];

pub async fn update(call: &Call) -> Result<Response<Body>> {
    let relation = call.find(&call.relation).await?;
    let key = row_input::key_of_url(&relation.schema, &call.key)?;
    let changes = call.object()?.only(&["set", "add"])?;
    let update = row_input::update(&relation.schema, key.clone(), &changes, call.query.ttl()?);
    let mut writer = RowWriter::whole(&relation.schema);
    writer.meta = call.query.flag("meta")?;
    let message = |step| v1::TransactRequest {
        on_success: vec![step],
        request_id: call.query.string("request_id"),
        ..Default::default()
    };
    let transaction = update.map(|update| message(operation(&relation, Kind::Update(update))));
    let stand_in = || Ok(message(out_of_date(operation(&relation, bare_update(key)))));
    let (transaction, refusal) = retry::translated(call, &[&relation], transaction, stand_in)?;

    let done = call.service.transact(retry::request(call, &[&relation], transaction)).await;
    let (_, mut done, charge) = retry::answer(done, refusal)?.into_parts();
    let lost = || Failure::new(Reason::Internal, "the update gave no row").unknown();
    let row = done.reads.pop().and_then(|read| read.row).ok_or_else(lost)?;
    Ok(response::charged(response::json(StatusCode::OK, writer.object(row) + "\n"), charge))
}

pub async fn run(call: &Call) -> Result<Response<Body>> {
    let document = call.object()?.only(&["if", "then", "else"])?;
    let tests = Part::read(&document, "if", CONDITION)?;
    let then = Part::read(&document, "then", STEP)?;
    let otherwise = Part::read(&document, "else", STEP)?;
    limits::REQUEST_ROWS.check(tests.items.len() + then.items.len() + otherwise.items.len())?;

    let mut relations = Relations::new();
    for (name, _) in tests.items.iter().chain(&then.items).chain(&otherwise.items) {
        if !relations.contains_key(name) {
            relations.insert(name.clone(), call.find(name).await?);
        }
    }
    let message = |condition: Translate<v1::Condition>, step: Translate<v1::Operation>| {
        Ok::<_, Failure>(v1::TransactRequest {
            conditions: tests.translate(&relations, condition)?,
            on_success: then.translate(&relations, step)?,
            on_failure: otherwise.translate(&relations, step)?,
            request_id: call.query.string("request_id"),
        })
    };
    let named: Vec<&Relation> = relations.values().map(Arc::as_ref).collect();
    let stand_in = || message(stand_in_condition, stand_in_step);
    let (transaction, refusal) =
        retry::translated(call, &named, message(condition, step), stand_in)?;
    let [if_held, if_not] =
        [&transaction.on_success, &transaction.on_failure].map(|steps| keys_read(steps));

    let done = call.service.transact(retry::request(call, &named, transaction)).await;
    let (_, done, charge) = retry::answer(done, refusal)?.into_parts();
    let (succeeded, stamp) = (done.succeeded, timestamp(done.timestamp));
    let before = format!(r#"{{"succeeded":{succeeded},"timestamp":{stamp},"reads":["#);
    let reads = write_reads(relations, if succeeded { if_held } else { if_not }, done.reads);
    Ok(response::charged(response::json_list(before, reads, "]}\n".into()), charge))
}

type Relations = HashMap<String, Arc<Relation>>;
type Translate<T> = fn(&Relation, &Object<'_>) -> Result<T, Failure>;

/// One of the three lists of a transaction.
struct Part<'a> {
    name: &'static str,
    /// Each with the name of its relation.
    items: Vec<(String, Object<'a>)>,
}

impl<'a> Part<'a> {
    fn read(document: &Object<'a>, name: &'static str, fields: &[&str]) -> Result<Self, Failure> {
        let item = |json: &'a RawValue| {
            let object = Object::of(json)?.only(fields)?;
            Ok((object.required("relation", text)?, object))
        };
        let items = document.field(name, |items| list(items, item))?.unwrap_or_default();
        Ok(Self { name, items })
    }

    fn translate<T>(
        &self,
        relations: &Relations,
        translate: Translate<T>,
    ) -> Result<Vec<T>, Failure> {
        let placed = |((relation, object), number): (&(String, Object<'_>), usize)| {
            translate(&relations[relation], object)
                .map_err(|why| why.within(format_args!("\"{}\": item {number}", self.name)))
        };
        self.items.iter().zip(1..).map(placed).collect()
    }
}

fn condition(relation: &Relation, object: &Object<'_>) -> Result<v1::Condition, Failure> {
    let stamp = |json| {
        let why = "it is not a timestamp, as a read gives one";
        scalar::<String>(json)?.parse::<u64>().map_err(|_| Failure::bad_input(why))
    };
    let matches = |text| Test::Matches(v1::Predicate { text, params: Vec::new() });
    let tests = [
        object.field("where", text)?.map(matches),
        object.field("exists", scalar)?.map(Test::Exists),
        object.field("timestamp", stamp)?.map(Test::Timestamp),
    ];
    Ok(v1::Condition {
        test: Some(exactly_one(tests, r#""where", "exists" and "timestamp""#)?),
        key: encode(object.required("key", |key| key_of_json(&relation.schema, key))?),
        relation: relation.name.clone(),
        relation_id: relation.id.0,
        schema_version: relation.schema.version,
    })
}

fn step(relation: &Relation, object: &Object<'_>) -> Result<v1::Operation, Failure> {
    if (object.has("set") || object.has("add")) && !object.has("update") {
        return Err(Failure::bad_input(r#""set" and "add" go only with "update""#));
    }
    if object.has("ttl") && !object.has("write") && !object.has("update") {
        return Err(Failure::bad_input(r#""ttl" goes only with "write" or "update""#));
    }

    let (schema, ttl) = (&relation.schema, object.field("ttl", |ttl| parse_duration(&text(ttl)?))?);
    let key = |name| object.field(name, |key| key_of_json(schema, key));
    let update = key("update")?.map(|key| row_input::update(schema, key, object, ttl));
    let kinds = [
        key("read")?.map(|key| Kind::Read(v1::Key { columns: encode(key) })),
        object.field("write", |row| row_input::mutation(schema, row, ttl))?.map(Kind::Write),
        update.transpose()?.map(Kind::Update),
        key("delete")?.map(|key| Kind::Write(row_input::delete(key))),
    ];
    Ok(operation(relation, exactly_one(kinds, r#""read", "write", "update" and "delete""#)?))
}

fn stand_in_condition(relation: &Relation, object: &Object<'_>) -> Result<v1::Condition, Failure> {
    Ok(v1::Condition { schema_version: retry::FIRST_VERSION, ..condition(relation, object)? })
}

/// It leaves out the value columns, which are all that can be altered.
fn stand_in_step(relation: &Relation, object: &Object<'_>) -> Result<v1::Operation, Failure> {
    Ok(out_of_date(match object.field("update", |key| key_of_json(&relation.schema, key))? {
        Some(key) => operation(relation, bare_update(key)),
        None if object.has("write") => operation(relation, Kind::Write(v1::Mutation::default())),
        None => step(relation, object)?,
    }))
}

fn bare_update(key: Vec<Value>) -> Kind {
    Kind::Update(v1::Update { key: encode(key), ..Default::default() })
}

fn out_of_date(step: v1::Operation) -> v1::Operation {
    v1::Operation { schema_version: retry::FIRST_VERSION, ..step }
}

fn exactly_one<T, const N: usize>(choices: [Option<T>; N], names: &str) -> Result<T, Failure> {
    let mut given = choices.into_iter().flatten();
    let only = given.next().filter(|_| given.next().is_none());
    only.ok_or_else(|| Failure::bad_input(format!("give exactly one of {names}")))
}

fn operation(relation: &Relation, kind: Kind) -> v1::Operation {
    v1::Operation {
        relation: relation.name.clone(),
        relation_id: relation.id.0,
        schema_version: relation.schema.version,
        kind: Some(kind),
    }
}

/// The relation and the key of each step that gives a row.
fn keys_read(steps: &[v1::Operation]) -> Vec<(String, Vec<v1::Value>)> {
    let key = |step: &v1::Operation| match step.kind.as_ref()? {
        Kind::Read(v1::Key { columns: key }) | Kind::Update(v1::Update { key, .. }) => {
            Some((step.relation.clone(), key.clone()))
        }
        Kind::Write(_) => None,
    };
    steps.iter().filter_map(key).collect()
}

fn write_reads(
    relations: Relations,
    keys: Vec<(String, Vec<v1::Value>)>,
    reads: Vec<v1::ReadResult>,
) -> impl Iterator<Item = String> {
    keys.into_iter().zip(reads).map(move |((name, key), read)| {
        let schema = &relations[&name].schema;
        let key = RowWriter::key(schema).object(v1::Row { key, ..Default::default() });
        let (stamp, row) = match read.row {
            Some(row) => (timestamp(row.timestamp), RowWriter::whole(schema).object(row)),
            None => ("null".into(), "null".into()),
        };
        // No character of a relation's name needs an escape.
        format!(r#"{{"relation":"{name}","key":{key},"timestamp":{stamp},"row":{row}}}"#)
    })
}
