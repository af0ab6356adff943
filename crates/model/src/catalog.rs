//! The relations of a cluster.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::failure::excerpt;
use crate::{Failure, Layout, Reason, Relation, RelationId, RelationSpec, limits, suggest};

/// Every change raises the version, and all data centres see the same changes in the same order.
/// So of two copies, the one with the greater version is the later.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    version: u32,
    relations: BTreeMap<RelationId, Arc<Relation>>,
    names: BTreeMap<String, RelationId>,
}

impl Catalog {
    pub fn version(&self) -> u32 {
        self.version
    }

    pub fn relations(&self) -> impl Iterator<Item = &Arc<Relation>> {
        self.names.values().map(|id| &self.relations[id])
    }

    pub fn by_id(&self, id: RelationId) -> Option<&Arc<Relation>> {
        self.relations.get(&id)
    }

    /// Whether the relation is gone for good, rather than too new for this copy.
    pub fn has_dropped(&self, id: RelationId) -> bool {
        (1..=self.version).contains(&id.0) && !self.relations.contains_key(&id)
    }

    pub fn find(&self, name: &str) -> Result<&Arc<Relation>, Failure> {
        self.names.get(name).map(|id| &self.relations[id]).ok_or_else(|| {
            let hint = suggest(name, self.names.keys().map(String::as_str));
            Failure::new(
                Reason::UnknownRelation,
                format!("no relation is named {}; {hint}", excerpt(name)),
            )
        })
    }

    pub fn create(
        &mut self,
        spec: &RelationSpec,
        layout: &Layout,
    ) -> Result<Arc<Relation>, Failure> {
        let relation = Arc::new(Relation::new(RelationId(self.version + 1), spec, layout)?);
        if self.names.contains_key(&spec.name) {
            return Err(Failure::new(
                Reason::AlreadyExists,
                format!("relation {} already exists", spec.name),
            ));
        }
        limits::RELATIONS.check(self.relations.len() + 1)?;
        self.version += 1;
        self.names.insert(spec.name.clone(), relation.id);
        self.relations.insert(relation.id, Arc::clone(&relation));
        Ok(relation)
    }

    pub fn remove(&mut self, name: &str) -> Result<Arc<Relation>, Failure> {
        let relation = Arc::clone(self.find(name)?);
        self.version += 1;
        self.names.remove(name);
        self.relations.remove(&relation.id);
        Ok(relation)
    }
}
