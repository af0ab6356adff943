//! openraft's types, and the way to and from those that are stored and sent.

use std::sync::Arc;

use openraft::type_config::alias::{
    EntryOf, LeaderIdOf, LogIdOf, SnapshotMetaOf, SnapshotOf, VoteOf,
};
use openraft::{EmptyNode, EntryPayload, Membership, StoredMembership};
use quorate_model::Catalog;

use super::runtime::Runtime;
use crate::step::{Ballot, Checkpoint, Content, EntryId, LogEntry, Members, Step, Tip, Vote};

openraft::declare_raft_types!(
    pub(crate) Types: D = Arc<Step>, R = (), Node = EmptyNode, AsyncRuntime = Runtime
);

type LeaderId = openraft::impls::leader_id_adv::LeaderId<u64, u64>;
type LogId = openraft::LogId<LeaderId>;

/// What a snapshot has besides openraft's own part. It has no rows: nodes copy those from each other.
#[derive(Clone, Debug)]
pub(super) struct Image {
    pub tip: Tip,
    /// Committed, and perhaps later than the snapshot's index.
    pub catalog: Arc<Catalog>,
}

pub(super) type Snapshot = SnapshotOf<Types, Image>;

impl From<LeaderId> for Ballot {
    fn from(id: LeaderIdOf<Types>) -> Self {
        Self { term: id.term, member: id.node_id }
    }
}

impl From<Ballot> for LeaderId {
    fn from(ballot: Ballot) -> Self {
        Self { term: ballot.term, node_id: ballot.member }
    }
}

impl From<openraft::Vote<LeaderId>> for Vote {
    fn from(vote: VoteOf<Types>) -> Self {
        Self { ballot: vote.leader_id.into(), won: vote.committed }
    }
}

impl From<Vote> for openraft::Vote<LeaderId> {
    fn from(vote: Vote) -> Self {
        Self { leader_id: vote.ballot.into(), committed: vote.won }
    }
}

impl From<LogId> for EntryId {
    fn from(id: LogIdOf<Types>) -> Self {
        Self { ballot: id.leader_id.into(), index: id.index }
    }
}

impl From<EntryId> for LogId {
    fn from(id: EntryId) -> Self {
        Self { leader_id: id.ballot.into(), index: id.index }
    }
}

impl From<&Membership<u64, EmptyNode>> for Members {
    fn from(members: &Membership<u64, EmptyNode>) -> Self {
        Self {
            voters: members.get_joint_config().clone(),
            learners: members.learner_ids().collect(),
        }
    }
}

impl From<Members> for Membership<u64, EmptyNode> {
    fn from(members: Members) -> Self {
        Self::new_with_defaults(members.voters, members.learners)
    }
}

impl LogEntry {
    pub(super) fn from_raft(entry: EntryOf<Types>) -> Self {
        let content = match entry.payload {
            EntryPayload::Blank => Content::Blank,
            EntryPayload::Normal(step) => Content::Step(step),
            EntryPayload::Membership(members) => Content::Members((&members).into()),
        };
        Self { id: entry.log_id.into(), content }
    }

    pub(super) fn into_raft(self) -> EntryOf<Types> {
        let payload = match self.content {
            Content::Blank => EntryPayload::Blank,
            Content::Step(step) => EntryPayload::Normal(step),
            Content::Members(members) => EntryPayload::Membership(members.into()),
        };
        openraft::Entry { log_id: self.id.into(), payload }
    }
}

impl Checkpoint {
    pub(super) fn from_raft(meta: &SnapshotMetaOf<Types>, tip: Tip) -> Self {
        Self {
            last: meta.last_log_id.map(Into::into),
            members_since: meta.last_membership.log_id().map(Into::into),
            members: meta.last_membership.membership().into(),
            tip,
        }
    }

    pub(super) fn meta(&self) -> SnapshotMetaOf<Types> {
        let since = self.members_since.map(Into::into);
        openraft::SnapshotMeta {
            last_log_id: self.last.map(Into::into),
            last_membership: StoredMembership::new(since, self.members.clone().into()),
        }
    }

    pub(super) fn snapshot(&self, catalog: Arc<Catalog>) -> Snapshot {
        openraft::Snapshot { meta: self.meta(), snapshot: Image { tip: self.tip, catalog } }
    }
}
