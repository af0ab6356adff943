//! A record's fields, and how they go into a relation's columns.

use std::borrow::Cow;
use std::time::SystemTime;

use quorate_model::{format, suggest};

use crate::{Column, ColumnType, Error, Relation, Result, Value};

#[derive(Clone, Debug, Default)]
pub(crate) struct Fields(pub(super) Vec<(Cow<'static, str>, Field)>);

#[derive(Clone, Debug)]
pub(super) enum Field {
    Plain(Value),
    /// As JSON, with the reason why it is not plain.
    Nested {
        json: String,
        why: String,
    },
}

impl Fields {
    /// The key columns and the value columns. Added ones that it lacks stay as they were `before`.
    pub fn arrange(
        mut self,
        relation: &Relation,
        before: &[Value],
    ) -> Result<(Vec<Value>, Vec<Value>)> {
        let live =
            relation.columns().filter(|column| !column.dropped).map(|column| column.name.as_str());
        if let Some((stray, _)) =
            self.0.iter().find(|field| !relation.columns().any(|own| goes_by(own, field)))
        {
            let (relation, hint) = (&relation.name, suggest(stray, live));
            return Err(Error::bad_input(format!("{relation} has no column {stray}; {hint}")));
        }
        let mut take = |column: &Column, before: Option<&Value>| {
            let name = &column.name;
            let at = self.0.iter().position(|field| field.0 == *name);
            match at.or_else(|| self.0.iter().position(|field| goes_by(column, field))) {
                _ if column.dropped => Ok(Value::Null),
                Some(at) => self.0.swap_remove(at).1.into_value(column.kind).map_err(|why| {
                    Error::bad_input(format!(
                        "the record can't be a row of {}: field {name}: {why}",
                        relation.name
                    ))
                }),
                None if column.added => Ok(before.cloned().unwrap_or(Value::Null)),
                None => Err(Error::bad_input(format!(
                    "the record has no field for column {name} of {}, and a write replaces the whole row",
                    relation.name
                ))),
            }
        };
        let key = relation.key.iter().map(|column| take(column, None)).collect::<Result<_>>()?;
        let value = relation
            .value
            .iter()
            .enumerate()
            .map(|(place, column)| take(column, before.get(place)));
        Ok((key, value.collect::<Result<_>>()?))
    }
}

/// Only a plain struct's names are static. A map, as which serde presents a struct with a flattened
/// field, can't be read by a former name. So it must not write its empty field over that column.
fn goes_by(column: &Column, (name, _): &(Cow<'static, str>, Field)) -> bool {
    column.name == *name
        || matches!(name, Cow::Borrowed(_)) && column.former_name.as_deref() == Some(name)
}

impl Field {
    fn into_value(self, kind: ColumnType) -> Result<Value> {
        match (self, kind) {
            (Self::Plain(value), ColumnType::Json) => Ok(as_json(value)),
            (Self::Plain(value), _) => parse_text(kind, value),
            (Self::Nested { json, .. }, ColumnType::Json) => Ok(Value::String(json)),
            (Self::Nested { json, why }, _) => {
                let time = serde_json::from_str::<SystemTime>(&json)
                    .ok()
                    .filter(|_| kind == ColumnType::Timestamp);
                time.map(Value::from).ok_or_else(|| Error::bad_input(why))
            }
        }
    }
}

fn as_json(value: Value) -> Value {
    let document: serde_json::Value = match value {
        Value::Null => return Value::Null,
        Value::String(text) => text.into(),
        Value::Int(number) => number.into(),
        Value::Bytes(list) => list.into(),
        Value::Float(number) => number.into(),
        Value::Bool(flag) => flag.into(),
    };
    document.into()
}

/// The text of a time or a UUID becomes what its column holds.
pub(super) fn parse_text(kind: ColumnType, value: Value) -> Result<Value> {
    match (kind, &value) {
        (ColumnType::Timestamp, Value::String(text)) => match format::parse_precise_time(text) {
            Ok((micros, _)) => Ok(Value::Int(micros)),
            Err(_) => kind.parse(text),
        },
        (ColumnType::Uuid, Value::String(text)) => kind.parse(text),
        _ => Ok(value),
    }
}
