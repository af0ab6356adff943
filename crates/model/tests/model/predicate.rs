use proptest::prelude::*;
use quorate_model::predicate::{Plan, Predicate};
use quorate_model::{
    ColumnType, Failure, Lifetime, Micros, Mutation, Order, Query, Reason, Relation, RelationSpec,
    Rows, Selector, Timestamp, Value,
};

use crate::{KEY, any_key, awkward, relation, seeded, spec};

#[derive(Clone, Debug)]
enum Tree {
    Test(usize, &'static str, Vec<Value>),
    Not(Box<Tree>),
    Join(&'static str, Box<Tree>, Box<Tree>),
}

impl Tree {
    fn text(&self, params: &mut Vec<Value>) -> String {
        match self {
            Self::Test(column, operator, values) => {
                params.extend(values.iter().cloned());
                format!(
                    "{} {operator} {}",
                    &KEY[*column][..1],
                    if values.len() == 1 { "?" } else { "(?, ?)" }
                )
            }
            Self::Not(inner) => format!("not ({})", inner.text(params)),
            Self::Join(word, a, b) => format!("({}) {word} ({})", a.text(params), b.text(params)),
        }
    }

    fn holds(&self, key: &[Value]) -> bool {
        match self {
            Self::Test(column, "in", values) => values.contains(&key[*column]),
            Self::Test(column, "starts_with", values) => {
                key[*column].as_slice().unwrap().starts_with(values[0].as_slice().unwrap())
            }
            Self::Test(column, operator, values) => {
                let sign =
                    ["<", "=", ">"][(key[*column].compare(&values[0]).unwrap() as i8 + 1) as usize];
                operator.contains(sign)
            }
            Self::Not(inner) => !inner.holds(key),
            Self::Join("and", a, b) => a.holds(key) && b.holds(key),
            Self::Join(_, a, b) => a.holds(key) || b.holds(key),
        }
    }
}

fn any_tree() -> impl Strategy<Value = Tree> {
    let operators =
        prop::sample::select(vec!["=", "=", "<>", "<", "<=", ">", ">=", "in", "starts_with"]);
    let test = (0..3_usize, operators).prop_flat_map(|(column, operator)| {
        let kind = [ColumnType::String, ColumnType::Int, ColumnType::Bytes][column];
        let operator =
            if (kind, operator) == (ColumnType::Int, "starts_with") { "=" } else { operator };
        prop::collection::vec(awkward(kind), if operator == "in" { 2 } else { 1 })
            .prop_map(move |values| Tree::Test(column, operator, values))
    });
    test.prop_recursive(4, 12, 2, |inner| {
        let join = (prop::sample::select(vec!["and", "or"]), inner.clone(), inner.clone());
        prop_oneof![
            1 => inner.prop_map(|tree| Tree::Not(tree.into())),
            3 => join.prop_map(|(word, a, b)| Tree::Join(word, a.into(), b.into())),
        ]
    })
}

fn hashed_on_first() -> Relation {
    relation(&RelationSpec { hash_columns: Some(1), ..spec(&KEY, &["v:float"]) })
}

fn parse(text: &str) -> Result<Predicate, Failure> {
    let schema = hashed_on_first().schema;
    Predicate::parse(text, Vec::new(), &[schema.key, schema.value].concat(), &[])
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn the_seeks_and_the_filter_select_exactly_the_matching_keys(
        tree in any_tree(), keys in prop::collection::vec(any_key(), 40),
    ) {
        let (relation, mut params) = (hashed_on_first(), Vec::new());
        let text = tree.text(&mut params);
        let plan = Plan::new(&relation, Predicate::parse(&text, params, &relation.schema.key, &[]).unwrap());
        for values in keys {
            let key = relation.schema.encode_key(values.iter().cloned()).unwrap();
            let hashes = relation.placement.hashes_in(&relation.shard_with(&key).fragments);
            let ranges = plan.ranges(&hashes, Order::Ascending, None);
            prop_assert!(plan.ranges(&hashes, Order::Descending, None).iter().rev().eq(&ranges));
            prop_assert!(ranges.windows(2).all(|pair| pair[0].end.as_ref().is_some_and(|end| *end <= pair[1].start)));
            let selected = ranges.iter().any(|range| range.contains(&key)) && plan.filter().unwrap().matches(&key);
            prop_assert_eq!(selected, tree.holds(&values), "{:?}", values);
        }
    }

    #[test]
    fn any_text_is_a_predicate_or_bad_input(text in "(s|i|b| |not|in|and|is|null|x|[()'\",=<?é.1-]){0,14}") {
        prop_assert!(parse(&text).err().is_none_or(|failure| failure.reason == Reason::BadInput));
    }
}

#[test]
fn fixing_the_hashed_columns_touches_one_shard_and_seeks_within_it() {
    let relation = hashed_on_first();
    let plan = Plan::new(&relation, parse("s = 'eu' and i >= -5 and i < 10").unwrap());
    let placement = &relation.placement;
    let by_shard = || {
        placement.shards().iter().map(|shard| {
            plan.ranges(&placement.hashes_in(&shard.fragments), Order::Ascending, None)
        })
    };
    let ranges: Vec<_> = by_shard().flatten().collect();
    let covered = |i: i64| {
        let key = [Value::String("eu".into()), Value::Int(i), Value::Bytes(vec![])];
        let key = relation.schema.encode_key(key.into_iter()).unwrap();
        ranges.iter().filter(|range| range.contains(&key)).count()
    };
    assert_eq!([-6, -5, 9, 10].map(covered), [0, 1, 1, 0]);
    assert_eq!(by_shard().filter(|own| !own.is_empty()).count(), 1);
}

#[test]
fn a_mistake_is_named_with_its_place() {
    for (text, cause) in [
        ("s = eu", "character 5: expected text in single quotes"),
        ("i = '7'", "a value of type int for column i"),
        ("i = 1.5", "not a whole number"),
        ("s = 'open", "never closed"),
        ("nope = 1", "no column is named \"nope\""),
        ("i = 1 i = 2", "expected and, or, or the end"),
        ("i = null", "write i is null"),
        (" ", "expected a column"),
    ] {
        let message = parse(text).unwrap_err().to_string();
        assert!(message.contains(cause), "{text}: {message}");
    }
}

#[test]
fn depth_and_terms_are_limited() {
    let nested = |depth: usize| format!("{}i = 1{}", "(".repeat(depth - 1), ")".repeat(depth - 1));
    let listed = |terms: usize| format!("i in ({})", vec!["1"; terms].join(","));
    assert!(parse(&nested(32)).is_ok() && parse(&listed(10_000)).is_ok());
    for text in [nested(33), nested(100_000), "not ".repeat(100_000), listed(10_001)] {
        assert_eq!(parse(&text).unwrap_err().reason, Reason::LimitExceeded);
    }
}

#[test]
fn only_is_null_holds_for_a_null_column() {
    let columns = hashed_on_first().schema.value;
    let holds =
        |text| Predicate::parse(text, Vec::new(), &columns, &[]).unwrap().matches(&[Value::Null]);
    assert_eq!(
        ["v = 1", "v != 1", "not v = 1", "v is not null", "v is null"].map(holds),
        [false, false, false, false, true]
    );
}

#[test]
fn a_costly_test_of_values_shortens_the_page_and_means_the_same_after_a_drop() {
    let mut relation = relation(&spec(&["k:int"], &["v:int"]));
    let row = |k| {
        let key = relation.schema.encode_key([Value::Int(k)].into_iter()).unwrap();
        let row = Mutation::put(&relation, key, [Value::Int(k % 2)].into_iter(), Lifetime::Forever);
        row.unwrap().stamp(Timestamp(1), Micros(0))
    };
    let rows: Vec<_> = (0..1000).map(row).collect();
    let text = (1..=4000).map(|v| format!("v = {v}")).collect::<Vec<_>>().join(" or ");
    let columns: Vec<_> = relation.schema.columns().cloned().collect();
    let plan = Plan::new(&relation, Predicate::parse(&text, Vec::new(), &columns, &[]).unwrap());
    relation.schema.value[0].history.dropped = true;

    let query = Query::new(Selector::Where(plan.into()), 1000);
    let page = Rows::page(&relation, &query, rows.clone().into(), None);
    assert_eq!((page.entries.len(), page.more_after), (250, Some(rows[499].key.clone())));
}
