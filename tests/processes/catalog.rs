//! Creating and dropping relations.

use quorate_tests::{Cluster, wait_until};

const CREATE: [&str; 7] = ["relation", "create", "r", "--key", "k:int", "--value", "v:string"];

#[tokio::test]
async fn a_relation_works_everywhere_at_once_and_a_new_one_of_its_name_starts_empty() {
    let cluster = Cluster::builder().start().await;
    for guarantee in ["serializable", "tunable", "linearizable"] {
        let create =
            |dc: &str| cluster[dc].kvctl(CREATE).args(["--guarantee", guarantee]).into_future();
        let (one, other) = tokio::join!(create("a"), create("b"));
        assert_eq!(
            (one.code.min(other.code), one.code.max(other.code)),
            (0, 2),
            "{one:?} {other:?}"
        );
        assert_eq!(cluster["c"].client().read("r").rows().into_vec().await.unwrap().len(), 0);
        for (dc, key) in cluster.servers().iter().zip(1..) {
            dc.client().put("r", key, guarantee).await.unwrap();
        }
        cluster["c"].client().drop_relation("r").await.unwrap();
        cluster["a"].kvctl(["read", "r"]).await.exits(2, "no relation is named");
    }
    let holds_nothing = |status: &quorate_client::Status| {
        status.dcs.iter().flat_map(|dc| &dc.nodes).all(|node| node.records == 0)
    };
    cluster["a"].wait_for("the rows are gone", holds_nothing).await;
}

#[tokio::test]
async fn the_catalog_wins_over_the_file_and_needs_no_majority_to_be_used() {
    let cluster = Cluster::builder().start().await;
    let a = &cluster["a"];
    a.kvctl(CREATE).await.ok();
    a.client().drop_relation("kv").await.unwrap();
    cluster.servers().iter().for_each(|dc| dc.kill());
    a.start().await;
    wait_until("the difference is logged", async || {
        a.log().contains("relation kv in the cluster file")
    })
    .await;
    a.kvctl(["read", "kv"]).await.exits(2, "no relation is named");
    a.kvctl(["write", "r", "1", "alone", "--policy", "local_one"]).await.ok();
    a.kvctl(["relation", "drop", "r", "--timeout", "2s"]).await.exits(3, "2 of the 3 data centres");
}
