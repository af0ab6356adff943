//! What it costs to grow a data centre, with three replicas of a million rows.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures::future::join;
use quorate_client::{Client, LayoutChange};
use quorate_tests::{Builder, Server};
use tokio::time::sleep;

use super::speed::read_all;
use crate::Effort;
use crate::load::{Load, interleave, median};
use crate::ours::{self, Filled};

const ROWS: u64 = 1_000_000;
/// Of a key and its value.
const ROW_BYTES: u64 = 124;

pub async fn measure(effort: Effort) {
    idle().await;
    loaded(effort).await;
    grown(effort).await;
}

fn builder(servers: usize, replicas: u32) -> Builder {
    ours::builder(&["tunable"], &format!("replicas = {replicas}")).dcs(&["a"]).servers(servers)
}

async fn settled(client: &Client) {
    while !client.layout().await.expect("the home answers").settled {
        sleep(Duration::from_millis(100)).await;
    }
}

async fn add(ours: &Filled, number: usize) -> Server {
    let server = ours.cluster.add(&format!("a{number}"), "a").await;
    settled(&ours.sdk.client).await;
    server
}

/// All that this machine has sent to itself, with the packets' headers.
fn loopback_bytes() -> u64 {
    let text = std::fs::read_to_string("/sys/class/net/lo/statistics/tx_bytes");
    text.ok().and_then(|text| text.trim().parse().ok()).expect("this is Linux")
}

async fn fragments_of_each_node(client: &Client) -> Vec<u32> {
    let placement = client.placement("tunable").await.expect("the relation is there");
    placement.iter().map(|node| node.fragments).collect()
}

async fn idle() {
    let ours = Filled::start(builder(3, 3), ROWS).await;
    let (before, began) = ours.when_quiet(async { (loopback_bytes(), Instant::now()) }).await;
    let _fourth = add(&ours, 4).await;
    println!(
        "layout: a fourth server joins in {:.1?} with no clients, for {:.2} times the bytes of its rows; the nodes have {:?} fragments",
        began.elapsed(),
        (loopback_bytes() - before) as f64 / (ROWS * 3 / 4 * ROW_BYTES) as f64,
        fragments_of_each_node(&ours.sdk.client).await
    );
}

async fn loaded(effort: Effort) {
    let ours = Filled::start(builder(3, 3), ROWS).await;
    let load = Load { keys: ROWS, ..Load::writes(Duration::from_secs(1)) };
    let (mut usual, mut rates) = (Vec::new(), Vec::new());
    // Long enough for the compactions that such a load brings.
    for _ in 0..5 * effort.rounds {
        usual.push(ours.measure(load).await.per_second);
    }
    let (began, took) = (Instant::now(), Cell::new(None));
    let grow = async {
        let fourth = add(&ours, 4).await;
        took.set(Some(began.elapsed()));
        fourth
    };
    let write = async {
        while took.get().is_none() {
            rates.push(ours.measure(load).await.per_second);
        }
    };
    let _fourth = join(grow, write).await;
    let [rate, usual] = [rates, usual].map(|own| own.iter().sum::<f64>() / own.len() as f64);
    println!(
        "layout: it joins in {:.1?} under full load, while writes run at {rate:.0}/s, which is {:.2} of the usual {usual:.0}/s; none fails",
        took.get().unwrap_or_default(),
        rate / usual
    );
}

async fn grown(effort: Effort) {
    let mut grown = Filled::start(builder(1, 1), ROWS).await;
    for number in 2..=6 {
        let server = add(&grown, number).await;
        grown.added.push(server);
        if number <= 3 {
            let change = LayoutChange::place("tunable", &[], Some(number as u32), None);
            grown.sdk.client.change_layout(&change).await.expect("there are enough nodes");
            settled(&grown.sdk.client).await;
        }
    }
    let formed = Filled::start(builder(6, 3), ROWS).await;
    println!(
        "layout: grown one server at a time to six, the nodes have {:?} fragments",
        fragments_of_each_node(&grown.sdk.client).await
    );

    let scan = async |ours: &Filled| {
        let began = ours.when_quiet(async { Instant::now() }).await;
        assert_eq!(read_all(&ours.sdk.client, 1000).await, ROWS);
        began.elapsed()
    };
    let mut ratios = Vec::new();
    for _ in 0..effort.rounds {
        ratios.push(scan(&formed).await.div_duration_f64(scan(&grown).await));
    }
    println!("layout: ordered scans, grown against formed: ratio {:.2}", median(ratios));
    for (name, load) in [("reads", Load::reads(effort.run)), ("writes", Load::writes(effort.run))] {
        let load = Load { keys: ROWS, ..load };
        let pairs = interleave(
            effort.rounds,
            async || grown.when_quiet(grown.measure(load)).await,
            async || formed.when_quiet(formed.measure(load)).await,
        );
        println!("layout: {name}, grown against formed: {}", pairs.await);
    }
}
