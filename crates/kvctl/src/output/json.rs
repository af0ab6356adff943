//! Rows as flat JSON objects, with their columns in order.

use quorate_client::{Column, Relation, Row, Value};

use super::spell;

fn push_string(out: &mut String, text: &str) {
    // With no early way out, the compiler tests many bytes at a time.
    let plain = |byte: u8| (byte >= b' ') & (byte != b'"') & (byte != b'\\');
    if text.bytes().fold(true, |all, byte| all & plain(byte)) {
        out.extend(["\"", text, "\""]);
    } else {
        out.push_str(&serde_json::Value::from(text).to_string());
    }
}

/// The text of a field named in `nested` is JSON already.
pub fn push_object<'n, 'v>(
    out: &mut String,
    fields: impl Iterator<Item = (&'n str, &'v Value)>,
    nested: &[&str],
) {
    out.push('{');
    for (index, (name, value)) in fields.enumerate() {
        if index > 0 {
            out.push(',');
        }
        push_string(out, name);
        out.push(':');
        match (spell(value), value) {
            (None, _) => out.push_str("null"),
            (Some(text), Value::String(_) | Value::Bytes(_)) if !nested.contains(&name) => {
                push_string(out, &text);
            }
            (Some(text), _) => out.push_str(&text),
        }
    }
    out.push('}');
}

pub fn object<'a>(
    columns: impl IntoIterator<Item = &'a Column>,
    values: impl IntoIterator<Item = &'a Value>,
) -> String {
    let mut out = String::new();
    push_object(&mut out, columns.into_iter().map(|column| column.name.as_str()).zip(values), &[]);
    out
}

pub fn row(relation: &Relation, row: &Row) -> String {
    object(relation.columns(), row.key.iter().chain(&row.value))
}
