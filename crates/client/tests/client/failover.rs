//! Finding a home, and moving to another.

use std::time::Duration;

use futures::future::join_all;
use quorate_client::{Client, ErrorKind, Policy, Reason, Row};
use quorate_model::Reason as Refusal;

use crate::mock::{Act, KEYS, Mock, PATIENCE, STAMP, client, client_at_first, listen};

async fn pair(script: impl IntoIterator<Item = Act>) -> (Mock, Mock, Client) {
    let (eu, us) = (Mock::start("eu", script).await, Mock::start("us", []).await);
    let client = client_at_first(&[&eu, &us], |builder| builder).await;
    (eu, us, client)
}

/// An address where nothing listens, for as long as the socket lives.
fn closed_port() -> (tokio::net::TcpSocket, String) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

#[tokio::test]
async fn closed_and_frozen_endpoints_are_passed_over() {
    let ((_socket, closed), (_listener, frozen)) = (closed_port(), listen().await);
    let us = Mock::start("us", []).await;
    let client = Client::builder([closed, frozen, us.endpoint]).timeout(PATIENCE).connect().await;
    assert_eq!(client.unwrap().home().unwrap(), "us");
}

#[tokio::test]
async fn with_nothing_listening_a_write_is_not_applied_and_does_not_wait() {
    let (_socket, closed) = closed_port();
    let client = Client::builder([&closed]).timeout(10 * PATIENCE).build().unwrap();
    let error = tokio::time::timeout(PATIENCE, client.put("r", 1, 1)).await.unwrap().unwrap_err();
    assert_eq!((error.kind(), error.reason()), (ErrorKind::NotApplied, Reason::Unreachable));
    assert!(error.to_string().contains(&closed), "{error}");
}

#[tokio::test]
async fn a_data_centre_without_a_cluster_gives_its_status_and_nothing_else() {
    let ((_socket, closed), eu) = (closed_port(), Mock::start("eu", []).await);
    eu.state.lock().formed = false;
    let client = Client::builder([closed, eu.endpoint]).timeout(PATIENCE).build().unwrap();
    assert_eq!(client.put("r", 1, 1).await.unwrap_err().reason(), Reason::NotReady);
    assert_eq!(client.status().await.unwrap().home, "eu");
}

#[tokio::test]
async fn a_swallowed_connection_ends_its_calls_and_is_replaced() {
    let eu = Mock::start("eu", []).await;
    let client = Client::builder([&eu.endpoint]).timeout(Duration::from_secs(2)).build().unwrap();
    // So short a timeout also gives up on a sound connection, if the machine is busy.
    let connect = async || while client.put("r", 1, 1).timeout(PATIENCE).await.is_err() {};
    tokio::time::timeout(PATIENCE, connect()).await.unwrap();
    eu.swallow();
    let (write, read) = tokio::join!(
        client.put("r", 1, 2).timeout(PATIENCE).into_future(),
        client.get("r", 1).timeout(PATIENCE).into_future()
    );
    let error = write.unwrap_err();
    assert_eq!((error.kind(), error.reason()), (ErrorKind::Unknown, Reason::Unreachable));
    assert_eq!(read.unwrap(), None);
}

#[tokio::test]
async fn a_farewell_under_load_fails_no_write_and_repeats_none() {
    let (eu, us, client) = pair((0..50).map(|_| Act::Succeed).chain([Act::Farewell])).await;
    let writer = async |lane: i64| {
        for step in 0..20 {
            client.put("r", lane * 100 + step, 0).await.unwrap();
        }
    };
    join_all((0..16).map(writer)).await;
    assert_eq!(eu.writes().len() + us.writes().len(), 16 * 20);
    assert_eq!(client.home().unwrap(), "us");
}

#[tokio::test]
async fn a_home_that_is_cut_off_is_left_for_one_that_is_not() {
    let (_eu, us, client) = pair((0..1000).map(|_| Act::Refuse(Refusal::TooFewCopies))).await;
    // A busy machine may not connect within the short wait for a second opinion.
    let write = async || while client.put("r", 1, 1).await.is_err() {};
    tokio::time::timeout(PATIENCE, write()).await.unwrap();
    assert_eq!((us.writes().len(), client.home().unwrap()), (1, "us".to_owned()));
}

#[tokio::test]
async fn a_policy_that_no_home_can_meet_does_not_move_the_home() {
    let (eu, us, client) = pair([Act::Refuse(Refusal::TooFewCopies)]).await;
    us.state.lock().script.push(Act::Refuse(Refusal::TooFewCopies));
    let error = client.put("r", 1, 1).await.unwrap_err();
    assert_eq!((error.kind(), &*error.to_string()), (ErrorKind::NotApplied, "eu says no"));
    assert_eq!((eu.writes().len(), client.home().unwrap()), (1, "eu".to_owned()));
}

#[tokio::test]
async fn an_endpoint_of_another_cluster_gets_no_request() {
    let (eu, stranger) = (Mock::start("eu", [Act::Cut]).await, Mock::start("us", []).await);
    stranger.state.lock().cluster_id = "theirs".to_owned();
    let client = client_at_first(&[&eu, &stranger], |builder| builder).await;
    client.get("r", 1).await.unwrap();
    assert_eq!((eu.reads().len(), stranger.reads().len()), (2, 0));
}

#[tokio::test]
async fn writes_stay_in_order_across_homes() {
    let (_eu, us, client) = pair([Act::Farewell]).await;
    client.put("r", 1, 1).await.unwrap();
    client.put("r", 1, 2).await.unwrap();
    client.get("r", 1).await.unwrap();
    client.put("r", 1, 3).await.unwrap();
    assert_eq!(us.writes().iter().map(|write| write.after).collect::<Vec<_>>(), [STAMP, STAMP + 1]);
}

#[tokio::test]
async fn local_policies_stay_pinned_to_the_first_home() {
    let (eu, us, client) = pair([Act::Farewell]).await;
    for mock in [&eu, &us] {
        mock.state.lock().relation.read_policy = "local_one".to_owned();
    }
    client.put("r", 1, 1).policy(Policy::LOCAL_QUORUM).await.unwrap();
    client.put("r", 1, 1).policy(Policy::LOCAL_QUORUM).await.unwrap();
    client.put("r", 1, 1).await.unwrap();
    client.get("r", 1).await.unwrap();
    client.read("r").rows().into_vec().await.unwrap();
    assert_eq!(eu.writes()[0].policy, "local_quorum");
    assert_eq!(us.writes().iter().map(|w| &w.policy).collect::<Vec<_>>(), ["local_quorum@eu", ""]);
    assert_eq!(us.reads().iter().map(|r| &r.policy).collect::<Vec<_>>(), ["local_one@eu"; 2]);
}

#[tokio::test]
async fn local_policies_follow_the_home_if_the_caller_says_so() {
    let (eu, us) = (Mock::start("eu", [Act::Cut]).await, Mock::start("us", []).await);
    let client = client_at_first(&[&eu, &us], |builder| builder.pin_local_policies(false)).await;
    client.get("r", 1).policy(Policy::LOCAL_ONE).await.unwrap();
    assert_eq!(us.reads()[0].policy, "local_one");
}

fn keys(rows: &[Row]) -> Vec<i64> {
    rows.iter().map(|row| row.key[0].as_int().unwrap()).collect()
}

#[tokio::test]
async fn a_broken_scan_goes_on_at_another_home_with_every_row_once() {
    for (limit, expected) in [(100, KEYS), (3, 3)] {
        let (eu, us, client) = pair([]).await;
        eu.state.lock().scan_pages = 2;
        let rows = client.read("r").limit(limit).rows().into_vec().await.unwrap();
        assert_eq!(keys(&rows), Vec::from_iter(1..=expected));
        assert_eq!(us.reads()[0].limit, limit - 2);
    }
}

#[tokio::test]
async fn a_broken_serializable_scan_fails_rather_than_mix_snapshots() {
    let eu = Mock::start("eu", []).await.serializable();
    eu.state.lock().scan_pages = 2;
    let error = client(&[&eu]).read("r").rows().into_vec().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotApplied);
    assert_eq!(eu.reads().len(), 1);
}
