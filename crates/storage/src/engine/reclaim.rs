//! Giving back dead space: what has been replaced, deleted or dropped, and is still on the disk.
//!
//! It keeps no accounts. Samples of each table are looked up in all that is newer, so it finds dead
//! space whatever made it, and after a restart too. A table is then written again in its place,
//! without what is dead, which needs room for the rest of that table only.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use lsm_tree::InternalValue;
use quorate_model::KeyRange;
use quorate_model::limits::KIB;

use super::StoreError;
use super::lookup::find;
use super::store::{Destination, Store};
use super::table::Table;
use super::version::{Removal, latest};
use super::view::Layers;

const LEAST_DEAD_BYTES: u64 = 128 * KIB as u64;
/// A store that takes more than this in a second is busy, and its compactions clear enough away.
const QUIET_BYTES: f64 = 256.0 * KIB as f64;
/// A busy store waits until this many buffers' worth is dead, and half of all that it has.
const BUSY_BUFFERS: u64 = 12;
const SHORTEST_REST: Duration = Duration::from_millis(500);
const REST_FACTOR: u32 = 50;
/// A rest ends once the commits come to one such part of the store, since all of that may be dead.
const CHURN_PARTS: u64 = 4;

pub(super) struct Reclaimer {
    /// The tables that are worth writing again, with their live bytes. The best is the last.
    due: Vec<(Weak<Table>, u64)>,
    next_survey: Instant,
    /// When it last looked, and the bytes that had been committed by then.
    looked: (Instant, u64),
    /// The commits and the bytes of the last survey that left nothing to do.
    settled: Option<(u64, u64)>,
}

/// One table, with all that is above and beneath it.
struct Place<'a> {
    layers: &'a Layers,
    destination: Destination,
    /// Among all runs. A value table is in none.
    run: Option<usize>,
    table: &'a Arc<Table>,
}

fn places(layers: &Layers) -> impl Iterator<Item = Place<'_>> {
    let levels = layers.version.levels.iter().enumerate();
    let runs = levels.flat_map(|(level, runs)| runs.iter().map(move |run| (level, run)));
    let runs = runs
        .enumerate()
        .map(|(run, (level, tables))| (Destination::Level(level), Some(run), tables));
    let values = layers.version.values.values().map(|tables| (Destination::Values, None, tables));
    runs.chain(values).flat_map(move |(destination, run, tables)| {
        tables.iter().map(move |table| Place { layers, destination, run, table })
    })
}

impl Place<'_> {
    fn is_dead(&self, item: &InternalValue) -> Result<bool, StoreError> {
        let (version, key) = (&self.layers.version, &item.key.user_key);
        if version.is_removed(item) || self.layers.buffered(key).is_some() {
            return Ok(true);
        }
        let Some(run) = self.run else {
            let newest = find(version.runs(), key)?;
            return Ok(newest.is_none_or(|newest| newest.key.seqno != item.key.seqno));
        };
        Ok(find(version.runs().take(run), key)?.is_some()
            || (item.is_tombstone() && find(version.runs().skip(run + 1), key)?.is_none()))
    }

    fn dead_bytes(&self) -> Result<u64, StoreError> {
        let (samples, mut dead) = (self.table.samples()?, 0);
        for sample in samples {
            dead += u64::from(self.is_dead(&sample.0)?);
        }
        Ok(self.table.file_bytes() * dead / samples.len().max(1) as u64)
    }
}

impl Reclaimer {
    pub fn new() -> Self {
        let now = Instant::now();
        Self { due: Vec::new(), next_survey: now, looked: (now, 0), settled: None }
    }

    /// Says whether there may be more to do at once.
    pub fn step(&mut self, store: &Store) -> Result<bool, StoreError> {
        if let Some((table, live_bytes)) = self.due.pop() {
            // Another may fit, and make room for this one.
            return match table.upgrade().map(|table| rewrite(store, &table, live_bytes)) {
                Some(Err(StoreError::Full)) | None => Ok(true),
                Some(result) => result.map(|()| true),
            };
        }
        let (asked, began) = (store.reclaim_wanted.swap(false, SeqCst), Instant::now());
        let (is_tight, committed) = (store.space.is_tight(), store.committed_bytes.load(SeqCst));
        let stored = store.state.lock().disk_bytes();
        let busy_floor = BUSY_BUFFERS * store.buffer_limit_bytes as u64;
        let rest_ends = if is_tight { self.looked.0 + SHORTEST_REST } else { self.next_survey };
        let has_churned = committed - self.looked.1 >= stored.max(busy_floor) / CHURN_PARTS;
        if !asked && began < rest_ends && !has_churned {
            return Ok(false);
        }

        let (then, before) = std::mem::replace(&mut self.looked, (began, committed));
        let busy = (committed - before) as f64 > QUIET_BYTES * (began - then).as_secs_f64();
        let urgent = asked || is_tight;
        let state = Some((store.commits.load(SeqCst), stored));
        self.next_survey = began + SHORTEST_REST;
        if !urgent && (self.settled == state || (busy && stored < busy_floor)) {
            return Ok(false);
        }

        drop_removed(store)?;
        let least = match (urgent, busy) {
            (true, _) => 0,
            (false, true) => (stored / 2).max(busy_floor),
            (false, false) => (stored / 5).max(LEAST_DEAD_BYTES),
        };
        let flush = self.survey(store, least, busy && !urgent)?;
        if flush || asked {
            store.seal(&mut store.journal.lock())?;
        }
        self.settled = state.filter(|_| self.due.is_empty() && !busy);
        self.next_survey +=
            REST_FACTOR * began.elapsed().min(Duration::from_secs(if urgent { 0 } else { 60 }));
        Ok(!self.due.is_empty())
    }

    /// Finds the tables that are due. Says whether the journal is worth a flush too.
    fn survey(&mut self, store: &Store, least: u64, busy: bool) -> Result<bool, StoreError> {
        let layers = store.layers();
        let mut tables = Vec::new();
        for place in places(&layers) {
            store.check()?;
            tables.push((place.table, place.dead_bytes()?));
        }
        let in_journal = layers.active.dead_bytes();
        let worthwhile = in_journal + tables.iter().map(|(_, dead)| dead).sum::<u64>() >= least;

        // A table that is half dead repays its writing whatever the others are like. On a full disk
        // any does, before the deletes have used up the reserve.
        let parts = match (store.space.is_tight(), worthwhile) {
            (true, _) => 64,
            (false, true) if busy => 3,
            (false, true) => 8,
            (false, false) => 2,
        };
        tables.retain(|(table, dead)| (worthwhile || !busy) && parts * dead >= table.file_bytes());
        tables.sort_by_key(|(table, dead)| 1024 * dead / table.file_bytes());
        let due =
            tables.iter().map(|(table, dead)| (Arc::downgrade(table), table.file_bytes() - dead));
        self.due = due.collect();
        let mostly_dead = 8 * in_journal >= layers.active.journal_bytes();
        Ok(worthwhile && mostly_dead && in_journal >= LEAST_DEAD_BYTES)
    }
}

pub(super) fn rewrite(
    store: &Store,
    table: &Arc<Table>,
    live_bytes: u64,
) -> Result<(), StoreError> {
    let layers = store.layers();
    let Some(place) = places(&layers).find(|place| Arc::ptr_eq(place.table, table)) else {
        return Ok(());
    };
    // The samples may have missed some, so it takes room for all of it where it can.
    store.space.claim(table.file_bytes()).or_else(|_| store.space.claim(live_bytes / 4 * 5))?;
    let live = latest(vec![table.scan()]).filter_map(|item| {
        item.and_then(|item| Ok((!place.is_dead(&item)?).then_some(item))).transpose()
    });
    let written = store.write_tables(live, place.destination, std::slice::from_ref(table))?;
    store.install(|version| version.replace(std::slice::from_ref(table), &written))
}

/// Drops the tables that lie within a removed range, unread, and forgets the removals that are done.
fn drop_removed(store: &Store) -> Result<(), StoreError> {
    let layers = store.layers();
    let (version, buffered) = (&layers.version, layers.removed_ranges());
    let is_removed = |table: &&Arc<Table>| {
        let hides = |Removal { range, before }: &Removal| {
            table.lies_within(range) && table.inner.get_highest_seqno() < *before
        };
        buffered.iter().any(|range| table.lies_within(range)) || version.removals.iter().any(hides)
    };
    let dropped: Vec<_> = version.tables().filter(is_removed).cloned().collect();

    let mut done = Vec::new();
    for removal in &version.removals {
        if !hides_any(removal, version.tables().filter(|table| !is_removed(table)))? {
            done.push(removal);
        }
    }
    if dropped.is_empty() && done.is_empty() {
        return Ok(());
    }
    // A manifest may fit even where the reserve is used up.
    store.space.claim(0).ok();
    store.install(|version| {
        version.remove(&dropped);
        version.removals.retain(|removal| !done.contains(&removal));
    })
}

fn hides_any<'a>(
    Removal { range, before }: &Removal,
    tables: impl Iterator<Item = &'a Arc<Table>>,
) -> Result<bool, StoreError> {
    let KeyRange { start, end } = range;
    let overlaps = |table: &&Arc<Table>| {
        table.last() >= &start[..] && end.as_ref().is_none_or(|end| table.first() < &end[..])
    };
    for item in tables.filter(overlaps).flat_map(|table| Arc::clone(table).range(range)) {
        if item.map_err(StoreError::reading)?.key.seqno < *before {
            return Ok(true);
        }
    }
    Ok(false)
}
