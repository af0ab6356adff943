//! The eight policies, homes without a copy, and the three outcomes of a write.

use quorate_client::{ErrorKind, NodeAction, NodeState, Policy, Reason};
use quorate_tests::{Cluster, Port, kvctl};

use crate::support::*;

/// Each policy, with the most nodes of [`DISABLED_IN_TURN`] that it can do without, at home `a`.
const POLICIES: [(&str, usize); 16] = [
    ("all", 0),
    ("quorum(1)", 0),
    ("each_quorum(2/3)", 0),
    ("local_quorum(0.9)@c", 0),
    ("each_quorum", 1),
    ("LOCAL-QUORUM@c", 1),
    ("quorum(2/3)", 2),
    ("local_one@c", 2),
    ("each_quorum(1/4)", 2),
    ("quorum", 4),
    ("local_one@b", 5),
    ("three", 6),
    ("two", 7),
    ("local_quorum", 7),
    ("local_one", 8),
    ("one", 8),
];
const DISABLED_IN_TURN: [(&str, u32); 9] =
    [("c", 1), ("c", 2), ("c", 3), ("b", 1), ("b", 2), ("b", 3), ("a", 1), ("a", 2), ("a", 3)];

#[tokio::test]
async fn each_policy_holds_with_just_enough_copies_and_not_with_one_fewer() {
    let cluster = Cluster::builder().nodes(3).kv("replicas = 3").start().await;
    let client = cluster["a"].client();
    for disabled in 0..=DISABLED_IN_TURN.len() {
        for (name, spare) in POLICIES {
            let (policy, key) = (name.parse::<Policy>().unwrap(), format!("{name} {disabled}"));
            let write = client.put("kv", &*key, "v").policy(policy.clone()).await;
            let read = client.get("kv", &*key).policy(policy).await;
            assert_eq!([write.is_ok(), read.is_ok()], [disabled <= spare; 2], "{key}: {write:?}");
            if disabled > spare {
                assert_not_applied(write, Reason::TooFewCopies);
                assert_not_applied(read, Reason::TooFewCopies);
            }
        }
        if let Some(&(dc, node)) = DISABLED_IN_TURN.get(disabled) {
            client.change_node(dc, node, NodeAction::Disable).await.unwrap();
        }
    }

    for (dc, node) in DISABLED_IN_TURN {
        client.change_node(dc, node, NodeAction::Enable).await.unwrap();
    }
    let acknowledged = POLICIES.iter().map(|(_, spare)| spare + 1).sum::<usize>();
    assert_eq!(keys(&cluster["a"], Policy::ALL).await.len(), acknowledged);
}

#[tokio::test]
async fn a_write_goes_to_every_copy_whatever_its_policy() {
    let cluster = Cluster::builder().no_healing().start().await;
    put(&cluster["a"], "k", "v", Policy::LOCAL_ONE).await;
    wait_held(&cluster["a"], "k", &["v"; 3]).await;
}

#[tokio::test]
async fn a_home_without_a_copy_forwards_and_keeps_nothing() {
    let cluster = Cluster::builder().kv("dcs = ['a', 'b']").start().await;
    let c = &cluster["c"];
    write_all(c, &numbered(20), Some("v"), Policy::EACH_QUORUM).await;
    delete(c, "k000019", Policy::ALL).await;
    assert_eq!(keys(c, "local_one@b".parse().unwrap()).await, numbered(19));
    assert_eq!(held(c, "k000000").await, ["v"; 2]);
    for policy in [Policy::LOCAL_ONE, Policy::LOCAL_QUORUM, Policy::THREE] {
        let error = c.client().put("kv", "k", "v").policy(policy).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::BadInput, "{error}");
    }
    let status = c.wait_for("a has counted", |status| node(status, "a/1").records == 20).await;
    assert_eq!(node(&status, "c/1").records, 0);
}

#[tokio::test]
async fn the_outcomes_of_a_write_have_their_own_exit_codes() {
    let cluster = Cluster::builder().proxied().shimmed().start().await;
    let (a, c) = (&cluster["a"], &cluster["c"]);
    let write = |key: &str, policy: &str| a.kvctl(["write", "kv", key, "v", "--policy", policy]);
    write("applied", "all").await.ok();
    write("bad", "most").await.exits(2, "most");

    let fail_sync = || c.shim().fail_syncs(&c.node(1), 1);
    cluster.in_flight("in doubt", write("in doubt", "all"), fail_sync).await.exits(4, "unknown");

    cluster.take_down("c").await;
    let refused = write("refused", "each_quorum").await.exits(3, "not applied");
    refused.exits(3, "a 1/1, b 1/1, c 0/1").exits(3, "can be met now");
    a.kvctl(["read", "kv", "applied", "--policy", "all"]).await.exits(3, "");
    a.kvctl(["read", "kv", "refused"]).await.exits(1, "");
    let nobody = Port::reserve();
    kvctl(["write", "kv", "k", "v", "--endpoint", &nobody.address().to_string()])
        .await
        .exits(3, "");

    cluster.start().await;
    wait_held(a, "in doubt", &["v"; 3]).await;
    assert_eq!(keys(a, Policy::ALL).await, ["applied", "in doubt"]);
}

#[tokio::test]
async fn a_disabled_node_stays_disabled_across_a_restart_and_catches_up_when_enabled() {
    let cluster = Cluster::builder().start().await;
    let (a, b) = (&cluster["a"], &cluster["b"]);
    a.kvctl(["node", "disable", "b/1"]).await.ok();
    b.kill();
    cluster.start().await;
    wait_state(a, "b/1", NodeState::Disabled).await;
    put(b, "k", "v", Policy::QUORUM).await;
    b.kvctl(["read", "kv", "k", "--policy", "local_one"]).await.exits(3, "disabled");

    a.kvctl(["node", "enable", "b/1"]).await.ok();
    wait_held(a, "k", &["v"; 3]).await;
}
