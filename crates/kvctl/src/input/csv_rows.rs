//! The fields of a CSV file, read by the types of their columns.

use quorate_client::{ColumnType, Value};

use super::csv::Field;
use super::header::Header;
use super::numbers::{Numbers, without_zero_fraction};
use super::shape::{Place, Shape};
use super::text::{Line, Text};
use super::{Decimal, Dialect, InputRow, Part, words};
use crate::failure::Result;
use crate::output::csv::without_guard;
use crate::output::{counted, warn};

/// The lines in which to look for the decimal mark before the first row is read.
const SAMPLED_LINES: usize = 1000;

pub struct CsvRows {
    pub header: Header,
    places: Vec<Place>,
    cells: Cells,
    /// The first record of several lines that could each be a row.
    merged_at: Option<u64>,
    /// The first row that was read, though it has only the header's names.
    repeated_at: Option<u64>,
    /// How many rows were short, and the first of them.
    short: Option<(u64, u64)>,
}

struct Cells {
    numbers: Numbers,
    trim: bool,
    raw: bool,
    null_words: Vec<String>,
    /// Text that is PostgreSQL's word for null, where the user named no such word.
    likely_nulls: u64,
    /// Text that kept spaces at its edges, though it was not in quotes.
    spaced: u64,
}

impl Cells {
    fn read(&mut self, field: &Field, kind: ColumnType, is_key: bool) -> Result<Value, String> {
        let trimmed = field.text.trim();
        // Quotes are how text that spells the word for null is told from null.
        let is_quoted_text = field.quoted && matches!(kind, ColumnType::String | ColumnType::Bytes);
        if !is_quoted_text && words::is_null(field, &self.null_words) {
            return match is_key {
                true => Err(format!("{trimmed} stands for null, and a key column can't be null")),
                false => Ok(Value::Null),
            };
        }
        // Among booleans, a word such as "no" is more likely meant as one.
        let may_be_null = || match kind {
            _ if is_key || is_quoted_text => false,
            ColumnType::Bool | ColumnType::Json => words::is_common_null(trimmed),
            _ => words::may_be_null(trimmed),
        };
        let value = self.parse(field, kind).map_err(|why| match may_be_null() {
            true => format!("{why}; if it stands for null, give {}", words::null_flag(trimmed)),
            false => why,
        })?;
        let is_likely_null = !is_key && !field.quoted && trimmed == words::POSTGRES_NULL;
        self.likely_nulls += u64::from(is_likely_null && self.null_words.is_empty());
        Ok(value)
    }

    fn parse(&mut self, field: &Field, kind: ColumnType) -> Result<Value, String> {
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
            ColumnType::Json => {
                kind.parse(unguarded(if field.quoted { &field.text } else { trimmed }))
            }
            ColumnType::Float => kind.parse(&self.numbers.plain(trimmed)?),
            ColumnType::Int => kind.parse(without_zero_fraction(&self.numbers.plain(trimmed)?)),
            ColumnType::Bool => {
                words::short_bool(trimmed).map_or_else(|| kind.parse(trimmed), |b| Ok(b.into()))
            }
            _ => kind.parse(trimmed),
        };
        parsed.map_err(|why| why.to_string())
    }
}

impl CsvRows {
    pub fn new(header: Header, shape: &Shape, text: &mut Text, dialect: &Dialect) -> Result<Self> {
        let places = shape.places(header.names.iter().map(String::as_str));
        let places = places.map_err(|why| text.refuse(header.number(), why))?;
        for (index, column) in shape.columns.iter().enumerate() {
            if shape.part == Part::Whole
                && index >= shape.key_columns
                && shape.is_left_out(index, &places)
            {
                warn(format!(
                    "{} has no column {}, so it is null in every row",
                    text.name, column.name
                ));
            }
        }
        let is_number = |place: &Place| matches!(*place, Place::Column(at) if matches!(shape.columns[at].kind, ColumnType::Float | ColumnType::Int));
        let lines = text.peek(SAMPLED_LINES)?;
        let sample: Vec<String> = (header.syntax.records(&lines))
            .filter(|fields| header.check_width(fields).is_ok())
            .flat_map(|fields| fields.into_iter().zip(&places))
            .filter(|(field, _)| !words::is_null(field, &dialect.null_words))
            .filter_map(|(field, place)| is_number(place).then(|| field.text.trim().to_owned()))
            .collect();
        let numbers = Numbers::new(dialect.decimal, header.syntax.delimiter, &sample);
        let cells = Cells {
            numbers,
            trim: dialect.trim,
            raw: dialect.raw,
            null_words: dialect.null_words.clone(),
            likely_nulls: 0,
            spaced: 0,
        };
        Ok(Self { header, places, cells, merged_at: None, repeated_at: None, short: None })
    }

    pub fn read(
        &mut self,
        shape: &Shape,
        record: &Line,
        fields: &[Field],
    ) -> Result<InputRow, String> {
        let fields = self.header.check_width(fields)?;
        if self.merged_at.is_none() && self.may_be_several_rows(record, fields) {
            self.merged_at = Some(record.number);
        }
        let places = &self.places[..fields.len()];
        let row = shape.assemble(places, |at, column| {
            let is_key = matches!(places[at], Place::Column(index) if index < shape.key_columns);
            self.cells.read(&fields[at], column.kind, is_key)
        });
        // Where every column is text, it could be a real row.
        if self.header.is_repeated_by(fields) {
            row.as_ref().map_err(|_| "it repeats the header; remove it")?;
            self.repeated_at.get_or_insert(record.number);
        }
        if row.as_ref().is_ok_and(|row| row.value.is_some()) && self.header.is_wider_than(fields) {
            self.short.get_or_insert((0, record.number)).0 += 1;
        }
        row
    }

    /// Quotes that were meant as text, such as ditto marks, can pair up across lines.
    fn may_be_several_rows(&self, record: &Line, fields: &[Field]) -> bool {
        let spans_lines = |field: &Field| field.quoted && field.text.contains(['\n', '\r']);
        fields.len() > 1
            && fields.iter().any(spans_lines)
            && (String::from_utf8_lossy(&record.bytes).split(['\n', '\r']))
                .filter(|line| !line.is_empty())
                .all(|line| line.split(self.header.syntax.delimiter).count() == fields.len())
    }

    pub fn decimal(&self) -> Option<Decimal> {
        self.cells.numbers.mark()
    }

    /// What was read in a way that the user may not expect.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let spaced = (self.cells.spaced > 0).then(|| {
            let values = counted(self.cells.spaced, "text value");
            format!("kept the spaces around {values}; --trim removes them")
        });
        let merged = self.merged_at.map(|line| {
            format!(
                "quotes on line {line} join lines that could each be a row; if quotes are ordinary text, give --no-quotes"
            )
        });
        let repeated = (self.repeated_at).map(|line| {
            format!("line {line} has the names of the columns, and was taken for a row")
        });
        let short = self.short.map(|(rows, line)| {
            let rows = counted(rows, "short row");
            format!("filled {rows} with nulls, starting on line {line}")
        });
        let nulls = (self.cells.likely_nulls > 0).then(|| {
            let (word, values) = (words::POSTGRES_NULL, counted(self.cells.likely_nulls, "value"));
            let flag = words::null_flag(word);
            format!("kept {word} as text in {values}; if it stands for null, give {flag}")
        });
        [spaced, merged, repeated, short, nulls, self.cells.numbers.warning()].into_iter().flatten()
    }
}
