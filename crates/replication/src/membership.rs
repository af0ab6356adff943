//! The servers of the cluster, and which of them this one is.

use quorate_model::voters::{self, Voters};
use quorate_model::{Catalog, DcId, Failure, Layout, NodeId, Reason, ServerId};
use quorate_storage::node::Refusal;

pub struct Membership {
    id: ServerId,
    layout: Layout,
    first_voters: Voters,
}

impl Membership {
    pub(crate) fn new(id: ServerId, layout: Layout, first_catalog: &Catalog) -> Self {
        // Before feature level 2, every server of a new cluster voted.
        let first_voters =
            first_catalog.layout().map_or_else(|| layout.servers().collect(), voters::first);
        Self { id, layout, first_voters }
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

    /// Those with which the Raft log began.
    pub fn first_voters(&self) -> &Voters {
        &self.first_voters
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
