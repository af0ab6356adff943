//! Backup and restore.

use std::fs;
use std::io::Read;
use std::net::Shutdown;

use rustix::process::Signal;

use crate::harness::{Cluster, Ran, Relay, eventually, finish, json_rows, send, spawn};

/// Written by the first release, from data centres named north and south with four nodes each.
/// Every later release must restore it.
const FIRST_FORMAT: &[u8] = include_bytes!("format-1.backup");

#[test]
fn a_backup_of_the_first_format_restores_into_another_layout() {
    let cluster = Cluster::shared();
    let notes = ["no data centre north", "3 replicas", "gets quorum", "1 more had expired"];
    cluster.feed("restore -", FIRST_FORMAT).exits(0, &notes);
    assert_eq!(
        cluster.run("export old_things").ok(),
        concat!(
            r#"{"name":"a","id":-1,"tag":"AP8=","text":"é\n","count":9007199254740993,"blob":"","ratio":-0.0,"flag":true}"#,
            "\n",
            r#"{"name":"b","id":2,"tag":"","text":null,"count":null,"blob":null,"ratio":null,"flag":null}"#,
            "\n"
        )
    );
    let copy = cluster.run("locate old_things a -1 AP8= -o json").json();
    assert!(copy.iter().any(|copy| copy["expires_at"].as_str().is_some_and(|at| at > "2100")));
    assert_eq!(
        cluster.run("relation describe old_pairs -o json").json()[0]["guarantee"],
        "linearizable"
    );
    assert_eq!(cluster.run("export old_pairs -o csv").ok(), "k,v\n1,one\n");
}

#[test]
fn a_truncated_or_altered_backup_is_refused_without_asking_the_cluster() {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let nobody = socket.local_addr().unwrap().to_string();
    let last = FIRST_FORMAT.len() - 1;
    for at in [0, 16, 19, 24, last / 2, last - 32, last] {
        let mut altered = FIRST_FORMAT.to_vec();
        altered[at] ^= 1;
        for file in [&altered, &FIRST_FORMAT[..at], &[FIRST_FORMAT, b"\n"].concat()] {
            finish(spawn(&nobody, "restore -"), file).exits(2, &["stdin is"]);
        }
    }
}

#[test]
fn a_restore_overwrites_no_row_that_only_one_copy_has() {
    let cluster = Cluster::own();
    cluster.run("relation create lone --key k:int --value v:int --write one --read all").ok();
    let folder = tempfile::tempdir().unwrap();
    let file = format!("`{}`", folder.path().join("backup").display());
    cluster.run(&format!("backup {file} --relation lone")).ok();
    // Whatever these hold, nobody can tell.
    (1..=3).for_each(|node| drop(cluster.run(&format!("node disable asia/{node}")).ok()));
    eventually(|| cluster.run("read lone").code == Some(3));
    cluster.run(&format!("restore {file}")).exits(3, &["all"]);
}

#[test]
fn a_backup_that_fails_leaves_the_earlier_file_and_nothing_else() {
    let cluster = Cluster::shared();
    cluster.fill("unsaved", 1500, 200);
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("backup");
    fs::write(&path, "earlier").unwrap();
    for signal in [None, Some(Signal::INT), Some(Signal::HUP)] {
        let relay = Relay::start(&cluster.endpoints[0], 250_000);
        let child =
            spawn(&relay.endpoint, &format!("backup `{}` --relation unsaved", path.display()));
        let connection = relay.stall();
        match signal {
            Some(signal) => send(&child, signal),
            None => connection.shutdown(Shutdown::Both).unwrap(),
        }
        let ran = finish(child, "");
        assert!(
            matches!(ran.code, Some(3 | 7)) && ran.stderr.contains("no backup was made"),
            "{ran:?}"
        );
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
        assert_eq!(fs::read_to_string(&path).unwrap(), "earlier");
    }
}

#[test]
fn relations_of_every_guarantee_come_back_from_one_backup() {
    let cluster = Cluster::own();
    let relations = [
        ("a", "serializable", 2),
        ("b", "serializable", 0),
        ("c", "linearizable", 1),
        ("d", "serializable", 3),
    ];
    for (name, guarantee, rows) in relations {
        cluster
            .run(&format!(
                "relation create {name} --key k:int --value v:string --guarantee {guarantee}"
            ))
            .ok();
        cluster.feed(&format!("import {name} -"), json_rows(rows, 5)).ok();
    }
    let folder = tempfile::tempdir().unwrap();
    let file = format!("`{}`", folder.path().join("backup").display());
    cluster.run(&format!("backup {file} --policy all")).exits(0, &["6 rows of 5 relations"]);
    relations
        .iter()
        .for_each(|(name, ..)| drop(cluster.run(&format!("relation drop {name}")).ok()));
    cluster.run(&format!("restore {file}")).ok();
    for (name, _, rows) in relations {
        assert_eq!(cluster.run(&format!("export {name}")).ok(), json_rows(rows, 5));
    }
    assert_eq!(cluster.run("relation list -o json").json().len(), 5);
}

/// Does something while a backup waits for its reader, within the first large relation. It gives
/// how the backup ended, and its file.
fn back_up_during(cluster: &Cluster, flags: &str, meanwhile: impl FnOnce()) -> (Ran, Vec<u8>) {
    let mut child = cluster.spawn(&format!("backup - {flags}"));
    let (mut pipe, mut file) = (child.stdout.take().unwrap(), vec![0; 1000]);
    pipe.read_exact(&mut file).unwrap();
    meanwhile();
    pipe.read_to_end(&mut file).unwrap();
    (finish(child, ""), file)
}

/// More than the home can send ahead of a client that does not read.
const LARGE_ROWS: usize = 24;

fn fill_large(cluster: &Cluster, name: &str, guarantee: &str) {
    let columns = "--key k:int --value v:string";
    cluster.run(&format!("relation create {name} {columns} --guarantee {guarantee}")).ok();
    let row = json_rows(1, 1_000_000);
    let rows = (0..LARGE_ROWS).map(|k| row.replacen('0', &k.to_string(), 1));
    cluster.feed(&format!("import {name} -"), rows.collect::<String>()).ok();
}

fn contents(cluster: &Cluster, file: &[u8]) -> String {
    cluster.feed("restore - --dry-run -o csv", file).ok().replace("relation,rows\n", "")
}

#[test]
fn a_backup_outlasts_a_dropped_relation_and_keeps_no_part_of_it() {
    let cluster = Cluster::own();
    fill_large(&cluster, "half_read", "tunable");
    for name in ["lost", "remade", "untouched"] {
        cluster.fill(name, 2, 5);
    }
    let (ran, file) = back_up_during(&cluster, "", || {
        for name in ["half_read", "lost", "remade"] {
            cluster.run(&format!("relation drop {name}")).ok();
        }
        cluster.fill("remade", 1, 5);
    });
    let notes = ["half_read was dropped", "lost was dropped", "remade was replaced"];
    assert!(ran.stderr.contains("3 rows of 3 relations"), "{ran:?}");
    ran.exits(0, &notes);
    assert_eq!(contents(&cluster, &file), "kv,0\nremade,1\nuntouched,2\n");
    cluster.feed("restore - --overwrite", &file).ok();
    assert_eq!(cluster.run("export untouched").ok(), json_rows(2, 5));
    cluster.run("export half_read").exits(2, &["no relation"]);
}

#[test]
fn the_snapshot_of_a_backup_outlasts_the_drop_of_one_of_its_relations() {
    let cluster = Cluster::own();
    fill_large(&cluster, "a", "serializable");
    for name in ["b", "c"] {
        cluster.run(&format!("relation create {name} --key k:int --guarantee serializable")).ok();
    }
    let (ran, file) = back_up_during(&cluster, "--relation a,b,c", || {
        cluster.run("delete a 0").ok();
        cluster.run("write c 1").ok();
        cluster.run("relation drop b").ok();
    });
    ran.exits(0, &[]);
    assert_eq!(contents(&cluster, &file), format!("a,{LARGE_ROWS}\nb,0\nc,0\n"));
}

#[test]
fn a_backup_fails_once_all_that_it_was_asked_for_is_dropped() {
    let cluster = Cluster::own();
    fill_large(&cluster, "only", "tunable");
    let drop_it = || drop(cluster.run("relation drop only").ok());
    let (ran, file) = back_up_during(&cluster, "--relation only", drop_it);
    ran.exits(2, &["dropped", "no backup was made"]);
    cluster.feed("restore - --dry-run", file).exits(2, &["truncated"]);
}
