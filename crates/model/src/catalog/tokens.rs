//! The catalog's tokens.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Catalog;
use crate::layout::check_name;
use crate::{Failure, Reason, RelationId, RightsChange, Token, TokenSpec, limits, suggest};

impl Catalog {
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
        let (read, write) = (self.ids_of(read)?, self.ids_of(write)?);
        let token = Token { name: name.clone(), admin: *admin, read, write };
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

    fn ids_of(&self, names: &[String]) -> Result<BTreeSet<RelationId>, Failure> {
        names.iter().map(|name| Ok(self.find(name)?.id)).collect()
    }

    fn find_token(&self, name: &str) -> Result<&Arc<Token>, Failure> {
        // The name is not quoted, since a secret may have been given for it by mistake.
        self.tokens().find(|token| token.name == name).ok_or_else(|| {
            let hint = suggest(name, self.tokens().map(|token| token.name.as_str()));
            Failure::bad_input(format!("no token has that name; {hint}"))
        })
    }

    pub fn alter_token(&mut self, change: &RightsChange) -> Result<(), Failure> {
        let mut token = Token::clone(self.find_token(&change.token)?);
        if token.admin {
            return Err(Failure::bad_input(format!(
                "{} is an admin token, which may do everything; create a narrower one, and revoke it",
                token.name
            )));
        }
        for (rights, allow, deny) in [
            (&mut token.read, &change.allow_read, &change.deny_read),
            (&mut token.write, &change.allow_write, &change.deny_write),
        ] {
            let (allowed, denied) = (self.ids_of(allow)?, self.ids_of(deny)?);
            if let Some(name) = allow.iter().find(|name| deny.contains(name)) {
                return Err(Failure::bad_input(format!(
                    "a right to {name} is both allowed and denied; choose one"
                )));
            }
            *rights = &(&*rights | &allowed) - &denied;
        }
        self.version += 1;
        self.tokens
            .values_mut()
            .filter(|own| own.name == token.name)
            .for_each(|own| *own = token.clone().into());
        Ok(())
    }

    /// The last admin token stays, so that nobody locks everybody out.
    pub fn revoke_token(&mut self, name: &str) -> Result<(), Failure> {
        let token = self.find_token(name)?;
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
