//! The faults of a run.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_model::{NodeId, ServerId, Standing};
use quorate_replication::message::NodeAction;
use quorate_storage::engine::{Fault, MemoryDisk, Room};
use tokio::time::{Instant, sleep, timeout};

use crate::network::Weather;
use crate::world::{Disks, World};

/// Long enough for every server to have seen, and saved, how far each node has got.
pub const NOTICE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug)]
enum Kind {
    Weather,
    Isolate,
    CutOneWay,
    /// Some links of a server break, and others stay.
    CutSome,
    /// A server loses its neighbours alone, and so relays nothing.
    CutInside,
    IsolateDc,
    CrashDc,
    WipeDc,
    Mend,
    Crash,
    Bounce,
    Restart,
    WipeNode,
    WipeServer,
    WipeLedger,
    /// A leader is cut off, and the majority that goes on without it then loses its logs.
    Fork,
    BackUp,
    Restore,
    RestoreUnannounced,
    FailSync,
    FillDisk,
    HangDisk,
    Disable,
    Skew,
    Jump,
}

const KINDS: [Kind; 22] = [
    Kind::CutInside,
    Kind::IsolateDc,
    Kind::CrashDc,
    Kind::WipeDc,
    Kind::Weather,
    Kind::Isolate,
    Kind::CutOneWay,
    Kind::CutSome,
    Kind::Crash,
    Kind::Bounce,
    Kind::WipeNode,
    Kind::WipeServer,
    Kind::WipeLedger,
    Kind::Fork,
    Kind::Restore,
    Kind::RestoreUnannounced,
    Kind::FailSync,
    Kind::FillDisk,
    Kind::HangDisk,
    Kind::Disable,
    Kind::Skew,
    Kind::Jump,
];

/// Each run has only some kinds of fault, so that no kind always hides the effects of another.
pub async fn run(world: &World) {
    let (dice, until) = (&world.dice, Instant::now() + world.scenario.duration);
    let mut kinds: Vec<Kind> = KINDS.into_iter().filter(|_| dice.one_in(4)).collect();
    kinds.extend([Kind::Mend, Kind::Restart, Kind::BackUp, dice.pick(KINDS)]);
    let (mut nemesis, pause_ms) =
        (Nemesis { world, backups: BTreeMap::new() }, dice.pick([400, 1500, 3000]));
    while Instant::now() < until {
        sleep(dice.millis(1..pause_ms)).await;
        // Nobody else starts servers, since two starts of one must not overlap.
        let layout = world.layout();
        for server in layout.servers().filter(|&own| layout.standing(own) == Standing::Joining) {
            nemesis.restart(server).await;
        }
        if world.is_whole() && !has_lost_copies(world) {
            world.spy.end_episode();
        }
        // Servers that were removed meanwhile have stopped.
        layout
            .servers_ever()
            .filter(|&own| !layout.has_server(own))
            .for_each(|own| world.crash(own));
        let (kind, node) = (dice.pick(kinds.iter().copied()), dice.pick(world.nodes()));
        tracing::info!("nemesis: {kind:?} at {}", world.layout().node_name(node));
        nemesis.strike(kind, node).await;
    }
}

fn has_lost_copies(world: &World) -> bool {
    let (catalog, layout) = (world.catalog(), world.layout());
    let mut shards = catalog.all_placed().flat_map(|relation| relation.placement.shards());
    shards.any(|shard| shard.copies().iter().any(|&node| !layout.contains(node)))
}

/// Takes away every fault that lasts.
pub async fn relent(world: &World) {
    mend(world);
    world.greet();
    for server in world.layout().servers() {
        world.restart(server).await;
    }
    for node in world.nodes() {
        switch(world, node, NodeAction::Enable).await;
    }
}

fn mend(world: &World) {
    world.network.mend();
    world.network.set_weather(Weather::default());
    for server in world.layout().servers() {
        let machine = world.machine(server);
        machine.clock.jump_us.store(0, Relaxed);
        for disk in machine.disks.all() {
            disk.inject(None);
            disk.set_room(Room::Plenty);
            disk.set_hung(false);
        }
    }
}

async fn switch(world: &World, node: NodeId, action: NodeAction) {
    if let Some(home) = world
        .home(node.server)
        .filter(|home| home.server.local.is_disabled(node) != (action == NodeAction::Disable))
    {
        // It fails if the ledger does, and a later turn tries again.
        timeout(NOTICE, home.server.change_node(node, action, Instant::now() + NOTICE)).await.ok();
    }
}

struct Nemesis<'a> {
    world: &'a World,
    backups: BTreeMap<ServerId, Disks>,
}

impl Nemesis<'_> {
    async fn strike(&mut self, kind: Kind, node: NodeId) {
        let (world, dice, server) = (self.world, &self.world.dice, node.server);
        let (layout, network, index) = (&world.layout(), &world.network, usize::from(node.index));
        let in_dc = || layout.servers_in(layout.dc_of(server));
        let some_disk = || {
            let (nodes, disks) =
                (layout.nodes_ever(server).count(), world.machine(server).disks.clone());
            dice.pick(disks.nodes.into_iter().take(nodes).chain([disks.ledger]))
        };
        match kind {
            Kind::Weather => {
                let [loss, repeat, straggle] = [(); 3].map(|()| dice.pick([0, 5, 30]));
                network.set_weather(Weather { loss, repeat, straggle });
            }
            Kind::Isolate => network.isolate(server, layout.servers()),
            Kind::CutOneWay => network.cut(server, dice.pick(layout.servers())),
            Kind::CutSome => {
                let cut: Vec<ServerId> = layout.servers().filter(|_| !dice.one_in(3)).collect();
                network.isolate(server, cut.into_iter());
            }
            Kind::CutInside => network.isolate(server, in_dc()),
            Kind::IsolateDc => {
                let outside = || layout.servers().filter(|other| in_dc().all(|own| own != *other));
                in_dc().for_each(|own| network.isolate(own, outside()));
            }
            Kind::CrashDc => in_dc().for_each(|own| self.crash(own)),
            Kind::WipeDc if layout.dcs().count() == 1 || !self.may_lose_ledgers(in_dc()) => {}
            Kind::WipeDc => {
                in_dc().for_each(|own| self.crash(own));
                for own in in_dc() {
                    self.replace_all(own, Disks::empty(layout.nodes(own).count()));
                    self.restart(own).await;
                }
            }
            Kind::Mend if dice.one_in(2) => relent(world).await,
            Kind::Mend => network.mend(),
            Kind::Crash => self.crash(server),
            Kind::Bounce => self.bounce(server, || {}).await,
            Kind::Restart => self.restart(server).await,
            Kind::WipeNode => {
                self.bounce(server, || self.replace(node, MemoryDisk::default())).await
            }
            // Alone, it would have nothing to rejoin.
            Kind::WipeServer | Kind::WipeLedger | Kind::Fork if layout.servers().count() == 1 => {}
            Kind::WipeServer | Kind::Restore | Kind::RestoreUnannounced
                if !self.may_lose_ledgers([server]) => {}
            Kind::WipeLedger => self.wipe_ledger(server).await,
            Kind::Fork => self.fork(server).await,
            Kind::WipeServer => {
                self.bounce(server, || {
                    self.replace_all(server, Disks::empty(layout.nodes(server).count()))
                })
                .await
            }
            Kind::BackUp => drop(self.backups.insert(server, world.machine(server).disks.copy())),
            Kind::Restore => {
                let Some(backup) = self.backups.get(&server).map(Disks::copy) else { return };
                self.bounce(server, || {
                    (self.replace_all(server, backup), world.machine(server).restored = true).0
                })
                .await;
            }
            Kind::RestoreUnannounced => {
                let Some(backup) = self.backups.get(&server).map(Disks::copy) else { return };
                // A rollback is noticed only by whoever saw later progress, so there must be such a one.
                let _clients_out = world.client_lock.write().await;
                relent(world).await;
                sleep(2 * NOTICE).await;
                if !world.is_whole()
                    || !world.catalog().is_settled()
                    || !self.may_lose_ledgers([server])
                {
                    return;
                }
                if layout.servers().count() == 1 || dice.one_in(2) {
                    self.bounce(server, || self.replace(node, backup.nodes[index].clone())).await;
                } else {
                    self.bounce(server, || self.replace_all(server, backup)).await;
                }
                sleep(NOTICE).await;
            }
            Kind::FailSync => {
                some_disk().inject(Some(dice.pick([Fault::SyncLoses, Fault::SyncKeeps])))
            }
            Kind::FillDisk => some_disk().set_room(dice.pick([Room::Reserve, Room::None])),
            Kind::HangDisk => some_disk().set_hung(true),
            Kind::Disable => {
                switch(world, node, dice.pick([NodeAction::Disable, NodeAction::Enable])).await
            }
            Kind::Skew => {
                let most_us = world.scenario.settings.max_skew.as_micros() as u64 * 2 / 5;
                world.machine(server).clock.skew_us.store(dice.number(..=most_us) as i64, Relaxed);
            }
            Kind::Jump => {
                // Only a minority's clock can be known to be wrong.
                layout
                    .servers()
                    .for_each(|server| world.machine(server).clock.jump_us.store(0, Relaxed));
                let jump_us = dice.pick([-86_400, -600, 20, 31_536_000]) * 1_000_000;
                world.machine(server).clock.jump_us.store(jump_us, Relaxed);
            }
        }
    }

    fn crash(&self, server: ServerId) {
        self.world.crash(server);
        if self.world.dice.one_in(2) {
            self.world.reset_connections(server);
        }
    }

    /// A server that starts alone with a wrong clock can't know it, so the clock is mended first.
    async fn restart(&self, server: ServerId) {
        if self.world.home(server).is_none() {
            self.world.machine(server).clock.jump_us.store(0, Relaxed);
            self.world.restart(server).await;
        }
    }

    async fn bounce(&self, server: ServerId, while_down: impl FnOnce()) {
        self.crash(server);
        while_down();
        self.restart(server).await;
    }

    /// A cluster that loses every copy of a catalog in which shards have moved can't find its rows.
    fn may_lose_ledgers(&self, lost: impl IntoIterator<Item = ServerId>) -> bool {
        let (world, lost) = (self.world, Vec::from_iter(lost));
        let (layout, version) = (world.layout(), world.catalog().version());
        let keeps = |server| {
            let home = world.home(server).filter(|_| layout.standing(server) == Standing::Member);
            !lost.contains(&server)
                && home.is_some_and(|home| home.server.catalog.stored_version() >= version)
        };
        !world.scenario.changes_layout || layout.servers().any(keeps)
    }

    async fn wipe_ledger(&self, server: ServerId) {
        if !self.may_lose_ledgers([server]) {
            return self.restart(server).await;
        }
        let ledger = MemoryDisk::default();
        let disks = Disks { ledger, ..self.world.machine(server).disks.clone() };
        self.bounce(server, || self.replace_all(server, disks)).await;
    }

    async fn fork(&self, asked: ServerId) {
        let (world, layout) = (self.world, &self.world.layout());
        let home = world.home(asked).filter(|_| world.scenario.consensus.is_some());
        let Some(leader) = home.and_then(|home| home.member().leader()) else { return };
        world.network.isolate(leader, layout.servers());
        sleep(world.dice.millis(1000..3000)).await;
        // Learners may keep what the voters lose.
        let voters =
            world.home(asked).map(|home| home.member().voters()).filter(|_| world.dice.one_in(2));
        let mut others: Vec<ServerId> =
            voters.map_or_else(|| layout.servers().collect(), Vec::from_iter);
        others.retain(|&server| server != leader && layout.has_server(server));
        others.iter().for_each(|&server| self.crash(server));
        for server in others {
            self.wipe_ledger(server).await;
        }
    }

    fn replace(&self, node: NodeId, disk: MemoryDisk) {
        self.world.machine(node.server).disks.nodes[usize::from(node.index)] = disk;
        self.world.spy.lose(node);
    }

    fn replace_all(&self, server: ServerId, disks: Disks) {
        self.world.machine(server).disks = disks;
        self.world.layout().nodes(server).for_each(|node| self.world.spy.lose(node));
    }
}
