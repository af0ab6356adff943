//! How a member that has lost its memory comes back: one that was wiped, damaged or restored.
//!
//! It may have promised a vote, or acknowledged entries, that it no longer knows of. Whoever it made
//! a promise to remembers at least as much. So it stays silent until *every* other member has told it
//! its vote and its last entry. It then takes the greatest vote as its own, and until its log is as up
//! to date as the best of theirs it does not stand, and votes only for a log that is.
//!
//! That is sound while every majority still has a member that remembers. Otherwise what was committed
//! may be gone, and only an operator can let it go on, by accepting the loss of one of its nodes.

use std::time::Duration;

use futures::future::join_all;
use quorate_model::{Failure, Micros, NodeId, Reason, ServerId};
use quorate_replication::{Server, Table, ledger};
use quorate_storage::encode;
use quorate_storage::node::{Command, Health, NodeReport};
use tokio::time::{Instant, sleep};

use super::Log;
use crate::failure::stopped;
use crate::step::{Ballot, Checkpoint, EntryId, Tip, Vote};
use crate::{Member, RequestId};

const MARK: &[u8] = &[Table::MemoryLost as u8];
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const POLL_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Memory {
    lost: bool,
    /// How many of the server's own findings of a loss have been acted on.
    losses_noted: u32,
    /// A log that is this up to date has all that this member may have acknowledged.
    bar: Option<EntryId>,
    /// Unless it is only a leader.
    waits_for: Option<String>,
}

impl Memory {
    pub fn load(server: &Server, log: &Log) -> Result<Self, Failure> {
        let marked = server.ledger.view().and_then(|view| view.get(MARK));
        let marked =
            marked.map_err(|why| Failure::new(Reason::Internal, why.to_string()))?.is_some();
        // With no peer to tell, only a node that is ahead of the log shows that the log went back.
        let ahead = |node| server.local.node(node).report().position.index > log.memory().1.index;
        let lost = marked || (log.is_alone() && server.membership.own_nodes().any(ahead));
        Ok(Self { lost, losses_noted: 0, bar: None, waits_for: None })
    }

    pub fn problem(&self) -> Option<String> {
        let what = self.waits_for.as_deref().unwrap_or("a leader to catch it up");
        self.lost.then(|| format!("it has lost its Raft log, and waits for {what}"))
    }
}

/// The most that any member remembers.
struct Poll {
    voted: Ballot,
    last: EntryId,
    /// Of any node: its index, and the log's time.
    applied: (u64, Micros),
    /// The most up-to-date entry that any node has applied.
    newest: EntryId,
    /// A node of another history has got as far as that entry, or further.
    forked: bool,
    /// The greatest index that any member knows to be committed.
    committed: u64,
    /// Too few members remember for all that was committed to be known.
    lossy: bool,
}

impl Poll {
    /// Whether nodes have applied entries that no log has. A log can be longer than their history, and
    /// yet be a deposed leader's that never committed.
    fn must_skip(&self) -> bool {
        self.lossy && (self.applied.0 > self.last.index || self.newest > self.last)
    }
}

impl Member {
    pub(crate) fn is_intact(&self) -> bool {
        !self.has_unrecorded_loss() && !self.raft.memory.lock().lost
    }

    pub(super) fn has_unrecorded_loss(&self) -> bool {
        self.server.incarnations.memory_losses() > self.raft.memory.lock().losses_noted
    }

    pub(super) fn may_vote_for(&self, last: EntryId) -> bool {
        let memory = self.raft.memory.lock();
        !memory.lost || memory.bar.is_some_and(|bar| last >= bar)
    }

    pub(super) async fn record_lost_memory(&self) -> Result<(), Failure> {
        let lost = {
            let mut memory = self.raft.memory.lock();
            let losses = self.server.incarnations.memory_losses();
            memory.lost |= std::mem::replace(&mut memory.losses_noted, losses) < losses;
            memory.bar = None;
            memory.lost
        };
        ledger::commit(
            &self.server.ledger,
            lost.then(|| (MARK.into(), Some(encode(&())))).into_iter().collect(),
        )
        .await
    }

    /// Returns when Raft may start, which is at once for a member that remembers.
    pub(super) async fn recall(&self, log: &Log, ledger_losses: u32) -> Result<(), Failure> {
        if !self.raft.memory.lock().lost {
            return Ok(());
        }
        let mut known = loop {
            match self.poll(log).await {
                Ok(known) => break known,
                Err(what) => self.raft.memory.lock().waits_for = Some(what),
            }
            sleep(POLL_INTERVAL).await;
        };
        let skips = known.must_skip();
        if skips {
            let ballot = Ballot::of_skip(known.last.max(known.newest).ballot.term);
            // A node at the skip's index is taken to be right. Past a fork none is, and the newest goes on.
            let index = known.applied.0 + u64::from(known.forked);
            known.last = EntryId { ballot, index: index.max(known.committed + 1) };
            known.voted = known.voted.max(ballot);
        }
        if known.voted > log.memory().0 {
            log.save_vote(Vote { ballot: known.voted, won: false }).await.map_err(stopped)?;
        }
        if skips {
            self.skip_to(log, known.last, known.applied.1).await?;
        }
        // A rollback that was told of meanwhile has been dealt with too. A ledger that was replaced has not.
        let mut memory = self.raft.memory.lock();
        if self.server.incarnations.ledger_losses() == ledger_losses {
            memory.losses_noted = self.server.incarnations.memory_losses();
        }
        (memory.bar, memory.waits_for) = (Some(known.last), None);
        Ok(())
    }

    /// Nodes have applied entries that no log has any more. Their indexes must not be used again.
    async fn skip_to(&self, log: &Log, last: EntryId, time: Micros) -> Result<(), Failure> {
        let before = log.inner.lock().applied.clone();
        let tip = Tip {
            time,
            last_expiry: Micros(u64::MAX),
            last_id: RequestId::beyond(time),
            catalog_version: self.server.catalog.current().version(),
            ..before.tip
        };
        let checkpoint = Checkpoint { last: Some(last), tip, ..before };
        log.truncate_after(before.last).await.map_err(stopped)?;
        log.save_checkpoint(checkpoint.clone()).await.map_err(stopped)?;
        log.inner.lock().applied = checkpoint;
        log.purge(last).await.map_err(stopped)
    }

    /// Clears the mark once the log has caught up. It returns if the memory is lost again, or if the
    /// log must skip ahead, which it can only before Raft starts.
    pub(super) async fn regain_memory(&self, log: &Log) -> Result<(), Failure> {
        while let Some(bar) = self.bar().filter(|_| !self.has_unrecorded_loss()) {
            if log.memory().1 >= bar {
                log.commit(Vec::new()).await.map_err(stopped)?;
                log.commit(vec![(MARK.into(), None)]).await.map_err(stopped)?;
                let mut memory = self.raft.memory.lock();
                (memory.lost, memory.bar) = (false, None);
                tracing::info!("this server counts toward a majority again");
                break;
            }
            sleep(POLL_INTERVAL).await;
            // The entry that set the bar may never have reached its leader's own disk, or be lost since.
            let polled =
                if self.live_leader().is_none() { Some(self.poll(log).await) } else { None };
            let mut memory = self.raft.memory.lock();
            if let Some(Ok(known)) = &polled {
                if known.must_skip() {
                    return Ok(());
                }
                memory.bar = Some(bar.min(known.last));
            }
            memory.waits_for = polled.and_then(Result::err);
        }
        let mut changes = self.server.links.changes();
        while !self.has_unrecorded_loss() {
            changes.changed().await;
        }
        tracing::warn!("this server's directory is out of date, so its Raft log is too");
        Ok(())
    }

    fn bar(&self) -> Option<EntryId> {
        self.raft.memory.lock().bar
    }

    /// The failure says what it waits for.
    async fn poll(&self, log: &Log) -> Result<Poll, String> {
        let (server, deadline) = (&self.server, Instant::now() + POLL_PATIENCE);
        let name = |peer: ServerId| server.layout().name(peer).to_owned();
        let fresh =
            join_all(server.membership.others().map(|peer| server.links.refresh(peer, deadline)))
                .await;
        // Nodes come before logs, so that a node is not taken to be ahead for having been seen later.
        let nodes = server.layout().servers().flat_map(|id| server.layout().nodes(id));
        let nodes: Vec<_> = nodes.map(|node| (node, self.node_report(node))).collect();
        let ((mut voted, mut last), mut intact, mut committed) =
            (log.memory(), 0, log.applied_index());
        for (peer, fresh) in server.membership.others().zip(fresh) {
            let state = self.reported_state(peer).filter(|_| fresh).ok_or_else(|| name(peer))?;
            (voted, last) = (voted.max(state.voted), last.max(state.last));
            committed = committed.max(state.applied);
            intact += usize::from(state.intact);
        }
        let (applied, newest, forked, lossy) = Default::default();
        let mut known = Poll { voted, last, applied, newest, forked, committed, lossy };
        if intact > server.layout().servers().len() - self.majority() {
            return Ok(known);
        }
        known.lossy = true;
        self.await_operator().await?;
        for peer in server.membership.others() {
            if server.links.with_report(peer, |report| report.catalog_in_use)
                > Some(server.catalog.current().version())
            {
                return Err(format!("the catalog of {}", name(peer)));
            }
        }
        let mut reached = Vec::new();
        for (node, report) in nodes {
            let working = |report: &NodeReport| report.health != Health::Failed;
            let Some(NodeReport { position, .. }) = report.filter(working) else {
                return Err(format!("{} to be mended or emptied", server.layout().node_name(node)));
            };
            // A node that has copied rows holds effects from beyond its own index.
            if position.is_copying() && !self.void_copy(node).await {
                return Err(format!("an answer from {}", server.layout().node_name(node)));
            }
            let copied_to = if position.is_copying() { 0 } else { position.whole_from };
            known.applied = known.applied.max((position.index.max(copied_to), position.time));
            let ballot = Ballot::of_node(&position).unwrap_or_default();
            reached.push(EntryId { ballot, index: position.index });
        }
        let newest = reached.iter().copied().max().unwrap_or_default();
        known.forked = reached.iter().any(|own| own.index >= newest.index && *own != newest);
        known.newest = newest;
        Ok(known)
    }

    async fn await_operator(&self) -> Result<(), String> {
        let server = &self.server;
        let accepted = |node| {
            server.rebuilds.loss_accepted(node, server.local.node(node).report().incarnation)
        };
        if server.membership.own_nodes().any(accepted) {
            return Ok(());
        }
        // A node that has nothing to rebuild would otherwise have no loss to accept.
        let first = NodeId { server: server.id(), index: 0 };
        let report = server.local.node(first).report();
        if report.health == Health::Ready && !report.possible_loss {
            server.local.command(first, Command::SetPossibleLoss(true)).await.ok();
        }
        Err(format!(
            "`kvctl node accept-loss {}`: too few servers have kept theirs, so the latest \
             transactions and changes to the catalog may be gone",
            server.layout().node_name(first)
        ))
    }
}
