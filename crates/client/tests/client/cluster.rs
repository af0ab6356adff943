//! Structs, pages and updates, against a real cluster.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::try_join_all;
use quorate::DevCluster;
use quorate_client::ColumnType::{Bool, Bytes, Float, Int, String as Text};
use quorate_client::{
    Client, ErrorKind, Guarantee, Mutation, Operation, PageToken, Reason, RelationSpec, Value,
    column, new_request_id,
};
use serde::{Deserialize, Serialize};

use crate::mock::PATIENCE;

pub async fn start(spec: RelationSpec) -> (DevCluster, Client) {
    let cluster = DevCluster::start_temporary().await.unwrap();
    let client = Client::builder(cluster.endpoints()).timeout(PATIENCE).connect().await.unwrap();
    client.create_relation(&spec).await.unwrap();
    (cluster, client)
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Colour {
    Red,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Thing {
    blob: Option<Vec<u8>>,
    id: u64,
    tag: [u8; 2],
    colour: Colour,
    #[serde(skip_serializing_if = "Option::is_none")]
    ratio: Option<f64>,
    flag: bool,
}

#[tokio::test(flavor = "multi_thread")]
async fn structs_come_back_exactly_or_are_refused_by_name() {
    #[derive(Debug, Serialize, Deserialize)]
    struct Narrow {
        id: u8,
    }
    let spec = RelationSpec::new("things").key("id", Int).key("tag", Bytes).value("colour", Text);
    let (cluster, client) =
        start(spec.value("blob", Bytes).value("ratio", Float).value("flag", Bool)).await;
    let things = client.table::<Thing>("things");
    let bare =
        Thing { blob: None, id: 1, tag: [0, 255], colour: Colour::Red, ratio: None, flag: true };
    let full =
        Thing { blob: Some(Vec::new()), id: (1 << 53) + 1, ratio: Some(0.1), ..bare.clone() };
    things.put_all([&full, &bare]).await.unwrap();
    assert_eq!(things.read().rows().into_vec().await.unwrap(), [bare.clone(), full.clone()]);
    assert_eq!(things.get((1, &bare.tag[..])).await.unwrap().as_ref(), Some(&bare));

    let first = things.read().page_size(1).page().await.unwrap();
    let token = PageToken::from_bytes(first.next.unwrap().as_bytes());
    let elsewhere = Client::builder(&cluster.endpoints()[2..]).timeout(PATIENCE).build().unwrap();
    let rest = elsewhere.table::<Thing>("things").read().resume(token).page().await.unwrap();
    assert_eq!((rest.rows, rest.next), (vec![full], None));

    let narrow = client.table::<Narrow>("things");
    let refusals = [
        (things.put(&Thing { id: u64::MAX, ..bare }).await.unwrap_err(), "field id"),
        (narrow.put(&Narrow { id: 1 }).await.unwrap_err(), "column tag"),
        (narrow.read().rows().into_vec().await.unwrap_err(), "column id"),
        (client.table("things").put(&BTreeMap::from([("color", 1)])).await.unwrap_err(), "colour?"),
        (client.table("things").put(&BTreeMap::from([("id", [0.5])])).await.unwrap_err(), "a list"),
    ];
    for (error, cause) in refusals {
        assert!(
            error.kind() == ErrorKind::BadInput && error.to_string().contains(cause),
            "{error}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_updates_lose_no_increment_and_keep_the_expiry() {
    let spec = RelationSpec::new("counters").key("k", Int).value("n", Int);
    let (_cluster, client) = start(spec.guarantee(Guarantee::Serializable)).await;
    client.write("counters", [Mutation::put(1, 0).ttl(Duration::from_secs(3600))]).await.unwrap();
    let expiry = client.get("counters", 1).await.unwrap().unwrap().expires_at;
    let increment = |rows: &mut [Option<Vec<Value>>]| {
        for row in rows {
            let count = row.as_ref().and_then(|value| value[0].as_int()).unwrap_or(0);
            *row = Some(vec![(count + 1).into()]);
        }
    };
    let updates = (0..10).map(|_| client.update("counters", [1, 2], increment).into_future());
    try_join_all(updates).await.unwrap();
    let rows = client.read("counters").rows().into_vec().await.unwrap();
    let found: Vec<_> = rows.iter().map(|row| (row.value[0].as_int(), row.expires_at)).collect();
    assert_eq!(found, [(Some(10), expiry), (Some(10), None)]);
    assert!(expiry.is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_of_several_relations_sees_no_later_write() {
    let spec = |name| {
        RelationSpec::new(name).key("k", Int).value("v", Bytes).guarantee(Guarantee::Serializable)
    };
    let (_cluster, client) = start(spec("first")).await;
    let mut relations = vec![client.relation("first").await.unwrap()];
    for name in ["empty", "last"] {
        relations.push(client.create_relation(&spec(name)).await.unwrap());
    }
    // More than the connection buffers, so that the home can't have read the last relation yet.
    for key in 0..16 {
        client.put("first", key, vec![0_u8; 1 << 20]).await.unwrap();
    }
    client.put("last", 1, Value::Null).await.unwrap();

    let mut pages = client.snapshot(&relations).pages();
    let mut rows = [pages.next().await.unwrap().unwrap().rows.len(), 0, 0];
    client.put("empty", 1, Value::Null).await.unwrap();
    client.delete("last", 1).await.unwrap();
    for page in pages.into_vec().await.unwrap() {
        rows[page.index] += page.rows.len();
    }
    assert_eq!(rows, [16, 0, 1]);

    relations.push(client.relation("kv").await.unwrap());
    for with_tunable in [&relations[..], &relations[3..]] {
        let refusal = client.snapshot(with_tunable).pages().into_vec().await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::BadInput);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_another_client_repeats_under_its_id_runs_once() {
    let spec = RelationSpec::new("r").key("k", Int).value("v", Int);
    let (cluster, client) = start(spec.guarantee(Guarantee::Serializable)).await;
    let other = Client::builder(&cluster.endpoints()[1..]).timeout(PATIENCE).build().unwrap();
    let (id, conditional_id) = (new_request_id(), new_request_id());
    let first = client.put("r", 1, 1).request_id(&id).await.unwrap();
    other.put("r", 1, 2).await.unwrap();
    assert_eq!(other.put("r", 1, 1).request_id(&id).await.unwrap(), first);
    assert_eq!(client.get("r", 1).await.unwrap().unwrap().value, [2.into()]);

    let (table, row) = (client.table("r"), BTreeMap::from([("k", 2), ("v", 2)]));
    for _ in 0..2 {
        assert!(table.put_if_absent(&row).request_id(&conditional_id).await.unwrap().succeeded);
    }
    assert!(!table.put_if_absent(&row).await.unwrap().succeeded);
    assert!(table.put_if(&row, column("v").eq(2)).await.unwrap().succeeded);
}

#[tokio::test(flavor = "multi_thread")]
async fn fields_follow_the_relation_that_an_id_names_and_not_a_remembered_one() {
    let spec = |first, second| {
        let spec = RelationSpec::new("r").key("k", Int).value(first, Int).value(second, Int);
        spec.guarantee(Guarantee::Serializable)
    };
    let (cluster, client) = start(spec("a", "b")).await;
    let other = Client::builder(cluster.endpoints()).timeout(PATIENCE).build().unwrap();
    let record = Mutation::put_record(&BTreeMap::from([("k", 1), ("a", 10), ("b", 20)]));
    let create_again = async |first, second| {
        other.drop_relation("r").await.unwrap();
        other.create_relation(&spec(first, second)).await.unwrap().id
    };
    let stored = async || other.get("r", 1).await.unwrap().unwrap().value;

    let id = create_again("b", "a").await;
    client.write("r", [record.clone()]).relation_id(id).await.unwrap();
    assert_eq!(stored().await, [20.into(), 10.into()]);
    let id = create_again("a", "b").await;
    client.transaction().then(Operation::write("r", record).relation_id(id)).await.unwrap();
    assert_eq!(stored().await, [10.into(), 20.into()]);
}

#[tokio::test(flavor = "multi_thread")]
async fn relations_are_replaced_all_at_once_or_not_at_all() {
    let spec = |name| RelationSpec::new(name).key("k", Int).value("v", Text);
    let (_cluster, client) = start(spec("old")).await;
    let new = client.create_relation(&spec("new")).await.unwrap();
    let gone = client.create_relation(&spec("gone")).await.unwrap();
    client.drop_relation("gone").await.unwrap();
    for name in ["old", "new"] {
        client.put(name, 1, name).await.unwrap();
    }
    let held = async || client.get("old", 1).await.unwrap().unwrap().value;

    let refused = [
        (("kv", &gone), Reason::UnknownRelation),
        (("kv", &new), Reason::BadInput),
        (("old", &gone), Reason::BadInput),
        (("no spaces", &gone), Reason::BadInput),
    ];
    for (second, reason) in refused {
        let error = client.replace_relations(&[("old", &new), second]).await.unwrap_err();
        assert_eq!(error.reason(), reason);
        assert_eq!(held().await, ["old".into()]);
    }
    for _ in 0..2 {
        client.replace_relations(&[("old", &new)]).await.unwrap();
        assert_eq!(held().await, ["new".into()]);
    }
    assert_eq!(client.relation("new").await.unwrap_err().reason(), Reason::UnknownRelation);
}
