//! The servers of the cluster, and which of them this one is.

use quorate_model::{DcId, Failure, Layout, NodeId, Reason, ServerId};
use quorate_storage::node::Refusal;

pub struct Membership {
    id: ServerId,
    layout: Layout,
}

impl Membership {
    pub(crate) fn new(id: ServerId, layout: Layout) -> Self {
        Self { id, layout }
    }

    pub fn id(&self) -> ServerId {
        self.id
    }

    /// This server's data centre.
    pub fn home(&self) -> DcId {
        self.layout.dc_of(self.id)
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The other servers.
    pub fn others(&self) -> impl Iterator<Item = ServerId> + use<> {
        let id = self.id;
        self.layout.servers().filter(move |&server| server != id)
    }

    pub fn own_nodes(&self) -> impl ExactSizeIterator<Item = NodeId> + use<> {
        self.layout.nodes(self.id)
    }

    pub fn node_failure(&self, node: NodeId, why: Refusal) -> Failure {
        Failure::new(Reason::TooFewCopies, format!("{}: {why}", self.layout.node_name(node)))
    }
}
