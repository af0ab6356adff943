//! Altering relations that are in use.

use std::cell::Cell;

use quorate_client::ColumnType::{Int, String as Text};
use quorate_client::{
    Alteration, Client, ErrorKind, Guarantee, Operation, Policy, RelationSpec, Value,
    new_request_id,
};
use quorate_tests::{Cluster, StepFault, eventually, wait_until};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::support::*;

fn users(name: &str, guarantee: &str) -> String {
    format!(
        "name = '{name}'\nkey = ['id:int']\nvalue = ['name:string', 'score:int']\nguarantee = '{guarantee}'"
    )
}

#[tokio::test]
async fn a_column_that_comes_back_with_another_type_is_null_in_what_a_cut_off_home_wrote() {
    let cluster = Cluster::builder().relation(&users("users", "tunable")).proxied().start().await;
    let (a, c) = (&cluster["a"], &cluster["c"]);
    a.kvctl(["write", "users", "1", "before", "10", "--policy", "all"]).await.ok();
    cluster.isolate("c").await;
    for change in [["--drop", "score"], ["--add", "score:string"]] {
        let alter = async || match a.kvctl(["relation", "alter", "users"]).args(change).await {
            output if output.code == 3 => Err(output),
            output => Ok(output.exits(0, "c")),
        };
        eventually("a majority alters it", alter).await;
    }
    c.kvctl(["write", "users", "2", "cut off", "20", "--policy", "local_one"]).await.ok();
    a.kvctl(["write", "users", "3", "after", "high"]).await.ok();
    cluster.mend();
    cluster.ready().await;
    repair(a).await;

    let file = cluster.root().join("backup").display().to_string();
    c.kvctl(["backup", &file]).await.ok();
    c.kvctl(["restore", &file, "--relation", "users", "--as", "copy"]).await.ok();
    let expected = [
        json!({"id": 1, "name": "before", "score": null}),
        json!({"id": 2, "name": "cut off", "score": null}),
        json!({"id": 3, "name": "after", "score": "high"}),
    ];
    for home in cluster.servers() {
        let own = home.kvctl(["export", "users", "--policy", "local_one"]).await.ok();
        assert_eq!(own.json(), expected, "at {}", home.name());
    }
    assert_eq!(a.kvctl(["export", "copy"]).await.ok().json(), expected);
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct User {
    id: i64,
    name: String,
    score: Option<i64>,
}

/// Writes and reads by name and by place, as a program does that knows of no alteration.
async fn use_once(client: &Client, relation: &str, id: i64) {
    let (table, name) = (client.table::<User>(relation), format!("user {id}"));
    table.put(&User { id, name: name.clone(), score: Some(id) }).await.unwrap();
    let found = table.get(id).await.unwrap().unwrap();
    assert!(found.name == name && [Some(id), None].contains(&found.score), "{found:?}");

    client.put(relation, -id, (&*name, id)).await.unwrap();
    let found = client.get(relation, -id).await.unwrap().unwrap().value;
    assert!(found[0] == name.into() && [id.into(), Value::Null].contains(&found[1]), "{found:?}");
    assert!(found[2..].iter().all(|added| *added == Value::Null), "{found:?}");
}

#[tokio::test]
async fn a_running_client_goes_on_across_an_add_a_drop_and_a_rename() {
    const RELATIONS: [&str; 3] = ["tunable", "linearizable", "serializable"];
    let builder = RELATIONS
        .iter()
        .fold(Cluster::builder(), |so_far, name| so_far.relation(&users(name, name)));
    let (cluster, done, is_over) = (builder.start().await, Cell::new(0), Cell::new(false));
    let (program, operator) = (cluster["b"].client(), cluster["a"].client());
    let work = async {
        while !is_over.get() {
            for relation in RELATIONS {
                use_once(&program, relation, done.get() + 1).await;
            }
            done.set(done.get() + 1);
        }
    };
    let changes: [fn(Alteration) -> Alteration; 3] = [
        |of| of.add_column("age", Int),
        |of| of.drop_column("score"),
        |of| of.rename_column("name", "full_name").add_column("email", Text),
    ];
    let alter = async {
        for change in changes {
            for relation in RELATIONS {
                let goal = done.get() + 3;
                operator.alter_relation(&change(Alteration::of(relation))).await.unwrap();
                wait_until("the program goes on", async || done.get() >= goal).await;
            }
        }
        is_over.set(true);
    };
    tokio::join!(work, alter);

    let newcomer = cluster.add("d", "d").await;
    newcomer.kvctl(["wait", "--timeout", "60s"]).await.ok();
    for relation in RELATIONS {
        let read = newcomer.kvctl(["read", relation, "1", "-o", "json"]).await.ok().json();
        assert_eq!(read, [json!({"id": 1, "full_name": "user 1", "age": null, "email": null})]);
    }
}

#[tokio::test]
async fn a_retry_across_an_alteration_and_a_restart_gets_its_first_answer() {
    let cluster = Cluster::builder().relation(&users("users", "serializable")).start().await;
    let (client, id) = (cluster["a"].client(), new_request_id());
    let patch = Operation::patch("users", 1, quorate_client::Patch::new().add("score", 1));
    let increment = client.transaction().then(patch).request_id(id);
    let first = increment.clone().await.unwrap();

    client.alter_relation(&Alteration::of("users").rename_column("score", "points")).await.unwrap();
    assert_eq!(increment.clone().await.unwrap(), first);
    client.alter_relation(&Alteration::of("users").rename("people")).await.unwrap();
    cluster.servers().iter().for_each(|server| server.kill());
    cluster.start().await;
    assert_eq!(eventually("it is answered", async || increment.clone().await).await, first);
    let other = RelationSpec::new("users").key("id", Int).value("score", Int);
    client.create_relation(&other.guarantee(Guarantee::Serializable)).await.unwrap();
    assert_eq!(increment.clone().await.unwrap(), first, "the name is another relation's");
    assert_eq!(client.get("people", 1).await.unwrap().unwrap().value[1], 1.into());
}

#[tokio::test]
async fn an_alteration_is_whole_or_absent_whichever_step_on_disk_fails() {
    let cluster = Cluster::builder().dcs(&["a"]).shimmed().start().await;
    let (a, client) = (&cluster["a"], cluster["a"].client());
    put(a, "k", "v", Policy::ALL).await;
    let mut name = "value".to_owned();
    for fault in [StepFault::IsCutOff, StepFault::FindsNoRoom] {
        for step in 1..=4 {
            let new = format!("{name}x");
            let change = Alteration::of("kv")
                .rename_column(&name, &new)
                .add_column(format!("{new}_too"), Int);
            let before = client.relation("kv").await.unwrap();
            a.shim().inject_at_step(fault, step);
            let told = client.alter_relation(&change).await.map_err(|why| why.kind());
            a.kill();
            a.shim().inject_at_step(fault, 0);
            cluster.start().await;
            let barrier = Alteration::of("kv").policies(Some(&Policy::QUORUM), None);
            let now =
                eventually("the log is applied", async || client.alter_relation(&barrier).await);
            let now = now.await.relation;

            let is_made = now.value[0].name == new;
            assert_eq!(now.value.len(), before.value.len() + usize::from(is_made));
            assert!(told == Err(ErrorKind::Unknown) || told.is_ok() == is_made, "{told:?}");
            assert_eq!(get(a, "k", Policy::ALL).await.unwrap(), "v");
            name = now.value[0].name.clone();
        }
    }
}
