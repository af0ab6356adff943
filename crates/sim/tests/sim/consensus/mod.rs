//! Consensus: a short campaign, and the cases that chance would seldom make.

mod catalog;
mod copies;
mod leading;
mod losses;
mod requests;
mod snapshots;

use std::sync::Arc;
use std::time::Duration;

use quorate_consensus::{Committed, Member, Options, RequestId, Transaction};
use quorate_model::{
    DcId, Failure, Guarantee, KeyRange, Lifetime, NodeId, Query, Relation, RelationSpec, Selector,
};
use quorate_replication::message::NodeAction;
use quorate_replication::{Settings, Table};
use quorate_sim::dice::Dice;
use quorate_sim::scenario::{Scenario, spec};
use quorate_sim::world::{Disks, World, key, keys_between, put, row};
use quorate_sim::{campaign, paused, run_with_consensus};
use quorate_storage::engine::MemoryDisk;
use tokio::time::Instant;

const A: DcId = DcId(0);
const B: DcId = DcId(1);
const C: DcId = DcId(2);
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
    fn member(&self, dc: DcId) -> Arc<Member> {
        Arc::clone(self.world.home(dc).unwrap().member())
    }

    fn writing(&self, keys: impl IntoIterator<Item = i64>, value: i64) -> Transaction {
        let rows = keys.into_iter().map(|key| put(&self.s, key, value, Lifetime::Forever));
        Transaction::write(self.s.id, rows.collect())
    }

    async fn run(
        &self,
        home: DcId,
        transaction: Transaction,
        id: Option<RequestId>,
    ) -> Result<Committed, Failure> {
        self.member(home).transact(transaction, id, soon()).await
    }

    async fn write(
        &self,
        home: DcId,
        keys: impl IntoIterator<Item = i64>,
        value: i64,
    ) -> Result<Committed, Failure> {
        self.run(home, self.writing(keys, value), None).await
    }

    async fn get(&self, home: DcId, number: i64) -> Result<Option<i64>, Failure> {
        let query =
            Query { selector: Selector::keys([key(&self.s, number)].into()), after: None, rows: 1 };
        let rows = self.member(home).read(&self.s, &query, soon()).await?;
        Ok(rows.entries.first().map(|entry| row(&self.s, entry).1))
    }

    fn everything(&self, rows: usize) -> Query {
        Query { selector: keys_between(&self.s, 0, 10_000), after: None, rows }
    }

    async fn values(&self, home: DcId) -> Result<Vec<i64>, Failure> {
        let rows = self.member(home).read(&self.s, &self.everything(10_000), soon()).await?;
        Ok(rows.entries.iter().map(|entry| row(&self.s, entry).1).collect())
    }

    /// The leader, once a write has gone through it.
    async fn leader(&self) -> DcId {
        self.write(A, [], 0).await.unwrap();
        self.member(A).leader().unwrap()
    }

    /// The leader, and then the others.
    async fn roles(&self) -> [DcId; 3] {
        let leader = self.leader().await;
        [0, 1, 2].map(|step| DcId((leader.0 + step) % 3))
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

    fn problems(&self, dc: DcId) -> String {
        self.world.home(dc).unwrap().dc.details().problems.join("; ")
    }

    async fn act(&self, dc: DcId, index: u8, action: NodeAction) {
        let home = self.world.home(dc).unwrap();
        home.dc.change_node(NodeId { dc, index }, action, soon()).await.unwrap();
    }

    fn kill(&self, dc: DcId) {
        self.world.crash(dc);
        self.world.reset_connections(dc);
    }

    async fn wipe(&self, dc: DcId) {
        self.kill(dc);
        self.world.machine(dc).disks = Disks::empty(self.world.scenario.layout.nodes(dc).count());
        self.world.restart(dc).await;
    }

    /// The rows of `s` on a data centre's disks.
    fn stored(&self, dc: DcId) -> usize {
        let on =
            |node| self.s.shards().map(|shard| self.world.stored(node, shard).len()).sum::<usize>();
        self.world.scenario.layout.nodes(dc).map(on).sum()
    }

    fn logged(&self, dc: DcId) -> usize {
        logged(&self.world.machine(dc).disks.ledger)
    }
}

/// The entries of the Raft log on a ledger's disk.
fn logged(ledger: &MemoryDisk) -> usize {
    ledger.view().range(&KeyRange::prefixed(&[Table::Consensus as u8, 3])).count()
}

async fn accept_when_asked(cluster: &Cluster, dc: DcId) {
    cluster.until("an operator is asked", || cluster.problems(dc).contains("accept-loss")).await;
    cluster.act(dc, 0, NodeAction::AcceptLoss).await;
}
