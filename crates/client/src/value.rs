//! The values of columns.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chrono::{DateTime, TimeZone};
use quorate_model as model;
use quorate_wire::v1::{self, value::Kind};
use uuid::Uuid;

/// One column of one row.
///
/// It can also be made from a [`SystemTime`] or a [`DateTime`], which are cut to whole microseconds, from
/// a [`Uuid`], and from a [`serde_json::Value`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// No value. Only value columns may be null.
    Null,
    /// Text.
    String(String),
    /// A whole number.
    Int(i64),
    /// Any bytes.
    Bytes(Vec<u8>),
    /// A finite number.
    Float(f64),
    /// True or false.
    Bool(bool),
}

impl Value {
    /// Whether it is null.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// The text, if it is a string.
    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    /// The number, if it is an int.
    pub fn as_int(&self) -> Option<i64> {
        if let Self::Int(number) = self { Some(*number) } else { None }
    }

    /// The bytes, if it is a byte string.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    /// The number, if it is a float.
    pub fn as_float(&self) -> Option<f64> {
        if let Self::Float(number) = self { Some(*number) } else { None }
    }

    /// The flag, if it is a bool.
    pub fn as_bool(&self) -> Option<bool> {
        if let Self::Bool(flag) = self { Some(*flag) } else { None }
    }

    /// The time, if it is of a `timestamp` column.
    pub fn as_time(&self) -> Option<SystemTime> {
        let micros = self.as_int()?;
        let span = Duration::from_micros(micros.unsigned_abs());
        if micros < 0 { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) }
    }

    /// The UUID, if it is of a `uuid` column.
    pub fn as_uuid(&self) -> Option<Uuid> {
        Uuid::from_slice(self.as_bytes()?).ok()
    }

    /// The document, if it is of a `json` column and not null.
    pub fn to_json(&self) -> Option<serde_json::Value> {
        serde_json::from_str(self.as_str()?).ok()
    }

    pub(crate) fn into_wire(self) -> v1::Value {
        let kind = match self {
            Self::Null => None,
            Self::String(text) => Some(Kind::StringValue(text)),
            Self::Int(number) => Some(Kind::IntValue(number)),
            Self::Bytes(bytes) => Some(Kind::BytesValue(bytes)),
            Self::Float(number) => Some(Kind::FloatValue(number)),
            Self::Bool(flag) => Some(Kind::BoolValue(flag)),
        };
        v1::Value { kind }
    }

    fn from_wire(wire: v1::Value) -> Self {
        Self::from_model(wire.into())
    }

    pub(crate) fn from_model(value: model::Value) -> Self {
        match value {
            model::Value::Null => Self::Null,
            model::Value::String(text) => Self::String(text),
            model::Value::Int(number) => Self::Int(number),
            model::Value::Bytes(bytes) => Self::Bytes(bytes),
            model::Value::Float(number) => Self::Float(number),
            model::Value::Bool(flag) => Self::Bool(flag),
        }
    }
}

pub(crate) fn to_wire(values: impl IntoValues) -> Vec<v1::Value> {
    values.into_values().into_iter().map(Value::into_wire).collect()
}

pub(crate) fn from_wire(values: Vec<v1::Value>) -> Vec<Value> {
    values.into_iter().map(Value::from_wire).collect()
}

/// The key columns or the value columns of a row, in the relation's order: a single value, a
/// tuple, an array, or a `Vec<Value>`.
pub trait IntoValues {
    /// One value for each column.
    fn into_values(self) -> Vec<Value>;
}

macro_rules! single_values {
    ($($type:ty => $variant:ident),*) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

single_values!(
    &str => String, String => String, &String => String,
    i64 => Int, i32 => Int, u32 => Int,
    &[u8] => Bytes, Vec<u8> => Bytes,
    f64 => Float, bool => Bool
);

impl From<SystemTime> for Value {
    fn from(time: SystemTime) -> Self {
        let micros = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => i64::try_from(after.as_micros()),
            Err(before) => {
                i64::try_from(before.duration().as_nanos().div_ceil(1000)).map(|micros| -micros)
            }
        };
        // The home refuses that, as it does any time beyond its years.
        Self::Int(micros.unwrap_or(i64::MAX))
    }
}

impl<Zone: TimeZone> From<DateTime<Zone>> for Value {
    fn from(time: DateTime<Zone>) -> Self {
        Self::Int(time.timestamp_micros())
    }
}

impl From<Uuid> for Value {
    fn from(uuid: Uuid) -> Self {
        Self::Bytes(uuid.as_bytes().to_vec())
    }
}

impl From<serde_json::Value> for Value {
    fn from(document: serde_json::Value) -> Self {
        if document.is_null() { Self::Null } else { Self::String(document.to_string()) }
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Value>> IntoValues for T {
    fn into_values(self) -> Vec<Value> {
        vec![self.into()]
    }
}

impl IntoValues for Vec<Value> {
    fn into_values(self) -> Vec<Value> {
        self
    }
}

impl IntoValues for &[Value] {
    fn into_values(self) -> Vec<Value> {
        self.to_vec()
    }
}

impl<T: Into<Value>, const N: usize> IntoValues for [T; N] {
    fn into_values(self) -> Vec<Value> {
        self.into_iter().map(Into::into).collect()
    }
}

macro_rules! tuples {
    ($(($($type:ident $index:tt),*))*) => {$(
        impl<$($type: Into<Value>),*> IntoValues for ($($type,)*) {
            fn into_values(self) -> Vec<Value> {
                vec![$(self.$index.into()),*]
            }
        }
    )*};
}

tuples! {
    ()
    (A 0)
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7)
}
