//! Where the engine lives on a real disk, and how it is opened.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Condvar, Mutex};
use quorate_model::limits::MIB;

use super::buffer::Buffer;
use super::journal::Journal;
use super::layered::Layered;
use super::manifest::Manifest;
use super::space::{LEAST_RESERVE_BYTES, Space};
use super::store::{State, Store};
use super::table::Tables;
use super::version::Version;
use super::witness::Witness;
use super::{Disk, Opened, StoreError};

const DATABASE: &str = "db";
pub(super) const TREE: &str = "tree";
const ASIDE: &str = "damaged";
const TABLES: &str = "tables";
const OPEN_FILES: usize = 128;
/// Beyond this, a larger buffer would mostly make a start slower.
const LARGEST_BUFFER_BYTES: usize = 128 * MIB;
/// For the entries that a leader logs before it hears that the disk is full.
const LEDGER_RESERVE_BYTES: u64 = 2 * MIB as u64;
/// What an empty store takes, at most.
const EMPTY_STORE_BYTES: u64 = 32 << 10;

/// A directory that holds `witness`, `reserve`, and `db` with the journals and `tree`, the tables.
pub struct FileDisk {
    directory: PathBuf,
    memory_bytes: usize,
    open_files: usize,
    apart: Option<u8>,
    space: Arc<Space>,
}

/// Keeps a database from being opened twice.
pub(super) struct Lock(File);

impl Lock {
    fn take(database: &Path) -> Result<Self, StoreError> {
        let directory = File::open(database)?;
        directory
            .try_lock()
            .map_err(|_| StoreError::Failed("the database is still open".into()))?;
        Ok(Self(directory))
    }
}

impl Drop for Lock {
    /// Closing is not enough while a child process that is being started shares the file.
    fn drop(&mut self) {
        self.0.unlock().ok();
    }
}

/// Makes a directory, and any above it, that only this user can look into.
pub fn create_private(directory: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)
}

/// Removes whatever has that name, if anything does.
fn clear(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    }
}

impl FileDisk {
    /// The engine keeps its block cache and its buffers within about `memory_bytes`.
    pub fn new(directory: PathBuf, memory_bytes: usize) -> Self {
        let space = Arc::new(Space::new(&directory, LEAST_RESERVE_BYTES));
        Self { directory, memory_bytes, open_files: OPEN_FILES, apart: None, space }
    }

    /// How many of its tables it keeps open for reads.
    #[must_use]
    pub fn with_open_files(self, open_files: usize) -> Self {
        Self { open_files, ..self }
    }

    /// A larger reserve, and tables apart for hints, so that damage to those costs nothing else.
    #[must_use]
    pub fn for_ledger(self) -> Self {
        let space = Arc::new(Space::new(&self.directory, LEDGER_RESERVE_BYTES));
        Self { space, apart: Some(crate::Table::Hints as u8), ..self }
    }

    /// It is made under another name, so that an interrupted creation does not look like damage.
    fn create(&self, path: &Path) -> Result<(), StoreError> {
        let staging = path.with_extension("new");
        clear(&staging)?;
        self.space.claim(EMPTY_STORE_BYTES).ok();
        create_private(&staging.join(TREE).join(TABLES))?;
        Manifest::create(&staging.join(TREE))?;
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
        let (lock, tree) = (Lock::take(&path)?, path.join(TREE));
        // One buffer fills while another is flushed.
        let buffer_limit_bytes = LARGEST_BUFFER_BYTES.min(self.memory_bytes * 5 / 16);
        let cache_bytes = self.memory_bytes - 2 * buffer_limit_bytes;

        let tables = Tables::new(tree.join(TABLES), cache_bytes, self.open_files, self.apart);
        let (manifest, listing) = Manifest::read(&tree)?;
        let (version, buffer) = (Version::open(listing, &tables)?, Buffer::default());
        let journal = Journal::recover(&path, version.commits, |changes| buffer.add(changes))?;

        // Nothing is removed until the manifest and the journals have been found to fit together.
        manifest.settle()?;
        let listed: BTreeSet<u64> = version.tables().map(|table| table.id()).collect();
        tables.remove_unlisted(|id| listed.contains(&id))?;
        super::journal::remove_up_to(&path, version.commits)?;

        let witness = Witness::open(&self.directory.join("witness"))?;
        let lost_data = witness.read() > journal.commits();
        self.space.flush_waits.store(false, SeqCst);
        let (table_bytes, version) = (version.bytes(), Arc::new(version));
        let store = Store {
            path,
            tables,
            space: Arc::clone(&self.space),
            buffer_limit_bytes,
            commits: journal.commits().into(),
            upkeep: Mutex::new(()),
            journal: Mutex::new(journal),
            manifest: Mutex::new(manifest),
            state: Mutex::new(State {
                active: buffer.into(),
                version,
                table_bytes,
                ..State::default()
            }),
            changed: Condvar::new(),
            trouble: Default::default(),
            committed_bytes: 0.into(),
            reclaim_wanted: false.into(),
        };
        Ok(Opened { engine: Arc::new(Layered::start(store, witness, lock)?), lost_data })
    }

    /// Only the latest is kept, so that a disk that keeps failing does not fill up with them.
    fn set_aside(&self) -> Result<(), StoreError> {
        let (path, aside) = (self.directory.join(DATABASE), self.directory.join(ASIDE));
        if !path.try_exists()? {
            return Ok(());
        }
        // A reader that is still at work would miss its files, and blame the next store.
        let _lock = Lock::take(&path)?;
        clear(&aside)?;
        fs::rename(path, aside)?;
        Ok(File::open(&self.directory)?.sync_all()?)
    }

    fn clear_aside(&self) {
        let aside = self.directory.join(ASIDE);
        if aside.exists() && clear(&aside).is_ok() {
            tracing::warn!("{} was removed, to make room for the rebuild", aside.display());
        }
    }

    fn has_room(&self) -> bool {
        self.space.has_room()
    }

    fn spare_bytes(&self) -> Option<u64> {
        Some(self.space.spare_bytes())
    }
}
