//! The relations and the tokens of a cluster.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::failure::excerpt;
use crate::layout::check_name;
use crate::{
    Failure, Layout, Reason, Relation, RelationId, RelationSpec, Token, TokenSpec, limits, suggest,
};

/// Every change raises the version, and all data centres see the same changes in the same order.
/// So of two copies, the one with the greater version is the later.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    version: u32,
    relations: BTreeMap<RelationId, Arc<Relation>>,
    names: BTreeMap<String, RelationId>,
    /// By [`TokenSpec::sha256`].
    tokens: BTreeMap<String, Arc<Token>>,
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
        for token in self.tokens.values_mut().map(Arc::make_mut) {
            token.read.remove(&relation.id);
            token.write.remove(&relation.id);
        }
        Ok(relation)
    }

    pub fn tokens(&self) -> impl Iterator<Item = &Arc<Token>> {
        self.tokens.values()
    }

    pub fn token(&self, sha256: &str) -> Option<&Arc<Token>> {
        self.tokens.get(sha256)
    }

    pub fn create_token(&mut self, spec: &TokenSpec) -> Result<(), Failure> {
        let TokenSpec { name, sha256, admin, read, write } = spec;
        check_name("token", name)?;
        if *admin && !(read.is_empty() && write.is_empty()) {
            return Err(Failure::bad_input(
                "an admin token may do everything, so name no relations for it",
            ));
        }
        let ids = |names: &[String]| {
            names.iter().map(|name| Ok(self.find(name)?.id)).collect::<Result<_, Failure>>()
        };
        let token =
            Token { name: name.clone(), admin: *admin, read: ids(read)?, write: ids(write)? };
        if self.tokens.contains_key(sha256) || self.tokens().any(|token| token.name == *name) {
            return Err(Failure::new(
                Reason::AlreadyExists,
                format!("token {name} already exists"),
            ));
        }
        limits::TOKENS.check(self.tokens.len() + 1)?;
        self.version += 1;
        self.tokens.insert(sha256.clone(), Arc::new(token));
        Ok(())
    }

    /// The last admin token stays, so that nobody locks everybody out.
    pub fn revoke_token(&mut self, name: &str) -> Result<(), Failure> {
        // The name is not quoted, since a secret may have been given for it by mistake.
        let token = self.tokens().find(|token| token.name == name).ok_or_else(|| {
            let hint = suggest(name, self.tokens().map(|token| token.name.as_str()));
            Failure::bad_input(format!("no token has that name; {hint}"))
        })?;
        if token.admin && self.tokens().filter(|token| token.admin).count() == 1 {
            return Err(Failure::bad_input(format!(
                "{name} is the last admin token; create another before you revoke it"
            )));
        }
        self.version += 1;
        self.tokens.retain(|_, token| token.name != name);
        Ok(())
    }
}
