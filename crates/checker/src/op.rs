//! Requests reduced to numbers, with the model folded in.
//!
//! All three models ask one question: is there a serial order in which every condition holds and
//! `a` comes before `b` whenever [`Op::precedes`] says so? They differ only in how requests become
//! ops and lanes.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use smallvec::SmallVec;

use crate::{Entry, History, Model, Outcome, Request, Value};

/// The return time of a request that never returned.
pub const NEVER: u64 = u64::MAX;

/// The number of [`Value::NULL`].
pub const ABSENT: u32 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cell {
    pub key: u32,
    pub value: u32,
}

/// A `read` if `equal`, or else a `differs`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Condition {
    pub cell: Cell,
    pub equal: bool,
}

#[derive(Clone, Debug)]
pub struct Op {
    /// An index into the history's entries.
    pub entry: usize,
    /// Real time orders only the ops of one lane.
    pub lane: u32,
    pub call: u64,
    pub returned: u64,
    /// Whether the serial order must contain it.
    pub required: bool,
    pub conditions: SmallVec<[Condition; 1]>,
    pub writes: SmallVec<[Cell; 2]>,
}

impl Op {
    pub fn precedes(&self, other: &Op) -> bool {
        self.lane == other.lane && self.returned < other.call
    }

    pub fn keys(&self) -> impl Iterator<Item = u32> {
        self.conditions.iter().map(|c| c.cell.key).chain(self.writes.iter().map(|w| w.key))
    }

    pub fn written(&self, key: u32) -> Option<u32> {
        let at = self.writes.binary_search_by_key(&key, |cell| cell.key).ok()?;
        Some(self.writes[at].value)
    }

    /// Whether leaving it out changes no verdict.
    pub fn is_idle(&self) -> bool {
        self.writes.is_empty() && (self.conditions.is_empty() || !self.required)
    }

    /// One op for each key that it touches.
    fn split_by_key(&self) -> impl Iterator<Item = Op> + use<> {
        let blank = || Op { conditions: SmallVec::new(), writes: SmallVec::new(), ..*self };
        let mut parts = BTreeMap::new();
        for &condition in &self.conditions {
            parts.entry(condition.cell.key).or_insert_with(blank).conditions.push(condition);
        }
        for &cell in &self.writes {
            parts.entry(cell.key).or_insert_with(blank).writes.push(cell);
        }
        parts.into_values()
    }
}

/// Gives things dense numbers, in order of first appearance.
pub struct Numbering<T>(HashMap<T, u32>);

impl<T: Hash + Eq> Numbering<T> {
    pub fn new() -> Self {
        Self(HashMap::new())
    }

    pub fn number(&mut self, item: T) -> u32 {
        let next = self.0.len() as u32;
        *self.0.entry(item).or_insert(next)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}

/// The way from a history to its ops, and back.
pub struct Dictionary<'h> {
    history: &'h History,
    keys: Numbering<&'h str>,
    values: Numbering<&'h Value>,
}

impl<'h> Dictionary<'h> {
    /// The ops come in order of call, with each one's writes in order of key.
    pub fn compile(history: &'h History, model: Model) -> (Self, Vec<Op>) {
        static NULL: Value = Value::NULL;
        let (mut keys, mut values) = (Numbering::new(), Numbering::new());
        values.number(&NULL);
        let mut cell = |(key, value): (&'h String, &'h Value)| Cell {
            key: keys.number(key.as_str()),
            value: values.number(value),
        };
        let mut clients = Numbering::new();
        let mut ops = Vec::with_capacity(history.entries().len());
        for (entry, Entry { request, .. }) in history.entries().iter().enumerate() {
            if request.outcome == Outcome::NotApplied {
                continue;
            }
            let reads = request.read.iter().map(|pair| (pair, true));
            let differs = request.differs.iter().map(|pair| (pair, false));
            let mut op = Op {
                entry,
                lane: if model == Model::View { clients.number(request.client) } else { 0 },
                call: request.call,
                returned: request.returned.unwrap_or(NEVER),
                required: request.outcome == Outcome::Ok,
                conditions: (reads.chain(differs))
                    .map(|(pair, equal)| Condition { cell: cell(pair), equal })
                    .collect(),
                writes: request.write.iter().map(&mut cell).collect(),
            };
            op.writes.sort_unstable_by_key(|cell| cell.key);
            match model {
                Model::PerKey => ops.extend(op.split_by_key()),
                Model::Strict | Model::View => ops.push(op),
            }
        }
        ops.retain(|op| !op.is_idle());
        ops.sort_by_key(|op| op.call);
        (Self { history, keys, values }, ops)
    }

    /// The op's request, with only the conditions and writes that the op still has.
    pub fn restore(&self, op: &Op) -> Entry {
        let Entry { line, request } = &self.history.entries()[op.entry];
        let pick = |cells: &BTreeMap<String, Value>, keep: &dyn Fn(Cell) -> bool| {
            let kept = cells.iter().filter(|(key, value)| {
                keep(Cell { key: self.keys.0[key.as_str()], value: self.values.0[value] })
            });
            kept.map(|(key, value)| (key.clone(), value.clone())).collect()
        };
        let has = |cell, equal| op.conditions.contains(&Condition { cell, equal });
        let request = Request {
            read: pick(&request.read, &|cell| has(cell, true)),
            differs: pick(&request.differs, &|cell| has(cell, false)),
            write: pick(&request.write, &|cell| op.written(cell.key).is_some()),
            ..*request
        };
        Entry { line: *line, request }
    }
}
