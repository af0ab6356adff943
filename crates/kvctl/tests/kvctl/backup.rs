//! Backup and restore.

use std::fs;

use crate::harness::{Cluster, Relay, eventually, finish, interrupt, json_rows, spawn};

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
fn a_restore_overwrites_only_when_told_to_and_finishes_after_an_interruption() {
    let cluster = Cluster::shared();
    let rows = cluster.fill("saved", 2500, 100);
    let folder = tempfile::tempdir().unwrap();
    let file = format!("`{}`", folder.path().join("backup").display());
    cluster.run(&format!("backup {file} --relation saved")).exits(0, &["2500 rows"]);
    cluster.run("write saved -1 newer").ok();
    cluster.run(&format!("restore {file}")).exits(2, &["saved", "--overwrite"]);
    cluster.run("read saved -1").ok();

    let relay = Relay::start(&cluster.endpoints[0], 200_000);
    let child = spawn(&relay.endpoint, &format!("restore {file} --overwrite"));
    let _connection = relay.stall();
    interrupt(child).exits(7, &["again"]);
    eventually(|| !cluster.run("export saved --limit 1").ok().is_empty());

    cluster.run(&format!("restore {file}")).ok();
    assert!(cluster.run("export saved").ok() == rows);
    cluster.run(&format!("restore {file}")).exits(2, &["already exists"]);
}

#[test]
fn an_interrupted_restore_can_be_finished_after_another_from_the_same_file() {
    let cluster = Cluster::own();
    let rows = cluster.fill("large", 2500, 100);
    cluster.fill("small", 1, 1);
    let folder = tempfile::tempdir().unwrap();
    let file = format!("`{}`", folder.path().join("backup").display());
    cluster.run(&format!("backup {file}")).ok();

    let relay = Relay::start(&cluster.endpoints[0], 200_000);
    let child = spawn(&relay.endpoint, &format!("restore {file} --relation large --overwrite"));
    let _connection = relay.stall();
    interrupt(child).exits(7, &["again"]);
    eventually(|| !cluster.run("export large --limit 1").ok().is_empty());
    cluster.run(&format!("restore {file} --relation small --overwrite")).ok();
    let other = folder.path().join("other");
    cluster.run(&format!("backup `{}`", other.display())).exits(0, &["has not finished"]);

    cluster.run(&format!("restore {file} --relation large")).ok();
    assert!(cluster.run("export large").ok() == rows);
    assert!(!cluster.run("relation list").ok().contains("unfinished"));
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
    for interrupted in [false, true] {
        let relay = Relay::start(&cluster.endpoints[0], 250_000);
        let child =
            spawn(&relay.endpoint, &format!("backup `{}` --relation unsaved", path.display()));
        let ran = if interrupted {
            let _connection = relay.stall();
            interrupt(child)
        } else {
            relay.cut_at_the_stall();
            finish(child, "")
        };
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
