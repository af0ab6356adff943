//! Keys, rows and updates, from a URL or from JSON to the messages of gRPC.

use std::time::Duration;

use quorate_model::json::read_value;
use quorate_model::{Column, ColumnType, Failure, Schema, Value};
use quorate_wire::v1::{self, mutation, update};
use serde_json::value::RawValue;

use super::object::Object;
use super::row_output::{EXPIRES_AT, TIMESTAMP};

const DELETE: &str = "$delete";

/// A key from the text of each of its columns.
pub fn key_of_url(schema: &Schema, texts: &[String]) -> Result<Vec<Value>, Failure> {
    if texts.len() != schema.key.len() {
        let columns: Vec<String> = schema.key.iter().map(Column::to_string).collect();
        return Err(Failure::bad_input(format!(
            "the key is ({}), and the URL has {} parts for it\n  \
             give a path segment or a `key` parameter for each column, and write a slash in one as %2F",
            columns.join(", "),
            texts.len()
        )));
    }
    let parse = |(column, text): (&Column, &String)| {
        column.kind.parse(text).map_err(|mut why| {
            // Base64 and time zones have them.
            if column.kind.parse(&text.replace(' ', "+")).is_ok() {
                why.message.push_str("; a + in a query stands for a space, so write it as %2B");
            }
            in_column(&column.name, why)
        })
    };
    schema.key.iter().zip(texts).map(parse).collect()
}

/// Value columns in a key would look like a test, and test nothing.
pub fn key_of_json(schema: &Schema, json: &RawValue) -> Result<Vec<Value>, Failure> {
    let names: Vec<&str> = schema.key.iter().map(|column| column.name.as_str()).collect();
    InputRow::read(schema, &Object::of(json)?.only(&names)?)?.take_key(schema)
}

pub fn encode(values: Vec<Value>) -> Vec<v1::Value> {
    values.into_iter().map(Into::into).collect()
}

pub fn delete(key: Vec<Value>) -> v1::Mutation {
    v1::Mutation { key: encode(key), delete: true, ..Default::default() }
}

/// A row that has its own key, and may be marked as a delete.
pub fn mutation(
    schema: &Schema,
    json: &RawValue,
    ttl: Option<Duration>,
) -> Result<v1::Mutation, Failure> {
    let mut row = InputRow::read(schema, &Object::of(json)?)?;
    let key = row.take_key(schema)?;
    if !row.is_delete {
        return Ok(row.into_put(key, ttl));
    }
    if row.expires_at_us.is_some() || row.value.iter().any(Option::is_some) {
        return Err(Failure::bad_input(format!("a row with {DELETE} has only its key columns")));
    }
    Ok(delete(key))
}

/// A row whose key is in the URL. It may repeat that, so that what was read can be written back.
pub fn put(
    schema: &Schema,
    key: Vec<Value>,
    object: &Object<'_>,
    ttl: Option<Duration>,
) -> Result<v1::Mutation, Failure> {
    let row = InputRow::read(schema, object)?;
    if row.is_delete {
        return Err(Failure::bad_input(format!("a PUT takes no {DELETE}; send a DELETE")));
    }
    let differs = |at: &usize| row.key[*at].as_ref().is_some_and(|own| *own != key[*at]);
    if let Some(at) = (0..key.len()).find(differs) {
        let why = Failure::bad_input("the body and the URL give it different values");
        return Err(in_column(&schema.key[at].name, why));
    }
    Ok(row.into_put(key, ttl))
}

/// An update by the fields `set` and `add` of an object.
pub fn update(
    schema: &Schema,
    key: Vec<Value>,
    object: &Object<'_>,
    ttl: Option<Duration>,
) -> Result<v1::Update, Failure> {
    let members = |name| Ok::<_, Failure>(object.field(name, Object::of)?.map(|own| own.members));
    let assign = |(name, json): (String, &RawValue)| {
        let value = read_column(find(schema, &name, 0)?.1, json)?;
        Ok::<_, Failure>(v1::Assignment { column: name, value: Some(value.into()) })
    };

    let (mut set, mut expiry) = (Vec::new(), ttl.map(|ttl| update::Expiry::TtlMs(millis(ttl))));
    for (name, json) in members("set")?.unwrap_or_default() {
        if name != EXPIRES_AT {
            set.push(assign((name, json))?);
            continue;
        }
        let never = update::Expiry::NeverExpires(true);
        if expiry.replace(read_expiry(json)?.map_or(never, update::Expiry::ExpiresAtUs)).is_some() {
            return Err(Failure::bad_input(format!("give a ttl or one {EXPIRES_AT}, not both")));
        }
    }
    let add = members("add")?.into_iter().flatten().map(assign).collect::<Result<_, _>>()?;
    Ok(v1::Update { key: encode(key), set, add, expiry, index_column: String::new() })
}

/// What an object says of each column, by its place.
struct InputRow {
    key: Vec<Option<Value>>,
    value: Vec<Option<Value>>,
    expires_at_us: Option<u64>,
    is_delete: bool,
}

impl InputRow {
    fn read(schema: &Schema, object: &Object<'_>) -> Result<Self, Failure> {
        let mut columns = vec![None; schema.key.len() + schema.value.len()];
        let (mut expiry, mut delete, mut stamp) = (None, None, None);
        for (at, (name, json)) in object.members.iter().enumerate() {
            let is_repeated = match name.as_str() {
                EXPIRES_AT => expiry.replace(read_expiry(json)?).is_some(),
                DELETE => {
                    let flag = read_value(ColumnType::Bool, json);
                    delete.replace(flag.map_err(|why| in_column(name, why))?).is_some()
                }
                // A row that was read with it can be written back. The write gets its own.
                TIMESTAMP => stamp.replace(()).is_some(),
                _ => {
                    let (place, column) = find(schema, name, at)?;
                    columns[place].replace(read_column(column, json)?).is_some()
                }
            };
            if is_repeated {
                return Err(Failure::bad_input(format!("column {name} is there twice")));
            }
        }
        let value = columns.split_off(schema.key.len());
        let is_delete = delete == Some(Value::Bool(true));
        Ok(Self { key: columns, value, expires_at_us: expiry.flatten(), is_delete })
    }

    fn take_key(&mut self, schema: &Schema) -> Result<Vec<Value>, Failure> {
        let take = |(column, value): (&Column, &mut Option<Value>)| {
            let missing = || Failure::bad_input(format!("key column {} is missing", column.name));
            value.take().ok_or_else(missing)
        };
        schema.key.iter().zip(&mut self.key).map(take).collect()
    }

    /// `ttl` is for a row that has no expiry of its own.
    fn into_put(self, key: Vec<Value>, ttl: Option<Duration>) -> v1::Mutation {
        let value = self.value.into_iter().map(|own| own.unwrap_or(Value::Null).into()).collect();
        let expiry = (self.expires_at_us.map(mutation::Expiry::ExpiresAtUs))
            .or(ttl.map(|ttl| mutation::Expiry::TtlMs(millis(ttl))));
        v1::Mutation { key: encode(key), value, delete: false, expiry }
    }
}

/// A column and its place among all of them. Most rows have their columns in order, at the `likely` one.
pub fn find<'a>(
    schema: &'a Schema,
    name: &str,
    likely: usize,
) -> Result<(usize, &'a Column), Failure> {
    let is_it = |(_, column): &(usize, &Column)| column.name == name && column.is_live();
    let columns = || schema.columns().enumerate();
    if let Some(found) = columns().nth(likely).filter(is_it).or_else(|| columns().find(is_it)) {
        return Ok(found);
    }
    Err(schema.find(name).expect_err("no live column has the name"))
}

fn read_column(column: &Column, json: &RawValue) -> Result<Value, Failure> {
    read_value(column.kind, json).map_err(|why| in_column(&column.name, why))
}

/// `None` for never. A time up to 1970 is as past as any, and zero would mean never.
fn read_expiry(json: &RawValue) -> Result<Option<u64>, Failure> {
    match read_value(ColumnType::Timestamp, json).map_err(|why| in_column(EXPIRES_AT, why))? {
        Value::Int(micros) => Ok(Some(micros.max(1) as u64)),
        _ => Ok(None),
    }
}

fn millis(ttl: Duration) -> i64 {
    ttl.as_millis().try_into().unwrap_or(i64::MAX)
}

fn in_column(name: &str, why: Failure) -> Failure {
    why.within(format_args!("column {name}"))
}
