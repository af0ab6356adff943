//! The small JSON files that say what a directory is. Each has a format version and a checksum.
//!
//! The checksum is the last field, and the SHA-256 of all the text before that field. Format 1 has none.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::secret::sha256;

/// The version of everything that is stored, from these files down to a record's bytes.
pub const FORMAT: u32 = 2;
const CHECKSUM: &str = ",\"checksum\":";

pub enum Contents<T> {
    Missing,
    Garbled(String),
    /// A later release wrote it.
    Later(u32),
    /// With its format.
    Sound(T, u32),
}

pub fn read<T: DeserializeOwned>(path: &Path) -> io::Result<Contents<T>> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Contents::Missing),
        other => other?,
    };
    let text = String::from_utf8_lossy(&bytes);
    let parsed = serde_json::from_slice(&bytes).and_then(|Versioned { format }| {
        let checked = text.rsplit_once(CHECKSUM).map(|(fields, _)| seal(fields) == text.trim_end());
        Ok(match (format, checked) {
            (1, None) | (FORMAT, Some(true)) => {
                Contents::Sound(serde_json::from_slice(&bytes)?, format)
            }
            _ if format > FORMAT => Contents::Later(format),
            _ => Contents::Garbled("it fails its checksum".into()),
        })
    });
    Ok(parsed.unwrap_or_else(|error| Contents::Garbled(error.to_string())))
}

fn seal(fields: &str) -> String {
    format!("{fields}{CHECKSUM}\"{}\"}}", sha256(fields))
}

/// The value must be a struct.
fn write_to(mut file: File, value: &impl Serialize) -> io::Result<()> {
    let text = serde_json::to_string(value)?;
    let sealed = seal(&text[..text.len() - 1]);
    file.write_all(sealed.as_bytes())?;
    file.set_len(sealed.len() as u64)?;
    file.sync_all()
}

/// Writes over a file where it lies. That needs no room, but a crash can leave it garbled.
pub fn overwrite(path: &Path, value: &impl Serialize) -> io::Result<()> {
    write_to(File::options().write(true).open(path)?, value)
}

/// Replaces a file, durably and all at once.
pub fn write(path: &Path, value: &impl Serialize) -> io::Result<()> {
    let staging = path.with_extension("new");
    write_to(File::create(&staging)?, value)?;
    fs::rename(&staging, path)?;
    File::open(path.parent().unwrap_or(Path::new(".")))?.sync_all()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn no_flipped_bit_reads_as_sound() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("file.json");
        write(&path, &json!({"format": FORMAT, "name": "eu/1"})).unwrap();
        let bytes = fs::read(&path).unwrap();
        assert!(matches!(read::<Value>(&path).unwrap(), Contents::Sound(_, FORMAT)));
        for bit in 0..8 * bytes.len() {
            let mut flipped = bytes.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            fs::write(&path, flipped).unwrap();
            assert!(!matches!(read::<Value>(&path).unwrap(), Contents::Sound(..)), "bit {bit}");
        }
    }
}
