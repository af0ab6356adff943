//! What a voter that has lost its memory finds out from the others.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use quorate_model::{Micros, NodeId, ServerId, Standing, voters};
use quorate_storage::node::{Command, Health, NodeReport};
use tokio::time::Instant;

use super::Log;
use crate::Member;
use crate::configuration::Configuration;
use crate::message::MemberState;
use crate::step::{Ballot, EntryId};

const PATIENCE: Duration = Duration::from_secs(2);

/// The most that any member remembers.
#[derive(Default)]
pub(super) struct Poll {
    pub configuration: Arc<Configuration>,
    pub voted: Ballot,
    /// Of a log whose owner could be elected with it.
    pub last: EntryId,
    /// The latest term of an entry in any log.
    last_term: u64,
    /// Of any node: its index, and the log's time.
    pub applied: (u64, Micros),
    /// The most up-to-date entry that any node has applied.
    newest: EntryId,
    /// A node of another history has got as far as that entry, or further.
    forked: bool,
    /// The latest entry, and the greatest index, that any member knows to be committed.
    committed: (EntryId, u64),
    /// Too few voters remember for all that was committed to be known.
    pub lossy: bool,
    /// No log knows of any voters but some that have since been removed, so others take their place.
    reformed: bool,
}

impl Poll {
    /// Where the log must go on from, if nodes or learners have applied entries that no voter has. A log
    /// can be longer than their history, and yet be a deposed leader's that never committed.
    pub fn skip(&self) -> Option<EntryId> {
        let newest = self.newest.max(self.committed.0).max(self.configuration.since);
        let is_ahead = self.applied.0.max(self.committed.1) > self.last.index || newest > self.last;
        (self.lossy && (is_ahead || self.reformed)).then(|| {
            // A node at the skip's index is taken to be right. Past a fork none is, and the newest goes on.
            let index = self.applied.0 + u64::from(self.forked);
            let ballot = Ballot::of_skip(self.last.max(newest).ballot.term.max(self.last_term));
            EntryId { ballot, index: index.max(self.committed.1 + 1) }
        })
    }
}

/// Whether a log has gone on with one voter, past a change of voters that a peer knows to be committed.
/// Its entries have a later term, so they would win an election against those that were committed.
fn has_forked_from(log: &Log, peer: &MemberState) -> bool {
    let since = peer.configuration.since;
    let is_committed = peer.intact && since <= peer.applied;
    is_committed && log.is_alone() && log.configuration().since < since && since < log.memory().1
}

impl Member {
    /// `None` if this member is a learner. The failure says what it waits for.
    pub(super) async fn poll(&self, log: &Log) -> Result<Option<Poll>, String> {
        let (server, deadline) = (&self.server, Instant::now() + PATIENCE);
        let (layout, others) = (server.layout(), || server.membership.established_others());
        let refresh = |peer| async move { (peer, server.links.refresh(peer, deadline).await) };
        // A server that is joining is not waited for, but it may have entries too.
        let fresh = join_all(server.membership.others().map(refresh)).await;
        let counts = |(node, report): &(NodeId, Option<NodeReport>)| {
            let works = report.as_ref().is_some_and(|report| report.health != Health::Failed);
            layout.node_standing(*node) != Standing::Joining
                || (works && (node.server == server.id() || fresh.contains(&(node.server, true))))
        };

        // Nodes come before logs, so that a node is not taken to be ahead for having been seen later.
        let nodes: Vec<_> =
            layout.all_nodes().map(|node| (node, self.node_report(node))).filter(counts).collect();
        let answered = fresh.into_iter().filter(|(_, fresh)| *fresh);
        let states: BTreeMap<ServerId, MemberState> =
            answered.filter_map(|(peer, _)| Some((peer, self.reported_state(peer)?))).collect();

        if states.values().any(|state| has_forked_from(log, state)) {
            return Err(self.give_up_log().to_string());
        }

        let reported = states.values().map(|state| Arc::clone(&state.configuration));
        let newest = reported.chain([log.configuration()]).max_by_key(|own| own.rank());
        let mut configuration = newest.unwrap_or_default();
        let reformed = !configuration.has_majority(|voter| !layout.standing(voter).is_gone());
        if reformed {
            configuration = Arc::new(configuration.with_voters(voters::first(layout)));
        }

        if !configuration.involves(server.id()) {
            return Ok(None);
        }
        let wait_for = |needed: &dyn Fn(ServerId) -> bool| {
            let absent = others().find(|&peer| needed(peer) && !states.contains_key(&peer));
            absent.map_or(Ok(()), |peer| Err(layout.name(peer).to_owned()))
        };
        wait_for(&|peer| configuration.involves(peer))?;

        let ((voted, last), (applied, _)) = (log.memory(), log.applied());
        let mut known =
            Poll { voted, last, committed: (applied, applied.index), reformed, ..Poll::default() };
        for (&peer, state) in &states {
            known.voted = known.voted.max(state.voted);
            known.last_term = known.last_term.max(state.last.ballot.term);
            // A log whose owner can't stand would set a bar that no candidate may ever reach.
            if configuration.involves(peer) && state.configuration.has_voter(peer) {
                known.last = known.last.max(state.last);
            }
            let (entry, index) = known.committed;
            known.committed = (entry.max(state.applied), index.max(state.applied.index));
        }
        let remembers = |voter| states.get(&voter).is_some_and(|state| state.intact);
        known.lossy = reformed || !configuration.meets_every_majority(remembers);

        if known.lossy {
            // Any server may have applied entries whose indexes must not be used again.
            wait_for(&|_| true)
                .map_err(|name| format!("{name}, or an empty server in its place"))?;
            self.await_operator().await?;
            if let Some(peer) = server.catalog.peer_with_later_catalog() {
                return Err(format!("the catalog of {}", layout.name(peer)));
            }
            self.add_nodes(&mut known, nodes).await?;
        }
        Ok(Some(Poll { configuration, ..known }))
    }

    async fn add_nodes(
        &self,
        known: &mut Poll,
        nodes: Vec<(NodeId, Option<NodeReport>)>,
    ) -> Result<(), String> {
        let server = &self.server;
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
        Ok(())
    }

    async fn await_operator(&self) -> Result<(), String> {
        let server = &self.server;
        let accepted = |node| {
            server.rebuilds.loss_accepted(node, server.local.node(node).report().incarnation)
        };
        if server.local.ids().any(accepted) {
            return Ok(());
        }
        // A node that has nothing to rebuild would otherwise have no loss to accept.
        let first = server.local.ids().next().ok_or("a node to be opened")?;
        let report = server.local.node(first).report();
        if report.health == Health::Ready && !report.possible_loss {
            server.local.command(first, Command::SetPossibleLoss(true)).await.ok();
        }
        Err(format!(
            "`kvctl node accept-loss {}`: too few voters have kept theirs, so the latest \
             transactions and changes to the catalog may be gone",
            server.layout().node_name(first)
        ))
    }
}
