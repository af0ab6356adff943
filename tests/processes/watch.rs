//! Watches and mirrors, under faults.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_client::{
    Alteration, Client, ColumnType, Error, Event, Events, LayoutChange, Mirror, Mutation,
    Operation, Policy, Reason, column,
};
use quorate_tests::{Builder, Cluster, DiskFault, wait_until};
use tokio::time::timeout;

use crate::support::*;

const RELATIONS: [&str; 3] = ["kv", "linear", "serial"];
const PATIENCE: Duration = Duration::from_secs(90);

fn all_guarantees(builder: Builder) -> Builder {
    builder
        .kv("")
        .relation(&like_kv("linear", "linearizable"))
        .relation(&like_kv("serial", "serializable"))
}

async fn next(events: &mut Events) -> Result<Event, Error> {
    timeout(PATIENCE, events.next()).await.expect("the watch has gone quiet").unwrap()
}

fn show(event: &Event) -> String {
    match event {
        Event::Put(row) => format!("{}={:.20}", key_of(row), value_of(row)),
        Event::Delete { key, .. } => format!("-{}", key[0].as_str().unwrap()),
        _ => String::new(),
    }
}

/// The changes up to the next bookmark, and its cursor.
async fn batch(events: &mut Events) -> (Vec<String>, String) {
    let mut changes = Vec::new();
    loop {
        match next(events).await.unwrap() {
            Event::Bookmark(cursor) => return (changes, cursor),
            change => changes.push(show(&change)),
        }
    }
}

/// The changes up to the bookmark after `last`, without repeats, and its cursor.
async fn until(events: &mut Events, last: &str) -> (Vec<String>, String) {
    let (mut changes, began) = (Vec::new(), std::time::Instant::now());
    loop {
        let (more, cursor) = batch(events).await;
        changes.extend(more);
        changes.dedup();
        if changes.iter().any(|change| change == last) {
            return (changes, cursor);
        }
        assert!(began.elapsed() < PATIENCE, "{last} never came");
    }
}

async fn failure(mut events: Events) -> Error {
    let began = std::time::Instant::now();
    loop {
        assert!(began.elapsed() < PATIENCE, "the watch goes on");
        if let Err(error) = next(&mut events).await {
            return error;
        }
    }
}

async fn in_place(client: &Client, relation: &str) -> (Events, String) {
    let mut events = client.watch(relation).patience(PATIENCE).events();
    let (changes, cursor) = batch(&mut events).await;
    assert_eq!(changes, [""; 0]);
    (events, cursor)
}

async fn equals_the_store(mirror: &Mirror, client: &Client, relation: &str) {
    let stored = async || client.read(relation).rows().into_vec().await.ok();
    wait_until("the mirror equals the store", async || {
        Some(mirror.rows()) == stored().await && mirror.error().is_none()
    })
    .await;
}

#[tokio::test]
async fn the_initial_rows_are_followed_by_each_change_and_a_cursor_works_at_any_server() {
    let cluster = all_guarantees(Cluster::builder().nodes(2)).start().await;
    let client = cluster["a"].client();
    for relation in RELATIONS {
        client
            .write(relation, ["a1", "a2", "b1"].map(|key| Mutation::put(key, "old")))
            .await
            .unwrap();
        client.delete(relation, "a2").await.unwrap();
    }
    repair(&cluster["a"]).await;
    let check = async |relation| {
        let watch =
            |client: &Client| client.watch(relation).matching(column("key").starts_with("a"));
        let mut events = watch(&client).initial().events();
        assert_eq!(batch(&mut events).await.0, ["a1=old"], "{relation}");

        client.put(relation, "b2", "other").await.unwrap();
        client.put(relation, "a3", "new").await.unwrap();
        let (changes, cursor) = until(&mut events, "a3=new").await;
        assert_eq!(changes, ["a3=new"], "{relation}");
        client.delete(relation, "a1").await.unwrap();
        let mut resumed = watch(&cluster["c"].client()).resume(cursor).events();
        assert_eq!(
            until(&mut resumed, "-a1")
                .await
                .0
                .iter()
                .filter(|own| !["-a1", "a3=new"].contains(&own.as_str()))
                .count(),
            0
        );

        let alteration = Alteration::of(relation)
            .add_column("more", ColumnType::Int)
            .rename(format!("{relation}2"));
        client.alter_relation(&alteration).await.unwrap();
        client.put(&format!("{relation}2"), "a4", ("wide", 4)).await.unwrap();
        until(&mut events, "a4=wide").await;
        assert_eq!(events.relation().unwrap().value[1].name, "more");
        client.drop_relation(&format!("{relation}2")).await.unwrap();
        assert_eq!(failure(events).await.reason(), Reason::UnknownRelation);
    };
    futures::future::join_all(RELATIONS.map(check)).await;
}

#[tokio::test]
async fn a_serializable_watch_has_each_transaction_once_and_whole_while_servers_die() {
    let cluster = all_guarantees(Cluster::builder()).shimmed().start().await;
    let (client, (mut events, _)) = (cluster.client(), in_place(&cluster.client(), "serial").await);
    let mut expected = Vec::new();
    for (round, server) in cluster.servers().iter().enumerate() {
        for number in round * 10..round * 10 + 10 {
            let put = |key| Operation::put("serial", key, number.to_string());
            client.transaction().then(put("x")).then(put("y")).timeout(PATIENCE).await.unwrap();
            expected.extend([format!("x={number}"), format!("y={number}")]);
            if number % 10 == 4 {
                server.cut_power();
            }
        }
        cluster.start().await;
    }
    let mut seen = Vec::new();
    while seen.len() < expected.len() {
        seen.extend(batch(&mut events).await.0);
        assert_eq!(seen.len() % 2, 0);
    }
    assert_eq!(seen, expected);
}

#[tokio::test]
async fn a_cursor_outlasts_a_restart_of_every_server_and_replays_little_with_a_copy_down() {
    let cluster = all_guarantees(Cluster::builder()).start().await;
    let (client, mut cursors) = (cluster.client(), BTreeMap::new());
    for relation in RELATIONS {
        fill(&cluster["a"], relation, &numbered(500), Some("v")).await;
    }
    repair(&cluster["a"]).await;
    for relation in RELATIONS {
        let (mut events, _) = in_place(&client, relation).await;
        cursors.insert(relation, batch(&mut events).await.1);
        client.delete(relation, "k000007").await.unwrap();
    }
    cluster.servers().iter().for_each(|server| server.kill());
    cluster.start().await;
    cluster.take_down("c").await;
    for (relation, cursor) in cursors {
        let mut events = cluster["b"].client().watch(relation).resume(cursor).events();
        assert_eq!(until(&mut events, "-k000007").await.0, ["-k000007"], "{relation}");
    }
}

#[tokio::test]
async fn a_watcher_that_stops_reading_holds_up_no_write_and_misses_nothing_in_silence() {
    let settings = format!("{SMALL_BUDGET}\n[watch]\nhistory = '2s'");
    let cluster = all_guarantees(Cluster::builder()).settings(&settings).http().start().await;
    let (client, value) = (cluster["a"].client(), noise(MIB - 100));
    for relation in ["kv", "serial"] {
        let (mut events, cursor) = in_place(&client, relation).await;
        for key in numbered(20) {
            client.put(relation, key, &*value).timeout(PATIENCE).await.unwrap();
        }
        // One that is only slow lags too, but what waits for it keeps changing.
        let mut unsent = (None, std::time::Instant::now());
        wait_until("it has stood still for longer than the history", async || {
            let bytes = metric(&cluster["a"], "client_buffer_bytes", &[("stage", "unsent")]).await;
            if bytes != unsent.0 {
                unsent = (bytes, std::time::Instant::now());
            }
            bytes > Some(MIB as f64 / 2.0) && unsent.1.elapsed() > Duration::from_secs(5)
        })
        .await;
        assert!(metric(&cluster["a"], "watch_lag_seconds", &[]).await > Some(2.0));
        // If it stood still while it waited for a batch, and the history has not been cut yet, it may go on.
        let (mut missed, began) = (numbered(20), std::time::Instant::now());
        while !missed.is_empty() {
            assert!(began.elapsed() < PATIENCE, "{relation}: no gap, and no event of {missed:?}");
            match next(&mut events).await {
                Ok(Event::Put(row)) => missed.retain(|key| *key != key_of(&row)),
                Ok(_) => {}
                Err(error) => {
                    assert_eq!(error.reason(), Reason::Gap, "{relation}");
                    break;
                }
            }
        }
        drop(events);
        cluster["b"].kvctl(["watch", relation, "--cursor", &cursor]).await.exits(1, "initial rows");
    }
    for part in ["nodes", "log"] {
        let size = async || metric(&cluster["a"], "watch_history_bytes", &[("part", part)]).await;
        wait_until("nothing is kept for nobody", async || size().await == Some(0.0)).await;
    }
}

#[tokio::test]
async fn a_cursor_that_is_garbled_foreign_or_from_before_a_restore_is_a_gap() {
    let (cluster, other) = tokio::join!(
        all_guarantees(Cluster::builder().dcs(&["a"])).settings("[limits]\nwatchers = 4").start(),
        Cluster::builder().dcs(&["a"]).start()
    );
    let (a, client) = (&cluster["a"], cluster.client());
    let (foreign, own, serial) = (
        in_place(&other.client(), "kv").await.1,
        in_place(&client, "kv").await.1,
        in_place(&client, "serial").await.1,
    );
    let file = cluster.root().join("backup").display().to_string();
    a.kvctl(["backup", &file]).await.ok();
    for (cursor, words) in [
        (&foreign[..], "another cluster"),
        (&serial, "another relation"),
        (&own[..own.len() - 2], "garbled"),
        ("-?", "garbled"),
    ] {
        a.kvctl(["watch", "kv", "--cursor", cursor]).await.exits(1, words);
    }
    a.kvctl(["watch", "kv", "--where", "key = 'x'", "--cursor", &own])
        .await
        .exits(1, "another predicate");
    a.kvctl(["watch", "kv", "--where", "value = 'x'"]).await.exits(2, "only key columns");
    a.kvctl(["watch", "serial", "--policy", "one"]).await.exits(2, "serializable");
    a.kvctl(["restore", &file, "--overwrite"]).await.ok();
    a.kvctl(["watch", "kv", "--cursor", &own]).await.exits(1, "restored");
    a.kvctl(["watch", "serial", "--cursor", &serial]).await.exits(1, "restored");

    let mut open = Vec::new();
    wait_until("four are open", async || {
        let mut events = client.watch("kv").events();
        open.extend(next(&mut events).await.is_ok().then_some(events));
        open.len() == 4
    })
    .await;
    a.kvctl(["watch", "kv"]).await.exits(3, "limit of 4 watchers");
}

#[tokio::test]
async fn a_watch_at_a_server_that_is_cut_off_moves_or_ends() {
    let cluster = all_guarantees(Cluster::builder()).proxied().start().await;
    let (mut moving, mut bound) = (Vec::new(), Vec::new());
    for relation in RELATIONS {
        moving.push(in_place(&cluster.client(), relation).await.0);
        let mut events = cluster["a"].client().watch(relation).patience(Duration::ZERO).events();
        batch(&mut events).await;
        bound.push(events);
    }
    cluster.isolate("a").await;
    for (relation, (mut moving, bound)) in RELATIONS.into_iter().zip(moving.into_iter().zip(bound))
    {
        quorate_tests::eventually("the others serve", async || {
            cluster["b"].client().put(relation, "k", "v").await
        })
        .await;
        until(&mut moving, "k=v").await;
        assert_eq!(failure(bound).await.kind(), quorate_client::ErrorKind::NotApplied);
    }
}

#[tokio::test]
async fn a_mirror_stays_equal_through_a_move_a_wipe_full_and_hung_disks_and_expiry() {
    let cluster = all_guarantees(purging()).shimmed().start().await;
    let (client, mut mirrors, mut round) = (cluster["a"].client(), Vec::new(), 0);
    for relation in RELATIONS {
        fill(&cluster["a"], relation, &numbered(50), Some("first")).await;
        mirrors.push((relation, client.watch(relation).mirror().await.unwrap()));
    }
    let mut change = async || {
        round += 1;
        for (relation, mirror) in &mirrors {
            let rows = [
                Mutation::delete(format!("k{round:06}")),
                Mutation::put("round", round.to_string()),
            ];
            quorate_tests::eventually("it is written", async || {
                client.write(relation, rows.clone()).await
            })
            .await;
            equals_the_store(mirror, &client, relation).await;
        }
    };
    let d = cluster.add("b2", "b").await;
    change().await;
    settled(&cluster["a"]).await;
    client.change_layout(&LayoutChange::remove_server("b2")).await.unwrap();
    change().await;
    d.ended().await;

    let c = &cluster["c"];
    c.kill();
    c.wipe();
    change().await;
    cluster.start().await;
    c.shim().fill_disk(c.data());
    change().await;
    c.shim().free_disk();
    c.shim().inject(DiskFault::SyncsHang, c.data());
    change().await;
    c.shim().mend_disk();

    client.put("kv", "brief", "v").ttl(Duration::from_secs(1)).await.unwrap();
    client.put("kv", "last", "v").await.unwrap();
    equals_the_store(&mirrors[0].1, &client, "kv").await;
    wait_until("it expires", async || mirrors[0].1.get("brief").unwrap().is_none()).await;
}

#[tokio::test]
async fn a_mirror_starts_again_when_the_rows_that_it_has_are_lost() {
    let cluster = Cluster::builder().dcs(&["a"]).start().await;
    let (a, client) = (&cluster["a"], cluster.client());
    put(a, "lost", "v", Policy::ALL).await;
    let (mirror, (events, _)) =
        (client.watch("kv").mirror().await.unwrap(), in_place(&client, "kv").await);
    a.kill();
    std::fs::remove_dir_all(a.node(1)).unwrap();
    a.spawn(&[]);
    wait_until("the loss is accepted", async || {
        a.kvctl(["node", "accept-loss", "a/1"]).await.code == 0
            && client.put("kv", "new", "v").await.is_ok()
    })
    .await;
    assert_eq!(failure(events).await.reason(), Reason::Gap);
    equals_the_store(&mirror, &client, "kv").await;
    assert_eq!(mirror.rows().iter().map(key_of).collect::<Vec<_>>(), ["new"]);
}
