//! Changes to the catalog.
//!
//! The leader makes a change to its own copy and logs the catalog that results. So a new kind of
//! change needs only a variant here, and is no part of any stored format.

use std::sync::Arc;

use quorate_model::{
    Alteration, Catalog, Failure, Layout, LayoutChange, LayoutStep, Relation, RelationId,
    RelationSpec, RightsChange, TokenSpec, limits,
};
use quorate_storage::encoded_size;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    CreateRelation(Box<RelationSpec>),
    DropRelation(String),
    CreateToken(Box<TokenSpec>),
    RevokeToken(String),
    /// See [`Catalog::replace`].
    ReplaceRelations(Vec<(String, RelationId)>),
    /// Only once every server can read the latest feature level.
    RaiseLevel,
    Layout(LayoutChange),
    /// Only from the leader, which has seen that they may be taken.
    LayoutSteps(Vec<LayoutStep>),
    AlterRelation(Box<Alteration>),
    AlterToken(Box<RightsChange>),
}

/// The relation that a change made, altered or removed, if it is about one.
pub(crate) type Changed = Result<Option<Arc<Relation>>, Failure>;

impl Change {
    /// `layout` is for a catalog that has none. After a failure the catalog must be thrown away.
    pub(crate) fn apply(&self, catalog: &mut Catalog, layout: &Layout) -> Changed {
        let own = catalog.layout().cloned();
        let relation = match self {
            Self::CreateRelation(spec) => {
                Some(catalog.create(spec, own.as_ref().unwrap_or(layout))?)
            }
            Self::AlterRelation(change) => {
                Some(catalog.alter(change, own.as_ref().unwrap_or(layout))?)
            }
            Self::AlterToken(change) => catalog.alter_token(change).map(|()| None)?,
            Self::DropRelation(name) => Some(catalog.remove(name)?),
            Self::CreateToken(spec) => catalog.create_token(spec).map(|()| None)?,
            Self::RevokeToken(name) => catalog.revoke_token(name).map(|()| None)?,
            Self::ReplaceRelations(replacements) => catalog.replace(replacements).map(|()| None)?,
            Self::Layout(change) => catalog.change_layout(change).map(|()| None)?,
            Self::LayoutSteps(steps) => catalog.take_steps(steps).map(|()| None)?,
            Self::RaiseLevel => {
                catalog.raise_level(layout);
                None
            }
        };
        limits::CATALOG_BYTES.check(encoded_size(catalog) as usize)?;
        Ok(relation)
    }
}
