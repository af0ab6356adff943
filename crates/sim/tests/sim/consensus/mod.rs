//! Consensus: a short campaign, and the cases that chance would seldom make.

mod catalog;
mod copies;
mod layout;
mod leading;
mod losses;
mod moves;
mod requests;
mod servers;
mod snapshots;
mod voters;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use quorate_consensus::{Committed, Member, Options, RequestId, Transaction};
use quorate_model::{
    Failure, Guarantee, KeyRange, Lifetime, NodeId, Query, Relation, RelationSpec, Selector,
    ServerId,
};
use quorate_replication::message::NodeAction;
use quorate_replication::{Settings, Table};
use quorate_sim::dice::Dice;
use quorate_sim::scenario::{Scenario, spec};
use quorate_sim::world::{Disks, World, key, keys_between, put, row};
use quorate_sim::{campaign, paused, run_with_consensus};
use quorate_storage::engine::MemoryDisk;
use tokio::time::Instant;

const A: ServerId = ServerId(0);
const B: ServerId = ServerId(1);
const C: ServerId = ServerId(2);
const PATIENCE: Duration = Duration::from_secs(30);

#[test]
fn a_dozen_seeds_are_strictly_serializable() {
    let (sum, failures) = campaign(run_with_consensus, 0..12, 1);
    assert!(failures.is_empty(), "{}", failures[0]);
    assert!(sum.ordered_requests > 300, "{sum:?}");
}

#[test]
fn the_same_seed_gives_the_same_trace_with_raft() {
    for seed in [2, 7] {
        assert_eq!(run_with_consensus(seed).unwrap(), run_with_consensus(seed).unwrap());
    }
}

/// A calm cluster with the serializable relation `s`, whose log is cut as short as it may be.
struct Cluster {
    world: Arc<World>,
    s: Arc<Relation>,
}

fn serializable(name: &str) -> RelationSpec {
    RelationSpec { guarantee: Guarantee::Serializable, ..spec(name) }
}

fn scenario(nodes: &[usize]) -> Scenario {
    let options = Options { kept_log_bytes: 0, ..Options::new(0) };
    let calm = Scenario::calm(nodes, &[serializable("s"), spec("t")], Settings::default());
    Scenario { consensus: Some(options), ..calm }
}

fn with_cluster(scenario: Scenario, test: impl AsyncFnOnce(&Cluster)) {
    paused(async {
        let s = Arc::clone(scenario.catalog.find("s").unwrap());
        let cluster = Cluster { world: World::start(scenario, Dice::new(1)).await, s };
        test(&cluster).await;
        cluster.world.shut_down();
    });
}

fn soon() -> Instant {
    Instant::now() + Duration::from_secs(5)
}

impl Cluster {
    fn member(&self, server: ServerId) -> Arc<Member> {
        Arc::clone(self.world.home(server).unwrap().member())
    }

    fn writing(&self, keys: impl IntoIterator<Item = i64>, value: i64) -> Transaction {
        let rows = keys.into_iter().map(|key| put(&self.s, key, value, Lifetime::Forever));
        Transaction::write(self.s.id, rows.collect())
    }

    async fn run(
        &self,
        home: ServerId,
        transaction: Transaction,
        id: Option<RequestId>,
    ) -> Result<Committed, Failure> {
        self.member(home).transact(transaction, id, soon()).await
    }

    async fn write(
        &self,
        home: ServerId,
        keys: impl IntoIterator<Item = i64>,
        value: i64,
    ) -> Result<Committed, Failure> {
        self.run(home, self.writing(keys, value), None).await
    }

    async fn get(&self, home: ServerId, number: i64) -> Result<Option<i64>, Failure> {
        let query = Query::new(Selector::keys([key(&self.s, number)].into()), 1);
        let rows = self.member(home).read(&self.s, &query, soon()).await?;
        Ok(rows.entries.first().map(|entry| row(&self.s, entry).1))
    }

    fn everything(&self, rows: usize) -> Query {
        Query::new(keys_between(&self.s, 0, 10_000), rows)
    }

    async fn values(&self, home: ServerId) -> Result<Vec<i64>, Failure> {
        let rows = self.member(home).read(&self.s, &self.everything(10_000), soon()).await?;
        Ok(rows.entries.iter().map(|entry| row(&self.s, entry).1).collect())
    }

    /// The leader, once a write has gone through it.
    async fn leader(&self) -> ServerId {
        self.leader_at(A).await
    }

    async fn leader_at(&self, server: ServerId) -> ServerId {
        self.write(server, [], 0).await.unwrap();
        self.member(server).leader().unwrap()
    }

    /// The leader, and then the others.
    async fn roles(&self) -> [ServerId; 3] {
        let leader = self.leader().await;
        [0, 1, 2].map(|step| ServerId((leader.0 + step) % 3))
    }

    #[track_caller]
    fn until(
        &self,
        what: &'static str,
        condition: impl FnMut() -> bool,
    ) -> impl Future<Output = ()> {
        let world = &self.world;
        async move { assert!(world.within(PATIENCE, condition).await, "never: {what}") }
    }

    async fn whole(&self) {
        self.until("the cluster is whole", || self.world.is_whole()).await;
    }

    fn problems(&self, server: ServerId) -> String {
        self.world.home(server).unwrap().server.details().problems.join("; ")
    }

    async fn act(&self, server: ServerId, index: u8, action: NodeAction) {
        let home = self.world.home(server).unwrap();
        home.server.change_node(NodeId { server, index }, action, soon()).await.unwrap();
    }

    fn kill(&self, server: ServerId) {
        self.world.crash(server);
        self.world.reset_connections(server);
    }

    async fn wipe(&self, server: ServerId) {
        self.kill(server);
        self.world.machine(server).disks =
            Disks::empty(self.world.scenario.layout.nodes(server).count());
        self.world.restart(server).await;
    }

    /// The rows of `s` on a server's disks.
    fn stored(&self, server: ServerId) -> usize {
        let on =
            |node| self.s.shards().map(|shard| self.world.stored(node, shard).len()).sum::<usize>();
        self.world.scenario.layout.nodes(server).map(on).sum()
    }

    fn logged(&self, server: ServerId) -> usize {
        logged(&self.world.machine(server).disks.ledger)
    }
}

/// The entries of the Raft log on a ledger's disk.
fn logged(ledger: &MemoryDisk) -> usize {
    ledger.view().range(&KeyRange::prefixed(&[Table::Consensus as u8, 3])).count()
}

async fn accept_when_asked(cluster: &Cluster, server: ServerId) {
    cluster
        .until("an operator is asked", || cluster.problems(server).contains("accept-loss"))
        .await;
    cluster.act(server, 0, NodeAction::AcceptLoss).await;
}
