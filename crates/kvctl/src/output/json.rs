//! Rows as flat JSON objects, with their columns in order.

use quorate_client::{Column, ColumnType, Relation, Row, Value};
use quorate_model::json::push_string;

use super::rows::shown;
use super::{Format, spell};

/// The text of a field named in `nested` is JSON already.
pub fn push_object<'n, 'v>(
    out: &mut String,
    fields: impl Iterator<Item = (&'n str, &'v Value)>,
    nested: &[impl AsRef<str>],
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
            (Some(text), Value::String(_) | Value::Bytes(_))
                if !nested.iter().any(|own| own.as_ref() == name) =>
            {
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
    let fields: Vec<_> = columns
        .into_iter()
        .zip(values)
        .filter(|(column, _)| !column.dropped)
        .map(|(column, value)| (column, shown(Format::Json, column.kind, value)))
        .collect();
    let nested: Vec<_> = fields
        .iter()
        .filter(|field| field.0.kind == ColumnType::Json)
        .map(|field| &field.0.name)
        .collect();
    let mut out = String::new();
    push_object(
        &mut out,
        fields.iter().map(|(column, value)| (column.name.as_str(), &**value)),
        &nested,
    );
    out
}

pub fn row(relation: &Relation, row: &Row) -> String {
    object(relation.columns(), row.key.iter().chain(&row.value))
}
