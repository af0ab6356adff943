//! Clocks that are slow, fast, still or set back, and lifetimes.

use std::time::{Duration, SystemTime};

use quorate_client::{Client, Mutation, Policy, Reason};
use quorate_tests::{Cluster, PATIENCE, Proxy, eventually, wait_until};
use quorate_wire::v1::{self, store_client::StoreClient};

use crate::support::*;

const YEAR_S: i64 = 365 * 24 * 3600;
const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test]
async fn one_clients_writes_stay_in_order_when_it_moves_to_a_home_with_a_slow_clock() {
    let cluster = Cluster::builder().proxied().shimmed().build();
    cluster["b"].shim().set_clock_ahead_s(-2);
    cluster.start().await;
    let way_to_a = Proxy::to(cluster["a"].address());
    let way_to_b = Proxy::to(cluster["b"].address());
    let endpoints = [&way_to_a, &way_to_b].map(|way| way.address().to_string());
    way_to_b.cut();
    let client = Client::builder(endpoints).timeout(PATIENCE).connect().await.unwrap();
    cluster.isolate("b").await;

    client.put("kv", "k", "1").await.unwrap();
    way_to_a.cut();
    way_to_b.mend();
    assert_eq!(eventually("the client moves", async || client.status().await).await.home, "b");
    client.put("kv", "k", "2").policy(Policy::ONE).await.unwrap();

    cluster.mend();
    wait_held(&cluster["a"], "k", &["2"; 3]).await;
}

#[tokio::test]
async fn any_clients_linearizable_writes_stay_in_order_despite_a_slow_clock() {
    let cluster = Cluster::builder().kv("guarantee = 'linearizable'").proxied().shimmed().build();
    cluster["b"].shim().set_clock_ahead_s(-2);
    cluster.start().await;
    cluster.cut("a", "b").await;
    for key in numbered(10) {
        cluster["a"].client().put("kv", &*key, "1").await.unwrap();
        cluster["b"].client().put("kv", &*key, "2").await.unwrap();
        assert_eq!(get(&cluster["a"], &key, None).await.unwrap(), "2");
    }
}

#[tokio::test]
async fn a_clock_that_jumps_a_year_ahead_stamps_expires_and_purges_nothing() {
    let cluster = Cluster::builder().shimmed().start().await;
    let (a, c) = (&cluster["a"], &cluster["c"]);
    a.client().put("kv", "mortal", "v").ttl(HOUR).policy(Policy::ALL).await.unwrap();
    delete(a, "gone", Policy::ALL).await;

    c.shim().set_clock_ahead_s(YEAR_S);
    let jumped = SystemTime::now();
    assert_not_applied(c.client().put("kv", "k", "future").await, Reason::Clock);
    let status = a.wait_for("healing has run", |s| s.relations[0].agreed_at > Some(jumped)).await;
    assert!(status.dcs[2].problem.as_ref().unwrap().contains("clock"));
    assert_eq!(get(c, "mortal", Policy::LOCAL_ONE).await.unwrap(), "v");

    // After a restart it has only its peers to tell it that it is wrong.
    c.stop().await;
    cluster.start().await;
    assert_not_applied(c.client().put("kv", "k", "future").await, Reason::Clock);
    assert_eq!(get(c, "mortal", Policy::LOCAL_ONE).await.unwrap(), "v");

    c.shim().set_clock_ahead_s(0);
    eventually("c stamps again", async || c.client().put("kv", "k", "1").await).await;
    put(a, "k", "2", Policy::ALL).await;
    assert_eq!(get(c, "k", Policy::ALL).await.unwrap(), "2");
    assert_eq!(held(a, "gone").await, ["deleted"; 3]);
}

#[tokio::test]
async fn clocks_that_stand_still_give_the_same_winner_everywhere() {
    let builder = Cluster::builder().settings("[clock]\nmax_skew = '1h'");
    let cluster = builder.proxied().shimmed().build();
    let now = SystemTime::now();
    cluster.servers().iter().for_each(|dc| dc.shim().stop_clock_at(now));
    cluster.start().await;
    cluster.isolate("a").await;
    cluster.cut("b", "c").await;

    let mut winners = Vec::new();
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let key = format!("{order:?}");
        let writes = [
            ("plain", Mutation::put(&*key, "plain")),
            ("mortal", Mutation::put(&*key, "mortal").ttl(HOUR)),
            ("deleted", Mutation::delete(&*key)),
        ];
        let mut stamped = Vec::new();
        for (home, (result, mutation)) in order.into_iter().zip(writes) {
            let write =
                cluster.servers()[home].client().write("kv", [mutation]).policy(Policy::ONE);
            stamped.push((write.await.unwrap().timestamp, result));
        }
        winners.push((key, stamped.into_iter().max().unwrap().1));
    }

    cluster.mend();
    for (key, winner) in winners {
        wait_held(&cluster["a"], &key, &[winner; 3]).await;
    }
}

#[tokio::test]
async fn a_restart_with_every_clock_set_back_never_hides_a_later_write() {
    let cluster = Cluster::builder().shimmed().start().await;
    put(&cluster["a"], "k", "first", Policy::ALL).await;
    for dc in cluster.servers() {
        dc.cut_power();
    }
    cluster.servers().iter().for_each(|dc| dc.shim().set_clock_ahead_s(-600));
    cluster.start().await;

    for home in cluster.servers() {
        match home.client().put("kv", "k", home.name()).await {
            Ok(_) => assert_eq!(get(home, "k", Policy::ALL).await.unwrap(), home.name()),
            Err(error) => assert_eq!(error.reason(), Reason::Clock, "{error}"),
        }
    }

    cluster.servers().iter().for_each(|dc| dc.shim().set_clock_ahead_s(0));
    let client = cluster["b"].client();
    eventually("writes resume", async || client.put("kv", "k", "last").await).await;
    assert_eq!(get(&cluster["a"], "k", Policy::ALL).await.unwrap(), "last");
}

/// Kills a cluster whose clocks are all ahead, and sets them right.
fn come_back_from_the_future(cluster: &Cluster) {
    cluster.servers().iter().for_each(|dc| dc.kill());
    cluster.servers().iter().for_each(|dc| dc.shim().set_clock_ahead_s(0));
}

#[tokio::test]
async fn reset_clock_is_the_way_back_from_a_ceiling_far_ahead() {
    let cluster = Cluster::builder().shimmed().build();
    let a = &cluster["a"];
    cluster.servers().iter().for_each(|dc| dc.shim().set_clock_ahead_s(YEAR_S));
    cluster.start().await;
    put(a, "early", "future", Policy::ALL).await;
    come_back_from_the_future(&cluster);
    cluster.start().await;
    a.kvctl(["write", "kv", "k", "v"]).await.exits(3, "--reset-clock");

    for dc in cluster.servers() {
        dc.stop().await;
        dc.start_with(&["--reset-clock"]).await;
    }
    cluster.ready().await;
    for home in cluster.servers() {
        put(home, "k", home.name(), Policy::ALL).await;
        assert_eq!(get(a, "k", None).await.unwrap(), home.name());
    }
    // The row from the future would hide a new write, which therefore must not succeed.
    assert_eq!(a.client().put("kv", "early", "now").await.unwrap_err().reason(), Reason::Clock);
}

#[tokio::test]
async fn a_relation_purged_in_the_future_refuses_writes_until_it_is_restored() {
    let cluster = purging().dcs(&["a"]).shimmed().build();
    let a = &cluster["a"];
    a.shim().set_clock_ahead_s(YEAR_S);
    cluster.start().await;
    put(a, "kept", "v", Policy::ALL).await;
    delete(a, "gone", Policy::ALL).await;
    wait_held(a, "gone", &["absent"]).await;
    come_back_from_the_future(&cluster);
    a.start_with(&["--reset-clock"]).await;

    let error = a.client().put("kv", "k", "v").await.unwrap_err();
    assert_eq!(error.reason(), Reason::Clock, "{error}");

    let backup = cluster.root().join("backup");
    a.kvctl(["backup"]).args([&backup]).await.ok();
    a.kvctl(["relation", "drop", "kv"]).await.ok();
    a.kvctl(["restore"]).args([&backup]).await.ok();
    assert_eq!(keys(a, Policy::ALL).await, ["kept"]);
    put(a, "kept", "again", Policy::ALL).await;
    assert_eq!(get(a, "kept", None).await.unwrap(), "again");
}

#[tokio::test]
async fn a_ttl_gives_the_stated_lifetime_or_is_refused() {
    let cluster = Cluster::builder().dcs(&["a"]).start().await;
    let (a, client) = (&cluster["a"], cluster["a"].client());

    let twenty_years = Duration::from_secs(20 * YEAR_S as u64);
    let before = SystemTime::now();
    client.put("kv", "long", "v").ttl(twenty_years).await.unwrap();
    let born = client.get("kv", "long").await.unwrap().unwrap().expires_at.unwrap() - twenty_years;
    assert!((before..=SystemTime::now()).contains(&born));

    let before = SystemTime::now();
    a.kvctl(["write", "kv", "short", "v", "--ttl", "1s"]).await.ok();
    wait_until("the row expires", async || get(a, "short", None).await.is_none()).await;
    assert!(before.elapsed().unwrap() >= Duration::from_secs(1));

    for ttl in ["--ttl=0s", "--ttl=-1s", "--ttl=1000years"] {
        a.kvctl(["write", "kv", "bad", "v", ttl]).await.exits(2, "");
    }
    let mut store = StoreClient::connect(format!("http://{}", a.address())).await.unwrap();
    let text =
        |text: &str| vec![v1::Value { kind: Some(v1::value::Kind::StringValue(text.into())) }];
    for (ttl_ms, accepted) in [(0, false), (-1, false), (i64::MAX, false), (1, true)] {
        let mutation = v1::Mutation {
            key: text(if accepted { "short" } else { "bad" }),
            value: text("v"),
            expiry: Some(v1::mutation::Expiry::TtlMs(ttl_ms)),
            ..Default::default()
        };
        let (relation, mutations) = ("kv".into(), vec![mutation]);
        let result = store.write(v1::WriteRequest { relation, mutations, ..Default::default() });
        let refusal = result.await.err().map(|status| status.code());
        assert_eq!(refusal, (!accepted).then_some(tonic::Code::InvalidArgument), "{ttl_ms}");
    }
    assert_eq!(held(a, "bad").await, ["absent"]);
}
