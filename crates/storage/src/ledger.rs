//! A server's own store: its clock's ceiling, the catalog, hints and the Raft log.

mod salvage;

use std::sync::Arc;

use parking_lot::RwLock;
use quorate_model::limits::MIB;

use crate::engine::{PERSISTENT_READ_ERRORS, unless_it_panics};
use crate::runner::Queue;
use crate::{Batch, Disk, Engine, Packed, Runner, Step, StoreError, View, Work};

/// Its users each bound what they have in flight, so this is only a backstop.
const QUEUE_BYTES: usize = 256 * MIB;
const COMMIT_BYTES: usize = 4 * MIB;

/// The first byte of a key in the ledger. This is a stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    /// Present once the server has started. Without it, the ledger is new or has lost something.
    Started = 1,
    /// Set when the server may have forgotten what it once promised, until consensus clears it.
    MemoryLost = 2,
    Ceiling = 3,
    Catalog = 4,
    Disabled = 5,
    Incarnations = 6,
    /// Followed by the server, the node and a sequence number.
    Hints = 7,
    /// Followed by whatever consensus chooses.
    Consensus = 8,
}

type Done = Box<dyn FnOnce(Result<(), StoreError>) + Send>;

/// Commits batches in the order given, many to a sync. After a failed commit it refuses all others
/// for a moment, or until it has opened its engine again, which it keeps trying.
pub struct Ledger {
    state: Arc<RwLock<State>>,
    queue: Arc<Queue<(Batch, Done)>>,
    lost_data: bool,
}

struct State {
    engine: Option<Arc<dyn Engine>>,
    trouble: Option<StoreError>,
    has_room: bool,
    /// It has lost something while it was open, and its users must know before they go on.
    unacknowledged_loss: bool,
}

impl State {
    fn engine(&self) -> Result<&Arc<dyn Engine>, StoreError> {
        let engine = self.engine.as_ref().filter(|_| !self.unacknowledged_loss);
        engine.ok_or_else(|| self.trouble.clone().unwrap_or_else(closed))
    }
}

impl Ledger {
    /// A damaged one is replaced by what can be saved of it.
    pub fn open(name: &str, disk: Box<dyn Disk>, runner: &dyn Runner) -> Result<Self, StoreError> {
        let mut read_errors = 0;
        let opened = loop {
            match salvage::open(&*disk, name, read_errors >= PERSISTENT_READ_ERRORS, 0) {
                Err(StoreError::Unreadable(_)) if read_errors < PERSISTENT_READ_ERRORS => {
                    read_errors += 1;
                    std::thread::sleep(crate::TICK);
                }
                result => break result?,
            }
        };
        let state = Arc::new(RwLock::new(State {
            engine: Some(opened.engine),
            trouble: None,
            has_room: disk.has_room(),
            unacknowledged_loss: false,
        }));
        let queue = Queue::new(QUEUE_BYTES);
        let writer = Writer {
            name: name.to_owned(),
            disk,
            state: Arc::clone(&state),
            queue: Arc::clone(&queue),
            commits: 0,
            read_errors: 0,
            unmeasured_bytes: 0,
        };
        queue.serve(runner, name.to_owned(), writer);
        Ok(Self { state, queue, lost_data: opened.lost_data })
    }

    /// Whether it was found, on opening, to have lost something that it had synced.
    pub fn lost_data(&self) -> bool {
        self.lost_data
    }

    /// Whether it has lost something since then. It serves nothing until [`Self::acknowledge_loss`].
    pub fn has_unacknowledged_loss(&self) -> bool {
        self.state.read().unacknowledged_loss
    }

    pub fn acknowledge_loss(&self) {
        self.state.write().unacknowledged_loss = false;
    }

    pub fn trouble(&self) -> Option<StoreError> {
        self.state.read().trouble.clone()
    }

    /// Whether the disk has room for what could be done without, such as hints.
    pub fn has_room(&self) -> bool {
        self.state.read().has_room
    }

    /// A number that changes whenever a commit ends. `None` while none waits.
    pub fn progress(&self) -> Option<u64> {
        self.queue.progress()
    }

    /// What has been synced. Drop it soon: the engine can't be opened again while a view lives.
    pub fn view(&self) -> Result<Box<dyn View>, StoreError> {
        self.state.read().engine().map(|engine| engine.view())
    }

    pub fn commit(&self, batch: Batch, done: impl FnOnce(Result<(), StoreError>) + Send + 'static) {
        let bytes = size(&batch);
        if let Err((_, done)) = self.queue.push((batch, Box::new(done)), bytes) {
            done(Err(closed()));
        }
    }

    /// Commits what is queued, and then lets go of the disk.
    pub fn close(&self) {
        self.queue.close();
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.close();
    }
}

fn size(batch: &Batch) -> usize {
    batch.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, |value| value.len())).sum()
}

fn closed() -> StoreError {
    StoreError::Failed("the server's own store is closed or overrun".into())
}

struct Writer {
    name: String,
    disk: Box<dyn Disk>,
    state: Arc<RwLock<State>>,
    queue: Arc<Queue<(Batch, Done)>>,
    /// Those of the engine that it closed last.
    commits: u64,
    read_errors: u32,
    /// Committed since it last looked for room.
    unmeasured_bytes: usize,
}

impl Writer {
    fn commit(&self, batches: &[Batch]) -> Result<(), StoreError> {
        let engine = match &*self.state.read() {
            State { trouble: Some(trouble), .. } => return Err(trouble.clone()),
            state => Arc::clone(state.engine()?),
        };
        let changes = batches.iter().flatten().map(|(key, value)| (&key[..], value.as_deref()));
        let committed = unless_it_panics(|| {
            let batch = Packed::of(changes);
            match engine.commit(batch.clone()) {
                // Hints stop now. What is left can't be done without, and may use the reserve.
                Err(StoreError::Full) => {
                    self.state.write().has_room = false;
                    engine.commit(batch)
                }
                other => other,
            }
        });
        committed.flatten().inspect_err(|error| self.set_trouble(Some(error.clone())))
    }

    fn set_trouble(&self, trouble: Option<StoreError>) {
        let before = std::mem::replace(&mut self.state.write().trouble, trouble.clone());
        if let Some(error) = trouble.filter(|error| before.as_ref() != Some(error)) {
            tracing::error!("{} can't be written: {error}", self.name);
        }
    }

    fn close_engine(&mut self) {
        let engine = self.state.write().engine.take();
        self.commits = engine.map_or(self.commits, |engine| engine.commits());
    }

    fn measure_room(&mut self) {
        let has_room = self.disk.has_room();
        (self.state.write().has_room, self.unmeasured_bytes) = (has_room, 0);
    }

    fn reopen(&mut self, cause: &StoreError) {
        self.read_errors += u32::from(matches!(cause, StoreError::Unreadable(_)));
        let damaged =
            matches!(cause, StoreError::Damaged(_)) || self.read_errors >= PERSISTENT_READ_ERRORS;
        self.set_trouble(Some(cause.clone()));
        self.close_engine();
        match unless_it_panics(|| salvage::open(&*self.disk, &self.name, damaged, self.commits))
            .flatten()
        {
            Ok(opened) => {
                self.read_errors *= u32::from(!damaged);
                let mut state = self.state.write();
                state.unacknowledged_loss |= opened.lost_data;
                (state.engine, state.trouble) = (Some(opened.engine), None);
            }
            Err(error) => self.set_trouble(Some(error)),
        }
    }
}

impl Work for Writer {
    fn step(&mut self) -> Step {
        let Some(jobs) = self.queue.take(COMMIT_BYTES, |_| true) else {
            self.close_engine();
            return Step::Stopped;
        };
        if jobs.is_empty() {
            return Step::Idle;
        }
        let (batches, waiting): (Vec<Batch>, Vec<Done>) = jobs.into_iter().unzip();
        let result = self.commit(&batches);
        waiting.into_iter().for_each(|done| done(result.clone()));

        self.unmeasured_bytes += batches.iter().map(size).sum::<usize>();
        if self.unmeasured_bytes >= MIB {
            self.measure_room();
        }
        Step::Busy
    }

    fn tick(&mut self) {
        self.measure_room();
        let (engine, trouble) = {
            let state = self.state.read();
            (state.engine.clone(), state.trouble.clone())
        };
        let found = engine.map_or(Err(closed()), |engine| engine.check()).err();
        match trouble.iter().chain(&found).find(|why| !why.keeps_it_open()) {
            Some(cause) => self.reopen(cause),
            None => self.set_trouble(found),
        }
    }
}
