//! The backup file.
//!
//! It is `MAGIC`, the version in 4 little-endian bytes, one zstd frame, and the SHA-256 of all that
//! comes before it. The frame holds entries, each a length in 4 little-endian bytes and then an
//! `Entry` in postcard. A relation is followed by its rows, and `End` comes last.
//!
//! The types here are the stored format: never reorder them, and raise the version to change them.
//! A variant may be added at the end, since a reader that does not know it refuses the file.

use std::io::{self, BufReader, BufWriter, Read, Write};

use quorate_client::{Column, Value};
use quorate_model::limits;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::failure::{Failure, Result};
use crate::input::Source;

pub const MAGIC: &[u8] = b"quorate backup\n\0";
const VERSION: u32 = 1;
const HEADER_BYTES: u64 = MAGIC.len() as u64 + 4;
const DIGEST_BYTES: u64 = 32;
const BUFFER_BYTES: usize = 128 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub enum Entry {
    Relation(StoredRelation),
    Row {
        key: Vec<StoredValue>,
        value: Vec<StoredValue>,
        expires_at_us: Option<u64>,
    },
    End,
    /// The last so many relations that still count are no part of the backup, with all their rows.
    /// What has been streamed can't be taken back, and a relation may be dropped when half read.
    Retract(u32),
    /// All the value columns of a relation that has been altered, before its rows. Those have no values
    /// for the dropped ones.
    Places(Vec<StoredPlace>),
}

/// Columns, the guarantee and the policies are spelt as on the command line.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredRelation {
    pub name: String,
    pub key: Vec<String>,
    pub value: Vec<String>,
    pub guarantee: String,
    /// Empty if it was in every data centre.
    pub dcs: Vec<String>,
    pub replicas: u32,
    pub fragments: u32,
    pub hash_columns: u32,
    pub read_policy: String,
    pub write_policy: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct StoredPlace {
    column: String,
    added: bool,
    dropped: bool,
    former_name: Option<String>,
}

impl StoredPlace {
    /// None if no column has a history.
    pub fn of(columns: &[Column]) -> Option<Vec<Self>> {
        let place = |own: &Column| Self {
            column: own.to_string(),
            added: own.added,
            dropped: own.dropped,
            former_name: own.former_name.clone(),
        };
        let is_altered = columns.iter().any(|own| *own != Column::new(&own.name, own.kind));
        is_altered.then(|| columns.iter().map(place).collect())
    }

    pub fn into_column(self) -> Result<Column> {
        let mut column: Column = self.column.parse()?;
        (column.added, column.dropped, column.former_name) =
            (self.added, self.dropped, self.former_name);
        Ok(column)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum StoredValue {
    Null,
    String(String),
    Int(i64),
    Bytes(Vec<u8>),
    Float(f64),
    Bool(bool),
}

impl From<Value> for StoredValue {
    fn from(value: Value) -> Self {
        match value {
            Value::String(text) => Self::String(text),
            Value::Int(number) => Self::Int(number),
            Value::Bytes(bytes) => Self::Bytes(bytes),
            Value::Float(number) => Self::Float(number),
            Value::Bool(flag) => Self::Bool(flag),
            _ => Self::Null,
        }
    }
}

impl From<StoredValue> for Value {
    fn from(value: StoredValue) -> Self {
        match value {
            StoredValue::Null => Self::Null,
            StoredValue::String(text) => text.into(),
            StoredValue::Int(number) => number.into(),
            StoredValue::Bytes(bytes) => bytes.into(),
            StoredValue::Float(number) => number.into(),
            StoredValue::Bool(flag) => flag.into(),
        }
    }
}

struct Hashing<T> {
    inner: T,
    digest: Sha256,
}

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let read = self.inner.read(bytes)?;
        self.digest.update(&bytes[..read]);
        Ok(read)
    }
}

impl<W: Write> Write for Hashing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.digest.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

pub struct Writer<W: Write> {
    frame: BufWriter<zstd::Encoder<'static, Hashing<W>>>,
    entry: Vec<u8>,
}

impl<W: Write> Writer<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let mut out = Hashing { inner: out, digest: Sha256::new() };
        out.write_all(&[MAGIC, &VERSION.to_le_bytes()].concat())?;
        let mut frame = zstd::Encoder::new(out, zstd::DEFAULT_COMPRESSION_LEVEL)?;
        frame.include_checksum(true)?;
        Ok(Self { frame: BufWriter::with_capacity(BUFFER_BYTES, frame), entry: Vec::new() })
    }

    pub fn push(&mut self, entry: &Entry) -> io::Result<()> {
        self.entry.clear();
        postcard::to_io(entry, &mut self.entry).map_err(io::Error::other)?;
        self.frame.write_all(&(self.entry.len() as u32).to_le_bytes())?;
        self.frame.write_all(&self.entry)
    }

    /// Only this makes the file whole.
    pub fn finish(mut self) -> io::Result<()> {
        self.push(&Entry::End)?;
        let Hashing { inner: mut out, digest } =
            self.frame.into_inner().map_err(|e| e.into_error())?.finish()?;
        out.write_all(&digest.finalize())?;
        out.flush()
    }
}

/// A backup whose checksum holds.
pub struct Archive {
    source: Source,
    body_bytes: u64,
    pub digest: [u8; DIGEST_BYTES as usize],
}

impl Archive {
    pub fn verify(source: Source) -> Result<Self> {
        let source = source.rereadable()?;
        let name = &source.name;
        let unreadable = |error| Failure::of_file(name, &error);
        let mut header = Vec::new();
        let mut file = source.reader().map_err(unreadable)?;
        file.by_ref().take(HEADER_BYTES).read_to_end(&mut header).map_err(unreadable)?;
        let Some(version) = header.strip_prefix(MAGIC) else {
            let failure = Failure::bad_input(format!(
                "{name} is not a Quorate backup, or its start is damaged"
            ));
            return Err(failure.and("CSV and JSON Lines are for `kvctl import`"));
        };
        let body_bytes =
            source.bytes().and_then(|bytes| bytes.checked_sub(HEADER_BYTES + DIGEST_BYTES));
        let body_bytes = body_bytes.ok_or_else(|| damaged(name, "it is too short"))?;
        let mut hashing = Hashing { inner: io::sink(), digest: Sha256::new_with_prefix(&header) };
        io::copy(&mut file.by_ref().take(body_bytes), &mut hashing).map_err(unreadable)?;
        let mut digest = [0; DIGEST_BYTES as usize];
        file.read_exact(&mut digest).map_err(unreadable)?;
        if version != VERSION.to_le_bytes() {
            return Err(Failure::bad_input(format!(
                "{name} is damaged, or from a later release: this kvctl reads backup format {VERSION}"
            )));
        }
        if hashing.digest.finalize()[..] != digest {
            return Err(damaged(name, "its checksum does not match"));
        }
        Ok(Self { source, body_bytes, digest })
    }

    pub fn entries(&self) -> Result<Entries> {
        let open = || {
            let inner = self.source.reader()?.take(HEADER_BYTES + self.body_bytes);
            let mut file = Hashing { inner, digest: Sha256::new() };
            file.read_exact(&mut [0; HEADER_BYTES as usize])?;
            Ok(BufReader::with_capacity(BUFFER_BYTES, zstd::Decoder::new(file)?.single_frame()))
        };
        let name = self.source.name.clone();
        let frame = open().map_err(|error| Failure::of_file(&name, &error))?;
        Ok(Entries { name, frame, digest: self.digest, entry: Vec::new() })
    }
}

/// All of the file that its checksum covers.
type Covered = Hashing<io::Take<Box<dyn Read>>>;

/// It gives `End` only if what it has read is what was verified: the file may have changed since.
pub struct Entries {
    name: String,
    frame: BufReader<zstd::Decoder<'static, BufReader<Covered>>>,
    digest: [u8; DIGEST_BYTES as usize],
    entry: Vec<u8>,
}

impl Entries {
    pub fn next_entry(&mut self) -> Result<Entry> {
        self.read().map_err(|why| damaged(&self.name, why))
    }

    fn read(&mut self) -> io::Result<Entry> {
        let mut length = [0; 4];
        self.frame.read_exact(&mut length)?;
        let length = u32::from_le_bytes(length) as usize;
        limits::REQUEST_BYTES.check(length).map_err(io::Error::other)?;
        self.entry.resize(length, 0);
        self.frame.read_exact(&mut self.entry)?;
        let entry = postcard::from_bytes(&self.entry).map_err(io::Error::other)?;
        if matches!(entry, Entry::End) {
            self.check_digest()?;
        }
        Ok(entry)
    }

    fn check_digest(&mut self) -> io::Result<()> {
        let file = self.frame.get_mut().get_mut().get_mut();
        io::copy(file, &mut io::sink())?;
        if file.digest.finalize_reset()[..] != self.digest {
            return Err(io::Error::other("it changed while it was read"));
        }
        Ok(())
    }
}

fn damaged(name: &str, why: impl std::fmt::Display) -> Failure {
    Failure::bad_input(format!("{name} is truncated or altered: {why}; use another copy"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_becomes_another_backup_after_its_check_never_ends_well() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let save = |key| {
            let mut writer = Writer::new(file.reopen().unwrap()).unwrap();
            let key = vec![StoredValue::Int(key)];
            writer.push(&Entry::Row { key, value: Vec::new(), expires_at_us: None }).unwrap();
            writer.finish().unwrap();
        };
        save(1);
        let archive = Archive::verify(Source::open(file.path()).unwrap()).unwrap();
        save(2);

        let mut entries = archive.entries().unwrap();
        entries.next_entry().unwrap();
        assert!(entries.next_entry().unwrap_err().message.contains("changed while it was read"));
    }
}
