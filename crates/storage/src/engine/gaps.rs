//! The stretches of a buffer whose keys lie where the tables have none, as when rows come in order.
//!
//! A flush gives those tables of their own, which go to the last level and are not written again.

use std::sync::Arc;

use bytes::Bytes;
use quorate_model::KeyRange;
use quorate_model::key::successor;

use super::StoreError;
use super::buffer::{Frozen, size};
use super::table::Table;
use super::version::{LEVELS, Version, overlapping};

/// In order. The buffer has at least `least_bytes` in each.
pub(super) fn filled_by(
    buffer: &Frozen,
    version: &Version,
    least_bytes: u64,
) -> Result<Vec<KeyRange>, StoreError> {
    let is_filled = |gap: &KeyRange| {
        let mut bytes = 0;
        buffer.clone().changes(gap).any(|change| {
            bytes += size(change) as u64;
            bytes >= least_bytes
        })
    };
    // A table of the first level spans nearly all keys, so there it matters which it really has.
    let first_level = version.levels[0].iter().flat_map(|run| run.iter());
    let (deep, shallow): (Vec<_>, Vec<_>) = first_level.partition(|table| table.is_deep());
    let lower = version.levels[1..].iter().flatten().flat_map(|run| run.iter());

    let mut filled = Vec::new();
    for mut gap in between(lower.chain(deep).collect()).into_iter().filter(is_filled) {
        for table in &shallow {
            let last = Arc::clone(*table).range(&gap).next_back().transpose();
            if let Some(last) = last.map_err(StoreError::reading)? {
                gap.start = successor(&last.key.user_key);
            }
        }
        filled.extend(Some(gap).filter(is_filled));
    }
    Ok(filled)
}

fn between(mut tables: Vec<&Arc<Table>>) -> Vec<KeyRange> {
    tables.sort_unstable_by(|a, b| a.first().cmp(b.first()));
    let (mut gaps, mut start) = (Vec::new(), Bytes::new());
    for table in tables {
        if *start < *table.first() {
            let end = Some(Bytes::copy_from_slice(table.first()));
            gaps.push(KeyRange { start: start.clone(), end });
        }
        start = start.max(successor(table.last()));
    }
    gaps.push(KeyRange { start, end: None });
    gaps
}

/// The tables that were made for the last level and can go there, since nothing older is in their way.
pub(super) fn ready_to_sink(version: &Version) -> Result<Vec<Arc<Table>>, StoreError> {
    let mut sinking = Vec::<Arc<Table>>::new();
    for (at, run) in version.levels[0].iter().enumerate().rev() {
        for table in run.iter().filter(|table| table.is_deep()) {
            let (first, last) = (table.first(), table.last());
            let overlaps = |level| !overlapping(version.tables_of(level), first, last).is_empty();
            let mut is_blocked =
                (1..LEVELS).any(overlaps) || sinking.iter().any(|own| own.overlaps(first, last));
            for older in version.levels[0][at + 1..].iter().flat_map(|run| run.iter()) {
                is_blocked = is_blocked || older.has_key_between(first, last)?;
            }
            sinking.extend((!is_blocked).then(|| Arc::clone(table)));
        }
    }
    Ok(sinking)
}
