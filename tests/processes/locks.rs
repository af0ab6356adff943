//! Locks, whose holders and leaders stall.

use std::cell::RefCell;
use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use quorate_client::{Condition, Lock, Operation};
use quorate_tests::{Cluster, DiskFault, Process, Server, program, wait_until};

use crate::support::*;

/// `kvctl lock`, with a script that runs in the cluster's directory.
fn lock_in_background(
    cluster: &Cluster,
    home: &Server,
    ttl: &str,
    name: &str,
    script: &str,
) -> Process {
    let mut command = program("kvctl");
    command.args([
        "lock",
        "job",
        "--ttl",
        ttl,
        "--endpoint",
        &home.address().to_string(),
        "--",
        "sh",
        "-c",
        script,
    ]);
    command.current_dir(cluster.root()).stdin(std::process::Stdio::null());
    Process::spawn(command, &cluster.root().join(format!("{name}.log")))
}

async fn number_in(cluster: &Cluster, file: &str) -> u64 {
    let read = async || {
        std::fs::read_to_string(cluster.root().join(file)).unwrap_or_default().trim().parse()
    };
    quorate_tests::eventually("the command has run", read).await
}

fn is_running(pid: u64) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[tokio::test]
async fn contenders_hold_it_one_at_a_time_with_rising_tokens() {
    let cluster = Cluster::builder().start().await;
    let tokens = RefCell::new(Vec::new());
    let contend = async |server: &Server| {
        let client = server.client();
        for _ in 0..8 {
            let lock = client.lock("one").ttl(Duration::from_secs(60)).await.unwrap();

            tokens.borrow_mut().push(lock.token());
            assert!(client.lock("one").if_free().await.unwrap().is_none());
            tokens.borrow_mut().push(lock.token());
            assert!(lock.release().await.unwrap());
        }
    };
    join_all(cluster.servers().iter().map(contend)).await;
    assert!(tokens.borrow().chunks(2).is_sorted_by(|a, b| a[0] == a[1] && a[1] < b[0]));
}

#[tokio::test]
async fn a_frozen_holder_loses_it_and_its_token_and_a_frozen_waiter_gets_a_fresh_grant() {
    let cluster = Cluster::builder().relation(&like_kv("s", "serializable")).start().await;
    let (a, client) = (&cluster["a"], cluster.client());
    let stubborn = "trap '' TERM; echo $$ >pid; echo $QUORATE_LOCK_TOKEN >first; sleep 600";
    let mut holder = lock_in_background(&cluster, a, "5s", "holder", stubborn);
    let first = number_in(&cluster, "first").await;
    let mut waiter =
        lock_in_background(&cluster, a, "60s", "waiter", "echo $QUORATE_LOCK_TOKEN >last; exit 42");
    wait_until("it waits", async || waiter.log().contains("waiting")).await;
    waiter.freeze();
    holder.freeze();

    let lock = client.lock("job").ttl(Duration::from_secs(60)).await.unwrap();
    let guarded = |token| {
        client
            .transaction()
            .when(Condition::locked("job", token))
            .then(Operation::put("s", "k", "v"))
    };
    assert!(lock.token() > first && !guarded(first).await.unwrap().succeeded);
    assert!(guarded(lock.token()).await.unwrap().succeeded);
    holder.signal(rustix::process::Signal::CONT);
    waiter.signal(rustix::process::Signal::CONT);
    assert_eq!(holder.ended().await.code(), Some(7), "{}", holder.log());
    let pid = number_in(&cluster, "pid").await;
    wait_until("the command has been stopped", async || !is_running(pid)).await;

    let second = lock.token();
    assert!(!cluster.root().join("last").exists());
    drop(lock);
    assert_eq!(waiter.ended().await.code(), Some(42));
    assert!(number_in(&cluster, "last").await > second);
    assert!(client.get(Lock::RELATION, "job").await.unwrap().is_none());
}

#[tokio::test]
async fn a_command_does_not_outlast_a_kvctl_that_is_killed() {
    let cluster = Cluster::builder().dcs(&["a"]).start().await;
    let holder = lock_in_background(
        &cluster,
        &cluster["a"],
        "60s",
        "holder",
        "sleep 600 & echo $! >pid; wait",
    );
    let pid = number_in(&cluster, "pid").await;
    wait_until("it is guarded", async || holder.children() == 2).await;
    drop(holder);
    wait_until("the command has been stopped", async || !is_running(pid)).await;
    cluster["a"].kvctl(["lock", "other", "--", "/no/such/program"]).await.exits(2, "can't be run");
    cluster["a"].kvctl(["lock", "other", "--", "true"]).await.ok();
}

#[tokio::test]
async fn a_live_lock_outlasts_a_leader_whose_disk_hangs() {
    let cluster = Cluster::builder().shimmed().start().await;
    let [leader, home] = roles(&cluster).await;
    let lock = home.client().lock("job").ttl(Duration::from_secs(15)).await.unwrap();
    let expiry = async || {
        home.client().get(Lock::RELATION, "job").await.ok().flatten().and_then(|row| row.expires_at)
    };
    let granted_until = expiry().await.unwrap();
    leader.shim().inject(DiskFault::SyncsHang, leader.data());
    let renewed = Some(granted_until + Duration::from_secs(15));
    wait_until("it has outlasted its first TTL", async || {
        assert!(lock.lost().now_or_never().is_none());
        expiry().await > renewed
    })
    .await;
    assert!(home.client().lock("job").if_free().await.unwrap().is_none());
    leader.shim().mend_disk();
    assert!(lock.release().await.unwrap());
}
