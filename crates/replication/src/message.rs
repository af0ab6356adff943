//! What servers say to each other. The order of fields and variants is the peer protocol.
//!
//! A later release may add variants at the end of an enum, and fields at the end of a message. An
//! earlier one skips what it does not know, and keeps the link.

use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use quorate_model::{
    Catalog, Failure, Key, Micros, NodeId, RelationId, ServerId, ShardAt, ShardId, Timestamp,
};
use quorate_storage::node::{Incarnation, NodeReport, Op, Reply};
use serde::{Deserialize, Serialize};

use crate::pending::unexpected;
use crate::{Moved, TraceId};

/// The versions of the encodings in this module, and of all that they contain, that this release
/// speaks. Two peers use the greatest that both do.
pub const PROTOCOL_VERSIONS: RangeInclusive<u32> = 2..=2;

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
    /// Of the nodes that have ever been rebuilt. A stream that keeps its order may leave out what it
    /// has carried before.
    pub incarnations: Arc<[(NodeId, Incarnation)]>,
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
        shard: ShardAt,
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
    /// An [`Ask`](Self::Ask) for several servers of the receiver's data centre, which passes it on.
    Relay {
        tag: Tag,
        targets: Vec<(ServerId, u64)>,
        shard: ShardAt,
        op: Op,
        trace_id: TraceId,
    },
    /// The answers go straight to `asker`.
    Relayed {
        asker: ServerId,
        tag: Tag,
        nodes: u64,
        shard: ShardAt,
        op: Op,
        trace_id: TraceId,
    },
    /// The asker must send it to `target` itself.
    NotRelayed {
        tag: Tag,
        target: ServerId,
    },
}

/// How a [`Message`] begins, if someone waits for what follows from it.
#[derive(Deserialize)]
enum Head {
    Ask,
    Answer,
    Call { request: u64 },
    Return { request: u64 },
}

impl Message {
    /// `None` for a kind that this release does not know. An unknown call or return becomes one that
    /// fails, so that nobody waits for it.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        use quorate_storage::decode;

        decode(bytes).ok().or_else(|| match decode(bytes).ok()? {
            Head::Call { request } => {
                Some(Self::Call { request, call: Call::Unknown, trace_id: TraceId::default() })
            }
            Head::Return { request } => Some(Self::Return { request, result: Err(unexpected()) }),
            Head::Ask | Head::Answer => None,
        })
    }

    /// A response goes back on the stream that its question came on.
    pub fn is_response(&self) -> bool {
        matches!(
            self,
            Self::Answer { .. } | Self::Return { .. } | Self::Pong { .. } | Self::NotRelayed { .. }
        )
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
        shard: ShardAt,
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
    /// Never sent. It stands for a call of a later release.
    Unknown,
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
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
    /// The greatest feature level of the catalog that it can read.
    pub latest_level: u32,
    /// It knows of the servers whose ids are below this.
    pub servers_known: u16,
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
    pub release: String,
    /// Of the relations that its own clients have used lately.
    pub traffic: Vec<(RelationId, Traffic)>,
    /// By node: how much more its disk can take.
    pub spare_bytes: Vec<Option<u64>>,
    /// What it knows of the moves that it has a part in.
    pub moves: Vec<(ShardAt, MoveNote)>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MoveNote {
    pub copied_bytes: u64,
    /// Empty unless something holds it up.
    pub waits_for: String,
}

/// Requests in a second.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub reads: u64,
    pub writes: u64,
}

/// What the fullest copy holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Size {
    /// Rows, and tombstones that have not been purged.
    pub records: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ShardHealth {
    pub checked_at: Micros,
    pub agreed_at: Option<Micros>,
    pub purged_to: Timestamp,
    pub purge_due_since: Option<Micros>,
    pub absent: Vec<NodeId>,
    pub size: Option<Size>,
}

#[cfg(test)]
mod tests {
    use quorate_storage::encode;

    use super::*;

    #[test]
    fn what_a_later_release_adds_is_skipped_or_refused() {
        let (call, return_, request, later_variant) = (2_u8, 3_u8, 77_u64, 99_u8);
        assert!(Message::decode(&encode(&(later_variant, "anything"))).is_none());
        assert!(matches!(Message::decode(&encode(&(Message::Poke, "more"))), Some(Message::Poke)));
        assert!(matches!(
            Message::decode(&encode(&(call, request, later_variant))),
            Some(Message::Call { request: 77, call: Call::Unknown, .. })
        ));
        assert!(matches!(
            Message::decode(&encode(&(return_, request, 0_u8, later_variant))),
            Some(Message::Return { request: 77, result: Err(_) })
        ));
    }
}
