//! Turns a predicate on a row into seeks.
//!
//! The ranges may cover more than the predicate, never less. A replica's filter decides what the key
//! can. Values are tested only after the merge, since a replica's copy may be stale.

use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Expr, Predicate, Test};
use crate::key::{prefix_end, push_column, push_prefix};
use crate::{
    ColumnType, Entry, Interest, Key, KeyRange, Order, Relation, Schema, Value, key, limits,
};

/// Bounds the work of planning, and the size of the plan. Past it, ranges stay coarse.
const PLANNING_BUDGET: usize = 2_000_000;

/// A predicate that a node can apply to encoded keys without the catalog.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Filter {
    types: Vec<ColumnType>,
    predicate: Predicate,
}

impl Filter {
    pub fn matches(&self, key: &[u8]) -> bool {
        key::decode(self.types.iter().copied(), key).is_some_and(|row| self.predicate.matches(&row))
    }

    /// The tests that judging one key can take.
    pub fn cost(&self) -> usize {
        self.predicate.0.cost()
    }

    /// Roughly what it takes in memory.
    pub fn size(&self) -> usize {
        self.predicate.0.size()
    }
}

/// A predicate on whole rows. It keeps its schema, so it means the same on every page of a read.
#[derive(Debug)]
pub(crate) struct RowTest {
    schema: Schema,
    predicate: Predicate,
}

impl RowTest {
    /// A row that can't be decoded passes, so that the read fails over it.
    pub fn passes(&self, Entry { key, record }: &Entry) -> bool {
        let (Ok(mut row), Ok(value)) =
            (self.schema.decode_key(key), self.schema.decode_value(record))
        else {
            return true;
        };
        row.extend(value);
        self.predicate.matches(&row)
    }

    /// How many rows one page may judge.
    pub fn most_rows(&self) -> usize {
        (limits::PAGE_TESTS / self.predicate.0.cost().max(1)).max(1)
    }
}

#[derive(Debug)]
pub struct Plan {
    /// Sorted and disjoint, each with the hash of all its keys, where that is known.
    ranges: Vec<(KeyRange, Option<u64>)>,
    filter: Option<Arc<Filter>>,
    row_test: Option<RowTest>,
}

impl Plan {
    /// `predicate` is on the key columns and then the value columns.
    pub fn new(relation: &Relation, predicate: Predicate) -> Self {
        let first_value = relation.schema.key.len();
        let (predicate, row_test) = match predicate.tests_any(|place| place >= first_value) {
            true => (
                Predicate(predicate.0.relaxed(first_value)),
                Some(RowTest { schema: relation.schema.clone(), predicate }),
            ),
            false => (predicate, None),
        };
        let mut planner = Planner { relation, ranges: Vec::new(), budget: PLANNING_BUDGET };
        planner.descend(&predicate.0, &mut Vec::new(), &[]);
        let filter = Filter { types: relation.schema.key_types().collect(), predicate };
        Self {
            ranges: planner.ranges,
            filter: filter.predicate.tests_any(|_| true).then(|| Arc::new(filter)),
            row_test,
        }
    }

    /// What is left to scan among some `hashes` after the key `after`, in the order of the scan.
    pub fn ranges(
        &self,
        hashes: &RangeInclusive<u64>,
        order: Order,
        after: Option<&Key>,
    ) -> Vec<KeyRange> {
        let own =
            self.ranges.iter().filter(|(_, only)| only.is_none_or(|only| hashes.contains(&only)));
        let left = own.map(|(range, _)| match (after, order) {
            (None, _) => range.clone(),
            (Some(last), Order::Ascending) => range.after(last),
            (Some(last), Order::Descending) => range.before(last),
        });
        let left = left.filter(|range| !range.is_empty());
        if order == Order::Ascending { left.collect() } else { left.rev().collect() }
    }

    /// The keys among some `hashes` that it selects.
    pub fn interest(&self, hashes: &RangeInclusive<u64>) -> Interest {
        Interest {
            ranges: self.ranges(hashes, Order::Ascending, None).into(),
            filter: self.filter.clone(),
        }
    }

    pub fn tests_values(&self) -> bool {
        self.row_test.is_some()
    }

    /// The whole predicate, if the key alone can't decide it.
    pub(crate) fn row_test(&self) -> Option<&RowTest> {
        self.row_test.as_ref()
    }

    pub fn filter(&self) -> Option<&Arc<Filter>> {
        self.filter.as_ref()
    }
}

struct Planner<'a> {
    relation: &'a Relation,
    ranges: Vec<(KeyRange, Option<u64>)>,
    budget: usize,
}

impl Planner<'_> {
    /// Adds the ranges of the keys whose leading columns are `fixed`, which `prefix` encodes.
    fn descend(&mut self, expr: &Expr, fixed: &mut Vec<Value>, prefix: &[u8]) {
        let columns = &self.relation.schema.key;
        let hashed = fixed.len() >= self.relation.hash_columns as usize;
        let hash = hashed.then(|| self.relation.hash(prefix));
        let Some(column) =
            columns.get(fixed.len()).filter(|_| prefix.len() < limits::KEY_BYTES.max)
        else {
            self.ranges.push((KeyRange::prefixed(prefix), hash));
            return;
        };
        let mut spans = allowed(expr, fixed, &mut self.budget);
        spans.retain(|span| !span.is_empty());
        for span in spans {
            let start = [prefix, &span.start].concat();
            self.budget = self.budget.saturating_sub(start.len());
            if self.budget == 0 && !prefix.is_empty() {
                self.ranges.push((KeyRange { start: start.into(), end: prefix_end(prefix) }, hash));
                return;
            }
            let point = key::decode([column.kind.base()], &span.start)
                .filter(|_| span.end == prefix_end(&span.start));
            match point {
                Some(value) if self.budget > 0 => {
                    fixed.extend(value);
                    self.descend(expr, fixed, &start);
                    fixed.pop();
                }
                _ => {
                    let end = span.end.map_or_else(
                        || prefix_end(prefix),
                        |end| Some([prefix, &end].concat().into()),
                    );
                    self.ranges.push((KeyRange { start: start.into(), end }, hash));
                }
            }
        }
    }
}

/// Sorted, disjoint ranges of one column's encoding.
type Spans = Vec<KeyRange>;

/// What the column after `fixed` can be, if `expr` is to hold.
fn allowed(expr: &Expr, fixed: &[Value], budget: &mut usize) -> Spans {
    *budget = budget.saturating_sub(1);
    match expr {
        Expr::Test { column, .. } if *column < fixed.len() && !expr.matches(fixed) => Vec::new(),
        Expr::Test { column, test, expect } if *column == fixed.len() => {
            let spans = passing(test);
            *budget = budget.saturating_sub(spans.len());
            if *expect { spans } else { complement(spans) }
        }
        Expr::Test { .. } => vec![KeyRange::default()],
        Expr::Any(parts) => {
            union(parts.iter().flat_map(|part| allowed(part, fixed, budget)).collect())
        }
        Expr::All(parts) => complement(union(
            parts.iter().flat_map(|part| complement(allowed(part, fixed, budget))).collect(),
        )),
    }
}

fn passing(test: &Test) -> Spans {
    let point = |value: &Value| {
        let mut encoded = Vec::new();
        push_column(&mut encoded, value);
        KeyRange::prefixed(&encoded)
    };
    match test {
        Test::IsNull => Vec::new(),
        Test::In(values) => union(values.iter().map(point).collect()),
        Test::StartsWith(value) => {
            let mut encoded = Vec::new();
            push_prefix(&mut encoded, value.as_slice().unwrap_or_default());
            vec![KeyRange::prefixed(&encoded)]
        }
        Test::Compare(accepts, value) => {
            let equal = point(value);
            let less = accepts
                .less
                .then(|| KeyRange { start: Key::new(), end: Some(equal.start.clone()) });
            let greater = equal
                .end
                .clone()
                .filter(|_| accepts.greater)
                .map(|start| KeyRange { start, end: None });
            [less, accepts.equal.then_some(equal), greater].into_iter().flatten().collect()
        }
    }
}

/// Joins spans that overlap. Those that only touch stay apart, so that points stay points.
fn union(mut spans: Spans) -> Spans {
    spans.sort_by(|a, b| a.start.cmp(&b.start));
    let mut joined: Spans = Vec::new();
    for span in spans {
        match joined.last_mut() {
            Some(last) if last.contains(&span.start) => {
                last.end = last.end.take().zip(span.end).map(|(a, b)| a.max(b))
            }
            _ => joined.push(span),
        }
    }
    joined
}

/// The gaps between spans. An empty gap is kept, since it marks where two spans touch.
fn complement(spans: Spans) -> Spans {
    let mut gaps = Vec::new();
    let mut start = Some(Key::new());
    for span in spans {
        gaps.extend(start.map(|start| KeyRange { start, end: Some(span.start) }));
        start = span.end;
    }
    gaps.extend(start.map(|start| KeyRange { start, end: None }));
    gaps
}
