//! A write reaches a bare majority, and one of those copies loses it. A read then asks that copy and
//! the ones that never had it, and must see the write or fail.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join;
use quorate_model::{Guarantee, NodeId, Policy, Relation, Selector};
use quorate_replication::Read;
use quorate_storage::engine::MemoryDisk;
use quorate_storage::node::{Op, Request};
use tokio::time::{Instant, sleep};

use super::is_only_copy;
use crate::history::History;
use crate::nemesis::NOTICE;
use crate::workload::{Client, read_of};
use crate::world::{World, key, row};

const KEY: i64 = 0;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Loss {
    /// It is wiped and rebuilt between its answer and that of the others.
    DuringTheWrite,
    /// It is wiped while the others that have the write are down.
    WithoutSources,
    Rollback,
}

pub async fn run(world: &World, history: &History) {
    let World { dice, scenario, interceptor, .. } = world;
    let relation = &world.placed(dice.pick(scenario.leaderless()));
    let mut others = relation.shard_with(&key(relation, KEY)).copies().to_vec();
    let victim = others.swap_remove(dice.number(..others.len() as u64) as usize);
    let (keepers, laggards) = others.split_at(others.len().div_ceil(2));
    let away = keepers.iter().map(|node| node.server).filter(|&server| server != victim.server);
    let Some(writer) = away.clone().next().and_then(|server| world.home(server)) else { return };
    if relation.guarantee != Guarantee::Tunable || is_only_copy(world, victim) {
        return;
    }

    let loss = dice.pick([Loss::DuringTheWrite, Loss::WithoutSources, Loss::Rollback]);
    tracing::info!("{} loses a write: {loss:?}", world.layout().node_name(victim));
    let (value, before) = (history.fresh_value(), world.disk(victim).copy());
    let hold = |writes_at: &[NodeId], reads_at: &[NodeId]| {
        let (writes_at, reads_at) = (writes_at.to_vec(), reads_at.to_vec());
        let relation = Arc::clone(relation);
        interceptor.hold(move |node, request| match request {
            Request::Shard(_, Op::Get { .. }, _) => reads_at.contains(&node),
            _ => writes_at.contains(&node) && carries(&relation, request, value),
        });
    };
    let lacking = [laggards, &[victim]].concat();
    let within = |seconds| Instant::now() + Duration::from_secs(seconds);
    let (quorum, mut client) = (Some(Policy::QUORUM), Client::new(1, world, history));
    let write =
        client.write_rows(&writer, relation, quorum.clone(), within(10), vec![(KEY, Some(value))]);

    if loss == Loss::DuringTheWrite {
        hold(&others, &[]);
        let wipe = async {
            sleep(Duration::from_millis(300)).await;
            hold(&[&others[..], &[victim]].concat(), &[]);
            replace(world, victim, MemoryDisk::default()).await;
            world.within(NOTICE, || world.is_whole()).await;
            hold(&lacking, &[]);
            interceptor.release(|node, _| keepers.contains(&node));
        };
        join(write, wipe).await;
    } else {
        hold(laggards, &[]);
        write.await;
        hold(&lacking, &[]);
        if loss == Loss::Rollback {
            sleep(2 * NOTICE).await;
            replace(world, victim, before).await;
        } else {
            away.for_each(|server| world.crash(server));
            replace(world, victim, MemoryDisk::default()).await;
        }
        sleep(2 * NOTICE).await;
    }

    hold(&lacking, keepers);
    if let Some(home) = world.home(victim.server) {
        let selector = Selector::keys([key(relation, KEY)].into());
        let read = Read { policy: quorum, deadline: within(2), ..read_of(relation, selector, 1) };
        client.read_pages(&home, read, &[KEY]).await.ok();
    }
    interceptor.open();
}

fn carries(relation: &Relation, request: &Request, value: i64) -> bool {
    let Request::Shard(shard, Op::Store { entries, .. }, _) = request else { return false };
    let mut live = entries.iter().filter(|entry| !entry.record.is_tombstone());
    shard.relation == relation.id && live.any(|entry| row(relation, entry).1 == value)
}

async fn replace(world: &World, node: NodeId, disk: MemoryDisk) {
    world.crash(node.server);
    world.machine(node.server).disks.nodes[usize::from(node.index)] = disk;
    world.spy.lose(node);
    world.restart(node.server).await;
}
