//! One server's life: listen, join the cluster, open the disks, serve, drain.

use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use quorate_model::{Failure, Micros, ServerId};
use quorate_replication::{Parts, Server, Start, Time};
use quorate_storage::node::NodeOptions;
use quorate_storage::{Ledger, LocalNode, Node, Threads};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::config::Config;
use crate::consensus::Consensus;
use crate::directory::Directory;
use crate::formation::{self, FormationRecord, FormationState, Stage};
use crate::grpc::{self, set_health};
use crate::metrics::Meters;
use crate::peer::Network;
use crate::service::{Frontend, Home};
use crate::tls::Tls;
use crate::{Error, http, random};

const FIRST_CONTACT_PATIENCE: Duration = Duration::from_millis(700);
/// For a majority, which a busy machine or a long link may need more time for.
const MAJORITY_PATIENCE: Duration = Duration::from_secs(4);
/// For the clients' requests at a stop. It outlasts the default deadline.
const DRAIN_PATIENCE: Duration = Duration::from_secs(6);
/// For each later step of a stop.
const STOP_PATIENCE: Duration = Duration::from_secs(1);
/// For the drops and the revocations that it missed while it was away, before it takes any request.
const CATALOG_PATIENCE: Duration = Duration::from_secs(60);

pub struct Options {
    pub config: Config,
    pub server: ServerId,
    pub data: PathBuf,
    pub rebuild: bool,
    pub reset_clock: bool,
    pub latency: Duration,
    pub slow_request: Duration,
}

pub struct Listeners {
    pub grpc: TcpListener,
    pub http: Option<TcpListener>,
}

struct SystemClock;

impl Time for SystemClock {
    fn wall(&self) -> Micros {
        Micros::default().plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }
}

/// How the memory budget is divided. The rest is for requests under way, here and at the peers, for
/// the digests and filters, and for what the allocator holds back.
struct Shares {
    ledger: usize,
    node_engine: usize,
    node_cache: usize,
    node_queue: usize,
}

impl Shares {
    fn of(budget: usize, nodes: usize) -> Self {
        Self {
            ledger: budget / 16,
            node_engine: budget / 4 / nodes,
            node_cache: budget / 8 / nodes,
            node_queue: budget / 4,
        }
    }
}

pub struct Process {
    options: Options,
    listeners: Option<Listeners>,
    directory: Directory,
    network: Arc<Network>,
    pub frontend: Arc<Frontend>,
    shares: Shares,
    threads: Threads,
    nodes: Vec<Arc<LocalNode>>,
    server: Option<Arc<Server>>,
    home: Option<Arc<Home>>,
}

impl Process {
    /// Checks and locks the directories, and changes nothing in them.
    pub fn new(options: Options, listeners: Listeners) -> Result<Self, Error> {
        let Options { config, server, .. } = &options;
        let files = config.sites[server.index()].tls.clone();
        let tls = files.map(|files| Tls::load(files, config.layout.name(*server))).transpose()?;
        let (directory, found) = Directory::claim(&options.data, config, *server)?;
        let network = Network::new(
            config,
            *server,
            FormationState::new(found, config.catalog.clone()),
            tls,
            options.latency,
        );
        let shares = Shares::of(config.memory_bytes, config.layout.nodes(*server).count());
        let meters = Meters::new(directory.node_paths(), options.slow_request);
        let frontend = Frontend::new(Arc::clone(&network), config, meters);
        let (threads, listeners) = (Threads::default(), Some(listeners));
        Ok(Self {
            options,
            listeners,
            directory,
            network,
            frontend,
            shares,
            threads,
            nodes: Vec::new(),
            server: None,
            home: None,
        })
    }

    /// Serves until `stop`, and then drains.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let (health, closing) = (HealthReporter::new(), CancellationToken::new());
        set_health(&health, ServingStatus::NotServing).await;
        let Listeners { grpc, http } = self.listeners.take().expect("a server runs once");
        let grpc = tokio::spawn(grpc::serve(grpc, &self.frontend, &health, closing.clone())?);
        let mut side_jobs = JoinSet::new();
        side_jobs.spawn(Arc::clone(&self.frontend.meters).keep_history());
        if let Some(listener) = http {
            side_jobs.spawn(http::serve(listener, Arc::clone(&self.frontend)));
        }
        if let Some(tls) = &self.network.tls {
            side_jobs.spawn(Arc::clone(tls).watch());
        }
        let mut stop = pin!(stop);
        let started = tokio::select! {
            started = self.start() => started.map(|()| true),
            () = &mut stop => Ok(false),
        };
        if matches!(started, Ok(true)) {
            set_health(&health, ServingStatus::Serving).await;
            stop.await;
            tracing::info!("stopping");
            set_health(&health, ServingStatus::NotServing).await;
        }
        self.drain().await;
        closing.cancel();
        timeout(STOP_PATIENCE, grpc).await.ok();
        side_jobs.shutdown().await;
        self.close_disks().await;
        started.map(drop)
    }

    async fn start(&mut self) -> Result<(), Error> {
        let waiting = |reasons: Vec<String>| {
            if self.frontend.set_forming(&reasons) {
                tracing::info!("waiting to join the cluster: {}", reasons.join("; "));
            }
        };
        let membership = formation::form(&self.network, &self.directory, waiting).await?;
        self.frontend.set_forming(&[]);
        self.directory.upgrade(&membership)?;
        let cluster = membership.charter.cluster;
        let server = Server::start(self.open_parts(&membership)?).await.map_err(broken)?;
        server.set_host(self.frontend.meters.clone());
        self.server = Some(Arc::clone(&server));
        if membership.stage != Stage::Started {
            let mut started = membership;
            started.stage = Stage::Started;
            self.directory.record(&started)?;
        }
        let consensus = Consensus::start(&server, random()).await.map_err(broken)?;
        let home =
            self.home.insert(Arc::new(Home { cluster, server: Arc::clone(&server), consensus }));
        self.network.attach(cluster, &server);
        let began = Instant::now() + self.options.latency;
        server.links.first_contact(began + FIRST_CONTACT_PATIENCE, began + MAJORITY_PATIENCE).await;
        server.catalog.catch_up(Instant::now() + CATALOG_PATIENCE).await;
        if self.network.tls.is_some() && !server.catalog.current().tokens().any(|token| token.admin)
        {
            tracing::warn!("the cluster has no admin token; make one with `quorate admin-token`");
        }
        self.frontend.open(Arc::clone(home));
        let in_file = &self.options.config.catalog;
        for name in formation::differing(in_file, &server.catalog.current())
            .iter()
            .filter(|name| in_file.find(name).is_ok())
        {
            tracing::warn!(
                "relation {name} in the cluster file is not as in the catalog, which wins once the cluster has formed"
            );
        }
        tracing::info!(
            "{} serves as a member of cluster {cluster}",
            server.layout().name(server.id())
        );
        Ok(())
    }

    fn open_parts(&mut self, membership: &FormationRecord) -> Result<Parts, Error> {
        let (Options { config, server, rebuild, reset_clock, .. }, shares) =
            (&self.options, &self.shares);
        let (cluster, open_files) =
            (membership.charter.cluster, self.frontend.descriptors.table_files);
        let mut disks = self.directory.disks(cluster, open_files, |index| {
            if index == 0 { shares.ledger } else { shares.node_engine }
        });
        let (name, disk) = disks.remove(0);
        let ledger = Ledger::open(&name, disk, &self.threads)
            .map_err(|error| Error::Broken(format!("{name}: {error}")))?;
        let (threads, meters) = (&self.threads, &self.frontend.meters);
        let open = |(index, (name, disk)): (usize, _)| {
            let meters = Arc::clone(meters);
            let (cache_bytes, queue_bytes) = (shares.node_cache, shares.node_queue);
            Arc::new(LocalNode::open(
                NodeOptions {
                    name,
                    cache_bytes,
                    queue_bytes,
                    nonce: random(),
                    on_commit: Box::new(move |took| meters.nodes[index].syncs.observe(took)),
                },
                disk,
                threads,
            ))
        };
        // Each replays its journal, which takes a while.
        self.nodes = std::thread::scope(|scope| {
            let opening: Vec<_> =
                disks.into_iter().enumerate().map(|disk| scope.spawn(move || open(disk))).collect();
            opening
                .into_iter()
                .map(|node| node.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        });
        let founding = membership.stage == Stage::Founding;
        Ok(Parts {
            id: *server,
            layout: config.layout.clone(),
            first_catalog: membership.charter.catalog.clone(),
            settings: config.settings.clone(),
            time: Arc::new(SystemClock),
            peers: self.network.clone(),
            nodes: self.nodes.iter().map(|node| Arc::clone(node) as Arc<dyn Node>).collect(),
            ledger,
            start: Start {
                founding,
                rebuild: !founding && (*rebuild || membership.stage == Stage::Replacing),
                reset_clock: *reset_clock,
            },
            nonce: random(),
        })
    }

    async fn drain(&self) {
        timeout(DRAIN_PATIENCE, self.frontend.drain()).await.ok();
        if let Some(home) = &self.home {
            home.consensus.stop().await;
        }
        if let Some(server) = &self.server {
            timeout(DRAIN_PATIENCE, server.heartbeat.leave()).await.ok();
            // Writes that have been answered may still owe a copy its hint.
            let quiet = async {
                while !server.links.is_quiet() {
                    sleep(Duration::from_millis(5)).await;
                }
            };
            timeout(STOP_PATIENCE, quiet).await.ok();
            server.stop();
        }
        self.network.close();
    }

    async fn close_disks(self) {
        self.nodes.iter().for_each(|node| node.close());
        self.server.iter().for_each(|server| server.ledger.close());
        let Self { threads, directory, .. } = self;
        // Everything acknowledged is synced, so a disk or a compaction that hangs need not be waited for.
        timeout(
            3 * STOP_PATIENCE,
            tokio::task::spawn_blocking(move || (threads.join(), directory)),
        )
        .await
        .ok();
    }
}

fn broken(failure: Failure) -> Error {
    Error::Broken(failure.to_string())
}
