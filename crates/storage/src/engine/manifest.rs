//! The list of a store's tables. This is a stored format.
//!
//! The file `current` holds a number N in 8 little-endian bytes, the xxh3-128 of the file `vN` in 16,
//! and a zero. `vN` has the layout of lsm-tree's own manifest, and one more section, `quorate`. A
//! store of format 1 lacks that section, and gets it when its tables next change.

use std::fs::{self, File};
use std::io::{self, Cursor, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::version::{LEVELS, Removal};
use super::{StoreError, numbered};
use crate::{decode, encode};

const CURRENT: &str = "current";
const NEXT: &str = "current.new";
const TABLES: &[u8] = b"tables";
const OWN: &[u8] = b"quorate";
/// What lsm-tree says of itself: its format and release, the kind of tree, its levels, and its hash.
const PREAMBLE: [(&str, &[u8]); 5] = [
    ("format_version", &[3]),
    ("crate_version", b"3.1.10"),
    ("tree_type", &[0]),
    ("level_count", &[LEVELS as u8]),
    ("filter_hash_type", &[0]),
];

/// A table's id, and the checksum of its whole file.
pub(super) type Listed = (u64, u128);

#[derive(Default)]
pub(super) struct Listing {
    /// By level, its runs, newest first.
    pub levels: [Vec<Vec<Listed>>; LEVELS],
    pub extras: Option<Extras>,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Extras {
    /// The number of the last commit that the tables hold.
    pub commits: u64,
    pub next_table: u64,
    pub removals: Vec<Removal>,
    /// The value tables, by their flush.
    pub values: Vec<(u64, Vec<Listed>)>,
}

pub(super) struct Manifest {
    directory: PathBuf,
    number: u64,
}

/// Why a manifest was not replaced.
pub(super) enum Unwritten {
    /// The one before still stands.
    Certainly(StoreError),
    /// The next opening may find either.
    Perhaps(StoreError),
}

fn damaged(why: &str) -> StoreError {
    StoreError::Damaged(format!("the list of its tables {why}"))
}

impl Manifest {
    pub fn create(directory: &Path) -> Result<(), StoreError> {
        let empty = Listing { extras: Some(Extras::default()), ..Listing::default() };
        let mut manifest = Self { directory: directory.into(), number: 0 };
        manifest.write_as(0, &empty).map_err(|(Unwritten::Certainly(e) | Unwritten::Perhaps(e))| e)
    }

    pub fn read(directory: &Path) -> Result<(Self, Listing), StoreError> {
        let read = |name: &str| match fs::read(directory.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(damaged("is missing")),
            other => other.map_err(StoreError::reading),
        };
        let current = read(CURRENT)?;
        let number = current.first_chunk().copied().map(u64::from_le_bytes);
        let number = number.ok_or_else(|| damaged("is cut short"))?;
        let bytes = read(&format!("v{number}"))?;
        if current != pointer(number, &bytes) {
            return Err(damaged("fails its checksum"));
        }
        let listing = parse(&bytes).ok_or_else(|| damaged("makes no sense"))?;
        Ok((Self { directory: directory.into(), number }, listing))
    }

    pub fn pointer_path(directory: &Path) -> PathBuf {
        directory.join(CURRENT)
    }

    /// Whether what is on the disk is still what was last written.
    pub fn is_intact(&self) -> bool {
        Self::read(&self.directory).is_ok_and(|(found, _)| found.number == self.number)
    }

    /// Makes sure that a power cut can't bring back an earlier manifest, and removes those.
    pub fn settle(&self) -> Result<(), StoreError> {
        File::open(&self.directory)?.sync_all()?;
        for (number, path) in numbered(&self.directory, "v", "")? {
            if number != self.number {
                fs::remove_file(path).ok();
            }
        }
        Ok(())
    }

    pub fn write(&mut self, listing: &Listing) -> Result<(), Unwritten> {
        let (old, mut new) = (self.number, self.number + 1);
        while self.path(new).symlink_metadata().is_ok() {
            new += 1;
        }
        self.write_as(new, listing)?;
        fs::remove_file(self.path(old)).ok();
        Ok(())
    }

    fn path(&self, number: u64) -> PathBuf {
        self.directory.join(format!("v{number}"))
    }

    fn write_as(&mut self, number: u64, listing: &Listing) -> Result<(), Unwritten> {
        let (bytes, next) = (serialize(listing), self.directory.join(NEXT));
        let write = |path: &Path, bytes: &[u8]| {
            let mut file = File::create(path)?;
            file.write_all(bytes).and_then(|()| file.sync_all())
        };
        let prepared = File::open(&self.directory).and_then(|directory| {
            write(&self.path(number), &bytes)?;
            write(&next, &pointer(number, &bytes))?;
            directory.sync_all().map(|()| directory)
        });
        let directory = prepared.map_err(|error| {
            fs::remove_file(self.path(number)).ok();
            fs::remove_file(&next).ok();
            Unwritten::Certainly(error.into())
        })?;

        fs::rename(&next, self.directory.join(CURRENT))
            .and_then(|()| directory.sync_all())
            .map_err(|error| Unwritten::Perhaps(StoreError::Failed(error.to_string())))?;
        self.number = number;
        Ok(())
    }
}

fn pointer(number: u64, manifest: &[u8]) -> Vec<u8> {
    [&number.to_le_bytes()[..], &xxh3_128(manifest).to_le_bytes(), &[0]].concat()
}

fn serialize(listing: &Listing) -> Vec<u8> {
    let mut tables = vec![LEVELS as u8];
    for runs in &listing.levels {
        tables.push(runs.len() as u8);
        for run in runs {
            tables.extend((run.len() as u32).to_le_bytes());
            for (id, checksum) in run {
                tables.extend(
                    [&id.to_le_bytes()[..], &[0], &checksum.to_le_bytes(), &[0; 8]].concat(),
                );
            }
        }
    }
    let extras = listing.extras.as_ref().map(encode).unwrap_or_default();
    let rest: [(&str, &[u8]); 4] = [
        ("tables", &tables),
        ("blob_files", &[0; 4]),
        ("blob_gc_stats", &[0; 4]),
        ("quorate", &extras),
    ];

    let mut bytes = Cursor::new(Vec::new());
    let mut archive = sfa::Writer::from_writer(&mut bytes);
    let written = PREAMBLE.into_iter().chain(rest).try_for_each(|(name, section)| {
        archive.start(name).and_then(|()| archive.write_all(section))
    });
    assert!(written.is_ok() && archive.finish().is_ok(), "writing to memory can't fail");
    bytes.into_inner()
}

fn parse(bytes: &[u8]) -> Option<Listing> {
    let archive = sfa::Reader::from_reader(&mut Cursor::new(bytes)).ok()?;
    let section = |name| {
        let entry = archive.toc().section(name)?;
        bytes.get(entry.pos() as usize..)?.get(..entry.len() as usize)
    };
    // A level's number of runs takes one byte. Only the first can have more, and only one count fits.
    let tables = section(TABLES)?;
    let levels = (0..=tables.len() / 256).find_map(|wraps| parse_levels(tables, 256 * wraps))?;
    // It may end before the value tables.
    let extras = section(OWN).map(|own| decode(&[own, &[0]].concat()));
    Some(Listing { levels, extras: extras.transpose().ok()? })
}

fn parse_levels(mut rest: &[u8], more_runs: usize) -> Option<[Vec<Vec<Listed>>; LEVELS]> {
    fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
        rest.split_off(..N)?.try_into().ok()
    }
    let mut levels: [Vec<Vec<Listed>>; LEVELS] = Default::default();
    take(&mut rest).filter(|count| *count == [LEVELS as u8])?;
    for (level, runs) in levels.iter_mut().enumerate() {
        let [count] = take(&mut rest)?;
        for _ in 0..usize::from(count) + if level == 0 { more_runs } else { 0 } {
            let tables = (0..u32::from_le_bytes(take(&mut rest)?)).map(|_| {
                let (id, [_hash], checksum) =
                    (take(&mut rest)?, take(&mut rest)?, take(&mut rest)?);
                take::<8>(&mut rest)
                    .map(|_| (u64::from_le_bytes(id), u128::from_le_bytes(checksum)))
            });
            runs.push(tables.collect::<Option<_>>()?);
        }
    }
    rest.is_empty().then_some(levels)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_level_may_have_more_runs_than_its_count_can_say() {
        for runs in [0, 1, 255, 256, 257, 600] {
            let mut listing = Listing { extras: Some(Extras::default()), ..Listing::default() };
            listing.levels[0] = (0..runs).map(|id| vec![(id, 7)]).collect();
            listing.levels[6] = vec![vec![(1000, 8), (1001, 9)]];
            assert_eq!(parse(&serialize(&listing)).unwrap().levels, listing.levels, "{runs}");
        }
    }
}
