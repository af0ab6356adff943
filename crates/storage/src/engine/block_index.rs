//! Finding the one block of a table that may hold a key, and reading it.
//!
//! lsm-tree's own look-up does both in one call, so its blocks can't be asked of the disk ahead of time.
//! It also caches them, where they push out the indexes and filters. Nodes have a cache of rows instead.

use std::fs::File;
use std::num::NonZeroU64;
use std::sync::Arc;

use lsm_tree::table::block::BlockType;
use lsm_tree::table::block::decoder::ParsedItem;
use lsm_tree::table::filter::block::FilterBlock;
use lsm_tree::table::{Block, BlockHandle, DataBlock, IndexBlock, KeyedBlockHandle};
use lsm_tree::{CompressionType, GlobalTableId, SeqNo};
use rustix::fs::{Advice, fadvise};

use super::table::Table;

/// The top of a table's index, and of its filter if that is in parts.
pub(super) struct BlockIndex {
    blocks: IndexBlock,
    filters: Option<IndexBlock>,
}

impl BlockIndex {
    pub fn read(table: &lsm_tree::Table) -> lsm_tree::Result<Self> {
        let (file, compression) =
            (File::open(&*table.path)?, table.metadata.index_block_compression);
        let read =
            |handle| read_block(&file, handle, BlockType::Index, compression).map(IndexBlock::new);
        let filters = table.regions.filter_tli.map(read).transpose()?;
        Ok(Self { blocks: read(table.regions.tli)?, filters })
    }
}

fn read_block(
    file: &File,
    handle: BlockHandle,
    kind: BlockType,
    compression: CompressionType,
) -> lsm_tree::Result<Block> {
    let block = Block::from_file(file, handle, compression)?;
    match block.header.block_type {
        found if found == kind => Ok(block),
        found => Err(lsm_tree::Error::InvalidTag(("BlockType", found.into()))),
    }
}

/// The first block that ends at the key, or after it.
fn seek(index: &IndexBlock, key: &[u8]) -> Option<BlockHandle> {
    let mut entries = index.iter();
    let found = entries.seek(key, SeqNo::MAX).then(|| entries.next())??;
    Some(found.materialize(index.as_slice()).into_inner())
}

impl Table {
    /// `hash` is the filter's of the key.
    pub fn block_for(&self, key: &[u8], hash: u64) -> lsm_tree::Result<Option<BlockHandle>> {
        let may_hold = match (&self.inner.pinned_filter_block, &self.index.filters) {
            (Some(filter), _) => filter.maybe_contains_hash(hash)?,
            (None, Some(filters)) => {
                let Some(part) = seek(filters, key) else { return Ok(None) };
                let part = self.cached_block(part, BlockType::Filter, CompressionType::None)?;
                FilterBlock::new(part).maybe_contains_hash(hash)?
            }
            (None, None) => true,
        };
        match may_hold.then(|| seek(&self.index.blocks, key)).flatten() {
            Some(part) if self.inner.regions.index.is_some() => {
                let compression = self.inner.metadata.index_block_compression;
                let part = self.cached_block(part, BlockType::Index, compression)?;
                Ok(seek(&IndexBlock::new(part), key))
            }
            block => Ok(block),
        }
    }

    /// All its blocks of rows, in order. The index is read past the cache.
    pub fn blocks(&self) -> lsm_tree::Result<Vec<KeyedBlockHandle>> {
        let entries = |index: &IndexBlock| -> Vec<_> {
            index.iter().map(|entry| entry.materialize(index.as_slice())).collect()
        };
        let top = entries(&self.index.blocks);
        if self.inner.regions.index.is_none() {
            return Ok(top);
        }
        let (file, compression) = (self.file()?, self.inner.metadata.index_block_compression);
        let mut blocks = Vec::new();
        for part in top {
            let part = read_block(&file, part.into_inner(), BlockType::Index, compression)?;
            blocks.extend(entries(&IndexBlock::new(part)));
        }
        Ok(blocks)
    }

    pub fn data_block(&self, handle: BlockHandle) -> lsm_tree::Result<DataBlock> {
        let compression = self.inner.metadata.data_block_compression;
        read_block(&*self.file()?, handle, BlockType::Data, compression).map(DataBlock::new)
    }

    /// Has the system start to read a block, and does not wait for it.
    pub fn prefetch(&self, handle: BlockHandle) {
        if let Ok(file) = self.file() {
            let bytes = NonZeroU64::new(handle.size().into());
            fadvise(&*file, *handle.offset(), bytes, Advice::WillNeed).ok();
        }
    }

    fn cached_block(
        &self,
        handle: BlockHandle,
        kind: BlockType,
        compression: CompressionType,
    ) -> lsm_tree::Result<Block> {
        let (cache, id) = (&self.owner.cache, self.global_id());
        if let Some(block) = cache.get_block(id, handle.offset()) {
            return Ok(block);
        }
        let block = read_block(&*self.file()?, handle, kind, compression)?;
        cache.insert_block(id, handle.offset(), block.clone());
        Ok(block)
    }

    fn file(&self) -> lsm_tree::Result<Arc<File>> {
        let (descriptors, id) = (&self.owner.descriptors, self.global_id());
        if let Some(file) = descriptors.access_for_table(&id) {
            return Ok(file);
        }
        let file = Arc::new(File::open(&*self.inner.path)?);
        descriptors.insert_for_table(id, Arc::clone(&file));
        Ok(file)
    }

    fn global_id(&self) -> GlobalTableId {
        (0, self.id()).into()
    }
}
