//! A validated list of requests, and its file format: one JSON object a line.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};

use serde::Serialize;

use crate::Request;
use crate::words::printable;

/// Stops a file that is not a history from being buffered whole in search of a line's end.
const MAX_LINE_BYTES: u64 = 64 << 20;

/// Why a history could not be read or built.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum HistoryError {
    /// A line is not a valid request.
    #[error("line {line}: {cause}")]
    Malformed {
        /// Its number, from 1.
        line: usize,
        /// What is wrong with it, safe to print on a terminal.
        cause: String,
    },
    /// The reader failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A request and where it stands in its history.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Entry {
    /// The number of its line, from 1.
    pub line: usize,
    /// The request.
    #[serde(flatten)]
    pub request: Request,
}

/// Well-formed requests, in any order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    entries: Vec<Entry>,
}

impl History {
    /// Numbers the requests from 1, which is where [`History::write_to`] puts them.
    pub fn from_requests(
        requests: impl IntoIterator<Item = Request>,
    ) -> Result<Self, HistoryError> {
        let mut history = Self::default();
        for (request, line) in requests.into_iter().zip(1..) {
            request.validate().map_err(|cause| malformed(line, &cause))?;
            history.entries.push(Entry { line, request });
        }
        Ok(history)
    }

    /// Parses UTF-8, or UTF-16 with a byte order mark. Blank lines are skipped, but counted.
    pub fn read_from(mut reader: impl Read) -> Result<Self, HistoryError> {
        let mut head = Vec::new();
        reader.by_ref().take(3).read_to_end(&mut head)?;
        match head.as_slice() {
            [0xEF, 0xBB, 0xBF] => Self::read_utf8(reader),
            [0xFF, 0xFE, rest @ ..] => Self::read_utf16(rest.chain(reader), u16::from_le_bytes),
            [0xFE, 0xFF, rest @ ..] => Self::read_utf16(rest.chain(reader), u16::from_be_bytes),
            head => Self::read_utf8(head.chain(reader)),
        }
    }

    /// Writes one line for each request.
    pub fn write_to(&self, writer: impl Write) -> io::Result<()> {
        let mut writer = BufWriter::new(writer);
        for entry in &self.entries {
            serde_json::to_writer(&mut writer, &entry.request)?;
            writer.write_all(b"\n")?;
        }
        writer.flush()
    }

    /// The requests, in the order of their lines.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    fn read_utf8(reader: impl Read) -> Result<Self, HistoryError> {
        let mut reader = BufReader::new(reader);
        let mut history = Self::default();
        let mut bytes = Vec::new();
        for line in 1.. {
            bytes.clear();
            match reader.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes)? as u64 {
                0 => break,
                MAX_LINE_BYTES => return Err(malformed(line, "the line is 64 MiB or longer")),
                _ => {}
            }
            let text = str::from_utf8(&bytes).map_err(|_| malformed(line, "not valid UTF-8"))?;
            if !text.trim().is_empty() {
                let request = parse(text.trim_end()).map_err(|cause| malformed(line, &cause))?;
                history.entries.push(Entry { line, request });
            }
        }
        Ok(history)
    }

    fn read_utf16(mut reader: impl Read, unit: fn([u8; 2]) -> u16) -> Result<Self, HistoryError> {
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes)?;
        let (pairs, odd_byte) = bytes.as_chunks();
        let invalid = |before: &str| malformed(before.split('\n').count(), "not valid UTF-16");
        let mut text = String::with_capacity(pairs.len());
        for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
            text.push(decoded.map_err(|_| invalid(&text))?);
        }
        if !odd_byte.is_empty() {
            return Err(invalid(&text));
        }
        Self::read_utf8(text.as_bytes())
    }
}

fn parse(text: &str) -> Result<Request, String> {
    // Serde would also take an array of the fields in order.
    if !text.trim_start().starts_with('{') {
        return Err("expected one JSON object on the line".into());
    }
    let request: Request = serde_json::from_str(text).map_err(|error| {
        // The parser sees one line at a time, so its own line number is always 1.
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        let cause = if error.is_eof() { "the line ends before its object does" } else { cause };
        format!("{cause} (column {})", error.column())
    })?;
    request.validate()?;
    Ok(request)
}

fn malformed(line: usize, cause: &str) -> HistoryError {
    HistoryError::Malformed { line, cause: printable(cause, 300) }
}
