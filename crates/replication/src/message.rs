//! What servers say to each other. The order of fields and variants is the peer protocol.

use bytes::Bytes;
use quorate_model::{Catalog, Failure, Key, Micros, NodeId, ShardId, Timestamp};
use quorate_storage::node::{Incarnation, NodeReport, Op, Reply};
use serde::{Deserialize, Serialize};

use crate::{Moved, TraceId};

/// The version of the encodings in this module and of all that they contain.
pub const PROTOCOL_VERSION: u32 = 2;

/// Each lane has a connection of its own, so that bulk delays no request, and neither a heartbeat.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Control = 0,
    Requests = 1,
    Bulk = 2,
}

impl Lane {
    pub const ALL: [Self; 3] = [Self::Control, Self::Requests, Self::Bulk];
}

/// Goes with every batch of messages. It must be made after them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub clock: Micros,
    /// Of the nodes that have ever been rebuilt.
    pub incarnations: Vec<(NodeId, Incarnation)>,
}

/// Pairs an answer with its question.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    pub request: u64,
    pub part: u16,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// For the nodes whose bits are set. Each answers on its own, so that none waits for another.
    Ask {
        tag: Tag,
        nodes: u64,
        shard: ShardId,
        op: Op,
        trace_id: TraceId,
    },
    Answer {
        tag: Tag,
        node: u8,
        reply: Reply,
    },
    /// For the server itself.
    Call {
        request: u64,
        call: Call,
        trace_id: TraceId,
    },
    Return {
        request: u64,
        result: Result<Return, Failure>,
    },
    /// `sent` is the sender's monotonic time. It means nothing to anyone else.
    Ping {
        nonce: u64,
        sent: Micros,
    },
    Pong {
        nonce: u64,
        sent: Micros,
        report: Box<Report>,
    },
    /// The sender's report has changed.
    Poke,
}

impl Message {
    /// A response goes back on the stream that its question came on.
    pub fn is_response(&self) -> bool {
        matches!(self, Self::Answer { .. } | Self::Return { .. } | Self::Pong { .. })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    /// Record the incarnations in the header durably.
    RecordIncarnations,
    Catalog,
    /// Have a node copy what it lacks from a source, for a while, starting at a key.
    Pull {
        node: u8,
        source: NodeId,
        shard: ShardId,
        from: Key,
    },
    ChangeNode {
        node: u8,
        action: NodeAction,
    },
    Details,
    Consensus(Bytes),
    /// The node has been found to lack rows in this incarnation.
    Rebuild {
        node: u8,
        incarnation: Incarnation,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Return {
    Done,
    Catalog(Catalog),
    /// With the key at which to go on, if there is more.
    Pulled(Moved, Option<Key>),
    Details(Box<Details>),
    Consensus(Bytes),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeAction {
    Disable,
    Enable,
    AcceptLoss,
}

/// What requests need to know of a peer. It comes with every heartbeat.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// As the machine reads it, right or wrong.
    pub wall: Micros,
    /// It has seen its wall clock jump, or a majority disagree with it.
    pub wall_jumped: bool,
    /// It still answers, but is about to stop.
    pub leaving: bool,
    /// In its ledger.
    pub catalog_version: u32,
    pub catalog_in_use: u32,
    pub ledger_full: bool,
    pub nodes: Vec<NodeReport>,
    /// A bit for each node.
    pub disabled: u64,
    /// The same, for those whose disks hang.
    pub stalled: u64,
    /// See [`Consensus::state`](crate::Consensus::state). Empty until consensus has started.
    pub consensus: Bytes,
}

/// What only people need to know of a server. It comes on request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Details {
    pub report: Report,
    /// What is wrong with its clock, its ledger or its part in consensus.
    pub problems: Vec<String>,
    /// By server: the round trip in microseconds, if the link is up.
    pub links: Vec<Option<u64>>,
    /// The bytes of hints that it keeps for each node.
    pub hints: Vec<(NodeId, u64)>,
    /// By node: what its rebuild waits for.
    pub rebuild_notes: Vec<String>,
    /// The shards that it has looked after.
    pub shards: Vec<(ShardId, ShardHealth)>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ShardHealth {
    pub checked_at: Micros,
    pub agreed_at: Option<Micros>,
    pub purged_to: Timestamp,
    pub purge_due_since: Option<Micros>,
    pub absent: Vec<NodeId>,
}
