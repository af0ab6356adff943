//! A relation's columns, and the checks and encodings that follow from them.
//!
//! Value columns are stored in order. Each is `00` for null, or `01` and then: 8 little-endian
//! bytes for an int or a float, one byte for a bool, or a length in 3 little-endian bytes followed
//! by the content.
//!
//! A value column's place is its id. Places are only ever added, so a record may end before the last
//! column or go on beyond it, and means the same under every version of its schema.

mod alter;
mod encoding;

use std::collections::BTreeSet;

pub use self::alter::ColumnChanges;
use crate::column::History;
use crate::{Column, ColumnType, Draft, Failure, Key, Reason, Record, Value, key, limits};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schema {
    pub key: Vec<Column>,
    /// With those that have been dropped.
    pub value: Vec<Column>,
    /// From 1. It rises whenever a name changes its meaning: that of a column, or of the relation.
    pub version: u32,
}

impl Schema {
    /// Value columns that have a history keep it, as those of a restored relation do.
    pub fn new(key: Vec<Column>, value: Vec<Column>) -> Self {
        let is_altered = value.iter().any(|column| column.history != History::default());
        Self { key, value, version: 1 + u32::from(is_altered) }
    }

    pub(crate) fn check(&self) -> Result<(), Failure> {
        limits::COLUMNS.check(self.columns().filter(|column| column.is_live()).count())?;
        limits::COLUMNS_EVER.check(self.columns().count())?;
        if self.key.is_empty() {
            return Err(Failure::bad_input("a relation needs at least one key column"));
        }
        if let Some(Column { name, kind, .. }) =
            self.key.iter().find(|column| !column.kind.can_be_key())
        {
            return Err(Failure::bad_input(format!(
                "key column {name} is a {kind}; a key is string, int, bytes, timestamp or uuid"
            )));
        }
        if !self.value.is_sorted_by_key(|column| column.history.added) {
            return Err(Failure::bad_input("the columns that are marked as added must come last"));
        }
        let mut seen = BTreeSet::new();
        for column in self.columns() {
            column.check_name()?;
            if !seen.insert(column.name.to_lowercase()) {
                return Err(Failure::bad_input(format!("column {} is named twice", column.name)));
            }
        }
        let mut taken: BTreeSet<&String> =
            self.columns().filter(|own| own.is_live()).map(|own| &own.name).collect();
        for name in self.value.iter().filter_map(|column| column.history.former_name.as_ref()) {
            Column::new(name, ColumnType::Int).check_name()?;
            if !taken.insert(name) {
                return Err(Failure::bad_input(format!(
                    "the former name {name} is another column's too"
                )));
            }
        }
        Ok(())
    }

    /// The key columns, and then the value columns.
    pub fn columns(&self) -> impl Iterator<Item = &Column> {
        self.key.iter().chain(&self.value)
    }

    pub fn is_altered(&self) -> bool {
        self.version > 1
    }

    /// The place of a value column, or `None` for a key column.
    pub fn find(&self, name: &str) -> Result<Option<usize>, Failure> {
        if let Some(place) = self.value.iter().position(|own| own.name == name && own.is_live()) {
            return Ok(Some(place));
        }
        Column::find(&[&self.key[..], &self.value].concat(), name).map(|_| None)
    }

    /// Refuses the place of a value column that has been dropped since a request named it.
    pub fn check_live(&self, place: usize) -> Result<(), Failure> {
        match self.value.get(place) {
            Some(column) if column.is_live() => Ok(()),
            _ => Err(Failure::new(
                Reason::RelationChanged,
                "a column that the request names has just been dropped",
            )),
        }
    }

    /// The base types, by which a key is encoded.
    pub fn key_types(&self) -> impl Iterator<Item = ColumnType> {
        self.key.iter().map(|column| column.kind.base())
    }

    pub fn encode_key(&self, values: impl ExactSizeIterator<Item = Value>) -> Result<Key, Failure> {
        check_arity("key", &self.key, values.len())?;
        let mut out = Vec::new();
        for (column, value) in self.key.iter().zip(values) {
            match column.admit(value)? {
                Value::Null => {
                    return Err(Failure::bad_input(format!(
                        "key column {} can't be null",
                        column.name
                    )));
                }
                value => {
                    out.reserve_exact(value.size() + 2);
                    key::push_column(&mut out, &value);
                }
            }
        }
        limits::KEY_BYTES.check(out.len())?;
        Ok(out.into())
    }

    pub fn decode_key(&self, key: &[u8]) -> Result<Vec<Value>, Failure> {
        key::decode(self.key_types(), key).ok_or_else(|| damaged("key"))
    }

    /// A key as a message shows it.
    pub fn show_key(&self, key: &[u8]) -> String {
        let values = self.decode_key(key).unwrap_or_default();
        let show = |(column, value): (&Column, &Value)| {
            column.kind.show(value).unwrap_or_else(|| value.to_string())
        };
        format!(
            "({})",
            self.key.iter().zip(&values).take(8).map(show).collect::<Vec<_>>().join(", ")
        )
    }

    /// Added columns may be left out at the end. A row is encoded alike whether they are, or are null.
    pub(crate) fn encode_value(
        &self,
        values: impl ExactSizeIterator<Item = Value>,
        expiring: bool,
    ) -> Result<Draft, Failure> {
        let created = self.value.partition_point(|column| !column.history.added);
        if !(created..self.value.len()).contains(&values.len()) {
            check_arity("value", &self.value, values.len())?;
        }
        let admitted = self.value.iter().zip(values).map(|(column, value)| {
            if column.is_live() { column.admit(value) } else { Ok(Value::Null) }
        });
        let mut values: smallvec::SmallVec<[Value; 4]> = admitted.collect::<Result<_, _>>()?;
        while values.len() > created && values.last() == Some(&Value::Null) {
            values.pop();
        }
        limits::RECORD_BYTES.check(values.iter().map(Value::size).sum())?;
        let encoded = values
            .iter()
            .map(|value| value.size() + if value.as_slice().is_some() { 4 } else { 1 });
        let mut draft = Draft::live(expiring, encoded.sum());
        for value in &values {
            draft.0.push(u8::from(*value != Value::Null));
            match value {
                Value::Null => {}
                Value::Int(number) => draft.0.extend_from_slice(&number.to_le_bytes()),
                Value::Float(number) => draft.0.extend_from_slice(&number.to_le_bytes()),
                Value::Bool(flag) => draft.0.push(u8::from(*flag)),
                Value::String(_) | Value::Bytes(_) => {
                    draft.0.extend_from_slice(&value.size().to_le_bytes()[..3]);
                    draft.0.extend_from_slice(value.as_slice().unwrap_or_default());
                }
            }
        }
        Ok(draft)
    }

    /// One value for each place. Columns that a later version has added are left out.
    pub fn decode_value(&self, record: &Record) -> Result<Vec<Value>, Failure> {
        let (mut rest, mut values) = (record.columns(), Vec::with_capacity(self.value.len()));
        for column in &self.value {
            let value = take_field(column, &mut rest).and_then(|field| match field {
                Some(field) if column.is_live() => value_of(column.kind, field),
                _ => Some(Value::Null),
            });
            values.push(value.ok_or_else(|| damaged("record"))?);
        }
        Ok(values)
    }

    /// Whether a record has columns that a later version has added.
    pub fn is_older_than(&self, record: &Record) -> bool {
        let mut rest = record.columns();
        self.value.iter().all(|column| take_field(column, &mut rest).is_some()) && !rest.is_empty()
    }
}

/// The content of the column at the front of a record. The inner `None` is null.
fn take_field<'a>(column: &Column, rest: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    if (rest.is_empty() && column.history.added) || *rest.split_off_first()? == 0 {
        return Some(None);
    }
    let length = match column.kind {
        ColumnType::Int | ColumnType::Timestamp | ColumnType::Float => 8,
        ColumnType::Bool => 1,
        ColumnType::String | ColumnType::Bytes | ColumnType::Uuid | ColumnType::Json => {
            let [low, middle, high] = rest.split_off(..3)?.try_into().ok()?;
            u32::from_le_bytes([low, middle, high, 0]) as usize
        }
    };
    rest.split_off(..length).map(Some)
}

fn value_of(kind: ColumnType, field: &[u8]) -> Option<Value> {
    Some(match kind.base() {
        ColumnType::Int => Value::Int(i64::from_le_bytes(field.try_into().ok()?)),
        ColumnType::Float => Value::Float(f64::from_le_bytes(field.try_into().ok()?)),
        ColumnType::Bool => Value::Bool(field != [0]),
        ColumnType::String => Value::String(str::from_utf8(field).ok()?.to_owned()),
        _ => Value::Bytes(field.to_vec()),
    })
}

fn check_arity(part: &str, columns: &[Column], given: usize) -> Result<(), Failure> {
    if given == columns.len() {
        return Ok(());
    }
    let show = |own: &Column| {
        if own.is_live() { own.to_string() } else { format!("null for the dropped {}", own.name) }
    };
    let names = columns.iter().take(12).map(show).collect::<Vec<_>>().join(", ");
    Err(Failure::bad_input(format!(
        "the {part} has {} columns ({names}), and {given} were given",
        columns.len()
    )))
}

fn damaged(what: &str) -> Failure {
    Failure::new(Reason::Internal, format!("a stored {what} does not match its relation's columns"))
}
