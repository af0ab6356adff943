//! Transactions, and their answers.

use std::collections::BTreeSet;

use quorate_model::predicate::Predicate;
use quorate_model::{
    Catalog, Failure, Guarantee, Key, Mutation, Record, Relation, RelationId, Timestamp, limits,
};
use serde::{Deserialize, Serialize};

use crate::failure::dropped;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RowId {
    pub relation: RelationId,
    pub key: Key,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Test {
    Exists(bool),
    /// The row exists, and its value columns pass.
    Matches(Predicate),
    /// Zero means that the row does not exist.
    Stamp(Timestamp),
}

impl Test {
    pub(crate) fn holds(&self, relation: &Relation, row: Option<&Record>) -> Result<bool, Failure> {
        Ok(match (self, row) {
            (Self::Exists(wanted), _) => *wanted == row.is_some(),
            (Self::Stamp(wanted), _) => *wanted == row.map_or(Timestamp::ZERO, Record::stamp),
            (Self::Matches(_), None) => false,
            (Self::Matches(test), Some(row)) => test.matches(&relation.schema.decode_value(row)?),
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Condition {
    pub row: RowId,
    pub test: Test,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Branch {
    /// They see the rows as they were before the transaction.
    pub reads: Vec<RowId>,
    pub writes: Vec<(RelationId, Mutation)>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Transaction {
    pub conditions: Vec<Condition>,
    pub on_success: Branch,
    pub on_failure: Branch,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Committed {
    /// Whether every condition held.
    pub succeeded: bool,
    /// One for each read of the branch that ran.
    pub reads: Vec<Option<Record>>,
    pub stamp: Timestamp,
}

impl Transaction {
    /// A bulk write with no conditions.
    pub fn write(relation: RelationId, mutations: Vec<Mutation>) -> Self {
        let writes = mutations.into_iter().map(|mutation| (relation, mutation)).collect();
        Self { on_success: Branch { reads: Vec::new(), writes }, ..Self::default() }
    }

    /// Refuses a relation that can't be part of a transaction.
    pub fn admit(relation: &Relation) -> Result<(), Failure> {
        match relation.guarantee {
            Guarantee::Serializable => Ok(()),
            other => Err(Failure::bad_input(format!(
                "{} is {other}, so it takes no conditions or transactions: nothing orders its writes \
                 with its reads; use a relation created with the guarantee serializable",
                relation.name
            ))),
        }
    }

    pub(crate) fn branches(&self) -> [&Branch; 2] {
        [&self.on_success, &self.on_failure]
    }

    /// The rows that running it may look at, whichever branch it takes.
    pub(crate) fn examined(&self) -> impl Iterator<Item = &RowId> {
        let reads = self.branches().into_iter().flat_map(|branch| &branch.reads);
        self.conditions.iter().map(|condition| &condition.row).chain(reads)
    }

    pub(crate) fn writes(&self) -> impl Iterator<Item = &(RelationId, Mutation)> {
        self.branches().into_iter().flat_map(|branch| &branch.writes)
    }

    pub(crate) fn check(&self, catalog: &Catalog) -> Result<(), Failure> {
        limits::REQUEST_ROWS.check(self.examined().count() + self.writes().count())?;
        let named = self.examined().map(|row| row.relation);
        for id in named.chain(self.writes().map(|(relation, _)| *relation)) {
            Self::admit(find(catalog, id)?)?;
        }
        for Branch { writes, .. } in self.branches().into_iter().filter(|own| own.writes.len() > 1)
        {
            let mut seen = BTreeSet::new();
            if let Some((id, row)) = writes.iter().find(|(id, row)| !seen.insert((id, &row.key))) {
                return Err(Failure::bad_input(format!(
                    "the key {} is written twice in one request; send one row for it",
                    find(catalog, *id)?.schema.show_key(&row.key)
                )));
            }
        }
        Ok(())
    }
}

pub(crate) fn find(catalog: &Catalog, id: RelationId) -> Result<&Relation, Failure> {
    catalog.by_id(id).map(|relation| &**relation).ok_or_else(dropped)
}
