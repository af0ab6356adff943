//! Quorate, through its SDK and through plain unary gRPC.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use quorate_client::{Client, Mutation, Policy};
use quorate_tests::{Builder, Cluster, Server};
use quorate_wire::v1::{self, store_client::StoreClient, value::Kind};
use tonic::transport::Channel;

use crate::data;
use crate::load::{Answer, Driver, Load, Measure, measure};

/// Each is a relation that is named after its guarantee.
pub const GUARANTEES: [&str; 3] = ["tunable", "linearizable", "serializable"];
const FILL_ROWS: u64 = 2000;

/// Three data centres of one node, with the default settings.
pub fn builder(guarantees: &[&str], more: &str) -> Builder {
    guarantees.iter().fold(Cluster::builder(), |builder, name| {
        builder.relation(&format!("name = '{name}'\nguarantee = '{name}'\nkey = ['key:string']\nvalue = ['value:string']\n{more}"))
    })
}

/// Writes the keys with the given numbers to every copy. Gives the longest that a batch took.
pub async fn fill(client: &Client, relation: &str, numbers: std::ops::Range<u64>) -> Duration {
    let batches = futures::stream::iter(numbers.clone().step_by(FILL_ROWS as usize));
    let write = |first: u64| async move {
        let began = Instant::now();
        let keys = (first..numbers.end.min(first + FILL_ROWS)).map(data::key);
        let rows = keys.map(|key| Mutation::put(key.as_str(), data::value(&key, 0)));
        client
            .write(relation, rows)
            .policy((relation == "tunable").then_some(Policy::ALL))
            .await
            .expect("the fill works");
        began.elapsed()
    };
    batches.map(write).buffer_unordered(4).fold(Duration::ZERO, async |a, b| a.max(b)).await
}

pub fn cpu_time(cluster: &Cluster) -> Duration {
    cluster.servers().iter().filter(|dc| dc.is_running()).map(|dc| dc.cpu_time()).sum()
}

/// A cluster with its keys written, and the SDK at its first data centre.
pub struct Filled {
    pub cluster: Cluster,
    pub sdk: Arc<Sdk>,
    /// The servers that have joined it since.
    pub added: Vec<Server>,
}

impl Filled {
    pub async fn start(builder: Builder, keys: u64) -> Self {
        let cluster = builder.start().await;
        let sdk = Sdk::new(cluster.client(), "tunable");
        fill(&sdk.client, sdk.relation, 0..keys).await;
        Self { cluster, sdk, added: Vec::new() }
    }

    fn cpu_time(&self) -> Duration {
        cpu_time(&self.cluster) + self.added.iter().map(Server::cpu_time).sum()
    }

    /// Waits for this cluster's compactions first, so that they slow no other cluster's run.
    pub async fn when_quiet<T>(&self, run: impl Future<Output = T>) -> T {
        const GLANCE: Duration = Duration::from_millis(300);
        for _ in 0..200 {
            let before = self.cpu_time();
            tokio::time::sleep(GLANCE).await;
            if self.cpu_time() - before < GLANCE / 3 {
                break;
            }
        }
        run.await
    }

    pub async fn measure(&self, load: Load) -> Measure {
        measure(&self.sdk, load, || self.cpu_time()).await
    }
}

pub struct Sdk {
    pub client: Client,
    pub relation: &'static str,
    pub policy: Option<Policy>,
}

impl Sdk {
    pub fn new(client: Client, relation: &'static str) -> Arc<Self> {
        Arc::new(Self { client, relation, policy: None })
    }
}

impl Driver for Sdk {
    async fn put(&self, _: usize, key: String, value: String) -> Answer<()> {
        self.client
            .put(self.relation, key, value)
            .policy(self.policy.clone())
            .await
            .map(drop)
            .map_err(|why| why.to_string())
    }

    async fn get(&self, _: usize, key: String) -> Answer<()> {
        let row = self
            .client
            .get(self.relation, key.as_str())
            .policy(self.policy.clone())
            .await
            .map_err(|why| why.to_string())?;
        data::check(&key, row.as_ref().and_then(|row| row.value[0].as_str()).map(str::as_bytes));
        Ok(())
    }
}

/// A generated client with its default settings.
pub struct Unary(pub StoreClient<Channel>);

fn text(text: String) -> Vec<v1::Value> {
    vec![v1::Value { kind: Some(Kind::StringValue(text)) }]
}

impl Driver for Unary {
    async fn put(&self, _: usize, key: String, value: String) -> Answer<()> {
        let mutations =
            vec![v1::Mutation { key: text(key), value: text(value), ..Default::default() }];
        let request =
            v1::WriteRequest { relation: "tunable".into(), mutations, ..Default::default() };
        self.0.clone().write(request).await.map(drop).map_err(|why| why.to_string())
    }

    async fn get(&self, _: usize, key: String) -> Answer<()> {
        let request = v1::ReadRequest {
            relation: "tunable".into(),
            keys: vec![v1::Key { columns: text(key.clone()) }],
            ..Default::default()
        };
        let rows =
            self.0.clone().read(request).await.map_err(|why| why.to_string())?.into_inner().rows;
        let value = rows.first().and_then(|row| match &row.value[0].kind {
            Some(Kind::StringValue(value)) => Some(value.as_bytes()),
            _ => None,
        });
        data::check(&key, value);
        Ok(())
    }
}
