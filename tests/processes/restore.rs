//! Replacing and dropping relations: without a data centre, with tokens, and at the limit.

use quorate_client::{ErrorKind, Token};
use quorate_tests::{Cluster, wait_until};

use crate::secured::Secured;

async fn back_up(cluster: &Cluster) -> String {
    let file = cluster.root().join("backup").display().to_string();
    cluster["a"].kvctl(["backup", &file]).await.ok();
    file
}

#[tokio::test]
async fn a_restore_that_cannot_write_leaves_the_old_rows() {
    let cluster = Cluster::builder().kv("read = 'one'\nwrite = 'all'").start().await;
    let a = &cluster["a"];
    a.kvctl(["write", "kv", "k", "saved"]).await.ok();
    let file = back_up(&cluster).await;
    a.kvctl(["write", "kv", "k", "newer"]).await.ok();
    lose_a_follower(&cluster).await;

    a.kvctl(["restore", &file, "--overwrite"]).await.exits(7, "still has its old rows");
    assert_eq!(a.kvctl(["read", "kv", "k", "-o", "json"]).await.json()[0]["value"], "newer");
    assert_eq!(a.client().relations().await.unwrap().len(), 1);
}

/// Kills `b` or `c`, and names it. A change that met an election could have an unknown outcome.
async fn lose_a_follower(cluster: &Cluster) -> &'static str {
    let status = cluster["a"].wait_for("there is a leader", |status| status.leader.is_some()).await;
    let follower = if status.leader.as_deref() == Some("c") { "b" } else { "c" };
    cluster.take_down(follower).await;
    follower
}

#[tokio::test]
async fn tokens_keep_their_rights_to_a_relation_that_is_overwritten() {
    let cluster = Secured::start("").await;
    let (admin, root) = (cluster.admin(), cluster.admin_token());
    admin.put("kv", "k", "saved").await.unwrap();
    let reader = admin.create_token(&Token::new("reader").allow_read("kv")).await.unwrap().secret;
    let writer = admin.create_token(&Token::new("writer").allow_write("kv")).await.unwrap().secret;
    let (file, tokens) =
        (cluster.path("backup").display().to_string(), admin.tokens().await.unwrap());
    cluster.kvctl(&root, ["backup", &file]).await.ok();
    let open = cluster.client([0], &writer);
    open.put("kv", "k", "newer").await.unwrap();
    cluster.kvctl(&writer, ["restore", &file, "--overwrite"]).await.exits(5, "admin");
    let kv = admin.relation("kv").await.unwrap();
    let refusal = open.replace_relations(&[("other", &kv)]).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Denied);

    cluster.kvctl(&root, ["restore", &file, "--overwrite"]).await.ok();
    assert_eq!(admin.tokens().await.unwrap(), tokens);
    let read = cluster.kvctl(&reader, ["read", "kv", "k", "-o", "json"]).await.ok();
    assert_eq!(read.json()[0]["value"], "saved");
    open.put("kv", "k", "later").await.unwrap();
    cluster.kvctl(&reader, ["write", "kv", "k", "x"]).await.exits(5, "may not write");
}

#[tokio::test]
async fn a_cluster_at_the_limit_on_relations_can_be_restored() {
    let table = |n| format!("name = 'r{n}'\nkey = ['k:int']\nfragments = 1");
    let builder = (0..1000).fold(Cluster::builder().dcs(&["a"]), |all, n| all.relation(&table(n)));
    let cluster = builder.start().await;
    let a = &cluster["a"];
    a.kvctl(["write", "r5", "1"]).await.ok();
    let file = back_up(&cluster).await;
    let create_other = || a.kvctl(["relation", "create", "other", "--key", "k:int"]);
    create_other().await.exits(2, "limit");

    a.kvctl(["restore", &file, "--overwrite", "--relation", "r5,r6"]).await.ok();
    a.kvctl(["relation", "drop", "r5"]).await.ok();
    create_other().await.ok();
    a.kvctl(["restore", &file, "--relation", "r5"]).await.exits(2, "nothing was restored");
    a.kvctl(["relation", "drop", "other"]).await.ok();
    a.kvctl(["restore", &file, "--relation", "r5"]).await.ok();
    a.kvctl(["read", "r5", "1"]).await.ok();
    assert_eq!(a.client().relations().await.unwrap().len(), 1000);
}

#[tokio::test]
async fn whatever_takes_something_away_names_who_has_not_confirmed_it() {
    let cluster = Cluster::builder().start().await;
    let (a, file) = (&cluster["a"], back_up(&cluster).await);
    a.kvctl(["token", "create", "shop"]).await.ok();
    let absent = lose_a_follower(&cluster).await;

    let commands: [(&[&str], _); 3] = [
        (&["token", "revoke", "shop"], "revocation: until it arrives, the token may"),
        (&["restore", &file, "--overwrite"], "replacement"),
        (&["relation", "drop", "kv"], "drop"),
    ];
    for (command, change) in commands {
        let told = a.kvctl(command).await.exits(0, &format!("not confirmed the {change}"));
        let (names, _) = told.stderr.split_once(" not confirmed").unwrap();
        assert!(names.split([' ', ',']).any(|word| word == absent), "{}", told.stderr);
    }

    // On a busy machine, one that is there may be late now and then.
    cluster.start().await;
    wait_until("all confirm a revocation", async || {
        a.kvctl(["token", "create", "shop"]).await.ok();
        !a.kvctl(["token", "revoke", "shop"]).await.ok().stderr.contains("warning")
    })
    .await;
}

#[tokio::test]
async fn status_tells_of_a_lost_majority_and_gives_no_figures_for_absent_nodes() {
    let cluster = Cluster::builder().start().await;
    let status = async || cluster["a"].kvctl(["status"]).await.ok().stdout;
    cluster.take_down("c").await;
    wait_until("one is missed", async || !status().await.contains("MAJORITY")).await;
    cluster.take_down("b").await;
    let table = status().await;
    assert!(table.contains("NO MAJORITY: a reaches 1 of the 3"), "{table}");
    let row = table.lines().find(|line| line.starts_with("c/1")).unwrap();
    assert_eq!(
        row.split_whitespace().take(4).collect::<Vec<_>>(),
        ["c/1", "unreachable", "-", "-"]
    );
}
