//! The engine on a real disk: one fjall database with one keyspace.

use std::error::Error;
use std::fs::{self, File};
use std::io;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;

use bytes::Bytes;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode, Readable, Snapshot};
use parking_lot::Mutex;
use quorate_model::KeyRange;
use quorate_model::limits::MIB;

use super::witness::Witness;
use super::{Batch, Disk, Engine, Opened, Pairs, StoreError, View};

const KEYSPACE: &str = "data";
const COMMITS_KEY: &[u8] = b"\0commits";
/// Rewritten to make fjall let go of the files that a compaction replaced.
const NUDGE_KEY: &[u8] = b"\0nudge";
/// Left free for flushes, deletes and bookkeeping.
const RESERVE_BYTES: u64 = 8 * MIB as u64;
/// What a memtable spends on an entry besides its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 160;

/// A directory that holds `db`, the database, and `witness`.
pub struct FjallDisk {
    directory: PathBuf,
    memory_bytes: usize,
}

impl FjallDisk {
    /// The engine keeps its block cache and memtables within about `memory_bytes`.
    pub fn new(directory: PathBuf, memory_bytes: usize) -> Self {
        Self { directory, memory_bytes }
    }

    fn open_at(&self, path: &Path) -> fjall::Result<(Database, Keyspace)> {
        let builder = Database::builder(path).cache_size(self.memory_bytes as u64 * 2 / 5);
        // With more workers, the first spins for as long as another compacts.
        let db = builder
            .worker_threads(1)
            .max_cached_files(Some(128))
            .max_journaling_size(64 * MIB as u64)
            .open()?;
        let keyspace = db.keyspace(KEYSPACE, KeyspaceCreateOptions::default)?;
        Ok((db, keyspace))
    }

    /// fjall can't resume a creation that was interrupted, so it is made under another name.
    fn create(&self, path: &Path) -> Result<(), StoreError> {
        let staging = self.directory.join("db.new");
        if staging.exists() {
            fs::remove_dir_all(&staging)?;
        }
        self.open_at(&staging)?.0.persist(PersistMode::SyncAll)?;
        fs::rename(&staging, path)?;
        Ok(File::open(&self.directory)?.sync_all()?)
    }
}

impl Disk for FjallDisk {
    fn open(&self) -> Result<Opened, StoreError> {
        let path = self.directory.join("db");
        if !path.try_exists()? {
            self.create(&path)?;
        } else if !path.join("version").try_exists()? {
            return Err(StoreError::Damaged("the database has lost its version file".into()));
        }
        super::journal::prepare(&path)?;
        // Recovery trusts what it reads, and some damage makes it panic.
        let opened = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| self.open_at(&path)));
        let (db, keyspace) =
            match opened.map_err(|_| StoreError::Damaged("recovery gave up".into()))? {
                Err(fjall::Error::Locked) => {
                    return Err(StoreError::Failed("the database is still open".into()));
                }
                Err(error) if io_kind(&error) == Some(io::ErrorKind::NotFound) => {
                    return Err(StoreError::Damaged("a file of the database is missing".into()));
                }
                other => other?,
            };
        let commits = keyspace.get(COMMITS_KEY)?.map_or(Ok(0), |bytes| crate::decode(&bytes))?;
        let witness = Witness::open(&self.directory.join("witness"))?;
        let lost_data = witness.read() > commits;
        let engine = FjallEngine {
            // One memtable fills while another is flushed.
            memtable_limit_bytes: self.memory_bytes / 4,
            memtable_bytes: AtomicUsize::new(db.write_buffer_size() as usize * 2),
            commits: commits.into(),
            reclaimer: Mutex::new(None),
            witness,
            keyspace,
            db,
        };
        Ok(Opened { engine: Arc::new(engine), lost_data })
    }

    fn set_aside(&self) -> Result<(), StoreError> {
        let mut names = (1..).map(|number| self.directory.join(format!("damaged-{number}")));
        let unused = names.find(|path| !path.exists()).unwrap_or_default();
        fs::rename(self.directory.join("db"), unused)?;
        Ok(File::open(&self.directory)?.sync_all()?)
    }

    fn has_room(&self) -> bool {
        let free = rustix::fs::statvfs(&self.directory)
            .map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        free.ok().is_none_or(|bytes| bytes >= RESERVE_BYTES)
    }
}

struct FjallEngine {
    keyspace: Keyspace,
    db: Database,
    witness: Witness,
    commits: AtomicU64,
    memtable_bytes: AtomicUsize,
    /// fjall stores its own limit with the keyspace, where a changed budget could not reach it.
    memtable_limit_bytes: usize,
    reclaimer: Mutex<Option<JoinHandle<()>>>,
}

impl Engine for FjallEngine {
    fn view(&self) -> Box<dyn View> {
        Box::new(FjallView { snapshot: self.db.snapshot(), keyspace: self.keyspace.clone() })
    }

    fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        if self.memtable_bytes.load(Relaxed) > self.memtable_limit_bytes {
            self.keyspace.rotate_memtable()?;
            self.memtable_bytes.store(0, Relaxed);
        }
        let commits = self.commits() + 1;
        let mut write = fjall::OwnedWriteBatch::with_capacity(self.db.clone(), batch.len() + 1);
        let mut bytes = ENTRY_OVERHEAD_BYTES;
        for (key, value) in batch {
            bytes += key.len() + value.as_ref().map_or(0, Bytes::len) + ENTRY_OVERHEAD_BYTES;
            match value {
                Some(value) => write.insert(&self.keyspace, key, value),
                None => write.remove(&self.keyspace, key),
            }
        }
        write.insert(&self.keyspace, Bytes::from_static(COMMITS_KEY), crate::encode(&commits));
        write.durability(Some(PersistMode::SyncData)).commit()?;
        self.commits.store(commits, Relaxed);
        self.memtable_bytes.fetch_add(bytes, Relaxed);
        Ok(self.witness.write(commits)?)
    }

    fn commits(&self) -> u64 {
        self.commits.load(Relaxed)
    }

    fn disk_bytes(&self) -> u64 {
        // fjall's own figure counts the journal's sparse tail.
        self.keyspace.disk_space() + self.db.write_buffer_size()
    }

    fn reclaim(&self) {
        let mut reclaimer = self.reclaimer.lock();
        let (earlier, keyspace) = (reclaimer.take(), self.keyspace.clone());
        let reclaim = move || {
            earlier.map(JoinHandle::join);
            if let Err(error) = compact(&keyspace) {
                tracing::warn!("giving space back failed: {error}");
            }
        };
        *reclaimer = std::thread::Builder::new().name("reclaim".into()).spawn(reclaim).ok();
    }
}

fn compact(keyspace: &Keyspace) -> fjall::Result<()> {
    let flush = || {
        keyspace.insert(NUDGE_KEY, [])?;
        keyspace.rotate_memtable()?;
        // A flush that fails never ends, so the wait has a bound.
        for _ in (0..1000).take_while(|_| keyspace.sealed_memtable_count() > 0) {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        fjall::Result::Ok(())
    };
    flush()?;
    flush()?;
    keyspace.major_compact()?;
    flush()?;
    flush()
}

impl Drop for FjallEngine {
    fn drop(&mut self) {
        // It holds the database's lock, which the next opening needs.
        self.reclaimer.get_mut().take().map(JoinHandle::join);
    }
}

struct FjallView {
    snapshot: Snapshot,
    keyspace: Keyspace,
}

impl View for FjallView {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.snapshot.get(&self.keyspace, key)?.map(Into::into))
    }

    fn range(&self, range: &KeyRange) -> Pairs {
        if range.is_empty() {
            return Box::new(std::iter::empty());
        }
        let end = range.end.clone().map_or(Bound::Unbounded, Bound::Excluded);
        let pairs =
            self.snapshot.range(&self.keyspace, (Bound::Included(range.start.clone()), end));
        Box::new(
            pairs.map(|pair| {
                Ok(pair.into_inner().map(|(key, value)| (key.into(), value.into()))?)
            }),
        )
    }
}

fn io_kind(error: &fjall::Error) -> Option<io::ErrorKind> {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.find_map(|cause| cause.downcast_ref::<io::Error>()).map(io::Error::kind)
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<fjall::Error> for StoreError {
    fn from(error: fjall::Error) -> Self {
        match (io_kind(&error), error) {
            (Some(io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidData), error) => {
                Self::Damaged(error.to_string())
            }
            (_, fjall::Error::Io(cause) | fjall::Error::Storage(fjall::LsmError::Io(cause))) => {
                cause.into()
            }
            (_, fjall::Error::Poisoned) => {
                Self::Failed("an earlier write to the disk failed".into())
            }
            (_, error) => Self::Damaged(error.to_string()),
        }
    }
}
