//! Merging runs, with each other or into the level beneath them.
//!
//! A merge goes through the lower level a few tables at a time, and installs each step, so it needs room
//! only for its upper tables and one step. Those stay until the last step, and hide nothing wrong meanwhile.

use std::collections::VecDeque;
use std::sync::Arc;

use quorate_model::Order;

use super::StoreError;
use super::store::{Destination, Store};
use super::table::{Items, Table};
use super::version::{Version, latest, overlapping};
use super::view::overlay;

pub(super) struct Merge {
    /// Runs, newest first.
    pub upper: Vec<Vec<Arc<Table>>>,
    pub level: usize,
}

fn scan(run: Vec<Arc<Table>>) -> Items {
    Box::new(run.into_iter().flat_map(|table| table.scan()))
}

/// It keeps no table on the disk.
fn only_removals(version: &Version) -> Version {
    Version { removals: version.removals.clone(), ..Version::default() }
}

/// Makes one run of neighbouring runs of the first level.
pub(super) fn merge_in_place(store: &Store, runs: Vec<Vec<Arc<Table>>>) -> Result<(), StoreError> {
    let (inputs, hidden) = (runs.concat(), only_removals(&store.version()));
    let kept = latest(runs.into_iter().map(scan).collect())
        .filter(|item| !item.as_ref().is_ok_and(|item| hidden.is_removed(item)));
    let merged = store.write_tables(kept, Destination::Level(0), &inputs)?;
    store.install(|version| version.replace(&inputs, &merged))
}

impl Merge {
    pub fn run(
        self,
        store: &Store,
        step_bytes: u64,
        between_steps: impl Fn() -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let Self { upper, level } = self;
        let (inputs, version) = (upper.concat(), store.version());
        let mut lower = beneath(store, &inputs, version.tables_of(level))?;
        if lower.is_empty() && upper.len() == 1 && inputs.iter().all(|table| table.is_deep()) {
            return store.install(|version| {
                version.remove(&inputs);
                version.insert(level, &inputs);
            });
        }
        let is_bottom = version.levels[level + 1..].iter().all(Vec::is_empty);
        let hidden = only_removals(&version);
        drop(version);

        let mut newer = latest(upper.into_iter().map(scan).collect()).peekable();
        loop {
            let (mut step, mut taken) = (Vec::new(), 0);
            while let Some(Lower { table, .. }) = lower.pop_front_if(|next| {
                taken += next.table.file_bytes();
                next.is_merged && (step.is_empty() || taken <= step_bytes)
            }) {
                step.push(table);
            }
            let end = lower.front().map(|next| next.table.first());
            let within = std::iter::from_fn(|| {
                newer.next_if(|item| {
                    item.as_ref().ok().zip(end).is_none_or(|(item, end)| *item.key.user_key < *end)
                })
            });
            let older = latest(vec![scan(step.clone())]);
            let kept = overlay(within, older, Order::Ascending, |item| &item.key.user_key).filter(
                |item| {
                    !item.as_ref().is_ok_and(|item| {
                        hidden.is_removed(item) || (is_bottom && item.is_tombstone())
                    })
                },
            );
            let merged = store.write_tables(
                kept,
                Destination::Level(level),
                &[&step[..], &inputs].concat(),
            )?;

            let is_last = lower.is_empty();
            if is_last || !step.is_empty() || !merged.is_empty() {
                store.install(|version| {
                    version.remove(&step);
                    version.insert(level, &merged);
                    if is_last {
                        version.remove(&inputs);
                    }
                })?;
            }
            if is_last {
                return Ok(());
            }
            lower.pop_front_if(|next| !next.is_merged);
            drop(step);
            between_steps()?;
        }
    }
}

struct Lower {
    table: Arc<Table>,
    /// Otherwise it stays as it is, since it is large and none of the upper keys falls within it.
    is_merged: bool,
}

/// The tables of a level that lie between the first and the last key of some others.
fn beneath(
    store: &Store,
    upper: &[Arc<Table>],
    level: &[Arc<Table>],
) -> Result<VecDeque<Lower>, StoreError> {
    let first = upper.iter().map(|table| table.first()).min().unwrap_or_default();
    let last = upper.iter().map(|table| table.last()).max().unwrap_or_default();
    let judge = |table: &Arc<Table>| {
        let mut is_merged = table.file_bytes() < 2 * store.stretch_bytes();
        for other in upper {
            is_merged = is_merged || other.has_key_between(table.first(), table.last())?;
        }
        Ok(Lower { table: Arc::clone(table), is_merged })
    };
    overlapping(level, first, last).iter().map(judge).collect()
}
