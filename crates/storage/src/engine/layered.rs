//! The engine on a real disk: a buffer with its journal, over tables.
//!
//! A commit goes to the journal and then to the buffer. A full buffer is sealed and written to a
//! table by one thread, while another compacts, so a long compaction holds up no write.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use quorate_model::KeyRange;

use super::buffer::Buffer;
use super::journal::{self, Journal};
use super::tables::{Snapshot, Tables};
use super::view::LayeredView;
use super::witness::Witness;
use super::{Engine, Packed, StoreError, View};

/// Beyond this many unmerged tables, writes are slowed down until compaction catches up.
const CALM_TABLES: usize = 10;
/// What each further table adds to the time that it takes to fill a buffer.
const DELAY_PER_TABLE: Duration = Duration::from_millis(400);
const LONGEST_DELAY: Duration = Duration::from_millis(250);
const RELEASE_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Recovered {
    pub path: PathBuf,
    pub tables: Arc<Tables>,
    pub buffer: Buffer,
    pub journal: Journal,
    pub witness: Witness,
}

pub(super) struct Layered {
    core: Arc<Core>,
    witness: Witness,
    commits: AtomicU64,
    buffer_limit_bytes: usize,
    compactor: Option<JoinHandle<()>>,
}

/// The locks are taken in the order of the fields.
struct Core {
    path: PathBuf,
    tables: Arc<Tables>,
    writing: Mutex<Writing>,
    layers: Mutex<Layers>,
    /// The first failure of any thread.
    trouble: OnceLock<StoreError>,
    wake_compactor: SyncSender<()>,
    reclaim_wanted: AtomicBool,
    closing: AtomicBool,
}

struct Writing {
    journal: Journal,
    flusher: Option<JoinHandle<()>>,
}

struct Layers {
    active: Arc<Buffer>,
    sealed: Option<Arc<Buffer>>,
    tables: Arc<Snapshot>,
}

impl Layered {
    pub fn start(recovered: Recovered, buffer_limit_bytes: usize) -> Result<Self, StoreError> {
        let Recovered { path, tables, buffer, journal, witness } = recovered;
        let (commits, (wake_compactor, woken)) = (journal.commits().into(), sync_channel(1));
        let layers = Layers { active: buffer.into(), sealed: None, tables: tables.snapshot() };
        let core = Arc::new(Core {
            path,
            tables,
            writing: Mutex::new(Writing { journal, flusher: None }),
            layers: Mutex::new(layers),
            trouble: OnceLock::new(),
            wake_compactor,
            reclaim_wanted: false.into(),
            closing: false.into(),
        });
        let compactor = Some(core.spawn("compact", move |core| core.keep_compacting(&woken))?);
        Ok(Self { core, witness, commits, buffer_limit_bytes, compactor })
    }

    fn let_compaction_catch_up(&self, bytes: usize) {
        let unmerged = self.core.layers.lock().tables.unmerged;
        if unmerged > CALM_TABLES {
            let share = bytes as f64 / self.buffer_limit_bytes as f64;
            let delay = DELAY_PER_TABLE.mul_f64(share * (unmerged - CALM_TABLES) as f64);
            thread::sleep(delay.min(LONGEST_DELAY));
        }
    }

    fn append(&self, writing: &mut Writing, changes: Packed) -> Result<(), StoreError> {
        let core = &self.core;
        if core.active().bytes() > self.buffer_limit_bytes {
            core.seal(writing)?;
        }
        writing.journal.append(&changes)?;
        self.witness.write(writing.journal.commits())?;
        core.active().add(changes);
        self.commits.store(writing.journal.commits(), SeqCst);
        Ok(())
    }
}

impl Core {
    fn spawn(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce(&Arc<Self>) -> Result<(), StoreError> + Send + 'static,
    ) -> std::io::Result<JoinHandle<()>> {
        let core = Arc::clone(self);
        thread::Builder::new().name(name.into()).spawn(move || {
            let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&core)));
            let gave_up = |_| Err(StoreError::Failed("work on its tables gave up".into()));
            if let Err(error) = result.unwrap_or_else(gave_up) {
                core.fail(error);
            }
        })
    }

    fn fail(&self, error: StoreError) -> StoreError {
        self.trouble.get_or_init(|| error).clone()
    }

    fn check(&self) -> Result<(), StoreError> {
        self.trouble.get().cloned().map_or(Ok(()), Err)
    }

    fn active(&self) -> Arc<Buffer> {
        Arc::clone(&self.layers.lock().active)
    }

    /// Starts a new buffer and journal, once the last sealed buffer is in a table.
    fn seal(self: &Arc<Self>, writing: &mut Writing) -> Result<(), StoreError> {
        writing.flusher.take().map(JoinHandle::join);
        self.check()?;
        if self.active().bytes() == 0 {
            return Ok(());
        }
        writing.journal.rotate()?;
        let commits = writing.journal.commits();
        let sealed = {
            let Layers { active, sealed, .. } = &mut *self.layers.lock();
            sealed.insert(std::mem::take(active)).freeze()
        };
        let flush = move |core: &Arc<Self>| {
            core.tables.add(sealed.changes(&KeyRange::default()), commits)?;
            core.show_tables(true);
            core.wake_compactor.try_send(()).ok();
            Ok(journal::remove_up_to(&core.path, commits)?)
        };
        writing.flusher = Some(self.spawn("flush", flush)?);
        Ok(())
    }

    /// Tables that already hold the sealed buffer do no harm beneath it.
    fn show_tables(&self, flushed: bool) {
        let mut layers = self.layers.lock();
        let tables = std::mem::replace(&mut layers.tables, self.tables.snapshot());
        let sealed = layers.sealed.take_if(|_| flushed);
        drop((layers, tables, sealed));
    }

    fn keep_compacting(self: &Arc<Self>, woken: &Receiver<()>) -> Result<(), StoreError> {
        while !self.closing.load(SeqCst) {
            let more = if self.reclaim_wanted.swap(false, SeqCst) {
                self.flush_now()?;
                self.tables.compact_all().map(|()| true)?
            } else {
                self.tables.compact()?
            };
            self.show_tables(false);
            let held = self.tables.release()?;
            let wait = if held { RELEASE_INTERVAL } else { Duration::MAX };
            if !more {
                woken.recv_timeout(wait).ok();
            }
        }
        Ok(())
    }

    fn flush_now(self: &Arc<Self>) -> Result<(), StoreError> {
        let mut writing = self.writing.lock();
        // A failure must be known before a commit can go to a journal that is no longer the last.
        self.seal(&mut writing).map_err(|error| self.fail(error))?;
        drop(writing);
        while self.layers.lock().sealed.is_some() {
            self.check()?;
            thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}

impl Engine for Layered {
    fn view(&self) -> Box<dyn View> {
        let Layers { active, sealed, tables } = &*self.core.layers.lock();
        let (active, sealed) = (active.freeze(), sealed.as_ref().map(Buffer::freeze));
        Box::new(LayeredView { active, sealed, tables: Arc::clone(tables) })
    }

    fn commit(&self, changes: Packed) -> Result<(), StoreError> {
        let core = &self.core;
        self.let_compaction_catch_up(changes.0.len());
        let mut writing = core.writing.lock();
        core.check()?;
        self.append(&mut writing, changes).map_err(|error| core.fail(error))
    }

    fn commits(&self) -> u64 {
        self.commits.load(SeqCst)
    }

    fn disk_bytes(&self) -> u64 {
        let Layers { active, sealed, tables } = &*self.core.layers.lock();
        tables.disk_bytes + sealed.iter().chain([active]).map(|own| own.bytes() as u64).sum::<u64>()
    }

    fn reclaim(&self) {
        self.core.reclaim_wanted.store(true, SeqCst);
        self.core.wake_compactor.try_send(()).ok();
    }
}

impl Drop for Layered {
    /// The threads hold the database's lock, which the next opening needs.
    fn drop(&mut self) {
        self.core.closing.store(true, SeqCst);
        self.core.wake_compactor.try_send(()).ok();
        self.compactor.take().map(JoinHandle::join);
        self.core.writing.lock().flusher.take().map(JoinHandle::join);
    }
}
