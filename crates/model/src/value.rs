//! Column types and their values.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use crate::failure::excerpt;
use crate::{Failure, format};

/// The last three are [formats](format) over a [base](Self::base) type, as which they are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ColumnType {
    String,
    Int,
    Bytes,
    Float,
    Bool,
    Timestamp,
    Uuid,
    Json,
}

impl ColumnType {
    const ALL: [Self; 8] = [
        Self::String,
        Self::Int,
        Self::Bytes,
        Self::Float,
        Self::Bool,
        Self::Timestamp,
        Self::Uuid,
        Self::Json,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Int => "int",
            Self::Bytes => "bytes",
            Self::Float => "float",
            Self::Bool => "bool",
            Self::Timestamp => "timestamp",
            Self::Uuid => "uuid",
            Self::Json => "json",
        }
    }

    #[must_use]
    pub fn base(self) -> Self {
        match self {
            Self::Timestamp => Self::Int,
            Self::Uuid => Self::Bytes,
            Self::Json => Self::String,
            base => base,
        }
    }

    pub fn can_be_key(self) -> bool {
        matches!(self, Self::String | Self::Int | Self::Bytes | Self::Timestamp | Self::Uuid)
    }

    /// Reads text as this type, exactly or not at all. Bytes are base64.
    pub fn parse(self, text: &str) -> Result<Value, Failure> {
        let parsed = match self {
            Self::String => Ok(Value::String(text.to_owned())),
            Self::Int => text.parse().map(Value::Int).map_err(|_| "a whole number within 64 bits"),
            Self::Bytes => BASE64_STANDARD.decode(text).map(Value::Bytes).map_err(|_| "base64"),
            Self::Float => parse_float(text).map(Value::Float),
            Self::Bool if text.eq_ignore_ascii_case("true") => Ok(Value::Bool(true)),
            Self::Bool if text.eq_ignore_ascii_case("false") => Ok(Value::Bool(false)),
            Self::Bool => Err("true or false"),
            Self::Timestamp => format::parse_time(text).map(Value::Int),
            Self::Uuid => format::parse_uuid(text).map(Value::Bytes),
            Self::Json => format::check_json(text).map(|()| Ok(Value::String(text.to_owned())))?,
        };
        parsed.map_err(|wanted| Failure::bad_input(format!("{} is not {wanted}", excerpt(text))))
    }

    /// A value as people write it, where that is not as its base type is written.
    pub fn show(self, value: &Value) -> Option<String> {
        match (self, value) {
            (Self::Timestamp, Value::Int(micros)) => Some(format::show_time(*micros)),
            (Self::Uuid, Value::Bytes(bytes)) => format::show_uuid(bytes),
            _ => None,
        }
    }
}

fn parse_float(text: &str) -> Result<f64, &'static str> {
    let number: f64 = text.parse().map_err(|_| "a number")?;
    let mut digits = text.chars().take_while(|c| !matches!(c, 'e' | 'E'));
    if !number.is_finite() || (number == 0.0 && digits.any(|c| matches!(c, '1'..='9'))) {
        return Err("a number within the range of a float");
    }
    let only_zeros = |(_, fraction): &(&str, &str)| fraction.bytes().all(|digit| digit == b'0');
    let text = text.split_once('.').filter(only_zeros).map_or(text, |(whole, _)| whole);
    match text.parse::<i128>() {
        // A float's shortest spelling is accepted even where it is not its exact value.
        Ok(whole) if number as i128 != whole && number.to_string() != text => {
            Err("a number that a float holds exactly")
        }
        _ => Ok(number),
    }
}

impl fmt::Display for ColumnType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for ColumnType {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        Self::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(text)).ok_or_else(|| {
            Failure::bad_input(format!(
                "{} is not a type; choose from string, int, bytes, float, bool, timestamp, uuid, json",
                excerpt(text)
            ))
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Value {
    Null,
    String(String),
    Int(i64),
    Bytes(Vec<u8>),
    Float(f64),
    Bool(bool),
}

impl Value {
    pub fn column_type(&self) -> Option<ColumnType> {
        match self {
            Self::Null => None,
            Self::String(_) => Some(ColumnType::String),
            Self::Int(_) => Some(ColumnType::Int),
            Self::Bytes(_) => Some(ColumnType::Bytes),
            Self::Float(_) => Some(ColumnType::Float),
            Self::Bool(_) => Some(ColumnType::Bool),
        }
    }

    /// The bytes of a string or a byte string.
    pub fn as_slice(&self) -> Option<&[u8]> {
        match self {
            Self::String(text) => Some(text.as_bytes()),
            Self::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// What this value counts toward the limit on a record.
    pub fn size(&self) -> usize {
        match self {
            Self::Null => 0,
            Self::Bool(_) => 1,
            Self::Int(_) | Self::Float(_) => 8,
            Self::String(text) => text.len(),
            Self::Bytes(bytes) => bytes.len(),
        }
    }

    /// The order of two values of one type. Null has none.
    pub fn compare(&self, other: &Self) -> Option<Ordering> {
        match (self, other) {
            (Self::String(a), Self::String(b)) => Some(a.cmp(b)),
            (Self::Int(a), Self::Int(b)) => Some(a.cmp(b)),
            (Self::Bytes(a), Self::Bytes(b)) => Some(a.cmp(b)),
            (Self::Float(a), Self::Float(b)) => a.partial_cmp(b),
            (Self::Bool(a), Self::Bool(b)) => Some(a.cmp(b)),
            _ => None,
        }
    }
}

/// A short form for messages.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::String(text) => f.write_str(&excerpt(text)),
            Self::Int(number) => number.fmt(f),
            Self::Bytes(bytes) => {
                f.write_str(&excerpt(&BASE64_STANDARD.encode(&bytes[..bytes.len().min(60)])))
            }
            Self::Float(number) => write!(f, "{number:?}"),
            Self::Bool(flag) => flag.fmt(f),
        }
    }
}
