//! Three data centres in one process, for trying things out.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::Error;
use crate::config::{Config, kv_relation};
use crate::lifecycle::{Ended, Listeners, Options, Process};
use crate::listen::listen;
use crate::seat::Seat;
use crate::service::Frontend;

const NAMES: [&str; 3] = ["eu", "us", "asia"];
const PAGE_PORT_OFFSET: u16 = 100;
const SLOW_REQUEST: Duration = Duration::from_secs(1);
/// A node that needs an operator never gets ready, and the cluster must come up all the same.
const READY_PATIENCE: Duration = Duration::from_secs(10);

/// The data centres `eu`, `us` and `asia`, with the relation `kv`. Their servers talk
/// gRPC to each other over loopback. Dropping it stops them.
pub struct DevCluster {
    names: Vec<String>,
    endpoints: Vec<String>,
    page: String,
    servers: JoinSet<Result<Ended, Error>>,
    stop: DropGuard,
    _temporary: Option<TempDir>,
}

impl DevCluster {
    /// A cluster on free ports, whose data goes when it does.
    pub async fn start_temporary() -> Result<Self, Error> {
        Self::start_temporary_with(Duration::ZERO).await
    }

    /// The same, with `latency` added to each round trip between data centres.
    pub async fn start_temporary_with(latency: Duration) -> Result<Self, Error> {
        let directory = TempDir::new().map_err(Error::file(&std::env::temp_dir()))?;
        let cluster = Self::start(directory.path(), None, 1, latency).await?;
        Ok(Self { _temporary: Some(directory), ..cluster })
    }

    /// The addresses of `eu`, `us` and `asia`.
    pub fn endpoints(&self) -> Vec<String> {
        self.endpoints.clone()
    }

    pub(crate) async fn start(
        data: &Path,
        first_port: Option<u16>,
        servers_in_dc: u16,
        latency: Duration,
    ) -> Result<Self, Error> {
        let (places, nodes) = (places(servers_in_dc), nodes(servers_in_dc));
        let names: Vec<String> = places.iter().map(|(name, _)| name.clone()).collect();
        refuse_another_layout(data, servers_in_dc)?;

        let (mut listeners, mut endpoints, mut file) =
            (Vec::new(), Vec::new(), kv_relation(servers_in_dc.into()));
        for ((name, dc), offset) in places.iter().zip(0..) {
            let listener =
                listen(&format!("127.0.0.1:{}", first_port.map_or(0, |port| port + offset)), false)
                    .await;
            let listener = listener.map_err(|why| {
                Error::Refused(format!("{why}\n  choose other ports with --port"))
            })?;
            let address =
                listener.local_addr().map_err(|error| Error::Broken(error.to_string()))?;
            file += &format!(
                "[[server]]\nname = '{name}'\ndc = '{dc}'\naddress = '{address}'\nnodes = {nodes}\n"
            );
            endpoints.push(address.to_string());
            listeners.push(Listeners { grpc: listener, http: None });
        }
        // The page is not worth a refusal, and its address is printed.
        let port = first_port.map_or(0, |port| port + PAGE_PORT_OFFSET);
        let http = match listen(&format!("127.0.0.1:{port}"), false).await {
            Ok(listener) => listener,
            Err(_) => listen("127.0.0.1:0", false).await?,
        };
        let page = http.local_addr().map_err(|error| Error::Broken(error.to_string()))?;
        let page = format!("http://{page}/");
        listeners[0].http = Some(http);
        let config = Config::parse(&file, data).map_err(Error::Broken)?;
        let mut checked: Vec<Process> = Vec::new();
        for (name, listener) in names.iter().zip(listeners) {
            let data = data.join(name);
            let seat = match Seat::stored(&data, &config, name, false)? {
                Some(seat) if seat.is_removed() => continue,
                Some(seat) => seat,
                None => Seat::in_layout(config.listed()?, name)?,
            };
            let options = Options {
                config: config.clone(),
                config_file: None,
                seat,
                data,
                rebuild: false,
                reset_clock: false,
                latency,
                slow_request: SLOW_REQUEST + 4 * latency,
            };
            checked.push(Process::new(options, listener)?);
        }
        let fronts: Vec<Arc<Frontend>> =
            checked.iter().map(|server| Arc::clone(&server.frontend)).collect();
        let stop = CancellationToken::new();
        let mut servers: JoinSet<_> =
            checked.into_iter().map(|server| server.run(stop.clone().cancelled_owned())).collect();
        let stop = stop.drop_guard();
        tokio::select! {
            () = ready(&fronts) => Ok(Self { names, endpoints, page, servers, stop, _temporary: None }),
            Some(ended) = servers.join_next() => Err(outcome(ended).err().unwrap_or_else(|| Error::Broken("a server stopped".into()))),
        }
    }

    /// Drains the servers, and waits until they have let go of their directories.
    pub async fn stop(mut self) -> Result<(), Error> {
        drop(self.stop);
        while let Some(ended) = self.servers.join_next().await {
            outcome(ended)?;
        }
        Ok(())
    }

    pub(crate) fn greeting(&self, data: &Path) -> String {
        let width = 1 + self.names.iter().map(String::len).max().unwrap_or(0);
        let addresses: String = self
            .names
            .iter()
            .zip(&self.endpoints)
            .map(|(name, address)| format!("  {name:<width$} {address}\n"))
            .collect();
        let kvctl = if self.endpoints[0] == "127.0.0.1:7401" {
            "kvctl".to_owned()
        } else {
            format!("kvctl --endpoint {}", self.endpoints[0])
        };
        let far = &self.endpoints[2];
        format!(
            "Quorate is running, with its data in {}\n\n{addresses}\n\
             The status page is at {}\n\n\
             Try, in another terminal:\n\n  \
             {kvctl} write kv greeting hello\n  \
             kvctl --endpoint {far} read kv greeting --trace\n  \
             {kvctl} locate kv greeting\n  \
             {kvctl} status\n\n\
             Ctrl-C stops it.\n",
            data.display(),
            self.page
        )
    }
}

/// Of each server. A lone one has several, so that relations can have replicas.
pub(crate) fn nodes(servers_in_dc: u16) -> usize {
    if servers_in_dc == 1 { 3 } else { 1 }
}

/// Each server's name and data centre, in the order of their ports. The first three are in different
/// data centres.
fn places(servers_in_dc: u16) -> Vec<(String, &'static str)> {
    let name = |dc: &str, number| match servers_in_dc {
        1 => dc.to_owned(),
        _ => format!("{dc}-{number}"),
    };
    (1..=servers_in_dc).flat_map(|number| NAMES.map(|dc| (name(dc, number), dc))).collect()
}

/// With other names, the servers would form a second cluster beside the data of the first.
fn refuse_another_layout(data: &Path, servers_in_dc: u16) -> Result<(), Error> {
    let has = |name: &str| data.join(name).join("identity.json").exists();
    let last = (2..=30).rev().find(|number| has(&format!("eu-{number}")));
    match last.or(has("eu").then_some(1)) {
        Some(before) if before != servers_in_dc => Err(Error::Refused(format!(
            "{} was made with --servers {before}; give that again, or choose another --data",
            data.display()
        ))),
        _ => Ok(()),
    }
}

async fn ready(fronts: &[Arc<Frontend>]) {
    let deadline = Instant::now() + READY_PATIENCE;
    for frontend in fronts {
        while !frontend.status().await.waiting_for.is_empty()
            && (Instant::now() < deadline || !frontend.is_ready())
        {
            sleep(Duration::from_millis(10)).await;
        }
    }
}

fn outcome(ended: Result<Result<Ended, Error>, tokio::task::JoinError>) -> Result<(), Error> {
    ended.map_err(|error| Error::Broken(format!("a server failed: {error}")))?.map(drop)
}
