//! What healing costs.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures::future::join;
use quorate_client::{Client, NodeAction};
use quorate_tests::Cluster;

use super::{mib, peak_mib};
use crate::Effort;
use crate::data::{self, KEYS};
use crate::load::{Load, interleave, median};
use crate::ours::{self, Filled};

const MILLION: u64 = 1_000_000;

/// Every byte between the data centres counts, heartbeats and framing too.
pub async fn repair() {
    for keys in [KEYS, MILLION] {
        let Filled { cluster, sdk, .. } =
            Filled::start(ours::builder(&["tunable"], "").proxied().no_healing(), keys).await;
        let client = &sdk.client;
        let (rows, took, bytes) = repair_once(&cluster, client).await;
        println!(
            "repair: {keys} rows, none differing: {rows} moved in {took:.0?}, with {bytes} bytes on the wire"
        );
        client.change_node("c", 1, NodeAction::Disable).await.expect("the node is there");
        for key in (0..keys).step_by(keys as usize / 100).map(data::key) {
            client
                .put("tunable", key.as_str(), data::value(&key, 1))
                .await
                .expect("a quorum is left");
        }
        client.change_node("c", 1, NodeAction::Enable).await.expect("the node is there");
        let (rows, took, bytes) = repair_once(&cluster, client).await;
        println!(
            "repair: {keys} rows, 100 differing: {rows} moved in {took:.0?}, with {:.0} KiB on the wire",
            bytes as f64 / 1024.0
        );
    }
}

async fn repair_once(cluster: &Cluster, client: &Client) -> (u64, Duration, u64) {
    let links = [("a", "b"), ("a", "c"), ("b", "a"), ("b", "c"), ("c", "a"), ("c", "b")];
    let passed =
        || links.iter().map(|(from, to)| cluster.link(from, to).passed_bytes()).sum::<u64>();
    let (before, began) = (passed(), Instant::now());
    let progress = client
        .repair(None)
        .await
        .expect("the repair starts")
        .into_vec()
        .await
        .expect("the repair works");
    (progress.last().map_or(0, |last| last.rows_moved), began.elapsed(), passed() - before)
}

pub async fn rebuild(effort: Effort) {
    let began = Instant::now();
    let ours = Filled::start(ours::builder(&["tunable"], ""), MILLION).await;
    println!("rebuild: loading {MILLION} rows in bulk took {:.1?}", began.elapsed());
    let (lost, load) =
        (&ours.cluster["c"], Load { keys: MILLION, ..Load::writes(Duration::from_secs(1)) });
    let mut usual = Vec::new();
    for _ in 0..effort.rounds {
        usual.push(ours.measure(load).await.per_second);
    }
    for under_load in [false, true] {
        lost.kill();
        std::fs::remove_dir_all(lost.node(1)).expect("the node has a directory");
        let (began, done, mut rates) = (Instant::now(), Cell::new(None), Vec::new());
        lost.start().await;
        let rebuild = async {
            lost.wait_for("the node is rebuilt", |status| status.waiting_for.is_empty()).await;
            done.set(Some(began.elapsed()));
        };
        let write = async {
            while under_load && done.get().is_none() {
                rates.push(ours.measure(load).await.per_second);
            }
        };
        join(rebuild, write).await;
        let took = done.get().unwrap_or_default();
        if rates.is_empty() {
            println!("rebuild: {took:.1?} with no clients");
        } else {
            let (rate, usual) =
                (rates.iter().sum::<f64>() / rates.len() as f64, median(usual.iter().copied()));
            println!(
                "rebuild: {took:.1?} under full load, while writes ran at {rate:.0}/s, which is {:.2} of the usual {usual:.0}/s",
                rate / usual
            );
        }
    }
}

pub async fn frozen(effort: Effort) {
    let ours = Filled::start(ours::builder(&["tunable"], ""), KEYS).await;
    let step = Duration::from_secs(if effort.quick { 3 } else { 10 });
    for seconds in (0..=6).map(|steps| steps * step.as_secs()) {
        let run = ours.measure(Load::writes(step)).await;
        let home = mib(ours.cluster["a"].rss_bytes());
        println!(
            "frozen: for {seconds} s: {home:.0} MiB at the home, {:.0} writes/s, p99 {:.1} ms",
            run.per_second,
            run.millis(0.99)
        );
        if seconds == 0 {
            ours.cluster["c"].freeze();
        }
    }
    println!("frozen: at most {:.0} MiB in a data centre", peak_mib(&ours.cluster));
}

pub async fn overhead(effort: Effort) {
    let on = Filled::start(ours::builder(&["tunable"], ""), KEYS).await;
    let off = Filled::start(ours::builder(&["tunable"], "").no_healing(), KEYS).await;
    // A run must be long enough to hold its share of anti-entropy's passes.
    let load = Load::writes(effort.run * 2);
    println!(
        "healing: on against off: {}",
        interleave(
            effort.rounds,
            async || on.measure(load).await,
            async || off.measure(load).await
        )
        .await
    );
}
