//! Printing: data to stdout, and everything else to stderr.

pub mod csv;
pub mod destination;
pub mod json;
mod rows;
mod table;
pub mod trace;
pub mod unconfirmed;

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, BufWriter, Stdout, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use quorate_client::Value;

pub use self::rows::{RowPrinter, expiry};
use self::table::Table;
use crate::failure::{Failure, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Table,
    #[value(alias = "jsonl")]
    Json,
    Csv,
}

/// Tells the user something that is not data.
pub fn say(message: impl Display) {
    let message = message.to_string();
    let lines: Vec<_> = message.split('\n').map(printable).collect();
    if cfg!(test) {
        // The test harness captures only this macro.
        return eprintln!("{}", lines.join("\n"));
    }
    // With stderr gone, there is nowhere left to complain.
    writeln!(io::stderr(), "{}", lines.join("\n")).ok();
}

pub fn warn(message: impl Display) {
    say(format!("warning: {message}"));
}

/// Prints data that is not a list of rows.
pub fn print_line(text: impl Display) -> Result {
    writeln!(io::stdout(), "{text}").map_err(Failure::of_stdout)
}

/// `1 row`, `2 rows`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A bar on stderr, if that is a terminal. Without a total, it only shows its message.
pub fn progress_bar(total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "{bar:30} {percent:>3}% {msg}, {eta} left"),
        None => (ProgressBar::no_length(), "{spinner} {msg}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Text with whatever could steer a terminal spelt out.
pub fn printable(text: &str) -> Cow<'_, str> {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return text.into();
    }
    let mut spelt = String::new();
    for c in text.chars() {
        if steers(c) { spelt.extend(c.escape_default()) } else { spelt.push(c) }
    }
    spelt.into()
}

/// A value as the text that its column's type reads back exactly. Null has none.
fn spell(value: &Value) -> Option<Cow<'_, str>> {
    Some(match value {
        Value::String(text) => text.into(),
        Value::Int(number) => number.to_string().into(),
        Value::Bytes(bytes) => BASE64_STANDARD.encode(bytes).into(),
        Value::Float(number) => format!("{number:?}").into(),
        Value::Bool(flag) => flag.to_string().into(),
        _ => return None,
    })
}

/// A count as a value to print.
pub fn number(count: u64) -> Value {
    Value::Int(count.try_into().unwrap_or(i64::MAX))
}

/// A list for a field that the printer is [`nesting`](Printer::nesting).
pub fn list_value(format: Format, items: Vec<String>) -> Value {
    match format {
        Format::Json => serde_json::Value::from(items).to_string().into(),
        _ => items.join(",").into(),
    }
}

/// Prints rows as they come, in flat memory.
pub struct Printer {
    out: BufWriter<Stdout>,
    format: Format,
    names: Vec<String>,
    /// The columns whose text is JSON itself.
    nested: Vec<String>,
    guard_formulas: bool,
    table: Table,
    started: bool,
    line: String,
}

impl Printer {
    pub fn new(format: Format, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let names: Vec<String> = names.into_iter().map(Into::into).collect();
        Self {
            out: BufWriter::with_capacity(64 << 10, io::stdout()),
            format,
            table: Table::new(&names),
            names,
            nested: Vec::new(),
            guard_formulas: true,
            started: false,
            line: String::new(),
        }
    }

    pub fn nesting(self, nested: &[&str]) -> Self {
        Self { nested: nested.iter().map(|&name| name.to_owned()).collect(), ..self }
    }

    pub fn row<'a>(&mut self, values: impl IntoIterator<Item = &'a Value>) -> Result {
        self.start();
        match self.format {
            Format::Table => self.table.push(values, &mut self.line),
            Format::Csv => csv::push_row(&mut self.line, values, self.guard_formulas),
            Format::Json => {
                let fields = self.names.iter().map(String::as_str).zip(values);
                json::push_object(&mut self.line, fields, &self.nested);
                self.line.push('\n');
            }
        }
        self.emit()
    }

    fn start(&mut self) {
        if !std::mem::replace(&mut self.started, true) && self.format == Format::Csv {
            let names: Vec<Value> = self.names.iter().map(Value::from).collect();
            csv::push_row(&mut self.line, &names, self.guard_formulas);
        }
    }

    fn emit(&mut self) -> Result {
        let written = self.out.write_all(self.line.as_bytes());
        self.line.clear();
        written.map_err(Failure::of_stdout)
    }

    pub fn finish(mut self) -> Result {
        self.start();
        if self.format == Format::Table {
            self.table.release(&mut self.line);
        }
        self.emit()?;
        self.out.flush().map_err(Failure::of_stdout)
    }

    /// Prints all of a short list.
    pub fn print<R: AsRef<[Value]>>(mut self, rows: impl IntoIterator<Item = R>) -> Result {
        rows.into_iter().try_for_each(|row| self.row(row.as_ref()))?;
        self.finish()
    }
}

/// Reports what a command did: as a sentence on stderr, or as data if JSON or CSV was asked for.
pub fn report(format: Format, sentence: impl Display, fields: &[(&str, Value)]) -> Result {
    if format == Format::Table {
        say(sentence);
        return Ok(());
    }
    let mut printer = Printer::new(format, fields.iter().map(|field| field.0));
    printer.row(fields.iter().map(|field| &field.1))?;
    printer.finish()
}
