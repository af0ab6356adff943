//! A column's value in JSON. A number stays text until its column's type reads it, so none is rounded.

use std::borrow::Cow;
use std::fmt::{Display, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::value::RawValue;

use crate::format::compact_json;
use crate::{ColumnType, Failure, Value, limits};

/// What JSON has for a type's values.
#[derive(Clone, Copy)]
pub enum Form {
    Text,
    Int,
    Float,
    Bool,
    Any,
}

/// The text that a column's type is to read, or `None` for null. A number is never taken for text, nor
/// text for a number.
pub fn text_of(kind: impl Display, form: Form, json: &str) -> Result<Option<Cow<'_, str>>, String> {
    let found = match (json.as_bytes().first(), form) {
        (Some(b'n'), _) => return Ok(None),
        (Some(b'"'), Form::Text) => {
            let text = serde_json::from_str::<String>(json).map_err(|error| cause(&error))?;
            return Ok(Some(text.into()));
        }
        (_, Form::Any)
        | (Some(b't' | b'f'), Form::Bool)
        | (Some(b'-' | b'0'..=b'9'), Form::Float) => {
            return Ok(Some(json.into()));
        }
        (Some(b'-' | b'0'..=b'9'), Form::Int) => return Ok(Some(without_point_zero(json).into())),
        (Some(b'"'), _) => "text in quotes",
        (Some(b'['), _) => "an array",
        (Some(b'{'), _) => "an object",
        (Some(b't' | b'f'), _) => "a bool",
        _ => "a number",
    };
    Err(format!("it has type {kind}, and {json:.60} is {found}"))
}

/// `7` for `7.0`, as programs print a whole float.
pub fn without_point_zero(number: &str) -> &str {
    number.strip_suffix(".0").unwrap_or(number)
}

pub fn read_value(kind: ColumnType, json: &RawValue) -> Result<Value, Failure> {
    let form = match kind {
        ColumnType::Int => Form::Int,
        ColumnType::Float => Form::Float,
        ColumnType::Bool => Form::Bool,
        ColumnType::Json => limits::RECORD_BYTES.check(json.get().len()).map(|()| Form::Any)?,
        _ => Form::Text,
    };
    match text_of(kind, form, json.get()).map_err(Failure::bad_input)? {
        None => Ok(Value::Null),
        Some(text) if kind == ColumnType::String => Ok(Value::String(text.into_owned())),
        Some(text) => kind.parse(&text),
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
