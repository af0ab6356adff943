//! The room on a store's disk, and the reserve that it keeps there.
//!
//! A delete must be journalled, and a table must be written again without its dead rows, before any
//! space comes back. So a store holds some in a file of its own, which nothing else can fill, and
//! shrinks that file when the disk is full.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use quorate_model::limits::{KIB, MIB};
use rustix::fs::{FallocateFlags, fallocate, statvfs};

use super::{Packed, StoreError};

/// With less than this free beside the reserve, the disk counts as full.
const MARGIN_BYTES: u64 = 8 * MIB as u64;
pub(super) const LEAST_RESERVE_BYTES: u64 = 128 * KIB as u64;
/// What must fit, for a disk that has refused a write to count as having room again.
const PROBE_BYTES: u64 = MIB as u64;
/// Only a commit up to this size may take more than half of the reserve.
const SMALL_COMMIT_BYTES: u64 = 64 * KIB as u64;
/// The last of the reserve is for dropping a relation: one commit, and one manifest of a few tables.
const DROP_BYTES: u64 = 48 * KIB as u64;
/// For a manifest of a few tables, and for the file system's own rounding.
const SLACK_BYTES: u64 = 16 * KIB as u64;
/// What each table adds to a manifest, at most.
const LISTING_BYTES: u64 = 48;

pub(super) struct Space {
    directory: PathBuf,
    reserve: PathBuf,
    least_bytes: u64,
    wanted_bytes: AtomicU64,
    manifest_bytes: AtomicU64,
    /// As last seen.
    free_bytes: AtomicU64,
    /// The last verdict of [`Self::has_room`], unless a write has found none since.
    roomy: AtomicBool,
    /// A write has found no room. A quota does that while the file system still claims to have some.
    refused: AtomicBool,
    /// A buffer waits for room, so it must get no company.
    pub flush_waits: AtomicBool,
    resizing: Mutex<()>,
}

impl Space {
    pub fn new(directory: &Path, least_bytes: u64) -> Self {
        Self {
            directory: directory.into(),
            reserve: directory.join("reserve"),
            least_bytes,
            wanted_bytes: least_bytes.into(),
            manifest_bytes: 0.into(),
            free_bytes: u64::MAX.into(),
            roomy: true.into(),
            refused: false.into(),
            flush_waits: false.into(),
            resizing: Mutex::new(()),
        }
    }

    pub fn want_reserve(&self, bytes: u64, tables: usize) {
        self.manifest_bytes.store(tables as u64 * LISTING_BYTES, SeqCst);
        // In steps, so that it is seldom resized.
        let stepped = bytes.next_power_of_two().min(bytes.next_multiple_of(MIB as u64));
        self.wanted_bytes.store(stepped.max(self.least_bytes), SeqCst);
    }

    fn drop_bytes(&self) -> u64 {
        DROP_BYTES + self.manifest_bytes.load(SeqCst)
    }

    fn held_bytes(&self) -> u64 {
        fs::metadata(&self.reserve).map_or(0, |file| if file.is_file() { file.len() } else { 0 })
    }

    fn measure(&self) -> u64 {
        let free = statvfs(&self.directory).map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        let free = if self.refused.load(SeqCst) { 0 } else { free.unwrap_or(u64::MAX / 2) };
        self.free_bytes.store(free, SeqCst);
        free
    }

    pub fn last_free_bytes(&self) -> u64 {
        self.free_bytes.load(SeqCst)
    }

    pub fn is_tight(&self) -> bool {
        !self.roomy.load(SeqCst)
    }

    /// What can be written without making the disk count as full.
    pub fn spare_bytes(&self) -> u64 {
        self.measure().saturating_sub(MARGIN_BYTES)
    }

    /// Whether there is room for more data. It also brings the reserve to its size.
    pub fn has_room(&self) -> bool {
        let _resizing = self.resizing.lock();
        let (held, wanted) = (self.held_bytes(), self.wanted_bytes.load(SeqCst));
        if self.refused.load(SeqCst) {
            self.refused.store(!self.grow(held, held + PROBE_BYTES), SeqCst);
            self.shrink(held);
        }
        if held > wanted {
            self.shrink(wanted);
        }

        let roomy = self.measure() >= MARGIN_BYTES + wanted.saturating_sub(held)
            && (held >= wanted || self.grow(held, wanted))
            && !self.flush_waits.load(SeqCst);
        self.roomy.store(roomy, SeqCst);
        roomy
    }

    /// Says whether there was room. A reserve that can't be made for another reason is done without.
    fn grow(&self, from: u64, to: u64) -> bool {
        let grown = || -> io::Result<()> {
            let file =
                File::options().write(true).create(true).truncate(false).open(&self.reserve)?;
            file.write_all_at(&[0], from)?;
            match fallocate(&file, FallocateFlags::empty(), from, to - from) {
                Err(rustix::io::Errno::OPNOTSUPP) => (from..to)
                    .step_by(SLACK_BYTES as usize)
                    .try_for_each(|at| file.write_all_at(&[0; SLACK_BYTES as usize], at)),
                other => Ok(other?),
            }
        };
        grown().map_err(StoreError::from) != Err(StoreError::Full)
    }

    fn shrink(&self, to: u64) {
        File::options().write(true).open(&self.reserve).and_then(|file| file.set_len(to)).ok();
    }

    /// A write has found the disk full.
    pub fn note_refusal(&self) {
        self.refused.store(true, SeqCst);
        self.roomy.store(false, SeqCst);
    }

    /// Makes room for a commit that found none. A large one leaves half of the reserve to others.
    pub fn draw_for_commit(&self, changes: &Packed) -> bool {
        let bytes = changes.len() as u64;
        let kept = if changes.places().any(|place| changes.removed_range(&place).is_some()) {
            0
        } else if bytes <= SMALL_COMMIT_BYTES {
            self.drop_bytes()
        } else {
            self.wanted_bytes.load(SeqCst) / 2
        };
        self.draw(bytes + SLACK_BYTES, kept)
    }

    /// Makes room for new tables, from the reserve if need be.
    pub fn claim(&self, bytes: u64) -> Result<(), StoreError> {
        let needed = bytes + SLACK_BYTES + self.manifest_bytes.load(SeqCst);
        let missing = needed.saturating_sub(self.measure());
        // To drop whole tables takes only a manifest, and gives back more than it takes.
        let kept = if bytes == 0 { 0 } else { self.drop_bytes() };
        if missing == 0 || self.draw(missing, kept) { Ok(()) } else { Err(StoreError::Full) }
    }

    fn draw(&self, bytes: u64, kept: u64) -> bool {
        let _resizing = self.resizing.lock();
        let left = self.held_bytes().checked_sub(bytes).filter(|&left| left >= kept);
        left.map(|left| self.shrink(left)).is_some()
    }
}
