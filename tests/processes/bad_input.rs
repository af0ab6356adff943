//! Bad input gets an error that names the cause, and changes nothing.

use std::fs;

use quorate_client::{ErrorKind, Mutation, PageToken, Policy};
use quorate_tests::{Cluster, Run};

use crate::support::*;

const USERS: &str = "name = 'users'\nkey = ['region:string', 'id:int']\nvalue = ['score:float']";

#[tokio::test]
async fn kvctl_names_the_mistake_exits_two_and_changes_nothing() {
    let cluster = Cluster::builder().dcs(&["a", "b"]).relation(USERS).start().await;
    let a = &cluster["a"];
    a.kvctl(["write", "users", "eu", "1", "1.5", "--policy", "all"]).await.ok();
    let (long_key, deep) = ("k".repeat(5000), format!("{}id = 1", "not ".repeat(40)));
    let mistakes: [(&[&str], &str); 20] = [
        (&["write", "user", "eu", "1", "2"], "user"),
        (&["write", "users", "eu", "one", "2"], "id"),
        (&["write", "users", "eu", "1", "high"], "score"),
        (&["write", "users", "eu", "1"], "score"),
        (&["write", "users", "eu", "1", "2", "3"], "users"),
        (&["write", "users", &long_key, "1", "2"], "4 KiB"),
        (&["write", "users", "eu", "1", "2", "--policy", "three"], "three"),
        (&["write", "users", "eu", "1", "2", "--policy", "quorum(3/2)"], "3/2"),
        (&["write", "users", "eu", "1", "2", "--policy", "local_one@mars"], "mars"),
        (&["write", "users", "eu", "1", "2", "--if-absent"], "serializable"),
        (&["delete", "users", "eu"], "id"),
        (&["delete", "users", "--where", "rank = 1"], "rank"),
        (&["read", "users", "--where", "score = 'x'"], "score"),
        (&["read", "users", "--where", "city = 'x'"], "city"),
        (&["read", "users", "--where", "id = 'x'"], "id"),
        (&["read", "users", "--where", "id >"], ""),
        (&["read", "users", "--where", &deep], "depth"),
        (&["read", "users", "--page-size", "10001"], "10"),
        (&["node", "disable", "a/2"], "a"),
        (&["node", "disable", "mars/1"], "mars"),
    ];
    for (args, cause) in mistakes {
        a.kvctl(args).await.exits(2, cause);
    }
    let good = r#"{"region":"eu","id":1,"score":2}"#;
    for (bad, cause) in
        [(good, "twice"), (r#"{"region":"eu","id":2,"rank":2}"#, "rank"), ("{", "2")]
    {
        a.kvctl(["write", "users", "--file", "-"])
            .stdin(format!("{good}\n{bad}\n"))
            .await
            .exits(2, cause);
    }
    let rows = a.kvctl(["read", "users", "--policy", "all", "-o", "json"]).await.ok().json();
    assert_eq!(rows, [serde_json::json!({"region": "eu", "id": 1, "score": 1.5})]);
}

#[tokio::test]
async fn the_server_refuses_a_whole_request_for_one_mistake_and_keeps_the_connection() {
    let cluster = Cluster::builder().dcs(&["a"]).start().await;
    let client = cluster.client();
    let rows = |count, bytes| {
        numbered(count).into_iter().map(|key| Mutation::put(key, "x".repeat(bytes))).collect()
    };
    let mistakes: [(Vec<Mutation>, &str); 8] = [
        (vec![Mutation::put(1, "v")], "key"),
        (vec![Mutation::put(None::<&str>, "v")], "null"),
        (vec![Mutation::put(("k", "k"), "v")], "key"),
        (vec![Mutation::put("k", 1.5)], "value"),
        (vec![Mutation::delete("good")], "twice"),
        (rows(1, MIB + 1), "1 MiB"),
        (rows(10_000, 1), "10000"),
        (rows(17, MIB - 100), "16 MiB"),
    ];
    for (mut mutations, cause) in mistakes {
        mutations.push(Mutation::put("good", "v"));
        let error = client.write("kv", mutations).await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::BadInput && error.to_string().contains(cause),
            "{error}"
        );
    }
    for token in [&b"\xff"[..], b"not a token at all"] {
        let error =
            client.read("kv").resume(PageToken::from_bytes(token)).page().await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::BadInput && error.to_string().contains("token"),
            "{error}"
        );
    }
    assert!(client.read("kv").policy(Policy::ALL).rows().into_vec().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_server_that_cannot_start_says_why_and_leaves_nothing_behind() {
    let cluster = Cluster::builder().dcs(&["a"]).build();
    let a = &cluster["a"];
    let serve = |flags: &[&str]| Run::new(a.command()).args(flags);
    serve(&["--dc", "mars"]).await.exits(2, "mars");
    serve(&["--log", "warning"]).await.exits(2, "not a level");
    serve(&["--listen", "nowhere"]).await.exits(2, "nowhere");

    let squatter = std::net::TcpListener::bind(a.address()).unwrap();
    serve(&[]).await.exits(2, &a.address().to_string()).exits(2, "in use");
    drop(squatter);

    a.edit_config("nodes", "nodez");
    serve(&[]).await.exits(2, "line 4").exits(2, "nodez");
    for (text, cause) in [(&b""[..], "[[dc]]"), (b"[[dc]\n", "line 1"), (b"\xff\xfe\xfd", "a.toml")]
    {
        fs::write(a.config(), text).unwrap();
        serve(&[]).await.exits(2, cause);
    }
    fs::remove_file(a.config()).unwrap();
    serve(&[]).await.exits(2, "a.toml");
    assert!(!a.data().exists());
}
