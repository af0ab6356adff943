//! A simulated cluster: its machines, and starting and crashing them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use quorate_consensus::{Member, Options, RequestId};

use quorate_model::{
    Catalog, Entry, KeyRange, Layout, Micros, NodeId, Relation, ServerId, ShardId, Standing,
};
use quorate_replication::{Parts, Server, Start, Time};
use quorate_storage::Ledger;
use quorate_storage::engine::MemoryDisk;
use quorate_storage::node::{Health, entries};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::bay::Bay;
use crate::dice::Dice;
use crate::interceptor::Interceptor;
use crate::network::{Network, Port};

pub use crate::rows::{key, keys_between, put, row};
use crate::scenario::Scenario;
use crate::spy::Spy;

/// The true time at which every run begins.
const EPOCH: Micros = Micros(1_800_000_000_000_000);

/// Every machine has disks for so many nodes at least.
pub const BAYS: usize = 5;
/// For nodes that were asked for with an unknown outcome, and are added late.
const SPARE_BAYS: usize = 4;

/// One machine's wall clock.
pub struct WallClock {
    began: Instant,
    pub skew_us: AtomicI64,
    pub jump_us: AtomicI64,
}

impl Time for WallClock {
    fn wall(&self) -> Micros {
        Micros(
            EPOCH
                .plus(self.began.elapsed())
                .0
                .saturating_add_signed(self.skew_us.load(Relaxed) + self.jump_us.load(Relaxed)),
        )
    }
}

#[derive(Clone)]
pub struct Disks {
    pub ledger: MemoryDisk,
    pub nodes: Vec<MemoryDisk>,
}

impl Disks {
    pub fn empty(nodes: usize) -> Self {
        Self {
            ledger: MemoryDisk::default(),
            nodes: (0..nodes.max(BAYS + SPARE_BAYS)).map(|_| MemoryDisk::default()).collect(),
        }
    }

    #[must_use]
    pub fn copy(&self) -> Self {
        Self {
            ledger: self.ledger.copy(),
            nodes: self.nodes.iter().map(MemoryDisk::copy).collect(),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &MemoryDisk> {
        self.nodes.iter().chain([&self.ledger])
    }
}

/// A running server.
#[derive(Clone)]
pub struct Home {
    pub server: Arc<Server>,
    pub crashed: CancellationToken,
    member: Option<Arc<Member>>,
}

impl Home {
    /// A relation, as this server has it placed.
    pub fn placed(&self, relation: &Arc<Relation>) -> Arc<Relation> {
        Arc::clone(self.server.catalog.current().by_id(relation.id).unwrap_or(relation))
    }

    pub fn member(&self) -> &Arc<Member> {
        self.member.as_ref().expect("the scenario has consensus")
    }
}

pub struct Machine {
    pub disks: Disks,
    pub clock: Arc<WallClock>,
    /// It was restored from a backup, and has yet to be started with `rebuild`.
    pub restored: bool,
    home: Option<Home>,
    /// As its directory has it. An empty one is told the latest.
    layout: Option<Layout>,
}

impl Machine {
    fn empty(nodes: usize, began: Instant) -> Self {
        let clock = Arc::new(WallClock { began, skew_us: 0.into(), jump_us: 0.into() });
        Self { disks: Disks::empty(nodes), clock, restored: false, home: None, layout: None }
    }
}

pub struct World {
    pub scenario: Scenario,
    pub dice: Dice,
    pub network: Arc<Network>,
    pub interceptor: Arc<Interceptor>,
    pub(crate) spy: Arc<Spy>,
    pub began: Instant,
    /// Clients wait for it, so holding it keeps them out.
    pub(crate) client_lock: tokio::sync::RwLock<()>,
    machines: Mutex<Vec<Machine>>,
    /// The latest that any server has had.
    latest: Mutex<(Arc<Catalog>, Arc<Layout>)>,
}

impl World {
    /// Forms a cluster, and waits until it is whole.
    pub async fn start(scenario: Scenario, dice: Dice) -> Arc<Self> {
        let began = Instant::now();
        let machines = scenario
            .layout
            .servers()
            .map(|server| Machine::empty(scenario.layout.nodes(server).count(), began));
        let latest =
            Mutex::new((Arc::new(scenario.catalog.clone()), Arc::new(scenario.layout.clone())));
        let (machines, network) = (
            Mutex::new(machines.collect()),
            Network::new(dice.clone(), scenario.network_delay, scenario.settings.backlog_bytes),
        );
        let world = Arc::new(Self {
            scenario,
            dice,
            network,
            interceptor: Arc::default(),
            spy: Arc::default(),
            began,
            client_lock: Default::default(),
            machines,
            latest,
        });
        world.spy.see(&world.scenario.catalog, &world.scenario.layout);
        for server in world.layout().servers() {
            world.boot(server, Start { founding: true, ..Start::default() }).await;
        }
        assert!(
            world.within(Duration::from_secs(10), || world.is_whole()).await,
            "a cluster without faults forms"
        );
        world
    }

    /// Takes note of any later catalog: it makes machines for new servers, and switches lost ones off.
    fn review(&self) -> (Arc<Catalog>, Arc<Layout>) {
        let (known, before) = self.latest.lock().clone();
        let newest = {
            let machines = self.machines.lock();
            let catalogs = machines
                .iter()
                .flat_map(|own| &own.home)
                .map(|home| Arc::clone(&home.server.catalog.current()));
            catalogs.max_by_key(|catalog| catalog.version())
        };
        let Some(catalog) = newest.filter(|own| own.version() > known.version()) else {
            return (known, before);
        };
        let layout =
            catalog.layout().map_or_else(|| Arc::clone(&before), |own| Arc::new(own.clone()));
        *self.latest.lock() = (Arc::clone(&catalog), Arc::clone(&layout));
        self.spy.see(&catalog, &layout);
        for server in layout.servers_ever().skip(before.servers_ever().count()) {
            self.machines
                .lock()
                .push(Machine::empty(layout.nodes_ever(server).count(), self.began));
        }
        for node in before.all_nodes().filter(|&node| layout.node_standing(node) == Standing::Lost)
        {
            self.spy.lose(node);
            self.pull_out(node, catalog.version());
        }
        before
            .servers()
            .filter(|&server| layout.standing(server) == Standing::Lost)
            .for_each(|server| self.crash(server));
        (catalog, layout)
    }

    /// A server that has not heard that its node was given up would go on reading it.
    fn pull_out(&self, node: NodeId, version: u32) {
        let home = self.home(node.server);
        if home.is_none_or(|home| home.server.catalog.stored_version() < version)
            && self.scenario.changes_layout
        {
            self.crash(node.server);
            self.machine(node.server).disks.nodes[usize::from(node.index)] = MemoryDisk::default();
        }
    }

    /// The latest that any server has had.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.review().0
    }

    pub fn layout(&self) -> Arc<Layout> {
        self.review().1
    }

    /// A relation of the scenario, as it is placed now.
    pub fn placed(&self, relation: &Arc<Relation>) -> Arc<Relation> {
        Arc::clone(self.catalog().by_id(relation.id).unwrap_or(relation))
    }

    /// Does what a hello does on a new connection, and stops the servers that have been drained.
    pub fn greet(&self) {
        let layout = self.layout();
        for server in layout.servers_ever() {
            match self.home(server) {
                Some(home) if layout.has_server(server) => home.server.membership.adopt(&layout),
                _ => self.crash(server),
            }
        }
    }

    /// The true time at `moment`.
    pub fn time_at(&self, moment: Instant) -> Micros {
        EPOCH.plus(moment - self.began)
    }

    /// A fresh id, from a client whose clock is right.
    pub fn request_id(&self) -> RequestId {
        request_id(self.time_at(Instant::now()), self.dice.number(..))
    }

    /// Hold it across no `await`.
    pub fn machine(&self, server: ServerId) -> MappedMutexGuard<'_, Machine> {
        MutexGuard::map(self.machines.lock(), |machines| &mut machines[server.index()])
    }

    pub fn home(&self, server: ServerId) -> Option<Home> {
        self.machine(server).home.clone()
    }

    /// Starts a server that is down. It stays down if its disks don't allow that.
    pub async fn restart(&self, server: ServerId) {
        if self.layout().has_server(server) && self.home(server).is_none() {
            let rebuild = self.machine(server).restored;
            self.boot(server, Start { rebuild, ..Start::default() }).await;
        }
    }

    /// Starts a server that is down, in a way of the caller's choosing.
    pub async fn boot(&self, id: ServerId, start: Start) {
        let (Scenario { catalog, settings, disk_delay, .. }, latest) =
            (&self.scenario, self.layout());
        let (disks, time, layout) = {
            let machine = self.machine(id);
            (machine.disks.clone(), Arc::clone(&machine.clock), machine.layout.clone())
        };
        let (crashed, name) = (CancellationToken::new(), latest.name(id));
        disks.all().for_each(|disk| disk.set_hung(false));
        let bay = Bay {
            server: name.to_owned(),
            nodes: disks.nodes,
            dice: self.dice.clone(),
            usual_delay: *disk_delay,
            crashed: crashed.clone(),
            interceptor: Arc::clone(&self.interceptor),
            spy: Arc::clone(&self.spy),
        };
        let parts = Parts {
            id,
            layout: layout.unwrap_or_else(|| Layout::clone(&latest)),
            first_catalog: catalog.clone(),
            settings: settings.clone(),
            time,
            peers: Arc::new(Port {
                network: Arc::clone(&self.network),
                id,
                crashed: crashed.clone(),
            }),

            ledger: Ledger::open(name, Box::new(disks.ledger.clone()), &bay.runner(&disks.ledger))
                .expect("a disk in memory always opens"),
            disks: Arc::new(bay),
            start,
            nonce: self.dice.number(..),
        };
        let with_member = |server: Arc<Server>| {
            let options = |options| Options { seed: self.dice.number(..), ..options };
            let member =
                self.scenario.consensus.map(|given| Member::start(&server, options(given)));
            Ok((member.transpose().inspect_err(|_| server.stop())?, server))
        };
        let started = Server::start(parts).await.and_then(with_member);
        match started {
            Ok((_, server)) if !self.layout().has_server(id) => {
                server.stop();
                crashed.cancel();
            }
            Ok((member, server)) => {
                self.network.plug(id, Some(Arc::clone(&server)));
                let mut machine = self.machine(id);
                (machine.home, machine.restored) = (Some(Home { server, crashed, member }), false);
            }
            Err(why) => {
                tracing::info!("{name} does not start: {why}");
                crashed.cancel();
            }
        }
    }

    /// Stops a server dead. What its disks had not synced is gone.
    pub fn crash(&self, server: ServerId) {
        self.review();
        let Some(home) = self.machine(server).home.take() else { return };
        self.machine(server).layout = Some(home.server.layout().clone());
        home.crashed.cancel();
        home.server.stop();
        self.network.plug(server, None);
    }

    /// Has the others notice at once that a server is gone, as a closed socket would.
    pub fn reset_connections(&self, server: ServerId) {
        let layout = self.layout();
        let others =
            layout.servers().filter(|&other| other != server).filter_map(|other| self.home(other));
        others.for_each(|home| home.server.links.disconnected(server, "connection reset".into()));
    }

    pub fn shut_down(&self) {
        self.layout().servers_ever().for_each(|server| self.crash(server));
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.layout().all_nodes().collect::<Vec<_>>().into_iter()
    }

    /// Whether all servers reach each other, and all know every node to be ready.
    pub fn is_whole(&self) -> bool {
        let layout = self.layout();
        let homes: Option<BTreeMap<ServerId, Home>> =
            layout.servers().map(|server| Some((server, self.home(server)?))).collect();
        homes.is_some_and(|homes| {
            homes.values().all(|home| home.server.ledger.has_room())
                && layout.all_nodes().all(|node| {
                    let report = homes[&node.server].server.local.node(node).report();
                    let believed = |home: &Home| {
                        home.server.replicas.node_alive(node).is_ok()
                            && !home.server.incarnations.is_superseded(node, report.incarnation)
                    };
                    report.health == Health::Ready
                        && (report.position.is_whole() || self.scenario.consensus.is_none())
                        && homes.values().all(believed)
                })
        })
    }

    /// Waits for a condition, and says whether it came in time.
    pub async fn within(&self, patience: Duration, mut condition: impl FnMut() -> bool) -> bool {
        let deadline = Instant::now() + patience;
        while !condition() {
            if Instant::now() >= deadline {
                return false;
            }
            sleep(Duration::from_millis(200)).await;
        }
        true
    }

    pub fn disk(&self, node: NodeId) -> MemoryDisk {
        self.machine(node.server).disks.nodes[usize::from(node.index)].clone()
    }

    /// What a node's disk holds of a shard.
    pub fn stored(&self, node: NodeId, shard: ShardId) -> Vec<Entry> {
        let view = self.disk(node).view();
        entries(&*view, shard, &KeyRange::default())
            .collect::<Result<_, _>>()
            .expect("a disk in memory always reads")
    }
}

pub fn request_id(made: Micros, random: u64) -> RequestId {
    let (millis, random) = (made.0 / 1000, random >> 16);
    let text = format!("{:08x}-{:04x}-7000-8000-{random:012x}", millis >> 16, millis & 0xffff);
    text.parse().expect("the id is well formed")
}
