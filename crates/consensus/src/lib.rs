//! The catalog and serializable relations, ordered by Raft.
//!
//! Every server is a member. A few vote, and the others only learn the log.
//!
//! It guarantees that transactions, reads of serializable relations and changes to the catalog are
//! strictly serializable, and that what it has acknowledged outlasts the loss of any minority of the
//! voters. It makes progress while a majority of them is connected. Past that it stops until an
//! operator accepts the loss. It leaves out leaderless relations, which need only its catalog.
//!
//! - `raft` keeps the log and elects the leader. It is the only code that names openraft.
//! - `leader` evaluates transactions and changes to the catalog in log order, and logs their effects.
//! - `layout` has the leader work toward the wanted layout, one committed step at a time.
//! - `nodes` feeds the committed log to this server's nodes, and reads from any replica.
//! - `home` takes a client's request to the leader, and reads at the index that the leader gives.
//! - `history` serves watches from the committed log.
//!
//! Rows are no part of Raft's state machine, so nothing in Raft ever waits for a node. Like the
//! server that it runs in, it uses only tokio's time and relies on no order or delivery of messages.

mod change;
mod configuration;
mod durable;
mod failure;
mod history;
mod home;
mod job;
mod layout;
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
mod upgrade;
mod watch;

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
pub use change::Change;
use futures::future::{BoxFuture, OptionFuture};
pub use history::LogWatcher;
pub use home::Snapshot;
use quorate_model::limits::MIB;
use quorate_model::voters::Voters;
use quorate_model::{Catalog, Failure, RECEIPTS, Reason, Relation, RelationId, ServerId};
use quorate_replication::{Budget, OpenReads, Server, Signal};
use quorate_storage::encode;
pub use receipt::{Once, RequestId};
pub use transaction::{Branch, Committed, Condition, Edit, RowId, Test, Transaction};

/// For the transactions that wait here, whether as their home or as the leader.
const WAITING_BYTES: usize = 64 * MIB;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Random, and different at every start.
    pub seed: u64,
    /// How much of the log is kept for nodes that are away. Further behind, they copy their rows.
    pub kept_log_bytes: u64,
    pub compaction_interval: Duration,
    /// How long a voter may be silent, before a learner takes its place.
    pub voter_patience: Duration,
}

impl Options {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            kept_log_bytes: 64 * MIB as u64,
            compaction_interval: Duration::from_secs(1),
            voter_patience: Duration::from_secs(10),
        }
    }
}

/// One server's part in consensus.
pub struct Member {
    server: Arc<Server>,
    options: Options,
    /// For a catalog of feature level 1, which has none.
    receipts: Arc<Relation>,
    waiting: Arc<Budget>,
    /// Signals whenever a node may have more of the log to apply.
    progress: Signal,
    raft: raft::State,
    peers: peers::State,
    leader: leader::State,
    home: home::State,
    open_reads: OpenReads,
    nodes: nodes::State,
    history: history::Waiting,
    lease: history::Lease,
}

impl Member {
    /// It waits for no peer, and runs until the server stops.
    pub fn start(server: &Arc<Server>, options: Options) -> Result<Arc<Self>, Failure> {
        let progress = Signal::default();
        let raft = raft::State::load(server, &progress)?;
        let (home, outboxes) = home::State::new();
        let member = Arc::new(Self {
            server: Arc::clone(server),
            options,
            receipts: Arc::new(Relation::receipts(
                server.layout(),
                server.membership.first_voters().len(),
            )),
            waiting: Budget::new(WAITING_BYTES),
            peers: peers::State::new(raft.configuration()),
            leader: leader::State::default(),
            raft,
            home,
            open_reads: OpenReads::default(),
            nodes: nodes::State::new(options.seed),
            history: history::Waiting::default(),
            lease: history::Lease::load(server),
            progress,
        });
        server.set_consensus(Arc::new(WeakMember(Arc::downgrade(&member))));
        server.tasks.spawn(Arc::clone(&member).follow_peers());
        server.tasks.spawn(Arc::clone(&member).keep_raft());
        server.tasks.spawn(Arc::clone(&member).raise_level());
        server.tasks.spawn(layout::Mover::new(&member).run());
        server.tasks.spawn(Arc::clone(&member).wake_watchers());
        member.start_home(outboxes);
        member.start_nodes();
        Ok(member)
    }

    pub(crate) fn placed<'a>(
        &'a self,
        catalog: &'a Catalog,
        id: RelationId,
    ) -> Option<&'a Arc<Relation>> {
        catalog.placed(id).or((id == RECEIPTS).then_some(&self.receipts))
    }

    /// The server that orders requests now, as far as is known here.
    pub fn leader(&self) -> Option<ServerId> {
        self.lead().map(|lead| lead.server())
    }

    /// The servers that vote, as far as is known here.
    pub fn voters(&self) -> Voters {
        self.configuration().voters()
    }

    /// Its term, the index of its last entry, and the index up to which it knows the log to be committed.
    pub fn position(&self) -> (u64, u64, u64) {
        let (voted, last) = self.log().memory();
        (voted.term, last.index, self.log().applied_index())
    }
}

/// The server must not keep alive what keeps it alive.
struct WeakMember(Weak<Member>);

impl quorate_replication::Consensus for WeakMember {
    fn answer(
        &self,
        from: ServerId,
        question: Bytes,
    ) -> BoxFuture<'static, Result<Bytes, Failure>> {
        match self.0.upgrade() {
            Some(member) => member.answer_peer(from, &question),
            None => Box::pin(async { Err(Failure::new(Reason::NotReady, "it has stopped")) }),
        }
    }

    fn state(&self) -> Bytes {
        self.0.upgrade().map(|member| encode(&member.state())).unwrap_or_default()
    }

    fn catch_up(&self) -> BoxFuture<'static, bool> {
        let member = self.0.upgrade();
        Box::pin(async move {
            OptionFuture::from(member.as_deref().map(Member::catch_up)).await == Some(true)
        })
    }

    fn problems(&self) -> Vec<String> {
        let Some(member) = self.0.upgrade() else { return Vec::new() };
        member.raft_problem().into_iter().chain(member.node_problems()).collect()
    }
}
