//! The sorted files that hold all but the latest commits: fjall's LSM tree, without its memtable.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use lsm_tree::compaction::Leveled;
use lsm_tree::config::{
    BloomConstructionPolicy, CompressionPolicy, FilterPolicy, FilterPolicyEntry, PinningPolicy,
};
use lsm_tree::{
    AbstractTree, AnyTree, Cache, CompressionType, Config, DescriptorTable, Guard, InternalValue,
    SeqNo, SequenceNumberCounter, ValueType,
};
use parking_lot::Mutex;
use quorate_model::KeyRange;
use quorate_model::limits::MIB;

use super::buffer::Change;
use super::{Pairs, StoreError};

/// The number of the last commit that the tables hold.
const COMMITS_KEY: &[u8] = b"\0commits";
const LEAST_KEY: Bytes = Bytes::from_static(&[1]);
const TABLE_BYTES: u64 = 64 * MIB as u64;
const OPEN_FILES: usize = 128;

pub(super) struct Tables {
    tree: AnyTree,
    path: PathBuf,
    next: SequenceNumberCounter,
    visible: SequenceNumberCounter,
    /// Oldest first.
    snapshots: Mutex<VecDeque<Weak<Snapshot>>>,
    /// Held while anything can read the files, since another opening would remove some of them.
    _lock: Lock,
}

/// Keeps a database from being opened twice.
pub(super) struct Lock(File);

impl Lock {
    pub fn take(database: &Path) -> Result<Self, StoreError> {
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

/// The tables as they were at one moment. Their files stay for as long as it lives.
pub(super) struct Snapshot {
    tables: Arc<Tables>,
    seqno: SeqNo,
    /// The tables that no compaction has merged yet. A look-up may have to try each.
    pub unmerged: usize,
    pub disk_bytes: u64,
}

impl Tables {
    /// Makes an empty tree if there is none.
    pub fn open(path: PathBuf, cache_bytes: usize, lock: Lock) -> Result<Arc<Self>, StoreError> {
        let [next, visible] = [(); 2].map(|()| SequenceNumberCounter::default());
        // A write of a new key asks every filter, so those stay in memory. The first level has the most
        // tables, and so the finest filters. Below it, indexes come in small blocks through the cache.
        let filters = [16.0, 10.0].map(BloomConstructionPolicy::BitsPerKey);
        let compression = [CompressionType::None, CompressionType::None, CompressionType::Lz4];
        let config = Config::new(&path, next.clone(), visible.clone())
            .use_cache(Arc::new(Cache::with_capacity_bytes(cache_bytes as u64)))
            .use_descriptor_table(Some(Arc::new(DescriptorTable::new(OPEN_FILES))))
            .data_block_compression_policy(CompressionPolicy::new(compression))
            .filter_policy(FilterPolicy::new(filters.map(FilterPolicyEntry::Bloom)))
            .filter_block_pinning_policy(PinningPolicy::all(true))
            .filter_block_partitioning_policy(PinningPolicy::all(false))
            .index_block_pinning_policy(PinningPolicy::new([true, false]))
            .index_block_partitioning_policy(PinningPolicy::new([false, true]));
        // Recovery trusts what it reads, and some damage makes it panic.
        let tree = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| config.open()))
            .map_err(|_| StoreError::Damaged("the recovery of its tables gave up".into()))??;
        let unused = tree.get_highest_seqno().map_or(1, |highest| highest + 1);
        [&next, &visible].into_iter().for_each(|counter| counter.set(unused));
        Ok(Arc::new(Self { tree, path, next, visible, snapshots: Mutex::default(), _lock: lock }))
    }

    /// Makes sure that there is a tree, and that a power cut can't bring back an earlier list of its tables.
    pub fn settle(path: &Path) -> Result<(), StoreError> {
        if !path.join("current").try_exists()? {
            return Err(StoreError::Damaged("the list of its tables is missing".into()));
        }
        Ok(File::open(path)?.sync_all()?)
    }

    pub fn snapshot(self: &Arc<Self>) -> Arc<Snapshot> {
        let mut snapshots = self.snapshots.lock();
        let snapshot = Arc::new(Snapshot {
            tables: Arc::clone(self),
            seqno: self.visible.get(),
            unmerged: self.tree.l0_run_count(),
            disk_bytes: self.tree.disk_space(),
        });
        snapshots.push_back(Arc::downgrade(&snapshot));
        snapshot
    }

    /// No snapshot, now or later, is older than this.
    fn watermark(&self) -> SeqNo {
        let mut snapshots = self.snapshots.lock();
        snapshots.retain(|snapshot| snapshot.strong_count() > 0);
        let oldest = snapshots.iter().find_map(Weak::upgrade);
        oldest.map_or_else(|| self.visible.get(), |snapshot| snapshot.seqno)
    }

    /// Durably adds sorted changes, which bring the tables up to the commit numbered `commits`.
    pub fn add(
        &self,
        changes: impl Iterator<Item = Change>,
        commits: u64,
    ) -> Result<(), StoreError> {
        let count = (Bytes::from_static(COMMITS_KEY), Some(crate::encode(&commits)));
        let seqno = self.next.next();
        let items = std::iter::once(count).chain(changes).map(|(key, value)| {
            Ok(match value {
                Some(value) => InternalValue::from_components(key, value, seqno, ValueType::Value),
                None => InternalValue::new_tombstone(key, seqno),
            })
        });
        let (tables, _) = self.tree.flush_to_tables(items)?.unwrap_or_default();
        Ok(self.tree.register_tables(&tables, None, None, &[], self.watermark())?)
    }

    /// Runs the compaction that is most due. Says whether there may be another.
    pub fn compact(&self) -> Result<bool, StoreError> {
        let before = self.visible.get();
        let strategy = Leveled::default().with_table_target_size(TABLE_BYTES);
        self.tree.compact(Arc::new(strategy), self.watermark())?;
        Ok(self.visible.get() != before)
    }

    /// Merges all tables, which leaves out everything that was removed or replaced.
    pub fn compact_all(&self) -> Result<(), StoreError> {
        Ok(self.tree.major_compact(TABLE_BYTES, self.watermark())?)
    }

    /// Removes the files that compactions have replaced. Says whether a snapshot still holds some.
    pub fn release(&self) -> Result<bool, StoreError> {
        let watermark = self.watermark();
        self.tree.get_version_history_lock().maintenance(&self.path, watermark)?;
        Ok(self.tree.version_free_list_len() > 0)
    }
}

impl Snapshot {
    pub fn commits(&self) -> Result<u64, StoreError> {
        self.get(COMMITS_KEY)?.map_or(Ok(0), |bytes| crate::decode(&bytes))
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.tables.tree.get(key, self.seqno)?.map(Into::into))
    }

    pub fn range(self: Arc<Self>, range: &KeyRange) -> Pairs {
        let range = KeyRange { start: range.start.clone().max(LEAST_KEY), end: range.end.clone() };
        if range.is_empty() {
            return Box::new(std::iter::empty());
        }
        let end = range.end.map_or(Bound::Unbounded, Bound::Excluded);
        let pairs = self.tables.tree.range((Bound::Included(range.start), end), self.seqno, None);
        Box::new(pairs.map(move |pair| {
            let _kept_alive = &self;
            Ok(pair.into_inner().map(|(key, value)| (key.into(), value.into()))?)
        }))
    }
}

impl From<lsm_tree::Error> for StoreError {
    fn from(error: lsm_tree::Error) -> Self {
        use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
        match error {
            lsm_tree::Error::Io(cause)
                if !matches!(cause.kind(), UnexpectedEof | InvalidData | NotFound) =>
            {
                cause.into()
            }
            error => Self::Damaged(error.to_string()),
        }
    }
}
