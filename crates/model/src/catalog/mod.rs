//! The relations, the tokens and the servers of a cluster.

mod alter;
mod encoding;
mod layout_change;
mod layout_step;
mod tokens;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::alter::Alteration;
pub(crate) use self::encoding::next_field;
pub use self::layout_change::{LayoutChange, PlacementChange};
pub use self::layout_step::LayoutStep;
use crate::failure::excerpt;
use crate::layout::check_name;
use crate::{
    Failure, Layout, RECEIPTS, Reason, Relation, RelationId, RelationSpec, Token, limits, suggest,
    voters,
};

/// Room to replace every relation at once, and for what other restores have left.
const RESTORE_RELATIONS: usize = limits::RELATIONS.max + 100;

/// Every change raises the version, and all data centres see the same changes in the same order.
/// So of two copies, the one with the greater version is the later.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Catalog {
    version: u32,
    relations: BTreeMap<RelationId, Arc<Relation>>,
    names: BTreeMap<String, RelationId>,
    /// By [`TokenSpec::sha256`](crate::TokenSpec::sha256).
    tokens: BTreeMap<String, Arc<Token>>,
    /// From feature level 2.
    #[serde(default)]
    cluster: Option<Cluster>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Cluster {
    layout: Layout,
    receipts: Arc<Relation>,
    /// No move begins, and none copies.
    paused: bool,
}

impl Catalog {
    /// The greatest feature level that this release can read.
    pub const LATEST_LEVEL: u32 = 2;
    /// Starts the names of the relations that a restore makes for its own use. They are counted
    /// apart from the others, so that a cluster at its limit can be restored too.
    pub const RESTORE_PREFIX: &str = "unfinished_restore_";

    pub fn version(&self) -> u32 {
        self.version
    }

    /// The feature level: what a server must understand to read this catalog, and to serve by it.
    pub fn level(&self) -> u32 {
        if self.cluster.is_some() { 2 } else { 1 }
    }

    /// The servers and their addresses.
    pub fn layout(&self) -> Option<&Layout> {
        self.cluster.as_ref().map(|cluster| &cluster.layout)
    }

    pub fn receipts(&self) -> Option<&Arc<Relation>> {
        self.cluster.as_ref().map(|cluster| &cluster.receipts)
    }

    pub fn moves_are_paused(&self) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| cluster.paused)
    }

    /// All that has a placement here: the relations, and the receipts.
    pub fn all_placed(&self) -> impl Iterator<Item = &Arc<Relation>> {
        self.relations().chain(self.receipts())
    }

    pub fn placed(&self, id: RelationId) -> Option<&Arc<Relation>> {
        if id == RECEIPTS { self.receipts() } else { self.by_id(id) }
    }

    /// The same at the latest level, for a cluster that forms with it.
    #[must_use]
    pub fn founded(&self, layout: &Layout) -> Self {
        self.with_layout(layout, voters::first(layout).len())
    }

    fn with_layout(&self, layout: &Layout, voters: usize) -> Self {
        let (receipts, layout) = (Arc::new(Relation::receipts(layout, voters)), layout.clone());
        Self { cluster: Some(Cluster { layout, receipts, paused: false }), ..self.clone() }
    }

    /// Takes it to the latest level. Every server must be able to read that.
    pub fn raise_level(&mut self, layout: &Layout) {
        if self.level() < Self::LATEST_LEVEL {
            // At level 1 every server votes.
            let raised = self.with_layout(layout, layout.servers().count());
            *self = Self { version: self.version + 1, ..raised };
        }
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
        Self::check_counts(self.names.keys().chain([&spec.name]))?;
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
        for token in self.tokens.values_mut().map(Arc::make_mut) {
            token.read.remove(&relation.id);
            token.write.remove(&relation.id);
        }
        Ok(relation)
    }

    /// Gives each name to the relation with the id beside it, all in one version. A relation that
    /// had the name is removed, and the rights to it pass on. Doing it twice does no more.
    pub fn replace(&mut self, replacements: &[(String, RelationId)]) -> Result<(), Failure> {
        limits::RELATIONS.check(replacements.len())?;
        let (mut names, mut ids) = (BTreeSet::new(), BTreeSet::new());
        for (name, id) in replacements {
            check_name("relation", name)?;
            if !names.insert(name) || !ids.insert(id) {
                return Err(Failure::bad_input(format!(
                    "{name}, or its replacement, is listed twice; list each once"
                )));
            }
        }

        let mut next = Self { version: self.version + 1, ..self.clone() };
        replacements.iter().try_for_each(|(name, id)| next.give_name(name, *id))?;
        Self::check_counts(next.names.keys())?;
        *self = next;
        Ok(())
    }

    fn give_name(&mut self, name: &str, id: RelationId) -> Result<(), Failure> {
        let relation = self.relations.get_mut(&id).map(Arc::make_mut).ok_or_else(|| {
            Failure::new(
                Reason::UnknownRelation,
                format!("no relation has the id {}, so nothing can replace {name}", id.0),
            )
        })?;
        self.names.remove(&std::mem::replace(&mut relation.name, name.to_owned()));
        let Some(replaced) = self.names.insert(name.to_owned(), id) else { return Ok(()) };

        self.relations.remove(&replaced);
        for token in self.tokens.values_mut().map(Arc::make_mut) {
            for rights in [&mut token.read, &mut token.write] {
                if rights.remove(&replaced) {
                    rights.insert(id);
                }
            }
        }
        Ok(())
    }

    fn check_counts<'a>(names: impl Iterator<Item = &'a String>) -> Result<(), Failure> {
        let prefix = Self::RESTORE_PREFIX;
        let (of_restores, others): (Vec<_>, Vec<_>) =
            names.partition(|name| name.starts_with(prefix));
        if of_restores.len() > RESTORE_RELATIONS {
            return Err(Failure::new(
                Reason::LimitExceeded,
                format!(
                    "the limit on relations named {prefix}... is {RESTORE_RELATIONS}; drop those that no restore is using"
                ),
            ));
        }
        limits::RELATIONS.check(others.len())
    }
}
