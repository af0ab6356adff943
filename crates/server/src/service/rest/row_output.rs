//! Rows as flat JSON objects, as `kvctl -o json` prints them.

use quorate_model::json::{push_string, push_value};
use quorate_model::{Column, ColumnType, Failure, Schema, Value};
use quorate_wire::v1;

use super::row_input::find;

pub const TIMESTAMP: &str = "$timestamp";
pub const EXPIRES_AT: &str = "$expires_at";

pub struct RowWriter {
    /// For each column that is shown: its name in JSON, its place among a row's key and value, and its type.
    fields: Vec<(String, usize, ColumnType)>,
    /// Adds the row's timestamp and its expiry.
    pub meta: bool,
}

impl RowWriter {
    pub fn whole(schema: &Schema) -> Self {
        Self::new(schema.columns().enumerate().filter(|(_, column)| column.is_live()))
    }

    pub fn key(schema: &Schema) -> Self {
        Self::new(schema.key.iter().enumerate())
    }

    /// For the rows of a read that selects these columns, which has the whole key and only their values.
    pub fn selected(schema: &Schema, names: &[String]) -> Result<Self, Failure> {
        let (mut columns, mut next_value) = (Vec::new(), schema.key.len());
        for name in names {
            let (place, column) = find(schema, name, 0)?;
            let is_key = place < schema.key.len();
            columns.push((if is_key { place } else { next_value }, column));
            next_value += usize::from(!is_key);
        }
        Ok(Self::new(columns.into_iter()))
    }

    fn new<'a>(columns: impl Iterator<Item = (usize, &'a Column)>) -> Self {
        let field = |(place, column): (usize, &Column)| {
            let mut name = String::new();
            push_string(&mut name, &column.name);
            (name, place, column.kind)
        };
        Self { fields: columns.map(field).collect(), meta: false }
    }

    pub fn object(&self, row: v1::Row) -> String {
        let values: Vec<Value> = row.key.into_iter().chain(row.value).map(Into::into).collect();
        let mut out = String::from("{");
        for (at, (name, place, kind)) in self.fields.iter().enumerate() {
            out.extend([if at > 0 { "," } else { "" }, name, ":"]);
            push_value(&mut out, *kind, values.get(*place).unwrap_or(&Value::Null));
        }
        if self.meta {
            let (stamp, expiry) = (timestamp(row.timestamp), expiry(row.expires_at_us));
            out += &format!(r#","{TIMESTAMP}":{stamp},"{EXPIRES_AT}":{expiry}"#);
        }
        out + "}"
    }
}

/// A string of 20 digits, so that it sorts as text and no reader rounds it.
pub fn timestamp(stamp: u64) -> String {
    format!("\"{stamp:020}\"")
}

pub fn expiry(expires_at_us: u64) -> String {
    let time = match expires_at_us {
        0 => Value::Null,
        micros => Value::Int(micros.try_into().unwrap_or(i64::MAX)),
    };
    let mut out = String::new();
    push_value(&mut out, ColumnType::Timestamp, &time);
    out
}
