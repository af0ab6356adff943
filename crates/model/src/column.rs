//! A column, and the values that it takes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::failure::excerpt;
use crate::{ColumnType, Failure, Value, format, limits, suggest};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub kind: ColumnType,
    /// Its schema stores this.
    #[serde(skip)]
    pub history: History,
}

/// What alterations have done to a value column.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// The relation was created without it.
    pub added: bool,
    /// It only keeps its place, and reads as null.
    pub dropped: bool,
    /// The name that it last had, until another column takes that.
    pub former_name: Option<String>,
}

impl Column {
    pub fn new(name: impl Into<String>, kind: ColumnType) -> Self {
        Self { name: name.into(), kind, history: History::default() }
    }

    pub fn is_live(&self) -> bool {
        !self.history.dropped
    }

    /// The place of the live column with a name.
    pub fn find(columns: &[Self], name: &str) -> Result<usize, Failure> {
        let live = columns.iter().filter(|column| column.is_live());
        let renamed = || live.clone().find(|own| own.history.former_name.as_deref() == Some(name));
        let why = match (columns.iter().position(|column| column.name == name), renamed()) {
            (Some(place), _) if columns[place].is_live() => return Ok(place),
            (Some(_), _) => format!("column {name} has been dropped"),
            (None, Some(column)) => format!("column {name} has been renamed {}", column.name),
            (None, None) => {
                let hint = suggest(name, live.map(|column| column.name.as_str()));
                format!("no column is named {}; {hint}", excerpt(name))
            }
        };
        Err(Failure::bad_input(why))
    }

    /// The value as this column holds it. It converts an int that a float holds exactly, and the text
    /// of a time or a UUID. JSON's null is the column's.
    pub fn admit(&self, value: Value) -> Result<Value, Failure> {
        let Column { name, kind, .. } = self;
        let placed = |why: Failure| why.within(format_args!("column {name}"));
        let refuse = |why: String| Err(Failure::bad_input(format!("column {name} {why}")));
        match (*kind, value) {
            (ColumnType::Float, Value::Int(whole)) if whole as f64 as i128 == i128::from(whole) => {
                Ok(Value::Float(whole as f64))
            }
            (_, Value::Float(number)) if !number.is_finite() => {
                refuse(format!("can't hold {number}: floats must be finite"))
            }
            (ColumnType::Timestamp | ColumnType::Uuid, Value::String(text)) => {
                kind.parse(&text).map_err(placed)
            }
            (ColumnType::Timestamp, Value::Int(micros)) if !format::TIMES.contains(&micros) => {
                refuse(format!(
                    "holds the years 1 to 9999, in microseconds since 1970, and {micros} is beyond them"
                ))
            }
            (ColumnType::Uuid, Value::Bytes(bytes)) if bytes.len() != 16 => {
                refuse(format!("holds UUIDs, of 16 bytes, and this has {}", bytes.len()))
            }
            (ColumnType::Json, Value::String(text)) => {
                format::check_json(&text).map_err(placed)?;
                Ok(if text.trim() == "null" { Value::Null } else { Value::String(text) })
            }
            (_, value) => match value.column_type().filter(|given| *given != kind.base()) {
                Some(given) => refuse(format!("has type {kind}, and {value} has type {given}")),
                None => Ok(value),
            },
        }
    }

    pub(crate) fn check_name(&self) -> Result<(), Failure> {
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
        Ok(Self::new(name.trim(), kind.trim().parse()?))
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.name, self.kind)
    }
}
