//! The fixed part of a search: the ops, renumbered densely, and who writes and reads what.

use std::collections::{HashMap, HashSet};

use smallvec::SmallVec;

use crate::op::{ABSENT, Cell, NEVER, Numbering, Op};

/// An index into [`Problem::ops`].
pub type OpId = u32;

/// Stands for every value that no condition mentions. Nothing can tell those apart.
const UNSEEN: u32 = u32::MAX;

/// Here a [`Cell::value`] is unique across keys, so that it can index a table by itself.
pub struct Problem {
    /// In order of call.
    pub ops: Vec<Op>,
    /// For each key, the value that means absent.
    pub initial: Vec<u32>,
    pub value_writers: Vec<Writers>,
    pub key_writers: Vec<Writers>,
    /// For each value, the required ops that read it, in order of call.
    pub readers: Vec<SmallVec<[OpId; 4]>>,
    /// For an optional op, the previous one of its lane that does just the same. Using such twins
    /// in order loses no solution, and spares the search their permutations.
    pub twin: Vec<Option<OpId>>,
    /// The required ops, in order of return.
    pub agenda: Vec<OpId>,
    /// For each lane, the ops that returned, in that order.
    pub lanes: Vec<Vec<OpId>>,
}

#[derive(Clone, Default)]
pub struct Writers {
    /// Those that returned, in order of lane and then of call.
    pub closed: SmallVec<[Writer; 1]>,
    /// Those that never did, in order of call.
    pub open: SmallVec<[OpId; 4]>,
}

#[derive(Clone, Copy)]
pub struct Writer {
    pub op: OpId,
    pub lane: u32,
    /// The latest return of this writer and those before it in its lane.
    pub latest_return: u64,
}

impl Writers {
    pub fn len(&self) -> usize {
        self.closed.len() + self.open.len()
    }

    pub fn by_lane(&self) -> impl Iterator<Item = &[Writer]> {
        let mut rest = self.closed.as_slice();
        std::iter::from_fn(move || {
            let lane = rest.first()?.lane;
            rest.split_off(..rest.partition_point(|writer| writer.lane == lane))
        })
    }

    fn push(&mut self, id: OpId, op: &Op) {
        if op.returned == NEVER {
            return self.open.push(id);
        }
        let before = self.closed.last().filter(|writer| writer.lane == op.lane);
        let latest_return = before.map_or(0, |writer| writer.latest_return).max(op.returned);
        self.closed.push(Writer { op: id, lane: op.lane, latest_return });
    }
}

impl Problem {
    /// `ops` are in order of call.
    pub fn new(ops: &[Op]) -> Self {
        let mut ops = ops.to_vec();
        let (initial, values, lanes) = renumber(&mut ops);
        let mut problem = Self {
            value_writers: vec![Writers::default(); values],
            key_writers: vec![Writers::default(); initial.len()],
            readers: vec![SmallVec::new(); values],
            twin: vec![None; ops.len()],
            agenda: Vec::new(),
            lanes: vec![Vec::new(); lanes],
            initial,
            ops,
        };
        problem.index_writers();
        problem.pin_seen_writes();
        problem.index_ops();
        problem
    }

    pub fn op(&self, id: OpId) -> &Op {
        &self.ops[id as usize]
    }

    pub fn is_initial(&self, cell: Cell) -> bool {
        self.initial[cell.key as usize] == cell.value
    }

    /// Roughly what the problem and a search of it take before anything is learnt.
    pub fn estimate_bytes(ops: &[Op]) -> usize {
        ops.iter().map(|op| 256 + 160 * (op.conditions.len() + op.writes.len())).sum()
    }

    fn index_writers(&mut self) {
        let mut ids: Vec<OpId> = (0..self.ops.len() as OpId).collect();
        ids.sort_by_key(|&id| (self.op(id).returned != NEVER).then_some(self.op(id).lane));
        for id in ids {
            let op = &self.ops[id as usize];
            for cell in &op.writes {
                self.value_writers[cell.value as usize].push(id, op);
                self.key_writers[cell.key as usize].push(id, op);
            }
        }
    }

    /// An unknown write did happen if it is the only source of a value that was surely read.
    fn pin_seen_writes(&mut self) {
        let mut pending: Vec<_> = (0..self.ops.len()).filter(|&i| self.ops[i].required).collect();
        while let Some(reader) = pending.pop() {
            for condition in self.ops[reader].conditions.clone() {
                let writers = &self.value_writers[condition.cell.value as usize];
                if let ([], &[only]) = (&*writers.closed, &*writers.open)
                    && condition.equal
                    && !self.is_initial(condition.cell)
                    && !std::mem::replace(&mut self.ops[only as usize].required, true)
                {
                    pending.push(only as usize);
                }
            }
        }
    }

    fn index_ops(&mut self) {
        let mut last_alike = HashMap::new();
        for (op, id) in self.ops.iter().zip(0..) {
            if op.required {
                self.agenda.push(id);
                for read in op.conditions.iter().filter(|condition| condition.equal) {
                    self.readers[read.cell.value as usize].push(id);
                }
            } else {
                let alike = (op.lane, &op.conditions, &op.writes);
                self.twin[id as usize] = last_alike.insert(alike, id);
            }
        }
        self.agenda.sort_by_key(|&id| self.ops[id as usize].returned);
        for &id in &self.agenda {
            let op = &self.ops[id as usize];
            if op.returned != NEVER {
                self.lanes[op.lane as usize].push(id);
            }
        }
    }
}

/// Returns each key's initial value, and the numbers of values and of lanes.
fn renumber(ops: &mut [Op]) -> (Vec<u32>, usize, usize) {
    let seen: HashSet<Cell> = ops.iter().flat_map(|op| &op.conditions).map(|c| c.cell).collect();
    let (mut keys, mut values, mut lanes) = (Numbering::new(), Numbering::new(), Numbering::new());
    let mut initial = Vec::new();
    let mut renumber = |cell: Cell| {
        let key = keys.number(cell.key);
        if key as usize == initial.len() {
            initial.push(values.number(Cell { value: ABSENT, ..cell }));
        }
        Cell { key, value: values.number(cell) }
    };
    for op in ops {
        op.lane = lanes.number(op.lane);
        for condition in &mut op.conditions {
            condition.cell = renumber(condition.cell);
        }
        for cell in &mut op.writes {
            let value = if seen.contains(cell) { cell.value } else { UNSEEN };
            *cell = renumber(Cell { value, ..*cell });
        }
        op.writes.sort_unstable_by_key(|cell| cell.key);
    }
    (initial, values.len(), lanes.len())
}
