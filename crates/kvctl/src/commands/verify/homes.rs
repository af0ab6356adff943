//! Finding a way to every server of one cluster.

use futures::future::join_all;
use quorate_client::Status;

use crate::failure::{Failure, Result};
use crate::globals::Globals;
use crate::output::warn;

#[derive(Default)]
pub struct Homes {
    pub endpoints: Vec<String>,
    /// The server behind each endpoint, or the endpoint itself if it has not said.
    pub names: Vec<String>,
}

impl Homes {
    /// The given endpoints, and the cluster's own addresses for the other servers. Those may
    /// mean something else from here, so each must answer as the same cluster.
    pub async fn find(globals: &Globals) -> Result<Self> {
        let answers = ask(globals, &globals.endpoint).await;
        let Some(first) = answers.iter().flatten().max_by_key(|status| status.cluster_id.is_some())
        else {
            let failure = answers.into_iter().find_map(Result::err);
            return Err(failure.unwrap_or_else(|| Failure::bad_input("--endpoint is empty")));
        };
        let mut homes = Self::default();
        for (endpoint, answer) in globals.endpoint.iter().zip(&answers) {
            match answer {
                Ok(status)
                    if status.cluster_id.is_some() && status.cluster_id != first.cluster_id =>
                {
                    return Err(Failure::bad_input(format!(
                        "{endpoint} is of another cluster than the other endpoints; leave it out"
                    )));
                }
                Ok(status) => homes.add(endpoint, &status.server),
                Err(_) => {}
            }
        }
        let missing = first.servers.iter().filter(|server| !homes.names.contains(&server.name));
        let addresses: Vec<String> = missing.map(|server| server.address.clone()).collect();
        for (address, answer) in addresses.iter().zip(ask(globals, &addresses).await) {
            if let Some(status) = answer.ok().filter(|status| status.cluster_id == first.cluster_id)
            {
                homes.add(address, &status.server);
            }
        }
        for server in first.servers.iter().filter(|server| !homes.names.contains(&server.name)) {
            warn(format!(
                "{} does not answer at {}; --endpoint can name it",
                server.name, server.address
            ));
        }
        // One that is restarting may be back in time.
        let silent = globals.endpoint.iter().zip(&answers).filter(|(_, answer)| answer.is_err());
        silent.for_each(|(endpoint, _)| homes.add(endpoint, endpoint));
        Ok(homes)
    }

    fn add(&mut self, endpoint: &str, name: &str) {
        if self.names.iter().all(|known| known != name) {
            self.endpoints.push(endpoint.to_owned());
            self.names.push(name.to_owned());
        }
    }
}

async fn ask(globals: &Globals, endpoints: &[String]) -> Vec<Result<Status>> {
    let status = async |endpoint| Ok(globals.client_of(endpoint)?.status().await?);
    join_all(endpoints.chunks(1).map(status)).await
}
