//! Checked requests, and their answers.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::predicate::{Plan, RowTest};
use crate::{
    CopyCount, Draft, Entry, Failure, Guarantee, Key, Micros, Order, Reason, Relation, Timestamp,
    Value, Verdict, limits,
};

/// When a written record expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lifetime {
    Forever,
    For(Duration),
    Until(Micros),
}

impl Lifetime {
    pub fn from_ttl_ms(ttl_ms: i64) -> Result<Self, Failure> {
        match u64::try_from(ttl_ms).map(Duration::from_millis) {
            Ok(ttl) if ttl > limits::LONGEST_TTL => Err(Failure::new(
                Reason::LimitExceeded,
                format!("the limit on a TTL is 100 years, and this is {ttl_ms} ms"),
            )),
            Ok(ttl) if !ttl.is_zero() => Ok(Self::For(ttl)),
            _ => Err(Failure::bad_input(format!(
                "a TTL must be at least 1 ms, and this is {ttl_ms} ms; leave it out for a row that never expires"
            ))),
        }
    }
}

/// One row of a write.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mutation {
    pub key: Key,
    draft: Draft,
    lifetime: Lifetime,
}

impl Mutation {
    pub fn put(
        relation: &Relation,
        key: Key,
        value: impl ExactSizeIterator<Item = Value>,
        lifetime: Lifetime,
    ) -> Result<Self, Failure> {
        let expiring = lifetime != Lifetime::Forever;
        if expiring && relation.guarantee == Guarantee::Linearizable {
            return Err(Failure::bad_input(format!(
                "{} is linearizable, so it takes no TTL: clocks would decide what a read sees; \
                 use a serializable or a tunable relation",
                relation.name
            )));
        }
        Ok(Self { key, draft: relation.schema.encode_value(value, expiring)?, lifetime })
    }

    pub fn delete(key: Key) -> Self {
        Self { key, draft: Draft::tombstone(), lifetime: Lifetime::Forever }
    }

    pub fn size(&self) -> usize {
        self.key.len() + self.draft.size()
    }

    pub fn is_delete(&self) -> bool {
        self.draft.is_tombstone()
    }

    /// Stamps it. A TTL counts from `now`.
    pub fn stamp(self, stamp: Timestamp, now: Micros) -> Entry {
        let expiry = match self.lifetime {
            Lifetime::Forever => None,
            Lifetime::For(ttl) => Some(now.plus(ttl)),
            Lifetime::Until(expiry) => Some(expiry),
        };
        Entry { key: self.key, record: self.draft.stamp(stamp, expiry) }
    }

    /// Sorts one request's rows by key. They share a stamp, so a key may appear only once.
    pub fn sort_distinct(relation: &Relation, mutations: &mut [Self]) -> Result<(), Failure> {
        mutations.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        match mutations.windows(2).find(|pair| pair[0].key == pair[1].key) {
            Some(pair) => Err(Failure::bad_input(format!(
                "the key {} appears twice in one request; send one row for it",
                relation.schema.show_key(&pair[0].key)
            ))),
            None => Ok(()),
        }
    }
}

/// Which rows a read asks for.
#[derive(Clone, Debug)]
pub enum Selector {
    /// Sorted and distinct.
    Keys(SmallVec<[Key; 1]>),
    Where(Arc<Plan>),
}

impl Selector {
    pub fn keys(mut keys: SmallVec<[Key; 1]>) -> Self {
        keys.sort_unstable();
        keys.dedup();
        Self::Keys(keys)
    }
}

/// One page of a read.
#[derive(Clone, Debug)]
pub struct Query {
    pub selector: Selector,
    pub order: Order,
    /// The last key that earlier pages covered.
    pub after: Option<Key>,
    pub rows: usize,
}

impl Query {
    /// The first page, in ascending order.
    pub fn new(selector: Selector, rows: usize) -> Self {
        Self { selector, order: Order::Ascending, after: None, rows }
    }

    /// The key, if it asks for just one. Such reads need no snapshot, and can share a request.
    pub fn only_key(&self) -> Option<&Key> {
        match (&self.selector, &self.after) {
            (Selector::Keys(keys), None) if keys.len() == 1 => keys.first(),
            _ => None,
        }
    }

    fn row_test(&self) -> Option<&RowTest> {
        let Selector::Where(plan) = &self.selector else { return None };
        plan.row_test()
    }

    /// The live rows to ask the replicas for. They test no values, so few of theirs may pass.
    pub fn rows_to_examine(&self) -> usize {
        self.row_test().map_or(self.rows, |test| {
            self.rows.max(limits::DEFAULT_PAGE_ROWS).min(test.most_rows())
        })
    }
}

/// The live rows of one page, in the read's order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rows {
    pub entries: SmallVec<[Entry; 1]>,
    /// The last key covered, if the read has more pages.
    pub more_after: Option<Key>,
}

impl Rows {
    /// Makes a page of the merged live rows of all shards, which are complete up to `frontier`.
    pub fn page(
        relation: &Relation,
        query: &Query,
        mut entries: SmallVec<[Entry; 1]>,
        mut frontier: Option<Key>,
    ) -> Self {
        let schema = &relation.schema;
        // Each shard's rows are already a sorted run, which this sort makes use of.
        entries.sort_by(|a, b| query.order.compare(&a.key, &b.key));
        if let Some(test) = query.row_test() {
            if entries.len() > test.most_rows() {
                entries.truncate(test.most_rows());
                frontier = entries.last().map(|entry| entry.key.clone());
            }
            entries.retain(|entry| test.passes(entry));
        }

        // The public encoding spends a few more bytes on each column than the stored one.
        let overhead = 6 * (schema.key.len() + schema.value.len());
        let mut bytes = 0;
        let fitting = entries.iter().take(query.rows).take_while(|entry| {
            let fits = bytes < limits::PAGE_BYTES;
            bytes += entry.size() + overhead;
            fits
        });
        let kept = fitting.count();
        if kept == entries.len() {
            return Self { entries, more_after: frontier };
        }
        entries.truncate(kept);
        Self { more_after: entries.last().map(|entry| entry.key.clone()), entries }
    }
}

/// How a delegate came to its answer.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    pub policy: String,
    pub replies: Vec<TraceReply>,
    pub needed: u32,
    pub copies: Vec<CopyCount>,
}

#[derive(Clone, Debug)]
pub struct TraceReply {
    pub dc: String,
    pub server: String,
    /// From 1.
    pub node: u32,
    pub fragments: std::ops::Range<u32>,
    pub elapsed: Duration,
    pub counted: bool,
    pub note: String,
    /// The verdict on the whole request, once this reply was in.
    pub verdict: Verdict,
}
