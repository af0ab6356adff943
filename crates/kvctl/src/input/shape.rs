//! Matching a file's names to a relation's columns, and putting a row together from its fields.

use quorate_client::{Column, ColumnType, Value};
use quorate_model::{limits, suggest};

use super::json::{self, Object};
use super::{DELETE, EXPIRES_AT, InputRow, Part, TIMESTAMP, encoded_key, same_name};
use crate::arguments::{gone, live};

/// Where a field of the file goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Column(usize),
    Delete,
    Expiry,
    Skipped,
    Unnamed,
}

pub struct Shape {
    relation: String,
    /// The key columns, and then the value columns, also those that are dropped.
    pub columns: Vec<Column>,
    pub key_columns: usize,
    pub part: Part,
    /// `None` for a command that has no flag to skip columns.
    skipped: Option<Vec<String>>,
}

impl Shape {
    pub fn new(
        relation: &str,
        key: &[Column],
        value: &[Column],
        part: Part,
        skipped: Option<Vec<String>>,
    ) -> Self {
        let relation = relation.to_owned();
        Self { relation, columns: [key, value].concat(), key_columns: key.len(), part, skipped }
    }

    pub fn places<'a>(&self, names: impl Iterator<Item = &'a str>) -> Result<Vec<Place>, String> {
        let mut places = Vec::new();
        for name in names {
            let place = self.place(name, places.len())?;
            if matches!(place, Place::Column(_) | Place::Delete | Place::Expiry)
                && places.contains(&place)
            {
                return Err(format!("column {name} is there twice"));
            }
            places.push(place);
        }
        Ok(places)
    }

    fn place(&self, name: &str, likely: usize) -> Result<Place, String> {
        let is_it = |column: &Column| !column.dropped && same_name(&column.name, name);
        let found = match self.columns.get(likely) {
            Some(column) if is_it(column) => Some(likely),
            _ => self.columns.iter().position(is_it),
        };
        match found {
            _ if self.skipped.iter().flatten().any(|skipped| same_name(skipped, name)) => {
                Ok(Place::Skipped)
            }
            Some(index) if index >= self.key_columns && self.part == Part::Key => {
                Ok(Place::Skipped)
            }
            Some(index) => Ok(Place::Column(index)),
            None if name == DELETE => Ok(Place::Delete),
            None if name == EXPIRES_AT && self.part == Part::Whole => Ok(Place::Expiry),
            None if [EXPIRES_AT, TIMESTAMP].contains(&name) => Ok(Place::Skipped),
            None if name.is_empty() => Ok(Place::Unnamed),
            None => {
                let hint = gone(&self.columns, name).unwrap_or_else(|| {
                    suggest(name, live(&self.columns).map(|column| column.name.as_str()))
                });
                let name: String = name.chars().take(limits::NAME_BYTES.max).collect();
                let mut why = format!("{} has no column {name:?}; {hint}", self.relation);
                if self.skipped.is_some() {
                    why += &format!("\n  to leave it out, give --skip-columns {name:?}");
                }
                Err(why)
            }
        }
    }

    /// Gives the row, and the places among the value columns of those that it writes and leaves out.
    pub fn read_json(&self, object: &Object<'_>) -> Result<(InputRow, Vec<usize>), String> {
        let places = self.places(object.0.iter().map(|member| member.0.as_str()))?;
        let row = self.assemble(&places, |at, column| json::value(column, object.0[at].1))?;
        // Only a null can have been left out, so most rows need no search.
        let nulls = row.value.iter().flatten().enumerate().filter(|(_, value)| value.is_null());
        let is_absent = |at: &usize| self.is_left_out(self.key_columns + at, &places);
        let left_out = nulls.map(|(at, _)| at).filter(is_absent).collect();
        Ok((row, left_out))
    }

    pub fn is_left_out(&self, column: usize, places: &[Place]) -> bool {
        !self.columns[column].dropped && !places.contains(&Place::Column(column))
    }

    /// Builds a row from `read`, which reads the field at a position as a column.
    pub fn assemble(
        &self,
        places: &[Place],
        mut read: impl FnMut(usize, &Column) -> Result<Value, String>,
    ) -> Result<InputRow, String> {
        let mut read = |at, column: &Column| {
            read(at, column).map_err(|why| format!("column {}: {why}", column.name))
        };
        let mut values = vec![Value::Null; self.columns.len()];
        let (mut delete, mut expires_at) = (self.part == Part::Key, None);
        for (at, place) in places.iter().enumerate() {
            match *place {
                Place::Column(index) => values[index] = read(at, &self.columns[index])?,
                Place::Delete => {
                    delete |=
                        read(at, &Column::new(DELETE, ColumnType::Bool))? == Value::Bool(true);
                }
                Place::Expiry => {
                    expires_at =
                        read(at, &Column::new(EXPIRES_AT, ColumnType::Timestamp))?.as_time()
                }
                Place::Unnamed => {
                    let stray = read(at, &Column::new((at + 1).to_string(), ColumnType::String))?;
                    if stray.as_str().is_some_and(|text| !text.trim().is_empty()) {
                        let why = "has a value and no name; name it, or give --skip-columns ''";
                        return Err(format!("column {} {why}", at + 1));
                    }
                }
                Place::Skipped => {}
            }
        }
        let value = values.split_off(self.key_columns);
        if let Some(index) = values.iter().position(Value::is_null) {
            let name = &self.columns[index].name;
            return Err(format!(
                "column {name}: it is empty or missing, and a key column can't be null"
            ));
        }
        let row = InputRow { key: values, value: (!delete).then_some(value), expires_at };
        limits::KEY_BYTES
            .check(encoded_key(&row.key).len())
            .and_then(|()| limits::RECORD_BYTES.check(row.value_bytes()))
            .map_err(|refusal| refusal.to_string())?;
        Ok(row)
    }
}
