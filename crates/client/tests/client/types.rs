//! Times, UUIDs and JSON, in typed tables.

use std::time::{Duration, SystemTime};

use chrono::{DateTime, Utc};
use quorate_client::ColumnType::{Int, Json, Timestamp, Uuid as Id};
use quorate_client::{Alteration, ColumnType, Guarantee, Patch, Reason, RelationSpec, column};
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use crate::cluster::start;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Body {
    tags: Vec<String>,
    large: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Event {
    device: Uuid,
    at: DateTime<Utc>,
    seen: Option<SystemTime>,
    body: Body,
    any: serde_json::Value,
    hits: i64,
}

fn events() -> RelationSpec {
    let key = RelationSpec::new("events").key("device", Id).key("at", Timestamp);
    let value = key.value("seen", Timestamp).value("body", Json).value("any", Json);
    value.value("hits", Int).guarantee(Guarantee::Serializable)
}

fn event(micros: i64) -> Event {
    Event {
        device: Uuid::from_u128(7),
        at: DateTime::from_timestamp_micros(micros).unwrap(),
        seen: Some(SystemTime::UNIX_EPOCH + Duration::from_micros(micros.unsigned_abs())),
        body: Body { tags: vec!["é\"".into()], large: u64::MAX },
        any: [json!("text"), json!(null), json!({"a": [1.5]})][micros.rem_euclid(3) as usize]
            .clone(),
        hits: 0,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_usual_rust_types_come_back_exactly_and_sort_by_time() {
    let (_cluster, client) = start(events()).await;
    let (table, all) = (client.table::<Event>("events"), [-5, 0, 2, 1 << 50].map(event));
    table.put_all(&all).await.unwrap();
    assert_eq!(table.read().rows().into_vec().await.unwrap(), all);

    let Event { device, at, .. } = all[2];
    let until = column("device").eq(device).and(column("at").le(at));
    let latest = table.read().matching(until).reverse().limit(2).rows().into_vec().await.unwrap();
    assert_eq!(latest, [all[2].clone(), all[1].clone()]);
    assert_eq!(table.read().keys(Vec::<(Uuid, SystemTime)>::new()).count().await.unwrap(), 0);

    let row = client.get("events", (device, at)).await.unwrap().unwrap();
    assert_eq!(row.key[0].as_uuid(), Some(device));
    assert_eq!(row.key[1].as_time(), Some(at.into()));
    assert!(row.value.iter().any(|value| value.to_json().as_ref() == Some(&all[2].any)));

    let deep = (0..65).fold(json!(1), |inner, _| json!([inner]));
    let refused = table.put(&Event { any: deep, ..event(9) }).await.unwrap_err();
    assert!(
        refused.reason() == Reason::LimitExceeded && refused.to_string().contains("64"),
        "{refused}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_patch_keeps_the_expiry_and_an_update_keeps_the_columns_that_its_struct_lacks() {
    let (_cluster, client) = start(events()).await;
    let (table, first) = (client.table::<Event>("events"), event(0));
    let key = (first.device, first.at);
    table.put(&first).ttl(Duration::from_secs(3600)).await.unwrap();
    let expiry = table.get_stamped(key).await.unwrap().unwrap().expires_at;
    client.alter_relation(&Alteration::of("events").add_column("extra", Int)).await.unwrap();

    let patch = || Patch::new().add("hits", 2).set("extra", 5);
    assert_eq!(table.patch(key, patch()).await.unwrap(), Event { hits: 2, ..first });
    assert_eq!(table.patch_if(key, patch(), column("hits").lt(2)).await.unwrap(), None);
    table.update([key], |rows| rows[0].as_mut().unwrap().hits += 1).await.unwrap();
    let row = client.get("events", key).await.unwrap().unwrap();
    assert_eq!((&row.value[3..], row.expires_at), (&[3.into(), 5.into()][..], expiry));
    assert!(expiry.is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_struct_that_can_not_see_a_column_never_empties_or_misreads_it() {
    #[derive(Serialize, Deserialize)]
    struct Flat {
        id: i64,
        name: Option<String>,
        #[serde(flatten)]
        rest: Hits,
    }
    #[derive(Debug, Serialize, Deserialize)]
    struct Hits {
        hits: i64,
    }
    let spec =
        RelationSpec::new("t").key("id", Int).value("name", ColumnType::String).value("hits", Int);
    let (_cluster, client) = start(spec.guarantee(Guarantee::Serializable)).await;
    client.put("t", 1, ("Ada", 5)).await.unwrap();
    let altered = client.alter_relation(&Alteration::of("t").rename_column("name", "Name")).await;
    let relation = altered.unwrap().relation;
    assert_eq!(relation.value[0].former_name.as_deref(), Some("name"));

    let table = client.table::<Flat>("t");
    let refused = table.update([1], |rows| rows[0].as_mut().unwrap().rest.hits += 1).await;
    assert_eq!(refused.unwrap_err().reason(), Reason::BadInput);
    let chosen = client.read("t").select(["hits"]).rows().into_vec().await.unwrap().remove(0);
    assert_eq!(relation.decode::<Hits>(chosen).unwrap_err().reason(), Reason::BadInput);

    let applied =
        client.table::<Body>("t").patch(1, Patch::new().add("hits", 1)).await.unwrap_err();
    let again = client.table::<Hits>("t").patch(1, Patch::new().add("hits", 1));
    assert_eq!(again.request_id(applied.request_id().unwrap()).await.unwrap().hits, 6);
    assert_eq!(client.get("t", 1).await.unwrap().unwrap().value, ["Ada".into(), 6.into()]);
}
