//! Metrics, probes, trace ids, and the caps on clients.

use quorate_client::{Mutation, Policy};
use quorate_tests::{Cluster, Server, eventually, wait_until};
use quorate_wire::TRACE_ID_HEADER;
use quorate_wire::v1::{self, store_client::StoreClient};
use tonic::transport::{Channel, Endpoint};

use crate::support::{SMALL_BUDGET, http, metric};

async fn store(dc: &Server, stream_window_bytes: Option<u32>) -> StoreClient<Channel> {
    let endpoint = Endpoint::from_shared(format!("http://{}", dc.address())).unwrap();
    StoreClient::new(
        endpoint.initial_stream_window_size(stream_window_bytes).connect().await.unwrap(),
    )
}

fn read_all() -> v1::ReadRequest {
    v1::ReadRequest { relation: "kv".into(), ..Default::default() }
}

#[tokio::test]
async fn it_is_live_at_once_and_ready_once_it_serves() {
    let cluster = Cluster::builder().dcs(&["a", "b"]).http().build();
    let address = cluster["a"].http_address();
    cluster["a"].spawn(&[]);
    wait_until("it is live", async || http(address, "/livez").await.contains("200 OK")).await;
    assert!(http(address, "/readyz").await.contains("503"));
    assert_eq!(metric(&cluster["a"], "ready", &[]).await, Some(0.0));
    cluster.start().await;
    cluster.take_down("b").await;
    assert!(http(address, "/readyz").await.contains("200 OK"));
}

#[tokio::test]
async fn metrics_count_by_relation_policy_and_outcome_and_follow_a_fault() {
    let cluster = Cluster::builder().http().start().await;
    let (a, client) = (&cluster["a"], cluster["a"].client());
    client.put("kv", "k", "v").policy(Policy::ALL).await.unwrap();
    client.put("kv", "k", 7).await.unwrap_err();
    client.get("invented", "k").await.unwrap_err();
    cluster["c"].freeze();
    cluster.missed("c").await;
    client.put("kv", "k", "v").policy(Policy::ALL).await.unwrap_err();
    client.put("kv", "k", "v").await.unwrap();
    for (relation, policy, outcome) in [
        ("kv", "all", "ok"),
        ("kv", "all", "not_applied"),
        ("kv", "quorum", "ok"),
        ("kv", "quorum", "bad_input"),
        ("", "", "bad_input"),
    ] {
        let labels = [("relation", relation), ("policy", policy), ("outcome", outcome)];
        assert_eq!(metric(a, "requests_total", &labels).await, Some(1.0), "{labels:?}");
    }
    assert_eq!(metric(a, "request_duration_seconds_count", &[("op", "write")]).await, Some(4.0));
    assert_eq!(metric(a, "link_up", &[("peer", "c")]).await, Some(0.0));
    assert!(metric(a, "link_round_trip_seconds", &[("peer", "b")]).await > Some(0.0));
    assert!(metric(a, "node_sync_duration_seconds_count", &[]).await >= Some(2.0));
    wait_until("a hint waits", async || {
        metric(a, "hint_bytes", &[("peer", "c")]).await > Some(0.0)
    })
    .await;
    cluster["c"].thaw();
    wait_until("it is replayed", async || metric(a, "hint_bytes", &[]).await == Some(0.0)).await;
    eventually("kv is dropped", async || client.drop_relation("kv").await).await;
    assert!(!http(a.http_address(), "/metrics").await.contains("\"kv\""));
}

#[tokio::test]
async fn one_trace_id_finds_a_request_at_its_home_and_at_each_peer() {
    let flags = ["--log", "info,quorate_replication=debug", "--slow-request", "0s"];
    let cluster = Cluster::builder().flags(&flags).start().await;
    let logged = async |dc: &str, id: &str, words: &str| {
        let is_it = |line: &str| line.contains(id) && line.contains(words);
        wait_until(words, async || cluster[dc].log().lines().any(is_it)).await;
    };
    let failure = cluster["a"].client().put("kv", "k", 7).await.unwrap_err();
    logged("a", &failure.trace_id().unwrap(), "slow request").await;

    let (id, mut request) = ("00000000c0ffee42", tonic::Request::new(read_all()));
    request.get_mut().policy = "all".into();
    request.metadata_mut().insert(TRACE_ID_HEADER, id.parse().unwrap());
    let response = store(&cluster["a"], None).await.read(request).await.unwrap();
    assert_eq!(response.metadata().get(TRACE_ID_HEADER).unwrap(), id);
    for (dc, words) in
        [("a", "slow request"), ("a", "c/1 replied"), ("b", "asked by a"), ("c", "asked by a")]
    {
        logged(dc, id, words).await;
    }
}

#[tokio::test]
async fn clients_at_their_cap_are_told_so_and_keep_no_peer_out() {
    let cluster =
        Cluster::builder().dcs(&["a", "b"]).settings("[limits]\nconnections = 2").start().await;
    let clients = [cluster["a"].client(), cluster["a"].client()];
    for client in &clients {
        eventually("there is a place", async || client.get("kv", "k").await).await;
    }
    let refusal = cluster["a"].client().get("kv", "k").await.unwrap_err();
    assert!(refusal.to_string().contains("already has 2 connections"), "{refusal}");
    cluster["b"].kill();
    cluster["b"].start().await;
    cluster["b"].wait_to_reach("a", true).await;
    drop(clients);
    eventually("a place is free", async || cluster["a"].client().get("kv", "k").await).await;
}

#[tokio::test]
async fn a_client_that_takes_no_answers_is_refused_while_another_is_served() {
    let cluster = Cluster::builder().dcs(&["a"]).http().settings(SMALL_BUDGET).start().await;
    let (dc, client) = (&cluster["a"], cluster["a"].client());
    client
        .write("kv", ["k1", "k2"].map(|key| Mutation::put(key, "x".repeat(900_000))))
        .await
        .unwrap();
    let (mut careless, mut untaken) = (store(dc, Some(1024)).await, Vec::new());
    let refusal = loop {
        assert!(untaken.len() < 50, "no scan was refused");
        match careless.scan(read_all()).await {
            Ok(scan) => untaken.push(scan),
            Err(status) => break quorate_wire::failure_from_status(&status).unwrap(),
        }
    };
    assert!(refusal.message.contains("wait for their clients"), "{refusal}");
    assert_eq!(client.read("kv").rows().into_vec().await.unwrap().len(), 2);
    drop((careless, untaken));
    wait_until("the memory is free", async || {
        metric(dc, "client_buffer_bytes", &[]).await == Some(0.0)
    })
    .await;
}
