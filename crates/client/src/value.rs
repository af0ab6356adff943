//! The values of columns.

use quorate_model as model;
use quorate_wire::v1::{self, value::Kind};

/// One column of one row.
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

    fn into_wire(self) -> v1::Value {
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
