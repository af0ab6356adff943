//! Transactions, and their answers.

use std::collections::BTreeSet;

use quorate_model::predicate::Predicate;
use quorate_model::{
    Catalog, Failure, Guarantee, Key, Mutation, Reason, Record, Relation, RelationId, Timestamp,
    Update, limits,
};
use quorate_storage::encode;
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
            (Self::Matches(test), _)
                if relation.schema.is_altered()
                    && test.tests_any(|place| relation.schema.check_live(place).is_err()) =>
            {
                return Err(Failure::new(
                    Reason::RelationChanged,
                    "a column that a condition tests has just been dropped",
                ));
            }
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

/// A write that the leader works out from the row as it is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Edit {
    Update(Update),
    /// Deletes the row if it still has this stamp.
    DeleteVersion(Timestamp),
}

impl Edit {
    pub(crate) fn mutation(
        &self,
        relation: &Relation,
        key: &Key,
        row: Option<&Record>,
        index: u64,
    ) -> Result<Option<Mutation>, Failure> {
        match self {
            Self::Update(update) => update.apply(relation, key.clone(), row, index).map(Some),
            Self::DeleteVersion(stamp) => {
                Ok(row.filter(|row| row.stamp() == *stamp).map(|_| Mutation::delete(key.clone())))
            }
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Branch {
    /// They see the rows as they were before the transaction.
    pub reads: Vec<RowId>,
    pub writes: Vec<(RelationId, Mutation)>,
    pub edits: Vec<(RowId, Edit)>,
}

/// A row that a branch may write.
pub(crate) struct Target<'a> {
    pub relation: RelationId,
    pub key: &'a Key,
    pub is_delete: bool,
}

impl Branch {
    fn targets(&self) -> impl Iterator<Item = Target<'_>> {
        let writes = self.writes.iter().map(|(relation, row)| Target {
            relation: *relation,
            key: &row.key,
            is_delete: row.is_delete(),
        });
        writes.chain(self.edits.iter().map(|(RowId { relation, key }, edit)| Target {
            relation: *relation,
            key,
            is_delete: matches!(edit, Edit::DeleteVersion(_)),
        }))
    }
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
    /// Of the branch that ran: what each read found, and then what each edit wrote.
    pub reads: Vec<Option<Record>>,
    /// The relation of each of those, whose name may be another's by a retry. A receipt of format 1 has none.
    pub relations: Vec<RelationId>,
    pub stamp: Timestamp,
}

impl Transaction {
    /// A bulk write with no conditions.
    pub fn write(relation: RelationId, mutations: Vec<Mutation>) -> Self {
        let writes = mutations.into_iter().map(|mutation| (relation, mutation)).collect();
        Self { on_success: Branch { writes, ..Branch::default() }, ..Self::default() }
    }

    /// Refuses a relation that can't be part of a transaction.
    pub fn admit(relation: &Relation) -> Result<(), Failure> {
        match relation.guarantee {
            Guarantee::Serializable => Ok(()),
            other => Err(Failure::bad_input(format!(
                "{} is {other}, so it takes no conditions, updates or transactions: nothing orders its writes \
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
        let reads = self
            .branches()
            .into_iter()
            .flat_map(|branch| branch.reads.iter().chain(branch.edits.iter().map(|(row, _)| row)));
        self.conditions.iter().map(|condition| &condition.row).chain(reads)
    }

    pub(crate) fn most_rows_answered(&self) -> usize {
        let [held, not] = self.branches().map(|branch| {
            let updates = branch.edits.iter().filter(|(_, edit)| matches!(edit, Edit::Update(_)));
            branch.reads.len() + updates.count()
        });
        held.max(not)
    }

    pub(crate) fn targets(&self) -> impl Iterator<Item = Target<'_>> {
        self.branches().into_iter().flat_map(Branch::targets)
    }

    /// What its fingerprint is taken of. For one without edits, that is a format of every release.
    pub(crate) fn identity(&self) -> Vec<u8> {
        let [held, not] = self.branches();
        let mut identity =
            encode(&(&self.conditions, &held.reads, &held.writes, &not.reads, &not.writes)).into();
        if !(held.edits.is_empty() && not.edits.is_empty()) {
            Vec::extend_from_slice(&mut identity, &encode(&(&held.edits, &not.edits)));
        }
        identity
    }

    pub(crate) fn check(&self, catalog: &Catalog) -> Result<(), Failure> {
        let writes: usize = self.branches().iter().map(|branch| branch.writes.len()).sum();
        limits::REQUEST_ROWS.check(self.examined().count() + writes)?;
        let named = self.examined().map(|row| row.relation);
        for id in named.chain(self.targets().map(|row| row.relation)) {
            Self::admit(find(catalog, id)?)?;
        }
        for branch in self.branches().into_iter().filter(|own| own.targets().nth(1).is_some()) {
            let mut seen = BTreeSet::new();
            if let Some(row) = branch.targets().find(|row| !seen.insert((row.relation, row.key))) {
                return Err(Failure::bad_input(format!(
                    "the key {} is written twice in one request; send one row for it",
                    find(catalog, row.relation)?.schema.show_key(row.key)
                )));
            }
        }
        Ok(())
    }
}

pub(crate) fn find(catalog: &Catalog, id: RelationId) -> Result<&Relation, Failure> {
    catalog.by_id(id).map(|relation| &**relation).ok_or_else(dropped)
}
