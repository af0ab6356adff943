//! Putting a server's parts together, and starting their background work.

use futures::FutureExt;
use futures::future::join_all;
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use tokio_util::sync::{CancellationToken, DropGuard};

use quorate_model::{Catalog, Failure, Layout, NodeId, ServerId};
use quorate_storage::node::{Command, NodeReport};
use quorate_storage::{Ledger, Table};

use tracing::Instrument;

use crate::extensions::{Consensus, ConsensusSlot, Host};
use crate::heal::{Hints, ReadRepair};
use crate::watch::SharedPolls;
use crate::watchdog::BEAT;
use crate::{
    AntiEntropy, CatalogCopy, Clock, Delegates, Disks, HealedRows, Heartbeat, Incarnations, Links,
    LocalNodes, Membership, Moves, Peers, Rebuilds, Repair, Replicas, Settings, Tasks, Throttle,
    Time, Watchdog, ledger,
};

/// All that a server is made from.
pub struct Parts {
    pub id: ServerId,
    /// The latest that is known without the ledger.
    pub layout: Layout,
    /// The catalog with which the cluster formed.
    pub first_catalog: Catalog,
    pub settings: Settings,
    pub time: Arc<dyn Time>,
    pub peers: Arc<dyn Peers>,
    pub disks: Arc<dyn Disks>,
    pub ledger: Ledger,
    pub start: Start,
    /// Random, and different at every start.
    pub nonce: u64,
}

/// What is special about this start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Start {
    /// The cluster is forming, so empty nodes have missed nothing.
    pub founding: bool,
    /// The directory may be out of date, so every node rebuilds.
    pub rebuild: bool,
    /// Forget a ceiling that a wrong clock put far ahead.
    pub reset_clock: bool,
}

pub struct Server {
    pub membership: Arc<Membership>,
    pub tasks: Arc<Tasks>,
    pub ledger: Arc<Ledger>,
    pub clock: Arc<Clock>,
    pub links: Arc<Links>,
    pub catalog: Arc<CatalogCopy>,
    pub incarnations: Arc<Incarnations>,
    pub heartbeat: Arc<Heartbeat>,
    pub local: Arc<LocalNodes>,
    pub watchdog: Arc<Watchdog>,
    pub replicas: Arc<Replicas>,
    pub throttle: Arc<Throttle>,
    pub repair: Arc<Repair>,
    pub anti_entropy: Arc<AntiEntropy>,
    pub moves: Arc<Moves>,
    pub rebuilds: Arc<Rebuilds>,
    pub(crate) hints: Arc<Hints>,
    pub delegates: Arc<Delegates>,
    pub(crate) shared_polls: SharedPolls,
    pub settings: Settings,
    pub(crate) consensus: ConsensusSlot,
    pub(crate) host: OnceLock<Arc<dyn Host>>,
}

impl Server {
    /// Starts its background work, which runs until [`Server::stop`].
    pub async fn start(parts: Parts) -> Result<Arc<Self>, Failure> {
        let start = parts.start;
        let founded = ledger::load::<()>(&parts.ledger, Table::Started)?.is_some();
        let server = Arc::new(Self::assemble(parts)?);
        let memory_lost =
            start.rebuild || server.ledger.lost_data() || !(founded || start.founding);
        server
            .check_nodes(start, founded, memory_lost)
            .instrument(server.tasks.span().clone())
            .await?;
        server.tasks.spawn(server.clone().follow_own_nodes(memory_lost));
        server.start_jobs();
        Ok(server)
    }

    fn assemble(parts: Parts) -> Result<Self, Failure> {
        let Parts { id, layout, first_catalog, settings, time, peers, disks, ledger, start, nonce } =
            parts;
        let (tasks, ledger) = (Arc::new(Tasks::new(layout.name(id))), Arc::new(ledger));
        let ceiling = ledger::load(&ledger, Table::Ceiling)?.filter(|_| !start.reset_clock);
        let (stamp_id, ceiling) = (layout.server(id).stamp_id, ceiling.unwrap_or_default());
        let clock = Arc::new(Clock::new(stamp_id, time, settings.max_skew, ceiling));
        let membership = Arc::new(Membership::new(id, layout, &first_catalog));

        // What it knows of the cluster.
        let links = Arc::new(Links::new(
            membership.clone(),
            clock.clone(),
            tasks.clone(),
            peers,
            settings.link_bytes,
            nonce,
        ));
        let catalog = Arc::new(CatalogCopy::load(
            membership.clone(),
            links.clone(),
            ledger.clone(),
            first_catalog,
        )?);
        let incarnations = Arc::new(Incarnations::load(
            membership.clone(),
            clock.clone(),
            links.clone(),
            catalog.clone(),
            ledger.clone(),
        )?);
        let heartbeat = Arc::new(Heartbeat::new(
            membership.clone(),
            clock.clone(),
            links.clone(),
            incarnations.clone(),
        ));

        // Its own nodes, and the way to any node.
        let local = Arc::new(LocalNodes::load(
            membership.clone(),
            clock.clone(),
            catalog.clone(),
            ledger.clone(),
            disks,
            settings.tombstone_grace,
        )?);
        let watchdog = Arc::new(Watchdog::new(
            membership.clone(),
            clock.clone(),
            links.clone(),
            ledger.clone(),
            local.clone(),
        ));
        let replicas = Arc::new(Replicas {
            membership: membership.clone(),
            clock: clock.clone(),
            links: links.clone(),
            catalog: catalog.clone(),
            incarnations: incarnations.clone(),
            local: local.clone(),
            watchdog: watchdog.clone(),
        });

        // Healing, and the clients' requests.
        let (throttle, rows) = (Arc::<Throttle>::default(), Arc::<HealedRows>::default());
        let repair = Arc::new(Repair {
            membership: membership.clone(),
            clock: clock.clone(),
            links: links.clone(),
            catalog: catalog.clone(),
            incarnations: incarnations.clone(),
            local: local.clone(),
            replicas: replicas.clone(),
            throttle: throttle.clone(),
            rows: rows.clone(),
            health: Default::default(),
        });
        let (consensus, moves) = (ConsensusSlot::default(), Arc::new(Moves::new(&repair)));
        let hints = Arc::new(Hints::load(&repair, &ledger, &settings)?);
        let read_repair = ReadRepair::new(replicas.clone(), tasks.clone(), rows);
        let delegates =
            Delegates::new(&replicas, throttle.clone(), hints.clone(), read_repair, &settings);

        Ok(Self {
            anti_entropy: Arc::new(AntiEntropy::new(&repair, &settings)),
            rebuilds: Arc::new(Rebuilds::new(&repair, moves.clone(), consensus.clone())),
            moves,
            delegates: Arc::new(delegates),
            shared_polls: SharedPolls::default(),
            consensus,
            host: OnceLock::new(),
            membership,
            tasks,
            ledger,
            clock,
            links,
            catalog,
            incarnations,
            heartbeat,
            local,
            watchdog,
            replicas,
            throttle,
            repair,
            hints,
            settings,
        })
    }

    fn start_jobs(self: &Arc<Self>) {
        let tasks = &self.tasks;
        tasks.spawn(self.clock.clone().keep_ceiling(self.ledger.clone()));
        tasks.spawn(self.heartbeat.clone().beat());
        tasks.spawn(self.incarnations.clone().keep_saved());
        tasks.spawn(self.catalog.clone().follow_peers());
        tasks.spawn(self.catalog.clone().keep_stored());
        tasks.spawn(self.watchdog.clone().watch_for_stalls());
        tasks.spawn(self.clone().refill_lost_ledger());
        self.for_each_server(|server, id| server.hints.clone().replay(id));
        self.for_each_node(|server, node| server.rebuilds.clone().watch_node(node));
        self.for_each_node(|server, node| server.rebuilds.clone().maintain_node(node));
        self.for_each_node(|server, node| server.clone().trim_changes(node));
        tasks.spawn(self.anti_entropy.clone().run());
    }

    /// Runs a job for every server that the cluster has had, and for each that it gets.
    pub fn for_each_server<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        job: impl Fn(&Arc<Self>, ServerId) -> F + Send + 'static,
    ) {
        let (server, mut changes) = (self.clone(), self.membership.changes());
        self.tasks.spawn(async move {
            let mut started = 0;
            loop {
                for id in server.layout().servers_ever().skip(started) {
                    server.tasks.spawn(job(&server, id));
                    started += 1;
                }
                changes.changed().await;
            }
        });
    }

    /// Runs a job for each of its own nodes, from its opening to its removal.
    pub fn for_each_node<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        job: impl Fn(&Arc<Self>, NodeId) -> F + Send + 'static,
    ) {
        let (server, mut changes) = (self.clone(), self.local.changes());
        self.tasks.spawn(async move {
            let mut running: BTreeMap<NodeId, DropGuard> = BTreeMap::new();
            loop {
                running.retain(|&node, _| server.local.is_open(node));
                for node in server.local.ids() {
                    running.entry(node).or_insert_with(|| {
                        let removed = CancellationToken::new();
                        let work = removed.clone().run_until_cancelled_owned(job(&server, node));
                        server.tasks.spawn(work.map(drop));
                        removed.drop_guard()
                    });
                }
                changes.changed().await;
            }
        });
    }

    /// Opens the nodes that are added, and closes those that are removed.
    async fn follow_own_nodes(self: Arc<Self>, memory_lost: bool) {
        let mut changes = self.membership.changes();
        loop {
            let layout = self.layout();
            for node in layout.nodes(self.id()).filter(|&node| !self.local.is_open(node)) {
                let report = self.local.open(node).await.report();
                self.vouch_for(node, &report, memory_lost);
                self.local.take_on(node);
            }
            // A server that is removed as a whole stops instead.
            let removed = |node: &NodeId| layout.has_server(node.server) && !layout.contains(*node);
            self.local.ids().filter(removed).for_each(|node| self.local.close(node));
            changes.changed().await;
        }
    }

    fn vouch_for(&self, node: NodeId, report: &NodeReport, memory_lost: bool) {
        self.incarnations.observe(node, report);
        if memory_lost {
            self.incarnations
                .supersede(node, self.incarnations.incarnation(node).max(report.incarnation));
        }
    }

    /// Settles which nodes can be believed, before any of them is asked anything.
    async fn check_nodes(
        &self,
        start: Start,
        founded: bool,
        memory_lost: bool,
    ) -> Result<(), Failure> {
        let nodes = self.layout().nodes(self.id());
        join_all(nodes.clone().map(|node| self.local.open(node))).await;
        for node in nodes {
            self.local.take_on(node);
            if start.founding && !founded {
                let found = self.local.command(node, Command::Found).await;
                found.map_err(|why| self.membership.node_failure(node, why))?;
            }
            self.vouch_for(node, &self.local.node(node).report(), memory_lost);
        }
        if memory_lost || !founded {
            let mut batch = vec![self.incarnations.entry(), ledger::entry(Table::Started, &())];
            // One batch with the mark of a start, so that no crash can leave the loss unrecorded.
            batch.extend(memory_lost.then(|| ledger::entry(Table::MemoryLost, &())));
            ledger::commit(&self.ledger, batch).await?;
        }
        if start.reset_clock {
            ledger::commit(
                &self.ledger,
                vec![ledger::entry(Table::Ceiling, &self.clock.ceiling())],
            )
            .await?;
        }
        Ok(())
    }

    /// Writes what is known in memory back into a ledger that has lost it. Raft's log can't be, so
    /// consensus is told as it is of a rollback.
    async fn refill_lost_ledger(self: Arc<Self>) {
        let mut owed = false;
        loop {
            self.tasks.tick(BEAT).await;
            if self.ledger.has_unacknowledged_loss() {
                self.incarnations.note_ledger_loss();
                self.ledger.acknowledge_loss();
                self.links.announce_change();
                owed = true;
            }
            if owed {
                let _no_older_one_lands_later =
                    (self.catalog.storing.lock().await, self.local.storing.lock().await);
                let batch = vec![
                    ledger::entry(Table::Started, &()),
                    ledger::entry(Table::MemoryLost, &()),
                    ledger::entry(Table::Ceiling, &self.clock.ceiling_in_reach()),
                    ledger::entry(Table::Catalog, &**self.catalog.current()),
                    ledger::entry(Table::Disabled, &self.local.disabled_bits()),
                ];
                owed = ledger::commit(&self.ledger, batch).await.is_err()
                    || self.incarnations.save().await.is_err();
            }
        }
    }

    /// Ends the background work. Requests under way run on until their deadlines.
    pub fn stop(&self) {
        self.tasks.stop();
    }

    pub fn set_consensus(&self, consensus: Arc<dyn Consensus>) {
        self.consensus.get_or_init(|| consensus);
    }

    pub fn set_host(&self, host: Arc<dyn Host>) {
        self.host.get_or_init(|| host);
    }

    pub fn id(&self) -> ServerId {
        self.membership.id()
    }

    pub fn layout(&self) -> &Layout {
        self.membership.layout()
    }

    pub fn healed_rows(&self) -> &HealedRows {
        &self.repair.rows
    }
}
