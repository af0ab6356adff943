//! Choosing the columns of a new relation from every row of a file.
//!
//! A column gets a type other than string only if that loses nothing: 08123 stays text.

use quorate_client::{Column, ColumnType};
use quorate_model::limits;

use super::header::{self, Header};
use super::json::Object;
use super::text::{Text, as_str};
use super::{Decimal, Dialect, same_name};
use crate::failure::{Failure, Result};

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
#[derive(Clone)]
struct Fits {
    name: String,
    any: bool,
    int: bool,
    bool: bool,
    point: bool,
    comma: bool,
    shown: Option<Decimal>,
}

impl Fits {
    fn new(name: &str) -> Self {
        let name = name.to_owned();
        Self { name, any: false, int: true, bool: true, point: true, comma: true, shown: None }
    }

    fn see(&mut self, text: &str) {
        self.any = true;
        self.int = self.int && text.parse::<i64>().is_ok_and(|number| number.to_string() == text);
        self.bool = self.bool && ColumnType::Bool.parse(text).is_ok();
        self.point = self.point && is_float(text, Decimal::Point);
        self.comma = self.comma && is_float(text, Decimal::Comma);
        if self.point || self.comma {
            self.shown = self.shown.or_else(|| Decimal::shown_by(text));
        }
    }

    fn kind(&self, mark: Decimal) -> ColumnType {
        match self {
            Self { any: false, .. } => ColumnType::String,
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
    found.retain(|fits| !fits.name.is_empty() && fits.name != "$delete" && !is_skipped(&fits.name));
    // Where commas split the fields, "1,2" in quotes is as likely a list as a number.
    let commas_split = header.is_none_or(|header| header.syntax.delimiter == ',');
    let shows = |mark| {
        found.iter().any(|fits| fits.shown == Some(mark) && fits.kind(mark) == ColumnType::Float)
    };
    let comma = (!commas_split && shows(Decimal::Comma)).then_some(Decimal::Comma);
    let decimal = dialect.decimal.or(comma).or(shows(Decimal::Point).then_some(Decimal::Point));
    let mark = decimal.unwrap_or(Decimal::Point);

    let position = |found: &[Fits], name: &str| {
        found.iter().position(|fits| same_name(&fits.name, name)).ok_or_else(|| {
            let hint = quorate_model::suggest(name, found.iter().map(|fits| fits.name.as_str()));
            Failure::bad_input(format!("{} has no further column {name}; {hint}", text.name))
        })
    };
    let mut inferred = Inferred { key: Vec::new(), value: Vec::new(), decimal };
    for Named { name, kind } in key {
        let fits = found.remove(position(&found, name)?);
        let chosen = if fits.any && fits.int { ColumnType::Int } else { ColumnType::String };
        inferred.key.push(Column::new(name, kind.unwrap_or(chosen)));
    }
    inferred.value = found.iter().map(|fits| Column::new(&fits.name, fits.kind(mark))).collect();
    for column in typed {
        inferred.value[position(&found, &column.name)?] = column.clone();
    }
    Ok(inferred)
}

fn survey_csv(text: &mut Text, header: &Header) -> Result<Vec<Fits>> {
    let mut found: Vec<Fits> = header.names.iter().map(|name| Fits::new(name)).collect();
    while let Some(mut line) = text.next_line()? {
        let Ok(fields) = header.syntax.complete(&mut line, text)? else { continue };
        if header.check_width(&fields).is_ok() {
            let cells = fields.iter().map(|field| field.text.trim()).zip(&mut found);
            cells.filter(|(cell, _)| !cell.is_empty()).for_each(|(cell, fits)| fits.see(cell));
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
                fits.see(raw);
                fits.point = was_float && raw.starts_with(|c: char| c == '-' || c.is_ascii_digit());
            }
        }
    }
    first_fault.filter(|_| found.is_empty()).map_or(Ok(found), Err)
}
