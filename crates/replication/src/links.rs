//! What a data centre believes of its peers, and so which copies a request can count on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use quorate_model::{CopySet, DcId, Micros, NodeId, Relation, RelationId, ShardId};
use quorate_storage::node::Refusal;

use crate::clock::Offset;
use crate::message::{Lane, Message, Report};
use crate::{Budget, DataCentre};

/// The way to the other data centres. It may lose, repeat and reorder messages.
///
/// It sends each batch with a fresh [`DataCentre::header`], and hands what arrives to
/// [`DataCentre::receive`]. It tells of connections through [`DataCentre::connected`] and
/// [`DataCentre::disconnected`], which only makes failures quicker to notice.
pub trait Peers: Send + Sync {
    /// Never blocks.
    fn send(&self, to: DcId, lane: Lane, message: Message);

    /// The bytes of responses that wait to be sent.
    fn backlog_bytes(&self, to: DcId, lane: Lane) -> usize;

    /// The peer has gone silent, so its connections may be dead without knowing it.
    fn reconnect(&self, peer: DcId);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    Delete,
}

impl Access {
    /// For a write, from whether each of its rows is a delete.
    pub fn of(mut deletes: impl Iterator<Item = bool>) -> Self {
        if deletes.all(|is_delete| is_delete) { Self::Delete } else { Self::Write }
    }
}

pub(crate) struct Link {
    /// A heartbeat has come back lately. That takes both directions.
    pub up: AtomicBool,
    pub round_trip_us: AtomicU64,
    /// For requests that the peer has not answered.
    pub unanswered: Arc<Budget>,
    /// The last of the peer's requests whose rows found room on the link.
    pub last_answered: Arc<AtomicU64>,
    pub report: RwLock<Option<Report>>,
    pub contact: Mutex<Contact>,
}

/// Times are monotonic.
#[derive(Default)]
pub(crate) struct Contact {
    pub heard: Option<Micros>,
    /// When the ping was sent that the current report answers.
    pub asked: Micros,
    /// When a report was last checked for rollbacks.
    pub checked: Micros,
    /// A pong for a ping from before this says nothing of the present connection.
    pub broken: Micros,
    pub wall: Offset,
    /// Why the last connection failed.
    pub problem: Option<String>,
}

impl Link {
    pub fn new(unanswered_bytes: usize) -> Self {
        Self {
            up: false.into(),
            round_trip_us: 0.into(),
            unanswered: Budget::new(unanswered_bytes),
            last_answered: Arc::default(),
            report: RwLock::new(None),
            contact: Mutex::default(),
        }
    }
}

impl DataCentre {
    pub(crate) fn link(&self, peer: DcId) -> &Link {
        &self.links[peer.index()]
    }

    pub fn reaches(&self, dc: DcId) -> bool {
        dc == self.id || self.link(dc).up.load(SeqCst)
    }

    /// Zero for this data centre.
    pub fn round_trip(&self, dc: DcId) -> Duration {
        Duration::from_micros(self.link(dc).round_trip_us.load(SeqCst))
    }

    /// Reads a peer's latest report, if it has ever sent one.
    pub fn with_report<T>(&self, peer: DcId, read: impl FnOnce(&Report) -> T) -> Option<T> {
        self.link(peer).report.read().as_ref().map(read)
    }

    pub fn is_disabled(&self, own: NodeId) -> bool {
        self.disabled.load(SeqCst) >> own.index & 1 == 1
    }

    /// The paper's `alive`: whether a copy would take part in a request, as far as is known here.
    pub fn alive(&self, node: NodeId, shard: ShardId, writing: bool) -> Result<(), Refusal> {
        if node.dc == self.id {
            return if self.is_disabled(node) {
                Err(Refusal::Disabled)
            } else if writing && self.is_stalled(node) {
                Err(Refusal::Stalled)
            } else if self.stored_catalog_version() < shard.relation.0 {
                Err(Refusal::UnknownRelation)
            } else {
                self.node(node).admits(shard, writing)
            };
        }
        let link = self.link(node.dc);
        let report = link.report.read();
        let report = report
            .as_ref()
            .filter(|report| link.up.load(SeqCst) && !report.leaving)
            .ok_or(Refusal::Unreachable)?;
        let own = report.nodes.get(usize::from(node.index)).ok_or(Refusal::Unreachable)?;
        if report.disabled >> node.index & 1 == 1 {
            return Err(Refusal::Disabled);
        }
        if writing && report.stalled >> node.index & 1 == 1 {
            return Err(Refusal::Stalled);
        }
        own.admits(shard, writing)?;
        if self.is_superseded(node, own.incarnation) {
            Err(Refusal::Rebuilding)
        } else if report.catalog_version < shard.relation.0 {
            Err(Refusal::UnknownRelation)
        } else if !link.unanswered.has_room() {
            Err(Refusal::Busy)
        } else {
            Ok(())
        }
    }

    /// The same, for any access. A full disk still takes deletes, since those are how room is made.
    pub(crate) fn alive_for(
        &self,
        node: NodeId,
        shard: ShardId,
        access: Access,
    ) -> Result<(), Refusal> {
        match self.alive(node, shard, access != Access::Read) {
            Err(Refusal::Full) if access == Access::Delete => self.alive(node, shard, false),
            other => other,
        }
    }

    /// Whether a node would take a write to any of its shards.
    pub fn node_alive(&self, node: NodeId) -> Result<(), Refusal> {
        // No relation has this id, so only a node that is ready as a whole admits it.
        self.alive(node, ShardId { relation: RelationId(0), index: 0 }, true)
    }

    pub fn alive_copies(&self, relation: &Relation, shard: ShardId, writing: bool) -> CopySet {
        let copies = relation.placement.copies(shard.index).iter().enumerate();
        copies
            .filter(|(_, node)| self.alive(**node, shard, writing).is_ok())
            .map(|(copy, _)| copy)
            .collect()
    }

    /// Why a peer is not reached, in words.
    pub fn link_problem(&self, peer: DcId) -> String {
        if self.reaches(peer) && self.with_report(peer, |report| report.leaving) == Some(true) {
            return "it is stopping".to_owned();
        }
        let contact = self.link(peer).contact.lock();
        let silence = contact.heard.map(|heard| self.clock.monotonic().since(heard).as_secs());
        let silence = silence.map_or_else(
            || "no answer yet".to_owned(),
            |seconds| format!("no answer for {seconds} s"),
        );
        contact
            .problem
            .as_ref()
            .map_or_else(|| silence.clone(), |problem| format!("{silence}: {problem}"))
    }
}
