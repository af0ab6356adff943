//! A relation's columns, and the checks and encodings that follow from them.
//!
//! Value columns are stored in order. Each is `00` for null, or `01` and then: 8 little-endian
//! bytes for an int or a float, one byte for a bool, or a length in 3 little-endian bytes followed
//! by the content.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::failure::excerpt;
use crate::{ColumnType, Draft, Failure, Key, Reason, Record, Value, key, limits};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub kind: ColumnType,
}

impl Column {
    /// The value as this column holds it. The only conversion is of an int that a float holds exactly.
    pub fn admit(&self, value: Value) -> Result<Value, Failure> {
        let Column { name, kind } = self;
        match value {
            Value::Int(whole)
                if *kind == ColumnType::Float && whole as f64 as i128 == i128::from(whole) =>
            {
                Ok(Value::Float(whole as f64))
            }
            Value::Float(number) if !number.is_finite() => Err(Failure::bad_input(format!(
                "column {name} can't hold {number}: floats must be finite"
            ))),
            _ => match value.column_type() {
                Some(given) if given != *kind => Err(Failure::bad_input(format!(
                    "column {name} has type {kind}, and {value} has type {given}"
                ))),
                _ => Ok(value),
            },
        }
    }

    fn check_name(&self) -> Result<(), Failure> {
        let name = &self.name;
        limits::NAME_BYTES.check(name.len())?;
        if name.is_empty()
            || name.starts_with('$')
            || name.trim() != name
            || name.contains(char::is_control)
        {
            return Err(Failure::bad_input(format!(
                "{} can't name a column: it is empty, starts with $, or has edge spaces or control characters",
                excerpt(name)
            )));
        }
        Ok(())
    }
}

impl FromStr for Column {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        let (name, kind) = text.rsplit_once(':').ok_or_else(|| {
            Failure::bad_input(format!(
                "{} is not a column: write name:type, such as id:int",
                excerpt(text)
            ))
        })?;
        Ok(Self { name: name.trim().to_owned(), kind: kind.trim().parse()? })
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.name, self.kind)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schema {
    pub key: Vec<Column>,
    pub value: Vec<Column>,
}

impl Schema {
    pub(crate) fn check(&self) -> Result<(), Failure> {
        limits::COLUMNS.check(self.key.len() + self.value.len())?;
        if self.key.is_empty() {
            return Err(Failure::bad_input("a relation needs at least one key column"));
        }
        if let Some(Column { name, kind }) =
            self.key.iter().find(|column| !column.kind.can_be_key())
        {
            return Err(Failure::bad_input(format!(
                "key column {name} is a {kind}; a key is string, int or bytes"
            )));
        }
        let mut seen = std::collections::BTreeSet::new();
        for column in self.key.iter().chain(&self.value) {
            column.check_name()?;
            if !seen.insert(column.name.to_lowercase()) {
                return Err(Failure::bad_input(format!("column {} is named twice", column.name)));
            }
        }
        Ok(())
    }

    pub fn key_types(&self) -> impl Iterator<Item = ColumnType> {
        self.key.iter().map(|column| column.kind)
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
        format!("({})", values.iter().take(8).map(Value::to_string).collect::<Vec<_>>().join(", "))
    }

    pub(crate) fn encode_value(
        &self,
        values: impl ExactSizeIterator<Item = Value>,
        expiring: bool,
    ) -> Result<Draft, Failure> {
        check_arity("value", &self.value, values.len())?;
        let admitted = self.value.iter().zip(values).map(|(column, value)| column.admit(value));
        let values: smallvec::SmallVec<[Value; 4]> = admitted.collect::<Result<_, _>>()?;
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

    pub fn decode_value(&self, record: &Record) -> Result<Vec<Value>, Failure> {
        let (mut rest, mut values) = (record.columns(), Vec::with_capacity(self.value.len()));
        values.extend(self.value.iter().map_while(|column| take_value(column.kind, &mut rest)));
        let whole = values.len() == self.value.len() && rest.is_empty();
        whole.then_some(values).ok_or_else(|| damaged("record"))
    }
}

fn take_value(kind: ColumnType, rest: &mut &[u8]) -> Option<Value> {
    fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
        rest.split_off(..N)?.try_into().ok()
    }
    if take(rest)? == [0] {
        return Some(Value::Null);
    }
    Some(match kind {
        ColumnType::Int => Value::Int(i64::from_le_bytes(take(rest)?)),
        ColumnType::Float => Value::Float(f64::from_le_bytes(take(rest)?)),
        ColumnType::Bool => Value::Bool(take(rest)? != [0]),
        ColumnType::String | ColumnType::Bytes => {
            let [low, middle, high] = take(rest)?;
            let content =
                rest.split_off(..u32::from_le_bytes([low, middle, high, 0]) as usize)?.to_vec();
            match kind {
                ColumnType::String => Value::String(String::from_utf8(content).ok()?),
                _ => Value::Bytes(content),
            }
        }
    })
}

fn check_arity(part: &str, columns: &[Column], given: usize) -> Result<(), Failure> {
    if given == columns.len() {
        return Ok(());
    }
    let names = columns.iter().take(12).map(Column::to_string).collect::<Vec<_>>().join(", ");
    Err(Failure::bad_input(format!(
        "the {part} has {} columns ({names}), and {given} were given",
        columns.len()
    )))
}

fn damaged(what: &str) -> Failure {
    Failure::new(Reason::Internal, format!("a stored {what} does not match its relation's columns"))
}
