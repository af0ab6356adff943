//! A log that nobody reads.

use std::io::PipeReader;

use futures::future::join_all;
use quorate_client::Policy;
use quorate_tests::{Cluster, Run, Server, wait_until};

use crate::support::*;

/// Each request then has several lines.
const VERBOSE: [&str; 2] = ["--log", "info,quorate=debug"];

/// Starts the cluster, with the stderr of `a` in a pipe that is full.
async fn block_the_log(cluster: &Cluster, flags: &[&str]) -> PipeReader {
    let (a, (reader, writer)) = (&cluster["a"], std::io::pipe().unwrap());
    let mut command = a.command();
    command.args(VERBOSE).args(flags);
    a.spawn_with_stderr(command, writer);
    cluster.start().await;
    log_until(a, "log_blocked").await;
    reader
}

/// Makes requests, each of which must succeed, until a metric is above zero.
async fn log_until(dc: &Server, name: &str) {
    let client = dc.client();
    wait_until(name, async || {
        let reads = (0..200).map(|_| client.get("kv", "k").policy(Policy::LOCAL_ONE).into_future());
        assert!(join_all(reads).await.iter().all(Result::is_ok));
        metric(dc, name, &[]).await > Some(0.0)
    })
    .await;
}

#[tokio::test]
async fn a_blocked_log_stops_nothing_and_says_what_it_dropped_once_it_flows() {
    let cluster = Cluster::builder().dcs(&["a", "b"]).http().build();
    let a = &cluster["a"];
    let pipe = block_the_log(&cluster, &["--log-format", "json"]).await;
    log_until(a, "log_dropped_lines_total").await;
    put(&cluster["b"], "k", "v", Policy::ALL).await;

    a.collect_log(pipe);
    wait_until("the gap is told of", async || {
        let log = a.log();
        let lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let lines = lines.map(|line| serde_json::from_str::<serde_json::Value>(line).expect(line));
        let told: f64 = lines.filter_map(|line| line["fields"]["dropped"].as_f64()).sum();
        metric(a, "log_dropped_lines_total", &[]).await == Some(told)
    })
    .await;
    wait_until("it flows", async || metric(a, "log_blocked", &[]).await == Some(0.0)).await;
}

#[tokio::test]
async fn status_shows_a_blocked_log_from_every_home_until_it_flows() {
    let cluster = Cluster::builder().dcs(&["a", "b"]).http().build();
    let pipe = block_the_log(&cluster, &[]).await;
    for home in cluster.servers() {
        let says_so = async || home.kvctl(["status"]).await.stdout.contains("its log is blocked");
        wait_until("status shows the cause", says_so).await;
    }
    cluster["a"].collect_log(pipe);
    cluster["b"].wait_for("the problem is gone", |status| status.dcs[0].problem.is_none()).await;
}

#[tokio::test]
async fn a_server_whose_log_is_blocked_can_stop_and_can_fail_to_start() {
    let cluster = Cluster::builder().dcs(&["a"]).http().build();
    let a = &cluster["a"];
    let pipe = block_the_log(&cluster, &[]).await;
    a.stop().await;

    // That opens the other end of the same pipe, which is still full.
    let path = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&pipe));
    let mut command = a.command();
    command.args(["--dc", &"unknown".repeat(1000)]);
    a.spawn_with_stderr(command, std::fs::File::options().write(true).open(path).unwrap());
    wait_until("it gives up", async || !a.is_running()).await;
}

#[tokio::test]
async fn a_log_whose_reader_has_gone_stops_nothing() {
    let cluster = Cluster::builder().dcs(&["a"]).http().build();
    let a = &cluster["a"];
    drop(block_the_log(&cluster, &[]).await);
    log_until(a, "log_dropped_lines_total").await;
    put(a, "k", "v", Policy::ALL).await;
    a.stop().await;
}

#[tokio::test]
async fn the_last_lines_are_written_before_an_exit() {
    let cluster = Cluster::builder().dcs(&["a"]).start().await;
    let a = &cluster["a"];
    a.stop().await;
    assert!(a.log().contains("stopping"));
    // This line is the last thing that it does.
    for _ in 0..20 {
        Run::new(a.command()).args(["--dc", "mars"]).await.exits(2, "mars");
    }
}
