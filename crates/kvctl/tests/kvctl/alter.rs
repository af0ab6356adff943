//! Altering a relation.

use serde_json::json;

use crate::harness::Cluster;

#[test]
fn an_alteration_keeps_the_rows_and_their_expiry() {
    let cluster = Cluster::shared();
    cluster.run("relation create staff --key id:int --value name:string,score:int").ok();
    cluster.run("write staff 1 Ada 9 --ttl 1h").ok();
    let mut expected = cluster.run("export staff --meta").json().remove(0);

    cluster.run("relation alter staff --add email:string").ok();
    cluster.run("write staff 2 Bob 8").ok();
    let change =
        "--drop score --rename name=full_name --name crew --read local_quorum --write each_quorum";
    cluster.run(&format!("relation alter staff {change} --dry-run")).ok();
    cluster.run("read crew").exits(2, &["no relation is named"]);
    cluster.run(&format!("relation alter staff {change}")).ok();
    cluster.run("read staff").exits(2, &["no relation is named"]);
    cluster.run("write crew 3 Cy").exits(2, &["email:string"]);
    cluster.run("read crew --where `score = 9`").exits(2, &["dropped"]);

    let row = expected.as_object_mut().unwrap();
    let name = row.remove("name").unwrap();
    row.remove("score");
    row.extend([("full_name".into(), name), ("email".into(), json!(null))]);
    assert_eq!(cluster.run("read crew 1 --meta -o json").json(), [expected]);
    assert!(cluster.run("relation describe crew").ok().contains("each_quorum"));
}

#[test]
fn a_bad_alteration_says_what_would_work_and_changes_nothing() {
    let cluster = Cluster::shared();
    cluster
        .run("relation create fixed --key id:int --value a:int,b:int --guarantee linearizable")
        .ok();
    cluster.run("relation create taken --key id:int").ok();
    let before = cluster.run("relation describe fixed -o json").ok();
    for (change, words) in [
        ("--add c:int --drop id", "key column"),
        ("--rename id=key", "key column"),
        ("--drop aa", "did you mean a?"),
        ("--add a:string", "drop it and add it again"),
        ("--add c:int,c:int", "column c"),
        ("--rename a=b", "named twice"),
        ("--drop a --rename a=c", "twice"),
        ("--add c:date", "timestamp"),
        ("--add c:int --name taken", "already exists"),
        ("--add c:int --read one --write one", "overlap"),
    ] {
        cluster.run(&format!("relation alter fixed {change}")).exits(2, &[words]);
    }
    assert_eq!(cluster.run("relation describe fixed -o json").ok(), before);
}

#[test]
fn a_restored_relation_has_the_places_and_former_names_of_its_columns() {
    let (cluster, directory) = (Cluster::shared(), tempfile::tempdir().unwrap());
    cluster.run("relation create placed --key id:int --value a:int,b:int").ok();
    cluster.run("relation alter placed --drop a --rename b=c --add d:int").ok();
    cluster.run("write placed 1 2 3").ok();
    let file = directory.path().join("backup").display().to_string();
    cluster.run(&format!("backup {file} --relation placed")).ok();
    cluster.run(&format!("restore {file} --overwrite")).ok();

    assert_eq!(cluster.run("export placed").json(), [json!({"id": 1, "c": 2, "d": 3})]);
    cluster.run("read placed --where `a = 1`").exits(2, &["dropped"]);
    cluster.run("read placed --where `b = 1`").exits(2, &["renamed c"]);
}
