//! Splitting CSV into fields. The csv crate can't tell `""` from an empty field, and we must.

use super::text::{LONGEST_RECORD_BYTES, Line, Text, as_str};
use crate::failure::Result;

#[derive(Clone, Copy)]
pub struct Syntax {
    pub delimiter: char,
    pub quotes: bool,
    /// Whether the file puts a space after each delimiter.
    pub padded: bool,
}

#[derive(Debug, PartialEq)]
pub struct Field {
    pub text: String,
    pub quoted: bool,
}

impl Field {
    pub fn is_blank(&self) -> bool {
        !self.quoted && self.text.trim().is_empty()
    }
}

enum Fault {
    OpenQuote,
    AfterQuote { field: usize },
}

impl Syntax {
    /// The sound record that the first of these lines starts, with the lines that it takes.
    pub fn first_record(self, lines: &[Line]) -> Option<(Vec<Field>, &[Line])> {
        let mut record = String::new();
        for (at, line) in lines.iter().enumerate() {
            record.push_str(as_str(&line.bytes).ok()?);
            match self.split(&record) {
                Err(Fault::OpenQuote) => {}
                split => return Some((split.ok()?, &lines[..=at])),
            }
        }
        None
    }

    /// The sound records among some lines, without the empty ones.
    pub fn records(self, lines: &[Line]) -> impl Iterator<Item = Vec<Field>> {
        let mut record = String::new();
        lines.iter().filter_map(move |line| {
            let stays_open = !record.is_empty() && !line.bytes.contains(&b'"');
            record.push_str(&String::from_utf8_lossy(&line.bytes));
            let split = if stays_open { Err(Fault::OpenQuote) } else { self.split(&record) };
            if !matches!(split, Err(Fault::OpenQuote)) {
                record.clear();
            }
            split.ok().filter(|fields| !fields.iter().all(Field::is_blank))
        })
    }

    fn split(self, record: &str) -> Result<Vec<Field>, Fault> {
        let record = record.strip_suffix('\n').unwrap_or(record);
        let mut rest = record.strip_suffix('\r').unwrap_or(record);
        let is_padding = |c: char| c == ' ' && self.delimiter != ' ';
        let mut fields = Vec::new();
        loop {
            let unpadded = rest.trim_start_matches(is_padding);
            if let Some(inside) = unpadded.strip_prefix('"').filter(|_| self.quotes) {
                let (text, after) = unquote(inside).ok_or(Fault::OpenQuote)?;
                fields.push(Field { text, quoted: true });
                rest = after.trim_start_matches(is_padding);
            } else {
                let start = if self.padded { unpadded } else { rest };
                let (text, after) =
                    start.split_at(start.find(self.delimiter).unwrap_or(start.len()));
                fields.push(Field { text: text.to_owned(), quoted: false });
                rest = after;
            }
            if rest.is_empty() {
                return Ok(fields);
            }
            let field = fields.len();
            rest = rest.strip_prefix(self.delimiter).ok_or(Fault::AfterQuote { field })?;
        }
    }

    /// Splits the record that starts with `record`, and adds to it any further lines that it takes.
    /// The inner error makes a bad row. The outer one leaves no way to tell where the next row starts.
    pub fn complete(
        self,
        record: &mut Line,
        text: &mut Text,
    ) -> Result<Result<Vec<Field>, String>> {
        loop {
            let split = self.split(&String::from_utf8_lossy(&record.bytes));
            match split {
                Ok(fields) => return Ok(as_str(&record.bytes).map(|_| fields)),
                Err(Fault::AfterQuote { field }) => {
                    return Ok(Err(format!(
                        "field {field} goes on after its closing quote; write a quote inside quotes twice, or give --no-quotes"
                    )));
                }
                Err(Fault::OpenQuote) => extend_past_quote(record, text)?,
            }
        }
    }
}

/// Adds lines up to one that closes the open quote.
fn extend_past_quote(record: &mut Line, text: &mut Text) -> Result {
    while record.bytes.len() <= LONGEST_RECORD_BYTES
        && let Some(line) = text.next_line()?
    {
        record.bytes.extend_from_slice(&line.bytes);
        if unquote(&String::from_utf8_lossy(&line.bytes)).is_some() {
            return Ok(());
        }
    }
    let why = "a quote is never closed; close it, or give --no-quotes if quotes are ordinary text";
    Err(text.refuse(record.number, why))
}

/// The text up to the closing quote, and what follows that.
fn unquote(mut rest: &str) -> Option<(String, &str)> {
    let mut text = String::new();
    loop {
        let (run, after) = rest.split_once('"')?;
        text.push_str(run);
        let Some(after) = after.strip_prefix('"') else { return Some((text, after)) };
        text.push('"');
        rest = after;
    }
}
