//! What goes into a request, and what is refused before it is sent.

use std::time::Duration;

use quorate_client::{Client, ErrorKind, Mutation, Reason, Value};
use quorate_wire::v1::{self, value::Kind};
use serde::Serialize;

use crate::mock::{Mock, PATIENCE, client, column};

#[tokio::test]
async fn a_relation_is_described_once() {
    let eu = Mock::start("eu", []).await;
    let client = client(&[&eu]);
    for key in 0..5 {
        client.put("r", key, 0).await.unwrap();
        client.get("r", key).await.unwrap();
    }
    assert_eq!(eu.state.lock().describes, 1);
}

#[tokio::test]
async fn a_record_is_arranged_anew_for_a_relation_that_was_created_again() {
    #[derive(Serialize)]
    struct Pair {
        k: i64,
        v: i64,
    }
    let eu = Mock::start("eu", []).await;
    let table = client(&[&eu]).table("r");
    table.put(&Pair { k: 1, v: 2 }).await.unwrap();
    let [key, value] = ["v", "k"].map(|name| vec![column(name, v1::ColumnType::Int)]);
    eu.state.lock().relation =
        v1::Relation { name: "r".into(), key, value, id: 2, ..Default::default() };
    let eu = eu.serializable();

    table.put(&Pair { k: 1, v: 2 }).await.unwrap();
    let last = eu.writes().pop().unwrap();
    assert_eq!((last.relation_id, &last.mutations[0].key[0].kind), (2, &Some(Kind::IntValue(2))));
    assert!(!last.request_id.is_empty());
    let pinned = table.put(&Pair { k: 1, v: 2 }).relation_id(1).await;
    assert_eq!(pinned.unwrap_err().reason(), Reason::RelationChanged);
}

#[tokio::test]
async fn an_oversized_request_is_refused_before_it_is_sent() {
    let eu = Mock::start("eu", []).await;
    let client = client(&[&eu]);
    let errors = [
        client.write("r", (0..10_001).map(Mutation::delete)).await.unwrap_err(),
        client.update("r", 0..5001, |_| ()).await.unwrap_err(),
        client.put("r", 1, vec![0_u8; 16 << 20]).await.unwrap_err(),
        client.read("r").keys(0..10_001).page().await.unwrap_err(),
        client.read("r").page_size(10_001).rows().into_vec().await.unwrap_err(),
    ];
    assert_eq!(errors.map(|error| error.reason()), [Reason::LimitExceeded; 5]);
    assert!(eu.state.lock().requests.is_empty());
}

#[tokio::test]
async fn no_keys_and_a_limit_of_zero_read_nothing_rather_than_everything() {
    let eu = Mock::start("eu", []).await;
    let client = client(&[&eu]);
    assert_eq!(client.read("r").keys(Vec::<Value>::new()).rows().into_vec().await.unwrap(), []);
    assert_eq!(client.read("r").limit(0).rows().into_vec().await.unwrap(), []);
}

#[tokio::test]
async fn the_home_gets_less_time_than_the_caller() {
    let eu = Mock::start("eu", []).await;
    client(&[&eu]).get("r", 1).timeout(Duration::from_secs(100)).await.unwrap();
    assert!((50_000..=99_500).contains(&eu.state.lock().timeouts_ms[0]));
}

#[tokio::test]
async fn the_token_is_sent_and_never_shown() {
    let eu = Mock::start("eu", []).await;
    let builder = Client::builder([&eu.endpoint]).timeout(PATIENCE).token("sesame");
    let client = builder.clone().connect().await.unwrap();
    assert_eq!(eu.state.lock().authorization.as_deref(), Some("Bearer sesame"));
    assert!(!format!("{builder:?} {client:?}").contains("sesame"));
    assert_eq!(builder.token("revoked").connect().await.unwrap_err().kind(), ErrorKind::Denied);
}

#[test]
fn bad_options_are_refused_without_connecting() {
    let at = |endpoint: &str| Client::builder([endpoint]);
    let builders = [
        Client::builder(Vec::<String>::new()),
        at("127.0.0.1"),
        at("http://127.0.0.1:1"),
        at("127.0.0.1:70000"),
        at("127.0.0.1:1").ca_certificate("not PEM"),
        at("127.0.0.1:1").token("two\nlines"),
    ];
    for builder in builders {
        assert_eq!(builder.build().unwrap_err().kind(), ErrorKind::BadInput);
    }
}
