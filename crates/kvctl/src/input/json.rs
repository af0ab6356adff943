//! Rows as JSON objects. Numbers stay text until their column's type reads them, so none is rounded.

use std::fmt;

use quorate_client::{Column, ColumnType, Value};
use quorate_model::json::{Form, cause, text_of};
use serde::de::{Deserialize, Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::text::MOST_FIELDS;

/// The members of an object in their order, repeated ones too.
pub struct Object<'a>(pub Vec<(String, &'a RawValue)>);

impl<'de: 'a, 'a> Deserialize<'de> for Object<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Members;

        impl<'de> Visitor<'de> for Members {
            type Value = Object<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object with a member for each column")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let members = std::iter::from_fn(|| map.next_entry().transpose());
                let members: Vec<_> = members.take(MOST_FIELDS + 1).collect::<Result<_, _>>()?;
                if members.len() > MOST_FIELDS {
                    return Err(Error::custom(format!("it has more than {MOST_FIELDS} members")));
                }
                Ok(Object(members))
            }
        }

        deserializer.deserialize_map(Members)
    }
}

impl<'a> Object<'a> {
    pub fn parse(line: &'a str) -> Result<Self, String> {
        let line = line.trim();
        serde_json::from_str(line).map_err(|error| match line {
            _ if line.starts_with('[') => {
                "this is a JSON array, and a row must be an object, with a member for each column"
                    .into()
            }
            "{" => "JSON Lines has each object on one line; convert the file with jq -c .".into(),
            _ => {
                let from = line.floor_char_boundary(error.column().saturating_sub(15));
                let near: String = line[from..].chars().take(30).collect();
                format!("it is not one JSON object: {}, near `{near}`", cause(&error))
            }
        })
    }
}

/// Reads a member by its column's type.
pub fn value(column: &Column, raw: &RawValue) -> Result<Value, String> {
    let form = match column.kind {
        ColumnType::Int => Form::Int,
        ColumnType::Float => Form::Float,
        ColumnType::Bool => Form::Bool,
        ColumnType::Json => Form::Any,
        _ => Form::Text,
    };
    match text_of(column.kind, form, raw.get())? {
        None => Ok(Value::Null),
        Some(text) if column.kind == ColumnType::String => Ok(Value::String(text.into_owned())),
        Some(text) => column.kind.parse(&text).map_err(|why| why.to_string()),
    }
}
