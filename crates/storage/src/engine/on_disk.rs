//! Where the engine lives on a real disk, and how it is opened.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quorate_model::limits::MIB;

use super::buffer::Buffer;
use super::journal::Journal;
use super::layered::{Layered, Recovered};
use super::tables::{Lock, Tables};
use super::witness::Witness;
use super::{Disk, Opened, StoreError};

const DATABASE: &str = "db";
const TREE: &str = "tree";
/// Left free for flushes, deletes and bookkeeping.
const RESERVE_BYTES: u64 = 8 * MIB as u64;
/// Beyond this, a larger buffer would mostly make a start slower.
const LARGEST_BUFFER_BYTES: usize = 128 * MIB;

/// A directory that holds `witness`, and `db` with the journals and `tree`, the tables.
pub struct FileDisk {
    directory: PathBuf,
    memory_bytes: usize,
}

impl FileDisk {
    /// The engine keeps its block cache and its buffers within about `memory_bytes`.
    pub fn new(directory: PathBuf, memory_bytes: usize) -> Self {
        Self { directory, memory_bytes }
    }

    /// It is made under another name, so that an interrupted creation does not look like damage.
    fn create(&self, path: &Path) -> Result<(), StoreError> {
        let staging = path.with_extension("new");
        if staging.exists() {
            fs::remove_dir_all(&staging)?;
        }
        fs::create_dir_all(&staging)?;
        Tables::open(staging.join(TREE), 0, Lock::take(&staging)?)?;
        Journal::create(&staging, 0)?;
        fs::rename(&staging, path)?;
        Ok(File::open(&self.directory)?.sync_all()?)
    }
}

impl Disk for FileDisk {
    fn open(&self) -> Result<Opened, StoreError> {
        let path = self.directory.join(DATABASE);
        if !path.try_exists()? {
            self.create(&path)?;
        }
        let lock = Lock::take(&path)?;
        Tables::settle(&path.join(TREE))?;
        // One buffer fills while another is flushed.
        let buffer_limit_bytes = LARGEST_BUFFER_BYTES.min(self.memory_bytes * 5 / 16);
        let cache_bytes = self.memory_bytes - 2 * buffer_limit_bytes;
        let tables = Tables::open(path.join(TREE), cache_bytes, lock)?;
        let (flushed, buffer) = (tables.snapshot().commits()?, Buffer::default());
        let journal = Journal::recover(&path, flushed, |changes| buffer.add(changes))?;
        let witness = Witness::open(&self.directory.join("witness"))?;
        let lost_data = witness.read() > journal.commits();
        let recovered = Recovered { path, tables, buffer, journal, witness };
        Ok(Opened { engine: Arc::new(Layered::start(recovered, buffer_limit_bytes)?), lost_data })
    }

    /// Only the latest is kept, so that a disk that keeps failing does not fill up with them.
    fn set_aside(&self) -> Result<(), StoreError> {
        let aside = self.directory.join("damaged");
        if aside.exists() {
            fs::remove_dir_all(&aside)?;
        }
        let path = self.directory.join(DATABASE);
        if path.try_exists()? {
            fs::rename(path, aside)?;
        }
        Ok(File::open(&self.directory)?.sync_all()?)
    }

    fn has_room(&self) -> bool {
        let free = rustix::fs::statvfs(&self.directory)
            .map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        free.ok().is_none_or(|bytes| bytes >= RESERVE_BYTES)
    }
}
