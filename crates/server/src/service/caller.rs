//! Who makes a call, and what they may do.

use std::sync::Arc;
use std::time::Duration;

use quorate_model::{Catalog, Failure, Reason, Relation, RelationId, Right, Token};
use quorate_replication::{Server, TraceId};

use crate::listen::Connection;

const REVOCATION_POLL: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(super) struct Caller {
    pub connection: Arc<Connection>,
    pub trace_id: TraceId,
    /// None in a cluster without TLS, where anyone may do anything.
    pub token_sha256: Option<String>,
}

pub(super) fn unauthenticated() -> Failure {
    Failure::new(
        Reason::Unauthenticated,
        "the token is not valid: it was mistyped or revoked, or is another cluster's",
    )
}

impl Caller {
    /// None if it may do anything. It is looked up for each request, so that a revocation reaches
    /// the streams that are open.
    pub fn narrow_token<'a>(&self, catalog: &'a Catalog) -> Result<Option<&'a Token>, Failure> {
        let Some(sha256) = &self.token_sha256 else { return Ok(None) };
        let token = catalog.token(sha256).ok_or_else(unauthenticated)?;
        Ok((!token.admin).then_some(token))
    }

    pub fn check_admin(&self, catalog: &Catalog) -> Result<(), Failure> {
        self.narrow_token(catalog)?.map_or(Ok(()), |token| {
            Err(Failure::new(
                Reason::Denied,
                format!("this needs an admin token, and {} is not one", token.name),
            ))
        })
    }

    /// Checks a right, and pins the request to the relation that was checked by setting its `id`.
    pub fn check(
        &self,
        catalog: &Catalog,
        right: Right,
        name: &str,
        id: &mut u32,
    ) -> Result<(), Failure> {
        let Some(token) = self.narrow_token(catalog)? else { return Ok(()) };
        // A retry by its relation's former name may yet get its first answer.
        if token.allows(right, RelationId(*id)) {
            return Ok(());
        }
        let relation = catalog.find(name).ok().filter(|relation| token.allows(right, relation.id));
        let verb = if right == Right::Read { "read" } else { "write" };
        let allowed = relation.ok_or_else(|| denied(token, verb, name))?.id.0;
        if ![0, allowed].contains(&std::mem::replace(id, allowed)) {
            return Err(super::named::relation_changed(name));
        }
        Ok(())
    }

    /// For a read that goes on, whatever its relation is called by now.
    pub fn check_still_reads(&self, catalog: &Catalog, relation: &Relation) -> Result<(), Failure> {
        let token =
            self.narrow_token(catalog)?.filter(|token| !token.allows(Right::Read, relation.id));
        token.map_or(Ok(()), |token| Err(denied(token, "read", &relation.name)))
    }

    /// Ends once its token is no longer valid, for a call that makes no further requests.
    pub async fn revoked(&self, server: &Server) -> Failure {
        loop {
            tokio::time::sleep(REVOCATION_POLL).await;
            if let Err(failure) = self.narrow_token(&server.catalog.current()) {
                return failure;
            }
        }
    }

    /// What it may learn of the search for a relation: without a right, not even whether it exists.
    pub fn reveal(
        &self,
        catalog: &Catalog,
        name: &str,
        found: Result<Arc<Relation>, Failure>,
    ) -> Result<Arc<Relation>, Failure> {
        let Some(token) = self.narrow_token(catalog)? else { return found };
        let seen = found.ok().filter(|relation| token.sees(relation.id));
        seen.ok_or_else(|| denied(token, "use", name))
    }

    pub fn sees(&self, catalog: &Catalog, relation: &Relation) -> bool {
        self.narrow_token(catalog)
            .is_ok_and(|token| token.is_none_or(|token| token.sees(relation.id)))
    }
}

/// It reads the same whether or not the relation exists.
pub(super) fn denied(token: &Token, verb: &str, name: &str) -> Failure {
    let name: String = name.escape_debug().take(128).collect();
    Failure::new(
        Reason::Denied,
        format!(
            "token {} may not {verb} {name}\n  `kvctl token alter` gives rights, and they end when their relation is dropped",
            token.name
        ),
    )
}
