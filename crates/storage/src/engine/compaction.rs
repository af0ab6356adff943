//! Levelled compaction: merging runs into the level beneath, so that a look-up tries only a few.
//!
//! The last level holds most, and each above it a tenth of the next. A merge goes through the lower
//! level a few tables at a time, and installs each step, so it needs room only for its upper tables
//! and one step. Those stay until the last step, and hide nothing wrong meanwhile.

use std::sync::Arc;

use super::StoreError;
use super::store::Store;
use super::table::{Items, Table};
use super::version::{LEVELS, Version, latest, overlapping};

/// The first level is merged once it has this many runs.
const DUE_RUNS: usize = 4;
/// Beyond this many, writes are slowed down, and a merge may use the disk's reserve.
pub(super) const CALM_RUNS: usize = 10;
/// Each is an open file during a merge.
const MOST_MERGED_RUNS: usize = 16;
const LEVEL_RATIO: u64 = 10;
/// The size of the level beneath the first, in buffers.
const BASE_BUFFERS: u64 = 12;

struct Merge {
    /// Runs, newest first.
    upper: Vec<Vec<Arc<Table>>>,
    level: usize,
}

fn bytes<'a>(tables: impl IntoIterator<Item = &'a Arc<Table>>) -> u64 {
    tables.into_iter().map(|table| table.file_bytes()).sum()
}

fn tables_of(version: &Version, level: usize) -> &[Arc<Table>] {
    version.levels[level].first().map_or(&[], |run| run)
}

/// Runs the merge that is most due. Says whether there was one.
pub(super) fn step(store: &Store) -> Result<bool, StoreError> {
    let (version, spare) = (store.version(), store.space.spare_bytes());
    let base_bytes = BASE_BUFFERS * store.buffer_limit_bytes as u64;
    let Some(mut merge) = most_due(&version, base_bytes) else { return Ok(false) };

    let largest = tables_of(&version, merge.level).iter().map(|table| table.file_bytes()).max();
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

    let step_bytes = spare.saturating_sub(bytes(merge.upper.iter().flatten())).min(base_bytes);
    drop(version);
    merge.run(store, step_bytes).map(|()| true)
}

fn most_due(version: &Version, base_bytes: u64) -> Option<Merge> {
    let size = |level: usize| bytes(tables_of(version, level));
    let (mut base, mut target) = (LEVELS - 1, size(LEVELS - 1));
    let mut due = (version.levels[0].len() as f64 / DUE_RUNS as f64, 0);
    for level in (1..LEVELS - 1).rev() {
        if target > base_bytes || size(level) > 0 {
            base = level;
        }
        target = (target / LEVEL_RATIO).max(base_bytes);
        let score = size(level) as f64 / target as f64;
        if score > due.0 {
            due = (score, level);
        }
    }

    match due {
        (score, _) if score < 1.0 => None,
        (_, 0) => {
            let runs = &version.levels[0];
            let oldest = &runs[runs.len().saturating_sub(MOST_MERGED_RUNS)..];
            Some(Merge { upper: oldest.iter().map(|run| run.to_vec()).collect(), level: base })
        }
        (_, level) => {
            let beneath = tables_of(version, level + 1);
            let cost = |table: &&Arc<Table>| {
                1024 * bytes(overlapping(beneath, table.first(), table.last())) / table.file_bytes()
            };
            let cheapest = tables_of(version, level).iter().min_by_key(cost)?;
            Some(Merge { upper: vec![vec![Arc::clone(cheapest)]], level: level + 1 })
        }
    }
}

fn scan(run: Vec<Arc<Table>>) -> Items {
    Box::new(run.into_iter().flat_map(|table| table.scan()))
}

impl Merge {
    fn run(self, store: &Store, step_bytes: u64) -> Result<(), StoreError> {
        let Self { upper, level } = self;
        let inputs: Vec<_> = upper.iter().flatten().cloned().collect();
        let first = inputs.iter().map(|table| table.first()).min().unwrap_or_default();
        let last = inputs.iter().map(|table| table.last()).max().unwrap_or_default();
        let version = store.version();
        let mut lower = overlapping(tables_of(&version, level), first, last).to_vec();
        if lower.is_empty() && upper.len() == 1 {
            return store.install(|version| {
                version.remove(&inputs);
                version.insert(level, &inputs);
            });
        }

        let is_bottom = version.levels[level + 1..].iter().all(Vec::is_empty);
        // What has passed through two levels is likely to stay, and so is worth compressing.
        let compressed = version.levels[1..level].iter().any(|runs| !runs.is_empty());
        let hidden = Version { removals: version.removals.clone(), ..Version::default() };
        drop(version);

        let mut newer = latest(upper.into_iter().map(scan).collect()).peekable();
        loop {
            let mut taken = 0;
            let fitting = lower.iter().take_while(|table| {
                taken += table.file_bytes();
                taken <= step_bytes
            });
            let count = fitting.count().max(1).min(lower.len());
            let step: Vec<_> = lower.drain(..count).collect();
            let end = lower.first().map(|next| next.first());

            let within = std::iter::from_fn(|| {
                newer.next_if(|item| {
                    item.as_ref().ok().zip(end).is_none_or(|(item, end)| *item.key.user_key < *end)
                })
            });
            let kept = over(within, latest(vec![scan(step.clone())])).filter(|item| {
                !item
                    .as_ref()
                    .is_ok_and(|item| hidden.is_removed(item) || (is_bottom && item.is_tombstone()))
            });
            let merged = store.write_tables(kept, level, compressed)?;

            store.install(|version| {
                version.remove(&step);
                version.insert(level, &merged);
                if lower.is_empty() {
                    version.remove(&inputs);
                }
            })?;
            if lower.is_empty() {
                return Ok(());
            }
        }
    }
}

type Item = Result<lsm_tree::InternalValue, StoreError>;

fn over(
    newer: impl Iterator<Item = Item>,
    older: impl Iterator<Item = Item>,
) -> impl Iterator<Item = Item> {
    super::view::overlay(newer, older, quorate_model::Order::Ascending, |item| &item.key.user_key)
}
