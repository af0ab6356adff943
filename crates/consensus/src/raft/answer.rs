//! Raft's answers to the other members.

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest,
};
use quorate_model::{Failure, ServerId};
use quorate_storage::encode;
use quorate_storage::node::RECEIPTS;
use tokio::time::Instant;

use super::types::Types;
use super::{Heard, Raft};
use crate::Member;
use crate::failure::stopped;
use crate::message::{RaftAnswer, RaftQuestion, VoteKind};
use crate::step::{EntryId, LogEntry, Vote};

impl Member {
    pub(crate) fn answer_raft(
        self: Arc<Self>,
        from: ServerId,
        question: RaftQuestion,
    ) -> BoxFuture<'static, Result<Bytes, Failure>> {
        let mut answer = Box::pin(async move {
            let raft = self.running().filter(|_| !self.has_unrecorded_loss());
            let raft = raft.ok_or_else(|| stopped("Raft is not running there"))?;
            self.put_to(&raft, from, question).await.map(|answer| encode(&answer))
        });
        // The first poll queues it at Raft's core, and so keeps a leader's appends in their order.
        match tokio::task::unconstrained(&mut answer).now_or_never() {
            Some(result) => Box::pin(ready(result)),
            None => answer,
        }
    }

    async fn put_to(
        &self,
        raft: &Raft,
        from: ServerId,
        question: RaftQuestion,
    ) -> Result<RaftAnswer, Failure> {
        match question {
            RaftQuestion::Append { counts: true, .. }
            | RaftQuestion::Snapshot { counts: true, .. }
                if !self.may_acknowledge() =>
            {
                Err(stopped("it has lost its memory"))
            }
            RaftQuestion::Append { vote, after, entries, commit, .. } => {
                self.hear(raft, vote);
                let ids = after.into_iter().chain(entries.iter().map(|entry| entry.id));
                self.check_history(&raft.log, vote, ids, false)?;
                // It keeps its reserve for deletes, as long as the others can commit without it.
                let full = !self.server.ledger.has_room();
                if full && entries.iter().any(takes_room) && self.room().ledgers_suffice() {
                    return Err(stopped("the disk is full there"));
                }
                // After an accepted loss, what a leader heard to be committed before may be in no log.
                let commit = commit.filter(|commit| commit.ballot == vote.ballot);
                let request = AppendEntriesRequest {
                    vote: vote.into(),
                    prev_log_id: after.map(Into::into),
                    entries: entries.into_iter().map(LogEntry::into_raft).collect(),
                    leader_commit: commit.map(Into::into),
                };
                Ok(match raft.inner.append_entries(request).await.map_err(stopped)? {
                    AppendEntriesResponse::Success => RaftAnswer::Done,
                    AppendEntriesResponse::HigherVote(vote) => RaftAnswer::Voted(vote.into()),
                    AppendEntriesResponse::Conflict => RaftAnswer::Conflict,
                    AppendEntriesResponse::PartialSuccess(_) => {
                        return Err(stopped("it took only a part"));
                    }
                })
            }
            RaftQuestion::Vote { vote, last, kind } => {
                self.vote(raft, from, vote, last, kind).await
            }
            RaftQuestion::Snapshot { vote, checkpoint, catalog, .. } => {
                self.hear(raft, vote);
                self.check_history(&raft.log, vote, checkpoint.last.into_iter(), true)?;
                let installed =
                    raft.inner.install_full_snapshot(vote.into(), checkpoint.snapshot(catalog));
                Ok(RaftAnswer::Voted(installed.await.map_err(stopped)?.vote.into()))
            }
            RaftQuestion::TakeOver { vote, successor, last } if self.is_intact() => {
                let request =
                    TransferLeaderRequest::new(vote.into(), successor, last.map(Into::into));
                let taken = raft.inner.handle_transfer_leader(request).await.map_err(stopped)?;
                taken.map(|()| RaftAnswer::Done).map_err(stopped)
            }
            RaftQuestion::TakeOver { .. } => Err(stopped("it has lost its memory")),
        }
    }

    fn hear(&self, raft: &Raft, leader: Vote) {
        if leader.ballot >= raft.log.memory().0 {
            let (mut heard, ballot, last) = (self.raft.heard.lock(), leader.ballot, Instant::now());
            let first =
                heard.filter(|heard| heard.ballot == ballot).map_or(last, |heard| heard.first);
            *heard = Some(Heard { ballot, first, last });
        }
    }

    async fn vote(
        &self,
        raft: &Raft,
        from: ServerId,
        vote: Vote,
        last: Option<EntryId>,
        kind: VoteKind,
    ) -> Result<RaftAnswer, Failure> {
        // Until its report has been seen, nothing shows whether a candidate has been rolled back.
        if !self.server.links.reaches(from) || !self.may_vote_for(last.unwrap_or_default()) {
            return Err(stopped("it can't vote for that candidate yet"));
        }
        // A leader that asks for votes has restarted.
        if kind != VoteKind::Handover && self.live_leader().is_some_and(|leader| leader != from) {
            return Err(stopped("it still hears from its leader"));
        }
        raft.end_lease().await?;
        let request = VoteRequest::<Types> {
            vote: vote.into(),
            last_log_id: last.map(Into::into),
            leadership_transfer: kind == VoteKind::Handover,
        };
        let answer = match kind {
            VoteKind::Pre => raft.inner.pre_vote(request).await,
            _ => raft.inner.vote(request).await,
        };
        let answer = answer.map_err(stopped)?;
        if answer.vote_granted && kind != VoteKind::Pre {
            *self.raft.voted.lock() = Some(Instant::now());
        }
        Ok(RaftAnswer::Ballot {
            vote: answer.vote.into(),
            granted: answer.vote_granted,
            last: answer.last_log_id.map(Into::into),
        })
    }
}

fn takes_room(entry: &LogEntry) -> bool {
    let effects = entry.step().into_iter().flat_map(|step| &step.effects);
    let mut rows =
        effects.filter(|(shard, _)| shard.relation != RECEIPTS).flat_map(|(_, rows)| &**rows);
    rows.any(|row| !row.record.is_tombstone())
}
