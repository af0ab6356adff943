//! Splitting CSV into fields. The csv crate can't tell `""` from an empty field, and we must.

use super::text::{LONGEST_RECORD_BYTES, Line, MOST_FIELDS, Text, as_str};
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
    TooManyFields,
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

    /// The fields of a record, if it is sound.
    pub fn fields(self, record: &str) -> Option<Vec<Field>> {
        self.split(record).ok()
    }

    fn split(self, record: &str) -> Result<Vec<Field>, Fault> {
        let record = record.strip_suffix('\n').unwrap_or(record);
        let mut rest = record.strip_suffix('\r').unwrap_or(record);
        let is_padding = |c: char| c == ' ' && self.delimiter != ' ';
        let (mut fields, mut count) = (Vec::new(), 0);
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
            count += 1;
            // Where quotes follow, they are gone through, since they decide where the record ends.
            if count == MOST_FIELDS + 1 && !rest.contains('"') {
                return Err(Fault::TooManyFields);
            }
            fields.truncate(MOST_FIELDS);
            if rest.is_empty() {
                return if count > MOST_FIELDS { Err(Fault::TooManyFields) } else { Ok(fields) };
            }
            rest = rest.strip_prefix(self.delimiter).ok_or(Fault::AfterQuote { field: count })?;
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
                Err(Fault::TooManyFields) => {
                    return Ok(Err(format!("it has more than {MOST_FIELDS} fields")));
                }
                Err(Fault::OpenQuote) => self.extend_past_quote(record, text)?,
            }
        }
    }

    /// Adds lines up to one that leaves no quote open. Each is judged by itself, since splitting the
    /// whole record again for each would take quadratic time.
    fn extend_past_quote(self, record: &mut Line, text: &mut Text) -> Result {
        while record.bytes.len() <= LONGEST_RECORD_BYTES
            && let Some(line) = text.next_line()?
        {
            record.bytes.extend_from_slice(&line.bytes);
            let in_quotes = || format!("\"{}", String::from_utf8_lossy(&line.bytes));
            if line.bytes.contains(&b'"')
                && !matches!(self.split(&in_quotes()), Err(Fault::OpenQuote))
            {
                return Ok(());
            }
        }
        let fault = match record.bytes.len() {
            ..=LONGEST_RECORD_BYTES => "a quote is never closed",
            _ => "a quote is still open at the limit on a request (16 MiB)",
        };
        let why = format!("{fault}; close it, or give --no-quotes if quotes are ordinary text");
        Err(text.refuse(record.number, why))
    }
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
