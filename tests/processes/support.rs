//! Short ways to use the relation `kv`, and to look at its copies.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use quorate_client::{
    Client, Error, ErrorKind, Mutation, NodeState, NodeStatus, Policy, Reason, RepairProgress, Row,
    Status,
};
use quorate_tests::{Builder, Cluster, Server, eventually, files_under, used_bytes, wait_until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

pub const MIB: usize = 1 << 20;
pub const SMALL_BUDGET: &str = "[memory]\nbudget = '32MiB'";

/// Tombstones are due three seconds after their delete.
pub fn purging() -> Builder {
    Cluster::builder().grace("1s").settings("[clock]\nmax_skew = '2s'")
}

pub async fn put(home: &Server, key: &str, value: &str, policy: Policy) {
    home.client().put("kv", key, value).policy(policy).await.unwrap();
}

pub async fn delete(home: &Server, key: &str, policy: Policy) {
    home.client().delete("kv", key).policy(policy).await.unwrap();
}

pub async fn get(home: &Server, key: &str, policy: impl Into<Option<Policy>>) -> Option<String> {
    home.client().get("kv", key).policy(policy).await.unwrap().as_ref().map(value_of)
}

pub fn key_of(row: &Row) -> String {
    row.key[0].as_str().unwrap().into()
}

pub fn value_of(row: &Row) -> String {
    row.value[0].as_str().unwrap_or("null").into()
}

pub async fn keys(home: &Server, policy: Policy) -> Vec<String> {
    let rows = home.client().read("kv").policy(policy).rows().into_vec().await.unwrap();
    rows.iter().map(key_of).collect()
}

/// Keys that sort as their numbers do.
pub fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("k{number:06}")).collect()
}

/// Text that does not compress.
pub fn noise(bytes: usize) -> String {
    let mut random = fastrand::Rng::with_seed(bytes as u64);
    (0..bytes).map(|_| random.alphanumeric()).collect()
}

/// Writes `value` to every key, or deletes them all, in bulk.
pub async fn write_all(home: &Server, keys: &[String], value: Option<&str>, policy: Policy) {
    let client = home.client();
    for keys in keys.chunks((MIB / value.map_or(1, str::len)).clamp(1, 5000)) {
        client.write("kv", mutations(keys, value)).policy(policy.clone()).await.unwrap();
    }
}

/// What each copy holds: a value, `deleted`, `absent` or `unreachable`.
pub async fn held(home: &Server, key: &str) -> Vec<String> {
    let copies = home.client().locate("kv", key).await.unwrap().copies;
    copies.iter().map(|copy| copy.row.as_ref().map_or(copy.state.to_string(), value_of)).collect()
}

pub async fn wait_held(home: &Server, key: &str, expected: &[&str]) {
    eventually(&format!("the copies of {key} are {expected:?}"), async || {
        let copies = held(home, key).await;
        if copies == expected { Ok(()) } else { Err(copies) }
    })
    .await;
}

/// Runs `work` while one data centre is down.
pub async fn without(cluster: &Cluster, name: &str, work: impl Future<Output = ()>) {
    cluster.take_down(name).await;
    work.await;
    cluster.start().await;
}

/// Waits until nothing joins, leaves or moves.
pub async fn settled(home: &Server) {
    home.kvctl(["layout", "wait", "--timeout", "200s"]).await.ok();
}

pub async fn repair(home: &Server) -> RepairProgress {
    home.client().repair(None).await.unwrap().into_vec().await.unwrap().pop().unwrap()
}

/// The leader, and then the others.
pub async fn roles<const N: usize>(cluster: &Cluster) -> [&Server; N] {
    let leader =
        cluster["a"].wait_for("there is a leader", |status| status.leader.is_some()).await.leader;
    let first =
        cluster.servers().iter().position(|dc| Some(dc.name()) == leader.as_deref()).unwrap();
    std::array::from_fn(|step| &cluster.servers()[(first + step) % N])
}

/// The body of a `[[relation]]` table with the columns of `kv`.
pub fn like_kv(name: &str, guarantee: &str) -> String {
    format!(
        "name = '{name}'\nkey = ['key:string']\nvalue = ['value:string']\nguarantee = '{guarantee}'"
    )
}

/// Writes `value` to every key, or deletes them all, by the relation's own policy. It bears with refusals.
pub async fn fill(home: &Server, relation: &str, keys: &[String], value: Option<&str>) {
    let client = home.client();
    for keys in keys.chunks((MIB / value.map_or(1, str::len)).clamp(1, 500)) {
        let write = async || client.write(relation, mutations(keys, value)).await;
        eventually(&format!("{relation} takes a write"), write).await;
    }
}

fn mutations(keys: &[String], value: Option<&str>) -> Vec<Mutation> {
    let mutation = |key: &String| match value {
        Some(value) => Mutation::put(key.as_str(), value),
        None => Mutation::delete(key.as_str()),
    };
    keys.iter().map(mutation).collect()
}

/// What a node's directory takes.
pub fn node_bytes(dc: &Server) -> usize {
    used_bytes(files_under(&dc.node(1))) as usize
}

/// A store's tables, the largest last.
pub fn tables(store: &Path) -> Vec<PathBuf> {
    let mut tables = files_under(&store.join("db/tree/tables"));
    tables.sort_by_key(|table| table.metadata().map_or(0, |table| table.len()));
    tables
}

/// Tables alone don't show it: those of a flush that has not ended are discarded at the next start.
pub async fn wait_for_a_flush(store: &Path) {
    let is_flushed = async || !tables(store).is_empty() && !store.join("db/1.jnl").exists();
    wait_until("tables have replaced the first journal", is_flushed).await;
}

/// A node by its name, such as `b/1`.
pub fn node<'a>(status: &'a Status, name: &str) -> &'a NodeStatus {
    let mut nodes = status.dcs.iter().flat_map(|dc| &dc.nodes);
    nodes.find(|node| format!("{}/{}", node.server, node.number) == name).unwrap()
}

pub async fn wait_state(home: &Server, name: &str, state: NodeState) -> NodeStatus {
    let is_so = |status: &Status| status.cluster_id.is_some() && node(status, name).state == state;
    node(&home.wait_for(&format!("{name} is {state}"), is_so).await, name).clone()
}

/// The whole response, or nothing if there is no server.
pub async fn http(address: SocketAddr, path: &str) -> String {
    let mut response = String::new();
    if let Ok(mut socket) = TcpStream::connect(address).await {
        socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
        socket.read_to_string(&mut response).await.unwrap();
    }
    response
}

/// The sum of the samples of a metric that have all of these labels.
pub async fn metric(dc: &Server, name: &str, labels: &[(&str, &str)]) -> Option<f64> {
    let text = http(dc.http_address(), "/metrics").await;
    let samples = text.lines().filter(|line| {
        line.starts_with(&format!("quorate_{name}{{"))
            && labels.iter().all(|(label, value)| line.contains(&format!("{label}=\"{value}\"")))
    });
    samples
        .map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap())
        .reduce(|a, b| a + b)
}

#[track_caller]
pub fn assert_not_applied(result: Result<impl Debug, Error>, reason: Reason) -> Error {
    let error = result.unwrap_err();
    assert_eq!((error.kind(), error.reason()), (ErrorKind::NotApplied, reason), "{error}");
    error
}

/// What became of the writes of a [`Load`].
#[derive(Default)]
pub struct Outcomes {
    pub acknowledged: BTreeSet<String>,
    pub not_applied: BTreeSet<String>,
    pub errors: Vec<Error>,
}

impl Outcomes {
    /// Asserts that a read finds every acknowledged write, and none that was not applied.
    pub async fn check(&self, home: &Server, policy: Policy) {
        let found = BTreeSet::from_iter(keys(home, policy).await);
        let lost: Vec<_> = self.acknowledged.difference(&found).collect();
        assert!(lost.is_empty(), "{} has lost {lost:?}", home.name());
        let phantoms: Vec<_> = self.not_applied.intersection(&found).collect();
        assert!(phantoms.is_empty(), "{} has {phantoms:?}, which were not applied", home.name());
    }
}

/// Writers that each keep writing new keys.
pub struct Load {
    outcomes: Arc<Mutex<Outcomes>>,
    stopping: Arc<AtomicBool>,
    writers: JoinSet<()>,
}

impl Load {
    pub fn start(client: &Client, writers: usize, value_bytes: usize, policy: Policy) -> Self {
        static NEXT_KEY: AtomicUsize = AtomicUsize::new(0);
        let mut load =
            Self { outcomes: Arc::default(), stopping: Arc::default(), writers: JoinSet::new() };
        let value = noise(value_bytes);
        for _ in 0..writers {
            let (client, value, policy) = (client.clone(), value.clone(), policy.clone());
            let (outcomes, stopping) = (Arc::clone(&load.outcomes), Arc::clone(&load.stopping));
            load.writers.spawn(async move {
                while !stopping.load(SeqCst) {
                    let key = format!("load-{}", NEXT_KEY.fetch_add(1, SeqCst));
                    match client.put("kv", &*key, &*value).policy(policy.clone()).await {
                        Ok(_) => drop(outcomes.lock().unwrap().acknowledged.insert(key)),
                        Err(error) => {
                            outcomes.lock().unwrap().note_failure(key, error);
                            tokio::time::sleep(Duration::from_millis(20)).await;
                        }
                    }
                }
            });
        }
        load
    }

    pub async fn wait_for(&self, what: &str, condition: impl Fn(&Outcomes) -> bool) {
        wait_until(what, async || condition(&self.outcomes.lock().unwrap())).await;
    }

    /// Waits until `count` more writes have been acknowledged.
    pub async fn progress(&self, count: usize) {
        let goal = self.outcomes.lock().unwrap().acknowledged.len() + count;
        self.wait_for("writes go on", |outcomes| outcomes.acknowledged.len() >= goal).await;
    }

    /// Lets the writes under way end.
    pub async fn finish(self) -> Outcomes {
        self.stopping.store(true, SeqCst);
        self.writers.join_all().await;
        std::mem::take(&mut self.outcomes.lock().unwrap())
    }

    /// Leaves the writes under way without an outcome.
    pub async fn abandon(mut self) -> Outcomes {
        self.writers.shutdown().await;
        std::mem::take(&mut self.outcomes.lock().unwrap())
    }
}

impl Outcomes {
    fn note_failure(&mut self, key: String, error: Error) {
        if error.kind() != ErrorKind::Unknown {
            self.not_applied.insert(key);
        }
        self.errors.push(error);
    }
}
