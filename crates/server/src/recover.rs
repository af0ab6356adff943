//! `quorate admin-token`: the way back in, for whoever holds a server's key.

use std::time::Duration;

use quorate_model::{Outcome, Reason};
use quorate_wire::failure_from_status;
use quorate_wire::v1::{self, tokens_client::TokensClient};
use tokio::time::timeout;

use crate::Error;
use crate::config::Config;
use crate::peer::describe;
use crate::tls::Tls;

/// It outlasts the deadline that the server sets itself.
const PATIENCE: Duration = Duration::from_secs(10);

/// Asks the running server `server`, in its own name, for a new admin token.
pub async fn admin_token(
    config: &Config,
    server: &str,
    address: &str,
    name: &str,
) -> Result<String, Error> {
    let files = config.tls_files(server).ok_or_else(|| {
        Error::Refused("the cluster file has no [tls], so no token is needed".into())
    })?;
    let endpoint = Tls::load(files, server)?.endpoint(Some(server), address);
    let endpoint = endpoint.map_err(|why| Error::Refused(describe(&why)))?;
    let unreachable =
        |why: &str| Error::Unavailable(format!("{server} can't be reached at {address}: {why}"));
    let channel = timeout(PATIENCE, endpoint.timeout(PATIENCE).connect()).await;
    let channel = channel.map_err(|_| unreachable("it does not answer"))?;
    let mut tokens = TokensClient::new(channel.map_err(|why| unreachable(&describe(&why)))?);
    let token = v1::Token { name: name.to_owned(), admin: true, ..v1::Token::default() };
    match tokens.create_token(v1::CreateTokenRequest { token: Some(token) }).await {
        Ok(created) => Ok(created.into_inner().secret),
        Err(status) => Err(
            match failure_from_status(&status).filter(|why| why.outcome == Outcome::NotApplied) {
                Some(why)
                    if matches!(
                        why.reason,
                        Reason::BadInput | Reason::LimitExceeded | Reason::AlreadyExists
                    ) =>
                {
                    Error::Refused(why.to_string())
                }
                Some(why) => Error::Unavailable(why.to_string()),
                None => Error::Unknown(format!(
                    "{}\n  token {name} may exist, and nobody has its secret: try another name, and then revoke this one",
                    describe(&status)
                )),
            },
        ),
    }
}
