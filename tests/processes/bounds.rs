//! Readers that stop, and the largest rows, within the memory and the disk that a server has.

use futures::future::join_all;
use quorate_client::{ErrorKind, Mutation, Policy, Reason};
use quorate_tests::{Cluster, wait_until};

use crate::support::*;

#[tokio::test]
async fn paused_snapshots_hold_a_bounded_share_and_the_oldest_end_with_the_reason() {
    let builder = Cluster::builder().dcs(&["a"]).kv("").relation(&like_kv("s", "serializable"));
    let cluster = builder.settings(SMALL_BUDGET).start().await;
    let (a, value) = (&cluster["a"], noise(10_000));
    // More than the connection takes in, so that a scan that is not read stays open.
    let (rows, churn) = (numbered(2400), numbered(300));
    fill(a, "s", &rows, Some(&value)).await;
    let pause = async || {
        let mut scan = a.client().read("s").page_size(10).rows();
        scan.next().await.unwrap().unwrap();
        scan
    };

    let alone = pause().await;
    let mut peak = 0;
    for _ in 0..70 {
        write_all(a, &churn, Some(&value), Policy::ALL).await;
        peak = peak.max(node_bytes(a));
    }
    // The rows take 23 MiB, and 200 MiB have been written since the scan began.
    assert!(peak < 150 * MIB, "{} MiB", peak / MIB);
    assert_eq!(alone.into_vec().await.unwrap().len(), rows.len() - 1);

    let mut scans = Vec::new();
    for _ in 0..6 {
        scans.push(pause().await);
        write_all(a, &churn, Some(&value), Policy::ALL).await;
    }
    assert_eq!(scans.pop().unwrap().into_vec().await.unwrap().len(), rows.len() - 1);
    let error = scans.remove(0).into_vec().await.unwrap_err().to_string();
    assert!(error.contains("start again") && error.contains("oldest snapshot"), "{error}");
}

#[tokio::test]
async fn many_reads_of_the_largest_rows_are_all_answered_and_hold_up_no_write() {
    let cluster = Cluster::builder().start().await;
    let (a, rows) = (&cluster["a"], numbered(10));
    write_all(a, &rows, Some(&noise(1_000_000)), Policy::ALL).await;
    let client = a.client();
    let reads = rows.iter().cycle().take(300).map(async |key| {
        // They take turns, for as long as this machine needs.
        let read = client
            .get("kv", key.as_str())
            .policy(Policy::QUORUM)
            .timeout(std::time::Duration::from_secs(600));
        read.await.map(|row| row.is_some())
    });
    let writes = async {
        for key in numbered(20) {
            let (client, key) = (a.client(), format!("small-{key}"));
            // A peer that the machine starves is counted out for a while. A dropped answer times out.
            wait_until("a small write reaches every copy", async || {
                let written = client.put("kv", key.as_str(), "v").policy(Policy::ALL).await;
                written
                    .inspect_err(|why| assert!(why.to_string().contains("went silent"), "{why}"))
                    .is_ok()
            })
            .await;
        }
    };
    let (answers, ()) = tokio::join!(join_all(reads), writes);
    for answer in &answers {
        match answer {
            Ok(found) => assert!(found),
            Err(error) => assert_eq!(
                (error.kind(), error.reason()),
                (ErrorKind::NotApplied, Reason::Overloaded),
                "{error}"
            ),
        }
    }
    assert!(answers.iter().any(Result::is_ok));
}

#[tokio::test]
async fn the_largest_requests_succeed_at_the_least_budget() {
    let guarantees = ["tunable", "linearizable", "serializable"];
    let builder = Cluster::builder().nodes(3).settings(SMALL_BUDGET);
    let builder =
        guarantees.iter().fold(builder, |builder, name| builder.relation(&like_kv(name, name)));
    let cluster = builder.start().await;
    let (client, value, rows) = (cluster["a"].client(), noise(1_000_000), numbered(16));
    for relation in guarantees {
        // The copies that the last write did not wait for are done with it.
        repair(&cluster["a"]).await;
        client
            .write(relation, rows.iter().map(|key| Mutation::put(key.as_str(), &*value)))
            .await
            .unwrap();
        assert_eq!(client.read(relation).rows().into_vec().await.unwrap().len(), rows.len());
    }
}
