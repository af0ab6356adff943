//! The cluster as the home sees it.

use std::fmt;
use std::time::{Duration, SystemTime};

use quorate_wire::v1;

use crate::row::from_micros;
use crate::transport::Repeat;
use crate::{Client, Reason, Result, ServerStatus};

impl Client {
    /// The cluster as the home sees it. It answers even before the cluster has formed.
    pub async fn status(&self) -> Result<Status> {
        let deadline = self.deadline(None);
        let status = self.unary(Repeat::Read, deadline, |home| {
            let (mut admin, request) = (home.admin(), home.request(v1::StatusRequest {}, deadline));
            async move { admin.status(request).await }
        });
        let status = match status.await {
            Err(error) if error.reason() == Reason::NotReady => {
                self.0.transport.homes.status_of_unready(deadline).await.ok_or(error)?
            }
            answer => answer?,
        };
        let dcs: Vec<_> = status.dcs.into_iter().map(DataCentreStatus::from_wire).collect();
        let servers = match status.servers.is_empty() {
            true => dcs.iter().map(ServerStatus::of_dc).collect(),
            false => status.servers.into_iter().map(ServerStatus::from_wire).collect(),
        };
        Ok(Status {
            server: server_or_dc(status.server, &status.home),
            leader_server: given(server_or_dc(status.leader_server, &status.leader)),
            cluster_id: given(status.cluster_id),
            home: status.home,
            version: status.version,
            waiting_for: status.waiting_for,
            leader: given(status.leader),
            dcs,
            servers,
            relations: status.relations.into_iter().map(RelationStatus::from_wire).collect(),
        })
    }
}

pub(crate) fn given(text: String) -> Option<String> {
    (!text.is_empty()).then_some(text)
}

/// A release without servers names none, and each of its data centres is one.
pub(crate) fn server_or_dc(server: String, dc: &str) -> String {
    given(server).unwrap_or_else(|| dc.to_owned())
}

/// The state of a cluster.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Status {
    /// `None` until the cluster has formed.
    pub cluster_id: Option<String>,
    /// The data centre of the server that answered.
    pub home: String,
    /// The server that answered.
    pub server: String,
    /// The home's release.
    pub version: String,
    /// Empty when the home reaches every server, and every enabled node is ready or only full.
    pub waiting_for: Vec<String>,
    /// The data centre of [`Self::leader_server`].
    pub leader: Option<String>,
    /// The server that orders transactions and changes to the catalog, if one is known.
    pub leader_server: Option<String>,
    /// Every data centre.
    pub dcs: Vec<DataCentreStatus>,
    /// Every server.
    pub servers: Vec<ServerStatus>,
    /// Every relation.
    pub relations: Vec<RelationStatus>,
}

/// A data centre's servers, taken together. It is reachable if any of them is.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct DataCentreStatus {
    /// Its name.
    pub name: String,
    /// Of its first server that is up, or else of its first.
    pub address: String,
    /// If not, its nodes' figures are as the home last heard them, and it shows no hints or links.
    pub reachable: bool,
    /// From the home, if it is reachable.
    pub round_trip: Option<Duration>,
    /// Why it is unreachable, or what is wrong with its clock or its own store.
    pub problem: Option<String>,
    /// How far its wall clock is ahead of the home's, in microseconds, if it is reachable.
    pub clock_offset_us: Option<i64>,
    /// The hints that it keeps for others.
    pub hint_bytes: u64,
    /// Its nodes.
    pub nodes: Vec<NodeStatus>,
    /// Its own links to the other data centres.
    pub links: Vec<LinkStatus>,
}

impl DataCentreStatus {
    fn from_wire(dc: v1::DataCentreStatus) -> Self {
        let links = dc.links.into_iter().map(|link| LinkStatus {
            to: link.to,
            up: link.up,
            round_trip: link.round_trip_us.map(Duration::from_micros),
        });
        let nodes =
            dc.nodes.into_iter().map(|node| NodeStatus::from_wire(node, &dc.name)).collect();
        Self {
            name: dc.name,
            address: dc.address,
            reachable: dc.reachable,
            round_trip: dc.round_trip_us.map(Duration::from_micros),
            problem: given(dc.problem),
            clock_offset_us: dc.clock_offset_us,
            hint_bytes: dc.hint_bytes,
            nodes,
            links: links.collect(),
        }
    }
}

/// A link from one data centre to another.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LinkStatus {
    /// The other data centre.
    pub to: String,
    /// Whether it answers.
    pub up: bool,
    /// How long it takes to, if it does.
    pub round_trip: Option<Duration>,
}

/// What a node can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum NodeState {
    /// It serves reads and writes.
    Ready,
    /// An operator took it out of service.
    Disabled,
    /// It was found empty, damaged or rolled back, and answers only for what it has copied again.
    Rebuilding,
    /// Its disk gives errors.
    Failed,
    /// Its disk is full. It serves reads.
    Full,
    /// Its server does not answer.
    Unreachable,
    /// A state that this release does not know.
    Other,
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ready => "ready",
            Self::Disabled => "disabled",
            Self::Rebuilding => "rebuilding",
            Self::Failed => "failed",
            Self::Full => "full",
            Self::Unreachable => "unreachable",
            Self::Other => "other",
        })
    }
}

/// The state of a node.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its server.
    pub server: String,
    /// From 1, at each server.
    pub number: u32,
    /// What it can do.
    pub state: NodeState,
    /// Why it failed, or what its rebuild waits for.
    pub note: Option<String>,
    /// The size of its directory.
    pub disk_bytes: u64,
    /// The rows and tombstones that it holds. It may count up from zero for a while after a start.
    pub records: u64,
    /// The hints that wait for it, at all the servers that the home reaches.
    pub hint_bytes: u64,
    /// While it rebuilds, the fragments that are ready again.
    pub fragments_rebuilt: u32,
    /// While it rebuilds, all the fragments that it holds.
    pub fragments_to_rebuild: u32,
    /// It was rebuilt while other copies of its fragments were lost too, so writes may be missing.
    pub possible_loss: bool,
}

impl NodeStatus {
    fn from_wire(node: v1::NodeStatus, dc: &str) -> Self {
        Self {
            number: node.number,
            state: match node.state() {
                v1::NodeState::Ready => NodeState::Ready,
                v1::NodeState::Disabled => NodeState::Disabled,
                v1::NodeState::Rebuilding => NodeState::Rebuilding,
                v1::NodeState::Failed => NodeState::Failed,
                v1::NodeState::Full => NodeState::Full,
                v1::NodeState::Unreachable => NodeState::Unreachable,
                v1::NodeState::Unspecified => NodeState::Other,
            },
            server: server_or_dc(node.server, dc),
            note: given(node.note),
            disk_bytes: node.disk_bytes,
            records: node.records,
            hint_bytes: node.hint_bytes,
            fragments_rebuilt: node.fragments_rebuilt,
            fragments_to_rebuild: node.fragments_to_rebuild,
            possible_loss: node.possible_loss,
        }
    }
}

/// How far a relation has healed.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RelationStatus {
    /// Its name.
    pub name: String,
    /// All its copies held everything that any of them held at this time.
    pub agreed_at: Option<SystemTime>,
    /// The tombstones up to this time are gone.
    pub purged_to: Option<SystemTime>,
    /// Since when tombstones have been due for purging.
    pub purge_due_since: Option<SystemTime>,
    /// The nodes, such as `eu/2`, whose absence holds the purge back.
    pub purge_held_by: Vec<String>,
    /// The policies that the home can meet now for every fragment.
    pub policies_met: Vec<String>,
    /// The rows of one copy, with the tombstones that have not been purged. It is some seconds old.
    pub records: Option<u64>,
    /// Their size before compression.
    pub bytes: Option<u64>,
    /// At all the servers that answered.
    pub reads_per_second: u64,
    /// The same, for writes and transactions.
    pub writes_per_second: u64,
}

impl RelationStatus {
    fn from_wire(relation: v1::RelationStatus) -> Self {
        Self {
            name: relation.name,
            agreed_at: from_micros(relation.agreed_at_us),
            purged_to: from_micros(relation.purged_to_us),
            purge_due_since: from_micros(relation.purge_due_since_us),
            purge_held_by: relation.purge_held_by,
            policies_met: relation.policies_met,
            records: relation.records,
            bytes: relation.bytes,
            reads_per_second: relation.reads_per_second,
            writes_per_second: relation.writes_per_second,
        }
    }
}
