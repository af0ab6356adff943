//! Choosing the columns of a new relation from every row of a file.
//!
//! A column gets a type only if all its values fit that: 08123 stays text. Scripts rely on a file
//! getting the same types from every release, so where another type may have been meant, a remark
//! names the flag that gives it, and the choice stays.

mod csv;
mod csv_column;
mod json;
mod spellings;

use std::fmt;

use quorate_client::{Column, ColumnType};

use super::text::Text;
use super::{DELETE, Decimal, Dialect, EXPIRES_AT, TIMESTAMP, header, same_name, shell_word};
use crate::failure::{Failure, Result};

/// A column that the user named, perhaps with its type.
#[derive(Clone)]
pub struct Named {
    name: String,
    kind: Option<ColumnType>,
}

impl std::str::FromStr for Named {
    type Err = quorate_client::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if !text.contains(':') {
            return Ok(Self { name: text.trim().to_owned(), kind: None });
        }
        text.parse().map(|column: Column| Self { name: column.name, kind: Some(column.kind) })
    }
}

#[derive(Default)]
pub struct Inferred {
    pub key: Vec<Column>,
    pub value: Vec<Column>,
    /// The mark by which the columns of numbers were chosen, if it was given or they show one.
    pub decimal: Option<Decimal>,
    /// Notes and warnings on the choices that may surprise, ready to print.
    pub remarks: Vec<String>,
    /// Why no type fits all the values of a key column, which makes some rows bad, and what to do.
    pub key_conflict: Option<String>,
}

/// What the flags say of the new relation.
struct Wanted<'a> {
    dialect: &'a Dialect,
    key: &'a [Named],
    typed: &'a [Column],
}

enum Role {
    /// A key column whose type is to be chosen.
    Key,
    /// A value column whose type is to be chosen.
    Value,
    /// It has its type from a flag, or is no column of the relation.
    Settled,
}

impl Wanted<'_> {
    fn keeps(&self, name: &str) -> bool {
        !["", DELETE, TIMESTAMP, EXPIRES_AT].contains(&name)
            && !self.dialect.skip_columns.iter().any(|skipped| same_name(skipped, name))
    }

    fn role(&self, name: &str) -> Role {
        match self.key.iter().find(|named| same_name(&named.name, name)) {
            _ if !self.keeps(name) => Role::Settled,
            Some(Named { kind: None, .. }) => Role::Key,
            None if !self.typed.iter().any(|column| same_name(&column.name, name)) => Role::Value,
            _ => Role::Settled,
        }
    }

    /// The whole of `--key`, with a type for one of its columns.
    fn key_flag(&self, name: &str, kind: ColumnType) -> String {
        let spell = |named: &Named| {
            let kind = if same_name(&named.name, name) { Some(kind) } else { named.kind };
            kind.map_or_else(|| named.name.clone(), |kind| format!("{}:{kind}", named.name))
        };
        format!("--key {}", shell_word(&self.key.iter().map(spell).collect::<Vec<_>>().join(",")))
    }
}

fn value_flag(name: &str, kind: ColumnType) -> String {
    format!("--value {}", shell_word(&format!("{name}:{kind}")))
}

/// A value to show in a remark.
#[derive(Clone)]
struct Example {
    text: String,
    line: u64,
}

impl Example {
    fn new(text: &str, line: u64) -> Self {
        Self { text: text.chars().take(40).collect(), line }
    }
}

impl fmt::Display for Example {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\" on line {}", self.text, self.line)
    }
}

/// Reads the whole file. Bad rows are reported by the import, and not here.
pub fn columns(
    mut text: Text,
    dialect: &Dialect,
    key: &[Named],
    typed: &[Column],
) -> Result<Inferred> {
    text.quiet = true;
    let (wanted, mut inferred) = (Wanted { dialect, key, typed }, Inferred::default());
    let names: Vec<&str> = key.iter().map(|column| column.name.as_str()).collect();
    let mut found = match header::take(&mut text, dialect, &names, &[])? {
        Some(header) => csv::columns(&mut text, &header, &wanted, &mut inferred)?,
        None => json::columns(&mut text, &wanted, &mut inferred)?,
    };
    found.retain(|column| wanted.keeps(&column.name));
    if found.is_empty() {
        return Err(Failure::bad_input(format!(
            "{} has no columns to make a relation from",
            text.name
        )));
    }

    let position = |found: &[Column], name: &str| {
        found.iter().position(|column| same_name(&column.name, name)).ok_or_else(|| {
            let hint = quorate_model::suggest(name, found.iter().map(|column| &*column.name));
            Failure::bad_input(format!(
                "{} has no column {name}, or it is named twice; {hint}",
                text.name
            ))
        })
    };
    for Named { name, kind } in key {
        let chosen = found.remove(position(&found, name)?);
        inferred.key.push(Column::new(name, kind.unwrap_or(chosen.kind)));
    }
    for column in typed {
        let at = position(&found, &column.name)?;
        found[at] = column.clone();
    }
    Ok(Inferred { value: found, ..inferred })
}
