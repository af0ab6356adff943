//! Altering a relation's columns, name and policies.

use std::sync::Arc;

use quorate_wire::v1;

use crate::transport::Repeat;
use crate::{CatalogChange, Client, Column, ColumnType, Error, Policy, Relation, Result};

impl Client {
    /// Alters a relation while it is in use, all at once. It rewrites no row, so it takes as long for a
    /// large relation as for an empty one. It needs a majority of the voters.
    pub async fn alter_relation(&self, alteration: &Alteration) -> Result<Altered> {
        let altered = self.send_alteration(alteration.0.clone(), Repeat::OnlyIfNotApplied).await;
        self.0.relations.write().remove(&alteration.0.name);
        let (relation, unconfirmed_dcs) = altered?;
        let relation = Arc::unwrap_or_clone(self.remember(relation)?);
        Ok(Altered { relation, change: CatalogChange { unconfirmed_dcs } })
    }

    /// Checks an alteration, and gives the relation as it would be. It changes nothing.
    pub async fn plan_alteration(&self, alteration: &Alteration) -> Result<Relation> {
        let message = v1::AlterRelationRequest { dry_run: true, ..alteration.0.clone() };
        Relation::from_wire(self.send_alteration(message, Repeat::Read).await?.0)
    }

    async fn send_alteration(
        &self,
        message: v1::AlterRelationRequest,
        repeat: Repeat,
    ) -> Result<(v1::Relation, Vec<String>)> {
        let deadline = self.deadline(None);
        let altered = self.unary(repeat, deadline, |home| {
            let (mut catalog, request) = (home.catalog(), home.request(message.clone(), deadline));
            async move { catalog.alter_relation(request).await }
        });
        let v1::AlterRelationResponse { relation, unconfirmed_dcs } = altered.await?;
        Ok((relation.ok_or_else(Error::unexpected_answer)?, unconfirmed_dcs))
    }
}

/// What to change in a relation. Only value columns can be altered, and they go by the names from before.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Alteration(v1::AlterRelationRequest);

/// An alteration that has been made.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Altered {
    /// The relation as it now is.
    pub relation: Relation,
    /// Who may still go by the relation as it was.
    pub change: CatalogChange,
}

impl Alteration {
    /// One that changes nothing yet.
    pub fn of(relation: impl Into<String>) -> Self {
        Self(v1::AlterRelationRequest { name: relation.into(), ..Default::default() })
    }

    /// Adds a column after the others. It is null in older rows.
    pub fn add_column(mut self, name: impl Into<String>, kind: ColumnType) -> Self {
        self.0.add.push(Column::new(name, kind).to_wire());
        self
    }

    /// Drops a column. Its values never show again, not even in a later column of that name.
    pub fn drop_column(mut self, name: impl Into<String>) -> Self {
        self.0.drop.push(name.into());
        self
    }

    /// Renames a column.
    pub fn rename_column(mut self, from: impl Into<String>, to: impl Into<String>) -> Self {
        self.0.rename.push(v1::Renaming { from: from.into(), to: to.into() });
        self
    }

    /// Renames the relation. Tokens keep their rights to it.
    pub fn rename(mut self, name: impl Into<String>) -> Self {
        self.0.new_name = name.into();
        self
    }

    /// Changes the default policies that are not `None`. Those of a linearizable relation change through a
    /// move, until whose end requests meet both the old and the new.
    pub fn policies(mut self, read: Option<&Policy>, write: Option<&Policy>) -> Self {
        [self.0.read_policy, self.0.write_policy] =
            [read, write].map(|own| own.map(Policy::to_string).unwrap_or_default());
        self
    }
}
