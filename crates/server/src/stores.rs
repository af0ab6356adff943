//! Opening and closing a server's stores, each with its share of the memory.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use quorate_model::NodeId;
use quorate_replication::Disks;
use quorate_storage::node::NodeOptions;
use quorate_storage::{Ledger, LocalNode, Node, Threads};

use crate::config::Config;
use crate::directory::Directory;
use crate::formation::ClusterId;
use crate::service::Frontend;
use crate::{Error, random};

/// The rest of the memory budget is for requests under way, here and at the peers, for the newest
/// tables' filters, and for what the allocator holds back.
const LEDGER_DIVISOR: usize = 16;
const ENGINES_DIVISOR: usize = 4;
const CACHES_DIVISOR: usize = 8;
const DIGESTS_DIVISOR: usize = 32;
const QUEUE_DIVISOR: usize = 4;

pub struct Stores {
    pub frontend: Arc<Frontend>,
    pub directory: Arc<Directory>,
    pub cluster: ClusterId,
    /// It is read again for each node, since it may list the directory of one that has been added.
    pub config_file: Option<PathBuf>,
    pub threads: Threads,
    pub nodes: Mutex<BTreeMap<NodeId, Arc<LocalNode>>>,
}

impl Stores {
    pub fn open_ledger(&self) -> Result<Ledger, Error> {
        let (network, files) = (&self.frontend.network, self.frontend.descriptors.table_files);
        let shares = (files, network.config.memory_bytes / LEDGER_DIVISOR);
        let place = (&network.seat(), &Default::default());
        let (name, _, disk) = self.directory.disk(place, None, self.cluster, shares);
        Ledger::open(&name, disk, &self.threads)
            .map_err(|error| Error::Broken(format!("{name}: {error}")))
    }

    /// It replays a journal, which takes a while.
    fn open_node(&self, node: NodeId) -> Arc<dyn Node> {
        let Frontend { network, descriptors, meters, .. } = &*self.frontend;
        let (seat, budget) = (network.seat(), network.config.memory_bytes);
        let latest = self.config_file.as_deref().and_then(|path| Config::load(path).ok());
        let site = latest.as_ref().unwrap_or(&network.config).site(seat.name());
        let share = |divisor| budget / divisor / seat.layout.nodes(seat.id).count().max(1);
        let shares = (descriptors.table_files, share(ENGINES_DIVISOR));
        let (name, path, disk) =
            self.directory.disk((&seat, &site), Some(node), self.cluster, shares);

        let (meters, index) = (Arc::clone(meters), usize::from(node.index));
        meters.nodes[index].directory.get_or_init(|| path);
        let options = NodeOptions {
            name,
            cache_bytes: share(CACHES_DIVISOR),
            digest_bytes: share(DIGESTS_DIVISOR),
            queue_bytes: budget / QUEUE_DIVISOR,
            nonce: random(),
            on_commit: Box::new(move |took| meters.nodes[index].syncs.observe(took)),
        };
        let opened = Arc::new(LocalNode::open(options, disk, &self.threads));
        self.nodes.lock().insert(node, Arc::clone(&opened));
        opened
    }

    pub fn close_nodes(&self) {
        std::mem::take(&mut *self.nodes.lock()).values().for_each(|node| node.close());
    }
}

/// The server must not keep alive what keeps it alive.
pub struct WeakStores(pub std::sync::Weak<Stores>);

impl Disks for WeakStores {
    fn open(&self, node: NodeId) -> BoxFuture<'static, Arc<dyn Node>> {
        let stores = self.0.upgrade();
        Box::pin(async move {
            let Some(stores) = stores else { return std::future::pending().await };
            let opened = tokio::task::spawn_blocking(move || stores.open_node(node)).await;
            opened.unwrap_or_else(|why| std::panic::resume_unwind(why.into_panic()))
        })
    }

    fn close(&self, node: NodeId) {
        let closed = self.0.upgrade().and_then(|stores| stores.nodes.lock().remove(&node));
        closed.inspect(|node| node.close());
    }
}
