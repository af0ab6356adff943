//! Bearer tokens. Every call here needs an admin token.

use std::fmt;

use quorate_wire::v1;

use crate::transport::Repeat;
use crate::{CatalogChange, Client, Result};

/// A token's name and rights, without its secret.
///
/// Rights are to relations that exist. They end when the relation is dropped, and do not pass to
/// a later one of the same name, except by [`Client::replace_relations`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Token {
    /// What it is listed and revoked by.
    pub name: String,
    /// Whether it may do everything.
    pub admin: bool,
    /// The relations whose rows it may read, or test in conditions.
    pub read: Vec<String>,
    /// The relations whose rows it may write and delete. That does not let it read them.
    pub write: Vec<String>,
}

impl Token {
    /// A token with no rights yet.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), admin: false, read: Vec::new(), write: Vec::new() }
    }

    /// A token that may do everything.
    pub fn admin(name: impl Into<String>) -> Self {
        Self { admin: true, ..Self::new(name) }
    }

    /// Lets it read a relation.
    #[must_use]
    pub fn allow_read(mut self, relation: impl Into<String>) -> Self {
        self.read.push(relation.into());
        self
    }

    /// Lets it write a relation.
    #[must_use]
    pub fn allow_write(mut self, relation: impl Into<String>) -> Self {
        self.write.push(relation.into());
        self
    }
}

/// A change to a token's rights. Each list has names of relations.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct RightsChange {
    /// It may read these from now on.
    pub allow_read: Vec<String>,
    /// It may write these from now on.
    pub allow_write: Vec<String>,
    /// It may no longer read these.
    pub deny_read: Vec<String>,
    /// It may no longer write these.
    pub deny_write: Vec<String>,
}

/// A token that has just been created. Its `Debug` form leaves the secret out.
#[derive(Clone)]
#[non_exhaustive]
pub struct CreatedToken {
    /// What [`ClientBuilder::token`](crate::ClientBuilder::token) takes.
    pub secret: String,
}

impl fmt::Debug for CreatedToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CreatedToken").finish_non_exhaustive()
    }
}

impl Client {
    /// Creates a token, and gives its secret, which is never shown again. It needs a majority of
    /// the data centres.
    pub async fn create_token(&self, token: &Token) -> Result<CreatedToken> {
        let Token { name, admin, read, write } = token.clone();
        let message =
            v1::CreateTokenRequest { token: Some(v1::Token { name, admin, read, write }) };
        let deadline = self.deadline(None);
        let created = self.unary(Repeat::OnlyIfNotApplied, deadline, |home| {
            let (mut tokens, request) = (home.tokens(), home.request(message.clone(), deadline));
            async move { tokens.create_token(request).await }
        });
        Ok(CreatedToken { secret: created.await?.secret })
    }

    /// Every token, by name.
    pub async fn tokens(&self) -> Result<Vec<Token>> {
        let deadline = self.deadline(None);
        let listed = self.unary(Repeat::Read, deadline, |home| {
            let (mut tokens, request) =
                (home.tokens(), home.request(v1::ListTokensRequest {}, deadline));
            async move { tokens.list_tokens(request).await }
        });
        let token = |v1::Token { name, admin, read, write }| Token { name, admin, read, write };
        Ok(listed.await?.tokens.into_iter().map(token).collect())
    }

    /// Changes a token's rights, on open connections too. Its secret stays. It needs a majority of the voters.
    pub async fn alter_token(&self, name: &str, change: &RightsChange) -> Result<CatalogChange> {
        let RightsChange { allow_read, allow_write, deny_read, deny_write } = change.clone();
        let message = v1::AlterTokenRequest {
            name: name.to_owned(),
            allow_read,
            allow_write,
            deny_read,
            deny_write,
        };
        let deadline = self.deadline(None);
        let altered = self.unary(Repeat::OnlyIfNotApplied, deadline, |home| {
            let (mut tokens, request) = (home.tokens(), home.request(message.clone(), deadline));
            async move { tokens.alter_token(request).await }
        });
        Ok(CatalogChange { unconfirmed_dcs: altered.await?.unconfirmed_dcs })
    }

    /// Revokes a token by its name, on open connections too. It needs a majority of the data
    /// centres, and the last admin token can't be revoked.
    pub async fn revoke_token(&self, name: &str) -> Result<()> {
        self.revoke_token_reporting(name).await.map(drop)
    }

    /// As [`revoke_token`](Self::revoke_token), and says who has not confirmed the revocation.
    pub async fn revoke_token_reporting(&self, name: &str) -> Result<CatalogChange> {
        let deadline = self.deadline(None);
        let revoked = self.unary(Repeat::OnlyIfNotApplied, deadline, |home| {
            let message = v1::RevokeTokenRequest { name: name.to_owned() };
            let (mut tokens, request) = (home.tokens(), home.request(message, deadline));
            async move { tokens.revoke_token(request).await }
        });
        Ok(CatalogChange { unconfirmed_dcs: revoked.await?.unconfirmed_dcs })
    }
}
