//! What the writer, the readers and the two workers of one open store share.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use quorate_model::limits::MIB;

use super::StoreError;
use super::buffer::Buffer;
use super::compaction::FIRST_LEVEL_BUFFERS;
use super::journal::Journal;
use super::manifest::{Manifest, Unwritten};
use super::space::Space;
use super::table::{Compression, Shape, Table, Tables};
use super::version::{LEVELS, Version};
use super::view::Layers;

/// A store has about this many tables, so that writing one again takes only a share of its space.
const TABLES: u64 = 32;
const SMALLEST_TABLE_BYTES: u64 = 4 * MIB as u64;
const LARGEST_TABLE_BYTES: u64 = 64 * MIB as u64;
const SMALLEST_STRETCH_BYTES: u64 = MIB as u64 / 2;

/// Where new tables are to go.
#[derive(Clone, Copy)]
pub(super) enum Destination {
    Level(usize),
    Values,
}

/// The locks are taken in the order of the fields.
pub(super) struct Store {
    pub path: PathBuf,
    pub tables: Arc<Tables>,
    pub space: Arc<Space>,
    pub buffer_limit_bytes: usize,
    /// Held by whoever moves or rewrites tables.
    pub upkeep: Mutex<()>,
    pub journal: Mutex<Journal>,
    pub manifest: Mutex<Manifest>,
    pub state: Mutex<State>,
    /// Rung whenever the state or the trouble has changed.
    pub changed: Condvar,
    /// The first failure of any thread, after which nothing more is written.
    pub trouble: OnceLock<StoreError>,
    pub commits: AtomicU64,
    pub committed_bytes: AtomicU64,
    pub reclaim_wanted: AtomicBool,
}

#[derive(Default)]
pub(super) struct State {
    pub active: Arc<Buffer>,
    /// The buffer that is being flushed, with the number of its last commit.
    pub sealed: Option<(Arc<Buffer>, u64)>,
    pub version: Arc<Version>,
    pub table_bytes: u64,
    /// Why the last flush, or the last compaction, must be tried again.
    pub flush_obstacle: Option<StoreError>,
    pub compaction_obstacle: Option<StoreError>,
    /// What only views still keep.
    pub retired_buffers: Vec<Weak<Buffer>>,
    pub retired_tables: Vec<Weak<Table>>,
}

impl State {
    pub fn disk_bytes(&self) -> u64 {
        let buffers = self.sealed.iter().map(|(sealed, _)| sealed).chain([&self.active]);
        self.table_bytes + buffers.map(|buffer| buffer.bytes() as u64).sum::<u64>()
    }
}

impl Store {
    pub fn fail(&self, error: StoreError) -> StoreError {
        let first = self.trouble.get_or_init(|| error).clone();
        let _no_waiter_misses_it = self.state.lock();
        self.changed.notify_all();
        first
    }

    pub fn check(&self) -> Result<(), StoreError> {
        self.trouble.get().cloned().map_or(Ok(()), Err)
    }

    /// Waits for a change, and no longer than `patience`, unless `ready` holds already.
    pub fn wait(&self, patience: Duration, ready: impl Fn(&State) -> bool) {
        let waiting = |state: &mut State| !ready(state) && self.trouble.get().is_none();
        self.changed.wait_while_for(&mut self.state.lock(), waiting, patience);
    }

    pub fn layers(&self) -> Layers {
        let State { active, sealed, version, .. } = &*self.state.lock();
        let sealed = sealed.as_ref().map(|(sealed, _)| sealed.freeze());
        Layers { active: active.freeze(), sealed, version: Arc::clone(version) }
    }

    pub fn version(&self) -> Arc<Version> {
        Arc::clone(&self.state.lock().version)
    }

    /// The size of new tables.
    pub fn table_bytes(&self) -> u64 {
        let smallest = SMALLEST_TABLE_BYTES.min(self.buffer_limit_bytes as u64);
        (self.state.lock().table_bytes / TABLES).clamp(smallest, LARGEST_TABLE_BYTES)
    }

    /// The least that is worth tables of its own. It grows with the store, which keeps them few.
    pub fn stretch_bytes(&self) -> u64 {
        SMALLEST_STRETCH_BYTES.max(self.table_bytes() / 16).min(self.buffer_limit_bytes as u64 / 8)
    }

    /// The least that a compaction takes is a table and the one beneath it.
    pub fn size_reserve(&self) {
        let stored = self.state.lock().disk_bytes();
        self.space
            .want_reserve(stored.min(2 * self.table_bytes()), self.version().tables().count());
    }

    /// Starts a new buffer and journal, and has the old one flushed, unless one is being flushed.
    pub fn seal(&self, journal: &mut Journal) -> Result<(), StoreError> {
        self.check()?;
        let state = self.state.lock();
        if state.sealed.is_some() || state.active.bytes() == 0 {
            return Ok(());
        }
        drop(state);
        // A failure must be known before a commit can go to a journal that is no longer the last.
        journal.rotate().map_err(|why| if why.passes() { why } else { self.fail(why) })?;
        let mut state = self.state.lock();
        state.sealed = Some((std::mem::take(&mut state.active), journal.commits()));
        self.changed.notify_all();
        Ok(())
    }

    /// Changes the tables, durably and then for readers. A sealed buffer that they now hold goes in
    /// the same step, since it would otherwise seem to make them dead.
    pub fn install(&self, change: impl FnOnce(&mut Version)) -> Result<(), StoreError> {
        let mut manifest = self.manifest.lock();
        self.check()?;
        let old = self.version();
        let mut new = Version::clone(&old);
        change(&mut new);

        let written = manifest.write(&new.listing(self.tables.next_id.load(SeqCst)));
        if let Err(Unwritten::Certainly(why)) = written {
            return Err(why);
        }
        new.tables().for_each(|table| table.listed.store(true, SeqCst));
        if let Err(Unwritten::Perhaps(why)) = written {
            return Err(self.fail(why));
        }

        let kept: BTreeSet<u64> = new.tables().map(|table| table.id()).collect();
        let retired = || old.tables().filter(|table| !kept.contains(&table.id()));
        retired().for_each(|table| table.listed.store(false, SeqCst));
        let (table_bytes, mut state) = (new.bytes(), self.state.lock());
        let flushed = state.sealed.take_if(|(_, commits)| *commits <= new.commits);
        state.retired_buffers.retain(|buffer| buffer.strong_count() > 0);
        state.retired_buffers.extend(flushed.iter().map(|(buffer, _)| Arc::downgrade(buffer)));
        state.retired_tables.retain(|table| table.strong_count() > 0);
        state.retired_tables.extend(retired().map(Arc::downgrade));
        (state.version, state.table_bytes) = (Arc::new(new), table_bytes);
        self.changed.notify_all();
        drop(state);

        if flushed.is_some() {
            // A journal that stays is removed with the next.
            super::journal::remove_up_to(&self.path, self.version().commits).ok();
        }
        Ok(())
    }

    /// They take no more room than those that they replace. It ends as soon as the store has failed or is closed.
    pub fn write_tables(
        &self,
        items: impl Iterator<Item = Result<lsm_tree::InternalValue, StoreError>>,
        destination: Destination,
        replaced: &[Arc<Table>],
    ) -> Result<Vec<Arc<Table>>, StoreError> {
        let (level, group_bytes) = match destination {
            Destination::Level(0) => (0, u64::MAX),
            Destination::Level(level) => (level, self.stretch_bytes()),
            Destination::Values => (LEVELS - 1, u64::MAX),
        };
        // In a small store, and in the first level, rows are soon written again.
        let lasting_bytes = FIRST_LEVEL_BUFFERS * self.buffer_limit_bytes as u64;
        let compression = if replaced.iter().any(|table| table.is_compressed()) {
            Compression::Always
        } else if level > 0 && self.state.lock().table_bytes > lasting_bytes {
            Compression::IfItPays
        } else {
            Compression::Never
        };
        let shape = Shape { level, compression, bytes: self.table_bytes(), group_bytes };
        self.tables.write(items.map(|item| self.check().and(item)), shape).inspect_err(|why| {
            if *why == StoreError::Full {
                self.space.note_refusal();
            }
        })
    }
}
