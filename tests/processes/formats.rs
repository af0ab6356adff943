//! What a released version stored opens, whole, in this one. Never change an archive: add another.

use std::process::Command;
use std::time::SystemTime;

use quorate_tests::{Cluster, Run, Server, Tmpfs, wait_until};

use crate::support::settled;

#[tokio::test]
async fn directories_of_format_1_open_whole() {
    let cluster =
        Cluster::builder().dcs(&["a", "b"]).nodes(2).heal_only_by(&["hints"]).shimmed().build();
    let disk = Tmpfs::mount(cluster["b"].data(), 64);
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/formats/format-1.tar.gz");
    Run::new(Command::new("tar"))
        .args(["--no-same-owner", "-xzf", archive, "-C"])
        .args([cluster.root()])
        .await
        .ok();
    let file = |name: &str| std::fs::read_to_string(cluster.root().join(name)).unwrap();
    // A minute after it was made, whatever the date is here.
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    let made_at: i64 = file("made_at").trim().parse().unwrap();
    cluster.servers().iter().for_each(|dc| dc.shim().set_clock_ahead_s(made_at + 60 - now));

    // The upgrade needs no room.
    let b = &cluster["b"];
    disk.iter().for_each(|disk| disk.fill(0));
    b.start().await;
    b.wait_to_log("b serves as a member").await;
    disk.iter().for_each(Tmpfs::make_room);
    cluster.start().await;

    b.kvctl(["read", "tunable", "--policy", "local_one"]).await.exits(3, "disabled");
    for node in ["b/1", "b/2"] {
        b.kvctl(["node", "enable", node]).await.ok();
    }
    let own_copy = ["read", "tunable", "-o", "json", "--policy", "local_one"];
    wait_until("the hint is replayed", async || {
        b.kvctl(own_copy).await.stdout == file("tunable.jsonl")
    })
    .await;
    for relation in ["tunable", "linearizable", "serializable"] {
        let rows = cluster["a"].kvctl(["read", relation, "-o", "json"]).await.ok().stdout;
        assert!(
            rows.lines().count() >= 19 && rows == file(&format!("{relation}.jsonl")),
            "{relation}: {rows}"
        );
    }
    b.kvctl(["delete", "tunable", "nulls", "0", ""]).await.ok();
    b.kvctl(["relation", "create", "later", "--key", "k:int"]).await.ok();
    assert!(cluster.servers().iter().all(|dc| !dc.log().contains("rebuilding")));

    // All its rows can move to a server that the released version never knew.
    let read = async |home: &Server, relation| {
        home.kvctl(["read", relation, "-o", "json"]).await.ok().stdout
    };
    let tunable = read(b, "tunable").await;
    let new = cluster.newcomer("b2", "b");
    let add = [
        "server",
        "add",
        "b2",
        "--dc",
        "b",
        "--nodes",
        "2",
        "--address",
        &new.address().to_string(),
    ];
    wait_until("the feature level has risen", async || b.kvctl(add).await.code == 0).await;
    new.shim().set_clock_ahead_s(made_at + 60 - now);
    new.spawn(&[]);
    settled(b).await;
    for relation in ["tunable", "linearizable", "later"] {
        b.kvctl(["relation", "alter", relation, "--dcs", "b"]).await.ok();
    }
    for old in ["a", "b"] {
        new.kvctl(["server", "remove", old]).await.ok();
    }
    settled(&new).await;
    assert_eq!(read(&new, "tunable").await, tunable);
    for relation in ["linearizable", "serializable"] {
        assert_eq!(read(&new, relation).await, file(&format!("{relation}.jsonl")));
    }
}
