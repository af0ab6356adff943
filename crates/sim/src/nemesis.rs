//! The faults of a run.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_model::{DcId, NodeId};
use quorate_replication::message::NodeAction;
use quorate_storage::engine::{Fault, MemoryDisk, Room};
use tokio::time::{Instant, sleep, timeout};

use crate::network::Weather;
use crate::world::{Disks, World};

/// Long enough for every data centre to have seen, and saved, how far each node has got.
const NOTICE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug)]
enum Kind {
    Weather,
    Isolate,
    CutOneWay,
    /// Some links of a data centre break, and others stay.
    CutSome,
    Mend,
    Crash,
    Bounce,
    Restart,
    WipeNode,
    WipeDc,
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

const KINDS: [Kind; 18] = [
    Kind::Weather,
    Kind::Isolate,
    Kind::CutOneWay,
    Kind::CutSome,
    Kind::Crash,
    Kind::Bounce,
    Kind::WipeNode,
    Kind::WipeDc,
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
        if world.is_whole() {
            world.spy.end_episode();
        }
        let (kind, node) = (dice.pick(kinds.iter().copied()), dice.pick(world.nodes()));
        tracing::info!("nemesis: {kind:?} at {}", world.scenario.layout.node_name(node));
        nemesis.strike(kind, node).await;
    }
}

/// Takes away every fault that lasts.
pub async fn relent(world: &World) {
    mend(world);
    for dc in world.scenario.layout.ids() {
        world.restart(dc).await;
    }
    for node in world.nodes() {
        switch(world, node, NodeAction::Enable).await;
    }
}

fn mend(world: &World) {
    world.network.mend();
    world.network.set_weather(Weather::default());
    for dc in world.scenario.layout.ids() {
        let machine = world.machine(dc);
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
        .home(node.dc)
        .filter(|home| home.dc.is_disabled(node) != (action == NodeAction::Disable))
    {
        // It fails if the ledger does, and a later turn tries again.
        timeout(NOTICE, home.dc.change_node(node, action, Instant::now() + NOTICE)).await.ok();
    }
}

struct Nemesis<'a> {
    world: &'a World,
    backups: BTreeMap<DcId, Disks>,
}

impl Nemesis<'_> {
    async fn strike(&mut self, kind: Kind, node: NodeId) {
        let (world, dice, dc) = (self.world, &self.world.dice, node.dc);
        let (layout, network, index) =
            (&world.scenario.layout, &world.network, usize::from(node.index));
        let some_disk = || dice.pick(world.machine(dc).disks.all().cloned());
        match kind {
            Kind::Weather => {
                let [loss, repeat, straggle] = [(); 3].map(|()| dice.pick([0, 5, 30]));
                network.set_weather(Weather { loss, repeat, straggle });
            }
            Kind::Isolate => network.isolate(dc, layout.ids()),
            Kind::CutOneWay => network.cut(dc, dice.pick(layout.ids())),
            Kind::CutSome => {
                let cut: Vec<DcId> = layout.ids().filter(|_| !dice.one_in(3)).collect();
                network.isolate(dc, cut.into_iter());
            }
            Kind::Mend if dice.one_in(2) => relent(world).await,
            Kind::Mend => network.mend(),
            Kind::Crash => self.crash(dc),
            Kind::Bounce => self.bounce(dc, || {}).await,
            Kind::Restart => self.restart(dc).await,
            Kind::WipeNode => self.bounce(dc, || self.replace(node, MemoryDisk::default())).await,
            // Alone, it would have nothing to rejoin.
            Kind::WipeDc | Kind::WipeLedger | Kind::Fork if layout.dcs().len() == 1 => {}
            Kind::WipeLedger => self.wipe_ledger(dc).await,
            Kind::Fork => self.fork(dc).await,
            Kind::WipeDc => {
                self.bounce(dc, || self.replace_all(dc, Disks::empty(layout.nodes(dc).count())))
                    .await
            }
            Kind::BackUp => drop(self.backups.insert(dc, world.machine(dc).disks.copy())),
            Kind::Restore => {
                let Some(backup) = self.backups.get(&dc).map(Disks::copy) else { return };
                self.bounce(dc, || {
                    (self.replace_all(dc, backup), world.machine(dc).restored = true).0
                })
                .await;
            }
            Kind::RestoreUnannounced => {
                let Some(backup) = self.backups.get(&dc).map(Disks::copy) else { return };
                // A rollback is noticed only by whoever saw later progress, so there must be such a one.
                let _clients_out = world.door.write().await;
                relent(world).await;
                sleep(2 * NOTICE).await;
                if !world.is_whole() {
                    return;
                }
                if layout.dcs().len() == 1 || dice.one_in(2) {
                    self.bounce(dc, || self.replace(node, backup.nodes[index].clone())).await;
                } else {
                    self.bounce(dc, || self.replace_all(dc, backup)).await;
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
                world.machine(dc).clock.skew_us.store(dice.number(..=most_us) as i64, Relaxed);
            }
            Kind::Jump => {
                // Only a minority's clock can be known to be wrong.
                layout.ids().for_each(|dc| world.machine(dc).clock.jump_us.store(0, Relaxed));
                let jump_us = dice.pick([-86_400, -600, 20, 31_536_000]) * 1_000_000;
                world.machine(dc).clock.jump_us.store(jump_us, Relaxed);
            }
        }
    }

    fn crash(&self, dc: DcId) {
        self.world.crash(dc);
        if self.world.dice.one_in(2) {
            self.world.reset_connections(dc);
        }
    }

    /// A data centre that starts alone with a wrong clock can't know it, so the clock is mended first.
    async fn restart(&self, dc: DcId) {
        if self.world.home(dc).is_none() {
            self.world.machine(dc).clock.jump_us.store(0, Relaxed);
            self.world.restart(dc).await;
        }
    }

    async fn bounce(&self, dc: DcId, while_down: impl FnOnce()) {
        self.crash(dc);
        while_down();
        self.restart(dc).await;
    }

    async fn wipe_ledger(&self, dc: DcId) {
        let ledger = MemoryDisk::default();
        let disks = Disks { ledger, ..self.world.machine(dc).disks.clone() };
        self.bounce(dc, || self.replace_all(dc, disks)).await;
    }

    async fn fork(&self, asked: DcId) {
        let (world, layout) = (self.world, &self.world.scenario.layout);
        let home = world.home(asked).filter(|_| world.scenario.consensus.is_some());
        let Some(leader) = home.and_then(|home| home.member().leader()) else { return };
        world.network.isolate(leader, layout.ids());
        sleep(world.dice.millis(1000..3000)).await;
        let others: Vec<DcId> = layout.ids().filter(|&dc| dc != leader).collect();
        others.iter().for_each(|&dc| self.crash(dc));
        for dc in others {
            self.wipe_ledger(dc).await;
        }
    }

    fn replace(&self, node: NodeId, disk: MemoryDisk) {
        self.world.machine(node.dc).disks.nodes[usize::from(node.index)] = disk;
        self.world.spy.lose(node);
    }

    fn replace_all(&self, dc: DcId, disks: Disks) {
        self.world.machine(dc).disks = disks;
        self.world.scenario.layout.nodes(dc).for_each(|node| self.world.spy.lose(node));
    }
}
