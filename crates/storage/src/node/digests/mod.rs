//! Digests of key ranges, kept up to date by every write.
//!
//! The keys are cut into chunks at those of a high enough [rank](chunk::rank), which their hash decides.
//! Replicas that hold the same keys therefore cut at the same places, without ever agreeing to. A range's
//! digest is the sum of its records' digests, so it is the sum of its chunks, plus a scan at either edge.
//!
//! The chunks keep to a budget of memory: as a node fills, it cuts at ever higher ranks. They are stored
//! in a [log](log). Without one that can be trusted they are built by one scan, a step at a time.

mod chunk;
mod chunks;
mod log;

use bytes::Bytes;
use quorate_model::key::{prefix_end, successor};
use quorate_model::{KeyRange, Record, Timestamp};

pub(super) use self::chunk::{Chunk, FINEST_RANK, rank};
use self::chunks::{Chunks, Id, Placed};
use self::log::{Head, Item, Restored};
use super::keys::{self, PREFIX_BYTES, RECORDS};
use crate::sort_key::SortKey;
use crate::{Batch, StoreError, View};

const BUILD_STEP_BYTES: usize = 256 << 10;
/// So many items may wait for the log's next entry, however little room there is.
const FEW_ITEMS: usize = 64;
/// A log with a longer lap is begun afresh, once the chunks have become too few for it.
const SHORT_LAP_BYTES: usize = 16 << 10;

/// One key's change in a commit, under its stored key.
pub(super) struct Change {
    pub key: Bytes,
    pub old: Option<Record>,
    pub new: Option<Record>,
}

/// What a commit does to the records.
#[derive(Clone, Copy)]
pub(super) struct Effect<'a> {
    pub changes: &'a [Change],
    /// Chunks that a purge has looked through, with the `purgeable_at` of what stays.
    pub swept: &'a [(Bytes, Option<Timestamp>)],
    /// Whole shards.
    pub forgotten: Option<&'a KeyRange>,
}

/// What becomes of the digests, if a commit succeeds.
#[derive(Default)]
pub(super) struct Prepared {
    /// For that commit to store.
    pub batch: Batch,
    sums: Vec<(Id, Chunk)>,
    head: Option<Head>,
}

enum Log {
    None,
    /// The store has one that is to be erased with the next commit.
    Stale,
    /// With what has been done to the chunks since its last entry, none of which changes a range's sum.
    Kept(Head, Vec<Item>),
}

pub(super) struct Digests {
    chunks: Chunks,
    /// A key of this rank or a higher one starts a chunk.
    least_rank: u8,
    pub budget_bytes: usize,
    /// The build has covered the keys below this. `None` once it has covered all.
    built_to: Option<Bytes>,
    log: Log,
}

impl Digests {
    /// They have yet to be built.
    pub fn new(budget_bytes: usize) -> Self {
        let built_to = Some(Bytes::from_static(&[RECORDS]));
        Self {
            chunks: Chunks::default(),
            least_rank: FINEST_RANK,
            budget_bytes,
            built_to,
            log: Log::None,
        }
    }

    /// Takes them from a store's log, if that `is_trusted`.
    pub fn load(
        view: &dyn View,
        budget_bytes: usize,
        is_trusted: bool,
    ) -> Result<Self, StoreError> {
        let restored = if is_trusted { log::restore(view)? } else { None };
        let Some(Restored { chunks, least_rank, head }) = restored else {
            let log = if log::exists(view)? { Log::Stale } else { Log::None };
            return Ok(Self { log, ..Self::new(budget_bytes) });
        };
        let log = Log::Kept(head, Vec::new());
        Ok(Self { chunks, least_rank, budget_bytes, built_to: None, log })
    }

    /// Has them built again from the rows.
    pub fn distrust(&mut self) {
        let log = if matches!(self.log, Log::None) { Log::None } else { Log::Stale };
        *self = Self { log, ..Self::new(self.budget_bytes) };
    }

    pub fn records(&self) -> u64 {
        self.chunks.records()
    }

    pub fn is_built(&self) -> bool {
        self.built_to.is_none()
    }

    /// Whether the log is to be begun or erased, even if no commit comes.
    pub fn are_unsaved(&self) -> bool {
        match self.log {
            Log::None => self.is_built() && self.records() > 0,
            Log::Stale => self.is_built(),
            Log::Kept(..) => false,
        }
    }

    pub fn build_step(&mut self, view: &dyn View) -> Result<(), StoreError> {
        let Some(start) = self.built_to.clone() else { return Ok(()) };
        let mut bytes = 0;
        for pair in keys::records(view, &KeyRange { start, end: prefix_end(&[RECORDS]) }) {
            let (key, record) = pair?;
            keys::shard_of(&key)?;
            let mut id = self.chunk_for(&key);
            if self.is_missing_cut(&key) {
                id = self.chunks.insert(&key, Chunk::default());
            }
            let mut sum = self.chunks.sum(id);
            sum.add(Chunk::of(&key, &record));
            self.chunks.set(id, sum);
            self.keep_to_budget();

            bytes += key.len() + record.as_bytes().len() + 128;
            if bytes > BUILD_STEP_BYTES {
                self.built_to = Some(successor(&key));
                return Ok(());
            }
        }
        self.built_to = None;
        Ok(())
    }

    /// Works out what the next commit does, from a `view` before it. That is taken only to cut a chunk in two.
    pub fn prepare(
        &mut self,
        changes: &[Change],
        view: impl FnOnce() -> Box<dyn View>,
    ) -> Result<Prepared, StoreError> {
        // A commit that was refused has left its cuts.
        self.keep_to_budget();
        let built_to = self.built_to.clone();
        let changes = changes.iter().filter(|own| built_to.as_ref().is_none_or(|to| own.key < to));
        let added = changes.clone().filter(|own| own.old.is_none()).map(|own| &own.key);
        let cuts: Vec<_> = added.filter(|key| self.is_missing_cut(key)).collect();
        if !cuts.is_empty() {
            self.cut(cuts, &*view())?;
        }

        let mut placed: Vec<_> = changes.map(|own| (self.chunk_for(&own.key), own)).collect();
        placed.sort_unstable_by_key(|(id, _)| *id);
        let sums = placed.chunk_by(|a, b| a.0 == b.0).map(|of_chunk| {
            let mut sum = self.chunks.sum(of_chunk[0].0);
            for (_, Change { key, old, new }) in of_chunk {
                new.iter().for_each(|record| sum.add(Chunk::of(key, record)));
                old.iter().for_each(|record| sum.subtract(Chunk::of(key, record)));
            }
            (of_chunk[0].0, sum)
        });
        Ok(Prepared { sums: sums.collect(), ..Prepared::default() })
    }

    /// Adds the log's entry to a commit. A new log takes some room, so it is begun only if `has_room`.
    pub fn log(&self, prepared: &mut Prepared, commit: u64, effect: Effect<'_>, has_room: bool) {
        let has_records = self.records() > 0 || !prepared.sums.is_empty();
        let (head, earlier) = match &self.log {
            Log::Kept(head, earlier) if has_room || earlier.len() <= FEW_ITEMS => {
                (head, &earlier[..])
            }
            _ if self.is_built() && has_records && has_room => (&Head::default(), &[][..]),
            Log::Kept(..) | Log::Stale => return prepared.batch.push(log::erasure()),
            Log::None => return,
        };
        let sums = prepared.sums.iter().map(|&(id, sum)| Item::Sum(id, sum));
        let later: Vec<_> = sums.chain(effect.forgotten.cloned().map(Item::Forgotten)).collect();
        if later.is_empty() && earlier.is_empty() && matches!(self.log, Log::Kept(..)) {
            return;
        }
        let (entry, head) = head.entry(commit, (&self.chunks, self.least_rank), earlier, later);
        let erasure = matches!(self.log, Log::Stale).then(log::erasure);
        (prepared.batch, prepared.head) =
            (erasure.into_iter().chain([entry]).collect(), Some(head));
    }

    /// Follows a commit.
    pub fn apply(&mut self, prepared: Prepared, effect: Effect<'_>) {
        match prepared.head {
            Some(head) => self.log = Log::Kept(head, Vec::new()),
            None if !prepared.batch.is_empty() => self.log = Log::None,
            None => {}
        }
        prepared.sums.into_iter().for_each(|(id, sum)| self.chunks.set(id, sum));
        for &(ref start, purgeable_at) in effect.swept {
            if let Some(id) = self.chunks.starting_at(start) {
                self.correct(id, Chunk { purgeable_at, ..self.chunks.sum(id) });
            }
        }
        for Change { key, .. } in effect.changes.iter().filter(|own| own.new.is_none()) {
            if (FINEST_RANK..u8::MAX).contains(&rank(key)) {
                self.join(&SortKey::new(key));
            }
        }
        if let Some(range) = effect.forgotten {
            let gone: Vec<_> = self.starting_in(range).map(|own| own.start.clone()).collect();
            for start in &gone {
                self.chunks.remove(start);
            }
            self.least_rank =
                self.least_rank.min(self.chunks.finest_rank_within(self.budget_bytes / 4));
        }
        self.keep_to_budget();
        let most_bytes = SHORT_LAP_BYTES + 4 * self.chunks.bytes();
        if matches!(&self.log, Log::Kept(head, _) if head.longest_lap_bytes > most_bytes) {
            self.log = Log::Stale;
        }
    }

    /// The chunks that start within a range of stored keys.
    pub fn starting_in(
        &self,
        range: &KeyRange,
    ) -> impl DoubleEndedIterator<Item = Placed<'_>> + Clone + use<'_> {
        self.chunks.starting_in(range)
    }

    /// The keys from `key` to the end of its chunk.
    pub fn rest_of_chunk(&self, key: &Bytes) -> KeyRange {
        let shard_end = prefix_end(&key[..PREFIX_BYTES]);
        let ends = [self.chunks.start_after(key), shard_end, self.built_to.clone()];
        KeyRange { start: key.clone(), end: ends.into_iter().flatten().min() }
    }

    /// The sum of the whole chunks in a range of one shard, and the edges that remain to be scanned.
    pub fn cover(&self, range: &KeyRange) -> (Chunk, Vec<KeyRange>) {
        let mut inside = self.starting_in(range);
        let (Some(first), Some(last)) = (inside.clone().next(), inside.next_back()) else {
            return (Chunk::default(), vec![range.clone()]);
        };
        let mut sum = Chunk::default();
        inside.for_each(|own| sum.add(*own.sum));
        let before = KeyRange { start: range.start.clone(), end: Some(first.start.to_bytes()) };
        let (mut edges, start) = (vec![before], last.start.to_bytes());
        if self.rest_of_chunk(&start).end == range.end {
            sum.add(*last.sum);
        } else {
            edges.push(KeyRange { start, end: range.end.clone() });
        }
        edges.retain(|edge| !edge.is_empty());
        (sum, edges)
    }

    fn is_missing_cut(&self, key: &[u8]) -> bool {
        (self.least_rank..u8::MAX).contains(&rank(key)) && self.chunks.starting_at(key).is_none()
    }

    /// Begins the key's shard, if need be.
    fn chunk_for(&mut self, key: &[u8]) -> Id {
        self.chunks
            .holding(key)
            .unwrap_or_else(|| self.insert(&key[..PREFIX_BYTES], Chunk::default()))
    }

    fn cut(&mut self, mut keys: Vec<&Bytes>, view: &dyn View) -> Result<(), StoreError> {
        // From the right, so that each scan ends at the cut that was made just before.
        keys.sort_unstable_by(|a, b| b.cmp(a));
        for key in keys {
            let (left, right) = (self.chunk_for(key), Chunk::scan(view, &self.rest_of_chunk(key))?);
            if right.records > 0 {
                let mut sum = self.chunks.sum(left);
                sum.subtract(right);
                self.correct(left, sum);
            }
            self.insert(key, right);
        }
        Ok(())
    }

    /// Joins a chunk to the one before it.
    fn join(&mut self, start: &SortKey) {
        let Some((id, right)) = self.chunks.remove(start) else { return };
        self.note(Item::Gone(id));
        let left = self.chunk_for(&start.to_bytes());
        let mut sum = self.chunks.sum(left);
        sum.add(right);
        self.correct(left, sum);
    }

    fn keep_to_budget(&mut self) {
        while self.chunks.joinable_bytes() > self.budget_bytes {
            self.least_rank += 1;
            let all = self.starting_in(&KeyRange::default());
            let low = all.filter(|own| own.rank < self.least_rank).map(|own| own.start.clone());
            low.collect::<Vec<_>>().iter().for_each(|start| self.join(start));
        }
    }

    fn insert(&mut self, start: &[u8], sum: Chunk) -> Id {
        let id = self.chunks.insert(start, sum);
        self.note(Item::New(id, Bytes::copy_from_slice(start), sum));
        id
    }

    fn correct(&mut self, id: Id, sum: Chunk) {
        self.chunks.set(id, sum);
        self.note(Item::Sum(id, sum));
    }

    fn note(&mut self, item: Item) {
        let most_items = FEW_ITEMS + self.budget_bytes / size_of::<Item>() / 2;
        match &mut self.log {
            Log::Kept(_, earlier) if earlier.len() < most_items => earlier.push(item),
            Log::Kept(..) => self.log = Log::Stale,
            Log::None | Log::Stale => {}
        }
    }
}
