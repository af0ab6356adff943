//! Updates of one hot key, under faults.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::{join, join_all};
use quorate_client::{ErrorKind, Patch, Reason};
use quorate_tests::{Builder, Cluster, DiskFault, wait_until};

use crate::support::*;

fn counters() -> Builder {
    Cluster::builder().relation(
        "name = 'c'\nkey = ['k:int']\nvalue = ['n:int', 'a:string', 'b:string']\nguarantee = 'serializable'",
    )
}

#[tokio::test]
async fn each_increment_counts_once_while_leaders_die_hang_and_fill_up() {
    let cluster = counters().shimmed().start().await;
    let (client, sums) = (cluster.client(), RefCell::new(BTreeSet::new()));
    let (unknown, is_over) = (Cell::new(0), Cell::new(false));
    let increment = async |_| {
        while !is_over.get() {
            match client.patch("c", 1, Patch::new().add("n", 1)).await {
                Ok(row) => assert!(sums.borrow_mut().insert(row.value[0].as_int().unwrap())),
                Err(why) => {
                    unknown.set(unknown.get() + i64::from(why.kind() == ErrorKind::Unknown))
                }
            }
        }
    };
    let go_on = async || {
        let goal = sums.borrow().len() + 300;
        wait_until("increments go on", async || sums.borrow().len() >= goal).await;
    };
    let disturb = async {
        go_on().await;
        let [leader] = roles(&cluster).await;
        leader.cut_power();
        go_on().await;
        cluster.start().await;

        let [leader] = roles(&cluster).await;
        leader.shim().inject(DiskFault::SyncsHang, leader.data());
        go_on().await;
        leader.shim().mend_disk();
        cluster.ready().await;

        let [leader] = roles(&cluster).await;
        leader.shim().fill_disk(leader.data());
        go_on().await;
        leader.shim().free_disk();
        is_over.set(true);
    };
    join(join_all((0..16).map(increment)), disturb).await;

    let sum = client.get("c", 1).await.unwrap().unwrap().value[0].as_int().unwrap();
    let answered = sums.borrow().len() as i64;
    assert!((answered..=answered + unknown.get()).contains(&sum), "{sum} {answered} {unknown:?}");
}

#[tokio::test]
async fn an_update_that_would_outgrow_a_row_is_refused_and_the_largest_is_taken() {
    let cluster = counters().start().await;
    let [_, follower] = roles(&cluster).await;
    let (client, half) = (follower.client(), noise(MIB / 2));
    client.patch("c", 1, Patch::new().set("a", &*half)).await.unwrap();
    let refused =
        client.patch("c", 1, Patch::new().set("b", &*half).add("n", 1)).await.unwrap_err();
    assert_eq!(refused.reason(), Reason::LimitExceeded, "{refused}");

    client.patch("c", 1, Patch::new().set("b", &half[8..])).await.unwrap();
    let increment =
        || client.patch("c", 1, Patch::new().add("n", 1)).timeout(Duration::from_secs(120));
    let increments = (0..100).map(|_| increment().into_future());
    let rows = futures::future::try_join_all(increments).await.unwrap();
    assert_eq!(rows.iter().filter_map(|row| row.value[0].as_int()).max(), Some(100));
}
