//! A store's tables as they are at one moment: a log-structured merge tree.
//!
//! A *run* is a list of tables whose keys don't overlap. The first level has a run for each flush,
//! and every other level at most one. A run hides all that come after it. A version keeps only its
//! own tables on the disk, so one that lives long holds no more than the store did when it was made.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use lsm_tree::merge::Merger;
use lsm_tree::{InternalValue, SeqNo, ValueType};
use quorate_model::{KeyRange, Order};
use serde::{Deserialize, Serialize};

use super::StoreError;
use super::lookup::find;
use super::manifest::{Extras, Listed, Listing};
use super::table::{Items, Table, Tables};
use super::view::overlay;

pub(super) const LEVELS: usize = 7;
/// Format 1 kept the number of the last commit in the tables, under this key.
const COMMITS_KEY: &[u8] = b"\0commits";

pub(super) type Run = Arc<[Arc<Table>]>;
pub(super) type Latest = Box<dyn Iterator<Item = Result<InternalValue, StoreError>>>;

/// Hides a range of keys in the flushes before one. Stored, so its fields are a format.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Removal {
    pub range: KeyRange,
    pub before: SeqNo,
}

#[derive(Clone, Default)]
pub(super) struct Version {
    pub levels: [Vec<Run>; LEVELS],
    /// The [value tables](super::flush), by their flush.
    pub values: BTreeMap<SeqNo, Run>,
    pub removals: Vec<Removal>,
    /// The number of the last commit that the tables hold.
    pub commits: u64,
}

impl Version {
    pub fn open(listing: Listing, tables: &Arc<Tables>) -> Result<Self, StoreError> {
        let mut version = Self::default();
        let open = |run: Vec<Listed>| -> Result<Run, _> {
            run.into_iter().map(|own| tables.open(own)).collect()
        };
        // Runs that overlap belong to the first level, and so does all that is newer.
        let last_uneven = listing.levels.iter().rposition(|runs| runs.len() > 1).unwrap_or(0);
        for (level, runs) in listing.levels.into_iter().enumerate() {
            for run in runs {
                let level = if level <= last_uneven { 0 } else { level };
                version.levels[level].push(open(run)?);
            }
        }
        let extras = match listing.extras {
            Some(extras) => extras,
            None => {
                let count = find(version.runs(), COMMITS_KEY)?;
                let commits = count.map_or(Ok(0), |item| crate::decode(&item.value))?;
                let next_table = version.tables().map(|table| table.id() + 1).max().unwrap_or(0);
                Extras { commits, next_table, ..Extras::default() }
            }
        };
        for (seqno, run) in extras.values {
            version.values.insert(seqno, open(run)?);
        }
        tables.next_id.store(extras.next_table, std::sync::atomic::Ordering::SeqCst);
        Ok(Self { removals: extras.removals, commits: extras.commits, ..version })
    }

    pub fn listing(&self, next_table: u64) -> Listing {
        let listed = |run: &Run| run.iter().map(|table| table.listing()).collect();
        Listing {
            levels: self.levels.each_ref().map(|runs| runs.iter().map(listed).collect()),
            extras: Some(Extras {
                commits: self.commits,
                next_table,
                removals: self.removals.clone(),
                values: self.values.iter().map(|(seqno, run)| (*seqno, listed(run))).collect(),
            }),
        }
    }

    /// Newest first.
    pub fn runs(&self) -> impl Iterator<Item = &Run> + Clone {
        self.levels.iter().flatten()
    }

    /// The value tables too.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.runs().chain(self.values.values()).flat_map(|run| run.iter())
    }

    /// For a level after the first.
    pub fn tables_of(&self, level: usize) -> &[Arc<Table>] {
        self.levels[level].first().map_or(&[], |run| run)
    }

    pub fn bytes(&self) -> u64 {
        bytes(self.tables())
    }

    /// The number for the next flush, which is above all that came before.
    pub fn next_seqno(&self) -> SeqNo {
        let of_tables = self.tables().map(|table| table.inner.get_highest_seqno());
        of_tables.chain(self.removals.iter().map(|removal| removal.before)).max().unwrap_or(0) + 1
    }

    /// Takes tables out, wherever they are.
    pub fn remove(&mut self, gone: &[Arc<Table>]) {
        self.replace(gone, &[]);
    }

    /// Takes tables out, and puts others into the run of the first of them.
    pub fn replace(&mut self, gone: &[Arc<Table>], new: &[Arc<Table>]) {
        let among = |tables: &[Arc<Table>], one: &Table| tables.iter().any(|t| t.id() == one.id());
        let runs = self.levels.iter_mut().flatten().chain(self.values.values_mut());
        for run in runs.filter(|run| run.iter().any(|table| among(gone, table))) {
            let kept = run.iter().filter(|table| !among(gone, table));
            *run = sorted(kept.chain(new.iter().filter(|_| among(run, &gone[0]))));
        }
        self.levels.iter_mut().for_each(|runs| runs.retain(|run| !run.is_empty()));
        self.values.retain(|_, run| !run.is_empty());
    }

    /// Adds tables to a level after the first, in which they overlap none.
    pub fn insert(&mut self, level: usize, new: &[Arc<Table>]) {
        let run = sorted(self.levels[level].iter().flat_map(|run| run.iter()).chain(new));
        assert!(run.windows(2).all(|pair| pair[0].last() < pair[1].first()), "a run overlaps");
        self.levels[level] = Some(run).filter(|run| !run.is_empty()).into_iter().collect();
    }

    pub fn is_removed(&self, item: &InternalValue) -> bool {
        let hides = |Removal { range, before }: &Removal| {
            item.key.seqno < *before && range.contains(&item.key.user_key)
        };
        item.key.user_key.starts_with(&[0]) || self.removals.iter().any(hides)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.live_value(find(self.runs(), key)?)
    }

    /// Of a key's newest entry.
    pub fn live_value(&self, found: Option<InternalValue>) -> Result<Option<Bytes>, StoreError> {
        let live = found.filter(|item| !item.is_tombstone() && !self.is_removed(item));
        Ok(live.map(|item| self.pair_of(item)).transpose()?.flatten().map(|(_, value)| value))
    }

    /// Follows a pointer. Its value is gone if a later commit has replaced it, even one that was then
    /// lost from the journal. The key is missing then, as a small row would be.
    pub fn pair_of(&self, item: InternalValue) -> Result<Option<(Bytes, Bytes)>, StoreError> {
        let item = match item.key.value_type {
            ValueType::Indirection => {
                find(self.values.get(&item.key.seqno).into_iter(), &item.key.user_key)?
            }
            _ => Some(item),
        };
        Ok(item.map(|item| (item.key.user_key.into(), item.value.into())))
    }

    /// The live entries, with their pointers not followed.
    pub fn scan(self: Arc<Self>, range: &KeyRange, order: Order) -> Latest {
        let of_run = |run: &Run| {
            let (run, range) = (Arc::clone(run), range.clone());
            let first = run.partition_point(|table| table.last() < &range.start[..]);
            let end = run.partition_point(|table| {
                range.end.as_ref().is_none_or(|end| table.first() < &end[..])
            });
            (first..end).flat_map(move |at| Arc::clone(&run[at]).range(&range))
        };
        let runs = self.runs().filter(|_| !range.is_empty()).map(of_run);
        let items: Latest = match order {
            Order::Ascending => Box::new(latest(runs.map(|run| Box::new(run) as Items).collect())),
            Order::Descending => runs.fold(Box::new(std::iter::empty()), |newer, run| {
                Box::new(overlay(newer, latest_backward(run), order, |item| &item.key.user_key))
            }),
        };
        Box::new(items.filter(move |item| {
            !item.as_ref().is_ok_and(|item| item.is_tombstone() || self.is_removed(item))
        }))
    }
}

pub(super) fn bytes<'a>(tables: impl IntoIterator<Item = &'a Arc<Table>>) -> u64 {
    tables.into_iter().map(|table| table.file_bytes()).sum()
}

fn sorted<'a>(tables: impl Iterator<Item = &'a Arc<Table>>) -> Run {
    let mut run: Vec<_> = tables.cloned().collect();
    run.sort_by(|a, b| a.first().cmp(b.first()));
    run.into()
}

/// The tables of a run that may have keys from `first` to `last`.
pub(super) fn overlapping<'a>(
    run: &'a [Arc<Table>],
    first: &[u8],
    last: &[u8],
) -> &'a [Arc<Table>] {
    let rest = &run[run.partition_point(|table| table.last() < first)..];
    &rest[..rest.partition_point(|table| table.first() <= last)]
}

/// Merges runs, and gives the newest entry for each key.
pub(super) fn latest(runs: Vec<Items>) -> impl Iterator<Item = Result<InternalValue, StoreError>> {
    let mut last = None;
    let is_newest = move |item: &lsm_tree::Result<InternalValue>| {
        let Ok(InternalValue { key, .. }) = item else { return true };
        last.replace(key.user_key.clone()).is_none_or(|last| last != key.user_key)
    };
    Merger::new(runs).filter(is_newest).map(|item| item.map_err(StoreError::reading))
}

/// The newest entry for each key of one run, from its last key. Backward, a key's newest comes last.
fn latest_backward(
    run: impl DoubleEndedIterator<Item = lsm_tree::Result<InternalValue>>,
) -> impl Iterator<Item = Result<InternalValue, StoreError>> {
    let mut items = run.rev().map(|item| item.map_err(StoreError::reading)).peekable();
    std::iter::from_fn(move || {
        let mut item = items.next()?;
        while let Ok(older) = &item
            && let Some(newer) = items.next_if(|next| {
                !next.as_ref().is_ok_and(|next| next.key.user_key != older.key.user_key)
            })
        {
            item = newer;
        }
        Some(item)
    })
}
