//! Records, read by the types of a relation's columns.

use std::path::Path;
use std::time::{Duration, SystemTime};

use quorate_client::{Column, Mutation, Relation, Value};
use quorate_model::{self as model, limits};

use super::csv::Field;
use super::csv_rows::CsvRows;
use super::json::Object;
use super::json_records::JsonRecords;
use super::shape::Shape;
use super::text::{Line, Text, as_str};
use super::{Decimal, Dialect, Omissions, Source, header, same_name};
use crate::arguments::live;
use crate::failure::{Failure, Result};
use crate::output::warn;

/// What a command needs of each row.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Whole,
    /// Value columns may be there, and are not read.
    Key,
}

#[derive(Debug, PartialEq)]
pub struct InputRow {
    pub key: Vec<Value>,
    /// `None` for a delete, and where only keys are read.
    pub value: Option<Vec<Value>>,
    pub expires_at: Option<SystemTime>,
}

impl InputRow {
    pub fn into_mutation(self) -> Mutation {
        self.into_mutation_or(None)
    }

    /// `ttl` is for a row that has no expiry of its own.
    pub fn into_mutation_or(self, ttl: Option<Duration>) -> Mutation {
        let Some(value) = self.value else { return Mutation::delete(self.key) };
        let put = Mutation::put(self.key, value);
        match (self.expires_at, ttl) {
            (Some(time), _) => put.expires_at(time),
            (None, Some(ttl)) => put.ttl(ttl),
            (None, None) => put,
        }
    }

    /// What its value counts toward the limit on a record.
    pub fn value_bytes(&self) -> usize {
        let size = |value: &Value| match value {
            Value::String(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            Value::Int(_) | Value::Float(_) => 8,
            _ => usize::from(!value.is_null()),
        };
        self.value.iter().flatten().map(size).sum()
    }

    /// Reads an object of a file that has no flags of its own. It also gives the value columns that
    /// the object leaves out, for [`Omissions`].
    pub fn from_json(
        relation: &Relation,
        object: &Object<'_>,
        part: Part,
    ) -> Result<(Self, Vec<usize>), String> {
        Shape::new(&relation.name, &relation.key, &relation.value, part, None).read_json(object)
    }
}

/// The key as the store has it: equal keys have equal bytes.
pub fn encoded_key(key: &[Value]) -> Vec<u8> {
    let mut encoded = Vec::new();
    for value in key {
        let value = match value {
            Value::String(text) => model::Value::String(text.clone()),
            Value::Bytes(bytes) => model::Value::Bytes(bytes.clone()),
            other => model::Value::Int(other.as_int().unwrap_or_default()),
        };
        model::key::push_column(&mut encoded, &value);
    }
    encoded
}

/// A row of the file, good or bad.
pub struct Record {
    pub line: Line,
    pub row: Result<InputRow>,
}

pub struct RowReader {
    pub text: Text,
    shape: Shape,
    /// `None` for JSON.
    csv_rows: Option<CsvRows>,
    json_records: JsonRecords,
    omissions: Omissions,
    /// The names in `--skip-columns` that the file has not had so far.
    unmet_skips: Vec<String>,
    /// No more names can come: the header has them all, or the file has ended.
    has_all_names: bool,
}

impl RowReader {
    pub fn new(
        mut text: Text,
        dialect: &Dialect,
        (relation, key, value): (&str, &[Column], &[Column]),
        part: Part,
    ) -> Result<Self> {
        let shape = Shape::new(relation, key, value, part, Some(dialect.skip_columns.clone()));
        let names: Vec<&str> = live(&shape.columns).map(|column| column.name.as_str()).collect();
        let (key, value) = names.split_at(key.len());
        let header = header::take(&mut text, dialect, key, value)?;
        let mut unmet_skips = dialect.skip_columns.clone();
        for name in header.iter().flat_map(|header| &header.names) {
            unmet_skips.retain(|skipped| !same_name(skipped, name));
        }
        let csv_rows = header.map(|header| CsvRows::new(header, &shape, &mut text, dialect));
        let (has_all_names, omissions) = (csv_rows.is_some(), Omissions::default());
        Ok(Self {
            csv_rows: csv_rows.transpose()?,
            json_records: JsonRecords::new(&text),
            text,
            shape,
            omissions,
            unmet_skips,
            has_all_names,
        })
    }

    /// The header of a CSV file, as it was written.
    pub fn header(&self) -> Option<&Line> {
        self.csv_rows.as_ref()?.header.line.as_ref()
    }

    /// The next row that is not empty. An error means that the file can't be read any further.
    pub fn next_record(&mut self) -> Result<Option<Record>> {
        loop {
            let line = match self.csv_rows {
                Some(_) => self.text.next_line()?,
                None => self.json_records.next(&mut self.text)?,
            };
            let Some(mut line) = line else { break };
            let row = match &mut self.csv_rows {
                None => self.read_json(&line).map_err(|why| self.json_records.locate(why)),
                Some(csv_rows) => {
                    match csv_rows.header.syntax.complete(&mut line, &mut self.text)? {
                        Ok(fields) if fields.iter().all(Field::is_blank) => continue,
                        fields => {
                            fields.and_then(|fields| csv_rows.read(&self.shape, &line, &fields))
                        }
                    }
                }
            };
            let row = row.map_err(|why| self.text.refuse(line.number, why));
            return Ok(Some(Record { line, row }));
        }
        self.has_all_names = true;
        Ok(None)
    }

    fn read_json(&mut self, line: &Line) -> Result<InputRow, String> {
        let object = Object::parse(as_str(&line.bytes)?)?;
        self.unmet_skips
            .retain(|skipped| !object.0.iter().any(|(name, _)| same_name(skipped, name)));
        let (row, left_out) = self.shape.read_json(&object)?;
        self.omissions.add(left_out, || format!("line {} of {}", line.number, self.text.name));
        Ok(row)
    }

    /// The decimal mark that the file's numbers have been read with, if they show one.
    pub fn decimal(&self) -> Option<Decimal> {
        self.csv_rows.as_ref()?.decimal()
    }

    /// What was read in a way that the user may not expect.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let omitted = self.omissions.warning(&self.shape.columns[self.shape.key_columns..]);
        let unmet = self.unmet_skips.iter().filter(|_| self.has_all_names).map(|name| {
            format!("--skip-columns {name:?} does nothing: {} has no such column", self.text.name)
        });
        self.csv_rows.iter().flat_map(CsvRows::warnings).chain(omitted).chain(unmet)
    }
}

/// All the rows of a file that is to be one request.
pub fn read_request(
    path: &Path,
    dialect: &Dialect,
    relation: &Relation,
    part: Part,
) -> Result<Vec<InputRow>> {
    let text = Source::open(path)?.text(dialect.encoding)?;
    let columns = (&*relation.name, &*relation.key, &*relation.value);
    let mut reader = RowReader::new(text, dialect, columns, part)?;
    let (mut rows, mut bytes) = (Vec::new(), 0);
    while let Some(Record { line, row }) = reader.next_record()? {
        let row = row?;
        bytes += row.value_bytes();
        rows.push(row);
        let fits = limits::REQUEST_ROWS.check(rows.len()).and(limits::REQUEST_BYTES.check(bytes));
        fits.map_err(|limit| too_large(reader.text.refuse(line.number, limit), part))?;
    }
    reader.warnings().for_each(warn);
    Ok(rows)
}

fn too_large(refusal: Failure, part: Part) -> Failure {
    refusal.and(match part {
        Part::Whole => "--file is one request; `kvctl import` takes a file of any size",
        Part::Key => "--file is one request; split the file",
    })
}
