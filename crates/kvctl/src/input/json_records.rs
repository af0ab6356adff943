//! Splitting JSON into the text of each row: the lines of JSON Lines, or the elements of an array.
//!
//! An array may be one line of any length, so only one element is held at a time. This finds where
//! it ends, and leaves the judging of it to `json`, so that a bad element is only a bad row.

use quorate_model::format::compact_json;
use serde::de::IgnoredAny;

use super::text::{LONGEST_RECORD_BYTES, Line, Text, as_str};
use crate::failure::{Failure, Result};

/// Whether a file that starts so is an array of rows. A CSV header such as `[id],[name]` is not.
pub fn is_array(start: &[u8]) -> bool {
    let Some(inside) = start.trim_ascii_start().strip_prefix(b"[") else { return false };
    let ends_line = |rest: &[u8]| {
        let next = rest.iter().find(|byte| !matches!(byte, b' ' | b'\t'));
        next.is_none_or(|byte| matches!(byte, b'\n' | b'\r'))
    };
    match inside.trim_ascii_start() {
        [b'{', ..] => true,
        [b']', rest @ ..] if ends_line(rest) || rest.starts_with(b"[") => true,
        _ => ends_line(inside),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Lines,
    /// Before or after an array. Files that were joined have several.
    Outside,
    AfterBracket,
    AfterElement,
    AfterComma,
}

pub struct JsonRecords {
    state: State,
    elements: u64,
}

impl JsonRecords {
    /// For a text of which nothing has been taken.
    pub fn new(text: &Text) -> Self {
        let state = if text.start().is_some_and(is_array) { State::Outside } else { State::Lines };
        Self { state, elements: 0 }
    }

    /// The next row, on one line. An error leaves no way to tell where a further one starts.
    pub fn next(&mut self, text: &mut Text) -> Result<Option<Line>> {
        while self.state != State::Lines {
            self.state = match (self.state, skip_whitespace(text)?) {
                (State::Outside, None) => return Ok(None),
                (State::Outside, Some(b'[')) => State::AfterBracket,
                (State::Outside, Some(_)) => return text.next_line(),
                (_, None) => return Err(self.truncated(text)),
                (State::AfterBracket | State::AfterElement, Some(b']')) => State::Outside,
                (State::AfterElement, Some(b',')) => State::AfterComma,
                (State::AfterElement, Some(_)) => {
                    let why = format!("a comma or ] must follow element {}", self.elements);
                    return Err(text.refuse(text.line_number(), why));
                }
                (_, Some(b',' | b']')) => {
                    let why = "the array has a comma too many; remove it";
                    return Err(text.refuse(text.line_number(), why));
                }
                (_, Some(_)) => return self.element(text).map(Some),
            };
            text.consume(1);
        }
        while let Some(line) = text.next_line()? {
            if !line.bytes.trim_ascii().is_empty() {
                return Ok(Some(line));
            }
        }
        Ok(None)
    }

    /// Adds to a fault of the last row which element it is, since many may share a line.
    pub fn locate(&self, why: String) -> String {
        match self.state {
            State::AfterElement => format!("element {}: {why}", self.elements),
            _ => why,
        }
    }

    fn element(&mut self, text: &mut Text) -> Result<Line> {
        let (number, mut bytes) = (text.line_number(), Vec::new());
        let mut scanner = Scanner::default();
        self.state = State::AfterElement;
        self.elements += 1;
        loop {
            let buffered = text.buffered()?;
            let (end, available) = (scanner.find_end(buffered), buffered.len());
            let length = end.unwrap_or_default().unwrap_or(available);
            bytes.extend_from_slice(&buffered[..length]);
            text.consume(length);

            let why = match end {
                Err(why) => why,
                _ if available == 0 => return Err(self.truncated(text)),
                _ if bytes.len() > LONGEST_RECORD_BYTES => {
                    "it is longer than the limit on a request (16 MiB)"
                }
                Ok(Some(_)) => return text.check_guess(Line { number, bytes: on_one_line(bytes) }),
                Ok(None) => continue,
            };
            return Err(text.refuse(number, self.locate(why.to_owned())));
        }
    }

    fn truncated(&self, text: &Text) -> Failure {
        let why = "the file ends before the ] that closes its array, so it may be truncated";
        text.refuse(text.line_number(), why)
    }
}

/// Gives the byte after the whitespace, which stays to be read.
fn skip_whitespace(text: &mut Text) -> Result<Option<u8>> {
    loop {
        let buffered = text.buffered()?;
        let rest = buffered.trim_ascii_start();
        let (skipped, next) = (buffered.len() - rest.len(), rest.first().copied());
        text.consume(skipped);
        if next.is_some() || skipped == 0 {
            return Ok(next);
        }
    }
}

/// Follows the strings and brackets of one element, across chunks.
#[derive(Default)]
struct Scanner {
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl Scanner {
    /// How many of these bytes are the rest of the element, if it ends within them.
    fn find_end(&mut self, bytes: &[u8]) -> Result<Option<usize>, &'static str> {
        for (at, &byte) in bytes.iter().enumerate() {
            match byte {
                // From here on, text and structure could each be taken for the other.
                b'\n' | b'\r' if self.in_string => {
                    return Err("a string is not closed on its line; write a line break as \\n");
                }
                _ if self.escaped => self.escaped = false,
                b'\\' if self.in_string => self.escaped = true,
                b'"' => self.in_string = !self.in_string,
                _ if self.in_string => {}
                b'{' | b'[' => self.depth += 1,
                b',' | b']' if self.depth == 0 => return Ok(Some(at)),
                b'}' | b']' if self.depth <= 1 => return Ok(Some(at + 1)),
                b'}' | b']' => self.depth -= 1,
                _ => {}
            }
        }
        Ok(None)
    }
}

/// Indentation is no part of a value, and `--rejects` writes JSON Lines.
fn on_one_line(bytes: Vec<u8>) -> Vec<u8> {
    let is_break = |byte: &u8| matches!(byte, b'\n' | b'\r');
    if !bytes.iter().any(is_break) {
        return bytes;
    }
    match as_str(&bytes) {
        Ok(text) if serde_json::from_str::<IgnoredAny>(text).is_ok() => compact_json(text).into(),
        // Without its whitespace, `1 2` would pass for 12.
        _ => bytes.iter().map(|byte| if is_break(byte) { b' ' } else { *byte }).collect(),
    }
}
