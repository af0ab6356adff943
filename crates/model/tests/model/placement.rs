use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use quorate_model::{Catalog, Guarantee, Policy, Relation, RelationId, RelationSpec, Value};

use crate::{layout, layout_of_servers, relation, seeded, spec};

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn replicas_are_on_distinct_nodes_and_spread_evenly(
        nodes in prop::collection::vec(1..7_usize, 1..4), replicas in 1..4_u32, fragments in 1..100_u32, id in 1..9_u32,
    ) {
        let layout = layout(&nodes);
        let spec = RelationSpec { replicas: Some(replicas), fragments: Some(fragments), ..spec(&["k:int"], &[]) };
        let Ok(Relation { placement, .. }) = Relation::new(RelationId(id), &spec, &layout) else {
            prop_assert!(nodes.iter().any(|&nodes| nodes < replicas as usize));
            return Ok(());
        };
        let mut load = BTreeMap::new();
        for fragment in 0..fragments {
            let hashes = placement.hashes_in(&(fragment..fragment + 1));
            prop_assert_eq!([*hashes.start(), *hashes.end()].map(|hash| placement.fragment_of(hash)), [fragment; 2]);
            let shard = &placement.shards()[placement.place_of(*hashes.start())];
            prop_assert!(shard.fragments.contains(&fragment));
            let copies: BTreeSet<_> = shard.copies().iter().collect();
            prop_assert_eq!(copies.len(), nodes.len() * replicas as usize);
            copies.into_iter().for_each(|node| *load.entry(*node).or_insert(0) += 1);
        }
        for dc in layout.dcs() {
            let loads: Vec<u32> = layout.nodes_in(dc).map(|node| load.get(&node).copied().unwrap_or(0)).collect();
            prop_assert!(loads.iter().max().unwrap() - loads.iter().min().unwrap() <= 1, "{:?}", loads);
        }
    }

    #[test]
    fn replicas_are_on_distinct_servers_while_there_are_enough_and_else_spread_evenly(
        nodes in prop::collection::vec(1..5_usize, 2..8), replicas in 1..8_u32, fragments in 1..100_u32, id in 1..30_u32,
    ) {
        prop_assume!(nodes.iter().sum::<usize>() >= replicas as usize);
        let layout = layout_of_servers(std::slice::from_ref(&nodes));
        let spec = RelationSpec { replicas: Some(replicas), fragments: Some(fragments), ..spec(&["k:int"], &[]) };
        let placement = Relation::new(RelationId(id), &spec, &layout).unwrap().placement;
        prop_assert!(placement.shards().len() <= nodes.iter().sum());

        let mut loads = vec![0; nodes.len()];
        for shard in placement.shards() {
            let copies: BTreeSet<_> = shard.copies().iter().collect();
            prop_assert_eq!(copies.len(), replicas as usize);
            let held = |server: usize| copies.iter().filter(|node| node.server.index() == server).count();
            let most = (0..nodes.len()).map(held).max().unwrap();
            for (server, load) in loads.iter_mut().enumerate() {
                prop_assert!(held(server) + 1 >= most || held(server) == nodes[server], "{:?}", copies);
                *load += held(server) * shard.fragments.len();
            }
        }
        if nodes.iter().all(|&own| own == nodes[0]) {
            prop_assert!(loads.iter().max().unwrap() - loads.iter().min().unwrap() <= 1, "{:?}", loads);
        }
    }
}

/// The hashes come from the reference implementation of xxh3.
#[test]
fn the_hash_and_the_fragment_of_a_key_never_change() {
    let by_region =
        RelationSpec { hash_columns: Some(1), ..spec(&["region:string", "id:int"], &[]) };
    let whole = RelationSpec { hash_columns: None, ..by_region.clone() };
    let key =
        whole.schema.encode_key([Value::String("eu".into()), Value::Int(7)].into_iter()).unwrap();
    let place = |spec| (relation(spec).hash(&key), relation(spec).fragment_of(&key));
    assert_eq!(place(&whole), (0x51c4_d8ec_c522_572f, 20));
    assert_eq!(place(&by_region), (0xfb42_ee2f_d423_92cb, 62));
}

#[test]
fn a_relation_that_can_not_keep_its_guarantee_is_refused() {
    let refusal = |spec: RelationSpec| {
        Relation::new(RelationId(1), &spec, &layout(&[1, 1, 1])).unwrap_err().to_string()
    };
    let with = |guarantee| RelationSpec { guarantee, ..spec(&["k:int"], &[]) };
    assert!(
        refusal(RelationSpec { read: Some(Policy::One), ..with(Guarantee::Linearizable) })
            .contains("overlap")
    );
    assert!(
        refusal(RelationSpec { read: Some(Policy::One), ..with(Guarantee::Serializable) })
            .contains("no policies")
    );
    assert!(
        refusal(RelationSpec { dcs: vec!["a".into()], ..with(Guarantee::Serializable) })
            .contains("three data centres")
    );
    assert!(refusal(spec(&["k:float"], &[])).contains("a key is string, int, bytes"));
    assert!(refusal(spec(&["k:int"], &["$v:int"])).contains("starts with $"));
}

#[test]
fn the_id_of_a_dropped_relation_is_never_reused() {
    let (mut catalog, layout, spec) = (Catalog::default(), layout(&[1]), spec(&["k:int"], &[]));
    let first = catalog.create(&spec, &layout).unwrap().id;
    assert!(catalog.create(&spec, &layout).is_err());
    catalog.remove("r").unwrap();
    let second = catalog.create(&spec, &layout).unwrap().id;
    assert!(second > first && catalog.has_dropped(first) && !catalog.has_dropped(second));
    assert!(!catalog.has_dropped(RelationId(second.0 + 1)));
}
