//! What a released version stored opens, whole, in this one. Never change an archive: add another.

use std::process::Command;
use std::time::{Duration, SystemTime};

use quorate_client::{Event, Value};
use quorate_tests::{Cluster, Run, Server, Tmpfs, wait_until};
use tokio::time::timeout;

use crate::support::settled;

const GUARANTEES: [&str; 3] = ["tunable", "linearizable", "serializable"];

/// One of the files that lie beside the directories in an archive.
fn file(cluster: &Cluster, name: &str) -> String {
    std::fs::read_to_string(cluster.root().join(name)).unwrap()
}

/// To a minute after the archive was made, whatever the date is here.
fn set_clock(cluster: &Cluster, server: &Server, unpacked: SystemTime) {
    let now = unpacked.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs() as i64;
    let made_at: i64 = file(cluster, "made_at").trim().parse().unwrap();
    server.shim().set_clock_ahead_s(made_at + 60 - now);
}

async fn read(home: &Server, relation: &str) -> String {
    home.kvctl(["read", relation, "-o", "json"]).await.ok().stdout
}

/// Starts an archive's cluster, and checks the rows that every archive has.
async fn open(format: u32, unpacked: SystemTime) -> (Option<Tmpfs>, Cluster) {
    let cluster =
        Cluster::builder().dcs(&["a", "b"]).nodes(2).heal_only_by(&["hints"]).shimmed().build();
    let disk = Tmpfs::mount(cluster["b"].data(), 64);
    let archive = format!("{}/formats/format-{format}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    Run::new(Command::new("tar"))
        .args(["--no-same-owner", "-xzf", &archive, "-C"])
        .args([cluster.root()])
        .await
        .ok();
    cluster.servers().iter().for_each(|dc| set_clock(&cluster, dc, unpacked));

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
        b.kvctl(own_copy).await.stdout == file(&cluster, "tunable.jsonl")
    })
    .await;
    for relation in GUARANTEES {
        let rows = read(&cluster["a"], relation).await;
        assert!(
            rows.lines().count() >= 19 && rows == file(&cluster, &format!("{relation}.jsonl")),
            "{relation}: {rows}"
        );
    }
    b.kvctl(["relation", "create", "later", "--key", "k:int"]).await.ok();
    assert!(cluster.servers().iter().all(|dc| !dc.log().contains("rebuilding")));
    (disk, cluster)
}

#[tokio::test]
async fn directories_of_format_1_open_whole() {
    let unpacked = SystemTime::now();
    let (_disk, cluster) = open(1, unpacked).await;
    let b = &cluster["b"];
    b.kvctl(["delete", "tunable", "nulls", "0", ""]).await.ok();

    // All its rows can move to a server that the released version never knew.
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
    set_clock(&cluster, &new, unpacked);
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
        assert_eq!(read(&new, relation).await, file(&cluster, &format!("{relation}.jsonl")));
    }
}

#[tokio::test]
async fn directories_cursors_and_a_backup_of_format_2_open_whole() {
    let (_disk, cluster) = open(2, SystemTime::now()).await;
    let b = &cluster["b"];
    for relation in GUARANTEES {
        let cursor = file(&cluster, &format!("{relation}.cursor"));
        let mut events = b.client().watch(relation).resume(cursor.trim()).events();
        let deleted = async {
            loop {
                if let Event::Delete { key, .. } = events.next().await.unwrap().unwrap() {
                    return key;
                }
            }
        };
        let key = timeout(Duration::from_secs(90), deleted).await.expect(relation);
        assert_eq!(key[1], Value::Int(3), "{relation}");
    }

    // The receipt keeps it from adding again.
    let (id, typed) = (file(&cluster, "request_id"), file(&cluster, "typed.jsonl"));
    let key = ["0193a4c5-d6e7-7f80-9a1b-2c3d4e5f6a7b", "0001-01-01T00:00:00Z"];
    b.kvctl(["update", "typed", "--add", "n=1", "--request-id", id.trim()]).args(key).await.ok();
    assert_eq!(read(b, "typed").await, typed);

    // A restore makes request ids by today's clock, so it needs a cluster that has that too.
    let today = Cluster::builder().dcs(&["a", "b"]).start().await;
    today["a"].kvctl(["restore"]).args([cluster.root().join("typed.backup")]).await.ok();
    assert_eq!(read(&today["a"], "typed").await, typed);

    // Its large values are in tables of their own, and their move was paused.
    let large = file(&cluster, "large.jsonl");
    assert!(read(b, "large").await == large);
    b.kvctl(["layout", "resume"]).await.ok();
    settled(b).await;
    let own_copies = b.kvctl(["read", "large", "-o", "json", "--policy", "local_one"]).await.ok();
    assert!(own_copies.stdout == large);
    assert_eq!(b.kvctl(["locate", "large", "7", "-o", "json"]).await.ok().json().len(), 4);
}
