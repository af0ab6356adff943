//! Three etcd members, and the few fields of etcd's API that the benchmark needs.

use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use prost::Message;
use quorate_tests::{Port, Process, eventually};
use tempfile::TempDir;
use tonic::transport::Channel;
use tonic_prost::ProstCodec;

use crate::data::{self, KEYS};
use crate::load::{Answer, Driver, Load, Measure, measure};

pub mod watch;

/// The most operations that etcd allows in a transaction by default.
const FILL_ROWS: u64 = 128;

#[derive(Clone, Message)]
struct PutRequest {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
}

/// It is linearizable unless it says otherwise.
#[derive(Clone, Message)]
struct RangeRequest {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    range_end: String,
    #[prost(int64, tag = "3")]
    limit: i64,
}

#[derive(Clone, Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    pairs: Vec<Pair>,
    #[prost(bool, tag = "3")]
    more: bool,
}

#[derive(Clone, Message)]
struct Pair {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(bytes = "vec", tag = "5")]
    value: Vec<u8>,
}

#[derive(Clone, Message)]
struct TxnRequest {
    #[prost(message, repeated, tag = "2")]
    success: Vec<Operation>,
}

#[derive(Clone, Message)]
struct Operation {
    #[prost(message, optional, tag = "2")]
    put: Option<PutRequest>,
}

#[derive(Clone, Message)]
struct StatusResponse {
    #[prost(message, optional, tag = "1")]
    header: Option<Header>,
    #[prost(string, tag = "2")]
    version: String,
    #[prost(uint64, tag = "4")]
    leader: u64,
}

#[derive(Clone, Message)]
struct Header {
    #[prost(uint64, tag = "2")]
    member: u64,
}

async fn call<Response: Message + Default + 'static>(
    channel: &Channel,
    method: &'static str,
    request: impl Message + 'static,
) -> Answer<Response> {
    let mut grpc = tonic::client::Grpc::new(channel.clone()).max_decoding_message_size(usize::MAX);
    grpc.ready().await.map_err(|why| why.to_string())?;
    let path = tonic::codegen::http::uri::PathAndQuery::from_static(method);
    let response = grpc.unary(tonic::Request::new(request), path, ProstCodec::default()).await;
    response.map(tonic::Response::into_inner).map_err(|why| why.to_string())
}

pub struct Etcd {
    pub version: String,
    /// The leader first.
    members: Vec<Member>,
    _directory: TempDir,
}

struct Member {
    process: Option<Process>,
    client: Port,
    _peer: Port,
}

impl Member {
    fn connect(&self) -> Channel {
        Channel::from_shared(format!("http://{}", self.client.address()))
            .expect("the address is sound")
            .connect_lazy()
    }

    async fn status(&self) -> StatusResponse {
        eventually("etcd has a leader", async || {
            let status: StatusResponse =
                call(&self.connect(), "/etcdserverpb.Maintenance/Status", ()).await?;
            if status.leader == 0 { Err("no leader".to_owned()) } else { Ok(status) }
        })
        .await
    }
}

impl Etcd {
    /// The program is the one that `ETCD` names. It syncs, as it does by default.
    pub async fn start() -> Self {
        let directory =
            TempDir::with_prefix("quorate-etcd-").expect("there is a temporary directory");
        let ports: Vec<_> = (0..3).map(|_| (Port::reserve(), Port::reserve())).collect();
        let url = |port: &Port| format!("http://{}", port.address());
        let cluster: Vec<String> = ports
            .iter()
            .enumerate()
            .map(|(index, (_, peer))| format!("m{index}={}", url(peer)))
            .collect();
        let member = |(index, (client, peer)): (usize, (Port, Port))| {
            let (name, mut command) = (
                format!("m{index}"),
                Command::new(std::env::var_os("ETCD").unwrap_or_else(|| "etcd".into())),
            );
            command.env_remove("ETCD").current_dir(directory.path()).args([
                "--name",
                &name,
                "--data-dir",
                &name,
            ]);
            command.args([
                "--listen-client-urls",
                &url(&client),
                "--advertise-client-urls",
                &url(&client),
            ]);
            command.args([
                "--listen-peer-urls",
                &url(&peer),
                "--initial-advertise-peer-urls",
                &url(&peer),
            ]);
            command.args([
                "--initial-cluster",
                &cluster.join(","),
                "--quota-backend-bytes",
                "8000000000",
            ]);
            command.args(["--logger", "zap", "--log-level", "error"]);
            Member {
                process: Some(Process::spawn(command, &directory.path().join(name + ".log"))),
                client,
                _peer: peer,
            }
        };
        let members = ports.into_iter().enumerate().map(member).collect();
        let mut etcd = Self { version: String::new(), members, _directory: directory };
        etcd.find_leader().await;
        etcd
    }

    async fn find_leader(&mut self) {
        for index in 0..self.members.len() {
            let status = self.members[index].status().await;
            if status.header.is_some_and(|header| header.member == status.leader) {
                self.members.swap(0, index);
            }
            self.version = status.version;
        }
    }

    pub async fn fill(&self) {
        let channel = &self.members[0].connect();
        let write = |first: u64| async move {
            let keys = (first..KEYS.min(first + FILL_ROWS)).map(data::key);
            let success = keys
                .map(|key| Operation { put: Some(PutRequest { value: data::value(&key, 0), key }) })
                .collect();
            call::<()>(channel, "/etcdserverpb.KV/Txn", TxnRequest { success })
                .await
                .expect("the fill works");
        };
        futures::stream::iter((0..KEYS).step_by(FILL_ROWS as usize))
            .for_each_concurrent(8, write)
            .await;
    }

    pub fn kill_leader(&mut self) {
        self.members[0].process = None;
    }

    /// So many connections to each of the members at these places, where 0 is the leader.
    pub fn connections(&self, members: std::ops::Range<usize>, each: usize) -> Arc<Connections> {
        Arc::new(Connections(
            (0..each)
                .flat_map(|_| self.members[members.clone()].iter().map(Member::connect))
                .collect(),
        ))
    }

    pub async fn measure(&self, connections: &Arc<Connections>, load: Load) -> Measure {
        measure(connections, load, || {
            self.members.iter().flat_map(|member| &member.process).map(Process::cpu_time).sum()
        })
        .await
    }

    /// Tries the leader alone and all members, with few connections and more, and keeps the fastest.
    pub async fn best_connections(&mut self, load: Load) -> (Arc<Connections>, String) {
        self.find_leader().await;
        let mut best = None;
        for (members, each, name) in [
            (0..1, 1, "1 to the leader"),
            (0..1, 4, "4 to the leader"),
            (0..3, 1, "1 to each member"),
        ] {
            let connections = self.connections(members, each);
            let rate = self
                .measure(&connections, Load { duration: Duration::from_secs(1), ..load })
                .await
                .per_second;
            if best.as_ref().is_none_or(|(_, _, fastest)| rate > *fastest) {
                best = Some((connections, name.to_owned(), rate));
            }
        }
        best.map(|(connections, name, _)| (connections, name)).expect("some set-up was tried")
    }

    /// Reads and checks every key, in order, and gives their count.
    pub async fn scan(&self, page_rows: i64) -> u64 {
        let (channel, mut key, mut rows) = (self.members[0].connect(), "\0".to_owned(), 0);
        loop {
            let request = RangeRequest { key, range_end: "\0".into(), limit: page_rows };
            let page: RangeResponse =
                call(&channel, "/etcdserverpb.KV/Range", request).await.expect("the scan works");
            page.pairs.iter().for_each(|pair| data::check(&pair.key, Some(&pair.value)));
            rows += page.pairs.len() as u64;
            match page.pairs.last().filter(|_| page.more) {
                Some(last) => key = format!("{}\0", last.key),
                None => return rows,
            }
        }
    }
}

pub struct Connections(Vec<Channel>);

impl Driver for Connections {
    async fn put(&self, lane: usize, key: String, value: String) -> Answer<()> {
        call(&self.0[lane % self.0.len()], "/etcdserverpb.KV/Put", PutRequest { key, value }).await
    }

    async fn get(&self, lane: usize, key: String) -> Answer<()> {
        let request = RangeRequest { key: key.clone(), ..Default::default() };
        let found: RangeResponse =
            call(&self.0[lane % self.0.len()], "/etcdserverpb.KV/Range", request).await?;
        data::check(&key, found.pairs.first().map(|pair| &pair.value[..]));
        Ok(())
    }
}
