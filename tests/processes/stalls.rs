//! Disks that hang or fail, links that half work, and what the others do meanwhile.

use quorate_client::{NodeState, Policy, Reason, Status};
use quorate_tests::{Builder, Cluster, DiskFault, eventually, wait_until};

use crate::support::*;

fn serializable() -> Builder {
    Cluster::builder().kv("").relation(&like_kv("s", "serializable"))
}

#[tokio::test]
async fn a_leader_whose_disk_hangs_gives_way_and_status_says_why() {
    let cluster = serializable().shimmed().start().await;
    let [leader, other, _] = roles(&cluster).await;
    leader.shim().inject(DiskFault::SyncsHang, leader.data());
    fill(other, "s", &numbered(1), Some("v")).await;

    let is_named = |status: &Status| {
        let own = status.dcs.iter().find(|dc| dc.name == leader.name()).unwrap();
        status.leader.as_deref().is_some_and(|now| now != leader.name())
            && own.problem.as_ref().is_some_and(|problem| problem.contains("hangs"))
    };
    other.wait_for("the cause is shown", is_named).await;
    put(other, "k", "v", Policy::QUORUM).await;
    let node = wait_state(other, &format!("{}/1", leader.name()), NodeState::Failed).await;
    assert!(node.note.unwrap().contains("hangs"));
    let refused = other.client().put("kv", "k", "w").policy(Policy::ALL).await;
    assert!(assert_not_applied(refused, Reason::TooFewCopies).to_string().contains("hangs"));

    leader.shim().mend_disk();
    cluster.ready().await;
    fill(leader, "s", &numbered(2), Some("v")).await;
}

#[tokio::test]
async fn a_leader_that_reaches_one_follower_keeps_no_majority_from_electing() {
    let cluster = serializable().dcs(&["a", "b", "c", "d"]).proxied().start().await;
    let [leader, _, one, other] = roles(&cluster).await;
    for cut_off in [one, other] {
        cluster.cut(leader.name(), cut_off.name()).await;
    }
    fill(one, "s", &numbered(1), Some("v")).await;
}

#[tokio::test]
async fn a_drop_takes_effect_at_a_peer_whose_syncs_fail_and_that_peer_is_named() {
    let cluster = serializable().shimmed().start().await;
    let [leader, failing, _] = roles(&cluster).await;
    put(leader, "k", "v", Policy::ALL).await;
    failing.shim().fail_syncs(&failing.data().join("ledger"), i64::MAX);
    let dropped = leader.kvctl(["relation", "drop", "kv"]).await.exits(0, "not confirmed");
    assert!(dropped.stderr.contains(&format!("{} ", failing.name())), "{}", dropped.stderr);
    let read = ["read", "kv", "k", "--policy", "local_one"];
    wait_until("the drop takes effect", async || {
        failing.kvctl(read).await.stderr.contains("no relation")
    })
    .await;
}

#[tokio::test]
async fn a_server_that_has_just_started_writes_into_no_dropped_relation() {
    let cluster = Cluster::builder().start().await;
    let (a, c) = (&cluster["a"], &cluster["c"]);
    let create = ["relation", "create", "kv", "--key", "key:string", "--value", "value:string"];
    for _ in 0..8 {
        c.stop().await;
        a.kvctl(["relation", "drop", "kv"]).await.ok();
        a.kvctl(create).await.ok();
        c.spawn(&[]);
        let write = async || c.client().put("kv", "k", "v").policy(Policy::LOCAL_ONE).await;
        eventually("the first write", write).await;
        cluster.ready().await;
        assert_eq!(get(a, "k", Policy::ALL).await.as_deref(), Some("v"));
    }
}
