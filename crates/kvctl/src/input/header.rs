//! Telling JSON from CSV, and finding the header and the delimiter of the latter.

use std::cmp::Reverse;

use quorate_model::closest;

use super::csv::{Field, Syntax};
use super::json::Object;
use super::json_records;
use super::text::{Line, Text, as_str};
use super::{Dialect, same_name, words};
use crate::failure::{Failure, Result};
use crate::output::csv::without_guard;
use crate::output::{counted, say, warn};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// How far down a header may be, below a title and the like.
const SEARCHED_LINES: usize = 30;

pub struct Header {
    pub syntax: Syntax,
    /// Empty for a column without a name, as a delimiter at the end of each line makes.
    pub names: Vec<String>,
    /// `None` if the names were given as a flag.
    pub line: Option<Line>,
    /// Later than its first line if a name is wrapped.
    last_line: u64,
    /// Whether rows may be short, or end in extra empty fields.
    ragged: bool,
}

/// Takes the header off a CSV file. JSON has none, and neither has an empty file.
///
/// The header is the line that names all of `key`, and the most of `other`. A title may do so too,
/// but the rows below don't line up with it.
pub fn take(
    text: &mut Text,
    dialect: &Dialect,
    key: &[&str],
    other: &[&str],
) -> Result<Option<Header>> {
    let may_be_json = dialect.delimiter.is_none() && dialect.columns.is_empty();
    // An array may be one line, too long to peek at.
    if may_be_json && text.start().is_some_and(json_records::is_array) {
        return Ok(None);
    }
    let lines = text.peek(SEARCHED_LINES)?;
    let Some(first) = lines.iter().find(|line| !line.bytes.trim_ascii().is_empty()) else {
        return Ok(None);
    };
    if may_be_json && is_json(&text.name, first) {
        return Ok(None);
    }
    let delimiters = dialect.delimiter.or_else(|| declared_delimiter(first));
    let delimiters = delimiters.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
    if !dialect.columns.is_empty() {
        if !text.quiet && as_str(&first.bytes).and_then(Object::parse).is_ok() {
            warn(format!(
                "--columns names the fields of CSV, so {} is read as CSV; leave it out for JSON Lines",
                text.name
            ));
        }
        return given(text, &lines, delimiters, dialect).map(Some);
    }
    let candidates = (0..lines.len()).map(|at| &lines[at..]).flat_map(|rest| {
        delimiters.iter().filter_map(move |&delimiter| Header::parse(rest, delimiter, dialect))
    });
    let rank = |header: &Header| {
        let keys = header.count(key);
        Reverse((
            keys == key.len(),
            keys + header.count(other),
            (keys == key.len()).then(|| header.confirmed_width(&lines)),
            Reverse(header.number()),
            header.names.len(),
        ))
    };
    let header = match candidates.min_by_key(rank) {
        Some(header) if header.count(key) == key.len() => header,
        nearest => return Err(not_found(text, first, nearest.as_ref(), key)),
    };
    let above = lines.iter().take_while(|line| line.number < header.number());
    let skipped = above.filter(|line| line.bytes.iter().any(u8::is_ascii_alphanumeric)).count();
    if skipped > 0 && !text.quiet {
        let (skipped, number) = (counted(skipped as u64, "line"), header.number());
        say(format!("note: skipped {skipped} above the header, which is line {number}"));
    }
    for _ in 0..header.last_line {
        text.next_line()?;
    }
    Ok(Some(header))
}

fn is_json(name: &str, first: &Line) -> bool {
    let start = first.bytes.trim_ascii();
    let after_bracket = start.strip_prefix(b"[").map(<[u8]>::trim_ascii);
    let name = name.to_lowercase();
    let name = name.strip_suffix(".gz").or(name.strip_suffix(".zst")).unwrap_or(&name);
    start.starts_with(b"{")
        || after_bracket.is_some_and(|rest| rest.is_empty() || rest.starts_with(b"{"))
        || [".json", ".jsonl", ".ndjson"].iter().any(|end| name.ends_with(end))
            && !start.first().is_some_and(|&byte| byte.is_ascii_alphabetic() || byte == b'"')
}

/// Excel's `sep=;` line.
fn declared_delimiter(first: &Line) -> Option<char> {
    let declared =
        as_str(&first.bytes).ok()?.trim_end_matches(['\r', '\n']).strip_prefix("sep=")?;
    declared.parse().ok()
}

/// Without a header, the delimiter is the one under which the most rows have a field for each name.
fn given(text: &Text, lines: &[Line], delimiters: &[char], dialect: &Dialect) -> Result<Header> {
    let names: Vec<String> = dialect.columns.iter().map(|name| name.trim().to_owned()).collect();
    let fits = |fields: &Vec<Field>| match fields.get(names.len()..) {
        Some(extra) => extra.is_empty() || dialect.ragged && are_empty(extra),
        // Under a wrong delimiter, every line is a short row of one field.
        None => dialect.ragged && fields.len() > 1,
    };
    let rank = |&delimiter: &char| {
        let syntax = Syntax { delimiter, quotes: !dialect.no_quotes, padded: false };
        (syntax.records(lines).filter(fits).count(), syntax)
    };
    let mut ranked: Vec<_> = delimiters.iter().map(rank).collect();
    ranked.sort_by_key(|&(fitting, _)| Reverse(fitting));
    match ranked[..] {
        [(most @ 1.., first), (as_many, second), ..] if most == as_many && names.len() > 1 => {
            let (first, second) = (first.delimiter, second.delimiter);
            Err(Failure::bad_input(format!(
                "the fields of {} could be split at {first:?} or at {second:?}; give --delimiter",
                text.name
            )))
        }
        _ => Ok(Header {
            syntax: ranked[0].1,
            names,
            line: None,
            last_line: 0,
            ragged: dialect.ragged,
        }),
    }
}

fn are_empty(fields: &[Field]) -> bool {
    fields.iter().all(|field| field.text.trim().is_empty())
}

fn not_found(text: &Text, first: &Line, nearest: Option<&Header>, key: &[&str]) -> Failure {
    let line = nearest.and_then(|header| header.line.as_ref()).unwrap_or(first);
    let missing =
        key.iter().filter(|&name| nearest.is_none_or(|header| header.count(&[name]) == 0));
    let missing: Vec<_> = missing.copied().collect();
    if let Some(header) = nearest.filter(|header| header.names.len() > 1)
        && let Some(like) = missing.iter().find_map(|name| {
            closest(name, header.names.iter().map(String::as_str)).map(|like| (name, like))
        })
    {
        return text.refuse(
            line.number,
            format!("the header has no column {}, but it has {}", like.0, like.1),
        );
    }
    let missing = missing.join(", ");
    let shown: String = String::from_utf8_lossy(&line.bytes).trim().chars().take(80).collect();
    text.refuse(
        line.number,
        format!("{shown:?} is neither a JSON object nor a CSV header that names {missing}"),
    )
    .and("for CSV without a header give --columns, and for an unusual delimiter --delimiter")
}

impl Header {
    fn parse(lines: &[Line], delimiter: char, dialect: &Dialect) -> Option<Self> {
        let mut syntax = Syntax { delimiter, quotes: !dialect.no_quotes, padded: false };
        let (fields, lines) = syntax.first_record(lines)?;
        syntax.padded =
            fields.len() > 1 && fields[1..].iter().all(|f| !f.quoted && f.text.starts_with(' '));
        let name = |field: &Field| {
            let parts = field.text.split(['\n', '\r']).map(str::trim);
            let name = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" ");
            if dialect.raw { &name } else { without_guard(&name) }.to_owned()
        };
        let bytes = lines.iter().flat_map(|line| &line.bytes).copied().collect();
        let (line, last_line) = (Line { number: lines[0].number, bytes }, lines.last()?.number);
        let names = fields.iter().map(name).collect();
        Some(Self { syntax, names, line: Some(line), last_line, ragged: dialect.ragged })
    }

    /// Whether a record has only the names again, as where two files were joined.
    pub fn is_repeated_by(&self, fields: &[Field]) -> bool {
        let mut pairs = self.names.iter().zip(fields);
        fields.len() == self.names.len()
            && pairs.all(|(name, field)| same_name(name, field.text.trim_start_matches('\u{feff}')))
    }

    pub fn number(&self) -> u64 {
        self.line.as_ref().map_or(1, |line| line.number)
    }

    fn count(&self, wanted: &[&str]) -> usize {
        wanted.iter().filter(|wanted| self.names.iter().any(|name| same_name(name, wanted))).count()
    }

    /// Its number of fields, if most of the rows below have as many. Any lines would confirm one field.
    fn confirmed_width(&self, lines: &[Line]) -> Option<usize> {
        let below = &lines[lines.partition_point(|line| line.number <= self.last_line)..];
        let (fitting, others): (Vec<_>, Vec<_>) =
            self.syntax.records(below).partition(|fields| self.is_as_wide_as(fields));
        let named = self.names.iter().filter(|name| !name.is_empty()).count();
        (named > 1 && fitting.len() > others.len()).then_some(named)
    }

    /// Whether a record stops before the last column that has a name.
    pub fn is_wider_than(&self, fields: &[Field]) -> bool {
        self.names.iter().skip(fields.len()).any(|name| !name.is_empty())
    }

    fn is_as_wide_as(&self, fields: &[Field]) -> bool {
        fields.len() <= self.names.len() && !self.is_wider_than(fields)
    }

    /// The fields that are under the header, unless there is a value beyond them.
    pub fn align<'a>(&self, fields: &'a [Field]) -> Option<&'a [Field]> {
        let (under, beyond) = fields.split_at(fields.len().min(self.names.len()));
        are_empty(beyond).then_some(under)
    }

    /// The same, but it refuses a ragged record too, unless the user allows those.
    pub fn check_width<'a>(&self, fields: &'a [Field]) -> Result<&'a [Field], String> {
        let advice = match self.align(fields) {
            Some(aligned) if self.ragged || self.is_as_wide_as(fields) => return Ok(aligned),
            Some(_) if self.is_wider_than(fields) => {
                let may_be_footer = fields.len() == 1
                    || fields.first().is_some_and(|field| words::is_label(field.text.trim()));
                let footer =
                    if may_be_footer { "if it is a footer or a comment, remove it; " } else { "" };
                format!("{footer}if the missing fields are null, give --ragged")
            }
            aligned => format!(
                "{}a value with {:?} in it must be in quotes",
                if aligned.is_some() {
                    "to drop empty ones at the end, give --ragged; "
                } else {
                    ""
                },
                self.syntax.delimiter
            ),
        };
        let (found, wanted) = (counted(fields.len() as u64, "field"), self.names.len());
        Err(format!("it has {found}, and the header has {wanted}; {advice}"))
    }
}
