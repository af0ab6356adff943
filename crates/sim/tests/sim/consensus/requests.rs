//! Request ids, repeated messages, expiry and limits.

use std::sync::atomic::Ordering::Relaxed;

use quorate_consensus::{Change, Condition, RowId, Test};
use quorate_model::{Mutation, Outcome, Reason, Value};
use quorate_replication::Start;
use quorate_sim::network::Weather;
use quorate_sim::world::request_id;
use tokio::time::sleep;

use super::*;

const HOUR: Duration = Duration::from_secs(3600);

fn if_absent(cluster: &Cluster, number: i64) -> Transaction {
    let row = RowId { relation: cluster.s.id, key: key(&cluster.s, number) };
    Transaction {
        conditions: vec![Condition { row, test: Test::Exists(false) }],
        ..cluster.writing([number], 1)
    }
}

fn expiring(cluster: &Cluster, number: i64, ttl: Duration) -> Transaction {
    Transaction::write(cluster.s.id, vec![put(&cluster.s, number, 1, Lifetime::For(ttl))])
}

#[test]
fn an_id_is_answered_as_before_by_a_later_leader_and_only_for_the_same_request() {
    with_cluster(scenario(&[2, 2, 2]), async |cluster| {
        let ([leader, home, _], id) = (cluster.roles().await, Some(cluster.world.request_id()));
        let first = cluster.run(home, if_absent(cluster, 1), id).await.unwrap();
        assert!(first.succeeded);
        cluster.write(home, [1], 2).await.unwrap();
        assert_eq!(cluster.run(leader, if_absent(cluster, 1), id).await, Ok(first.clone()));
        cluster.kill(leader);
        assert_eq!(cluster.run(home, if_absent(cluster, 1), id).await, Ok(first));
        let reused = cluster.run(home, if_absent(cluster, 2), id).await.unwrap_err();
        assert!(reused.reason == Reason::BadInput && reused.message.contains("different request"));
        assert_eq!(cluster.values(home).await.unwrap(), [2]);
    });
}

#[test]
fn an_id_is_refused_after_its_hour_and_its_receipt_goes() {
    with_cluster(scenario(&[1]), async |cluster| {
        let now = cluster.world.time_at(Instant::now());
        let receipts = || {
            cluster.world.machine(A).disks.nodes[0].view().range(&KeyRange::prefixed(&[5])).count()
        };
        let id = request_id(now.minus(HOUR - Duration::from_secs(3)), 1);
        cluster.run(A, cluster.writing([1], 1), Some(id)).await.unwrap();
        cluster.until("the receipt is stored", || receipts() == 1).await;
        cluster.until("the receipt is gone", || receipts() == 0).await;
        for id in [id, request_id(now.plus(2 * HOUR), 1)] {
            let refusal = cluster.run(A, cluster.writing([1], 1), Some(id)).await.unwrap_err();
            assert_eq!((refusal.reason, refusal.outcome), (Reason::BadInput, Outcome::NotApplied));
        }
    });
}

#[test]
fn a_forwarded_request_that_arrives_twice_runs_once() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let [_, home, _] = cluster.roles().await;
        cluster.world.network.set_weather(Weather { repeat: 1, ..Weather::default() });
        let stamp = cluster.write(home, [1], 1).await.unwrap().stamp;
        let rows =
            cluster.member(home).read(&cluster.s, &cluster.everything(9), soon()).await.unwrap();
        assert_eq!(rows.entries[0].record.stamp(), stamp);
        let create = Change::CreateRelation(spec("u").into());
        assert!(cluster.member(home).change(create, soon()).await.is_ok());
    });
}

#[test]
fn transactions_in_one_batch_see_each_other() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let tries =
            (0..30).map(|turn| cluster.run(ServerId(turn % 3), if_absent(cluster, 1), None));
        let answers = futures::future::try_join_all(tries).await.unwrap();
        assert_eq!(answers.iter().filter(|answer| answer.succeeded).count(), 1);
    });
}

#[test]
fn a_row_expires_on_time_while_the_log_is_idle_and_its_space_comes_back() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        cluster.run(A, expiring(cluster, 1, Duration::from_secs(1)), None).await.unwrap();
        cluster.run(A, expiring(cluster, 2, Duration::from_secs(3)), None).await.unwrap();
        sleep(Duration::from_millis(900)).await;
        assert_eq!(cluster.get(B, 1).await, Ok(Some(1)));
        sleep(Duration::from_millis(150)).await;
        assert_eq!(cluster.get(C, 1).await, Ok(None));
        assert!(cluster.run(B, if_absent(cluster, 1), None).await.unwrap().succeeded);
        cluster
            .until("only the new row is left", || {
                [A, B, C].map(|server| cluster.stored(server)) == [1; 3]
            })
            .await;
    });
}

#[test]
fn a_row_that_expired_while_it_waited_to_commit_is_never_read() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        let (leader, network) = (cluster.leader().await, &cluster.world.network);
        network.hold(move |packet| packet.to == leader);
        let write = cluster.run(leader, expiring(cluster, 1, Duration::from_millis(50)), None);
        let read = async {
            sleep(Duration::from_millis(150)).await;
            cluster.get(leader, 1).await
        };
        let release = async {
            sleep(Duration::from_millis(160)).await;
            network.hold(|_| false);
            network.release(|_| true);
        };
        let (written, found, ()) = futures::join!(write, read, release);
        assert_eq!((written.is_ok(), found), (true, Ok(None)));
    });
}

#[test]
fn resetting_a_clock_that_was_far_ahead_brings_no_row_back_and_runs_no_id_twice() {
    with_cluster(scenario(&[1]), async |cluster| {
        let restart = async |jump_us, reset_clock| {
            cluster.kill(A);
            cluster.world.machine(A).clock.jump_us.store(jump_us, Relaxed);
            cluster.world.boot(A, Start { reset_clock, ..Start::default() }).await;
        };
        let id = Some(cluster.world.request_id());
        cluster.run(A, expiring(cluster, 1, HOUR), id).await.unwrap();
        restart(86_400_000_000, false).await;
        cluster.write(A, [2], 2).await.unwrap();
        assert_eq!(cluster.get(A, 1).await, Ok(None));
        restart(0, false).await;
        assert_eq!(cluster.write(A, [3], 3).await.unwrap_err().reason, Reason::Clock);
        restart(0, true).await;
        let fresh = Some(request_id(cluster.world.time_at(soon()), 2));
        let stamp = cluster.run(A, cluster.writing([3], 3), fresh).await.unwrap().stamp;
        assert!(stamp.time() < cluster.world.time_at(soon()));
        assert_eq!(
            cluster.run(A, expiring(cluster, 1, HOUR), id).await.unwrap_err().reason,
            Reason::BadInput
        );
        assert_eq!(cluster.values(A).await.unwrap(), [2, 3]);
    });
}

#[test]
fn what_a_transaction_reads_is_bounded_and_holds_up_no_other() {
    with_cluster(scenario(&[2]), async |cluster| {
        let mut spec = serializable("large");
        spec.schema.value = vec!["v:bytes".parse().unwrap()];
        let large = cluster
            .member(A)
            .change(Change::CreateRelation(spec.into()), soon())
            .await
            .unwrap()
            .unwrap();
        let row = |number| RowId { relation: large.id, key: key(&large, number) };
        for number in 0..17 {
            let value = [Value::Bytes(vec![7; 1 << 20])].into_iter();
            let put = Mutation::put(&large, row(number).key, value, Lifetime::Forever).unwrap();
            cluster.run(A, Transaction::write(large.id, vec![put]), None).await.unwrap();
        }
        let run = |tested: i64, read: i64| {
            let mut transaction = cluster.writing([tested], read);
            transaction.conditions = (0..tested)
                .map(|number| Condition { row: row(number), test: Test::Exists(true) })
                .collect();
            transaction.on_success.reads = (0..read).map(row).collect();
            cluster.run(A, transaction, None)
        };
        let answers =
            futures::future::join_all([run(17, 0), run(15, 2), run(3, 3), run(1, 1)]).await;
        let reasons: Vec<_> =
            answers.into_iter().map(|answer| answer.err().map(|why| why.reason)).collect();
        assert_eq!(reasons, [Some(Reason::LimitExceeded), None, Some(Reason::LimitExceeded), None]);
        assert_eq!(cluster.values(A).await.unwrap(), [1, 2]);
    });
}
