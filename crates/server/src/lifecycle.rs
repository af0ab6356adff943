//! One server's life: listen, join the cluster, open the disks, serve, drain.

use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use quorate_model::{Failure, Layout, Micros, Standing};
use quorate_replication::{Parts, Server, Start, Time};

use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::config::Config;
use crate::consensus::Consensus;
use crate::directory::Directory;
use crate::formation::{self, ClusterId, FormationRecord, FormationState, Formed, Stage};
use crate::grpc::{self, set_health};
use crate::metrics::Meters;
use crate::peer::Network;
use crate::seat::Seat;
use crate::service::{Frontend, Home};
use crate::stores::{Stores, WeakStores};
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
    pub config_file: Option<PathBuf>,
    pub seat: Seat,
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

/// Why a server has stopped.
pub enum Ended {
    /// It was told to, or has been drained.
    Stopped,
    /// Its directory is empty, and the cluster has since changed to this layout.
    Outdated(Layout),
}

pub struct Process {
    options: Options,
    listeners: Option<Listeners>,
    directory: Arc<Directory>,
    network: Arc<Network>,
    pub frontend: Arc<Frontend>,
    stores: Option<Arc<Stores>>,
    server: Option<Arc<Server>>,
    home: Option<Arc<Home>>,
}

impl Process {
    /// Checks and locks the directories, and changes nothing in them.
    pub fn new(options: Options, listeners: Listeners) -> Result<Self, Error> {
        let Options { config, seat, .. } = &options;
        if seat.is_removed() {
            return Err(removed(seat, &options.data));
        }
        let tls =
            config.tls_files(seat.name()).map(|files| Tls::load(files, seat.name())).transpose()?;
        let (directory, found) = Directory::claim(&options.data, seat, &config.site(seat.name()))?;
        let formation = FormationState::new(found, config.catalog.clone());
        let network = Network::new(config, seat, formation, tls, options.latency);
        let frontend = Frontend::new(Arc::clone(&network), Meters::new(options.slow_request));
        let (directory, listeners) = (Arc::new(directory), Some(listeners));
        Ok(Self {
            options,
            listeners,
            directory,
            network,
            frontend,
            stores: None,
            server: None,
            home: None,
        })
    }

    /// Serves until `stop` or its removal, and then drains.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<Ended, Error> {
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
        let ended = tokio::select! {
            ended = self.serve(&health) => ended,
            () = &mut stop => Ok(Ended::Stopped),
        };
        if self.frontend.is_ready() {
            tracing::info!("stopping");
            set_health(&health, ServingStatus::NotServing).await;
        }
        self.drain().await;
        closing.cancel();
        timeout(STOP_PATIENCE, grpc).await.ok();
        side_jobs.shutdown().await;
        self.close_disks().await;
        ended
    }

    async fn serve(&mut self, health: &HealthReporter) -> Result<Ended, Error> {
        let waiting = |reasons: Vec<String>| {
            if self.frontend.set_forming(&reasons) {
                tracing::info!("waiting to join the cluster: {}", reasons.join("; "));
            }
        };
        let mut membership = match formation::form(&self.network, &self.directory, waiting).await? {
            Formed::Member(membership) => membership,
            Formed::Outdated(layout) => return Ok(Ended::Outdated(layout)),
        };
        self.frontend.set_forming(&[]);
        self.directory.upgrade(&membership, self.network.layout())?;
        let cluster = membership.charter.cluster;
        let server = Server::start(self.open_parts(&membership)?).await.map_err(broken)?;
        server.set_host(self.frontend.meters.clone());
        self.server = Some(Arc::clone(&server));
        if membership.stage != Stage::Started {
            membership.stage = Stage::Started;
            self.directory.record(&membership, server.layout())?;
        }
        let consensus = Consensus::start(&server, random()).await.map_err(broken)?;
        let home = Arc::new(Home { cluster, server: Arc::clone(&server), consensus });
        self.home = Some(Arc::clone(&home));
        self.network.attach(cluster, &server);
        let began = Instant::now() + self.options.latency;
        server.links.first_contact(began + FIRST_CONTACT_PATIENCE, began + MAJORITY_PATIENCE).await;
        server.catalog.catch_up(Instant::now() + CATALOG_PATIENCE).await;
        if server.layout().has_server(server.id()) {
            self.announce(&server, cluster);
            self.frontend.open(home);
            set_health(health, ServingStatus::Serving).await;
        }
        self.follow_layout(&server, &membership).await
    }

    /// Keeps the directory's layout up to date, until the server is no longer in it.
    async fn follow_layout(
        &self,
        server: &Server,
        membership: &FormationRecord,
    ) -> Result<Ended, Error> {
        let mut recorded = self.options.seat.layout.epoch;
        loop {
            server.membership.until(|layout| layout.epoch > recorded).await;
            let (seat, directory, membership) =
                (self.network.seat(), Arc::clone(&self.directory), membership.clone());
            let (epoch, standing) = (seat.layout.epoch, seat.layout.standing(seat.id));
            let record =
                tokio::task::spawn_blocking(move || directory.record(&membership, &seat.layout));
            match (record.await, standing) {
                (_, Standing::Removed) => {
                    tracing::info!(
                        "this server has been drained and removed, and its directory may be deleted"
                    );
                    return Ok(Ended::Stopped);
                }
                (_, Standing::Lost) => {
                    return Err(removed(&self.network.seat(), &self.options.data));
                }
                (Ok(Ok(())), _) => recorded = epoch,
                // The ledger has the layout too.
                _ => sleep(STOP_PATIENCE).await,
            }
        }
    }

    fn announce(&self, server: &Server, cluster: ClusterId) {
        if self.network.tls.is_some() && !server.catalog.current().tokens().any(|token| token.admin)
        {
            tracing::warn!("the cluster has no admin token; make one with `quorate admin-token`");
        }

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
    }

    fn open_parts(&mut self, membership: &FormationRecord) -> Result<Parts, Error> {
        let Options { config, config_file, seat, rebuild, reset_clock, .. } = &self.options;
        let stores = self.stores.insert(Arc::new(Stores {
            frontend: Arc::clone(&self.frontend),
            directory: Arc::clone(&self.directory),
            cluster: membership.charter.cluster,
            config_file: config_file.clone(),
            threads: Default::default(),
            nodes: Default::default(),
        }));
        let founding = membership.stage == Stage::Founding;
        Ok(Parts {
            id: seat.id,
            layout: seat.layout.clone(),
            first_catalog: membership.charter.catalog.clone(),
            settings: config.settings(seat.layout.servers().count() - 1),
            time: Arc::new(SystemClock),
            peers: self.network.clone(),
            disks: Arc::new(WeakStores(Arc::downgrade(stores))),
            ledger: stores.open_ledger()?,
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
        let Some(stores) = self.stores else { return };
        stores.close_nodes();
        self.server.iter().for_each(|server| server.ledger.close());

        // Everything acknowledged is synced, so a disk or a compaction that hangs need not be waited for.
        timeout(3 * STOP_PATIENCE, tokio::task::spawn_blocking(move || stores.threads.join()))
            .await
            .ok();
    }
}

fn broken(failure: Failure) -> Error {
    Error::Broken(failure.to_string())
}

fn removed(seat: &Seat, data: &std::path::Path) -> Error {
    Error::Refused(format!(
        "{} has been removed from its cluster, so {} can't be used again\n  \
         to bring the machine back, add it with `kvctl server add`, and give it an empty directory",
        seat.title(),
        data.display()
    ))
}
