//! openraft's own tests of a log store and a state machine.

use futures::future::{BoxFuture, ready};
use std::sync::Arc;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use quorate_model::{Catalog, Layout, Micros, NodeId, ServerId};
use quorate_replication::message::{Lane, Message};
use quorate_replication::{Disks, Parts, Peers, Server, Settings, Signal, Start, Time};
use quorate_storage::engine::MemoryDisk;
use quorate_storage::node::NodeOptions;
use quorate_storage::{Ledger, LocalNode, Node, Threads};

use super::log::Inner;
use super::runtime::Runtime;
use super::types::Types;
use super::{Log, Machine, Store};

/// A server's surroundings, in which nothing happens.
pub(super) struct Still;

impl Time for Still {
    fn wall(&self) -> Micros {
        Micros(1)
    }
}

impl Peers for Still {
    fn send(&self, _: ServerId, _: Lane, _: Message) {}

    fn backlog_bytes(&self, _: ServerId, _: Lane) -> usize {
        0
    }

    fn queued_bytes(&self, _: ServerId, _: Lane) -> usize {
        0
    }

    fn reconnect(&self, _: ServerId) {}
}

struct OneNode(Arc<dyn Node>);

impl Disks for OneNode {
    fn open(&self, _: NodeId) -> BoxFuture<'static, Arc<dyn Node>> {
        Box::pin(ready(Arc::clone(&self.0)))
    }

    fn close(&self, _: NodeId) {}
}

impl StoreBuilder<Types, Store, Machine> for Still {
    async fn build(&self) -> Result<((), Store, Machine), StorageError<Types>> {
        let (threads, disk) = (Threads::default(), || Box::new(MemoryDisk::default()));
        let options = NodeOptions {
            name: "a/1".into(),
            cache_bytes: 0,
            digest_bytes: 1 << 16,
            queue_bytes: 1 << 20,
            nonce: 1,
            on_commit: Box::new(drop),
        };
        let parts = Parts {
            id: ServerId(0),
            layout: Layout::new([("a", 1)]).unwrap(),
            first_catalog: Catalog::default(),
            settings: Settings::default(),
            time: Arc::new(Still),
            peers: Arc::new(Still),
            disks: Arc::new(OneNode(Arc::new(LocalNode::open(options, disk(), &threads)))),
            ledger: Ledger::open("a", disk(), &threads).unwrap(),
            start: Start { founding: true, ..Start::default() },
            nonce: 1,
        };
        let server = Server::start(parts).await.unwrap();
        server.stop();
        let log = Log::new(&server, Inner::default(), &Signal::default());
        Ok(((), Store(Arc::clone(&log)), Machine(log)))
    }
}

#[tokio::test]
async fn the_log_passes_openrafts_storage_suite() {
    Runtime::scope(1, Box::pin(Suite::test_all(Still))).await.unwrap();
}
