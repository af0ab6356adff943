//! Going through a CSV file, to choose its decimal mark and the types of its columns.

use quorate_client::{Column, ColumnType};
use quorate_model::limits;

use super::csv_column::{CsvColumn, Mark};
use super::{Inferred, Role, Wanted};
use crate::failure::Result;
use crate::input::csv::{Field, Syntax};
use crate::input::header::Header;
use crate::input::text::{Line, Text};
use crate::input::{Decimal, words};

/// Every column of the file. It adds the mark and its remarks to `inferred`.
pub fn columns(
    text: &mut Text,
    header: &Header,
    wanted: &Wanted<'_>,
    inferred: &mut Inferred,
) -> Result<Vec<Column>> {
    let found = survey(text, header, wanted)?;
    let values = found.iter().filter(|column| matches!(wanted.role(&column.name), Role::Value));
    let mark = match wanted.dialect.decimal {
        Some(given) => Mark::Given(given),
        None => decimal_mark(values, header.syntax.delimiter, text)?,
    };
    inferred.decimal = mark.known();

    let choose = |column: &CsvColumn| {
        let (kind, remark) = match wanted.role(&column.name) {
            Role::Key => (column.key_type(), column.key_remark(mark, wanted)),
            Role::Value => (column.value_type(mark), column.value_remark(mark)),
            Role::Settled => (ColumnType::String, None),
        };
        inferred.remarks.extend(remark);
        Column::new(&column.name, kind)
    };
    Ok(found.iter().map(choose).collect())
}

fn survey(text: &mut Text, header: &Header, wanted: &Wanted<'_>) -> Result<Vec<CsvColumn>> {
    // Each column that is surveyed remembers some of its values.
    let kept: Vec<bool> = header.names.iter().map(|name| wanted.keeps(name)).collect();
    limits::COLUMNS.check(kept.iter().filter(|&&kept| kept).count())?;
    let mut found: Vec<_> = header.names.iter().map(|name| CsvColumn::new(name)).collect();
    while let Some(mut line) = text.next_line()? {
        let fields = match header.syntax.complete(&mut line, text)? {
            Ok(fields) if header.check_width(&fields).is_err() && is_footer(&fields, &found) => {
                continue;
            }
            Ok(fields) => fields,
            Err(_) => salvage(header, &line),
        };
        // A ragged row counts even if it is to be set aside, so that it can be imported later.
        // Where there is a value too many, there is no telling which belongs to which column.
        let Some(fields) = header.align(&fields) else { continue };
        if header.is_repeated_by(fields) {
            continue;
        }
        for ((field, column), &kept) in fields.iter().zip(&mut found).zip(&kept) {
            let cell = field.text.trim();
            // A key can't be null, so there a word in quotes is text.
            let is_null = words::is_null(field, &wanted.dialect.null_words)
                && !(field.quoted && matches!(wanted.role(&column.name), Role::Key));
            if kept && !cell.is_empty() && !is_null {
                column.see(cell, line.number);
            }
        }
    }
    Ok(found)
}

/// A line such as `(3 rows)`, `# comment` or `Total,5`, which will never be mended into a row.
fn is_footer(fields: &[Field], columns: &[CsvColumn]) -> bool {
    let mut cells = fields.iter().map(|field| field.text.trim()).zip(columns);
    let Some((text, column)) = cells.find(|(text, _)| !text.is_empty()) else { return false };
    fields.len() == 1 && (text.contains(' ') || !text.starts_with(char::is_alphanumeric))
        || words::is_comment(text)
        || words::is_label(text) && column.is_all_numeric()
}

/// The fields of a record with a stray quote or byte, of which those that have it are left empty.
fn salvage(header: &Header, record: &Line) -> Vec<Field> {
    let record = String::from_utf8_lossy(&record.bytes);
    let split = [header.syntax, Syntax { quotes: false, ..header.syntax }]
        .into_iter()
        .find_map(|syntax| syntax.fields(&record));
    let mut fields = split.filter(|fields| fields.len() == header.names.len()).unwrap_or_default();
    for field in &mut fields {
        if field.text.contains(['"', char::REPLACEMENT_CHARACTER]) {
            field.text.clear();
        }
    }
    fields
}

fn decimal_mark<'a>(
    mut columns: impl Iterator<Item = &'a CsvColumn> + Clone,
    delimiter: char,
    text: &Text,
) -> Result<Mark> {
    let shows = |mark| columns.clone().any(|column| column.shows(mark));
    // Where commas split the fields, "1,2" in quotes is as likely a list as a number.
    if delimiter != ',' && shows(Decimal::Comma) {
        return Ok(Mark::Shown(Decimal::Comma));
    }
    if shows(Decimal::Point) {
        return Ok(Mark::Shown(Decimal::Point));
    }
    match columns.find_map(CsvColumn::ambiguous).filter(|_| delimiter == ';') {
        None => Ok(Mark::Unknown),
        Some(number) => {
            let why = format!(
                "{:?} could be a fraction or thousands; give --decimal point or --decimal comma",
                number.text
            );
            Err(text.refuse(number.line, why))
        }
    }
}
