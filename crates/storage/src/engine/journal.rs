//! The write-ahead log. This is a stored format.
//!
//! The file `N.jnl` holds the commits from number N on, and then zeros. A frame is a checksum, the
//! commit's number and the length of its [changes](super::Packed), each in 8 little-endian bytes,
//! then those changes, and a byte of ones. The checksum is the xxh3-64 of the rest of the frame.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::{Packed, StoreError};

const HEADER_BYTES: usize = 24;
const END: u8 = 0xff;
/// A sync that must also record new blocks costs twice as much, so zeros are written this far ahead.
const PADDING_BYTES: usize = 256 << 10;

pub(super) struct Journal {
    directory: PathBuf,
    file: File,
    /// The number of the last commit.
    commits: u64,
    used_bytes: u64,
    file_bytes: u64,
}

impl Journal {
    /// Starts a file for the commits after the first `commits`.
    pub fn create(directory: &Path, commits: u64) -> io::Result<Self> {
        let file = File::create_new(path(directory, commits + 1))?;
        File::open(directory)?.sync_all()?;
        Ok(Self { directory: directory.into(), file, commits, used_bytes: 0, file_bytes: 0 })
    }

    /// Replays the commits after the first `flushed`, and cuts off the very last if it is broken.
    /// Whether that one had been synced is for the witness to say. Any other gap is damage.
    pub fn recover(
        directory: &Path,
        flushed: u64,
        mut replay: impl FnMut(Packed),
    ) -> Result<Self, StoreError> {
        let (mut commits, mut last) = (flushed, None);
        let lost = |commit| StoreError::Damaged(format!("the journal lacks commit {commit}"));
        for first in numbers(directory)?.into_iter().filter(|&first| first > flushed) {
            if first != commits + 1 {
                return Err(lost(commits + 1));
            }
            let file = File::options().read(true).write(true).open(path(directory, first))?;
            let bytes = read_from_disk(&file)?;
            let mut rest = &bytes[..];
            while let Some((changes, after)) = whole_frame(rest, commits + 1) {
                replay(Packed(Bytes::copy_from_slice(changes)));
                (commits, rest) = (commits + 1, after);
            }
            // A commit is synced before the next is written, so only the last can be torn.
            if split(rest).and_then(|(_, after)| whole_frame(after, commits + 2)).is_some() {
                return Err(lost(commits + 1));
            }
            last = Some((file, (bytes.len() - rest.len()) as u64));
        }
        let (file, used_bytes) = last.ok_or_else(|| lost(commits + 1))?;
        file.set_len(used_bytes)?;
        file.sync_all()?;
        File::open(directory)?.sync_all()?;
        remove_up_to(directory, flushed)?;
        Ok(Self { directory: directory.into(), file, commits, used_bytes, file_bytes: used_bytes })
    }

    pub fn commits(&self) -> u64 {
        self.commits
    }

    /// Writes one commit and syncs it. After an error, nothing more may be appended.
    pub fn append(&mut self, changes: &Packed) -> io::Result<()> {
        let header = [0, self.commits + 1, changes.0.len() as u64].map(u64::to_le_bytes);
        let mut frame = [header.as_flattened(), &changes.0, &[END]].concat();
        let checksum = xxh3_64(&frame[8..]);
        frame[..8].copy_from_slice(&checksum.to_le_bytes());
        self.file.write_all_at(&frame, self.used_bytes)?;
        self.used_bytes += frame.len() as u64;
        if self.used_bytes > self.file_bytes && frame.len() < PADDING_BYTES / 4 {
            // It only saves time, so a disk that has no room for it is no failure.
            self.file.write_all_at(&vec![0; PADDING_BYTES], self.used_bytes).ok();
            self.file_bytes = self.used_bytes + PADDING_BYTES as u64;
        }
        self.file.sync_data()?;
        self.commits += 1;
        Ok(())
    }

    /// Goes on in a new file, unless this one is still empty.
    pub fn rotate(&mut self) -> io::Result<()> {
        if self.used_bytes == 0 {
            return Ok(());
        }
        Self::create(&self.directory, self.commits).map(|next| *self = next)
    }
}

/// Removes the files whose commits are all in tables.
pub(super) fn remove_up_to(directory: &Path, flushed: u64) -> io::Result<()> {
    let mut stale = numbers(directory)?.into_iter().filter(|&first| first <= flushed);
    stale.try_for_each(|first| fs::remove_file(path(directory, first)))
}

fn path(directory: &Path, first: u64) -> PathBuf {
    directory.join(format!("{first}.jnl"))
}

fn numbers(directory: &Path) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(directory)? {
        let name = entry?.file_name();
        numbers
            .extend(name.to_str().and_then(|name| name.strip_suffix(".jnl")?.parse::<u64>().ok()));
    }
    numbers.sort_unstable();
    Ok(numbers)
}

/// After a failed sync, Linux keeps pages that never reached the disk, and later syncs pass over
/// them. Commits that were appended to those would be lost at the next power cut.
fn read_from_disk(mut file: &File) -> io::Result<Vec<u8>> {
    file.sync_data()?;
    #[cfg(target_os = "linux")]
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).map(|_| bytes)
}

fn header_field(frame: &[u8], index: usize) -> Option<u64> {
    frame.get(8 * index..)?.first_chunk().copied().map(u64::from_le_bytes)
}

/// The first frame, as far as its length can be believed, and what follows it.
fn split(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let length = usize::try_from(header_field(bytes, 2)?).ok()?;
    bytes.split_at_checked(length.checked_add(HEADER_BYTES + 1)?)
}

/// The changes in the first frame and what follows it, if it is whole and of that commit.
fn whole_frame(bytes: &[u8], commit: u64) -> Option<(&[u8], &[u8])> {
    let (frame, after) = split(bytes)?;
    let whole =
        header_field(frame, 1)? == commit && header_field(frame, 0)? == xxh3_64(&frame[8..]);
    whole.then(|| (&frame[HEADER_BYTES..frame.len() - 1], after))
}
