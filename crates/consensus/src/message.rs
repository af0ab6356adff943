//! What members say to each other. The order of fields and variants is the peer protocol.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_model::{Catalog, Failure, Micros, Page, ServerId, ShardId, limits};
use quorate_storage::node::{At, Op, Position, Refusal, ShardDigest};
use serde::{Deserialize, Serialize};

use crate::change::{Change, Changed};
use crate::configuration::Configuration;
use crate::history::LogPosition;
use crate::receipt::Claim;
use crate::step::{Ballot, Checkpoint, EntryId, LogEntry, Vote};
use crate::transaction::{Committed, Transaction};

/// Long enough for the link to a frozen peer to go down, so that [`Question::Spread`] need not wait for it.
pub(crate) const SPREAD_PATIENCE: Duration = Duration::from_secs(3);

/// What a member tells its peers with every heartbeat.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MemberState {
    /// Differs at every start.
    pub session: u64,
    /// The leader, if that is this member or one that it reaches.
    pub lead: Option<Ballot>,
    /// The servers that it does not reach, in order.
    pub unreached: Vec<ServerId>,
    pub configuration: Arc<Configuration>,
    /// It remembers all that it has promised.
    pub intact: bool,
    /// It could lead, if it were a voter.
    pub fit: bool,
    /// Its log keeps up with a leader's.
    pub following: bool,
    pub voted: Ballot,
    pub last: EntryId,
    /// The entry up to which it knows its log to be committed.
    pub applied: EntryId,
    /// A bit for each node that holds a snapshot for a reader.
    pub pinned: u64,
    /// Until then, the log is kept for watchers.
    pub history_until: Micros,
}

impl MemberState {
    pub fn reaches(&self, server: ServerId) -> bool {
        self.unreached.binary_search(&server).is_err()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Question {
    Raft(RaftQuestion),
    Nodes(NodeQuestion),
    /// Answered with a [`Verdict`] for each. It is always sent [`Question::Once`].
    Submit(Vec<Work>),
    /// Answered once the receiver knows that all it reaches have this version of the catalog.
    Spread(u32),
    /// For a server that the sender does not reach. It is always sent [`Question::Once`].
    Relay {
        to: ServerId,
        question: Bytes,
        once: bool,
        patience_ms: u64,
    },
    /// A question that must not be acted on twice, for one session of the receiver.
    Once {
        to_session: u64,
        from_session: u64,
        number: u64,
        question: Bytes,
    },
    /// Answered with some of the entries that follow, or with why there are none.
    History(LogPosition),
    /// Answered once the receiver keeps its log for watchers until then.
    Lease(Micros),
}

/// `counts` says that the receiver's answer may count toward a majority.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum RaftQuestion {
    Append {
        vote: Vote,
        after: Option<EntryId>,
        entries: Vec<LogEntry>,
        commit: Option<EntryId>,
        counts: bool,
    },
    Vote {
        vote: Vote,
        last: Option<EntryId>,
        kind: VoteKind,
    },
    Snapshot {
        vote: Vote,
        checkpoint: Checkpoint,
        catalog: Arc<Catalog>,
        counts: bool,
    },
    TakeOver {
        vote: Vote,
        successor: u64,
        last: Option<EntryId>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum VoteKind {
    Pre,
    Real,
    /// The leader itself has asked the candidate to stand.
    Handover,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum RaftAnswer {
    Done,
    Conflict,
    /// The receiver's own vote. To an append, it is a refusal.
    Voted(Vote),
    Ballot {
        vote: Vote,
        granted: bool,
        last: Option<EntryId>,
    },
}

/// `nodes` has a bit for each of the receiver's nodes that is meant.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum NodeQuestion {
    Read {
        node: u8,
        shard: ShardId,
        op: Op,
        at: At,
    },
    /// Stops the nodes at one index, no less than `least`, for a short while. Answers that index.
    Hold {
        id: u64,
        nodes: u64,
        least: u64,
    },
    /// Holds them, pins them there, and lets them go on. Answers the index.
    Pin {
        id: u64,
        nodes: u64,
        least: u64,
        /// Each with the node that is to have it.
        shards: Vec<(ShardId, u8)>,
    },
    Renew(Vec<u64>),
    Release(u64),
    /// Makes a node that is copying its rows start over. It is refused if the copy has ended.
    VoidCopy(u8),
    /// Of a node's shards when it is at an index. It is refused if the node has passed that.
    Digest {
        id: u64,
        node: u8,
        shards: Vec<ShardId>,
        index: u64,
    },
    /// The node's rows were found to be wrong at an index.
    CopyAgain {
        node: u8,
        index: u64,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum NodeAnswer {
    Done,
    Page(Page, Position),
    Index(u64),
    /// With the index from which the node has been whole since it last copied its rows.
    Digests(Vec<ShardDigest>, u64),
}

/// A refusal, with a bit for each node that it is true of.
pub(crate) type NodeReply = Result<NodeAnswer, (Refusal, u64)>;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Submission {
    pub transaction: Transaction,
    pub claim: Option<Claim>,
    pub bytes: u64,
}

impl Submission {
    /// The most that the rows of its answer can take.
    pub fn most_answer_bytes(&self) -> usize {
        let rows = match self.claim {
            Some(Claim { meaning: None, .. }) => usize::MAX,
            _ => self.transaction.most_rows_answered(),
        };
        rows.saturating_mul(limits::RECORD_BYTES.max).min(limits::RESULT_BYTES.max)
    }
}

/// What only the leader can do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Work {
    Transact(Arc<Submission>),
    Change(Change),
    /// An index at or after every request that has been answered.
    ReadIndex,
    /// The log has lost commits, or a node goes on with other rows than it has led to. So watches have
    /// a gap, and it is no longer known when the last row will expire.
    MarkLoss,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Done {
    Transacted(Committed),
    /// With the version of the catalog afterwards.
    Changed(Changed, u32),
    Index(u64),
}

/// A failure that is not applied and for want of a majority means that another leader may do it.
pub(crate) type Verdict = Result<Done, Failure>;
