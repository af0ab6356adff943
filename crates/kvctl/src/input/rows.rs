//! Records, read by the types of a relation's columns.

use std::path::Path;

use quorate_client::{Column, ColumnType, Mutation, Relation, Value};
use quorate_model::{self as model, limits, suggest};

use super::csv::Field;
use super::header::{self, Header};
use super::json::{self, Object};
use super::numbers::Numbers;
use super::text::{Line, Text, as_str};
use super::{Dialect, Source, same_name};
use crate::failure::{Failure, Result};
use crate::output::csv::without_guard;
use crate::output::{counted, warn};

const DELETE: &str = "$delete";
/// The lines in which to look for the decimal mark before the first row is read.
const SAMPLED_LINES: usize = 1000;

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
}

impl InputRow {
    pub fn into_mutation(self) -> Mutation {
        match self.value {
            Some(value) => Mutation::put(self.key, value),
            None => Mutation::delete(self.key),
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

    /// Reads an object of a file that has no flags of its own.
    pub fn from_json(relation: &Relation, object: &Object<'_>, part: Part) -> Result<Self, String> {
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

/// Where a field of the file goes.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Column(usize),
    Delete,
    Skipped,
    Unnamed,
}

struct Shape {
    relation: String,
    /// The key columns, and then the value columns.
    columns: Vec<Column>,
    key_columns: usize,
    part: Part,
    /// `None` for a command that has no flag to skip columns.
    skipped: Option<Vec<String>>,
}

impl Shape {
    fn new(
        relation: &str,
        key: &[Column],
        value: &[Column],
        part: Part,
        skipped: Option<Vec<String>>,
    ) -> Self {
        let relation = relation.to_owned();
        Self { relation, columns: [key, value].concat(), key_columns: key.len(), part, skipped }
    }

    fn places<'a>(&self, names: impl Iterator<Item = &'a str>) -> Result<Vec<Place>, String> {
        let mut places = Vec::new();
        for name in names {
            let place = self.place(name, places.len())?;
            if matches!(place, Place::Column(_) | Place::Delete) && places.contains(&place) {
                return Err(format!("column {name} is there twice"));
            }
            places.push(place);
        }
        Ok(places)
    }

    fn place(&self, name: &str, likely: usize) -> Result<Place, String> {
        let is_it = |column: &Column| same_name(&column.name, name);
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
            None if name.is_empty() => Ok(Place::Unnamed),
            None => {
                let hint = suggest(name, self.columns.iter().map(|column| column.name.as_str()));
                let name: String = name.chars().take(limits::NAME_BYTES.max).collect();
                let mut why = format!("{} has no column {name:?}; {hint}", self.relation);
                if self.skipped.is_some() {
                    why += &format!("\n  to leave it out, give --skip-columns {name:?}");
                }
                Err(why)
            }
        }
    }

    fn read_json(&self, object: &Object<'_>) -> Result<InputRow, String> {
        let places = self.places(object.0.iter().map(|member| member.0.as_str()))?;
        self.assemble(&places, |at, column| json::value(column, object.0[at].1))
    }

    /// Builds a row from `read`, which reads the field at a position as a column.
    fn assemble(
        &self,
        places: &[Place],
        mut read: impl FnMut(usize, &Column) -> Result<Value, String>,
    ) -> Result<InputRow, String> {
        let mut read = |at, column: &Column| {
            read(at, column).map_err(|why| format!("column {}: {why}", column.name))
        };
        let mut values = vec![Value::Null; self.columns.len()];
        let mut delete = self.part == Part::Key;
        for (at, place) in places.iter().enumerate() {
            match *place {
                Place::Column(index) => values[index] = read(at, &self.columns[index])?,
                Place::Delete => {
                    delete |=
                        read(at, &Column::new(DELETE, ColumnType::Bool))? == Value::Bool(true);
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
        let row = InputRow { key: values, value: (!delete).then_some(value) };
        limits::KEY_BYTES
            .check(encoded_key(&row.key).len())
            .and_then(|()| limits::RECORD_BYTES.check(row.value_bytes()))
            .map_err(|refusal| refusal.to_string())?;
        Ok(row)
    }
}

/// What it takes to read the fields of a CSV file.
struct Sheet {
    header: Header,
    places: Vec<Place>,
    cells: Cells,
}

struct Cells {
    numbers: Numbers,
    trim: bool,
    raw: bool,
    /// Text that kept spaces at its edges, though it was not in quotes.
    spaced: u64,
}

impl Cells {
    fn read(&mut self, field: &Field, kind: ColumnType) -> Result<Value, String> {
        let trimmed = field.text.trim();
        let unguarded = |text| if self.raw { text } else { without_guard(text) };
        let parsed = match kind {
            ColumnType::String => {
                let text = if self.trim && !field.quoted { trimmed } else { &field.text };
                if text.is_empty() && !field.quoted {
                    return Ok(Value::Null);
                }
                self.spaced += u64::from(!field.quoted && text != trimmed);
                kind.parse(unguarded(text))
            }
            ColumnType::Bytes if !field.is_blank() => kind.parse(unguarded(trimmed)),
            _ if trimmed.is_empty() => return Ok(Value::Null),
            ColumnType::Float => kind.parse(&self.numbers.plain(trimmed)?),
            ColumnType::Int => {
                let plain = self.numbers.plain(trimmed)?;
                kind.parse(plain.strip_suffix(".0").or(plain.strip_suffix(".00")).unwrap_or(&plain))
            }
            _ => kind.parse(trimmed),
        };
        parsed.map_err(|why| why.to_string())
    }
}

impl Sheet {
    fn new(header: Header, shape: &Shape, text: &mut Text, dialect: &Dialect) -> Result<Self> {
        let places = shape.places(header.names.iter().map(String::as_str));
        let places = places.map_err(|why| text.refuse(header.number(), why))?;
        for (index, column) in shape.columns.iter().enumerate() {
            if shape.part == Part::Whole
                && index >= shape.key_columns
                && !places.contains(&Place::Column(index))
            {
                warn(format!(
                    "{} has no column {}, so it is null in every row",
                    text.name, column.name
                ));
            }
        }
        let is_number = |place: &Place| matches!(*place, Place::Column(at) if matches!(shape.columns[at].kind, ColumnType::Float | ColumnType::Int));
        let lines = text.peek(SAMPLED_LINES)?;
        let records = lines.iter().filter_map(|line| header.syntax.split_line(line));
        let sample: Vec<String> = records
            .filter(|fields| header.check_width(fields).is_ok())
            .flat_map(|fields| fields.into_iter().zip(&places))
            .filter_map(|(field, place)| is_number(place).then(|| field.text.trim().to_owned()))
            .collect();
        let numbers = Numbers::new(dialect.decimal, header.syntax.delimiter, &sample);
        let cells = Cells { numbers, trim: dialect.trim, raw: dialect.raw, spaced: 0 };
        Ok(Self { header, places, cells })
    }

    fn read(&mut self, shape: &Shape, fields: &[Field]) -> Result<InputRow, String> {
        self.header.check_width(fields)?;
        let places = &self.places[..fields.len()];
        shape.assemble(places, |at, column| self.cells.read(&fields[at], column.kind))
    }
}

/// A row of the file, good or bad.
pub struct Record {
    pub line: Line,
    pub row: Result<InputRow>,
}

pub struct RowReader {
    pub text: Text,
    shape: Shape,
    /// `None` for JSON Lines.
    sheet: Option<Sheet>,
}

impl RowReader {
    pub fn new(
        mut text: Text,
        dialect: &Dialect,
        (relation, key, value): (&str, &[Column], &[Column]),
        part: Part,
    ) -> Result<Self> {
        let shape = Shape::new(relation, key, value, part, Some(dialect.skip_columns.clone()));
        let names: Vec<&str> = shape.columns.iter().map(|column| column.name.as_str()).collect();
        let (key, value) = names.split_at(key.len());
        let header = header::take(&mut text, dialect, key, value)?;
        let sheet = header.map(|header| Sheet::new(header, &shape, &mut text, dialect));
        Ok(Self { sheet: sheet.transpose()?, text, shape })
    }

    /// The header of a CSV file, as it was written.
    pub fn header(&self) -> Option<&Line> {
        self.sheet.as_ref()?.header.line.as_ref()
    }

    /// The next row that is not empty. An error means that the file can't be read any further.
    pub fn next_record(&mut self) -> Result<Option<Record>> {
        while let Some(mut line) = self.text.next_line()? {
            let row = match &mut self.sheet {
                None if line.bytes.trim_ascii().is_empty() => continue,
                None => as_str(&line.bytes)
                    .and_then(Object::parse)
                    .and_then(|object| self.shape.read_json(&object)),
                Some(sheet) => match sheet.header.syntax.complete(&mut line, &mut self.text)? {
                    Ok(fields) if fields.iter().all(Field::is_blank) => continue,
                    fields => fields.and_then(|fields| sheet.read(&self.shape, &fields)),
                },
            };
            let row = row.map_err(|why| self.text.refuse(line.number, why));
            return Ok(Some(Record { line, row }));
        }
        Ok(None)
    }

    /// Says what was read in a way that the user may not expect.
    pub fn finish(&self) {
        if let Some(Sheet { cells: Cells { spaced: spaced @ 1.., .. }, .. }) = self.sheet {
            let values = counted(spaced, "text value");
            warn(format!("kept the spaces around {values}; --trim removes them"));
        }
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
    reader.finish();
    Ok(rows)
}

fn too_large(refusal: Failure, part: Part) -> Failure {
    refusal.and(match part {
        Part::Whole => "--file is one request; `kvctl import` takes a file of any size",
        Part::Key => "--file is one request; split the file",
    })
}
