//! Connections that break, fall silent or lose replies.

use std::time::Duration;

use quorate_client::{Client, ErrorKind, Policy, Reason};
use quorate_tests::{Cluster, PATIENCE, Proxy, eventually, wait_until};

use crate::support::*;

#[tokio::test]
async fn a_peer_whose_connections_are_swallowed_comes_back_into_use() {
    let cluster = Cluster::builder().dcs(&["a", "b"]).proxied().start().await;
    let client = cluster["a"].client();
    let write = |timeout| client.put("kv", "k", "v").policy(Policy::ALL).timeout(timeout);
    // A reply may take either side's connection, so each direction is tried alone too.
    for links in [&[("a", "b"), ("b", "a")][..], &[("a", "b")], &[("b", "a")]] {
        links.iter().for_each(|(from, to)| cluster.link(from, to).swallow());
        let call = tokio::time::timeout(PATIENCE, write(Duration::from_millis(500))).await;
        assert!(call.expect("the call ends").is_err() || links.len() == 1);
        eventually("b is in use again", async || write(PATIENCE).await).await;
        cluster.ready().await;
    }
}

#[tokio::test]
async fn a_client_whose_connection_is_swallowed_makes_a_new_one() {
    let cluster = Cluster::builder().dcs(&["a"]).start().await;
    let way = Proxy::to(cluster["a"].address());
    let builder = Client::builder([way.address().to_string()]).timeout(Duration::from_secs(2));
    let client = builder.build().unwrap();
    eventually("the client writes", async || client.put("kv", "k", "1").await).await;
    way.swallow();
    let call = tokio::time::timeout(PATIENCE, client.put("kv", "lost", "v")).await;
    assert!(call.expect("the call ends").is_err());
    eventually("the client writes again", async || client.put("kv", "k", "2").await).await;
}

#[tokio::test]
async fn a_write_whose_reply_is_lost_is_unknown_and_is_not_stamped_anew() {
    let cluster = Cluster::builder().start().await;
    let (way, b) = (Proxy::to(cluster["a"].address()), &cluster["b"]);
    let client = Client::builder([way.address().to_string()]).timeout(PATIENCE).build().unwrap();
    client.put("kv", "k", "0").await.unwrap();

    way.drop_replies();
    let overtake = async {
        wait_until("1 is read", async || get(b, "k", None).await.unwrap() == "1").await;
        put(b, "k", "2", Policy::ALL).await;
        way.mend();
    };
    let (result, ()) = tokio::join!(client.put("kv", "k", "1").into_future(), overtake);
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Unknown);
    assert_eq!(value_of(&client.get("kv", "k").await.unwrap().unwrap()), "2");
    assert_eq!(held(b, "k").await, ["2"; 3]);
}

#[tokio::test]
async fn a_data_centre_that_is_cut_off_restarts_and_serves_local_policies() {
    let cluster = Cluster::builder().proxied().start().await;
    let (a, c) = (&cluster["a"], &cluster["c"]);
    put(a, "before", "v", Policy::ALL).await;
    cluster.isolate("c").await;
    c.kill();
    c.start().await;

    put(c, "inside", "v", Policy::LOCAL_QUORUM).await;
    put(a, "outside", "v", Policy::QUORUM).await;
    assert_eq!(keys(c, Policy::LOCAL_QUORUM).await, ["before", "inside"]);
    assert_not_applied(c.client().put("kv", "refused", "v").await, Reason::TooFewCopies);

    cluster.mend();
    wait_held(a, "inside", &["v"; 3]).await;
    wait_held(a, "outside", &["v"; 3]).await;
    assert_eq!(held(a, "refused").await, ["absent"; 3]);
}

#[tokio::test]
async fn every_outcome_is_true_while_links_break_and_servers_die() {
    let cluster = Cluster::builder().nodes(2).proxied().shimmed().start().await;
    let load = Load::start(&cluster.client(), 8, 100, Policy::QUORUM);
    for (one, other) in [("a", "b"), ("b", "c"), ("c", "a")] {
        load.progress(50).await;
        cluster.link(one, other).cut();
        load.progress(50).await;
        cluster[one].cut_power();
        load.progress(50).await;
        cluster.mend();
        cluster.start().await;
    }
    let outcomes = load.finish().await;
    outcomes.check(&cluster["a"], Policy::QUORUM).await;
    repair(&cluster["a"]).await;
    for dc in cluster.servers() {
        outcomes.check(dc, Policy::LOCAL_ONE).await;
    }
}
