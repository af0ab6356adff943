//! Choosing what to merge, so that a look-up tries only a few runs and a row is written only a few times.
//!
//! The first level is tiered: flushes are merged with each other, until together they are worth merging
//! into the level beneath. The others are levelled: the last holds most, and each above it an eighth of
//! the next.

use std::sync::Arc;

use super::StoreError;
use super::merge::{Merge, merge_in_place};
use super::store::Store;
use super::table::Table;
use super::version::{LEVELS, Run, Version, bytes, overlapping};

/// The fewest runs of the first level that are merged.
const DUE_RUNS: usize = 4;
/// With this many, they are merged into the level beneath however small they are.
const OVERDUE_RUNS: usize = 10;
/// Beyond this many, writes are slowed down, and a merge may use the disk's reserve.
pub(super) const CALM_RUNS: usize = 14;
/// Each is an open file during a merge.
const MOST_MERGED_RUNS: usize = 16;
/// The first level is merged into the next once it is half as large as that, or as large as so many buffers.
pub(super) const FIRST_LEVEL_BUFFERS: u64 = 12;
/// The size of the level beneath the first, in buffers.
const BASE_BUFFERS: u64 = 48;
const LEVEL_RATIO: u64 = 8;

/// Does what is most due. Says whether there was anything.
pub(super) fn step(store: &Store) -> Result<bool, StoreError> {
    let (version, spare) = (store.version(), store.space.spare_bytes());
    let Some(mut merge) = most_due(&version, store.buffer_limit_bytes as u64) else {
        drop(version);
        return tier(store, &[]);
    };

    let largest = version.tables_of(merge.level).iter().map(|table| table.file_bytes()).max();
    let need = |merge: &Merge| bytes(merge.upper.iter().flatten()) + largest.unwrap_or(0);
    if need(&merge) > spare {
        // The oldest run lies right above the level, so any table of it may go down alone.
        merge.upper.drain(..merge.upper.len() - 1);
        merge.upper[0].truncate(1);
    }
    if need(&merge) > spare {
        if version.levels[0].len() < CALM_RUNS {
            return Ok(false);
        }
        store.space.claim(need(&merge))?;
    }

    let inputs: Vec<_> = merge.upper.iter().flatten().cloned().collect();
    let step_bytes = spare.saturating_sub(bytes(&inputs)).min(4 * store.table_bytes());
    drop(version);
    // A merge may take long, and flushes go on.
    let between_steps = || match tier(store, &inputs) {
        Err(why) if !why.passes() => Err(why),
        _ => Ok(()),
    };
    merge.run(store, step_bytes, between_steps).map(|()| true)
}

/// Merges some small neighbouring runs of the first level, among those that are newer than `busy` tables.
fn tier(store: &Store, busy: &[Arc<Table>]) -> Result<bool, StoreError> {
    let version = store.version();
    let is_free =
        |run: &&Run| !run.iter().any(|table| busy.iter().any(|own| Arc::ptr_eq(own, table)));
    let runs = &version.levels[0][..version.levels[0].iter().take_while(is_free).count()];
    let alike = |first: usize| {
        let mut newer = 0;
        let joins = |run: &&Run| {
            let own = bytes(run.iter());
            let joins = own <= store.buffer_limit_bytes as u64 && (newer == 0 || own <= 2 * newer);
            newer += own;
            joins
        };
        &runs[first..][..runs[first..].iter().take(MOST_MERGED_RUNS).take_while(joins).count()]
    };
    let Some(due) = (0..runs.len()).map(alike).find(|runs| runs.len() >= DUE_RUNS) else {
        return Ok(false);
    };
    let due: Vec<Vec<_>> = due.iter().map(|run| run.to_vec()).collect();
    drop(version);
    if bytes(due.iter().flatten()) > store.space.spare_bytes() {
        return Ok(false);
    }
    merge_in_place(store, due).map(|()| true)
}

fn most_due(version: &Version, buffer_bytes: u64) -> Option<Merge> {
    let size = |level: usize| bytes(version.tables_of(level));
    let base_bytes = BASE_BUFFERS * buffer_bytes;
    let (mut base, mut target, mut due) = (LEVELS - 1, size(LEVELS - 1), (0.0, 0));
    for level in (1..LEVELS - 1).rev() {
        if target > base_bytes || size(level) > 0 {
            base = level;
        }
        target = (target / LEVEL_RATIO).max(base_bytes / 2);
        let score = size(level) as f64 / target as f64;
        if score > due.0 {
            due = (score, level);
        }
    }

    let runs = &version.levels[0];
    let enough_bytes = (size(base) / 2).clamp(1, FIRST_LEVEL_BUFFERS * buffer_bytes);
    let by_size = bytes(runs.iter().flat_map(|run| run.iter())) as f64 / enough_bytes as f64;
    let by_count = runs.len() as f64 / OVERDUE_RUNS as f64;
    let score = by_size.min(runs.len() as f64 / DUE_RUNS as f64).max(by_count);
    if score > due.0 {
        due = (score, 0);
    }

    match due {
        (score, _) if score < 1.0 => None,
        (_, 0) => {
            let oldest = &runs[runs.len().saturating_sub(MOST_MERGED_RUNS)..];
            Some(Merge { upper: oldest.iter().map(|run| run.to_vec()).collect(), level: base })
        }
        (_, level) => {
            let beneath = version.tables_of(level + 1);
            let cost = |table: &&Arc<Table>| {
                1024 * bytes(overlapping(beneath, table.first(), table.last())) / table.file_bytes()
            };
            let cheapest = version.tables_of(level).iter().min_by_key(cost)?;
            Some(Merge { upper: vec![vec![Arc::clone(cheapest)]], level: level + 1 })
        }
    }
}
