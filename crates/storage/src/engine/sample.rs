//! Entries of a table that stand for equal shares of its bytes.

use std::sync::Arc;

use bytes::Bytes;
use lsm_tree::table::BlockHandle;
use lsm_tree::table::block::decoder::ParsedItem;
use lsm_tree::{InternalValue, ValueType};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::StoreError;
use super::table::Table;

const SAMPLES: u64 = 32;

/// An entry without its value.
pub(super) struct Sample(pub InternalValue);

impl Table {
    /// They are read once, past the cache.
    pub(super) fn samples(self: &Arc<Self>) -> Result<&[Sample], StoreError> {
        if let Some(samples) = self.samples.get() {
            return Ok(samples);
        }
        let samples = draw(self).map_err(StoreError::reading)?;
        Ok(self.samples.get_or_init(|| samples))
    }
}

fn draw(table: &Table) -> lsm_tree::Result<Vec<Sample>> {
    let (inner, blocks) = (&table.inner, table.blocks()?);

    // One place in each share, at random, so that no pattern in the keys can hide from them all.
    let share = (table.bytes() / SAMPLES).max(1);
    let random = |number: u64| xxh3_64_with_seed(&number.to_le_bytes(), table.id());
    let mut samples = Vec::new();
    for number in 0..SAMPLES {
        let place = number * share + random(number) % share;
        let holder = blocks.partition_point(|block| *block.offset() <= place).saturating_sub(1);
        let Some(holder) = blocks.get(holder) else { break };
        // Where each value fills a block, the index has all the keys.
        if inner.metadata.item_count == blocks.len() as u64 && inner.tombstone_count() == 0 {
            let key = Bytes::copy_from_slice(holder.end_key());
            let entry = InternalValue::from_components(key, [], holder.seqno(), ValueType::Value);
            samples.push(Sample(entry));
            continue;
        }
        let block = table.data_block(BlockHandle::new(holder.offset(), holder.size()))?;
        let items: Vec<_> = block.iter().map(|item| item.materialize(block.as_slice())).collect();
        let size = |item: &InternalValue| (item.key.user_key.len() + item.value.len()) as u64;
        let mut left = random(!number) % items.iter().map(size).sum::<u64>().max(1);
        let chosen = items.into_iter().find(|item| {
            let within = left < size(item);
            left = left.saturating_sub(size(item));
            within
        });
        samples.extend(chosen.map(|mut item| {
            // A slice would keep its whole block in memory.
            item.key.user_key = Bytes::copy_from_slice(&item.key.user_key).into();
            item.value = Bytes::new().into();
            Sample(item)
        }));
    }
    Ok(samples)
}
