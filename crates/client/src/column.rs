//! Columns and their types.

use std::fmt;
use std::str::FromStr;

use quorate_model as model;
use quorate_wire::v1;

use crate::{Error, Result, Value};

/// The type of a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ColumnType {
    /// UTF-8 text.
    String,
    /// A signed 64-bit number.
    Int,
    /// Any bytes.
    Bytes,
    /// A finite 64-bit float. Not for keys.
    Float,
    /// True or false. Not for keys.
    Bool,
    /// A time in the years 1 to 9999. Its [`Value`] is an int: microseconds since 1970.
    Timestamp,
    /// A UUID. Its [`Value`] is 16 bytes.
    Uuid,
    /// JSON. Its [`Value`] is the text. Not for keys.
    Json,
}

impl ColumnType {
    /// Reads text as this type, exactly or not at all. Bytes are base64, and a time is as in RFC 3339.
    pub fn parse(self, text: &str) -> Result<Value> {
        self.to_model().parse(text).map(Value::from_model).map_err(Error::from_model)
    }

    /// The text of a time, in UTC, or of a UUID. Other values need none.
    pub fn show(self, value: &Value) -> Option<String> {
        match (self, value) {
            (Self::Timestamp, Value::Int(micros)) => Some(model::format::show_time(*micros)),
            (Self::Uuid, Value::Bytes(bytes)) => model::format::show_uuid(bytes),
            _ => None,
        }
    }

    fn to_model(self) -> model::ColumnType {
        match self {
            Self::String => model::ColumnType::String,
            Self::Int => model::ColumnType::Int,
            Self::Bytes => model::ColumnType::Bytes,
            Self::Float => model::ColumnType::Float,
            Self::Bool => model::ColumnType::Bool,
            Self::Timestamp => model::ColumnType::Timestamp,
            Self::Uuid => model::ColumnType::Uuid,
            Self::Json => model::ColumnType::Json,
        }
    }

    fn from_model(kind: model::ColumnType) -> Self {
        match kind {
            model::ColumnType::String => Self::String,
            model::ColumnType::Int => Self::Int,
            model::ColumnType::Bytes => Self::Bytes,
            model::ColumnType::Float => Self::Float,
            model::ColumnType::Bool => Self::Bool,
            model::ColumnType::Timestamp => Self::Timestamp,
            model::ColumnType::Uuid => Self::Uuid,
            model::ColumnType::Json => Self::Json,
        }
    }
}

impl fmt::Display for ColumnType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_model().fmt(f)
    }
}

impl FromStr for ColumnType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.parse().map(Self::from_model).map_err(Error::from_model)
    }
}

/// A named, typed column. As text it is `name:type`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Column {
    /// Its name.
    pub name: String,
    /// Its type.
    pub kind: ColumnType,
    /// It only keeps its place among a row's values, and reads as null.
    pub dropped: bool,
    /// The relation was created without it, so a write may leave it out.
    pub added: bool,
    /// The name that it last had, until another column takes that.
    pub former_name: Option<String>,
}

impl Column {
    /// A column of this name and type.
    pub fn new(name: impl Into<String>, kind: ColumnType) -> Self {
        Self { name: name.into(), kind, dropped: false, added: false, former_name: None }
    }

    pub(crate) fn to_model(&self) -> model::Column {
        model::Column::new(&self.name, self.kind.to_model())
    }

    pub(crate) fn to_wire(&self) -> v1::Column {
        let (dropped, added, former_name) =
            (self.dropped, self.added, self.former_name.clone().unwrap_or_default());
        v1::Column { dropped, added, former_name, ..(&self.to_model()).into() }
    }

    pub(crate) fn from_wire(wire: &v1::Column) -> Result<Self, model::Failure> {
        let former_name = Some(wire.former_name.clone()).filter(|name| !name.is_empty());
        let column = Self::from_model(wire.clone().try_into()?);
        Ok(Self { dropped: wire.dropped, added: wire.added, former_name, ..column })
    }

    fn from_model(column: model::Column) -> Self {
        Self::new(column.name, ColumnType::from_model(column.kind))
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_model().fmt(f)
    }
}

impl FromStr for Column {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.parse().map(Self::from_model).map_err(Error::from_model)
    }
}
