//! An operator who changes the layout and alters relations at random, whatever else is going on.

use std::time::Duration;

use futures::future::join;
use quorate_consensus::Change;
use quorate_model::{
    Alteration, Catalog, Column, ColumnType, Guarantee, Layout, LayoutChange, NodeId,
    PlacementChange, Relation,
};
use tokio::time::{Instant, sleep};

use crate::scenario::NAMES;
use crate::world::{BAYS, World};

const MOST_SERVERS: usize = 8;
const PATIENCE: Duration = Duration::from_secs(2);
/// So that no set of copies comes and goes unseen.
const REVIEW_INTERVAL: Duration = Duration::from_millis(25);

pub async fn run(world: &World) {
    if !world.scenario.changes_layout {
        return;
    }
    let (dice, until) = (&world.dice, Instant::now() + world.scenario.duration);
    let review = async {
        while Instant::now() < until {
            sleep(REVIEW_INTERVAL).await;
            world.catalog();
        }
    };
    let operate = async {
        let (pause_ms, alters) = (dice.pick([300, 1500, 4000]), dice.one_in(2));
        while Instant::now() < until {
            sleep(dice.millis(1..pause_ms)).await;
            if alters {
                alter(world).await;
            }
            let catalog = world.catalog();
            // Most random changes would be refused, as a user's would be.
            let mut changes = std::iter::repeat_with(|| choose(world, &catalog)).take(10).flatten();
            if let Some(change) = changes.find(|change| is_sound(&catalog, change)) {
                ask(world, change).await;
            }
        }
    };
    join(review, operate).await;
}

pub async fn ask(world: &World, change: LayoutChange) {
    send(world, Change::Layout(change)).await;
}

async fn send(world: &World, change: Change) {
    let _inside = world.client_lock.read().await;
    let Some(home) = world.home(world.dice.pick(world.layout().servers())) else { return };
    let asked = home.member().change(change.clone(), Instant::now() + PATIENCE);
    let result = home.crashed.run_until_cancelled(asked).await;
    tracing::info!("operator: {change:?}: {:?}", result.map(|result| result.map(drop)));
}

async fn alter(world: &World) {
    let (catalog, layout) = (world.catalog(), world.layout());
    let relation = world.placed(world.dice.pick(world.scenario.catalog.relations()));
    let mut changes = std::iter::repeat_with(|| alteration(world, &relation)).take(10);
    let Some(change) = changes.find(|own| Catalog::clone(&catalog).alter(own, &layout).is_ok())
    else {
        return;
    };
    world.spy.write_policies.lock().extend(change.write.clone().map(|write| (relation.id, write)));
    send(world, Change::AlterRelation(change.into())).await;
}

/// The first value column stays, under some name. The others' names are few, so they come back.
fn alteration(world: &World, relation: &Relation) -> Alteration {
    let dice = &world.dice;
    let mut change = Alteration { relation: relation.name.clone(), ..Alteration::default() };
    let (name, columns) = (dice.pick(["p", "q"]), &mut change.columns);
    let added = Column::new(name, dice.pick([ColumnType::Int, ColumnType::String]));
    let policy = || dice.one_in(2).then(|| world.scenario.random_policy(dice));
    match dice.number(..8) {
        0 => columns.add.push(added),
        1 => columns.drop.push(added.name),
        2 => (columns.drop, columns.add) = (vec![name.to_owned()], vec![added]),
        3 => {
            let first = relation.schema.value[0].name.clone();
            columns.rename.push((first, dice.pick(["v", "w"]).to_owned()));
        }
        4 => change.name = Some(format!("n{}", dice.number(..3))),
        _ if relation.guarantee == Guarantee::Linearizable => {
            (change.read, change.write) = (policy(), policy());
        }
        _ => {}
    }
    change
}

/// Nothing is given up for lost that could not have been drained, so that the last reads can be met.
/// Nor is the last copy of a serializable shard, after which no history could be judged.
fn is_sound(catalog: &Catalog, change: &LayoutChange) -> bool {
    let mut after = catalog.clone();
    let Some(layout) = after.change_layout(change).ok().and(after.layout()) else { return false };
    let is_left = |nodes: &[NodeId]| nodes.iter().any(|&node| layout.contains(node));
    let ordered = catalog.all_placed().filter(|relation| relation.is_ordered());
    let survives = ordered.flat_map(|relation| relation.placement.shards()).all(|shard| {
        is_left(&shard.holders(layout))
            && shard.destination().iter().all(|piece| is_left(&piece.nodes))
    });

    let mut change = change.clone();
    if let LayoutChange::RemoveServer { lost, .. } | LayoutChange::RemoveNode { lost, .. } =
        &mut change
    {
        *lost = false;
    }
    survives && catalog.clone().change_layout(&change).is_ok()
}

fn choose(world: &World, catalog: &Catalog) -> Option<LayoutChange> {
    let (dice, layout) = (&world.dice, catalog.layout()?);
    let node: NodeId = dice.pick(layout.all_nodes());
    let (name, lost) = (layout.name(node.server).to_owned(), dice.one_in(4));
    Some(match dice.number(..16) {
        0..=2 if layout.servers().count() < MOST_SERVERS => {
            let dc = if dice.one_in(4) { dice.pick(NAMES) } else { layout.home_name(node.server) };
            let name = format!("{dc}-{}", layout.servers_ever().count());
            LayoutChange::AddServer {
                address: name.clone(),
                name,
                dc: dc.to_owned(),
                nodes: dice.pick([1, 1, 2]),
            }
        }
        3..=5 => LayoutChange::RemoveServer { name, lost },
        6 => LayoutChange::KeepServer { name },
        7 | 8 if layout.nodes_ever(node.server).count() < BAYS => {
            LayoutChange::AddNode { server: name }
        }
        9 => LayoutChange::RemoveNode { server: name, number: u32::from(node.index) + 1, lost },
        10 => LayoutChange::Pause(!catalog.moves_are_paused() && dice.one_in(2)),
        _ => LayoutChange::Place(place(world, catalog, layout)),
    })
}

fn place(world: &World, catalog: &Catalog, layout: &Layout) -> PlacementChange {
    let (dice, relation) = (&world.dice, world.dice.pick(catalog.relations()));
    let dcs = layout.open_dcs().filter(|_| !dice.one_in(3)).map(|dc| layout.dc_name(dc).to_owned());
    PlacementChange {
        relation: relation.name.clone(),
        dcs: if dice.one_in(2) { dcs.collect() } else { Vec::new() },
        replicas: dice.one_in(2).then(|| dice.pick([1, 2, 3])),
        fragments: dice.one_in(4).then(|| 2 * relation.placement.fragments()),
        read: None,
        write: None,
    }
}
