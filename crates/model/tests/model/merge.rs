use std::collections::BTreeMap;

use proptest::prelude::*;
use quorate_model::{
    Entry, Key, Lifetime, Micros, Mutation, Order, Page, Record, Timestamp, Value, merge_pages,
};

use crate::{relation, seeded, spec};

fn record(stamp: u64, kind: u8) -> Record {
    let lifetime = if kind == 1 { Lifetime::Until(Micros(1)) } else { Lifetime::Forever };
    let put = Mutation::put(
        &relation(&spec(&["k:int"], &["v:int"])),
        Key::new(),
        [Value::Int(kind.into())].into_iter(),
        lifetime,
    );
    let mutation = if kind == 0 { Mutation::delete(Key::new()) } else { put.unwrap() };
    mutation.stamp(Timestamp(stamp), Micros(0)).record
}

/// Few stamps, so that ties between different records are common.
fn any_record() -> impl Strategy<Value = Record> {
    (1..4_u64, 0..4_u8).prop_map(|(stamp, kind)| record(stamp, kind))
}

fn page(rows: &BTreeMap<u8, Record>, sealed: u64) -> Page {
    let entries =
        rows.iter().map(|(key, record)| Entry { key: vec![*key].into(), record: record.clone() });
    Page {
        entries: entries.collect(),
        upto: None,
        sealed: Timestamp(sealed),
        dropped: Timestamp(sealed),
    }
}

fn merged(pages: Vec<Page>) -> BTreeMap<u8, Record> {
    let mut rows = BTreeMap::new();
    let pages: Vec<_> = pages.into_iter().enumerate().collect();
    merge_pages(&pages, Order::Ascending, None, |winner| {
        assert!(rows.insert(winner.entry.key[0], winner.entry.record).is_none())
    });
    rows
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn the_merge_is_commutative_associative_and_idempotent(
        [a, b, c] in prop::array::uniform3(prop::collection::btree_map(0..4_u8, any_record(), 0..4)),
    ) {
        let join = |a: &BTreeMap<_, _>, b: &BTreeMap<_, _>| merged(vec![page(a, 0), page(b, 0)]);
        prop_assert_eq!(join(&a, &b), join(&b, &a));
        prop_assert_eq!(join(&join(&a, &b), &c), join(&a, &join(&b, &c)));
        prop_assert_eq!(join(&join(&a, &b), &c), merged(vec![page(&a, 0), page(&b, 0), page(&c, 0)]));
        prop_assert_eq!(&join(&a, &a), &a);
        for (key, winner) in join(&a, &b) {
            let greatest = [&a, &b].iter().filter_map(|rows| rows.get(&key)).map(Record::stamp).max();
            prop_assert_eq!(Some(winner.stamp()), greatest);
        }
    }
}

#[test]
fn a_slow_reply_does_not_revive_a_purged_row() {
    let slow = BTreeMap::from([(1, record(5, 2)), (2, record(11, 2))]);
    let rows = merged(vec![page(&slow, 0), page(&BTreeMap::new(), 10)]);
    assert_eq!(rows.keys().collect::<Vec<_>>(), [&2]);
}

#[test]
fn a_copy_that_lacks_a_row_hides_it_only_with_a_majority() {
    let (held, lost) = (page(&BTreeMap::from([(1, record(5, 2))]), 10), page(&BTreeMap::new(), 10));
    for (pages, outvoted) in [
        (vec![&held, &lost], false),
        (vec![&held, &held, &lost], false),
        (vec![&held, &lost, &lost], true),
    ] {
        let (pages, mut found): (Vec<_>, _) =
            (pages.into_iter().cloned().enumerate().collect(), vec![]);
        merge_pages(&pages, Order::Ascending, None, |row| {
            found.push((row.disputed_by.is_empty(), row.is_outvoted()))
        });
        assert_eq!(found, [(false, outvoted)]);
    }
}

#[test]
fn nothing_past_the_frontier_is_emitted_and_holders_have_the_winner() {
    let old = BTreeMap::from([(1, record(1, 2)), (3, record(1, 2))]);
    let new = BTreeMap::from([(1, record(2, 2))]);
    let mut winners = Vec::new();
    merge_pages(
        &[(0, page(&old, 0)), (4, page(&new, 0))],
        Order::Ascending,
        Some(&vec![2].into()),
        |winner| winners.push(winner),
    );
    assert_eq!(winners.len(), 1);
    assert_eq!(winners[0].holders.iter().collect::<Vec<_>>(), [4]);
}
