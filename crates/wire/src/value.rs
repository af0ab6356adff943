//! Values on the wire.

use quorate_model::Value;

use crate::v1::{self, value::Kind};

impl From<Value> for v1::Value {
    fn from(value: Value) -> Self {
        let kind = match value {
            Value::Null => None,
            Value::String(text) => Some(Kind::StringValue(text)),
            Value::Int(number) => Some(Kind::IntValue(number)),
            Value::Bytes(bytes) => Some(Kind::BytesValue(bytes)),
            Value::Float(number) => Some(Kind::FloatValue(number)),
            Value::Bool(flag) => Some(Kind::BoolValue(flag)),
        };
        Self { kind }
    }
}

impl From<v1::Value> for Value {
    fn from(value: v1::Value) -> Self {
        match value.kind {
            None => Self::Null,
            Some(Kind::StringValue(text)) => Self::String(text),
            Some(Kind::IntValue(number)) => Self::Int(number),
            Some(Kind::BytesValue(bytes)) => Self::Bytes(bytes),
            Some(Kind::FloatValue(number)) => Self::Float(number),
            Some(Kind::BoolValue(flag)) => Self::Bool(flag),
        }
    }
}
