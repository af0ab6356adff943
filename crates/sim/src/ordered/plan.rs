//! The transactions that clients send.

use std::sync::Arc;

use quorate_consensus::{Branch, Condition, Edit, RowId, Test, Transaction};
use quorate_model::predicate::Predicate;
use quorate_model::{Lifetime, Mutation, Relation, Update, UpdateSpec, Value};

use super::record::name;
use crate::world::{key, put};

#[derive(Clone)]
pub(super) struct Cell {
    pub relation: Arc<Relation>,
    pub key: i64,
}

impl Cell {
    pub fn name(&self) -> String {
        name(&self.relation, self.key)
    }

    pub fn id(&self) -> RowId {
        RowId { relation: self.relation.id, key: key(&self.relation, self.key) }
    }

    fn column(&self, number: i64) -> Vec<(String, Value)> {
        vec![(self.relation.schema.value[0].name.clone(), Value::Int(number))]
    }

    fn update(&self, spec: UpdateSpec) -> (RowId, Edit) {
        (self.id(), Edit::Update(Update::new(&self.relation, spec).expect("the update is sound")))
    }

    pub fn increment(&self, addend: i64) -> Transaction {
        let edits =
            vec![self.update(UpdateSpec { add: self.column(addend), ..Default::default() })];
        Transaction { on_success: Branch { edits, ..Branch::default() }, ..Transaction::default() }
    }

    fn holds(&self, value: Option<i64>) -> Condition {
        let columns = &self.relation.schema.value;
        let test = value.map_or(Test::Exists(false), |value| {
            let text = format!("{} = ?", columns[0].name);
            let equals = Predicate::parse(&text, vec![Value::Int(value)], columns, &[]);
            Test::Matches(equals.expect("the test is well formed"))
        });
        Condition { row: self.id(), test }
    }
}

/// `None` is no row.
pub(super) type Cells = Vec<(Cell, Option<i64>)>;

/// A transaction that tests rows for values, and reads those rows in either branch.
pub(super) struct Plan {
    pub expects: Cells,
    pub on_success: Cells,
    pub on_failure: Cells,
    pub lifetime: Lifetime,
    /// It writes by updates. Where it knows what a row holds, it adds the difference.
    pub updates: bool,
}

impl Plan {
    pub fn transaction(&self) -> Transaction {
        Transaction {
            conditions: self.expects.iter().map(|(cell, value)| cell.holds(*value)).collect(),
            on_success: self.branch(&self.on_success, &self.expects),
            on_failure: self.branch(&self.on_failure, &Cells::new()),
        }
    }

    fn branch(&self, writes: &Cells, known: &Cells) -> Branch {
        let reads = self.expects.iter().map(|(cell, _)| cell.id()).collect();
        let mut branch = Branch { reads, ..Branch::default() };
        for (cell @ Cell { relation, key }, value) in writes {
            match *value {
                Some(value) if self.updates => {
                    let mut spec =
                        UpdateSpec { lifetime: Some(self.lifetime), ..Default::default() };
                    match known.iter().find(|(own, _)| own.id() == cell.id()) {
                        Some((_, held)) => spec.add = cell.column(value - held.unwrap_or(0)),
                        None => spec.set = cell.column(value),
                    }
                    branch.edits.push(cell.update(spec));
                }
                Some(value) => {
                    branch.writes.push((relation.id, put(relation, *key, value, self.lifetime)))
                }
                None => branch.writes.push((relation.id, Mutation::delete(cell.id().key))),
            }
        }
        branch
    }
}
