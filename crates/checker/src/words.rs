//! Requests and reports in plain words. Users' text always passes through [`printable`].

use std::collections::BTreeMap;
use std::fmt;

use crate::{Entry, Limit, Model, Outcome, Report, Request, Value, Verdict};

const MAX_TEXT_CHARS: usize = 60;
const MAX_CELLS: usize = 8;
const MAX_LISTED_REQUESTS: usize = 40;

/// Cuts `text` short, and escapes whatever could steer a terminal or hide or reorder other text.
pub fn printable(text: &str, max_chars: usize) -> String {
    let mut out = String::new();
    for (count, c) in text.chars().enumerate() {
        if count == max_chars {
            out.push('…');
            break;
        }
        let is_invisible = matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}' | '\u{feff}');
        if c.is_control() || is_invisible {
            out.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            out.push(c);
        }
    }
    out
}

/// Quoted, unless it could not be mistaken for the words around it.
pub fn key(key: &str) -> String {
    let is_plain =
        !key.is_empty() && key.chars().all(|c| c.is_alphanumeric() || "_-./:".contains(c));
    if is_plain { printable(key, MAX_TEXT_CHARS) } else { value(&key.into()) }
}

pub fn value(value: &Value) -> String {
    printable(&value.to_string(), MAX_TEXT_CHARS)
}

pub fn cell(name: &str, held: &Value) -> String {
    format!("{} = {}", key(name), value(held))
}

pub fn who(entry: &Entry) -> String {
    format!("client {} (line {})", entry.request.client, entry.line)
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn cells(cells: &BTreeMap<String, Value>, sign: &str) -> String {
    let shown =
        cells.iter().take(MAX_CELLS).map(|(k, v)| format!("{} {sign} {}", key(k), value(v)));
    let list = shown.collect::<Vec<_>>().join(", ");
    match cells.len().saturating_sub(MAX_CELLS) {
        0 => list,
        more => format!("{list} and {more} more"),
    }
}

/// What a request did, or tried to do.
pub fn action(request: &Request) -> String {
    let verbs = match request.outcome {
        Outcome::Ok => ["read", "saw", "wrote"],
        Outcome::NotApplied | Outcome::Unknown => ["expected", "expected", "tried to write"],
    };
    let parts = [(&request.read, "="), (&request.differs, "≠"), (&request.write, "=")];
    let parts: Vec<_> = (verbs.iter().zip(parts))
        .filter(|(_, (part, _))| !part.is_empty())
        .map(|(verb, (part, sign))| format!("{verb} {}", cells(part, sign)))
        .collect();
    let action = if parts.is_empty() { "touched no key".into() } else { parts.join(" and ") };
    match request.outcome {
        Outcome::Ok => action,
        Outcome::NotApplied => format!("{action} (not applied)"),
        Outcome::Unknown => format!("{action} (outcome unknown)"),
    }
}

pub fn span(request: &Request) -> String {
    match request.returned {
        Some(returned) => format!("{} to {returned}", request.call),
        None => format!("from {}", request.call),
    }
}

/// At most `limit` requests of a witness, from shortly before its first read. A long witness is
/// mostly writes that are there only to be ruled out.
pub fn focus(witness: &[Entry], limit: usize) -> &[Entry] {
    let first_read = witness.iter().position(|entry| !entry.request.read.is_empty()).unwrap_or(0);
    let end = witness.len().min(first_read.saturating_sub(limit / 4) + limit);
    &witness[end.saturating_sub(limit)..end]
}

/// What the model asks of an order.
pub fn demand(model: Model) -> &'static str {
    match model {
        Model::Strict | Model::PerKey => "explains every read and keeps to real time",
        Model::View => "explains every read and keeps each client's own order",
    }
}

/// The first line of a report.
pub fn headline(report: &Report) -> String {
    let model = report.model;
    match &report.verdict {
        Verdict::Holds => format!("{model} holds"),
        Verdict::Violated(violation) => format!("{model} is violated: {}", violation.anomaly),
        Verdict::Undecided { .. } => format!("{model} is undecided"),
    }
}

/// The sentence under the headline.
pub fn summary(report: &Report) -> String {
    let requests = count(report.requests, "request");
    match &report.verdict {
        Verdict::Holds => {
            let scope = if report.model == Model::PerKey { "For each key, some" } else { "Some" };
            format!("{scope} order of the {requests} {}.", demand(report.model))
        }
        Verdict::Violated(violation) => violation.explanation.clone(),
        Verdict::Undecided { limit } => format!(
            "The check of {requests} ran out of {}. Allow it more, or record a shorter history \
             in which no value is written twice.",
            if *limit == Limit::Time { "time" } else { "memory" }
        ),
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n  {}", headline(self), summary(self))?;
        let Verdict::Violated(violation) = &self.verdict else { return Ok(()) };
        let rows: Vec<_> = focus(&violation.witness, MAX_LISTED_REQUESTS)
            .iter()
            .map(|Entry { line, request }| {
                let client = format!("client {}", request.client);
                [format!("line {line}"), client, span(request), action(request)]
            })
            .collect();
        let [a, b, c] = [0, 1, 2].map(|i| rows.iter().map(|row| row[i].len()).max().unwrap_or(0));
        writeln!(f)?;
        for [line, client, span, action] in &rows {
            write!(f, "\n  {line:a$}  {client:b$}  {span:c$}  {action}")?;
        }
        match violation.witness.len() - rows.len() {
            0 => Ok(()),
            more => write!(f, "\n  and {more} more"),
        }
    }
}
