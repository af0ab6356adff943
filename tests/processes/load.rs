//! More work than fits, and a peer that takes none.

use quorate_client::{ErrorKind, Policy, Reason};
use quorate_tests::{Cluster, eventually, use_two_cores};

use crate::support::*;

#[tokio::test]
async fn memory_stays_flat_while_a_peer_is_frozen_and_large_records_are_written() {
    use_two_cores();
    let builder = Cluster::builder().settings(SMALL_BUDGET).healing("hint_limit = '8MiB'");
    let cluster = builder.start().await;
    let [a, b, c] = cluster.servers() else { unreachable!() };
    let (rows, value) = (numbered(4), "x".repeat(MIB - 100));
    let write_mib = async |mib: usize| {
        for _ in 0..mib / rows.len() {
            write_all(a, &rows, Some(&value), Policy::QUORUM).await;
        }
    };
    write_mib(24).await;
    let before = [a, b].map(|dc| dc.peak_rss_bytes());

    c.freeze();
    write_mib(96).await;
    for (dc, before) in [a, b].into_iter().zip(before) {
        let grown_mib = dc.peak_rss_bytes().saturating_sub(before) as usize / MIB;
        assert!(grown_mib < 64, "{} grew by {grown_mib} MiB", dc.name());
    }
    put(a, "last", "v", Policy::QUORUM).await;
    c.thaw();
    wait_held(a, "last", &["v"; 3]).await;
}

#[tokio::test]
async fn overload_is_refused_as_not_applied_while_work_goes_on_and_then_passes() {
    use_two_cores();
    let cluster = Cluster::builder().settings(SMALL_BUDGET).start().await;
    let a = &cluster["a"];
    // Three times the bytes that the budget lets in at once.
    let load = Load::start(&a.client(), 400, 32 << 10, Policy::QUORUM);
    let refused = |error: &quorate_client::Error| {
        (error.kind(), error.reason()) == (ErrorKind::NotApplied, Reason::Overloaded)
    };
    load.wait_for("writes are refused", |load| load.errors.iter().any(refused)).await;
    load.progress(100).await;
    let outcomes = load.finish().await;
    assert!(a.peak_rss_bytes() < 256 * MIB as u64);

    let client = a.client();
    eventually("it recovers", async || client.put("kv", "k", "v").policy(Policy::ALL).await).await;
    outcomes.check(a, Policy::QUORUM).await;
    assert!(!a.log().contains("went silent"), "heartbeats get through");
}
