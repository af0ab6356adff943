//! Changes to the layout, carried out on the catalog alone.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use quorate_model::{
    Catalog, Guarantee, LayoutChange, LayoutStep, NodeId, PlacementChange, Policy, Relation,
    RelationSpec, Standing,
};

use crate::{layout_of_servers, seeded, spec};

fn formed(dcs: &[Vec<usize>], specs: impl IntoIterator<Item = RelationSpec>) -> Catalog {
    let layout = layout_of_servers(dcs);
    let mut catalog = Catalog::default().founded(&layout);
    specs.into_iter().for_each(|spec| drop(catalog.create(&spec, &layout).unwrap()));
    catalog
}

fn shaped(replicas: u32, fragments: u32) -> RelationSpec {
    RelationSpec { replicas: Some(replicas), fragments: Some(fragments), ..spec(&["k:int"], &[]) }
}

fn add(catalog: &Catalog, dc: &str, nodes: usize) -> LayoutChange {
    let name = format!("new{}", catalog.version());
    LayoutChange::AddServer { address: name.clone(), name, dc: dc.into(), nodes: nodes as u32 }
}

fn remove(catalog: &Catalog, place: usize, lost: bool) -> LayoutChange {
    let layout = catalog.layout().unwrap();
    let server = layout.servers().cycle().nth(place).unwrap();
    LayoutChange::RemoveServer { name: layout.name(server).into(), lost }
}

fn place(dcs: &[&str], replicas: Option<u32>, fragments: Option<u32>) -> LayoutChange {
    let dcs = dcs.iter().map(|&dc| dc.into()).collect();
    LayoutChange::Place(PlacementChange {
        relation: "r".into(),
        dcs,
        replicas,
        fragments,
        read: None,
        write: None,
    })
}

/// Takes every step that a leader could, and says whether there were any.
fn step(catalog: &mut Catalog) -> bool {
    let mut steps = catalog.admissions();
    for relation in catalog.all_placed() {
        let moving = relation.placement.shards().iter().filter(|shard| !shard.is_settled());
        steps.extend(moving.map(|shard| LayoutStep::Advance(relation.at(shard))));
    }
    let layout = catalog.layout().unwrap();
    steps.extend(
        layout
            .servers()
            .filter(|&own| layout.standing(own) == Standing::Leaving)
            .map(LayoutStep::Retire),
    );
    catalog.take_steps(&steps).unwrap();
    let encoded = postcard::to_stdvec(catalog).unwrap();
    assert_eq!(&postcard::from_bytes::<Catalog>(&encoded).unwrap(), catalog);
    !steps.is_empty()
}

fn settle(catalog: &mut Catalog) {
    assert!((0..20).any(|_| !step(catalog)) && catalog.is_settled());
}

fn carry_out(catalog: &mut Catalog, change: &LayoutChange) {
    catalog.change_layout(change).unwrap();
    settle(catalog);
}

fn copies(relation: &Relation) -> BTreeSet<(u32, NodeId)> {
    let shards = relation.placement.shards().iter();
    shards
        .flat_map(|shard| {
            shard
                .fragments
                .clone()
                .flat_map(|own| shard.copies().iter().map(move |&node| (own, node)))
        })
        .collect()
}

fn loads(catalog: &Catalog) -> BTreeMap<NodeId, usize> {
    let mut loads: BTreeMap<_, _> =
        catalog.layout().unwrap().all_nodes().map(|node| (node, 0)).collect();
    catalog
        .relations()
        .flat_map(|own| copies(own))
        .for_each(|(_, node)| *loads.get_mut(&node).unwrap() += 1);
    loads
}

fn spread(loads: impl Iterator<Item = usize> + Clone) -> usize {
    loads.clone().max().unwrap() - loads.min().unwrap()
}

fn refusal(catalog: &Catalog, change: &LayoutChange) -> String {
    catalog.clone().change_layout(change).unwrap_err().to_string()
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_new_server_takes_just_its_share(
        servers in 3..9_usize, nodes in 1..4_usize, replicas in 1..4_u32, fragments in 1..130_u32,
    ) {
        let mut catalog = formed(&[vec![nodes; servers]], [shaped(replicas, fragments)]);
        let before = copies(catalog.find("r").unwrap());
        let change = add(&catalog, "a", nodes);
        carry_out(&mut catalog, &change);

        let moved: Vec<_> = copies(catalog.find("r").unwrap()).difference(&before).copied().collect();
        let least = (replicas * fragments) as usize / (servers + 1);
        prop_assert!(spread(loads(&catalog).values().copied()) <= 1, "{:?}", loads(&catalog));
        prop_assert!(10 * moved.len() <= 13 * least + 10 * servers, "{} moved for {}", moved.len(), least);
    }

    #[test]
    fn whatever_is_asked_for_and_whenever_the_copies_end_apart_and_even(
        nodes in 1..3_usize, fragments in 1..40_u32, uneven: bool,
        changes in prop::collection::vec((0..6_u8, 0..8_usize, 0..5_u8), 1..12),
    ) {
        let mut catalog = formed(&[vec![nodes; 2], vec![nodes; 3]], [shaped(2, fragments)]);
        for (kind, number, steps) in changes {
            let dc = ["a", "b", "c"][number % 3];
            let change = match kind {
                0 | 1 => add(&catalog, dc, if uneven { 1 + number % 3 } else { nodes }),
                2 => remove(&catalog, number, false),
                3 => remove(&catalog, number, true),
                4 => place(&["a", dc], None, None),
                _ => place(&[], Some(1 + number as u32 % 4), Some(catalog.find("r").unwrap().placement.fragments() * (1 + u32::from(steps == 0)))),
            };
            let mut changed = catalog.clone();
            if changed.change_layout(&change).is_ok() {
                catalog = changed;
            }
            for _ in 0..steps {
                step(&mut catalog);
            }
        }
        settle(&mut catalog);

        let (layout, placement) = (catalog.layout().unwrap(), &catalog.find("r").unwrap().placement);
        prop_assume!(placement.dcs().iter().all(|&dc| layout.dcs().any(|own| own == dc)));
        let indexes: BTreeSet<u16> = placement.shards().iter().map(|shard| shard.index).collect();
        prop_assert_eq!(indexes.len(), placement.shards().len());
        for dc in layout.dcs() {
            let wanted = if placement.dcs().contains(&dc) { placement.replicas() as usize } else { 0 };
            for shard in placement.shards() {
                let held = |server| shard.copies().iter().filter(|node| node.server == server).count();
                prop_assert_eq!(layout.servers_in(dc).map(held).sum::<usize>(), wanted.min(layout.nodes_in(dc).count()));
                let most = layout.servers_in(dc).map(held).max().unwrap();
                prop_assert!(layout.servers_in(dc).all(|own| held(own) + 1 >= most || held(own) == layout.nodes(own).count()));
            }
            let (loads, nodes): (_, Vec<NodeId>) = (loads(&catalog), layout.nodes_in(dc).collect());
            prop_assert!(uneven || spread(nodes.iter().map(|node| loads[node])) <= 1, "{:?}", loads);
        }
    }
}

#[test]
fn relations_of_one_fragment_are_evened_out_together() {
    let named = |number| RelationSpec { name: format!("r{number}"), ..shaped(1, 1) };
    let mut catalog = formed(&[vec![1; 2]], (0..30).map(named));
    let change = add(&catalog, "a", 1);
    carry_out(&mut catalog, &change);
    assert_eq!(Vec::from_iter(loads(&catalog).into_values()), [10, 10, 10]);
}

#[test]
fn a_cluster_that_grows_one_server_at_a_time_has_few_shards() {
    for replicas in [1, 3] {
        let mut catalog = formed(&[vec![1; replicas]], [shaped(replicas as u32, 64)]);
        for _ in replicas..6 {
            let change = add(&catalog, "a", 1);
            carry_out(&mut catalog, &change);
        }
        let shards = catalog.find("r").unwrap().placement.shards().len();
        assert!(shards <= 16, "{shards} with {replicas} replicas");
    }
}

#[test]
fn a_drain_with_nowhere_to_go_is_refused_with_what_would_work_and_a_loss_never_is() {
    let mut catalog = formed(&[vec![1; 3], vec![3]], [shaped(3, 8)]);
    assert!(
        refusal(&catalog, &remove(&catalog, 0, false))
            .contains("`kvctl relation alter r --replicas 2`")
    );
    assert!(
        refusal(&catalog, &remove(&catalog, 3, false)).contains("`kvctl relation alter r --dcs a`")
    );
    for place in [3, 0, 0] {
        let change = remove(&catalog, place, true);
        carry_out(&mut catalog, &change);
    }
    assert!(
        refusal(&catalog, &remove(&catalog, 0, true)).contains("no other server would be left")
    );
    assert_eq!(Vec::from_iter(loads(&catalog).into_values()), [8]);

    // It gets its copies back once there is room for them.
    let change = add(&catalog, "a", 2);
    carry_out(&mut catalog, &change);
    assert_eq!(Vec::from_iter(loads(&catalog).into_values()), [8; 3]);
}

#[test]
fn a_placement_in_which_a_relation_can_not_keep_its_promise_is_refused() {
    let three = [vec![2], vec![2], vec![2]];
    let with = |guarantee, policy: Option<Policy>| {
        formed(
            &three,
            [RelationSpec { guarantee, read: policy.clone(), write: policy, ..shaped(1, 8) }],
        )
    };
    for (catalog, change, cause) in [
        (
            with(Guarantee::Tunable, None),
            place(&[], Some(3), None),
            "3 replicas need as many nodes",
        ),
        (with(Guarantee::Tunable, None), place(&[], None, Some(12)), "try 16"),
        (with(Guarantee::Tunable, None), place(&[], None, Some(0)), "at least 1"),
        (
            with(Guarantee::Tunable, Some(Policy::Three)),
            place(&["a", "b"], None, None),
            "can never be met",
        ),
        (with(Guarantee::Linearizable, Some(Policy::Two)), place(&[], Some(2), None), "overlap"),
        (with(Guarantee::Serializable, None), place(&["a", "b"], None, None), "three data centres"),
    ] {
        assert!(refusal(&catalog, &change).contains(cause), "{}", refusal(&catalog, &change));
    }
}

#[test]
fn a_stamping_id_is_used_again_only_when_all_have_been_and_a_server_id_never() {
    let mut catalog = formed(&[vec![1]], []);
    for added in 1..300_u16 {
        catalog.change_layout(&add(&catalog, "a", 1)).unwrap();
        let layout = catalog.layout().unwrap();
        let server = layout.servers().last().unwrap();
        assert_eq!(
            (server.0, u16::from(layout.server(server).stamp_id.0)),
            (added, 1 + (added - 1) % 255)
        );
        catalog.change_layout(&remove(&catalog, 1, false)).unwrap();
    }
}
