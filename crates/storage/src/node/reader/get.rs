//! Reading rows by their keys, from the cache where it has them.

use quorate_model::{Entry, Key, Page, Record, ShardId};

use super::Reach;
use crate::StoreError;
use crate::node::keys;
use crate::node::state::{Shared, Stop};

/// The keys' records, up to about `bytes`. `None` if `found` ends before that.
pub(super) fn page(
    keys: &[Key],
    bytes: u32,
    found: &mut dyn Iterator<Item = Result<Option<Record>, StoreError>>,
) -> Result<Option<Page>, StoreError> {
    let (mut page, mut taken) = (Page::default(), 0);
    for (index, key) in keys.iter().enumerate() {
        let Some(record) = found.next().transpose()? else { return Ok(None) };
        let entry = record.map(|record| Entry { key: key.clone(), record });
        taken += entry.as_ref().map_or(0, Entry::size);
        page.entries.extend(entry);
        if taken >= bytes as usize && index + 1 < keys.len() {
            page.upto = Some(key.clone());
            break;
        }
    }
    Ok(Some(page))
}

/// Gives `take` the latest record of each key, or `None` if the cache alone is to answer and can't.
pub(super) fn with_records<T>(
    shared: &Shared,
    (shard, keys): (ShardId, &[Key]),
    reach: Reach,
    take: impl FnOnce(
        &mut dyn Iterator<Item = Result<Option<Record>, StoreError>>,
    ) -> Result<Option<T>, StoreError>,
) -> Result<Option<T>, Stop> {
    let cached = |key: &Key| shared.cache.get(&keys::lookup(shard, key));
    if reach == Reach::CacheOnly {
        return Ok(take(&mut keys.iter().map_while(cached).map(|record| Ok(Some(record))))?);
    }

    let misses: Vec<_> =
        keys.iter().map(|key| shared.cache.miss(&keys::lookup(shard, key))).collect();
    let missed = keys.iter().zip(&misses).filter(|(_, miss)| miss.is_some());
    let missed: Vec<_> = missed.map(|(key, _)| keys::stored(shard, key)).collect();
    let view = shared.state.read().view()?;
    let mut found = missed.iter().zip(keys::get_each(&*view, &missed));
    let mut records = keys.iter().zip(misses).map_while(|(key, miss)| {
        let Some(miss) = miss else {
            // It may have left the cache since.
            return Some(cached(key).map_or_else(
                || keys::get(&*view, &keys::lookup(shard, key)),
                |record| Ok(Some(record)),
            ));
        };
        let (stored, record) = found.next()?;
        record.iter().flatten().for_each(|record| shared.cache.fill(stored, record, &miss));
        Some(record)
    });
    Ok(take(&mut records)?)
}
