//! Data centres of several servers, which fail on their own.

use std::collections::BTreeSet;

use futures::future::try_join_all;
use quorate_client::{ErrorKind, NodeState, Policy, Reason, Status};
use quorate_tests::{Builder, Cluster, DiskFault, Server, eventually, wait_until};

use crate::support::{
    Load, MIB, assert_not_applied, delete, fill, get, like_kv, metric, noise, numbered, purging,
    put, wait_held, wait_state,
};

/// The data centres `a` and `b`, with a copy of every row on each of their three servers.
fn two_by_three(builder: Builder) -> Builder {
    builder.dcs(&["a", "b"]).servers(3).kv("replicas = 3")
}

fn voters(status: &Status) -> BTreeSet<&str> {
    status.servers.iter().filter(|server| server.voter).map(|server| server.name.as_str()).collect()
}

/// What has gone from the servers of `a` to those of `b`, and back.
fn crossed_bytes(cluster: &Cluster) -> usize {
    let of = |dc| cluster.servers().iter().filter(move |server| server.dc() == dc);
    let links = of("a").flat_map(|from| of("b").map(|to| cluster.link(from.name(), to.name())));
    links.map(|link| link.passed_bytes() as usize).sum()
}

#[tokio::test]
async fn local_quorum_outlasts_the_clients_own_server_and_the_client_stays_in_its_home() {
    let cluster = two_by_three(Cluster::builder()).start().await;
    // It is told of no other server of its home.
    let endpoints = ["a1", "b1"].map(|name| cluster[name].address().to_string());
    let client = quorate_client::Client::builder(endpoints).timeout(quorate_tests::PATIENCE);
    let client = client.build().unwrap();
    let load = Load::start(&client, 4, 100, Policy::LOCAL_QUORUM);
    load.progress(50).await;

    cluster["a1"].kill();
    load.progress(200).await;
    let outcomes = load.finish().await;
    assert!(outcomes.errors.len() <= 4, "only what was under way may fail: {:?}", outcomes.errors);
    assert!(outcomes.errors.iter().all(|error| error.kind() == ErrorKind::Unknown));
    outcomes.check(&cluster["a2"], Policy::LOCAL_QUORUM).await;
    assert_eq!(client.status().await.unwrap().home, "a");

    // It goes back to a server that it was only told of, when no other is left.
    let (used, other) = match client.status().await.unwrap().server.as_str() {
        "a2" => (&cluster["a2"], "a3"),
        _ => (&cluster["a3"], "a2"),
    };
    cluster.take_down(other).await;
    used.kill();
    used.start().await;
    assert_eq!(client.status().await.unwrap().server, used.name());

    // With one server of three left, the refusal names those that are missing.
    let refused = client.put("kv", "k", "v").policy(Policy::LOCAL_QUORUM).await;
    let refusal = assert_not_applied(refused, Reason::TooFewCopies).to_string();
    assert!(refusal.contains("a1: ") && refusal.contains(&format!("{other}: ")), "{refusal}");
    used.kill();
    eventually("the client leaves its home", async || {
        client.put("kv", "k", "v").policy(Policy::THREE).await
    })
    .await;
}

#[tokio::test]
async fn the_largest_rows_cross_once_and_go_round_any_relay_that_fails() {
    let cluster = two_by_three(Cluster::builder()).no_healing().proxied().start().await;
    let (home, value) = (&cluster["a1"], noise(MIB - 100));

    // A write is sent again if its relay is slow, as it can be on a busy machine.
    wait_until("a write crosses once", async || {
        let before = crossed_bytes(&cluster);
        put(home, "large", &value, Policy::ALL).await;
        crossed_bytes(&cluster) - before < MIB * 3 / 2
    })
    .await;

    // One of the three is the relay.
    for (name, other) in [("b1", "b2"), ("b2", "b3"), ("b3", "b1")] {
        cluster[name].freeze();
        put(home, "frozen", name, Policy::EACH_QUORUM).await;
        cluster[name].thaw();
        cluster.ready().await;

        cluster.link(name, other).swallow();
        put(home, "cut", name, Policy::ALL).await;
        cluster.mend();
        cluster.ready().await;
    }
    wait_held(home, "cut", &["b3"; 6]).await;
}

#[tokio::test]
async fn a_relay_whose_own_disks_fail_passes_rows_on_and_is_not_counted() {
    let cluster = two_by_three(Cluster::builder()).no_healing().shimmed().start().await;
    let home = &cluster["a1"];

    // One of the three is the relay.
    for relay in ["b1", "b2", "b3"].map(|name| &cluster[name]) {
        for is_full in [true, false] {
            match is_full {
                true => relay.shim().fill_disk(relay.data()),
                false => relay.shim().inject(DiskFault::SyncsHang, relay.data()),
            }
            put(home, "k", relay.name(), Policy::EACH_QUORUM).await;
            home.client().put("kv", "all", "v").policy(Policy::ALL).await.unwrap_err();
            relay.shim().free_disk();
            relay.shim().mend_disk();
            let write = async || home.client().put("kv", "all", "v").policy(Policy::ALL).await;
            eventually("every copy takes part again", write).await;
        }
    }
}

#[tokio::test]
async fn hints_rebuild_and_purging_work_between_servers() {
    let builder = purging().dcs(&["a"]).servers(4).kv("replicas = 3\nfragments = 1").http();
    let cluster = builder.heal_only_by(&["hints"]).start().await;
    let copies = cluster["a1"].kvctl(["locate", "kv", "k", "-o", "json"]).await.ok().json();
    let holders: Vec<&Server> =
        copies.iter().map(|copy| &cluster[copy["server"].as_str().unwrap()]).collect();
    assert_eq!(BTreeSet::from_iter(holders.iter().map(|server| server.name())).len(), 3);
    let is_holder = |server: &Server| holders.iter().any(|holder| holder.name() == server.name());
    let home = cluster.servers().iter().find(|server| !is_holder(server)).unwrap();

    cluster.take_down(holders[0].name()).await;
    put(home, "k", "v", Policy::QUORUM).await;
    let labels = [("dc", "a"), ("server", home.name()), ("peer", holders[0].name())];
    wait_until("a hint is kept", async || metric(home, "hint_bytes", &labels).await > Some(0.0))
        .await;
    cluster.start().await;
    wait_held(home, "k", &["v"; 3]).await;
    home.wait_for("the size is known", |status| status.relations[0].records == Some(1)).await;

    holders[1].wipe();
    cluster.start().await;
    wait_held(home, "k", &["v"; 3]).await;
    delete(home, "k", Policy::QUORUM).await;
    wait_held(home, "k", &["absent"; 3]).await;
}

#[tokio::test]
async fn a_silent_voter_is_replaced_and_a_wiped_learner_does_not_wait_for_it() {
    let serializable = format!("{}\nreplicas = 3", like_kv("s", "serializable"));
    let builder =
        Cluster::builder().dcs(&["a"]).servers(4).relation(&serializable).kv("replicas = 3");
    let cluster = builder.shimmed().start().await;
    fill(&cluster["a1"], "s", &numbered(100), Some("v")).await;
    let status =
        cluster["a1"].wait_for("there is a leader", |status| status.leader.is_some()).await;
    assert_eq!(voters(&status), ["a1", "a2", "a3"].into());

    // The leader's disk hangs, and the only learner loses all it had.
    let (first, learner) = (&cluster[status.leader_server.as_deref().unwrap()], &cluster["a4"]);
    first.shim().inject(DiskFault::SyncsHang, first.data());
    fill(learner, "s", &numbered(100), Some("w")).await;
    first.kill();
    learner.wipe();
    learner.start().await;
    let replaced =
        |status: &Status| voters(status).contains("a4") && !voters(status).contains(first.name());
    let status = learner.wait_for("the learner votes", replaced).await;
    fill(learner, "s", &numbered(1), Some("x")).await;

    // So a second voter can go. The new relation has its only copy of some rows on the wiped node.
    let second = voters(&status).into_iter().find(|name| *name != "a4").unwrap();
    cluster[second].kill();
    let create = async || learner.kvctl(["relation", "create", "t", "--key", "k:int"]).await;
    wait_until("the catalog changes", async || [0, 2].contains(&create().await.code)).await;

    first.shim().mend_disk();
    cluster.start().await;
    let rows = first.client().read("s").rows().into_vec().await.unwrap();
    assert_eq!(rows.iter().filter(|row| row.value[0].as_str() == Some("w")).count(), 99);
    first.client().relation("t").await.unwrap();
}

#[tokio::test]
async fn the_commands_know_servers_and_every_guarantee_holds_without_a_data_centre() {
    let cluster = Cluster::builder().servers(2).kv("replicas = 2").start().await;
    let home = &cluster["a2"];
    let explained = home.kvctl(["explain", "kv", "-o", "json"]).await.ok().json();
    assert_eq!(explained[0]["write"]["survives_servers"], 2);
    home.kvctl(["node", "disable", "b/1"]).await.exits(2, "name one of b1, b2");
    let released = home.client().change_node("b", 1, quorate_client::NodeAction::Disable).await;
    assert_eq!(released.unwrap_err().reason(), Reason::BadInput);
    let disabled = home.kvctl(["node", "disable", "b2/1", "-o", "json"]).await.ok().json();
    assert_eq!((&disabled[0]["dc"], &disabled[0]["server"]), (&"b".into(), &"b2".into()));
    wait_state(home, "b2/1", NodeState::Disabled).await;
    home.kvctl(["node", "enable", "b2/1"]).await.ok();

    cluster["c1"].kill();
    cluster.take_down("c2").await;
    cluster.missed("c1").await;
    let listed = home.kvctl(["server", "list", "-o", "json"]).await.ok().json();
    let address = cluster["c2"].address().to_string();
    let c2 = serde_json::json!({"name": "c2", "dc": "c", "address": address, "nodes": 1, "voter": false, "state": "down"});
    assert_eq!((listed.len(), &listed[5]), (6, &c2));
    let status = home.client().status().await.unwrap();
    assert_eq!((status.home.as_str(), status.server.as_str()), ("a", "a2"));
    assert_eq!(status.dcs.iter().map(|dc| dc.reachable).collect::<Vec<_>>(), [true, true, false]);

    put(home, "k", "v", Policy::QUORUM).await;
    assert_eq!(get(&cluster["b1"], "k", None).await.as_deref(), Some("v"));
    for guarantee in ["linearizable", "serializable"] {
        let verify = ["verify", "--guarantee", guarantee, "--replicas", "2", "--duration", "1s"];
        home.kvctl(verify).await.exits(0, "through a2, a1, b1, b2");
    }
}

#[tokio::test]
async fn requests_for_one_row_go_to_the_server_that_holds_it_and_round_one_that_freezes() {
    let builder = Cluster::builder().dcs(&["a"]).servers(3).kv("replicas = 2").http();
    let cluster = builder.start().await;
    let own = [cluster["a1"].address().to_string()];
    let client =
        quorate_client::Client::builder(own).timeout(quorate_tests::PATIENCE / 4).build().unwrap();
    let keys: Vec<_> = (0..300).map(|number| format!("k{number}")).collect();
    let write = |key| client.put("kv", key, "v").into_future();
    let served = async |name: &str| {
        metric(&cluster[name], "requests_total", &[("relation", "kv")]).await.unwrap_or_default()
    };
    wait_until("both neighbours get requests", async || {
        try_join_all(keys.iter().map(write)).await.unwrap();
        served("a2").await > 0.0 && served("a3").await > 0.0
    })
    .await;

    let before = served("a1").await;
    try_join_all(keys.iter().map(write)).await.unwrap();
    let at_own = served("a1").await - before;
    let mut held = 0.0;
    for key in &keys {
        let copies = client.locate("kv", key).await.unwrap().copies;
        held += f64::from(copies.iter().any(|copy| copy.server == "a1"));
    }
    assert!(at_own == held && held < 300.0, "{at_own} requests for {held} rows");

    cluster["a2"].freeze();
    let reads = keys.iter().map(|key| client.get("kv", key).policy(Policy::ONE).into_future());
    assert!(try_join_all(reads).await.unwrap().iter().all(Option::is_some));
}
