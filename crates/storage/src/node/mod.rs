//! A node: one store in its own directory, holding replicas of some shards.
//!
//! It keeps the greater record for each key, answers only with what it has synced, and answers
//! "not ready", never "not found", for a shard that it may have lost part of. It knows nothing of
//! policies, peers or the catalog.

mod audit;
mod cache;
mod changes;
mod compare;
mod digests;
mod keys;
mod ordered;
mod parked;
mod pins;
mod reader;
mod report;
mod request;
mod stage;
mod state;
mod writer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use changes::{Changed, Mark};
pub use keys::{DIGEST_LOG, entries, stored as stored_key};
pub use ordered::{At, Effects, Ordered, Pin, Position, ShardDigest};
pub use quorate_model::RECEIPTS;
use quorate_model::{KeyRange, ShardId};
pub use report::{Health, History, NodeReport, Run};
pub use request::{
    Answer, Command, Counted, Fetched, Floors, Incarnation, Listed, Moment, Op, Part, Progress,
    Purpose, Refusal, Reply, ReplyTo, Request, Session, Summary,
};
pub use stage::Split;

use self::audit::Audit;
use self::cache::Cache;
use self::digests::Digests;
use self::parked::Parked;
use self::reader::{Reach, Reader};
use self::state::{ShardState, Shared};
use self::writer::Writer;
use crate::runner::Queue;
use crate::{Disk, Runner};

/// Longer lists go to a reader even if they are cached, so that the caller is never held up.
const INLINE_KEYS: usize = 128;

/// All that a data centre knows of a node. None of it blocks, so a node could be another machine.
pub trait Node: Send + Sync {
    /// Calls `reply` exactly once, perhaps before it returns, and perhaps on another thread.
    fn submit(&self, request: Request, reply: ReplyTo);

    /// Whether it would take part in a request now.
    fn admits(&self, shard: ShardId, writing: bool) -> Result<(), Refusal>;

    fn report(&self) -> NodeReport;

    /// A number that changes whenever a commit ends. `None` while none waits.
    fn progress(&self) -> Option<u64>;

    fn progress_with(&self, shard: ShardId) -> Progress;

    /// How much more its disk can take, if that is known.
    fn spare_bytes(&self) -> Option<u64>;

    /// The shards that it is known to have anything of, and whether that is more than a fence.
    fn shards(&self) -> BTreeMap<ShardId, bool>;
}

pub struct NodeOptions {
    pub name: String,
    pub cache_bytes: usize,
    pub digest_bytes: usize,
    /// For each of its queues.
    pub queue_bytes: usize,
    /// Random, and different at every start.
    pub nonce: u64,
    /// Told how long each synced commit took.
    pub on_commit: Box<dyn Fn(Duration) + Send + Sync>,
}

struct Job {
    request: Request,
    reply: ReplyTo,
}

/// A node in this process. Writes, look-ups and scans each have a queue and a worker of their own.
pub struct LocalNode {
    shared: Arc<Shared>,
    writes: Arc<Queue<Job>>,
    /// There is one worker for these, so two fills of the cache never race.
    gets: Arc<Queue<Job>>,
    scans: Arc<Queue<Job>>,
}

impl LocalNode {
    /// A disk that can't be opened gives a failed node, which keeps trying.
    pub fn open(options: NodeOptions, disk: Box<dyn Disk>, runner: &dyn Runner) -> Self {
        let NodeOptions { name, cache_bytes, digest_bytes, queue_bytes, nonce, on_commit } =
            options;
        let [writes, gets, scans] = [(); 3].map(|()| Queue::new(queue_bytes));
        let shared = Arc::new(Shared {
            name: name.clone(),
            committing: Default::default(),
            state: Default::default(),
            digests: Digests::new(digest_bytes).into(),
            pins: Default::default(),
            cache: Cache::new(cache_bytes),
            parked: Parked::new(Arc::clone(&scans)),
            records: Default::default(),
            on_commit,
        });

        let mut writer = Writer::new(Arc::clone(&shared), Arc::clone(&writes), disk, nonce);
        writer.open();
        writes.serve(runner, format!("{name} write"), writer);
        for (queue, job, audit) in [(&gets, "get", None), (&scans, "scan", Some(Audit::default()))]
        {
            let reader = Reader { shared: Arc::clone(&shared), queue: Arc::clone(queue), audit };
            queue.serve(runner, format!("{name} {job}"), reader);
        }
        Self { shared, writes, gets, scans }
    }

    /// Finishes what is queued, and then lets go of the disk.
    pub fn close(&self) {
        [&self.writes, &self.gets, &self.scans].into_iter().for_each(|queue| queue.close());
        self.shared.parked.wake_all(None);
    }
}

impl Drop for LocalNode {
    fn drop(&mut self) {
        self.close();
    }
}

impl Node for LocalNode {
    fn submit(&self, request: Request, reply: ReplyTo) {
        let (queue, bytes) = match &request {
            Request::Node(_) => (&self.writes, 256),
            Request::Shard(_, op, _) if op.writes() => (&self.writes, op.size()),
            Request::Ordered(Ordered::Unpin(_)) => {
                let answer = reader::answer(&self.shared, &request, Reach::CacheOnly);
                return reply(answer.unwrap_or_else(|| Refusal::Failed.into()));
            }
            Request::Shard(_, op @ (Op::Get { keys, .. } | Op::Greatest { keys }), _)
            | Request::Ordered(Ordered::Read(_, op @ Op::Get { keys, .. }, _)) => {
                let cached = (keys.len() <= INLINE_KEYS)
                    .then(|| reader::answer(&self.shared, &request, Reach::CacheOnly));
                if let Some(answer) = cached.flatten() {
                    return reply(answer);
                }
                (&self.gets, op.size())
            }
            Request::Shard(_, op @ Op::Changes { .. }, _) => (&self.scans, op.size()),
            // These are counted by the work that they bring, which far exceeds their size.
            Request::Shard(_, op, _) | Request::Ordered(Ordered::Read(_, op, _)) => {
                (&self.scans, op.size() + (16 << 10))
            }
            Request::Ordered(pin @ Ordered::Pin(_)) => (&self.gets, pin.size()),
            Request::Ordered(digest @ Ordered::Digest(..)) => (&self.scans, digest.size()),
            Request::Ordered(change) => (&self.writes, change.size()),
        };
        if let Err(job) = queue.push(Job { request, reply }, bytes) {
            (job.reply)(Refusal::Busy.into());
        }
    }

    fn admits(&self, shard: ShardId, writing: bool) -> Result<(), Refusal> {
        self.shared.state.read().admits(shard, writing)?;
        if writing && !self.writes.has_room() { Err(Refusal::Busy) } else { Ok(()) }
    }

    fn report(&self) -> NodeReport {
        let records = self.shared.records.load(std::sync::atomic::Ordering::Relaxed);
        let state = self.shared.state.read();
        let rebuilt =
            state.shards.iter().filter(|(_, own)| state.identity.rebuilding && own.rebuilt);
        let trouble = state.trouble.as_ref().or(state.congestion.as_ref());
        NodeReport {
            health: state.health(),
            full: state.full,
            congested: state.congestion.is_some(),
            blocked: state.is_blocked(),
            incarnation: state.identity.incarnation,
            history: state.identity.history.clone(),
            rebuilt: rebuilt.map(|(&shard, _)| shard).collect(),
            possible_loss: state.identity.possible_loss,
            trouble: trouble.map(ToString::to_string).unwrap_or_default(),
            disk_bytes: state.disk_bytes,
            records,
            position: state.position,
            synced_index: state.synced_position.index,
            change_bytes: state.changes.is_in_use().then_some(state.changes.bytes),
        }
    }

    fn progress(&self) -> Option<u64> {
        self.writes.progress()
    }

    fn progress_with(&self, shard: ShardId) -> Progress {
        self.shared.state.read().progress(shard)
    }

    fn spare_bytes(&self) -> Option<u64> {
        self.shared.state.read().spare_bytes
    }

    fn shards(&self) -> BTreeMap<ShardId, bool> {
        let state = self.shared.state.read();
        let is_child = |shard| state.splits.values().any(|split| split.has_child(shard));
        let holds = |(&shard, own): (&ShardId, &ShardState)| {
            (shard, !own.incomplete || own.floors != Floors::default() || is_child(shard))
        };
        let mut shards: BTreeMap<ShardId, bool> = state.shards.iter().map(holds).collect();
        drop(state);
        // The writer may hold the digests across a read of the disk. The next call will find the rest.
        if let Some(digests) = self.shared.digests.try_lock() {
            let mut rest = KeyRange::prefixed(&[keys::RECORDS]);
            while let Some(Ok(shard)) =
                digests.starting_in(&rest).next().map(|own| keys::shard_of(&own.start.to_bytes()))
            {
                shards.insert(shard, true);
                let Some(next) = keys::stored_range(shard, &KeyRange::default()).end else { break };
                rest.start = next;
            }
        }
        shards
    }
}
