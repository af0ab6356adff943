//! `kvctl verify`, where it must find an anomaly and where faults must not make one.

use std::fs;
use std::time::Duration;

use quorate::DevCluster;
use quorate_client::Client;
use quorate_tests::{Cluster, Process, kvctl, program, raise_file_limit, wait_until};

/// A run in the background, with a client at every home, so on both sides of any partition.
async fn verify(cluster: &Cluster, flags: &str) -> Process {
    let endpoints: Vec<String> =
        cluster.servers().iter().map(|dc| dc.address().to_string()).collect();
    let mut command = program("kvctl");
    command.args(["verify", "--endpoint", &endpoints.join(",")]).args(flags.split(' '));
    let run = Process::spawn(command, &cluster.root().join(flags.replace(' ', "")));
    wait_until("the clients run", async || run.log().contains("running")).await;
    run
}

async fn has_no_scratch_relation(client: &Client) -> bool {
    client.relations().await.is_ok_and(|relations| relations.len() == 1)
}

#[tokio::test]
async fn the_strong_guarantees_hold_through_partitions_and_crashes() {
    let cluster = Cluster::builder().proxied().start().await;
    let mut runs = [
        verify(&cluster, "--guarantee linearizable --duration 15s --timeout 10s").await,
        verify(&cluster, "--guarantee serializable --duration 15s --timeout 10s").await,
    ];
    let client = cluster.client();
    while runs.iter_mut().any(|run| run.is_running()) {
        let leader =
            client.status().await.ok().and_then(|status| status.leader).unwrap_or("a".into());
        cluster.isolate(&leader).await;
        let majority = cluster.servers().iter().find(|dc| dc.name() != leader).unwrap();
        majority
            .wait_for("another leads", |status| {
                status.leader.as_ref().is_some_and(|new| *new != leader)
            })
            .await;
        cluster.mend();
        cluster.take_down(majority.name()).await;
        cluster.start().await;
    }
    for mut run in runs {
        assert!(run.ended().await.success(), "{}", run.log());
        assert!(run.log().contains("some requests failed"), "{}", run.log());
    }
    wait_until("the relations are gone", async || has_no_scratch_relation(&client).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn write_all_and_read_one_shows_an_anomaly_over_slow_links() {
    // It takes two reads within one link's delay. This one is long enough for them on a busy
    // machine, and with so many clients some pair meets in every round of writes.
    raise_file_limit();
    let cluster = DevCluster::start_temporary_with(Duration::from_millis(400)).await.unwrap();
    let (home, folder) = (&cluster.endpoints()[0], tempfile::tempdir().unwrap());
    let page = folder.path().join("timeline.html");
    let at_home =
        |line: &str| kvctl(line.split(' ')).args(["--timeout", "60s", "--endpoint", home]);
    at_home("wait").await.ok();
    let verify = at_home("verify --read one --write all --clients 16 --duration 6s");
    let found = verify.args([format!("--html={}", page.display())]).await;
    assert!(found.exits(1, "kvctl explain").stdout.starts_with("per-key is violated"));
    assert!(fs::read_to_string(page).unwrap().contains("violated"));
}
