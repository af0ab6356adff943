//! The one writer of a node: group commit, and getting back on its feet after a failure.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use quorate_model::KeyRange;
use quorate_model::limits::MIB;

use super::digests::{Digests, Prepared};
use super::stage::{Stage, Staged, rows_of};
use super::state::{Shared, State, Stop};
use super::{Answer, Health, Job, Op, Ordered, Purpose, Refusal, Reply, Request, keys};
use crate::engine::{PERSISTENT_READ_ERRORS, open_or_replace, unless_it_panics};
use crate::runner::Queue;
use crate::{Batch, Disk, Engine, Packed, Step, StoreError, Work, encode};

const COMMIT_BYTES: usize = 4 * MIB;
/// Failed reads are forgiven after ten minutes without one.
const FORGIVING_TICKS: u32 = 1200;

pub(super) struct Writer {
    shared: Arc<Shared>,
    queue: Arc<Queue<Job>>,
    disk: Box<dyn Disk>,
    nonce: u64,
    /// The history has this opening. It is added with the first commit, so a full disk still opens.
    run_recorded: bool,
    /// The store is to be set aside, however many tries that takes.
    damaged: bool,
    read_errors: u32,
    sound_ticks: u32,
    /// Committed since it last looked at the room on the disk, and at what snapshots hold.
    unmeasured_bytes: usize,
}

impl Writer {
    pub fn new(
        shared: Arc<Shared>,
        queue: Arc<Queue<Job>>,
        disk: Box<dyn Disk>,
        nonce: u64,
    ) -> Self {
        let (read_errors, sound_ticks, unmeasured_bytes) = (0, 0, 0);
        Self {
            shared,
            queue,
            disk,
            nonce,
            run_recorded: false,
            damaged: false,
            read_errors,
            sound_ticks,
            unmeasured_bytes,
        }
    }

    pub fn open(&mut self) {
        let cause = self.close();
        self.nonce = self.nonce.wrapping_add(1);
        let opened = unless_it_panics(|| self.load(cause.as_ref())).flatten();
        let full = !self.disk.has_room();

        let _committing = self.shared.committing.lock();
        self.shared.digests.lock().distrust();
        self.shared.cache.forget(&KeyRange::default());
        let mut state = self.shared.state.write();
        match opened {
            Ok((loaded, digests)) => {
                self.shared.records.store(digests.records(), Relaxed);
                *self.shared.digests.lock() = digests;
                if loaded.lost && loaded.identity.history.latest().is_some() {
                    tracing::error!(
                        node = self.shared.name,
                        "the node has lost writes that it had synced"
                    );
                }
                (*state, self.run_recorded) = (State { full, ..loaded }, false);
            }
            Err(error) => {
                if state.trouble.as_ref() != Some(&error) {
                    tracing::error!(node = self.shared.name, "the node can't be opened: {error}");
                }
                state.trouble = Some(error);
            }
        }
        self.shared.parked.wake_all(state.identity.history.latest());
    }

    /// Only damage sets a store aside. `cause` is why it was closed.
    fn load(&mut self, cause: Option<&StoreError>) -> Result<(State, Digests), StoreError> {
        if let Some(StoreError::Unreadable(_)) = cause {
            (self.read_errors, self.sound_ticks) = (self.read_errors + 1, 0);
        }
        self.damaged |= matches!(cause, Some(StoreError::Damaged(_)))
            || self.read_errors >= PERSISTENT_READ_ERRORS;
        if self.damaged {
            self.disk.set_aside()?;
            tracing::error!(node = self.shared.name, "the node is damaged, and is set aside");
            (self.damaged, self.read_errors) = (false, 0);
        }
        let opened = open_or_replace(&*self.disk, &self.shared.name)?;
        let (view, budget_bytes) = (opened.engine.view(), self.shared.digests.lock().budget_bytes);
        let state = State::load(opened.engine, opened.lost_data, self.nonce)?;
        // After a failed read, building the digests shows soon whether the disk goes on failing.
        let is_trusted = !state.lost && !matches!(cause, Some(StoreError::Unreadable(_)));
        Ok((state, Digests::load(&*view, budget_bytes, is_trusted)?))
    }

    /// Lets go of the engine, and says what was wrong with it.
    fn close(&mut self) -> Option<StoreError> {
        let (engine, trouble) = {
            let mut state = self.shared.state.write();
            (state.engine.take(), state.trouble.clone())
        };
        if let (Some(engine), Some(StoreError::Incomplete(_))) = (&engine, &trouble) {
            engine.note_loss();
        }
        let pins = std::mem::take(&mut *self.shared.pins.lock());
        drop((pins, engine));
        trouble
    }

    fn serve(&mut self, jobs: Vec<Job>) {
        let (incarnation, was_full) = {
            let state = self.shared.state.read();
            (state.identity.incarnation, state.full)
        };
        let results = unless_it_panics(|| match self.stage_and_commit(&jobs) {
            // Now that the disk is known to be full, only deletes are staged, and they get its reserve.
            Err(Refusal::Full) if !was_full => self.stage_and_commit(&jobs),
            results => results,
        });
        let results = results.unwrap_or_else(|why| Err(self.shared.fail(why)));
        let results = results.unwrap_or_else(|refusal| vec![Err(refusal); jobs.len()]);
        for (job, result) in jobs.into_iter().zip(results) {
            if matches!(result, Err(Refusal::Full)) && is_copy(&job.request) {
                self.disk.clear_aside();
            }
            (job.reply)(Reply { incarnation, result });
        }
        if self.unmeasured_bytes >= MIB {
            self.measure();
        }
    }

    fn stage_and_commit(&mut self, jobs: &[Job]) -> Result<Vec<Result<Answer, Refusal>>, Refusal> {
        let shared = Arc::clone(&self.shared);
        let state = shared.state.read();
        let requests = || jobs.iter().map(|job| &job.request);
        let rows = requests().flat_map(rows_of).map(|(_, entries)| entries.len()).sum();
        let staged = Stage::new(&shared, &state, rows).map_err(Stop::from).and_then(|mut stage| {
            stage.look_up(requests())?;
            let results: Vec<_> = requests().map(|request| stage.run(request)).collect();
            Ok((stage.mirror().map(|()| stage.staged), results))
        });
        drop(state);
        let (staged, results) = staged.map_err(|stop| stop.settle(&shared))?;
        let staged = staged.map_err(|error| shared.fail(error));
        let results: Vec<Result<Answer, Refusal>> =
            results.into_iter().map(|result| result.map_err(|stop| stop.settle(&shared))).collect();
        let committed = staged.and_then(|staged| self.commit(staged));
        committed.map(|()| results)
    }

    fn commit(&mut self, mut staged: Staged) -> Result<(), Refusal> {
        let shared = Arc::clone(&self.shared);
        let _committing = shared.committing.lock();
        let (engine, full, changes_something) = match &*shared.state.read() {
            State { engine: Some(engine), trouble: None, identity, changes, full, .. } => {
                staged.changes.retain(|change| change.old != change.new);
                if let Some(now) = staged.stored_at {
                    staged.history = changes.record(engine.commits() + 1, now, &staged.changes);
                }
                let changes_something = !staged.changes.is_empty()
                    || !staged.shards.is_empty()
                    || !staged.splits.is_empty()
                    || !staged.receipts.is_empty()
                    || staged.forgotten.is_some()
                    || staged.sync_position
                    || staged.history.history.is_some()
                    || staged.saves_digests
                    || staged.identity.is_some();
                if changes_something && !self.run_recorded {
                    staged
                        .identity
                        .get_or_insert_with(|| identity.clone())
                        .history
                        .begin_run(self.nonce);
                }
                (Arc::clone(engine), *full, changes_something)
            }
            state => return Err(state.failure()),
        };
        if staged.distrusts_digests {
            shared.digests.lock().distrust();
        }
        let prepared = shared.digests.lock().prepare(&staged.changes, || engine.view());
        let mut prepared = prepared.map_err(|error| shared.fail(error))?;
        if changes_something {
            shared.digests.lock().log(&mut prepared, engine.commits() + 1, staged.effect(), !full);
        }

        let batch = pack(&staged, &prepared.batch);
        if !batch.is_empty() {
            let started = Instant::now();
            self.unmeasured_bytes += batch.len();
            match engine.commit(batch) {
                Ok(()) => self.run_recorded = true,
                Err(StoreError::Full) => {
                    self.set_full(true);
                    return Err(Refusal::Full);
                }
                Err(why @ StoreError::Congested(_)) => {
                    self.set_congestion(Some(why));
                    return Err(Refusal::Busy);
                }
                Err(error) => return Err(shared.fail(error)),
            }
            (shared.on_commit)(started.elapsed());
        }
        self.publish(staged, prepared, &*engine);
        Ok(())
    }

    fn publish(&mut self, mut staged: Staged, prepared: Prepared, engine: &dyn Engine) {
        let mut state = self.shared.state.write();
        if let Some(identity) = staged.identity.take() {
            (state.identity, state.lost) = (identity, false);
        }
        state.identity.history.reach(engine.commits());
        staged.history.entry.take().into_iter().for_each(|own| state.recent_changes.push(own));
        state.changes.apply(std::mem::take(&mut staged.history));
        if !state.changes.is_in_use() {
            state.recent_changes = Default::default();
        }
        state.position = staged.position.unwrap_or(state.position);
        if staged.sync_position {
            state.synced_position = state.position;
        }
        for (shard, own) in std::mem::take(&mut staged.shards) {
            match own {
                Some(own) => state.shards.insert(shard, own),
                None => state.shards.remove(&shard),
            };
        }
        for (parent, split) in std::mem::take(&mut staged.splits) {
            match split {
                Some(split) => state.splits.insert(parent, split),
                None => state.splits.remove(&parent),
            };
        }
        let latest = state.identity.history.latest();
        drop(state);

        self.shared.digests.lock().apply(prepared, staged.effect());
        if let Some(range) = &staged.forgotten {
            self.shared.cache.forget(range);
            engine.reclaim();
        }
        let records = staged.changes.iter().map(|change| (&change.key[..], change.new.as_ref()));
        self.shared.cache.publish(records);
        self.shared.parked.wake(&staged.changes, latest);
    }

    fn set_full(&self, full: bool) {
        if std::mem::replace(&mut self.shared.state.write().full, full) != full {
            let change =
                if full { "is full, so the node takes no writes" } else { "has room again" };
            tracing::warn!(node = self.shared.name, "the disk {change}");
        }
    }

    fn set_congestion(&self, why: Option<StoreError>) {
        let before = std::mem::replace(&mut self.shared.state.write().congestion, why.clone());
        if let Some(why) = why.filter(|_| before.is_none()) {
            tracing::warn!(node = self.shared.name, "{why}");
        }
    }

    /// Says whether it had anything to do.
    fn build_digests(&self) -> bool {
        if self.shared.digests.lock().is_built() || self.shared.state.read().trouble.is_some() {
            return false;
        }
        let Ok(view) = self.shared.state.read().view() else { return false };
        let built = unless_it_panics(|| self.shared.digests.lock().build_step(&*view));
        built.flatten().map_err(|error| self.shared.fail(error)).is_ok()
    }

    /// So that a node which takes no writes need not build them again at its next start.
    fn save_digests(&mut self) {
        let is_writable = |state: &State| state.health() == Health::Ready && !state.full;
        if is_writable(&self.shared.state.read()) && self.shared.digests.lock().are_unsaved() {
            self.commit(Staged { saves_digests: true, ..Staged::default() }).ok();
        }
    }

    /// Looks at the room on the disk, and ends snapshots while they hold too much.
    fn measure(&mut self) {
        let Some(engine) = self.shared.state.read().engine.clone() else { return };
        let (full, disk_bytes) = (!self.disk.has_room(), engine.disk_bytes());
        self.set_full(full);
        let spare_bytes = self.disk.spare_bytes();
        let mut state = self.shared.state.write();
        (state.disk_bytes, state.spare_bytes, self.unmeasured_bytes) = (disk_bytes, spare_bytes, 0);
        drop(state);

        let evict = |pinned| self.shared.pins.lock().evict(pinned, disk_bytes, full);
        while evict(engine.pinned()).is_some() {
            tracing::warn!(
                node = self.shared.name,
                "a snapshot is ended, since snapshots hold too much"
            );
        }
    }
}

fn pack(staged: &Staged, digest_log: &Batch) -> Packed {
    let shards = staged.shards.iter().map(|(&shard, own)| {
        (keys::prefix(keys::SHARD_STATES, shard).to_vec().into(), own.as_ref().map(encode))
    });
    let splits = staged.splits.iter().map(|(&parent, split)| {
        (keys::prefix(keys::SPLITS, parent).to_vec().into(), split.as_ref().map(encode))
    });
    let identity = staged.identity.iter().map(|identity| (keys::IDENTITY, encode(identity)));
    let position = staged.position.filter(|_| staged.sync_position);
    let own = identity.chain(position.map(|position| (keys::POSITION, encode(&position))));
    let forgotten = staged
        .forgotten
        .iter()
        .flat_map(|range| range.end.clone().map(|end| Packed::range_removal(&range.start, end)));
    let own = own.map(|(key, value)| (key.into(), Some(value)));
    let books: Batch =
        shards.chain(splits).chain(own).chain(staged.history.writes()).chain(forgotten).collect();
    let books = books.iter().chain(digest_log).map(|(key, value)| (&key[..], value.as_deref()));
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
        let engine = match &*self.shared.state.read() {
            State { engine: Some(engine), trouble: None, .. } => Some(Arc::clone(engine)),
            _ => None,
        };
        match engine.map(|engine| engine.check().err()) {
            None => return self.open(),
            Some(Some(error)) if !error.keeps_it_open() => {
                self.shared.fail(error);
                return;
            }
            Some(congestion) => self.set_congestion(congestion),
        }
        self.measure();
        self.save_digests();

        let digests = self.shared.digests.lock();
        self.shared.records.store(digests.records(), Relaxed);
        self.sound_ticks = self.sound_ticks.saturating_add(digests.is_built().into());
        if self.sound_ticks >= FORGIVING_TICKS {
            self.read_errors = 0;
        }
    }
}

/// Whether it brings rows from another copy, which shows that there is one.
fn is_copy(request: &Request) -> bool {
    matches!(
        request,
        Request::Shard(_, Op::Store { purpose: Purpose::Repair(_), .. }, _)
            | Request::Ordered(Ordered::Replace { .. })
    )
}
