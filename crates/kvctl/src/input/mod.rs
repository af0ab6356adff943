//! Users' files. Every command that reads one does so through here.
//!
//! `compression` gives a file's bytes, `text` decodes them from any encoding, `csv` and
//! `json_records` split that into records, and `rows` reads each by the types of a relation's columns.

mod compression;
mod csv;
mod csv_rows;
mod encoding;
mod header;
pub mod infer;
pub mod json;
mod json_records;
mod numbers;
mod omissions;
mod rows;
mod shape;
#[cfg(test)]
mod tests;
mod text;
mod words;

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use encoding_rs::Encoding;

use self::compression::Content;
pub use self::encoding::by_label as encoding_by_label;
pub use self::numbers::Decimal;
pub use self::omissions::Omissions;
pub use self::rows::{InputRow, Part, RowReader, encoded_key, read_request};
pub use self::text::Text;
use crate::failure::{Failure, Result};
use crate::output::warn;

/// The column that marks a row as a delete.
const DELETE: &str = "$delete";
/// The columns of `--meta`. The stamp is ignored in a file, since each write gets its own.
pub const TIMESTAMP: &str = "$timestamp";
pub const EXPIRES_AT: &str = "$expires_at";

/// The flags that settle what a file leaves open.
#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Reading the file")]
pub struct Dialect {
    /// The file's encoding, such as windows-1252, shift_jis or utf-16le [default: detected]
    #[arg(long, value_parser = encoding::by_label, value_name = "NAME")]
    pub encoding: Option<&'static Encoding>,
    /// The character between CSV fields, or "tab" [default: detected]
    #[arg(long, value_parser = delimiter, value_name = "CHAR")]
    pub delimiter: Option<char>,
    /// The decimal mark of numbers in CSV, as in 1,234.5 or 1.234,5 [default: detected]
    #[arg(long, value_name = "MARK")]
    pub decimal: Option<Decimal>,
    /// The names of the fields of a CSV file that has no header
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    pub columns: Vec<String>,
    /// Columns of the file to leave out
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    pub skip_columns: Vec<String>,
    /// A word that stands for null in CSV, such as '\N' or NA; it may be given several times
    #[arg(long = "null-word", value_name = "WORD", allow_negative_numbers = true)]
    pub null_words: Vec<String>,
    /// Take CSV rows that are short, whose missing fields are null, or that end in extra empty fields
    #[arg(long)]
    pub ragged: bool,
    /// Remove the spaces around CSV text that is not in quotes
    #[arg(long)]
    pub trim: bool,
    /// Take quotes in CSV as ordinary characters, as plain TSV does
    #[arg(long)]
    pub no_quotes: bool,
    /// Turn off the apostrophe that guards CSV text from being run as a formula
    #[arg(long)]
    pub raw: bool,
}

impl Dialect {
    /// For a command that was given no file. On a read, `--columns` looks like a choice of what to print.
    pub fn warn_without_file(&self) {
        let flags = [
            ("--encoding", self.encoding.is_some()),
            ("--delimiter", self.delimiter.is_some()),
            ("--decimal", self.decimal.is_some()),
            ("--columns", !self.columns.is_empty()),
            ("--skip-columns", !self.skip_columns.is_empty()),
            ("--null-word", !self.null_words.is_empty()),
            ("--ragged", self.ragged),
            ("--trim", self.trim),
            ("--no-quotes", self.no_quotes),
            ("--raw", self.raw),
        ];
        for (flag, _) in flags.into_iter().filter(|&(_, given)| given) {
            warn(format!("{flag} does nothing here: it says how to read the file of --file"));
        }
    }
}

fn delimiter(text: &str) -> Result<char, String> {
    match text {
        "tab" | "\\t" => Ok('\t'),
        _ => (text.parse().ok())
            .filter(|c: &char| {
                c.is_ascii() && !c.is_alphanumeric() && !matches!(c, '"' | '\r' | '\n')
            })
            .ok_or_else(|| "give one character, such as ';', or the word tab".to_owned()),
    }
}

/// Names of columns match whatever their case and edge spaces.
fn same_name(a: &str, b: &str) -> bool {
    let letters = |name| str::trim(name).chars().flat_map(char::to_lowercase);
    a == b || letters(a).eq(letters(b))
}

/// The text as one word of a shell's command line, for a flag that a message offers.
fn shell_word(text: &str) -> String {
    match text.chars().all(|c| c.is_alphanumeric() || "_-.,:/".contains(c)) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', "'\\''")),
    }
}

/// An open file, or stdin for `-`.
pub struct Source {
    /// What messages call it.
    pub name: String,
    file: Option<File>,
}

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Ok(Self { name: "stdin".to_owned(), file: None });
        }
        let name = path.display().to_string();
        match File::open(path) {
            Ok(_) if path.is_dir() => Err(Failure::bad_input(format!("{name} is a directory"))),
            Ok(file) => Ok(Self { name, file: Some(file) }),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(Failure::bad_input(format!("{name}: no such file")))
            }
            Err(error) => Err(Failure::of_file(name, &error)),
        }
    }

    /// Its size, unless it is a pipe.
    pub fn bytes(&self) -> Option<u64> {
        let metadata = self.file.as_ref()?.metadata().ok()?;
        metadata.is_file().then_some(metadata.len())
    }

    /// Copies a pipe to a temporary file, so that it can be read twice.
    pub fn rereadable(self) -> Result<Self> {
        if self.bytes().is_some() {
            return Ok(self);
        }
        let spool = || {
            let mut file = tempfile::tempfile()?;
            io::copy(&mut self.reader()?, &mut file)?;
            Ok(file)
        };
        let failed =
            |error| Failure::of_file(format!("copying {} to a temporary file", self.name), &error);
        Ok(Self { file: Some(spool().map_err(failed)?), name: self.name })
    }

    /// Reads it from the start. An earlier reader must be done.
    pub fn reader(&self) -> io::Result<Box<dyn Read>> {
        let Some(file) = &self.file else { return Ok(Box::new(io::stdin())) };
        let mut file = file.try_clone()?;
        if self.bytes().is_some() {
            file.rewind()?;
        }
        Ok(Box::new(file))
    }

    /// Refuses a compressed file that is cut short or damaged. Its checksum comes last, when wrong
    /// rows could have replaced right ones. A pipe can't be checked ahead.
    pub fn verify(&self) -> Result {
        if self.bytes().is_none() {
            return Ok(());
        }
        let reader = self.reader().map_err(|error| Failure::of_file(&self.name, &error))?;
        Content::new(&self.name, reader)?.verify()
    }

    pub fn text(&self, encoding: Option<&'static Encoding>) -> Result<Text> {
        let reader = self.reader().map_err(|error| Failure::of_file(&self.name, &error))?;
        Text::new(&self.name, reader, encoding)
    }
}
