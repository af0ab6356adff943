//! The write-ahead log. This is a stored format.
//!
//! The file `N.jnl` holds the commits from number N on, and then zeros. A frame is a checksum, the
//! commit's number and the length of its [changes](super::Packed), each in 8 little-endian bytes,
//! then those changes, and a byte of ones. The checksum is the xxh3-64 of the rest of the frame.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::manifest::Manifest;
use super::on_disk::TREE;
use super::{Packed, StoreError, numbered};

const HEADER_BYTES: usize = 24;
const END: u8 = 0xff;
/// A sync that must also record new blocks costs twice as much, so zeros are written this far ahead.
const PADDING_BYTES: usize = 256 << 10;

pub(super) struct Journal {
    directory: PathBuf,
    file: File,
    /// The names without which the next opening would not find what is committed, and the file's inode.
    paths: [PathBuf; 2],
    inode: u64,
    /// The number of the last commit.
    commits: u64,
    used_bytes: u64,
    file_bytes: u64,
}

impl Journal {
    fn new(directory: &Path, first: u64, file: File, commits: u64, bytes: u64) -> io::Result<Self> {
        Ok(Self {
            directory: directory.into(),
            paths: [path(directory, first), Manifest::pointer_path(&directory.join(TREE))],
            inode: file.metadata()?.ino(),
            file,
            commits,
            used_bytes: bytes,
            file_bytes: bytes,
        })
    }

    /// Starts a file for the commits after the first `commits`. After an error that passes there is none.
    pub fn create(directory: &Path, commits: u64) -> Result<Self, StoreError> {
        let (parent, first) = (File::open(directory)?, commits + 1);
        let file = File::create(path(directory, first))?;
        let created =
            parent.sync_all().and_then(|()| Self::new(directory, first, file, commits, 0));
        created.map_err(failed)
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
        for (first, path) in numbered(directory, "", ".jnl")? {
            if first <= flushed {
                continue;
            }
            if first != commits + 1 {
                // Only a file that holds the commit that it is named for is a journal, and no stray.
                match fs::read(path).map_err(StoreError::reading) {
                    Ok(bytes) if whole_frame(&bytes, first).is_none() => continue,
                    other => return Err(other.err().unwrap_or_else(|| lost(commits + 1))),
                }
            }
            let file = File::options().read(true).write(true).open(path)?;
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
            last = Some((first, file, (bytes.len() - rest.len()) as u64));
        }
        let (first, file, used_bytes) = last.ok_or_else(|| lost(commits + 1))?;
        file.set_len(used_bytes)?;
        file.sync_all()?;
        File::open(directory)?.sync_all()?;
        Ok(Self::new(directory, first, file, commits, used_bytes)?)
    }

    pub fn commits(&self) -> u64 {
        self.commits
    }

    /// Writes one commit and syncs it. After any error but a full disk, nothing more may be appended.
    pub fn append(&mut self, changes: &Packed) -> Result<(), StoreError> {
        let header = [0, self.commits + 1, changes.0.len() as u64].map(u64::to_le_bytes);
        let mut frame = [header.as_flattened(), &changes.0, &[END]].concat();
        let checksum = xxh3_64(&frame[8..]);
        frame[..8].copy_from_slice(&checksum.to_le_bytes());
        if let Err(error) = self.file.write_all_at(&frame, self.used_bytes) {
            self.file.set_len(self.used_bytes).map_err(failed)?;
            self.file_bytes = self.used_bytes;
            return Err(error.into());
        }
        self.used_bytes += frame.len() as u64;
        if self.used_bytes > self.file_bytes && frame.len() < PADDING_BYTES / 4 {
            // It only saves time, so a disk that has no room for it is no failure.
            self.file.write_all_at(&vec![0; PADDING_BYTES], self.used_bytes).ok();
            self.file_bytes = self.used_bytes + PADDING_BYTES as u64;
        }
        self.file.sync_data().map_err(failed)?;
        self.commits += 1;
        Ok(())
    }

    /// An open file can be written and synced after its directory has been removed, or moved away.
    pub fn check_in_place(&self) -> Result<(), StoreError> {
        use io::ErrorKind::{NotADirectory, NotFound};
        let [own, manifest] = self.paths.each_ref().map(fs::metadata);
        let replaced = own.as_ref().is_ok_and(|found| found.ino() != self.inode);
        let mut errors = [own, manifest].into_iter().filter_map(Result::err);
        if replaced || errors.any(|error| matches!(error.kind(), NotFound | NotADirectory)) {
            let directory = self.directory.display();
            return Err(StoreError::Failed(format!("{directory} has been removed or replaced")));
        }
        Ok(())
    }

    /// Goes on in a new file, unless this one is still empty.
    pub fn rotate(&mut self) -> Result<(), StoreError> {
        if self.used_bytes == 0 {
            return Ok(());
        }
        Self::create(&self.directory, self.commits).map(|next| *self = next)
    }
}

/// Removes the files whose commits are all in tables.
pub(super) fn remove_up_to(directory: &Path, flushed: u64) -> io::Result<()> {
    let mut stale =
        numbered(directory, "", ".jnl")?.into_iter().filter(|(first, _)| *first <= flushed);
    stale.try_for_each(|(_, path)| fs::remove_file(path))
}

/// Whether the files still hold the commits after the first `flushed`, up to one that has been synced.
pub(super) fn is_intact(directory: &Path, flushed: u64, synced: u64) -> bool {
    let mut commits = flushed;
    while commits < synced {
        let before = commits;
        let bytes = fs::read(path(directory, commits + 1)).unwrap_or_default();
        let mut rest = &bytes[..];
        while let Some((_, after)) = whole_frame(rest, commits + 1) {
            (commits, rest) = (commits + 1, after);
        }
        if commits == before {
            return false;
        }
    }
    true
}

/// For a step after which it is not known what the file holds, whatever the cause.
fn failed(error: io::Error) -> StoreError {
    StoreError::Failed(error.to_string())
}

fn path(directory: &Path, first: u64) -> PathBuf {
    directory.join(format!("{first}.jnl"))
}

/// After a failed sync, Linux keeps pages that never reached the disk, and later syncs pass over
/// them. Commits that were appended to those would be lost at the next power cut.
fn read_from_disk(mut file: &File) -> Result<Vec<u8>, StoreError> {
    file.sync_data()?;
    #[cfg(target_os = "linux")]
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).map_err(io::Error::from)?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).map(|_| bytes).map_err(StoreError::reading)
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
