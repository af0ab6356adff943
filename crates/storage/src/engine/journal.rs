//! A look through fjall's journals before it recovers from them, to tell a crash from damage.
//!
//! A power cut can keep any pages of the last, unsynced batch. fjall refuses the whole database if
//! that batch's end survived and its middle did not. It also trusts a batch's lengths and sequence
//! number before or without a checksum, and silently cuts an older journal short.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek};
use std::path::Path;

use xxhash_rust::xxh3::Xxh3;

use super::StoreError;

// The journal format of fjall 3.
const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
const TRAILER: [u8; 4] = *b"FJL\x03";

/// Cuts off the very last batch if it is broken. Whether it had been synced is for the witness
/// to say. Anything else that is wrong is damage.
pub(super) fn prepare(database: &Path) -> Result<(), StoreError> {
    let lock = File::open(database.join("lock"));
    if lock.as_ref().is_ok_and(|lock| lock.try_lock().is_err()) {
        return Err(StoreError::Failed("the database is still open".into()));
    }
    let mut numbers = Vec::new();
    for entry in fs::read_dir(database)? {
        let name = entry?.file_name();
        numbers
            .extend(name.to_str().and_then(|name| name.strip_suffix(".jnl")?.parse::<u64>().ok()));
    }
    numbers.sort_unstable();
    let mut later_batches = false;
    for number in numbers.iter().rev() {
        let path = database.join(format!("{number}.jnl"));
        let file = File::options().read(true).write(true).open(path)?;
        forget_cached(&file)?;
        match scan(&file)? {
            Scan::Sound { bytes } => later_batches |= bytes > 0,
            Scan::Torn { sound_bytes } if !later_batches => {
                file.set_len(sound_bytes)?;
                later_batches = sound_bytes > 0;
            }
            _ => return Err(StoreError::Damaged(format!("journal {number} is garbled"))),
        }
    }
    Ok(())
}

/// After a failed sync, Linux keeps pages that never reached the disk, and later syncs pass over
/// them. Commits that were appended to those would be lost at the next power cut.
fn forget_cached(file: &File) -> io::Result<()> {
    file.sync_data()?;
    #[cfg(target_os = "linux")]
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?;
    Ok(())
}

enum Scan {
    Sound {
        bytes: u64,
    },
    /// A batch is broken, and there is no sign of another after it.
    Torn {
        sound_bytes: u64,
    },
    Garbled,
}

fn scan(file: &File) -> io::Result<Scan> {
    let mut reader = BufReader::with_capacity(1 << 16, file);
    let mut last_sequence = 0;
    loop {
        let offset = reader.stream_position()?;
        match next_batch(&mut reader)? {
            Found::Nothing => return Ok(Scan::Sound { bytes: offset }),
            Found::Whole { sequence } if sequence >= last_sequence => last_sequence = sequence,
            Found::Whole { .. } => return Ok(Scan::Garbled),
            // A batch is synced before the next is written, so only the last can be torn.
            Found::Broken if matches!(next_batch(&mut reader)?, Found::Whole { .. }) => {
                return Ok(Scan::Garbled);
            }
            Found::Broken => return Ok(Scan::Torn { sound_bytes: offset }),
        }
    }
}

enum Found {
    /// The end of the file, or the zeroes with which it was made.
    Nothing,
    Whole {
        sequence: u64,
    },
    Broken,
}

fn next_batch(reader: &mut impl Read) -> io::Result<Found> {
    let is_end = |error: &io::Error| error.kind() == io::ErrorKind::UnexpectedEof;
    match take(reader) {
        Ok([0]) => Ok(Found::Nothing),
        Ok([START]) => rest_of_batch(reader)
            .or_else(|error| if is_end(&error) { Ok(Found::Broken) } else { Err(error) }),
        Ok(_) => Ok(Found::Broken),
        Err(error) if is_end(&error) => Ok(Found::Nothing),
        Err(error) => Err(error),
    }
}

fn rest_of_batch(reader: &mut impl Read) -> io::Result<Found> {
    let (items, sequence) = (u32::from_le_bytes(take(reader)?), u64::from_le_bytes(take(reader)?));
    let (mut checksum, mut body) = (Xxh3::new(), Vec::new());
    for _ in 0..items {
        // The tag, type, compression and keyspace; the lengths of key, value and stored value.
        let header: [u8; 21] = take(reader)?;
        let [ITEM, .., k0, k1, _, _, _, _, v0, v1, v2, v3] = header else {
            return Ok(Found::Broken);
        };
        let bytes = u64::from(u16::from_le_bytes([k0, k1]))
            + u64::from(u32::from_le_bytes([v0, v1, v2, v3]));
        body.clear();
        reader.by_ref().take(bytes).read_to_end(&mut body)?;
        checksum.update(&header);
        checksum.update(&body);
    }
    let end = (take(reader)?, u64::from_le_bytes(take(reader)?), take(reader)?);
    let whole = end == ([END], checksum.digest(), TRAILER);
    Ok(if whole { Found::Whole { sequence } } else { Found::Broken })
}

fn take<const N: usize>(reader: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes).map(|()| bytes)
}
