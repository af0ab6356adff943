//! A cluster of server processes, and the links between them.

use std::collections::BTreeMap;
use std::ops::Index;
use std::path::{Path, PathBuf};

use quorate_client::{Client, LayoutChange};
use tempfile::TempDir;

use crate::{Builder, Proxy, Server, wait_until};

const SHOWN_LOG_LINES: usize = 60;

/// Index it by a server's name. Dropping it kills the servers and removes their files.
pub struct Cluster {
    servers: Vec<Server>,
    links: BTreeMap<(String, String), Proxy>,
    root: PathBuf,
    builder: Builder,
    _directory: TempDir,
}

impl Cluster {
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn new(builder: &Builder) -> Self {
        let directory = TempDir::with_prefix("quorate-test-").unwrap();
        let root = directory.path().canonicalize().unwrap();
        let servers: Vec<_> =
            builder.names().map(|(name, dc)| Server::new(&name, dc, &root, builder)).collect();
        let mut links = BTreeMap::new();
        for from in &servers {
            let link = |to: &Server| (from.name().to_owned(), to.name().to_owned());
            for to in servers.iter().filter(|to| builder.proxied && to.name() != from.name()) {
                links.insert(link(to), Proxy::to(to.address()));
            }
            let address =
                |to: &Server| links.get(&link(to)).map_or(to.address(), Proxy::address).to_string();
            std::fs::write(from.config(), builder.cluster_file(from, &servers, address)).unwrap();
        }
        Self { servers, links, root, builder: builder.clone(), _directory: directory }
    }

    /// Where the cluster files are, and a place for a test's own.
    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn servers(&self) -> &[Server] {
        &self.servers
    }

    /// A server that would join through the first. The cluster does not know of it, and neither does this.
    pub fn newcomer(&self, name: &str, dc: &str) -> Server {
        let mut server = Server::new(name, dc, &self.root, &self.builder);
        server.seed = Some(self.servers[0].address());
        server
    }

    /// Adds a server of one node, and starts it.
    pub async fn add(&self, name: &str, dc: &str) -> Server {
        let server = self.newcomer(name, dc);
        let change = LayoutChange::add_server(name, dc, &server.address().to_string(), 1);
        self.client().change_layout(&change).await.unwrap();
        server.spawn(&[]);
        server
    }

    /// Starts every server that is not running, and waits until all are ready.
    pub async fn start(&self) {
        self.servers
            .iter()
            .filter(|server| !server.is_running())
            .for_each(|server| server.spawn(&[]));
        self.ready().await;
    }

    /// Waits until every server reaches every other, and every enabled node is ready.
    pub async fn ready(&self) {
        for server in &self.servers {
            server.wait_for("all is ready", |status| status.waiting_for.is_empty()).await;
        }
    }

    /// Waits until every running server knows that `name` is out of reach.
    pub async fn missed(&self, name: &str) {
        for server in
            self.servers.iter().filter(|server| server.name() != name && server.is_running())
        {
            server.wait_to_reach(name, false).await;
        }
    }

    /// Kills a server, and waits until the others know.
    pub async fn take_down(&self, name: &str) {
        self[name].kill();
        self.missed(name).await;
    }

    /// A client that knows every server, in order.
    pub fn client(&self) -> Client {
        crate::server::client(self.servers.iter().map(Server::address)).build().unwrap()
    }

    /// The proxy of the connections that `from` opens to `to`.
    pub fn link(&self, from: &str, to: &str) -> &Proxy {
        self.links.get(&(from.into(), to.into())).expect("a link of a proxied cluster")
    }

    /// Cuts both directions between two servers, and waits until both know.
    pub async fn cut(&self, one: &str, other: &str) {
        self.link(one, other).cut();
        self.link(other, one).cut();
        for (from, to) in [(one, other), (other, one)] {
            if self[from].is_running() {
                self[from].wait_to_reach(to, false).await;
            }
        }
    }

    /// Cuts a server off from all others. Clients still reach it.
    pub async fn isolate(&self, name: &str) {
        for other in self.servers.iter().filter(|server| server.name() != name) {
            self.cut(name, other.name()).await;
        }
    }

    /// Runs `request`, and causes `fault` once its home has sent `marker` and before any peer has
    /// it. A fault that came earlier could be noticed first, and the request would not be sent.
    pub async fn in_flight<T>(
        &self,
        marker: &'static str,
        request: impl IntoFuture<Output = T>,
        fault: impl FnOnce(),
    ) -> T {
        self.links.values().for_each(|link| link.hold_at(Some(marker.as_bytes())));
        let strike = async {
            wait_until("it is sent", async || self.links.values().any(Proxy::is_holding)).await;
            fault();
            self.links.values().for_each(|link| link.hold_at(None));
        };
        tokio::join!(request.into_future(), strike).0
    }

    /// Mends every link, and does not wait.
    pub fn mend(&self) {
        self.links.values().for_each(Proxy::mend);
    }
}

impl Index<&str> for Cluster {
    type Output = Server;

    fn index(&self, name: &str) -> &Server {
        self.servers.iter().find(|server| server.name() == name).expect("a server of the cluster")
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let panicked = self.servers.iter().any(|server| server.log().contains("panicked at"));
        if panicked || std::thread::panicking() {
            for server in &self.servers {
                let log = server.log();
                let lines: Vec<_> = log.lines().collect();
                let last = &lines[lines.len().saturating_sub(SHOWN_LOG_LINES)..];
                eprintln!("---- the log of {} ----\n{}", server.name(), last.join("\n"));
            }
        }
        assert!(!panicked || std::thread::panicking(), "a server panicked");
    }
}
