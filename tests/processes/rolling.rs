//! Restarting one data centre after another, under load.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use quorate_client::{Client, Token};
use quorate_tests::wait_until;

use crate::secured::{NAMES, Secured};

const GUARANTEES: [&str; 3] = ["tunable", "linearizable", "serializable"];

/// Writes a counter and reads it back, until a request fails.
async fn count(client: Client, relation: &str, key: i64, done: Arc<AtomicI64>) -> String {
    loop {
        let number = done.load(SeqCst) + 1;
        let read = async {
            client.put(relation, key, number).await?;
            client.get(relation, key).await
        };
        match read.await {
            Ok(Some(row)) if row.value[0].as_int() == Some(number) => done.store(number, SeqCst),
            other => return format!("{relation}, after writing {number}: {other:?}"),
        }
    }
}

#[tokio::test]
async fn a_rolling_restart_under_load_fails_no_request_of_any_guarantee() {
    let table = |name| {
        format!(
            "[[relation]]\nname = '{name}'\nkey = ['k:int']\nvalue = ['n:int']\nguarantee = '{name}'\n"
        )
    };
    let mut cluster = Secured::start(&GUARANTEES.map(table).concat()).await;
    let token = GUARANTEES
        .into_iter()
        .fold(Token::new("app"), |token, name| token.allow_read(name).allow_write(name));
    let secret = cluster.admin().create_token(&token).await.unwrap().secret;
    let (mut workers, mut counters) = (tokio::task::JoinSet::new(), Vec::new());
    for first in 0..NAMES.len() {
        let client =
            cluster.client((0..NAMES.len()).map(|step| (first + step) % NAMES.len()), &secret);
        for relation in GUARANTEES {
            counters.push(Arc::new(AtomicI64::new(0)));
            workers.spawn(count(
                client.clone(),
                relation,
                first as i64,
                Arc::clone(&counters[counters.len() - 1]),
            ));
        }
    }
    let progress = async || {
        let now = || counters.iter().map(|counter| counter.load(SeqCst));
        let before: Vec<i64> = now().collect();
        wait_until("every worker goes on", async || {
            now().zip(&before).all(|(now, before)| now > *before)
        })
        .await;
    };
    let restart_all = async {
        for dc in 0..NAMES.len() {
            progress().await;
            cluster.stop(dc).await;
            progress().await;
            cluster.spawn(dc);
            cluster.ready(&cluster.admin_token()).await;
        }
        progress().await;
    };
    tokio::select! {
        () = restart_all => {}
        failure = workers.join_next() => panic!("{failure:?}"),
    }
}
