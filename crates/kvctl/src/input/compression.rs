//! Reading through gzip and zstd, which a file's first bytes show.

use std::cell::Cell;
use std::io::{self, Cursor, Read};
use std::rc::Rc;

use flate2::read::MultiGzDecoder;

use crate::failure::{Failure, Result};

const MAGIC_BYTES: u64 = 4;

#[derive(Clone, Copy)]
enum Codec {
    Gzip,
    Zstd,
}

impl Codec {
    fn of(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            // The second is a skippable frame, with which pzstd starts its files.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
        }
    }
}

pub fn is_compressed(start: &[u8]) -> bool {
    Codec::of(start).is_some()
}

/// The bytes of a file, decompressed if they need it.
pub struct Content {
    name: String,
    codec: Option<Codec>,
    reader: Box<dyn Read>,
    file_bytes: Rc<Cell<u64>>,
}

impl Content {
    pub fn new(name: &str, file: Box<dyn Read>) -> Result<Self> {
        let unreadable = |error| Failure::of_file(name, &error);
        let file_bytes = Rc::default();
        let mut file = Counted { file, bytes: Rc::clone(&file_bytes) };
        let mut start = Vec::new();
        file.by_ref().take(MAGIC_BYTES).read_to_end(&mut start).map_err(unreadable)?;

        let codec = Codec::of(&start);
        // A terminal would wait for a second end of input.
        let rest = file.take(if start.len() as u64 == MAGIC_BYTES { u64::MAX } else { 0 });
        let file = Cursor::new(start).chain(rest);
        let reader: Box<dyn Read> = match codec {
            None => Box::new(file),
            Some(Codec::Gzip) => Box::new(MultiGzDecoder::new(file)),
            // It refuses a frame whose window is over 128 MiB, which bounds its memory.
            Some(Codec::Zstd) => Box::new(zstd::Decoder::new(file).map_err(unreadable)?),
        };
        Ok(Self { name: name.to_owned(), codec, reader, file_bytes })
    }

    /// Adds `limit` bytes to `buffer`, or fewer at the end, and says how many.
    pub fn read(&mut self, limit: u64, buffer: &mut Vec<u8>) -> Result<u64> {
        let read = self.reader.by_ref().take(limit).read_to_end(buffer);
        read.map(|bytes| bytes as u64).map_err(|error| self.failure(&error))
    }

    /// Refuses a compressed file that is cut short or damaged.
    pub fn verify(mut self) -> Result {
        if self.codec.is_some() {
            io::copy(&mut self.reader, &mut io::sink()).map_err(|error| self.failure(&error))?;
        }
        Ok(())
    }

    /// How much of the file itself has been read.
    pub fn file_bytes(&self) -> u64 {
        self.file_bytes.get()
    }

    fn failure(&self, error: &io::Error) -> Failure {
        let name = &self.name;
        // A decoder passes on the errors of the disk or the pipe.
        let Some(codec) = self.codec.filter(|_| error.raw_os_error().is_none()) else {
            return Failure::of_file(name, error);
        };
        let codec = codec.name();
        Failure::bad_input(match error.kind() {
            io::ErrorKind::UnexpectedEof => {
                format!("{name} is truncated: its {codec} data ends too soon; get a whole copy")
            }
            _ if error.to_string().contains("too much memory") => format!(
                "{name} needs over 128 MiB to decompress; pipe it through `zstd -dc --long=31`"
            ),
            _ => format!(
                "{name} is corrupt ({codec}: {error}), so any row read from it may be wrong; get a sound copy"
            ),
        })
    }
}

struct Counted {
    file: Box<dyn Read>,
    bytes: Rc<Cell<u64>>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.file.read(buffer)?;
        self.bytes.set(self.bytes.get() + bytes as u64);
        Ok(bytes)
    }
}
