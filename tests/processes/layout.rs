//! Changing the layout of a live cluster, as an operator does.

use std::collections::BTreeMap;

use quorate_client::{Policy, ServerState};
use quorate_tests::{Builder, Cluster, Port, Run, Server, wait_until};

use crate::support::*;

const RELATIONS: [&str; 3] = ["kv", "l", "s"];

pub fn all_guarantees(builder: Builder, shape: &str) -> Builder {
    let [l, s] = [("l", "linearizable"), ("s", "serializable")]
        .map(|(name, guarantee)| format!("{}\n{shape}", like_kv(name, guarantee)));
    builder.kv(shape).relation(&l).relation(&s)
}

pub async fn fill_all(home: &Server, rows: usize) {
    for relation in RELATIONS {
        fill(home, relation, &numbered(rows), Some("v")).await;
    }
}

pub async fn assert_filled(home: &Server, rows: usize) {
    for relation in RELATIONS {
        let found = home.client().read(relation).rows().into_vec().await.unwrap();
        let found: Vec<String> =
            found.iter().map(key_of).filter(|key| !key.starts_with("load-")).collect();
        assert_eq!(found, numbered(rows), "{relation}");
    }
}

/// The fragments of `kv` on each node.
async fn placement(home: &Server) -> BTreeMap<String, u64> {
    let described = home.kvctl(["relation", "describe", "kv", "-o", "json"]).await.ok().json();
    let held = described[0]["placement"].as_array().unwrap().iter();
    held.map(|own| {
        (
            format!("{}/{}", own["server"].as_str().unwrap(), own["node"]),
            own["fragments"].as_u64().unwrap(),
        )
    })
    .collect()
}

async fn state(home: &Server, name: &str) -> String {
    let listed = home.kvctl(["server", "list", "-o", "json"]).await.ok().json();
    listed
        .iter()
        .find(|own| own["name"] == name)
        .map_or("gone".into(), |own| own["state"].as_str().unwrap().into())
}

#[tokio::test]
async fn one_server_grows_into_three_data_centres_and_shrinks_to_another_with_no_failed_request() {
    let cluster = all_guarantees(Cluster::builder().dcs(&["a"]), "").start().await;
    let first = &cluster["a"];
    fill_all(first, 300).await;
    // It is told of no other server.
    let load = Load::start(&first.client(), 2, 100, Policy::QUORUM);

    let (a2, b, c) =
        (cluster.add("a2", "a").await, cluster.add("b", "b").await, cluster.add("c", "c").await);
    settled(first).await;
    assert_eq!(placement(first).await, [("a/1".into(), 32), ("a2/1".into(), 32)].into());
    for relation in RELATIONS {
        first
            .kvctl([
                "relation",
                "alter",
                relation,
                "--dcs",
                "a,b,c",
                "--fragments",
                "128",
                "--wait",
            ])
            .await
            .ok();
    }
    assert_eq!(Vec::from_iter(placement(&c).await.into_values()), [64, 64, 128, 128]);
    let status = b.client().status().await.unwrap();
    assert_eq!(status.servers.iter().filter(|own| own.voter).count(), 3);
    assert_filled(&b, 300).await;

    first.kvctl(["server", "remove", "c"]).await.exits(2, "`kvctl relation alter kv --dcs a,b`");
    for relation in ["kv", "l"] {
        first.kvctl(["relation", "alter", relation, "--dcs", "a"]).await.ok();
    }
    for leaver in ["a", "b", "c"] {
        a2.kvctl(["server", "remove", leaver]).await.ok();
    }
    settled(&a2).await;
    for leaver in [first, &b, &c] {
        assert_eq!(leaver.ended().await, Some(0), "{}", leaver.name());
    }
    load.progress(50).await;
    let outcomes = load.finish().await;
    assert!(outcomes.errors.is_empty(), "{:?}", outcomes.errors);
    outcomes.check(&a2, Policy::ALL).await;

    Run::new(first.command()).await.exits(2, "has been removed from its cluster");
    a2.stop().await;
    let mut without_join = a2.command();
    without_join.env_remove("QUORATE_JOIN");
    a2.spawn_command(without_join);
    a2.wait_for("it is ready", |status| status.waiting_for.is_empty()).await;
    assert_filled(&a2, 300).await;
}

#[tokio::test]
async fn the_commands_tell_what_would_move_how_far_it_is_and_who_holds_it_up() {
    let cluster = Cluster::builder().dcs(&["a"]).servers(3).kv("replicas = 3").http().start().await;
    let (home, new) = (&cluster["a1"], cluster.newcomer("a4", "a"));
    fill(home, "kv", &numbered(100), Some("v")).await;
    let address = new.address().to_string();
    let add = |name: &str, address: &str| {
        home.kvctl(["server", "add", name, "--dc", "a", "--address", address].map(str::to_owned))
    };
    add("a2", &address).await.exits(2, "already exists");
    add("a4", "nowhere").await.exits(2, "HOST:PORT");
    add("a4", &home.address().to_string()).await.exits(2, "is the address of a1");
    home.kvctl(["server", "remove", "a3"]).await.exits(2, "`kvctl relation alter kv --replicas 2`");
    home.kvctl(["node", "remove", "a3/1"]).await.exits(2, "the last node of a3");

    let plan = add("a4", &address).args(["--dry-run", "-o", "json"]).await.ok().json();
    let moves = plan[0]["moves"].as_array().unwrap().iter().filter(|own| own["relation"] == "kv");
    assert_eq!(moves.map(|own| own["fragments"].as_u64().unwrap()).sum::<u64>(), 48);
    let fewer = home
        .kvctl(["relation", "alter", "kv", "--replicas", "2", "--dry-run"])
        .await
        .exits(0, "nothing was changed");
    assert!(
        fewer
            .stdout
            .lines()
            .any(|line| line.contains(" quorum ") && line.contains("2 of 2 copies")),
        "{}",
        fewer.stdout
    );
    assert_eq!(state(home, "a4").await, "gone");

    // It may be started before it is added, and a mistyped address harms nothing.
    let nowhere = Port::reserve();
    let mistyped = nowhere.address().to_string();
    add("a5", &mistyped).await.ok();
    assert_eq!(state(home, "a5").await, "joining");
    home.kvctl(["wait"]).await.ok();
    home.kvctl(["layout", "wait", "--timeout", "2s"]).await.exits(3, "a5 has not been started");
    home.kvctl(["server", "remove", "a5"]).await.ok();
    home.kvctl(["layout", "pause"]).await.ok();
    new.spawn(&[]);
    new.wait_to_log("waiting to join").await;
    add("a4", &address).await.ok();
    wait_until("it has joined", async || state(home, "a4").await == "up").await;
    home.kvctl(["layout", "wait", "--timeout", "2s"]).await.exits(3, "moves are paused");
    assert_eq!(metric(home, "fragments_to_move", &[("relation", "kv")]).await, Some(48.0));

    cluster.take_down("a3").await;
    home.kvctl(["layout", "resume"]).await.ok();
    wait_until("the cause is shown", async || {
        home.kvctl(["layout", "show"]).await.ok().stdout.contains("a3/1: unreachable")
    })
    .await;
    assert!(http(home.http_address(), "/page.json").await.contains("a3/1: unreachable"));
    cluster["a3"].start().await;
    settled(home).await;
    assert_eq!(Vec::from_iter(placement(home).await.into_values()), [48; 4]);
    assert_eq!(keys(&new, Policy::ALL).await, numbered(100));
}

#[tokio::test]
async fn nodes_come_and_go_while_their_server_runs() {
    let cluster = all_guarantees(Cluster::builder().dcs(&["a"]), "").start().await;
    let home = &cluster["a"];
    fill_all(home, 200).await;
    let load = Load::start(&home.client(), 2, 100, Policy::ALL);
    home.edit_config("nodes = 1", "nodes = ['a/node-1', 'second-disk']");
    for _ in 0..2 {
        home.kvctl(["node", "add", "a", "--wait"]).await.ok();
    }
    assert!(cluster.root().join("second-disk/db").exists() && home.node(3).exists());
    for relation in RELATIONS {
        home.kvctl(["relation", "alter", relation, "--replicas", "2"]).await.ok();
    }
    home.kvctl(["node", "remove", "a/1", "--wait"]).await.ok();
    let outcomes = load.finish().await;
    assert!(outcomes.errors.is_empty(), "{:?}", outcomes.errors);

    home.kill();
    std::fs::remove_dir_all(home.node(1)).unwrap();
    std::fs::remove_dir_all(home.node(3)).unwrap();
    home.start().await;
    home.kvctl(["node", "remove", "a/3", "--lost", "--wait"]).await.ok();
    assert_eq!(placement(home).await, [("a/2".into(), 64)].into());
    assert!(!home.node(1).exists());
    assert_filled(home, 200).await;
    outcomes.check(home, Policy::ALL).await;
}

#[tokio::test]
async fn a_lost_server_is_refused_for_ever_and_its_name_can_be_used_again() {
    let cluster =
        all_guarantees(Cluster::builder().dcs(&["a"]).servers(4), "replicas = 3").start().await;
    let (home, lost) = (&cluster["a1"], &cluster["a4"]);
    home.kvctl(["relation", "create", "single", "--key", "k:int"]).await.ok();
    fill_all(home, 200).await;
    cluster.take_down("a4").await;
    let removed = home
        .kvctl(["server", "remove", "a4", "--lost", "--wait"])
        .await
        .exits(0, "make sure that a4 is off");
    assert!(removed.stderr.contains("possible loss: writes to single may"), "{}", removed.stderr);
    assert_eq!(keys(home, Policy::ALL).await, numbered(200));

    // It learns of its removal from the others, and then remembers it.
    for _ in 0..2 {
        Run::new(lost.command()).await.exits(2, "has been removed from its cluster");
    }
    // With an empty directory, a cluster file that is out of date does no harm.
    lost.wipe();
    home.kvctl(["server", "add", "a4", "--dc", "a", "--address", &lost.address().to_string()])
        .await
        .ok();
    lost.spawn(&[]);
    settled(home).await;
    assert_eq!(placement(lost).await["a4/1"], 48);
    assert_filled(lost, 200).await;
}

#[tokio::test]
async fn a_server_moves_to_another_address_whatever_the_cluster_files_say() {
    let (cluster, port) = (Cluster::builder().start().await, Port::reserve());
    let (home, mover, address) = (&cluster["a"], &cluster["c"], port.address().to_string());
    home.kvctl(["server", "alter", "c", "--address", &address]).await.ok();
    mover.stop().await;
    mover.spawn(&[]);
    let is_there =
        |own: &quorate_client::ServerStatus| own.address == address && own.state == ServerState::Up;
    home.wait_for("it is found", |status| {
        status.waiting_for.is_empty() && status.servers.iter().any(is_there)
    })
    .await;
    put(home, "k", "v", Policy::ALL).await;
}
