//! The model's laws, as seeded property tests, and its stored formats, as golden bytes.

mod access;
mod encoding;
mod explain;
mod merge;
mod placement;
mod planner;
mod policy;
mod predicate;
mod voters;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quorate_model::{
    ColumnType, Layout, Relation, RelationId, RelationSpec, Schema, ServerSpec, Value,
};

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn layout(nodes: &[usize]) -> Layout {
    Layout::new(["a", "b", "c", "d"].into_iter().zip(nodes.iter().copied())).unwrap()
}

/// For each data centre, the nodes of each of its servers.
fn layout_of_servers(dcs: &[Vec<usize>]) -> Layout {
    let mut servers = Vec::new();
    for (dc, nodes) in ["a", "b", "c", "d", "e", "f", "g"].into_iter().zip(dcs) {
        servers.extend(nodes.iter().zip(1..).map(|(&nodes, n)| (format!("{dc}-{n}"), dc, nodes)));
    }
    let specs =
        servers.iter().map(|(name, dc, nodes)| ServerSpec { name, dc, nodes: *nodes, address: "" });
    Layout::of_servers(specs).unwrap()
}

fn spec(key: &[&str], value: &[&str]) -> RelationSpec {
    let columns = |list: &[&str]| list.iter().map(|column| column.parse().unwrap()).collect();
    RelationSpec::new("r", Schema::new(columns(key), columns(value)))
}

fn relation(spec: &RelationSpec) -> Relation {
    Relation::new(RelationId(1), spec, &layout(&[3, 3, 3])).unwrap()
}

/// Values from a small alphabet of awkward bytes, so that prefixes and ties are common.
fn awkward(kind: ColumnType) -> BoxedStrategy<Value> {
    let ints = vec![i64::MIN, -256, -1, 0, 1, 255, 256, i64::MAX];
    match kind {
        ColumnType::Int => prop::sample::select(ints).prop_map(Value::Int).boxed(),
        ColumnType::String => "[\\x00\\x01aé]{0,2}".prop_map(Value::String).boxed(),
        _ => prop::collection::vec(prop::sample::select(vec![0, 1, 255]), 0..3)
            .prop_map(Value::Bytes)
            .boxed(),
    }
}

const KEY: [&str; 3] = ["s:string", "i:int", "b:bytes"];

fn any_key() -> impl Strategy<Value = Vec<Value>> {
    vec![awkward(ColumnType::String), awkward(ColumnType::Int), awkward(ColumnType::Bytes)]
}
