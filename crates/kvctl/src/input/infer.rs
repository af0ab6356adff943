//! Choosing the columns of a new relation from every row of a file.
//!
//! A column gets a type other than string only if that loses nothing: 08123 stays text.

use quorate_client::{Column, ColumnType};
use quorate_model::limits;

use super::header::{self, Header};
use super::json::Object;
use super::text::{Text, as_str};
use super::{DELETE, Decimal, Dialect, EXPIRES_AT, TIMESTAMP, same_name};
use crate::failure::{Failure, Result};
use crate::output::say;

/// A float keeps this many digits of any number, and a few more of those that it printed itself.
const SAFE_DIGITS: usize = 15;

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

pub struct Inferred {
    pub key: Vec<Column>,
    pub value: Vec<Column>,
    /// The mark by which the float columns were chosen, if they show one.
    pub decimal: Option<Decimal>,
}

/// The types that every value of a column has fitted so far.
#[derive(Default)]
struct Fits {
    name: String,
    values: u64,
    int: bool,
    bool: bool,
    point: bool,
    comma: bool,
    shown: Option<Decimal>,
    /// Some value is an array or an object.
    json: bool,
    /// How many values look like numbers at a glance.
    numeric: u64,
    /// The first value that ruled out a number, and its line.
    spoiler: Option<(String, u64)>,
    /// A value that is another number under each decimal mark, and its line.
    ambiguous: Option<(String, u64)>,
}

impl Fits {
    fn new(name: &str) -> Self {
        let name = name.to_owned();
        Self { name, int: true, bool: true, point: true, comma: true, ..Self::default() }
    }

    fn see(&mut self, text: &str, line: u64) {
        let example = || Some((text.chars().take(40).collect(), line));
        self.values += 1;
        self.numeric += u64::from(text.bytes().all(|byte| b"0123456789-.,".contains(&byte)));
        self.int = self.int && text.parse::<i64>().is_ok_and(|number| number.to_string() == text);
        self.bool = self.bool && ColumnType::Bool.parse(text).is_ok();
        self.point = self.point && is_float(text, Decimal::Point);
        self.comma = self.comma && is_float(text, Decimal::Comma);
        if !(self.int || self.point || self.comma) {
            self.spoiler = self.spoiler.take().or_else(example);
        } else if self.shown.is_none() && text.contains(['.', ',']) {
            self.shown = Decimal::shown_by(text);
            self.ambiguous = example();
        }
    }

    /// Says why a column of mostly numbers is text.
    fn explain(&self) {
        if let Some((text, line)) = self.spoiler.as_ref().filter(|_| self.numeric * 2 > self.values)
        {
            say(format!("note: {} is text because of {text:?} on line {line}", self.name));
        }
    }

    fn kind(&self, mark: Decimal) -> ColumnType {
        match self {
            Self { values: 0, .. } => ColumnType::String,
            Self { json: true, .. } => ColumnType::Json,
            Self { int: true, .. } => ColumnType::Int,
            Self { bool: true, .. } => ColumnType::Bool,
            Self { point: true, .. } if mark == Decimal::Point => ColumnType::Float,
            Self { comma: true, .. } if mark == Decimal::Comma => ColumnType::Float,
            _ => ColumnType::String,
        }
    }
}

fn is_float(text: &str, mark: Decimal) -> bool {
    // Digits in groups with no decimal mark may be a telephone number or an address.
    let has_mark = text.contains(if mark == Decimal::Point { '.' } else { ',' });
    let Some(plain) = mark.plain(text).filter(|plain| has_mark || plain == text) else {
        return false;
    };
    let Some(number) = ColumnType::Float.parse(&plain).ok().and_then(|value| value.as_float())
    else {
        return false;
    };
    let unsigned = plain.strip_prefix('-').unwrap_or(&plain);
    let digits = |text: &str| {
        let mantissa = text.split(['e', 'E']).next().unwrap_or_default();
        mantissa.replace(['.', '-'], "").trim_matches('0').to_owned()
    };
    let looks_like_a_code = matches!(unsigned.as_bytes(), [b'+', ..] | [b'0', b'0'..=b'9', ..])
        || unsigned.contains(['e', 'E']) && !unsigned.contains(['.', '+', '-'])
        || unsigned.len() > SAFE_DIGITS && !unsigned.contains(['.', 'e', 'E']);
    let written = digits(unsigned);
    !looks_like_a_code
        && (written.len() <= SAFE_DIGITS || written == digits(&format!("{number:e}")))
}

/// Reads the whole file. Bad rows are passed over here, and reported by the import.
pub fn columns(
    mut text: Text,
    dialect: &Dialect,
    key: &[Named],
    typed: &[Column],
) -> Result<Inferred> {
    text.quiet = true;
    let names: Vec<&str> = key.iter().map(|column| column.name.as_str()).collect();
    let header = header::take(&mut text, dialect, &names, &[])?;
    let mut found = match &header {
        Some(header) => survey_csv(&mut text, header)?,
        None => survey_json(&mut text)?,
    };
    let is_skipped = |name: &str| dialect.skip_columns.iter().any(|other| same_name(other, name));
    found.retain(|fits| {
        !fits.name.is_empty()
            && ![DELETE, TIMESTAMP, EXPIRES_AT].contains(&&*fits.name)
            && !is_skipped(&fits.name)
    });
    if found.is_empty() {
        return Err(Failure::bad_input(format!(
            "{} has no columns to make a relation from",
            text.name
        )));
    }
    let delimiter = header.map_or(',', |header| header.syntax.delimiter);
    let is_chosen = |fits: &&Fits| {
        let mut named =
            names.iter().copied().chain(typed.iter().map(|column| column.name.as_str()));
        !named.any(|name| same_name(name, &fits.name))
    };
    let decimal = match dialect.decimal {
        None => decimal_mark(found.iter().filter(is_chosen), delimiter, &text)?,
        given => given,
    };
    let mark = decimal.unwrap_or(Decimal::Point);
    found
        .iter()
        .filter(is_chosen)
        .filter(|fits| fits.kind(mark) == ColumnType::String)
        .for_each(Fits::explain);

    let position = |found: &[Fits], name: &str| {
        found.iter().position(|fits| same_name(&fits.name, name)).ok_or_else(|| {
            let hint = quorate_model::suggest(name, found.iter().map(|fits| fits.name.as_str()));
            Failure::bad_input(format!(
                "{} has no column {name}, or it is named twice; {hint}",
                text.name
            ))
        })
    };
    let mut inferred = Inferred { key: Vec::new(), value: Vec::new(), decimal };
    for Named { name, kind } in key {
        let fits = found.remove(position(&found, name)?);
        let chosen = if fits.values > 0 && fits.int { ColumnType::Int } else { ColumnType::String };
        if kind.is_none() {
            fits.explain();
        }
        inferred.key.push(Column::new(name, kind.unwrap_or(chosen)));
    }
    inferred.value = found.iter().map(|fits| Column::new(&fits.name, fits.kind(mark))).collect();
    for column in typed {
        inferred.value[position(&found, &column.name)?] = column.clone();
    }
    Ok(inferred)
}

fn decimal_mark<'a>(
    columns: impl Iterator<Item = &'a Fits> + Clone,
    delimiter: char,
    text: &Text,
) -> Result<Option<Decimal>> {
    let shows =
        |mark| columns.clone().any(|f| f.shown == Some(mark) && f.kind(mark) == ColumnType::Float);
    // Where commas split the fields, "1,2" in quotes is as likely a list as a number.
    if delimiter != ',' && shows(Decimal::Comma) {
        return Ok(Some(Decimal::Comma));
    }
    if shows(Decimal::Point) {
        return Ok(Some(Decimal::Point));
    }
    let mut numeric = columns.filter(|fits| delimiter == ';' && (fits.point || fits.comma));
    numeric.find_map(|fits| fits.ambiguous.as_ref()).map_or(Ok(None), |(number, line)| {
        let why = format!(
            "{number:?} could be a fraction or thousands; give --decimal point or --decimal comma"
        );
        Err(text.refuse(*line, why))
    })
}

fn survey_csv(text: &mut Text, header: &Header) -> Result<Vec<Fits>> {
    let mut found: Vec<Fits> = header.names.iter().map(|name| Fits::new(name)).collect();
    while let Some(mut line) = text.next_line()? {
        let Ok(fields) = header.syntax.complete(&mut line, text)? else { continue };
        if header.check_width(&fields).is_ok() && !header.is_repeated_by(&fields) {
            let cells = fields.iter().map(|field| field.text.trim()).zip(&mut found);
            cells
                .filter(|(cell, _)| !cell.is_empty())
                .for_each(|(cell, fits)| fits.see(cell, line.number));
        }
    }
    Ok(found)
}

fn survey_json(text: &mut Text) -> Result<Vec<Fits>> {
    let mut found: Vec<Fits> = Vec::new();
    let mut first_fault = None;
    while let Some(line) = text.next_line()? {
        let object = match as_str(&line.bytes).and_then(Object::parse) {
            Ok(object) => object,
            Err(_) if line.bytes.trim_ascii().is_empty() => continue,
            Err(why) => {
                first_fault.get_or_insert_with(|| text.refuse(line.number, why));
                continue;
            }
        };
        for (name, raw) in object.0 {
            let at =
                found.iter().position(|fits| same_name(&fits.name, &name)).unwrap_or_else(|| {
                    found.push(Fits::new(name.trim()));
                    found.len() - 1
                });
            limits::COLUMNS.check(found.len())?;
            let (fits, raw) = (&mut found[at], raw.get());
            // Text keeps its quotes here, so it fits no other type. JSON's numbers are never codes.
            let was_float = fits.point;
            if raw != "null" {
                fits.see(raw, line.number);
                fits.json |= raw.starts_with(['[', '{']);
                fits.point = was_float && raw.starts_with(|c: char| c == '-' || c.is_ascii_digit());
            }
        }
    }
    first_fault.filter(|_| found.is_empty()).map_or(Ok(found), Err)
}
