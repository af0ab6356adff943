//! Starting and stopping.

use quorate_tests::Cluster;

#[tokio::test]
async fn sigterm_exits_zero_and_the_data_is_there_after_a_restart() {
    let cluster = Cluster::builder().proxied().shimmed().start().await;
    cluster["a"].kvctl(["write", "kv", "k", "v"]).await.ok();
    for dc in cluster.dcs() {
        dc.stop().await;
    }
    cluster.start().await;
    assert!(cluster["c"].client().get("kv", "k").await.unwrap().is_some());
}
