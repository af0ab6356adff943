//! Restores that meet existing relations, and restores that don't finish.

use std::fs;
use std::net::Shutdown;
use std::path::PathBuf;
use std::process::Child;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::{Cluster, Ran, Relay, Standby, finish, interrupt, json_rows, send, spawn};

/// A cluster with the relation `saved`, and a backup of it that lacks its newest row.
struct Scene {
    cluster: Cluster,
    folder: TempDir,
    saved_rows: String,
}

impl Scene {
    fn new(flags: &str) -> Self {
        let (cluster, saved_rows) = (Cluster::own(), json_rows(2500, 100));
        cluster.run(&format!("relation create saved --key k:int --value v:string {flags}")).ok();
        cluster.feed("import saved -", &saved_rows).ok();
        let scene = Self { cluster, folder: TempDir::new().unwrap(), saved_rows };
        scene.cluster.run(&format!("backup `{}`", scene.file().display())).ok();
        scene.cluster.run("write saved -1 newest").ok();
        scene
    }

    fn file(&self) -> PathBuf {
        self.folder.path().join("backup")
    }

    fn restore(&self, flags: &str) -> String {
        format!("restore `{}` {flags}", self.file().display())
    }

    /// Does something while an overwrite is stuck among its rows, and then lets it go on at another home.
    fn overwrite_during(&self, flags: &str, meanwhile: impl FnOnce(&Child)) -> Ran {
        self.overwrite_through(&Relay::start(&self.cluster.endpoints[0], 100_000), flags, meanwhile)
    }

    fn overwrite_through(&self, relay: &Relay, flags: &str, meanwhile: impl FnOnce(&Child)) -> Ran {
        let (standby, line) = (Standby::reserve(), self.restore(&format!("--overwrite {flags}")));
        let child = spawn(&format!("{},{}", relay.endpoint, standby.endpoint), &line);
        let connection = relay.stall();
        meanwhile(&child);
        standby.open(&self.cluster.endpoints[1]);
        connection.shutdown(Shutdown::Both).ok();
        finish(child, "")
    }

    #[track_caller]
    fn assert_old_rows(&self) {
        let old = format!("{{\"k\":-1,\"v\":\"newest\"}}\n{}", self.saved_rows);
        assert!(self.cluster.run("export saved").ok() == old, "the old rows are not all there");
    }

    #[track_caller]
    fn assert_restored(&self) {
        assert!(self.cluster.run("export saved").ok() == self.saved_rows);
    }

    fn has_leftovers(&self) -> bool {
        self.cluster.run("relation list").ok().contains("unfinished")
    }
}

#[test]
fn a_restore_overwrites_only_when_told_to() {
    let scene = Scene::new("--guarantee serializable");
    scene.cluster.run(&scene.restore("")).exits(2, &["saved", "--overwrite"]);
    scene.assert_old_rows();
    scene.cluster.run(&scene.restore("--overwrite")).exits(0, &["2500 rows of 2 relations"]);
    scene.assert_restored();
    scene.cluster.run("write saved -2 later --if-absent").ok();
    assert!(!scene.has_leftovers());
}

#[test]
fn an_interrupted_overwrite_leaves_the_old_rows_and_nothing_else() {
    let scene = Scene::new("");
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let ran = scene.overwrite_during("", |child| send(child, signal));
        ran.exits(7, &["interrupted", "still has its old rows"]);
        scene.assert_old_rows();
        assert!(!scene.has_leftovers());
    }
}

#[test]
fn a_killed_overwrite_leaves_the_old_rows_and_the_next_one_cleans_up() {
    let scene = Scene::new("");
    scene.overwrite_during("", |child| send(child, Signal::KILL));
    scene.assert_old_rows();
    let backup = format!("backup `{}`", scene.folder.path().join("other").display());
    scene.cluster.run(&backup).exits(0, &["has not finished", "2501 rows of 2 relations"]);

    scene.cluster.run(&scene.restore("--overwrite")).exits(0, &["dropped 2 relations"]);
    scene.assert_restored();
    assert!(!scene.has_leftovers());
}

#[test]
fn a_backup_that_is_damaged_during_its_restore_replaces_nothing() {
    let scene = Scene::new("");
    // These come last, so the restore has not read them when it stalls.
    scene.cluster.fill("wide", 3, 1_000_000);
    scene.cluster.run("delete saved -1").ok();
    scene.cluster.run(&format!("backup `{}`", scene.file().display())).ok();
    scene.cluster.run("write saved -1 newest").ok();

    let mut bytes = fs::read(scene.file()).unwrap();
    let in_the_last_row = bytes.len() - 1000;
    bytes[in_the_last_row] ^= 1;
    let ran = scene.overwrite_during("", |_| fs::write(scene.file(), bytes).unwrap());
    ran.exits(7, &["truncated or altered", "still has its old rows"]);
    scene.assert_old_rows();
    assert!(!scene.has_leftovers());
}

#[test]
fn an_overwrite_that_loses_its_copies_half_way_leaves_the_old_rows() {
    let scene = Scene::new("--read one --write all");
    let disable = |node| drop(scene.cluster.run(&format!("node disable asia/{node}")).ok());
    let ran = scene.overwrite_during("--timeout 10s", |_| (1..=3).for_each(disable));
    ran.exits(7, &["still has its old rows"]);
    scene.assert_old_rows();
}

#[test]
fn an_interrupted_restore_can_be_finished_after_another_from_the_same_file() {
    let scene = Scene::new("");
    let cluster = &scene.cluster;
    cluster.run("relation drop saved").ok();
    let relay = Relay::start(&cluster.endpoints[0], 200_000);
    let child = spawn(&relay.endpoint, &scene.restore("--relation saved"));
    let _connection = relay.stall();
    interrupt(child).exits(7, &["again"]);
    cluster.run("write saved 0 partial").ok();

    cluster.run(&scene.restore("--relation kv --overwrite")).ok();
    let other = scene.folder.path().join("other");
    cluster.run(&format!("backup `{}`", other.display())).exits(0, &["may lack rows"]);

    cluster.run(&scene.restore("--relation saved")).ok();
    scene.assert_restored();
    assert!(!scene.has_leftovers());
    cluster.run(&scene.restore("")).exits(2, &["already exists"]);
}

#[test]
fn relations_with_the_longest_names_can_be_overwritten() {
    let (cluster, folder) = (Cluster::shared(), TempDir::new().unwrap());
    let names = ["a", "b"].map(|last| "n".repeat(127) + last);
    let rows = [cluster.fill(&names[0], 1, 5), cluster.fill(&names[1], 2, 5)];
    let file = folder.path().join("backup");
    cluster.run(&format!("backup `{}` --relation {}", file.display(), names.join(","))).ok();
    cluster.run(&format!("restore `{}` --overwrite", file.display())).ok();
    assert_eq!(names.map(|name| cluster.run(&format!("export {name}")).ok()), rows);
}

#[test]
fn a_restore_goes_on_when_the_answer_to_a_new_relation_is_lost() {
    let scene = Scene::new("");
    let relay = Relay::until_answer(&scene.cluster.endpoints[0], "unfinished_restore_");
    scene.overwrite_through(&relay, "", |_| ()).ok();
    scene.assert_restored();
    assert!(!scene.has_leftovers());
}

#[test]
fn an_interrupted_restore_is_not_finished_with_other_rows_or_columns() {
    let scene = Scene::new("");
    let cluster = &scene.cluster;
    cluster.run("relation create twin --key k:int --value v:string").ok();
    cluster.run(&format!("backup `{}`", scene.file().display())).ok();
    let relay = Relay::start(&cluster.endpoints[0], 200_000);
    let child = spawn(&relay.endpoint, &scene.restore("--relation saved --as copy"));
    let _connection = relay.stall();
    interrupt(child).exits(7, &["again"]);
    cluster.run("write copy 0 partial").ok();

    cluster.run(&scene.restore("--relation twin --as copy")).exits(2, &["already exists"]);
    cluster.run("relation alter copy --drop v --add other:string").ok();
    cluster.run(&scene.restore("--relation saved --as copy")).exits(2, &["already exists"]);
}
