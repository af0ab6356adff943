//! What the tests of a changing layout share.

use quorate_consensus::Change;
use quorate_model::{LayoutChange, Mutation, PlacementChange, Policy, Shard, Timestamp};
use quorate_replication::{Read, Write};
use tokio::time::sleep;

use super::*;

/// Servers of one node, so many in each data centre. `s` is serializable, `t` tunable and `l` linearizable.
pub fn servers(counts: &[usize], replicas: u32, fragments: u32) -> Scenario {
    let shape: Vec<Vec<usize>> = counts.iter().map(|&count| vec![1; count]).collect();
    let kinds =
        [("t", Guarantee::Tunable), ("l", Guarantee::Linearizable), ("s", Guarantee::Serializable)];
    let specs = kinds.map(|(name, guarantee)| RelationSpec {
        guarantee,
        replicas: Some(replicas),
        fragments: Some(fragments),
        ..spec(name)
    });
    let settings = Settings {
        tombstone_grace: Duration::ZERO,
        max_skew: Duration::from_millis(300),
        ..Settings::default()
    };
    let options =
        Options { kept_log_bytes: 0, voter_patience: Duration::from_secs(2), ..Options::new(0) };
    Scenario { consensus: Some(options), ..Scenario::calm_with_servers(&shape, &specs, settings) }
}

/// So that only a move can bring a row to a copy that missed it.
pub fn without_healing(scenario: Scenario) -> Scenario {
    let settings =
        Settings { hints: false, read_repair: false, anti_entropy: false, ..scenario.settings };
    Scenario { settings, ..scenario }
}

pub fn place(relation: &str, dcs: &[&str], replicas: u32) -> LayoutChange {
    let dcs = dcs.iter().map(|&dc| dc.into()).collect();
    LayoutChange::Place(PlacementChange {
        read: None,
        write: None,
        relation: relation.into(),
        dcs,
        replicas: Some(replicas),
        fragments: None,
    })
}

impl Cluster {
    pub(super) async fn ask_at(&self, home: ServerId, change: LayoutChange) -> Result<(), Failure> {
        self.member(home).change(Change::Layout(change), soon()).await.map(drop)
    }

    pub(super) async fn ask(&self, change: LayoutChange) {
        let layout = self.world.layout();
        let is_member = |own| layout.standing(own) != quorate_model::Standing::Joining;
        let home =
            layout.servers().filter(|&own| is_member(own) && self.world.home(own).is_some()).last();
        self.ask_at(home.unwrap(), change).await.unwrap();
    }

    /// It is not started.
    pub(super) async fn announce(&self, dc: &str) -> ServerId {
        let id = ServerId(self.world.layout().servers_ever().count() as u16);
        let name = format!("new{}", id.0);
        self.ask(LayoutChange::AddServer { address: name.clone(), name, dc: dc.into(), nodes: 1 })
            .await;
        id
    }

    pub(super) async fn add(&self, dc: &str) -> ServerId {
        let id = self.announce(dc).await;
        self.world.restart(id).await;
        id
    }

    pub(super) fn removal(&self, server: ServerId, lost: bool) -> LayoutChange {
        LayoutChange::RemoveServer { name: self.world.layout().name(server).into(), lost }
    }

    pub(super) async fn settled(&self) {
        self.until("the layout is settled", || self.world.catalog().is_settled()).await;
        sleep(Duration::from_secs(1)).await;
        self.world.greet();
    }

    /// Until the cluster is whole.
    pub(super) async fn accept_every_loss(&self) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            sleep(Duration::from_secs(1)).await;
            if self.world.is_whole() {
                return;
            }
            assert!(Instant::now() < deadline, "the cluster never becomes whole");
            for node in self.world.layout().all_nodes() {
                let home = self.world.home(node.server).unwrap();
                home.server.change_node(node, NodeAction::AcceptLoss, soon()).await.ok();
            }
        }
    }

    pub(super) fn relation(&self, name: &str) -> Arc<Relation> {
        Arc::clone(self.world.catalog().find(name).unwrap())
    }

    /// The servers with a copy of the first shard of `t`.
    pub(super) fn holders(&self) -> Vec<ServerId> {
        self.relation("t").placement.shards()[0].copies().iter().map(|node| node.server).collect()
    }

    /// Looks often, since some steps are brief.
    pub(super) async fn until_some_shard(&self, name: &str, condition: impl Fn(&Shard) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !self.relation(name).placement.shards().iter().any(&condition) {
            assert!(Instant::now() < deadline, "no shard of {name} gets there");
            sleep(Duration::from_millis(1)).await;
        }
    }

    /// What the moves wait for, by any server's word.
    pub(super) fn waits(&self) -> String {
        let layout = self.world.layout();
        let notes = layout
            .servers()
            .filter_map(|own| self.world.home(own))
            .flat_map(|home| home.server.details().moves);
        notes.map(|(_, note)| note.waits_for).collect::<Vec<_>>().join("; ")
    }

    /// `None` is a delete.
    pub(super) async fn store(
        &self,
        (home, name): (ServerId, &str),
        keys: impl IntoIterator<Item = i64>,
        value: Option<i64>,
        policy: Option<Policy>,
    ) -> Result<(), Failure> {
        let home = self.world.home(home).unwrap();
        let relation = home.placed(&self.relation(name));
        let row = |number| match value {
            Some(value) => put(&relation, number, value, Lifetime::Forever),
            None => Mutation::delete(key(&relation, number)),
        };
        let mutations = keys.into_iter().map(row).collect();
        if relation.is_ordered() {
            let (write, id) = (Transaction::write(relation.id, mutations), self.world.request_id());
            return home.member().transact(write, Some(id), soon()).await.map(drop);
        }
        let write = Write {
            relation,
            mutations,
            policy,
            after: Timestamp::ZERO,
            deadline: soon(),
            trace: false,
        };
        home.server.delegates.write(write).await.map(drop)
    }

    /// All rows, in small pages, by the relation as it was at the first.
    pub(super) async fn scan(
        &self,
        (home, name): (ServerId, &str),
        policy: Option<Policy>,
    ) -> Result<Vec<(i64, i64)>, Failure> {
        let home = self.world.home(home).unwrap();
        let relation = home.placed(&self.relation(name));
        let (mut query, mut found) =
            (Query::new(keys_between(&relation, 0, 10_000), 16), Vec::new());
        let snapshot = match relation.is_ordered() {
            true => Some(home.member().snapshot(&relation, &query, soon()).await?),
            false => None,
        };
        loop {
            let read = Read {
                relation: Arc::clone(&relation),
                query: query.clone(),
                policy: policy.clone(),
                deadline: soon(),
                trace: false,
            };
            let page = match &snapshot {
                Some(snapshot) => snapshot.page(&query, soon()).await?,
                None => home.server.delegates.read(&read).await?.0,
            };
            found.extend(page.entries.iter().map(|entry| row(&relation, entry)));
            query.after = page.more_after;
            if query.after.is_none() {
                return Ok(found);
            }
        }
    }

    pub(super) async fn fill(&self, home: ServerId, value: i64) {
        for name in RELATIONS {
            self.store((home, name), 0..ROWS, Some(value), (name == "t").then_some(Policy::All))
                .await
                .unwrap();
        }
    }

    pub(super) async fn assert_filled(&self, home: ServerId, value: i64) {
        for name in RELATIONS {
            assert_eq!(self.scan((home, name), None).await.unwrap(), rows(value), "{name}");
        }
    }

    /// The rows and tombstones of `t` on a server's first node, by its present shards.
    pub(super) fn records(&self, server: ServerId) -> usize {
        self.relation("t")
            .shards()
            .map(|shard| self.world.stored(NodeId { server, index: 0 }, shard).len())
            .sum()
    }
}

pub const RELATIONS: [&str; 3] = ["t", "l", "s"];
pub const ROWS: i64 = 40;

pub fn rows(value: i64) -> Vec<(i64, i64)> {
    (0..ROWS).map(|key| (key, value)).collect()
}
