//! A file as numbered lines of UTF-8, whatever its encoding and line ends.

use std::collections::VecDeque;
use std::io::Read;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};
use quorate_model::limits;

use super::compression::Content;
use super::encoding::{self, Guess};
use crate::failure::{Failure, Result};
use crate::output::say;

const CHUNK_BYTES: u64 = 256 << 10;
/// More than the largest row takes, however it is escaped.
pub const LONGEST_RECORD_BYTES: usize = limits::REQUEST_BYTES.max;
/// Far more than any table has. Each takes memory, though it may be one byte of the file.
pub const MOST_FIELDS: usize = 100_000;
/// Stands for what could not be decoded. No UTF-8 has it, so it makes a bad row of its own row only.
const UNDECODABLE: u8 = 0xff;

#[derive(Clone)]
pub struct Line {
    pub number: u64,
    /// With its line end.
    pub bytes: Vec<u8>,
}

enum Decoding {
    /// It has all been ASCII so far, which every candidate reads alike.
    Undecided,
    Utf8,
    Other(Decoder),
}

pub struct Text {
    pub name: String,
    content: Content,
    decoding: Decoding,
    decoded: Vec<u8>,
    /// How much of `decoded` has been split into lines.
    taken: usize,
    ended: bool,
    lines_taken: u64,
    /// The last byte that was consumed is a CR, so an LF after it ends no further line.
    after_cr: bool,
    returned: VecDeque<Line>,
    /// Whether to keep a guessed encoding to ourselves, as on a first pass.
    pub quiet: bool,
    guessed: Option<String>,
    /// A guessed encoding in which any bytes are text, so that a wrong guess would go unseen.
    doubted: Option<&'static Encoding>,
}

impl Text {
    pub fn new(
        name: &str,
        reader: Box<dyn Read>,
        given: Option<&'static Encoding>,
    ) -> Result<Self> {
        let mut text = Self {
            name: name.to_owned(),
            content: Content::new(name, reader)?,
            decoding: Decoding::Undecided,
            decoded: Vec::new(),
            taken: 0,
            ended: false,
            lines_taken: 0,
            after_cr: false,
            returned: VecDeque::new(),
            quiet: false,
            guessed: None,
            doubted: None,
        };
        let mut chunk = Vec::new();
        text.read_chunk(&mut chunk)?;
        if let Some(what) = encoding::not_text(&chunk) {
            return Err(Failure::bad_input(format!("{name} is {what}")));
        }
        let marked = Encoding::for_bom(&chunk).map(|(encoding, mark_bytes)| {
            chunk.drain(..mark_bytes);
            encoding
        });
        if let Some(encoding) = marked.or(given).or_else(|| encoding::unmarked_utf16(&chunk)) {
            text.decide(encoding);
        }
        text.decode(chunk)?;
        Ok(text)
    }

    fn decide(&mut self, encoding: &'static Encoding) {
        self.decoding = match encoding {
            _ if encoding == UTF_8 => Decoding::Utf8,
            _ => Decoding::Other(encoding.new_decoder_without_bom_handling()),
        };
    }

    fn read_chunk(&mut self, chunk: &mut Vec<u8>) -> Result {
        self.ended = self.content.read(CHUNK_BYTES, chunk)? < CHUNK_BYTES;
        Ok(())
    }

    fn decode_more(&mut self) -> Result {
        let mut chunk = Vec::new();
        self.read_chunk(&mut chunk)?;
        self.decode(chunk)
    }

    fn tell_guess(&mut self) {
        if let Some(note) = self.guessed.take().filter(|_| !self.quiet) {
            say(note);
        }
    }

    fn decode(&mut self, mut chunk: Vec<u8>) -> Result {
        self.decoded.drain(..std::mem::take(&mut self.taken));
        if matches!(self.decoding, Decoding::Undecided) && !chunk.is_ascii() {
            if !self.ended {
                self.read_chunk(&mut chunk)?;
            }
            self.guess(&chunk)?;
        }
        let Decoding::Other(decoder) = &mut self.decoding else {
            self.decoded.append(&mut chunk);
            return Ok(());
        };
        let (mut rest, mut buffer) = (&chunk[..], [0; 8 << 10]);
        loop {
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(rest, &mut buffer, self.ended);
            self.decoded.extend_from_slice(&buffer[..written]);
            rest = &rest[read..];
            match result {
                DecoderResult::InputEmpty => return Ok(()),
                DecoderResult::Malformed(..) => self.decoded.push(UNDECODABLE),
                DecoderResult::OutputFull => {}
            }
        }
    }

    fn guess(&mut self, sample: &[u8]) -> Result {
        let guess = encoding::guess(sample, self.ended);
        let (Guess::Sure(encoding) | Guess::Unsure(encoding)) = guess;
        self.decide(encoding);
        if encoding == UTF_8 {
            return Ok(());
        }
        let mut lines = sample.split(|&byte| byte == b'\n').zip(self.lines_taken + 1..);
        let (line, number) = lines.find(|(line, _)| !line.is_ascii()).unwrap_or_default();
        let from = line.iter().position(|byte| !byte.is_ascii()).unwrap_or(0).saturating_sub(20);
        let reading = encoding.decode_without_bom_handling(&line[from..]).0;
        let reading: String = reading.trim_end().chars().take(50).collect();
        let (name, label) = (&self.name, encoding.name().to_lowercase());
        let finding = format!("{name} is not UTF-8; as {label}, line {number} has {reading:?}");
        if let Guess::Unsure(_) = guess {
            return Err(Failure::bad_input(finding).and(format!(
                "it has too little such text to be sure; give --encoding {label}, or the right one"
            )));
        }
        self.guessed = Some(format!("note: {finding}; if that is wrong, give --encoding"));
        self.doubted = Some(encoding).filter(|encoding| encoding.is_single_byte());
        Ok(())
    }

    /// The guess may have rested on a few stray bytes at the start of UTF-8.
    pub fn check_guess(&self, line: Line) -> Result<Line> {
        if let Some(encoding) = self.doubted
            && !line.bytes.is_ascii()
            && as_str(&line.bytes).is_ok_and(|text| as_str(&encoding.encode(text).0).is_ok())
        {
            let label = encoding.name().to_lowercase();
            let why = format!("it reads as UTF-8, and other lines as {label}");
            return Err(self
                .refuse(line.number, why)
                .and("give --encoding, or save the file anew"));
        }
        Ok(line)
    }

    /// Whether its lines are other bytes than those of the file.
    pub fn is_recoded(&self) -> bool {
        matches!(self.decoding, Decoding::Other(_))
    }

    /// How much of the file has been read, before any decompression.
    pub fn bytes_read(&self) -> u64 {
        self.content.file_bytes()
    }

    /// The first part of the text, unless some has been taken or peeked at.
    pub fn start(&self) -> Option<&[u8]> {
        (self.taken == 0 && self.lines_taken == 0).then_some(&self.decoded)
    }

    /// Some of what comes next, for records that are not lines. It is empty only at the end.
    pub fn buffered(&mut self) -> Result<&[u8]> {
        debug_assert!(self.returned.is_empty(), "lines that were peeked at would be passed over");
        while self.taken == self.decoded.len() && !self.ended {
            self.decode_more()?;
        }
        self.tell_guess();
        Ok(&self.decoded[self.taken..])
    }

    /// Takes the first `bytes` of what is buffered.
    pub fn consume(&mut self, bytes: usize) {
        for &byte in &self.decoded[self.taken..][..bytes] {
            self.lines_taken += u64::from(byte == b'\r' || byte == b'\n' && !self.after_cr);
            self.after_cr = byte == b'\r';
        }
        self.taken += bytes;
    }

    /// The line on which what is buffered starts.
    pub fn line_number(&self) -> u64 {
        self.lines_taken + 1
    }

    pub fn next_line(&mut self) -> Result<Option<Line>> {
        if let Some(line) = self.returned.pop_front() {
            return Ok(Some(line));
        }
        let mut searched = 0;
        loop {
            self.tell_guess();
            let rest = &self.decoded[self.taken..];
            let end = rest[searched..].iter().position(|&byte| matches!(byte, b'\n' | b'\r'));
            let length = match end.map(|at| searched + at) {
                Some(at) if rest[at..].starts_with(b"\r\n") => Some(at + 2),
                // A CR at the end of a chunk may be half of a line end.
                Some(at) if rest[at] == b'\n' || at + 1 < rest.len() => Some(at + 1),
                _ if self.ended && rest.is_empty() => return Ok(None),
                _ => self.ended.then_some(rest.len()),
            };
            if let Some(length) = length {
                self.taken += length;
                self.lines_taken += 1;
                self.after_cr = false;
                let line = Line { number: self.lines_taken, bytes: rest[..length].to_vec() };
                return self.check_guess(line).map(Some);
            }
            if rest.len() > LONGEST_RECORD_BYTES {
                let why = "the line is longer than the limit on a request (16 MiB)";
                return Err(self.refuse(self.lines_taken + 1, why));
            }
            searched = rest.len().saturating_sub(1);
            self.decode_more()?;
        }
    }

    /// The next lines, which stay to be read. There are fewer if they are long.
    pub fn peek(&mut self, count: usize) -> Result<Vec<Line>> {
        let (mut lines, mut bytes) = (Vec::new(), 0);
        while lines.len() < count
            && bytes < limits::MIB
            && let Some(line) = self.next_line()?
        {
            bytes += line.bytes.len();
            lines.push(line);
        }
        lines.iter().rev().for_each(|line| self.returned.push_front(line.clone()));
        Ok(lines)
    }

    /// All of a file that is one document.
    pub fn into_string(mut self) -> Result<String> {
        let mut all = String::new();
        while let Some(line) = self.next_line()? {
            all.push_str(as_str(&line.bytes).map_err(|why| self.refuse(line.number, why))?);
            limits::REQUEST_BYTES.check(all.len())?;
        }
        Ok(all)
    }

    pub fn refuse(&self, line: u64, why: impl std::fmt::Display) -> Failure {
        Failure::bad_input(format!("{}, line {line}: {why}", self.name))
    }
}

pub fn as_str(bytes: &[u8]) -> Result<&str, String> {
    std::str::from_utf8(bytes).map_err(|_| {
        "it has bytes that are not text in the file's encoding; mend them, or give --encoding"
            .into()
    })
}
