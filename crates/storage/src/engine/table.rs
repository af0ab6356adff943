//! The sorted files that hold all but the latest commits. Their format and their code are lsm-tree's.

use std::iter::Peekable;
use std::ops::Bound;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::{fs, io};

use lsm_tree::table::block::BlockType;
use lsm_tree::table::filter::BloomConstructionPolicy::BitsPerKey;
use lsm_tree::table::{Block, Writer};
use lsm_tree::{Cache, Checksum, CompressionType, DescriptorTable, InternalValue, Slice};
use quorate_model::KeyRange;

use super::block_index::BlockIndex;
use super::error::unless_it_panics;
use super::manifest::Listed;
use super::sample::Sample;
use super::version::LEVELS;
use super::{StoreError, numbered};

/// Keys that share so many bytes are a group, which tends to get tables of its own.
pub(crate) const GROUP_PREFIX_BYTES: usize = 7;
/// What is compressed to see whether that pays.
const SAMPLE_BYTES: usize = 16 << 10;

/// In key order, and the newer of two for one key first.
pub(super) type Items = Box<dyn Iterator<Item = lsm_tree::Result<InternalValue>>>;

/// The directory of a store's tables, and what they share.
pub(super) struct Tables {
    directory: PathBuf,
    pub cache: Arc<Cache>,
    pub descriptors: Arc<DescriptorTable>,
    /// Keys that begin with this byte share no table with others.
    apart: Option<u8>,
    pub next_id: AtomicU64,
    /// Another opening may own the directory by now, so this one removes nothing from it.
    pub disowned: AtomicBool,
}

/// Its file goes when it does, unless the manifest lists it.
pub(super) struct Table {
    pub inner: lsm_tree::Table,
    pub index: BlockIndex,
    pub listed: AtomicBool,
    pub samples: OnceLock<Vec<Sample>>,
    pub owner: Arc<Tables>,
}

/// How a table is laid out.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub level: usize,
    pub compression: Compression,
    /// It ends at the entry that takes it past this.
    pub bytes: u64,
    /// It also ends with a group of keys that has this much, so that the group can grow beside it.
    pub group_bytes: u64,
}

#[derive(Clone, Copy)]
pub(super) enum Compression {
    Never,
    /// If its first values shrink by a quarter.
    IfItPays,
    Always,
}

/// The last keys that were written, as far as they begin alike.
#[derive(Default)]
struct Group {
    prefix: Vec<u8>,
    bytes: u64,
}

impl Group {
    fn has(&self, key: &[u8]) -> bool {
        self.prefix == key[..key.len().min(GROUP_PREFIX_BYTES)]
    }

    fn add(&mut self, key: &[u8], bytes: u64) {
        if !self.has(key) {
            *self = Self { prefix: key[..key.len().min(GROUP_PREFIX_BYTES)].to_vec(), bytes: 0 };
        }
        self.bytes += bytes;
    }
}

fn compression_pays(items: &[InternalValue]) -> bool {
    let values: Vec<u8> =
        items.iter().flat_map(|item| &*item.value).copied().take(SAMPLE_BYTES).collect();
    let written =
        Block::write_into(&mut io::sink(), &values, BlockType::Data, CompressionType::Lz4);
    written.is_ok_and(|header| 4 * header.data_length <= 3 * header.uncompressed_length)
}

impl Tables {
    pub fn new(
        directory: PathBuf,
        cache_bytes: usize,
        open_files: usize,
        apart: Option<u8>,
    ) -> Arc<Self> {
        Arc::new(Self {
            directory,
            cache: Arc::new(Cache::with_capacity_bytes(cache_bytes as u64)),
            descriptors: Arc::new(DescriptorTable::new(open_files)),
            apart,
            next_id: 0.into(),
            disowned: false.into(),
        })
    }

    fn path(&self, id: u64) -> PathBuf {
        self.directory.join(id.to_string())
    }

    /// A filter that is in one piece stays in memory. Indexes, and the other filters, go through the cache.
    fn load(
        self: &Arc<Self>,
        (id, checksum): Listed,
        listed: bool,
    ) -> lsm_tree::Result<Arc<Table>> {
        let (cache, descriptors) = (Arc::clone(&self.cache), Some(Arc::clone(&self.descriptors)));
        let (path, checksum) = (self.path(id), Checksum::from_raw(checksum));
        let inner =
            lsm_tree::Table::recover(path, checksum, 0, 0, cache, descriptors, true, false)?;
        let (index, listed, owner) = (BlockIndex::read(&inner)?, listed.into(), Arc::clone(self));
        Ok(Arc::new(Table { inner, index, listed, samples: OnceLock::new(), owner }))
    }

    pub fn open(self: &Arc<Self>, listed: Listed) -> Result<Arc<Table>, StoreError> {
        let damaged = |why: &str| StoreError::Damaged(format!("table {}: {why}", listed.0));
        // lsm-tree trusts some of what it reads, and damage there makes it panic.
        let table = unless_it_panics(|| self.load(listed, true));
        match table.map_err(|_| damaged("it makes no sense"))?.map_err(StoreError::reading) {
            Ok(table) if table.id() != listed.0 => Err(damaged("its file is another table's")),
            Err(StoreError::Damaged(why)) => Err(damaged(&why)),
            other => other,
        }
    }

    /// Removes what a crash has left of unfinished work. Files that are no tables are let be.
    pub fn remove_unlisted(&self, is_listed: impl Fn(u64) -> bool) -> Result<(), StoreError> {
        fs::create_dir_all(&self.directory)?;
        for (id, path) in numbered(&self.directory, "", "")? {
            if !is_listed(id) {
                fs::remove_file(path).ok();
            }
        }
        Ok(())
    }

    /// Writes and syncs sorted items, as a run of tables. After a failure no file of them is left.
    pub fn write(
        self: &Arc<Self>,
        items: impl Iterator<Item = Result<InternalValue, StoreError>>,
        shape: Shape,
    ) -> Result<Vec<Arc<Table>>, StoreError> {
        let (mut items, mut run) = (items.peekable(), Vec::new());
        let mut group = Group::default();
        while let Some(first) = items.peek() {
            first.as_ref().map_err(StoreError::clone)?;
            let id = std::iter::repeat_with(|| self.next_id.fetch_add(1, SeqCst))
                .find(|&id| self.path(id).symlink_metadata().is_err())
                .expect("the search has no end");
            let table = self.write_one(id, &mut items, &mut group, shape).inspect_err(|_| {
                if !self.disowned.load(SeqCst) {
                    fs::remove_file(self.path(id)).ok();
                }
            });
            run.push(table?);
        }
        Ok(run)
    }

    fn write_one(
        self: &Arc<Self>,
        id: u64,
        items: &mut Peekable<impl Iterator<Item = Result<InternalValue, StoreError>>>,
        group: &mut Group,
        Shape { level, compression, bytes, group_bytes }: Shape,
    ) -> Result<Arc<Table>, StoreError> {
        assert!(level < LEVELS);
        let is_apart = |key: &[u8]| key.first() == self.apart.as_ref();
        let apart = matches!(items.peek(), Some(Ok(item)) if is_apart(&item.key.user_key));
        let mut written = 0;
        let mut own = std::iter::from_fn(|| {
            let belongs = |key: &[u8]| {
                written < bytes
                    && is_apart(key) == apart
                    && (group.bytes < group_bytes || group.has(key))
            };
            let item = items.next_if(|item| {
                written == 0 || !item.as_ref().is_ok_and(|item| !belongs(&item.key.user_key))
            })?;
            Some(item.inspect(|item| {
                let size = (item.key.user_key.len() + item.value.len() + 8) as u64;
                group.add(&item.key.user_key, size);
                written += size;
            }))
        });

        let (mut first, mut first_bytes) = (Vec::new(), 0);
        while first_bytes < SAMPLE_BYTES
            && let Some(item) = own.next().transpose()?
        {
            first_bytes += item.key.user_key.len() + item.value.len();
            first.push(item);
        }
        let compression = match compression {
            Compression::Always => CompressionType::Lz4,
            Compression::IfItPays if compression_pays(&first) => CompressionType::Lz4,
            _ => CompressionType::None,
        };
        let writer = Writer::new(self.path(id), id, level as u8).map_err(StoreError::writing)?;
        let writer = writer.use_data_block_compression(compression).use_partitioned_index();
        // The first level has the most runs, and so the finest filters. It is also bounded.
        let mut writer = match level {
            0 => writer.use_bloom_policy(BitsPerKey(16.0)),
            _ => writer.use_bloom_policy(BitsPerKey(10.0)).use_partitioned_filter(),
        };
        for item in first.into_iter().map(Ok).chain(own) {
            writer.write(item?).map_err(StoreError::writing)?;
        }

        let finished = writer.finish().map_err(StoreError::writing)?;
        let (_, checksum) = finished.expect("a table is begun only for an item");
        self.load((id, checksum.into_u128()), false).map_err(StoreError::writing)
    }
}

impl Table {
    pub fn id(&self) -> u64 {
        self.inner.id()
    }

    pub fn listing(&self) -> Listed {
        (self.id(), self.inner.checksum().into_u128())
    }

    /// Of its rows, without its index and its filter.
    pub fn bytes(&self) -> u64 {
        self.inner.metadata.file_size
    }

    /// What it takes on the disk, near enough.
    pub fn file_bytes(&self) -> u64 {
        let regions = &self.inner.regions;
        let parts = regions.index.iter().chain(&regions.filter).chain([&regions.tli]);
        self.bytes() + parts.map(|part| u64::from(part.size())).sum::<u64>() + 4096
    }

    pub fn first(&self) -> &[u8] {
        self.inner.metadata.key_range.min()
    }

    pub fn last(&self) -> &[u8] {
        self.inner.metadata.key_range.max()
    }

    pub fn is_compressed(&self) -> bool {
        self.inner.metadata.data_block_compression != CompressionType::None
    }

    /// Whether it is laid out for the levels beneath the first.
    pub fn is_deep(&self) -> bool {
        self.inner.regions.filter_tli.is_some()
    }

    pub fn overlaps(&self, first: &[u8], last: &[u8]) -> bool {
        self.first() <= last && first <= self.last()
    }

    pub fn has_key_between(&self, first: &[u8], last: &[u8]) -> Result<bool, StoreError> {
        let mut between = self
            .overlaps(first, last)
            .then(|| self.inner.range(Slice::from(first)..=Slice::from(last)));
        let found = between.as_mut().and_then(Iterator::next).transpose();
        found.map(|item| item.is_some()).map_err(StoreError::reading)
    }

    pub fn lies_within(&self, range: &KeyRange) -> bool {
        range.contains(self.first()) && range.contains(self.last())
    }

    /// Through the cache.
    pub fn range(
        self: Arc<Self>,
        range: &KeyRange,
    ) -> Box<dyn DoubleEndedIterator<Item = lsm_tree::Result<InternalValue>>> {
        let end = range.end.clone().map_or(Bound::Unbounded, |end| Bound::Excluded(end.into()));
        let start = Bound::Included(Slice::from(range.start.clone()));
        Box::new(self.inner.range((start, end)).inspect(move |_| {
            let _kept_on_disk = &self;
        }))
    }

    /// All of it, past the cache. The caller keeps the table.
    pub fn scan(&self) -> Items {
        match self.inner.scan() {
            Ok(scanner) => Box::new(scanner),
            Err(error) => Box::new(std::iter::once(Err(error))),
        }
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        let remove = !self.listed.load(SeqCst) && !self.owner.disowned.load(SeqCst);
        self.inner.is_deleted.store(remove, SeqCst);
    }
}
