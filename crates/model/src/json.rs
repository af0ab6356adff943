//! A column's value in JSON. A number stays text until its column's type reads it, so none is rounded.

use std::fmt::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::value::RawValue;

use crate::format::compact_json;
use crate::{ColumnType, Failure, Value, limits};

/// A number is never taken for text, nor text for a number.
pub fn read_value(kind: ColumnType, json: &RawValue) -> Result<Value, Failure> {
    let json = json.get();
    let text =
        || serde_json::from_str::<String>(json).map_err(|error| Failure::bad_input(cause(&error)));
    match (json.as_bytes().first(), kind) {
        (Some(b'n'), _) => Ok(Value::Null),
        (Some(b'"'), ColumnType::String) => text().map(Value::String),
        (_, ColumnType::Json) => {
            limits::RECORD_BYTES.check(json.len()).and_then(|()| kind.parse(json))
        }
        (Some(b'"'), ColumnType::Bytes | ColumnType::Timestamp | ColumnType::Uuid) => {
            kind.parse(&text()?)
        }
        (Some(b't' | b'f'), ColumnType::Bool) | (Some(b'-' | b'0'..=b'9'), ColumnType::Float) => {
            kind.parse(json)
        }
        (Some(b'-' | b'0'..=b'9'), ColumnType::Int) => {
            kind.parse(json.strip_suffix(".0").unwrap_or(json))
        }
        (first, _) => {
            let found = match first {
                Some(b'"') => "text in quotes",
                Some(b'[') => "an array",
                Some(b'{') => "an object",
                Some(b't' | b'f') => "a bool",
                _ => "a number",
            };
            Err(Failure::bad_input(format!("it has type {kind}, and {json:.60} is {found}")))
        }
    }
}

/// The error without its place.
pub fn cause(error: &serde_json::Error) -> String {
    let text = error.to_string();
    text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause).to_owned()
}

/// Appends a value of a column, all on one line.
pub fn push_value(out: &mut String, kind: ColumnType, value: &Value) {
    if let Some(text) = kind.show(value) {
        return push_string(out, &text);
    }
    match value {
        Value::String(json) if kind == ColumnType::Json => out.push_str(&compact_json(json)),
        Value::String(text) => push_string(out, text),
        Value::Bytes(bytes) => push_string(out, &BASE64_STANDARD.encode(bytes)),
        // A message spells these as JSON does.
        Value::Null | Value::Int(_) | Value::Float(_) | Value::Bool(_) => {
            write!(out, "{value}").expect("a string takes any text");
        }
    }
}

pub fn push_string(out: &mut String, text: &str) {
    // With no early way out, the compiler tests many bytes at a time.
    let plain = |byte: u8| (byte >= b' ') & (byte != b'"') & (byte != b'\\');
    if text.bytes().fold(true, |all, byte| all & plain(byte)) {
        out.extend(["\"", text, "\""]);
    } else {
        out.push_str(&serde_json::Value::from(text).to_string());
    }
}
