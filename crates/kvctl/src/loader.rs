//! Writing many rows, in parallel batches that take effect as if they were written in order.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use quorate_client::{
    Client, Error, ErrorKind, Guarantee, Mutation, Policy, Reason, Relation, Write, new_request_id,
};
use tokio::task::JoinHandle;
use xxhash_rust::xxh3::xxh3_128;

use crate::failure::{Exit, Failure, Result};
use crate::input::{InputRow, encoded_key};

const BATCH_ROWS: usize = 1000;
const BATCH_BYTES: usize = 1 << 20;
const BATCHES_IN_FLIGHT: usize = 6;
/// What a value takes in memory besides its content, so that wide rows make smaller batches.
const VALUE_OVERHEAD_BYTES: usize = 32;
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// How far a load has got. Other threads may read it.
#[derive(Default)]
pub struct Progress {
    /// The rows that are acknowledged, with none missing before them.
    pub rows: AtomicU64,
    /// The place that the last of them was pushed with.
    pub place: AtomicU64,
    /// The batches that were, or may have been, stored.
    touched: AtomicU64,
    /// Some attempt had an unknown outcome.
    doubted: AtomicBool,
}

impl Progress {
    pub fn changed_nothing(&self) -> bool {
        self.touched.load(Relaxed) == 0
    }
}

/// A row on its way to a batch.
pub struct Item {
    pub key_hash: u128,
    bytes: usize,
    pub mutation: Mutation,
}

impl From<InputRow> for Item {
    fn from(row: InputRow) -> Self {
        let key = encoded_key(&row.key);
        let values = row.key.len() + row.value.as_ref().map_or(0, Vec::len);
        let bytes = key.len() + row.value_bytes() + values * VALUE_OVERHEAD_BYTES;
        Self { key_hash: xxh3_128(&key), bytes, mutation: row.into_mutation() }
    }
}

#[derive(Default)]
struct Batch {
    /// The place of each key among the mutations.
    keys: HashMap<u128, usize>,
    rows: u64,
    bytes: usize,
    last_place: u64,
}

pub struct Loader {
    client: Client,
    relation: Relation,
    pub policy: Option<Policy>,
    patience: Duration,
    progress: Arc<Progress>,
    batch: Batch,
    mutations: Vec<Mutation>,
    in_flight: VecDeque<(Batch, JoinHandle<Result>)>,
}

impl Loader {
    /// A batch that fails is sent again for twice `timeout`.
    pub fn new(
        client: &Client,
        relation: &Relation,
        timeout: Duration,
        progress: &Arc<Progress>,
    ) -> Self {
        Self {
            client: client.clone(),
            relation: relation.clone(),
            policy: None,
            patience: timeout.saturating_mul(2),
            progress: Arc::clone(progress),
            batch: Batch::default(),
            mutations: Vec::new(),
            in_flight: VecDeque::new(),
        }
    }

    pub fn relation(&self) -> &Relation {
        &self.relation
    }

    /// Adds a row, which replaces any earlier one with its key. `place` is where it came from.
    pub async fn push(&mut self, item: Item, place: u64) -> Result {
        let batch = &mut self.batch;
        let at = *batch.keys.entry(item.key_hash).or_insert(self.mutations.len());
        match self.mutations.get_mut(at) {
            Some(earlier) => *earlier = item.mutation,
            None => self.mutations.push(item.mutation),
        }
        (batch.rows, batch.bytes, batch.last_place) =
            (batch.rows + 1, batch.bytes + item.bytes, place);
        if self.mutations.len() >= BATCH_ROWS || batch.bytes >= BATCH_BYTES {
            self.send().await?;
        }
        Ok(())
    }

    /// Waits until every row is acknowledged.
    pub async fn finish(&mut self) -> Result {
        if !self.mutations.is_empty() {
            self.send().await?;
        }
        while !self.in_flight.is_empty() {
            self.settle_oldest().await?;
        }
        Ok(())
    }

    /// Whether a batch that was sent again may still be stored by the home that first got it.
    pub fn may_be_overtaken(&self) -> bool {
        self.progress.doubted.load(Relaxed) && self.relation.guarantee != Guarantee::Serializable
    }

    async fn send(&mut self) -> Result {
        // A client stamps a write above those that it has seen acknowledged, so waiting for an
        // earlier batch with the same key lets the later row win.
        while self.in_flight.len() >= BATCHES_IN_FLIGHT
            || self.in_flight.front().is_some_and(|(_, task)| task.is_finished())
            || self.shares_a_key_in_flight()
        {
            self.settle_oldest().await?;
        }
        let write = self.client.write(&self.relation.name, std::mem::take(&mut self.mutations));
        let mut write = write.relation_id(self.relation.id).policy(self.policy.clone());
        if self.relation.guarantee == Guarantee::Serializable {
            write = write.request_id(new_request_id());
        }
        let task = tokio::spawn(persist(write, self.patience, Arc::clone(&self.progress)));
        self.in_flight.push_back((std::mem::take(&mut self.batch), task));
        Ok(())
    }

    fn shares_a_key_in_flight(&self) -> bool {
        let shares =
            |earlier: &Batch| self.batch.keys.keys().any(|key| earlier.keys.contains_key(key));
        self.in_flight.iter().any(|(earlier, _)| shares(earlier))
    }

    async fn settle_oldest(&mut self) -> Result {
        let Some((batch, task)) = self.in_flight.pop_front() else { return Ok(()) };
        if let Err(failure) =
            task.await.unwrap_or_else(|lost| Err(Failure::new(Exit::Unknown, lost)))
        {
            // Only once the others have ended is it known whether anything was stored.
            for (_, task) in self.in_flight.drain(..) {
                task.await.ok();
            }
            return Err(failure);
        }
        self.progress.rows.fetch_add(batch.rows, Relaxed);
        self.progress.place.store(batch.last_place, Relaxed);
        Ok(())
    }
}

/// Unlike the SDK, this sends a write with an unknown outcome again: a load means to replace
/// whatever its keys hold.
async fn persist(write: Write, patience: Duration, progress: Arc<Progress>) -> Result {
    let began = Instant::now();
    let mut doubt: Option<Error> = None;
    loop {
        let Err(error) = write.clone().await else {
            progress.touched.fetch_add(1, Relaxed);
            return Ok(());
        };
        let may_pass = match error.kind() {
            ErrorKind::Unknown => {
                progress.touched.fetch_add(1, Relaxed);
                progress.doubted.store(true, Relaxed);
                doubt = Some(error.clone());
                true
            }
            // A load that can't even start fails at once.
            ErrorKind::NotApplied => {
                error.reason() == Reason::Overloaded || !progress.changed_nothing()
            }
            _ => false,
        };
        if !may_pass || began.elapsed() >= patience {
            return Err(Failure::of_write(doubt.unwrap_or(error)));
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}
