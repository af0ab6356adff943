//! The disks of one start of one machine, on which its server opens its nodes.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, ready};
use quorate_model::NodeId;
use quorate_storage::engine::MemoryDisk;
use quorate_storage::node::NodeOptions;
use quorate_storage::{LocalNode, Node};
use tokio_util::sync::CancellationToken;

use crate::dice::Dice;
use crate::interceptor::Interceptor;
use crate::runner::Tasks;
use crate::spy::Spy;

pub(crate) struct Bay {
    pub server: String,
    pub nodes: Vec<MemoryDisk>,
    pub dice: Dice,
    pub usual_delay: Duration,
    pub crashed: CancellationToken,
    pub interceptor: Arc<Interceptor>,
    pub spy: Arc<Spy>,
}

impl Bay {
    pub fn runner(&self, disk: &MemoryDisk) -> Tasks {
        Tasks {
            disk: disk.clone(),
            dice: self.dice.clone(),
            usual_delay: self.usual_delay,
            crashed: self.crashed.clone(),
            span: tracing::info_span!("disk", server = self.server),
        }
    }
}

impl quorate_replication::Disks for Bay {
    fn open(&self, id: NodeId) -> BoxFuture<'static, Arc<dyn Node>> {
        let disk = &self.nodes[usize::from(id.index)];
        let options = NodeOptions {
            name: format!("{}/{}", self.server, id.index + 1),
            cache_bytes: self.dice.pick([0, 600, 1 << 16]),
            digest_bytes: self.dice.pick([0, 200, 1 << 16]),
            queue_bytes: 1 << 20,
            nonce: self.dice.number(..),
            on_commit: Box::new(drop),
        };
        let node = LocalNode::open(options, Box::new(disk.clone()), &self.runner(disk));
        Box::pin(ready(self.interceptor.guard(id, node, &self.spy)))
    }

    /// It ends with its machine.
    fn close(&self, _: NodeId) {}
}
