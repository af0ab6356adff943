//! The `Tokens` service.

use std::collections::BTreeSet;

use quorate_consensus::Change;
use quorate_model::{Catalog, RelationId, RightsChange, Token, TokenSpec};
use quorate_wire::v1::{self, tokens_server::Tokens};
use tonic::{Request, Response, Status};

use super::{Service, caller_of, respond};
use crate::secret;

#[tonic::async_trait]
impl Tokens for Service {
    async fn create_token(
        &self,
        request: Request<v1::CreateTokenRequest>,
    ) -> Result<Response<v1::CreateTokenResponse>, Status> {
        let from = caller_of(&request).connection.from;
        let (home, request, deadline) = self.enter(request).await?;
        let v1::Token { name, admin, read, write } = request.token.unwrap_or_default();
        let secret = secret::generate();
        let spec =
            TokenSpec { name: name.clone(), sha256: secret::sha256(&secret), admin, read, write };
        let created = home.consensus.change(Change::CreateToken(spec.into()), deadline).await;
        let created = created.inspect(|_| tracing::info!(admin, %from, "token {name} is created"));
        respond(created.map(|_| v1::CreateTokenResponse { secret }))
    }

    async fn list_tokens(
        &self,
        request: Request<v1::ListTokensRequest>,
    ) -> Result<Response<v1::ListTokensResponse>, Status> {
        let (home, _, deadline) = self.enter(request).await?;
        home.server.catalog.catch_up(deadline).await;
        let catalog = home.server.catalog.current();
        let mut tokens: Vec<_> = catalog.tokens().map(|token| describe(&catalog, token)).collect();
        tokens.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Response::new(v1::ListTokensResponse { tokens }))
    }

    async fn alter_token(
        &self,
        request: Request<v1::AlterTokenRequest>,
    ) -> Result<Response<v1::AlterTokenResponse>, Status> {
        let from = caller_of(&request).connection.from;
        let (home, request, deadline) = self.enter(request).await?;
        let v1::AlterTokenRequest { name, allow_read, allow_write, deny_read, deny_write } =
            request;
        let change =
            RightsChange { token: name.clone(), allow_read, allow_write, deny_read, deny_write };
        let altered = home.consensus.change(Change::AlterToken(change.into()), deadline).await;
        let altered = altered.inspect(|_| tracing::info!(%from, "token {name} is altered"));
        respond(altered.map(|unconfirmed_dcs| v1::AlterTokenResponse { unconfirmed_dcs }))
    }

    async fn revoke_token(
        &self,
        request: Request<v1::RevokeTokenRequest>,
    ) -> Result<Response<v1::RevokeTokenResponse>, Status> {
        let from = caller_of(&request).connection.from;
        let (home, v1::RevokeTokenRequest { name }, deadline) = self.enter(request).await?;
        let revoked = home.consensus.change(Change::RevokeToken(name.clone()), deadline).await;
        let revoked = revoked.inspect(|_| tracing::info!(%from, "token {name} is revoked"));
        respond(revoked.map(|unconfirmed_dcs| v1::RevokeTokenResponse { unconfirmed_dcs }))
    }
}

fn describe(catalog: &Catalog, Token { name, admin, read, write }: &Token) -> v1::Token {
    let names = |ids: &BTreeSet<RelationId>| {
        let listed = catalog.relations().filter(|relation| ids.contains(&relation.id));
        listed.map(|relation| relation.name.clone()).collect()
    };
    v1::Token { name: name.clone(), admin: *admin, read: names(read), write: names(write) }
}
