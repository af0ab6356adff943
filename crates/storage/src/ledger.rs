//! A data centre's own store: its clock's ceiling, the catalog, hints and the Raft log.

use std::sync::Arc;

use parking_lot::RwLock;
use quorate_model::limits::MIB;

use crate::engine::open_or_replace;
use crate::runner::Queue;
use crate::{Batch, Disk, Engine, Packed, Runner, Step, StoreError, View, Work};

/// Its users each bound what they have in flight, so this is only a backstop.
const QUEUE_BYTES: usize = 256 * MIB;
const COMMIT_BYTES: usize = 4 * MIB;

type Done = Box<dyn FnOnce(Result<(), StoreError>) + Send>;

/// Commits batches in the order given, many to a sync. After a failed commit it refuses all others
/// until it has opened its engine again, which it keeps trying.
pub struct Ledger {
    state: Arc<RwLock<State>>,
    queue: Arc<Queue<(Batch, Done)>>,
    lost_data: bool,
}

struct State {
    engine: Option<Arc<dyn Engine>>,
    trouble: Option<StoreError>,
    has_room: bool,
}

impl Ledger {
    pub fn open(name: &str, disk: Box<dyn Disk>, runner: &dyn Runner) -> Result<Self, StoreError> {
        let opened = open_or_replace(&*disk, name)?;
        let state = Arc::new(RwLock::new(State {
            engine: Some(opened.engine),
            trouble: None,
            has_room: disk.has_room(),
        }));
        let queue = Queue::new(QUEUE_BYTES);
        let scribe = Scribe {
            name: name.to_owned(),
            disk,
            state: Arc::clone(&state),
            queue: Arc::clone(&queue),
        };
        queue.serve(runner, name.to_owned(), scribe);
        Ok(Self { state, queue, lost_data: opened.lost_data })
    }

    /// Whether it was found, on opening, to have lost something that it had synced.
    pub fn lost_data(&self) -> bool {
        self.lost_data
    }

    pub fn trouble(&self) -> Option<StoreError> {
        self.state.read().trouble.clone()
    }

    /// Whether the disk has room for what could be done without, such as hints.
    pub fn has_room(&self) -> bool {
        self.state.read().has_room
    }

    /// What has been synced. Drop it soon: the engine can't be opened again while a view lives.
    pub fn view(&self) -> Result<Box<dyn View>, StoreError> {
        let state = self.state.read();
        state
            .engine
            .as_ref()
            .map(|engine| engine.view())
            .ok_or_else(|| state.trouble.clone().unwrap_or_else(closed))
    }

    pub fn commit(&self, batch: Batch, done: impl FnOnce(Result<(), StoreError>) + Send + 'static) {
        let bytes = batch
            .iter()
            .map(|(key, value)| key.len() + value.as_ref().map_or(0, |value| value.len()))
            .sum();
        if let Err((_, done)) = self.queue.push((batch, Box::new(done)), bytes) {
            done(Err(closed()));
        }
    }

    /// Starts giving back the space of what has been removed.
    pub fn reclaim(&self) {
        self.state.read().engine.iter().for_each(|engine| engine.reclaim());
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

fn closed() -> StoreError {
    StoreError::Failed("the data centre's own store is closed or overrun".into())
}

struct Scribe {
    name: String,
    disk: Box<dyn Disk>,
    state: Arc<RwLock<State>>,
    queue: Arc<Queue<(Batch, Done)>>,
}

impl Scribe {
    fn commit(&self, batch: Packed) -> Result<(), StoreError> {
        let engine = match &*self.state.read() {
            State { engine: Some(engine), trouble: None, .. } => Arc::clone(engine),
            State { trouble, .. } => return Err(trouble.clone().unwrap_or_else(closed)),
        };
        engine.commit(batch).inspect_err(|error| {
            tracing::error!("{} can't be written: {error}", self.name);
            self.state.write().trouble = Some(error.clone());
        })
    }

    fn close_engine(&self) {
        let engine = self.state.write().engine.take();
        drop(engine);
    }
}

impl Work for Scribe {
    fn step(&mut self) -> Step {
        let Some(jobs) = self.queue.take(COMMIT_BYTES, |_| true) else {
            self.close_engine();
            return Step::Stopped;
        };
        if jobs.is_empty() {
            return Step::Idle;
        }
        let (batches, waiting): (Vec<Batch>, Vec<Done>) = jobs.into_iter().unzip();
        let changes = batches.iter().flatten().map(|(key, value)| (&key[..], value.as_deref()));
        let result = self.commit(Packed::of(changes));
        waiting.into_iter().for_each(|done| done(result.clone()));
        Step::Busy
    }

    fn tick(&mut self) {
        let has_room = self.disk.has_room();
        self.state.write().has_room = has_room;
        // Lost data is for a start to deal with, since everything built on the ledger must know.
        let trouble = self.state.read().trouble.clone();
        if !has_room || matches!(trouble, None | Some(StoreError::Damaged(_))) {
            return;
        }
        self.close_engine();
        let (engine, trouble) = match self.disk.open() {
            Ok(opened) if opened.lost_data => {
                (None, Some(StoreError::Damaged("restart the data centre".into())))
            }
            Ok(opened) => (Some(opened.engine), None),
            Err(error) => (None, Some(error)),
        };
        *self.state.write() = State { engine, trouble, has_room };
    }
}
