//! Finding the relation that a request means.

use std::sync::Arc;

use quorate_model::{Failure, Guarantee, Reason, Relation, RelationId};
use tokio::time::Instant;

use super::Home;

/// A relation as its caller knows it. An id or a version of zero stands for any.
#[derive(Clone, Copy)]
pub(super) struct Named<'a> {
    pub name: &'a str,
    pub id: u32,
    pub version: u32,
}

/// For any of the messages that have these three fields.
macro_rules! named {
    ($request:expr) => {
        $crate::service::named::Named {
            name: &$request.relation,
            id: $request.relation_id,
            version: $request.schema_version,
        }
    };
}
pub(super) use named;

impl Named<'_> {
    fn check(self, relation: &Relation) -> Result<(), Failure> {
        let (Self { name, id, version }, now) = (self, relation.schema.version);
        if ![0, relation.id.0].contains(&id) {
            return Err(relation_changed(name));
        }
        let (reason, why) = match version {
            0 => return Ok(()),
            _ if version == now => return Ok(()),
            _ if version < now => (
                Reason::RelationChanged,
                "has been altered since it was described; describe it again",
            ),
            _ => (
                Reason::NotReady,
                "has a version that this server has not heard of yet; try another",
            ),
        };
        Err(Failure::new(reason, format!("{name} {why}")))
    }
}

pub(super) fn relation_changed(name: &str) -> Failure {
    Failure::new(
        Reason::RelationChanged,
        format!("{name} has been dropped and created again, perhaps with other columns"),
    )
}

impl Home {
    pub(super) async fn named(
        &self,
        named: Named<'_>,
        deadline: Instant,
    ) -> Result<Arc<Relation>, Failure> {
        if let Some(relation) = self.known(named) {
            return Ok(relation);
        }
        Box::pin(self.server.catalog.catch_up(deadline)).await;
        let catalog = self.server.catalog.current();
        if catalog.by_id(RelationId(named.id)).is_some_and(|own| own.name != named.name) {
            let why = format!(
                "the relation that the request means is not named {} any more",
                named.name.escape_debug().take(128).collect::<String>()
            );
            return Err(Failure::new(Reason::RelationChanged, why));
        }
        let relation = catalog.find(named.name).cloned()?;
        named.check(&relation).map(|()| relation)
    }

    /// The relation that has a name, by the latest catalog that any peer is known to have.
    pub async fn relation(&self, name: &str, deadline: Instant) -> Result<Arc<Relation>, Failure> {
        self.server.catalog.catch_up(deadline).await;
        self.server.catalog.current().find(name).cloned()
    }

    pub(super) fn known(&self, named: Named<'_>) -> Option<Arc<Relation>> {
        let catalog = self.server.catalog.current();
        catalog.find(named.name).ok().filter(|found| named.check(found).is_ok()).cloned()
    }

    /// The relation, if a request needs neither a later catalog nor consensus for it.
    pub(super) fn leaderless(&self, named: Named<'_>) -> Option<Arc<Relation>> {
        self.known(named).filter(|relation| relation.guarantee != Guarantee::Serializable)
    }
}
