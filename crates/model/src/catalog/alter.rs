//! Altering a relation: its columns, its name and its policies, in one version of the catalog.
//!
//! A linearizable relation's old and new policies may miss each other. So until every shard has been
//! through a move, requests meet both. The move's fence stops the homes that know only the old ones,
//! and its pulls bring what they wrote to every copy.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Catalog;
use crate::layout::check_name;
use crate::{ColumnChanges, Failure, Guarantee, Layout, Policy, Reason, Relation};

/// How many pairs of policies a linearizable relation may have left behind, and still have to meet.
const MOST_FORMER_POLICIES: usize = 4;

/// What is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alteration {
    pub relation: String,
    pub columns: ColumnChanges,
    pub name: Option<String>,
    pub read: Option<Policy>,
    pub write: Option<Policy>,
}

impl Catalog {
    /// After a failure the catalog must be thrown away.
    pub fn alter(
        &mut self,
        change: &Alteration,
        layout: &Layout,
    ) -> Result<Arc<Relation>, Failure> {
        let mut relation = Relation::clone(self.find(&change.relation)?);
        let (name, has_columns) =
            (change.name.as_ref(), change.columns != ColumnChanges::default());
        if change.read.is_some() || change.write.is_some() {
            self.set_policies(&mut relation, change.read.as_ref(), change.write.as_ref())?;
            relation.check_guarantee(layout)?;
        } else if name.is_none() && !has_columns {
            return Err(Failure::bad_input(
                "the alteration changes nothing; name a column, a policy or a new name",
            ));
        }
        relation.schema.alter(&change.columns)?;
        let name = name.filter(|name| **name != relation.name);
        if let Some(name) = name {
            self.rename(&mut relation, name)?;
        }
        relation.schema.version += u32::from(has_columns || name.is_some());

        let relation = Arc::new(relation);
        self.version += 1;
        self.relations.insert(relation.id, Arc::clone(&relation));
        Ok(relation)
    }

    fn rename(&mut self, relation: &mut Relation, name: &str) -> Result<(), Failure> {
        check_name("relation", name)?;
        if self.names.insert(name.to_owned(), relation.id).is_some() {
            let why = format!("relation {name} already exists; drop or rename that one first");
            return Err(Failure::new(Reason::AlreadyExists, why));
        }
        self.names.remove(&std::mem::replace(&mut relation.name, name.to_owned()));
        Self::check_counts(self.names.keys())
    }

    pub(super) fn set_policies(
        &mut self,
        relation: &mut Relation,
        read: Option<&Policy>,
        write: Option<&Policy>,
    ) -> Result<(), Failure> {
        let former = (relation.read.clone(), relation.write.clone());
        let new = (read.unwrap_or(&former.0).clone(), write.unwrap_or(&former.1).clone());
        if relation.guarantee == Guarantee::Linearizable && new != former {
            self.cluster_mut()?;
            if relation.placement.former_policies().len() >= MOST_FORMER_POLICIES {
                return Err(Failure::bad_input(format!(
                    "the policies of {} are still changing; try again after `kvctl layout wait`",
                    relation.name
                )));
            }
            relation.placement.leave_policies(former);
        }
        (relation.read, relation.write) = new;
        Ok(())
    }
}
