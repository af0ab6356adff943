//! Reads of every shape, held against a plain map.

use std::collections::BTreeMap;

use fastrand::Rng;
use quorate_client::{Client, Mutation, Policy, Predicate, Read, Row, Value};
use quorate_tests::Cluster;

use crate::support::*;

const RELATIONS: [&str; 3] = ["tunable", "linearizable", "serializable"];

type Key = (i64, i64);
/// The columns `n` and `s`.
type Columns = (Option<i64>, String);
type Model = BTreeMap<Key, Columns>;
type Test = Box<dyn Fn(&Key, &Columns) -> bool>;

fn some_key(random: &mut Rng) -> Key {
    (random.i64(0..4), random.i64(-10..10))
}

async fn change(client: &Client, model: &mut Model, random: &mut Rng) {
    let mut mutations = BTreeMap::new();
    for _ in 0..40 {
        let (key, n) = (some_key(random), (random.u8(..5) > 0).then(|| random.i64(0..6)));
        let text = random.lowercase().to_string();
        if random.u8(..3) == 0 {
            mutations.insert(key, Mutation::delete(key));
            model.remove(&key);
        } else {
            mutations.insert(key, Mutation::put(key, (n, &*text)));
            model.insert(key, (n, text));
        }
    }
    for relation in RELATIONS {
        let write = async || client.write(relation, mutations.values().cloned()).await;
        quorate_tests::eventually("the write is taken", write).await;
    }
}

fn some_test(random: &mut Rng, depth: u8) -> (String, Test) {
    let (group, id) = some_key(random);
    let n = random.i64(0..6);
    match random.u8(..if depth == 0 { 7 } else { 14 }) {
        0 | 1 => (format!("g = {group}"), Box::new(move |key, _| key.0 == group)),
        2 => (format!("id > {id}"), Box::new(move |key, _| key.1 > id)),
        3 => (format!("id <= {id}"), Box::new(move |key, _| key.1 <= id)),
        4 => (format!("n != {n}"), Box::new(move |_, row| row.0.is_some_and(|own| own != n))),
        5 => ("n is null".into(), Box::new(|_, row| row.0.is_none())),
        6 => ("s < 'm'".into(), Box::new(|_, row| &*row.1 < "m")),
        choice => {
            let [(left, first), (right, second)] = [(); 2].map(|()| some_test(random, depth - 1));
            if choice < 12 {
                (format!("({left} and {right})"), Box::new(move |k, v| first(k, v) && second(k, v)))
            } else {
                (format!("({left} or {right})"), Box::new(move |k, v| first(k, v) || second(k, v)))
            }
        }
    }
}

/// Follows the page tokens from one home to the next.
async fn by_turns(homes: &[Client], read: impl Fn(&Client) -> Read) -> Vec<Row> {
    let (mut rows, mut token) = (Vec::new(), None);
    for home in homes.iter().cycle() {
        let page = read(home).resume(token).page().await.unwrap();
        rows.extend(page.rows);
        token = page.next;
        if token.is_none() {
            break;
        }
    }
    rows
}

async fn check_one(homes: &[Client], model: &Model, policies: &[Policy], random: &mut Rng) {
    let relation = random.choice(RELATIONS).unwrap();
    let policy = random.choice(policies).filter(|_| relation == "tunable").cloned();
    let (text, test) = some_test(random, 2);
    let keys: Option<Vec<Key>> =
        (random.u8(..4) == 0).then(|| (0..random.u8(..12)).map(|_| some_key(random)).collect());
    let (reverse, select, size) = (random.bool(), random.bool(), random.u32(1..12));
    let case = format!("{relation} {policy:?} {text} {keys:?}, reverse {reverse}, by {size}");
    let read = |home: &Client| {
        let mut read = home.read(relation).policy(policy.clone()).page_size(size);
        read = match &keys {
            Some(keys) => read.keys(keys.clone()),
            None => read.matching(Predicate::new(&text)),
        };
        read = if reverse { read.reverse() } else { read };
        if select { read.select(["s"]) } else { read }
    };

    let is_read = |(key, row): &(&Key, &Columns)| {
        keys.as_ref().map_or_else(|| test(key, row), |keys| keys.contains(key))
    };
    let as_read = |(key, (n, s)): (&Key, &Columns)| -> Vec<Value> {
        let n = (!select).then(|| Value::from(*n));
        [key.0.into(), key.1.into()].into_iter().chain(n).chain([s.as_str().into()]).collect()
    };
    let mut expected: Vec<_> = model.iter().filter(is_read).map(as_read).collect();
    if reverse {
        expected.reverse();
    }
    let flat = |rows: Vec<Row>| rows.into_iter().map(|row| [row.key, row.value].concat());
    assert_eq!(flat(by_turns(homes, read).await).collect::<Vec<_>>(), expected, "{case}");
    assert_eq!(read(&homes[0]).count().await.unwrap(), expected.len() as u64, "{case}");
    let limit = random.usize(1..20);
    let first = read(&homes[1]).limit(limit as u64).rows().into_vec().await.unwrap();
    expected.truncate(limit);
    assert_eq!(flat(first).collect::<Vec<_>>(), expected, "{case}, limit {limit}");
}

#[tokio::test]
async fn reads_and_deletes_by_predicate_agree_with_a_map_over_copies_that_disagree() {
    let relation = |name| {
        format!(
            "name = '{name}'\nguarantee = '{name}'\nkey = ['g:int', 'id:int']\n\
             value = ['n:int', 's:string']\nhash_columns = 1"
        )
    };
    let builder = Cluster::builder().nodes(2).no_healing();
    let cluster = RELATIONS.iter().fold(builder, |so_far, name| so_far.relation(&relation(name)));
    let (cluster, mut random, mut model) = (cluster.start().await, Rng::with_seed(5), Model::new());
    for (away, home) in [("a", "b"), ("b", "c"), ("c", "a")] {
        without(&cluster, away, change(&cluster[home].client(), &mut model, &mut random)).await;
    }

    let homes: Vec<_> = cluster.servers().iter().map(|server| server.client()).collect();
    let policies = ["two", "quorum", "three", "each_quorum", "all"].map(|own| own.parse().unwrap());
    for round in 1..=150 {
        check_one(&homes, &model, &policies, &mut random).await;
        if round % 50 == 0 {
            let ((text, test), before) = (some_test(&mut random, 0), model.len());
            model.retain(|key, row| !test(key, row));
            for relation in RELATIONS {
                let deleted = homes[0].delete_where(relation, Predicate::new(&text)).await.unwrap();
                assert_eq!(deleted.rows as usize, before - model.len(), "{relation} {text}");
            }
        }
    }
}

#[tokio::test]
async fn a_test_on_values_and_a_count_take_the_largest_rows_in_bounded_pages() {
    let cluster = Cluster::builder().dcs(&["a", "b"]).start().await;
    let (a, all) = (&cluster["a"], numbered(24));
    write_all(a, &all, Some(&noise(MIB - 100)), Policy::ALL).await;
    put(a, "k000003", "small", Policy::ALL).await;

    let read = || a.client().read("kv").reverse();
    let small = read().matching(Predicate::new("value = 'small'"));
    let pages = small.pages().into_vec().await.unwrap();
    assert!(pages.len() > 2, "one page examined {} MiB", all.len() / pages.len());
    assert_eq!(
        pages.iter().flat_map(|page| &page.rows).map(key_of).collect::<Vec<_>>(),
        ["k000003"]
    );
    assert_eq!(read().count().await.unwrap(), 24);
    let deleted = a.client().delete_where("kv", Predicate::new("value != 'small'")).await.unwrap();
    assert_eq!((deleted.rows, keys(a, Policy::ALL).await), (23, vec!["k000003".to_owned()]));
}

#[tokio::test]
async fn a_count_of_many_shards_is_exact_whether_or_not_the_copies_agree() {
    let cluster = Cluster::builder().nodes(3).no_healing().start().await;
    let (a, all) = (&cluster["a"], numbered(3000));
    write_all(a, &all, Some("v"), Policy::ALL).await;
    write_all(a, &all[500..700], None, Policy::ALL).await;
    let counts = async || {
        let read = || cluster["c"].client().read("kv").page_size(70);
        [read().count().await.unwrap(), read().reverse().count().await.unwrap()]
    };
    assert_eq!(counts().await, [2800; 2]);
    without(&cluster, "c", write_all(a, &all[1500..1510], None, Policy::QUORUM)).await;
    assert_eq!(counts().await, [2790; 2]);
}
