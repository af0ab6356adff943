//! The one writer of a node: group commit, and getting back on its feet after a failure.

use std::sync::Arc;
use std::time::Instant;

use quorate_model::Record;
use quorate_model::limits::MIB;

use super::digests::Digests;
use super::stage::{Stage, Staged};
use super::state::{Shared, State};
use super::{Answer, Job, Op, Refusal, Reply, Request, keys};
use crate::engine::open_or_replace;
use crate::runner::Queue;
use crate::{Batch, Disk, Engine, Packed, Step, StoreError, Work, encode};

const COMMIT_BYTES: usize = 4 * MIB;
/// Space is given back once a fifth of the store is dead, and no less than this.
const WORTH_RECLAIMING_BYTES: u64 = 256 << 10;

pub(super) struct Writer {
    pub shared: Arc<Shared>,
    pub queue: Arc<Queue<Job>>,
    pub disk: Box<dyn Disk>,
    pub nonce: u64,
    /// The history has this opening. It is added with the first commit, so a full disk still opens.
    pub run_recorded: bool,
    /// A commit found the disk full. The engine still reads, and must be opened again to write.
    pub poisoned: bool,
    pub dead: Dead,
}

/// What has been deleted since space was last given back.
#[derive(Default)]
pub(super) struct Dead {
    bytes: u64,
    removed_records: u64,
    /// Something was removed since the last tick, so more is likely to follow.
    growing: bool,
}

impl Writer {
    pub fn open(&mut self) {
        let damaged = matches!(self.close(), Some(StoreError::Damaged(_)));
        self.nonce = self.nonce.wrapping_add(1);
        let opened = if damaged { self.disk.set_aside() } else { Ok(()) }
            .and_then(|()| open_or_replace(&*self.disk, &self.shared.name))
            .and_then(|opened| State::load(opened.engine, opened.lost_data, self.nonce));
        let _committing = self.shared.committing.lock();
        *self.shared.digests.lock() = Digests::default();
        self.shared.cache.clear();
        let mut state = self.shared.state.write();
        match opened {
            Ok(loaded) => {
                if loaded.lost && loaded.identity.history.latest().is_some() {
                    tracing::error!(
                        node = self.shared.name,
                        "the node has lost writes that it had synced"
                    );
                }
                *state = State { full: !self.disk.has_room(), ..loaded };
                (self.run_recorded, self.poisoned) = (false, false);
            }
            Err(error) => {
                if state.trouble.as_ref() != Some(&error) {
                    tracing::error!(node = self.shared.name, "the node can't be opened: {error}");
                }
                state.trouble = Some(error);
            }
        }
    }

    /// Lets go of the engine, and says what was wrong with it.
    fn close(&mut self) -> Option<StoreError> {
        let (engine, trouble) = {
            let mut state = self.shared.state.write();
            (state.engine.take(), state.trouble.clone())
        };
        self.shared.pins.lock().clear();
        drop(engine);
        trouble
    }

    fn serve(&mut self, jobs: Vec<Job>) {
        let shared = Arc::clone(&self.shared);
        let state = shared.state.read();
        let incarnation = state.identity.incarnation;
        let rows = |job: &Job| match &job.request {
            Request::Shard(_, Op::Store { entries, .. }, _) => entries.len(),
            _ => 1,
        };
        let mut stage = Stage::new(&shared, &state, jobs.iter().map(rows).sum());
        let run = |job: &Job| stage.as_mut().map_err(|refusal| *refusal)?.run(&job.request);
        let results: Vec<_> = jobs.iter().map(run).collect();
        let staged = stage.map(|stage| stage.staged);
        drop(state);
        let results: Vec<Result<Answer, Refusal>> =
            results.into_iter().map(|result| result.map_err(|stop| stop.settle(&shared))).collect();
        let committed = staged.and_then(|staged| self.commit(staged));
        for (job, result) in jobs.into_iter().zip(results) {
            (job.reply)(Reply { incarnation, result: committed.and(result) });
        }
    }

    fn commit(&mut self, mut staged: Staged) -> Result<(), Refusal> {
        let shared = Arc::clone(&self.shared);
        let _committing = shared.committing.lock();
        let engine = match &*shared.state.read() {
            State { engine: Some(engine), trouble: None, identity, .. } => {
                staged.changes.retain(|change| change.old != change.new);
                let changes_something = !staged.changes.is_empty()
                    || !staged.shards.is_empty()
                    || !staged.receipts.is_empty()
                    || staged.sync_position
                    || staged.identity.is_some();
                if changes_something && !self.run_recorded {
                    staged
                        .identity
                        .get_or_insert_with(|| identity.clone())
                        .history
                        .begin_run(self.nonce);
                }
                Arc::clone(engine)
            }
            _ => return Err(Refusal::Failed),
        };
        let batch = pack(&staged);
        if !batch.is_empty() {
            let started = Instant::now();
            match if self.poisoned { Err(StoreError::Full) } else { engine.commit(batch) } {
                Ok(()) => self.run_recorded = true,
                // A flush that found the disk full shows only as a later commit's failure.
                Err(error) if error == StoreError::Full || !self.disk.has_room() => {
                    self.poisoned = true;
                    self.set_full(true);
                    return Err(Refusal::Full);
                }
                Err(error) => return Err(shared.fail(error)),
            }
            (shared.on_commit)(started.elapsed());
        }
        self.publish(staged, &*engine).map_err(|error| shared.fail(error))
    }

    fn publish(&mut self, staged: Staged, engine: &dyn Engine) -> Result<(), StoreError> {
        let mut state = self.shared.state.write();
        if let Some(identity) = staged.identity {
            (state.identity, state.lost) = (identity, false);
        }
        state.identity.history.reach(engine.commits());
        state.position = staged.position.unwrap_or(state.position);
        if staged.sync_position {
            state.synced_position = state.position;
        }
        for (shard, own) in staged.shards {
            match own {
                Some(own) => state.shards.insert(shard, own),
                None => state.shards.remove(&shard),
            };
        }
        drop(state);
        let mut digests = self.shared.digests.lock();
        staged.swept.iter().for_each(|(start, stays)| digests.set_purgeable(start, *stays));
        digests.apply(&staged.changes, || engine.view())?;
        staged.forgotten.iter().for_each(|range| digests.forget(range));
        drop(digests);
        for change in staged
            .changes
            .iter()
            .filter(|change| change.new.as_ref().is_none_or(Record::is_tombstone))
        {
            self.dead.bytes += change
                .old
                .as_ref()
                .map_or(0, |old| (change.key.len() + old.as_bytes().len()) as u64);
            self.dead.removed_records += u64::from(change.new.is_none());
            self.dead.growing |= change.new.is_none();
        }
        if staged.expired_receipt_bytes > 0 {
            self.dead.bytes += staged.expired_receipt_bytes as u64;
            self.dead.removed_records += 1;
            self.dead.growing = true;
        }
        self.shared
            .cache
            .publish(staged.changes.into_iter().map(|change| (change.key, change.new)));
        Ok(())
    }

    fn set_full(&self, full: bool) {
        if std::mem::replace(&mut self.shared.state.write().full, full) != full {
            let change =
                if full { "is full, so the node takes no writes" } else { "has room again" };
            tracing::warn!(node = self.shared.name, "the disk {change}");
        }
    }

    /// Says whether it had anything to do.
    fn build_digests(&self) -> bool {
        if self.shared.digests.lock().is_built() || self.shared.state.read().trouble.is_some() {
            return false;
        }
        let Ok(view) = self.shared.state.read().view() else { return false };
        let built = self.shared.digests.lock().build_step(&*view);
        built.map_err(|error| self.shared.fail(error)).is_ok()
    }

    fn reclaim_if_worthwhile(&mut self, engine: &dyn Engine, disk_bytes: u64, records: u64) {
        let Dead { bytes, removed_records, .. } = self.dead;
        let growing = std::mem::take(&mut self.dead.growing);
        // The count stands in for the bytes of values whose delete came before the last start.
        let by_count = disk_bytes / (removed_records + records).max(1) * removed_records;
        let share = if growing { disk_bytes / 2 } else { disk_bytes / 5 };
        if removed_records > 0 && bytes.max(by_count) >= share.max(WORTH_RECLAIMING_BYTES) {
            self.dead = Dead::default();
            engine.reclaim();
        }
    }
}

fn pack(staged: &Staged) -> Packed {
    let shards = staged.shards.iter().map(|(&shard, own)| {
        (keys::prefix(keys::SHARD_STATES, shard).to_vec().into(), own.as_ref().map(encode))
    });
    let identity = staged.identity.iter().map(|identity| (keys::IDENTITY, encode(identity)));
    let position = staged.position.filter(|_| staged.sync_position);
    let own = identity.chain(position.map(|position| (keys::POSITION, encode(&position))));
    let books: Batch = shards.chain(own.map(|(key, value)| (key.into(), Some(value)))).collect();
    let books = books.iter().map(|(key, value)| (&key[..], value.as_deref()));
    let receipts = staged.receipts.iter().map(|(key, value)| (&key[..], value.as_deref()));
    let records = staged
        .changes
        .iter()
        .map(|change| (&change.key[..], change.new.as_ref().map(|record| &record.as_bytes()[..])));
    Packed::of(records.chain(books).chain(receipts))
}

impl Work for Writer {
    fn step(&mut self) -> Step {
        let is_store = |job: &Job| matches!(job.request, Request::Shard(_, Op::Store { .. }, _));
        let Some(jobs) = self.queue.take(COMMIT_BYTES, is_store) else {
            self.close();
            return Step::Stopped;
        };
        let idle = jobs.is_empty();
        if !idle {
            self.serve(jobs);
        }
        if self.build_digests() || !idle { Step::Busy } else { Step::Idle }
    }

    fn tick(&mut self) {
        let has_room = self.disk.has_room();
        let engine = match &*self.shared.state.read() {
            State { engine: Some(engine), trouble: None, .. } if !(self.poisoned && has_room) => {
                Some(Arc::clone(engine))
            }
            _ => None,
        };
        let Some(engine) = engine else { return self.open() };
        self.set_full(self.poisoned || !has_room);
        let disk_bytes = engine.disk_bytes();
        self.shared.state.write().disk_bytes = disk_bytes;
        let records = self.shared.digests.lock().records();
        self.shared.records.store(records, std::sync::atomic::Ordering::Relaxed);
        self.reclaim_if_worthwhile(&*engine, disk_bytes, records);
    }
}
