//! Changes to the catalog.

use futures::future::join_all;
use quorate_consensus::Change;
use quorate_model::{Policy, Reason, Timestamp};
use quorate_replication::Write;
use tokio::time::sleep;

use super::*;

async fn create(
    cluster: &Cluster,
    home: ServerId,
    spec: RelationSpec,
) -> Result<Arc<Relation>, Failure> {
    cluster
        .member(home)
        .change(Change::CreateRelation(spec.into()), soon())
        .await
        .map(Option::unwrap)
}

async fn write_tunable(
    cluster: &Cluster,
    home: ServerId,
    name: &str,
    policy: Policy,
) -> Result<(), Failure> {
    let server = cluster.world.home(home).unwrap().server;
    server.catalog.catch_up(soon()).await;
    let relation = server.catalog.current().find(name)?.clone();
    let mutations = vec![put(&relation, 1, 1, Lifetime::Forever)];
    let write = Write {
        relation,
        mutations,
        policy: Some(policy),
        after: Timestamp::ZERO,
        deadline: soon(),
        trace: false,
    };
    server.delegates.write(write).await.map(drop)
}

#[test]
fn a_new_relation_works_at_every_home_as_soon_as_its_creation_returns() {
    let scenario = Scenario { network_delay: Duration::from_millis(80), ..scenario(&[1, 1, 1]) };
    with_cluster(scenario, async |cluster| {
        for turn in 0..12 {
            let name = format!("r{turn}");
            create(cluster, ServerId(turn % 3), spec(&name)).await.unwrap();
            let writes = [A, B, C].map(|home| write_tunable(cluster, home, &name, Policy::All));
            assert_eq!(join_all(writes).await, [Ok(()), Ok(()), Ok(())]);
        }
    });
}

#[test]
fn of_conflicting_creates_one_wins_though_no_node_works() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        for server in [A, B, C] {
            cluster.act(server, 0, NodeAction::Disable).await;
        }
        let answers =
            join_all([A, B, C].map(|home| create(cluster, home, serializable("u")))).await;
        let refusals: Vec<_> =
            answers.into_iter().filter_map(|answer| Some(answer.err()?.reason)).collect();
        assert_eq!(refusals, [Reason::AlreadyExists; 2]);
    });
}

#[test]
fn a_drop_frees_the_rows_and_leaves_a_snapshot_whole() {
    with_cluster(scenario(&[2, 2, 2]), async |cluster| {
        cluster.write(A, 0..50, 1).await.unwrap();
        let query = cluster.everything(99);
        let snapshot = cluster.member(B).snapshot(&cluster.s, &query, soon()).await.unwrap();
        cluster.member(C).change(Change::DropRelation("s".into()), soon()).await.unwrap();
        cluster
            .until("the rows are gone", || {
                [A, B, C].map(|server| cluster.stored(server) + cluster.logged(server)) == [0; 3]
            })
            .await;
        assert_eq!(snapshot.page(&query, soon()).await.unwrap().entries.len(), 50);
        assert_eq!(cluster.get(A, 1).await.unwrap_err().reason, Reason::UnknownRelation);
        let again = Cluster {
            world: Arc::clone(&cluster.world),
            s: create(cluster, A, serializable("s")).await.unwrap(),
        };
        assert_eq!(again.values(B).await, Ok(Vec::new()));
    });
}

#[test]
fn a_data_centre_that_restarts_alone_serves_a_relation_that_was_created_online() {
    with_cluster(scenario(&[1, 1, 1]), async |cluster| {
        create(cluster, B, spec("u")).await.unwrap();
        [A, B, C].into_iter().for_each(|server| cluster.kill(server));
        cluster.world.restart(A).await;
        sleep(Duration::from_secs(1)).await;
        assert_eq!(write_tunable(cluster, A, "u", Policy::One).await, Ok(()));
        assert_eq!(create(cluster, A, spec("v")).await.unwrap_err().reason, Reason::NoMajority);
        assert_eq!(create(cluster, A, spec("no good")).await.unwrap_err().reason, Reason::BadInput);
    });
}
