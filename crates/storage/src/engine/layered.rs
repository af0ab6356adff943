//! The engine on a real disk: a buffer with its journal, over tables.
//!
//! A commit goes to the journal and then to the buffer. A full buffer is sealed and written to
//! tables by one thread. Another compacts, gives back dead space and scrubs, so none of that holds
//! up a write, unless it falls far behind.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::MutexGuard;
use quorate_model::limits::MIB;
use quorate_model::{KeyRange, Order};

use super::compaction::{self, CALM_RUNS};
use super::error::unless_it_panics;
use super::journal::Journal;
use super::lookup::Lookups;
use super::on_disk::Lock;
use super::reclaim::Reclaimer;
use super::scrub::Scrub;
use super::store::{State, Store};
use super::view::Layers;
use super::witness::Witness;
use super::{Engine, Packed, Pairs, Pinned, StoreError, Values, View, flush};

/// With this many runs in the first level, no buffer is flushed until some have been merged.
const MOST_RUNS: usize = 30;
/// The same, while they can't be merged for want of room. Deletes must get through then.
const MOST_RUNS_WITHOUT_ROOM: usize = 200;
/// What each run beyond the calm ones adds to the time that it takes to fill a buffer.
const DELAY_PER_RUN: Duration = Duration::from_millis(400);
const LONGEST_DELAY: Duration = Duration::from_millis(250);
const UPKEEP_INTERVAL: Duration = Duration::from_millis(500);
/// For the workers to clear away what they were writing. One that is stuck is left behind.
const CLOSING_PATIENCE: Duration = Duration::from_millis(250);

pub(super) struct Layered {
    store: Arc<Store>,
    witness: Witness,
    workers: Vec<JoinHandle<()>>,
    lock: Arc<Lock>,
}

impl Layered {
    pub fn start(store: Store, witness: Witness, lock: Lock) -> Result<Self, StoreError> {
        store.size_reserve();
        let mut engine =
            Self { store: Arc::new(store), witness, workers: Vec::new(), lock: Arc::new(lock) };
        for (name, work) in [("flush", flush::run as fn(&Store) -> _), ("compact", keep_up)] {
            let store = Arc::clone(&engine.store);
            let run = move || {
                drop(unless_it_panics(|| work(&store)).flatten().map_err(|why| store.fail(why)))
            };
            engine.workers.push(thread::Builder::new().name(name.into()).spawn(run)?);
        }
        Ok(engine)
    }

    fn let_compaction_catch_up(&self, bytes: usize) {
        let state = self.store.state.lock();
        let runs = state.version.levels[0].len();
        if runs > CALM_RUNS && state.compaction_obstacle.is_none() {
            drop(state);
            let share = bytes as f64 / self.store.buffer_limit_bytes as f64;
            thread::sleep(
                DELAY_PER_RUN.mul_f64(share * (runs - CALM_RUNS) as f64).min(LONGEST_DELAY),
            );
        }
    }

    /// A buffer must fit into what is left of the disk.
    fn buffer_is_full(&self, state: &State) -> bool {
        let room = usize::try_from(self.store.space.last_free_bytes() / 2).unwrap_or(usize::MAX);
        state.active.bytes() > self.store.buffer_limit_bytes.min(room.max(MIB))
    }

    /// Why no commit is taken for now. A lack of room stops none here, since deletes must go on.
    fn congestion(&self, state: &State) -> Option<StoreError> {
        let runs = state.version.levels[0].len();
        let why = match (&state.flush_obstacle, &state.compaction_obstacle) {
            _ if state.active.bytes() <= self.store.buffer_limit_bytes => return None,
            (Some(StoreError::Blocked(why)), _) => format!("no table can be written: {why}"),
            (_, Some(StoreError::Full)) if runs < MOST_RUNS_WITHOUT_ROOM => return None,
            _ if runs < MOST_RUNS => return None,
            (_, Some(why)) => format!("its tables can't be compacted: {why}"),
            (_, None) => "compaction has fallen far behind".to_owned(),
        };
        Some(StoreError::Congested(why))
    }

    /// Seals a full buffer, once the last one is in tables. If that must wait, the buffer grows.
    fn make_way(&self, journal: &mut Journal) -> Result<(), StoreError> {
        let store = &self.store;
        if !self.buffer_is_full(&store.state.lock()) {
            return Ok(());
        }
        store.wait(Duration::MAX, |state| state.sealed.is_none() || state.flush_obstacle.is_some());
        self.congestion(&store.state.lock()).map_or(Ok(()), Err)?;
        match store.seal(journal) {
            Err(StoreError::Full) => Ok(()),
            other => other,
        }
    }

    /// The first commit that finds the disk full is refused. From then on its callers send only what
    /// can't be done without, and that may use the reserve.
    fn append(&self, journal: &mut Journal, changes: &Packed) -> Result<(), StoreError> {
        let space = &self.store.space;
        let known = space.is_tight();
        match journal.append(changes) {
            Err(StoreError::Full) => space.note_refusal(),
            other => return other,
        }
        if known && space.draw_for_commit(changes) {
            return journal.append(changes);
        }
        Err(StoreError::Full)
    }
}

/// Runs until the store fails or is closed.
fn keep_up(store: &Store) -> Result<(), StoreError> {
    let (mut reclaimer, mut scrub) = (Reclaimer::new(), Scrub::new());
    loop {
        store.check()?;
        store.size_reserve();
        let before = store.version().commits;
        let upkeep = store.upkeep.lock();
        let began = Instant::now();
        let compacted = compaction::step(store);
        // Only it frees the space of large values, so it gets as much time as the merges take.
        let until = Instant::now() + began.elapsed();
        let mut reclaimed = reclaimer.step(store);
        while reclaimed == Ok(true) && Instant::now() < until {
            reclaimed = reclaimer.step(store);
        }
        let results = [compacted, reclaimed, scrub.step(store).map(|()| false)];
        MutexGuard::unlock_fair(upkeep);
        let mut failures = results.iter().filter_map(|result| result.as_ref().err());
        failures.find(|why| !why.passes()).cloned().map_or(Ok(()), Err)?;
        store.state.lock().compaction_obstacle = results[0].clone().err();
        if !results.contains(&Ok(true)) {
            store.wait(UPKEEP_INTERVAL, |state| {
                state.version.commits != before || store.reclaim_wanted.load(SeqCst)
            });
        }
    }
}

impl Engine for Layered {
    fn view(&self) -> Box<dyn View> {
        let (store, _lock) = (Arc::clone(&self.store), Arc::clone(&self.lock));
        Box::new(LayeredView { layers: store.layers(), store, _lock })
    }

    fn commit(&self, changes: Packed) -> Result<(), StoreError> {
        let store = &self.store;
        self.let_compaction_catch_up(changes.0.len());
        let mut journal = store.journal.lock();
        store.check()?;
        self.make_way(&mut journal)?;

        let appended = self.append(&mut journal, &changes).and_then(|()| journal.check_in_place());
        appended.map_err(|why| if why == StoreError::Full { why } else { store.fail(why) })?;
        // It only adds a check, which a disk without room for it must do without.
        match self.witness.write(journal.commits()).map_err(StoreError::from) {
            Ok(()) | Err(StoreError::Full) => {}
            Err(why) => return Err(store.fail(why)),
        }

        store.committed_bytes.fetch_add(changes.0.len() as u64, SeqCst);
        let active = Arc::clone(&store.state.lock().active);
        active.add(changes);
        store.commits.store(journal.commits(), SeqCst);
        Ok(())
    }

    fn commits(&self) -> u64 {
        self.store.commits.load(SeqCst)
    }

    fn disk_bytes(&self) -> u64 {
        self.store.state.lock().disk_bytes()
    }

    fn reclaim(&self) {
        self.store.reclaim_wanted.store(true, SeqCst);
        let _no_waiter_misses_it = self.store.state.lock();
        self.store.changed.notify_all();
    }

    fn check(&self) -> Result<(), StoreError> {
        let store = &self.store;
        store.check()?;
        store.journal.lock().check_in_place().map_err(|why| store.fail(why))?;
        self.congestion(&store.state.lock()).map_or(Ok(()), Err)
    }

    fn pinned(&self) -> Pinned {
        let state = self.store.state.lock();
        let buffers: Vec<_> = state.retired_buffers.iter().flat_map(|own| own.upgrade()).collect();
        let tables: Vec<_> = state.retired_tables.iter().flat_map(|own| own.upgrade()).collect();
        drop(state);
        Pinned {
            buffers: buffers.len(),
            disk_bytes: tables.iter().map(|table| table.file_bytes()).sum(),
        }
    }

    fn note_loss(&self) {
        self.witness.write(u64::MAX).ok();
    }
}

impl Drop for Layered {
    fn drop(&mut self) {
        self.store.fail(StoreError::Failed("it is closed".into()));
        let until = Instant::now() + CLOSING_PATIENCE;
        while Instant::now() < until && !self.workers.iter().all(JoinHandle::is_finished) {
            thread::sleep(Duration::from_millis(1));
        }
        // Whoever takes either lock from now on finds the store closed, and changes nothing.
        let _no_change_under_way = (self.store.journal.lock(), self.store.manifest.lock());
        self.store.tables.disowned.store(true, SeqCst);
    }
}

struct LayeredView {
    layers: Layers,
    store: Arc<Store>,
    /// Another opening would remove files that it may still read.
    _lock: Arc<Lock>,
}

/// Damage is the whole store's trouble, whoever comes upon it.
fn note(store: &Store, error: &StoreError) {
    if !error.passes() {
        store.fail(error.clone());
    }
}

impl View for LayeredView {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.layers.get(key).inspect_err(|error| note(&self.store, error))
    }

    fn get_each<'a>(&'a self, keys: &'a [Bytes]) -> Values<'a> {
        let values = Lookups::new(&self.layers, keys);
        Box::new(values.map(|value| value.inspect_err(|error| note(&self.store, error))))
    }

    fn scan(&self, range: &KeyRange, order: Order) -> Pairs {
        let store = Arc::clone(&self.store);
        let pairs = self.layers.scan(range, order);
        Box::new(pairs.map(move |pair| pair.inspect_err(|error| note(&store, error))))
    }
}
