//! A schema that was never altered is encoded as format 1 has it: its key and its value columns. Any
//! other begins with no key columns.

use std::fmt;

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Schema;
use crate::Column;
use crate::catalog::next_field;
use crate::column::History;

const FIELDS: usize = 2;

#[derive(Serialize, Deserialize)]
struct AsCreated<T> {
    key: T,
    value: T,
}

impl Serialize for Schema {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        let Self { key, value, version } = self;
        if !self.is_altered() && !key.is_empty() {
            return AsCreated { key, value }.serialize(output);
        }
        let none: &[Column] = &[];
        let value: Vec<_> = value.iter().map(|column| (column, &column.history)).collect();
        (none, (key, value, version)).serialize(output)
    }
}

impl<'de> Deserialize<'de> for Schema {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        // JSON only ever holds the catalog with which a cluster formed.
        if input.is_human_readable() {
            AsCreated::deserialize(input).map(|AsCreated { key, value }| Self::new(key, value))
        } else {
            input.deserialize_tuple(FIELDS, EitherForm)
        }
    }
}

struct EitherForm;

impl<'de> Visitor<'de> for EitherForm {
    type Value = Schema;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a schema")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Schema, A::Error> {
        let key: Vec<Column> = next_field(&mut fields)?;
        if !key.is_empty() {
            return Ok(Schema::new(key, next_field(&mut fields)?));
        }
        let (key, value, version): (_, Vec<(Column, History)>, _) = next_field(&mut fields)?;
        let value = value.into_iter().map(|(column, history)| Column { history, ..column });
        Ok(Schema { key, value: value.collect(), version })
    }
}
