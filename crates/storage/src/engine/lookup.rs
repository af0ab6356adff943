//! Looking keys up in a store's runs, one at a time or many together.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lsm_tree::table::filter::standard_bloom::Builder as Filter;
use lsm_tree::table::{BlockHandle, DataBlock};
use lsm_tree::{InternalValue, SeqNo};

use super::StoreError;
use super::table::Table;
use super::version::{Run, overlapping};
use super::view::Layers;

/// The most blocks that are asked of the disk at once.
const WINDOW: usize = 128;
/// A read that takes longer was not served from the system's page cache.
const CACHED_READ: Duration = Duration::from_micros(40);

/// A block that may hold a key.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    /// Among the runs that were searched.
    run: usize,
    table: &'a Table,
    block: BlockHandle,
}

fn first_candidate<'a>(
    runs: impl Iterator<Item = &'a Run>,
    key: &[u8],
) -> Result<Option<Candidate<'a>>, StoreError> {
    let hash = Filter::get_hash(key);
    for (run, tables) in runs.enumerate() {
        for table in overlapping(tables, key, key) {
            if let Some(block) = table.block_for(key, hash).map_err(StoreError::reading)? {
                return Ok(Some(Candidate { run, table, block }));
            }
        }
    }
    Ok(None)
}

/// The first entry for a key in some runs, be it a tombstone.
pub(super) fn find<'a>(
    mut runs: impl Iterator<Item = &'a Run>,
    key: &[u8],
) -> Result<Option<InternalValue>, StoreError> {
    while let Some(Candidate { table, block, .. }) = first_candidate(&mut runs, key)? {
        let block = table.data_block(block).map_err(StoreError::reading)?;
        if let Some(item) = block.point_read(key, SeqNo::MAX) {
            return Ok(Some(item));
        }
    }
    Ok(None)
}

enum Place<'a> {
    Known(Option<Bytes>),
    Table(Candidate<'a>),
}

/// The values of some keys, in their order. Once a read has had to wait for the disk, the blocks of the
/// keys that follow are all asked for at once.
pub(super) struct Lookups<'a> {
    layers: &'a Layers,
    keys: &'a [Bytes],
    /// Of the first keys.
    places: VecDeque<Place<'a>>,
    are_prefetched: bool,
    /// Keys in order often share one. It has its table's id and its offset.
    last_block: Option<((u64, u64), DataBlock)>,
}

impl<'a> Lookups<'a> {
    pub fn new(layers: &'a Layers, keys: &'a [Bytes]) -> Self {
        Self { layers, keys, places: VecDeque::new(), are_prefetched: false, last_block: None }
    }

    fn place_next_keys(&mut self) -> Result<(), StoreError> {
        self.are_prefetched = false;
        for key in self.keys.iter().take(WINDOW) {
            self.places.push_back(match self.layers.buffered(key) {
                Some(value) => Place::Known(value),
                None => first_candidate(self.layers.version.runs(), key)?
                    .map_or(Place::Known(None), Place::Table),
            });
        }
        Ok(())
    }

    fn read(
        &mut self,
        Candidate { table, block, .. }: Candidate<'_>,
    ) -> Result<&DataBlock, StoreError> {
        let name = (table.id(), *block.offset());
        if let Some(last) = self.last_block.take().filter(|(last, _)| *last == name) {
            return Ok(&self.last_block.insert(last).1);
        }
        let began = Instant::now();
        let read = table.data_block(block).map_err(StoreError::reading)?;
        if !self.are_prefetched && began.elapsed() > CACHED_READ {
            self.are_prefetched = true;
            for place in &self.places {
                if let Place::Table(later) = place {
                    later.table.prefetch(later.block);
                }
            }
        }
        Ok(&self.last_block.insert((name, read)).1)
    }

    fn next_value(&mut self, key: &[u8], place: Place<'_>) -> Result<Option<Bytes>, StoreError> {
        let candidate = match place {
            Place::Known(value) => return Ok(value),
            Place::Table(candidate) => candidate,
        };
        let version = &self.layers.version;
        let found = match self.read(candidate)?.point_read(key, SeqNo::MAX) {
            None => find(version.runs().skip(candidate.run + 1), key)?,
            found => found,
        };
        version.live_value(found)
    }
}

impl Iterator for Lookups<'_> {
    type Item = Result<Option<Bytes>, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.places.is_empty()
            && let Err(error) = self.place_next_keys()
        {
            (self.keys, self.places) = (&[], VecDeque::new());
            return Some(Err(error));
        }
        let (key, place) = (self.keys.split_off_first()?, self.places.pop_front()?);
        Some(self.next_value(key, place))
    }
}
