//! Serializable relations, while data centres are killed, frozen and wiped.

use std::cell::Cell;

use futures::future::join_all;
use quorate_client::{
    Client, Condition, ErrorKind, Mutation, Operation, Row, Value, new_request_id,
};
use quorate_tests::{Builder, Cluster, Proxy, Server, eventually, wait_until};

use crate::support::roles;

const ACCOUNTS: i64 = 12;

fn builder() -> Builder {
    let relation = |name: &str, value: &str| {
        format!(
            "name = '{name}'\nkey = ['k:int']\nvalue = ['v:{value}']\nguarantee = 'serializable'"
        )
    };
    Cluster::builder().kv("").relation(&relation("s", "int")).relation(&relation("large", "bytes"))
}

fn number(row: &Row) -> i64 {
    row.value[0].as_int().unwrap()
}

async fn get(client: &Client, key: i64) -> Option<i64> {
    eventually("a read is answered", async || client.get("s", key).await).await.as_ref().map(number)
}

/// Waits until the clients have got somewhere.
async fn progress(done: &Cell<i64>) {
    let target = done.get() + 5;
    wait_until("the clients make progress", async || done.get() >= target).await;
}

/// Adds to the values at some keys, and says whether it did, if that is known.
async fn add(client: &Client, keys: &[i64], amounts: Vec<i64>) -> Option<bool> {
    let update = client.update("s", keys.to_vec(), move |rows| {
        for (row, amount) in rows.iter_mut().zip(&amounts) {
            let before = row.as_ref().map_or(0, |row| row[0].as_int().unwrap());
            *row = Some(vec![Value::from(before + amount)]);
        }
    });
    match update.await {
        Ok(()) => Some(true),
        Err(error) if error.kind() == ErrorKind::NotApplied => Some(false),
        Err(error) if error.kind() == ErrorKind::Unknown => None,
        Err(error) => panic!("{error}"),
    }
}

#[tokio::test]
async fn no_snapshot_sees_the_total_change_while_leaders_are_killed_frozen_and_wiped() {
    let cluster = builder().nodes(2).shimmed().start().await;
    cluster
        .client()
        .write("s", (0..ACCOUNTS).map(|account| Mutation::put(account, 100)))
        .await
        .unwrap();
    let (transfers, audits, over) = (&Cell::new(0), &Cell::new(0), &Cell::new(false));
    let transfer = async |dc: &Server, mut turn: i64| {
        let client = dc.client();
        while !over.get() {
            turn = (turn * 31 + 7) % 1009;
            let accounts = [turn % ACCOUNTS, (turn + 1 + turn % 5) % ACCOUNTS];
            let moved = add(&client, &accounts, vec![-turn, turn]).await == Some(true);
            transfers.set(transfers.get() + i64::from(moved));
        }
    };
    let audit = async |dc: &Server| {
        let client = dc.client();
        while !over.get() {
            if let Ok(rows) = client.read("s").page_size(5).rows().into_vec().await {
                assert_eq!(
                    (rows.len() as i64, rows.iter().map(number).sum()),
                    (ACCOUNTS, 100 * ACCOUNTS)
                );
                audits.set(audits.get() + 1);
            }
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    };
    let faults = async {
        let cut_power: fn(&Server) = Server::cut_power;
        for (strike, frozen) in [(cut_power, false), (Server::freeze, true), (Server::wipe, false)]
        {
            let [leader, ..] = roles::<3>(&cluster).await;
            strike(leader);
            tokio::join!(progress(transfers), progress(audits));
            if frozen {
                leader.thaw();
            }
            cluster.start().await;
            tokio::join!(progress(transfers), progress(audits));
        }
        over.set(true);
    };
    let clients = cluster
        .servers()
        .iter()
        .zip(1..)
        .map(async |(dc, turn)| tokio::join!(transfer(dc, turn), audit(dc)));
    tokio::join!(join_all(clients), faults);
}

#[tokio::test]
async fn no_acknowledged_increment_is_lost_in_partitions() {
    let cluster = builder().proxied().start().await;
    let (acknowledged, unknown, over) = (&Cell::new(0), &Cell::new(0), &Cell::new(false));
    let increment = async |dc: &Server| {
        let client = dc.client();
        while !over.get() {
            match add(&client, &[0], vec![1]).await {
                Some(true) => acknowledged.set(acknowledged.get() + 1),
                Some(false) => {}
                None => unknown.set(unknown.get() + 1),
            }
        }
    };
    let faults = async {
        for _ in 0..2 {
            cluster.isolate(roles::<3>(&cluster).await[0].name()).await;
            progress(acknowledged).await;
            cluster.mend();
            cluster.ready().await;
            progress(acknowledged).await;
        }
        over.set(true);
    };
    tokio::join!(join_all(cluster.servers().iter().cycle().take(5).map(increment)), faults);
    let counted = get(&cluster.client(), 0).await.unwrap();
    assert!(
        (acknowledged.get()..=acknowledged.get() + unknown.get()).contains(&counted),
        "{counted}, {acknowledged:?}, {unknown:?}"
    );
}

#[tokio::test]
async fn a_later_write_wins_at_a_home_with_a_slow_clock_that_is_cut_from_the_leader() {
    let cluster = builder().proxied().shimmed().start().await;
    let [leader, slow, _] = roles::<3>(&cluster).await;
    slow.shim().set_clock_ahead_s(-2);
    cluster.cut(leader.name(), slow.name()).await;
    leader.client().put("s", 1, 1).await.unwrap();
    slow.client().put("s", 1, 2).await.unwrap();
    for dc in cluster.servers() {
        assert_eq!(get(&dc.client(), 1).await, Some(2));
    }
}

#[tokio::test]
async fn a_transaction_that_is_sent_again_after_every_data_centre_restarted_runs_once() {
    let (cluster, id) = (builder().shimmed().start().await, new_request_id());
    let send = |dc: &str| {
        let transaction = cluster[dc].client().transaction().request_id(&id);
        transaction
            .when(Condition::absent("s", 9))
            .then(Operation::get("s", 1))
            .then(Operation::put("s", 1, 1))
    };
    let first = send("a").await.unwrap();
    cluster["b"].client().put("s", 1, 2).await.unwrap();
    cluster.servers().iter().for_each(Server::cut_power);
    cluster.start().await;
    let again = send("c").await.unwrap();
    assert_eq!((again.timestamp, again.reads[0].is_none()), (first.timestamp, true));
    assert_eq!(get(&cluster.client(), 1).await, Some(2));
}

#[tokio::test]
async fn a_write_whose_reply_is_lost_is_retried_and_does_not_undo_a_later_one() {
    let cluster = builder().start().await;
    let (proxy, other) = (Proxy::to(cluster["a"].address()), cluster["b"].client());
    let endpoints = [proxy.address(), cluster["c"].address()].map(|address| address.to_string());
    let timeout = std::time::Duration::from_secs(120);
    let client = Client::builder(endpoints).timeout(timeout).connect().await.unwrap();
    client.put("s", 1, 0).await.unwrap();
    proxy.drop_replies();
    let overwrite = async {
        wait_until("the write has run", async || get(&other, 1).await == Some(1)).await;
        let later = other.put("s", 1, 2).await.unwrap();
        proxy.cut();
        later
    };
    let (retried, later) = tokio::join!(client.put("s", 1, 1).into_future(), overwrite);
    assert!(retried.unwrap().timestamp < later.timestamp);
    assert_eq!(get(&other, 1).await, Some(2));
}

#[tokio::test]
async fn records_of_the_largest_size_reach_a_data_centre_by_the_log_and_by_copy() {
    // More than the log keeps for a data centre that is away.
    const ROWS: i64 = 200;
    let cluster = builder().start().await;
    cluster.take_down("c").await;
    let (client, largest) = (cluster["a"].client(), vec![7_u8; 1 << 20]);
    for batch in (0..ROWS).step_by(10).map(|first| first..first + 10) {
        client.write("large", batch.map(|key| Mutation::put(key, largest.clone()))).await.unwrap();
    }
    let too_large = client.put("large", 0, vec![7_u8; (1 << 20) + 1]).await.unwrap_err();
    assert_eq!(too_large.kind(), ErrorKind::BadInput);
    let has_all = |status: &quorate_client::Status| {
        status.dcs.iter().all(|dc| dc.nodes.iter().any(|node| node.records == ROWS as u64))
    };
    cluster.start().await;
    cluster["a"].wait_for("c has the rows", has_all).await;
    cluster["c"].kill();
    std::fs::remove_dir_all(cluster["c"].node(1)).unwrap();
    cluster.start().await;
    for node in ["a/1", "b/1"] {
        cluster["a"].kvctl(["node", "disable", node]).await.ok();
    }
    let rows = client.read("large").rows().into_vec().await.unwrap();
    assert!(
        rows.len() as i64 == ROWS
            && rows.iter().all(|row| row.value[0].as_bytes() == Some(&largest))
    );
}

#[tokio::test]
async fn a_cluster_of_one_refuses_what_a_guarantee_does_not_offer_and_recovers_from_a_restore() {
    let cluster = builder().dcs(&["a"]).start().await;
    let a = &cluster["a"];
    a.kvctl(["write", "kv", "k", "v", "--if-absent"]).await.exits(2, "serializable");
    a.kvctl(["write", "s", "1", "1", "--policy", "one"]).await.exits(2, "leave the policy out");
    let client = a.client();
    let twice =
        client.transaction().then(Operation::put("s", 1, 1)).then(Operation::delete("s", 1));
    assert!(twice.await.unwrap_err().to_string().contains("twice"));
    let misnamed = client.transaction().request_id("transfer-1").then(Operation::put("s", 1, 1));
    assert!(misnamed.await.unwrap_err().to_string().contains("version 7 UUID"));
    a.kvctl(["write", "s", "1", "1", "--if-absent"]).await.ok();
    a.kvctl(["write", "s", "1", "2", "--if", "v = 5"]).await.exits(1, "condition");
    a.stop().await;
    a.start_with(&["--rebuild"]).await;
    let asks = |dc: &quorate_client::DataCentreStatus| {
        dc.problem.as_ref().is_some_and(|problem| problem.contains("accept-loss a/1"))
    };
    a.wait_for("an operator is asked", |status| status.dcs.iter().any(asks)).await;
    a.kvctl(["node", "accept-loss", "a/1"]).await.ok();
    cluster.ready().await;
    assert_eq!(get(&client, 1).await, Some(1));
}
