//! The catalog and serializable relations, ordered by Raft among the data centres.
//!
//! - `raft` keeps the log and elects the leader. It is the only code that names openraft.
//! - `leader` evaluates transactions and changes to the catalog in log order, and logs their effects.
//! - `nodes` feeds the committed log to this data centre's nodes, and reads from any replica.
//! - `home` takes a client's request to the leader, and reads at the index that the leader gives.
//!
//! Rows are no part of Raft's state machine, so nothing in Raft ever waits for a node. Like the data
//! centre that it runs in, it uses only tokio's time and relies on no order or delivery of messages.

mod change;
mod home;
mod leader;
mod message;
mod nodes;
mod pace;
mod peers;
mod raft;
mod receipt;
mod room;
mod step;
mod transaction;
mod watch;

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
pub use change::Change;
use futures::future::BoxFuture;
pub use home::Snapshot;
use quorate_model::limits::MIB;
use quorate_model::{DcId, Failure, Reason, Relation};
use quorate_replication::{Budget, DataCentre, Signal};
use quorate_storage::encode;
pub use receipt::RequestId;
pub use transaction::{Branch, Committed, Condition, RowId, Test, Transaction};

/// For the transactions that wait here, whether as their home or as the leader.
const WAITING_BYTES: usize = 64 * MIB;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Random, and different at every start.
    pub seed: u64,
    /// How much of the log is kept for nodes that are away. Further behind, they copy their rows.
    pub kept_log_bytes: u64,
    pub compaction_interval: Duration,
}

impl Options {
    pub fn new(seed: u64) -> Self {
        Self { seed, kept_log_bytes: 64 * MIB as u64, compaction_interval: Duration::from_secs(1) }
    }
}

/// One data centre's part in consensus.
pub struct Member {
    dc: Arc<DataCentre>,
    options: Options,
    receipts: Arc<Relation>,
    waiting: Arc<Budget>,
    /// Signals whenever a node may have more of the log to apply.
    progress: Signal,
    raft: raft::State,
    peers: peers::State,
    leader: leader::State,
    home: home::State,
    nodes: nodes::State,
}

impl Member {
    /// It waits for no peer, and runs until the data centre stops.
    pub fn start(dc: &Arc<DataCentre>, options: Options) -> Result<Arc<Self>, Failure> {
        let progress = Signal::default();
        let (home, outboxes) = home::State::new();
        let member = Arc::new(Self {
            dc: Arc::clone(dc),
            options,
            receipts: Arc::new(receipt::relation(dc.layout())?),
            waiting: Budget::new(WAITING_BYTES),
            raft: raft::State::load(dc, &progress)?,
            peers: peers::State::new(dc.layout()),
            leader: leader::State::default(),
            home,
            nodes: nodes::State::new(dc, options.seed),
            progress,
        });
        dc.set_consensus(Arc::new(Seam(Arc::downgrade(&member))));
        dc.spawn(Arc::clone(&member).follow_peers());
        dc.spawn(Arc::clone(&member).keep_raft());
        member.start_home(outboxes);
        member.start_nodes();
        Ok(member)
    }

    /// The data centre that orders requests now, as far as is known here.
    pub fn leader(&self) -> Option<DcId> {
        self.lead().map(|lead| lead.dc())
    }

    /// Its term, the index of its last entry, and the index up to which it knows the log to be committed.
    pub fn position(&self) -> (u64, u64, u64) {
        let (voted, last) = self.log().memory();
        (voted.term, last.index, self.log().applied_index())
    }
}

/// The data centre must not keep alive what keeps it alive.
struct Seam(Weak<Member>);

impl quorate_replication::Consensus for Seam {
    fn answer(&self, from: DcId, question: Bytes) -> BoxFuture<'static, Result<Bytes, Failure>> {
        match self.0.upgrade() {
            Some(member) => member.answer_peer(from, &question),
            None => Box::pin(async { Err(Failure::new(Reason::NotReady, "it has stopped")) }),
        }
    }

    fn standing(&self) -> Bytes {
        self.0.upgrade().map(|member| encode(&member.standing())).unwrap_or_default()
    }

    fn problems(&self) -> Vec<String> {
        let Some(member) = self.0.upgrade() else { return Vec::new() };
        member.raft_problem().into_iter().chain(member.node_problems()).collect()
    }
}
