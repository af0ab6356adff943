//! The catalog's calls, and the descriptions that the client remembers.

use std::sync::Arc;
use std::time::Duration;

use quorate_wire::v1;
use tokio::time::Instant;

use crate::transport::Repeat;
use crate::{Client, Error, ErrorKind, Reason, Relation, RelationSpec, Result};

/// How long a client that has left its first home goes by the default policies that it knows.
const POLICY_AGE: Duration = Duration::from_secs(2);

/// A change to the relations or the tokens, which is final.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CatalogChange {
    /// The data centres that have not confirmed it. Until one learns of the change, it may accept a
    /// revoked token, serve a dropped relation's rows, and acknowledge writes that are then lost.
    pub unconfirmed_dcs: Vec<String>,
}

impl Client {
    /// Every relation, by name.
    pub async fn relations(&self) -> Result<Vec<Relation>> {
        let deadline = self.deadline(None);
        let list = self.unary(Repeat::Read, deadline, |home| {
            let (mut catalog, request) =
                (home.catalog(), home.request(v1::ListRelationsRequest {}, deadline));
            async move { catalog.list_relations(request).await }
        });
        list.await?.relations.into_iter().map(Relation::from_wire).collect()
    }

    /// The relation `name`, as the home has it now.
    pub async fn relation(&self, name: &str) -> Result<Relation> {
        self.describe(name, self.deadline(None)).await.map(Arc::unwrap_or_clone)
    }

    /// Creates a relation. It needs a majority of the data centres.
    pub async fn create_relation(&self, spec: &RelationSpec) -> Result<Relation> {
        let message = v1::CreateRelationRequest { relation: Some(spec.to_wire()?) };
        let deadline = self.deadline(None);
        let created = self.unary(Repeat::OnlyIfNotApplied, deadline, |home| {
            let (mut catalog, request) = (home.catalog(), home.request(message.clone(), deadline));
            async move { catalog.create_relation(request).await }
        });
        self.remember(created.await?).map(Arc::unwrap_or_clone)
    }

    /// Removes a relation and all its rows. It needs a majority of the data centres.
    pub async fn drop_relation(&self, name: &str) -> Result<()> {
        self.drop_relation_reporting(name).await.map(drop)
    }

    /// As [`drop_relation`](Self::drop_relation), and says who has not confirmed the drop.
    pub async fn drop_relation_reporting(&self, name: &str) -> Result<CatalogChange> {
        let deadline = self.deadline(None);
        let dropped = self.unary(Repeat::OnlyIfNotApplied, deadline, |home| {
            let message = v1::DropRelationRequest { name: name.to_owned() };
            let (mut catalog, request) = (home.catalog(), home.request(message, deadline));
            async move { catalog.drop_relation(request).await }
        });
        let dropped = dropped.await;
        self.0.relations.write().remove(name);
        Ok(CatalogChange { unconfirmed_dcs: dropped?.unconfirmed_dcs })
    }

    /// Gives each name to the relation beside it, all at once or not at all. A relation that had the
    /// name is dropped, and the tokens' rights to it pass to its replacement.
    ///
    /// It needs a majority of the data centres, and is safe to call again after an unknown outcome.
    pub async fn replace_relations(
        &self,
        replacements: &[(&str, &Relation)],
    ) -> Result<CatalogChange> {
        let to_wire = |&(name, relation): &(&str, &Relation)| v1::Replacement {
            name: name.to_owned(),
            relation_id: relation.id,
        };
        let message = v1::ReplaceRelationsRequest {
            replacements: replacements.iter().map(to_wire).collect(),
        };
        let deadline = self.deadline(None);
        let replaced = self.unary(Repeat::OnlyIfNotApplied, deadline, |home| {
            let (mut catalog, request) = (home.catalog(), home.request(message.clone(), deadline));
            async move { catalog.replace_relations(request).await }
        });
        let replaced = replaced.await;
        for &(name, relation) in replacements {
            let mut known = self.0.relations.write();
            known.remove(name);
            known.remove(&relation.name);
        }
        Ok(CatalogChange { unconfirmed_dcs: replaced?.unconfirmed_dcs })
    }

    pub(crate) async fn describe(&self, name: &str, deadline: Instant) -> Result<Arc<Relation>> {
        self.remember(self.describe_on_wire(name, deadline).await?)
    }

    pub(crate) async fn describe_on_wire(
        &self,
        name: &str,
        deadline: Instant,
    ) -> Result<v1::Relation> {
        let described = self.unary(Repeat::Read, deadline, |home| {
            let message = v1::DescribeRelationRequest { name: name.to_owned() };
            let (mut catalog, request) = (home.catalog(), home.request(message, deadline));
            async move { catalog.describe_relation(request).await }
        });
        described.await
    }

    pub(crate) fn remember(&self, wire: v1::Relation) -> Result<Arc<Relation>> {
        let relation = Arc::new(Relation::from_wire(wire)?);
        self.0
            .relations
            .write()
            .insert(relation.name.clone(), (Arc::clone(&relation), Instant::now()));
        Ok(relation)
    }

    /// A description that may be out of date, so a request that relies on it must carry its id.
    pub(crate) async fn known_relation(
        &self,
        name: &str,
        deadline: Instant,
    ) -> Result<Arc<Relation>> {
        let known = self.0.relations.read().get(name).map(|known| Arc::clone(&known.0));
        match known {
            Some(relation) => Ok(relation),
            None => Box::pin(self.describe(name, deadline)).await,
        }
    }

    /// A description whose policies are recent. One caller asks again, and the others don't wait for it.
    pub(crate) async fn recent_relation(
        &self,
        name: &str,
        deadline: Instant,
    ) -> Result<Arc<Relation>> {
        let is_due = self.0.relations.write().get_mut(name).is_some_and(|(_, asked)| {
            let is_due = asked.elapsed() > POLICY_AGE;
            if is_due {
                *asked = Instant::now();
            }
            is_due
        });
        if is_due {
            Box::pin(self.describe(name, deadline)).await
        } else {
            self.known_relation(name, deadline).await
        }
    }

    /// Runs `attempt` with the description of `name`, and again for as long as a newer one may explain
    /// why it was refused.
    pub(crate) async fn with_relation<T, F: Future<Output = Result<T>>>(
        &self,
        name: &str,
        deadline: Instant,
        mut attempt: impl FnMut(Arc<Relation>) -> F,
    ) -> Result<T> {
        let mut known = self.known_relation(name, deadline).await?;
        loop {
            match attempt(Arc::clone(&known)).await {
                Err(error) => {
                    known = Box::pin(self.newer_relation(&known, error, deadline)).await?
                }
                answer => return answer,
            }
        }
    }

    /// A later description than `known`, if that may explain `error`. Otherwise it fails with that.
    pub(crate) async fn newer_relation(
        &self,
        known: &Relation,
        error: Error,
        deadline: Instant,
    ) -> Result<Arc<Relation>> {
        if !self.forget_if_stale(&known.name, &error) {
            return Err(error);
        }
        let now = self.describe(&known.name, deadline).await?;
        if now.differs_from(known) { Ok(now) } else { Err(error) }
    }

    /// A description of the very relation that the caller means, if `id` is not zero.
    pub(crate) async fn meant_relation(
        &self,
        name: &str,
        id: u32,
        deadline: Instant,
    ) -> Result<Arc<Relation>> {
        let known = self.known_relation(name, deadline).await?;
        if known.check_id(id).is_ok() {
            return Ok(known);
        }
        let now = Box::pin(self.describe(name, deadline)).await?;
        now.check_id(id).map(|()| now)
    }

    /// Forgets the description of `name` if `error` may be due to its being out of date, and says
    /// whether the request can be shaped and sent again.
    pub(crate) fn forget_if_stale(&self, name: &str, error: &Error) -> bool {
        let stale = error.kind() == ErrorKind::BadInput && error.reason() != Reason::LimitExceeded;
        if stale {
            self.0.relations.write().remove(name);
        }
        stale
    }
}
