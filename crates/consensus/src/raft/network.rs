//! Raft's questions to the other members.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::{BoxStream, FuturesOrdered};
use futures::{Stream, StreamExt, stream};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::VoteOf;
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use quorate_model::limits::MIB;
use quorate_model::{Failure, ServerId};
use quorate_replication::Links;
use quorate_replication::message::Lane;
use quorate_storage::{decode, encode};
use tokio::time::Instant;

use super::Log;
use super::types::{Image, Snapshot, Types};
use crate::failure::{garbled, stopped};
use crate::message::{Question, RaftAnswer, RaftQuestion, VoteKind};
use crate::step::{Checkpoint, LogEntry};

/// What may be on its way to one follower.
const WINDOW_BYTES: usize = 8 * MIB;
const WINDOW_MESSAGES: usize = 512;
/// The slowest link and disk that are waited for.
const SLOWEST_BYTES_PER_SECOND: f64 = MIB as f64;
const PATIENCE: Duration = Duration::from_secs(1);
/// A lost heartbeat holds up the next, so it is given up well before the follower loses heart.
const HEARTBEAT_PATIENCE: Duration = Duration::from_millis(400);
/// Nothing waits for a learner's answer to a heartbeat, so it gets fewer.
const LEARNER_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);

type Sent<T> = Result<T, RPCError<Types>>;

pub(super) struct Network(pub Arc<Log>);

#[derive(Clone)]
pub(super) struct Link {
    links: Arc<Links>,
    log: Arc<Log>,
    peer: ServerId,
    /// Of its appends.
    lane: Lane,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, target: u64, _: &EmptyNode) -> Link {
        Link {
            links: Arc::clone(&self.0.server.links),
            log: Arc::clone(&self.0),
            peer: ServerId(target as u16),
            lane: Lane::Requests,
        }
    }

    async fn new_heartbeat_client(&mut self, target: u64, node: &EmptyNode) -> Link {
        Link { lane: Lane::Control, ..self.new_client(target, node).await }
    }
}

fn unreachable(why: Failure) -> Unreachable<Types> {
    Unreachable::new(&why)
}

impl Link {
    async fn ask(
        &self,
        lane: Lane,
        question: RaftQuestion,
        patience: Duration,
    ) -> Result<RaftAnswer, Unreachable<Types>> {
        let Self { links, peer, .. } = self;
        let patience = patience + 2 * links.round_trip(*peer);
        let answer =
            links.call_consensus(*peer, lane, encode(&Question::Raft(question)), patience).await;
        answer.and_then(|answer| decode(&answer).map_err(|_| garbled())).map_err(unreachable)
    }

    async fn append(
        &self,
        request: AppendEntriesRequest<Types>,
        bytes_ahead: usize,
    ) -> Sent<AppendEntriesResponse<Types>> {
        if self.lane == Lane::Control && !self.log.configuration().involves(self.peer) {
            self.log.server.tasks.tick(LEARNER_HEARTBEAT_INTERVAL).await;
        }
        // A voter that alone had the entry which removes it could neither stand nor vote for another.
        let configuration = self.log.configuration();
        let counts = configuration.involves(self.peer);
        if counts && !configuration.has_voter(self.peer) {
            return Err(unreachable(stopped("its removal is not committed yet")).into());
        }

        // openraft would go on for ever with a stream that a cut has overtaken. A failure starts another.
        let is_overtaken = request.prev_log_id.map(|id| id.index)
            < self.log.inner.lock().purged.map(|id| id.index);
        if is_overtaken && request.entries.is_empty() && self.lane != Lane::Control {
            return Err(unreachable(stopped("the entries that it needs have been cut")).into());
        }

        let patience = match self.lane {
            Lane::Control => HEARTBEAT_PATIENCE,
            _ => PATIENCE + Duration::from_secs_f64(bytes_ahead as f64 / SLOWEST_BYTES_PER_SECOND),
        };
        let question = RaftQuestion::Append {
            vote: request.vote.into(),
            after: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(LogEntry::from_raft).collect(),
            commit: request.leader_commit.map(Into::into),
            counts,
        };
        match self.ask(self.lane, question, patience).await? {
            RaftAnswer::Done => Ok(AppendEntriesResponse::Success),
            RaftAnswer::Conflict if request.prev_log_id.is_some() => {
                Ok(AppendEntriesResponse::Conflict)
            }
            RaftAnswer::Voted(vote) => Ok(AppendEntriesResponse::HigherVote(vote.into())),
            _ => Err(unreachable(garbled()).into()),
        }
    }

    async fn ask_for_vote(
        &self,
        request: VoteRequest<Types>,
        kind: VoteKind,
    ) -> Sent<VoteResponse<Types>> {
        let (vote, last) = (request.vote.into(), request.last_log_id.map(Into::into));
        match self.ask(Lane::Control, RaftQuestion::Vote { vote, last, kind }, PATIENCE).await? {
            RaftAnswer::Ballot { vote, granted, last } => {
                Ok(VoteResponse::new(VoteOf::<Types>::from(vote), last.map(Into::into), granted))
            }
            _ => Err(unreachable(garbled()).into()),
        }
    }
}

/// Appends that are sent without waiting for the answers to those before.
struct Pipeline<S> {
    link: Link,
    requests: Option<S>,
    under_way: FuturesOrdered<BoxFuture<'static, (usize, Sent<StreamAppendResult<Types>>)>>,
    bytes: usize,
}

impl<S: Stream<Item = AppendEntriesRequest<Types>> + Unpin> Pipeline<S> {
    async fn next(&mut self) -> Option<Sent<StreamAppendResult<Types>>> {
        loop {
            let has_room = self.bytes < WINDOW_BYTES && self.under_way.len() < WINDOW_MESSAGES;
            let Some(requests) = self.requests.as_mut().filter(|_| has_room) else {
                return self.under_way.next().await.map(|answer| self.take(answer));
            };
            tokio::select! { biased;
                Some(answer) = self.under_way.next() => return Some(self.take(answer)),
                request = requests.next() => match request {
                    Some(request) => self.send(request),
                    None => self.requests = None,
                },
            }
        }
    }

    fn send(&mut self, request: AppendEntriesRequest<Types>) {
        let size = |entry: &_| LogEntry::from_raft(Clone::clone(entry)).size();
        let bytes: usize = request.entries.iter().map(size).sum();
        self.bytes += bytes;
        let (link, bytes_ahead, after) = (self.link.clone(), self.bytes, request.prev_log_id);
        let last = request.entries.last().map(|entry| entry.log_id).or(after);
        self.under_way.push_back(Box::pin(async move {
            let answer = link.append(request, bytes_ahead).await;
            (bytes, answer.map(|answer| answer.into_stream_result(after, last)))
        }));
    }

    fn take(
        &mut self,
        (bytes, answer): (usize, Sent<StreamAppendResult<Types>>),
    ) -> Sent<StreamAppendResult<Types>> {
        self.bytes -= bytes;
        if !matches!(answer, Ok(Ok(_))) {
            (self.requests, self.under_way) = (None, FuturesOrdered::new());
        }
        answer
    }
}

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = Image;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Sent<AppendEntriesResponse<Types>> {
        self.append(request, WINDOW_BYTES).await
    }

    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Sent<BoxStream<'s, Sent<StreamAppendResult<Types>>>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let (link, requests) = (self.clone(), Some(requests));
        let pipeline = Pipeline { link, requests, under_way: FuturesOrdered::new(), bytes: 0 };
        let answers = stream::unfold(pipeline, |mut pipeline| async move {
            // Otherwise the log is read again and again for a follower that is down.
            let Link { links, peer, .. } = &pipeline.link;
            if pipeline.under_way.is_empty() && !links.reaches(*peer) {
                links.wait_until(Instant::now() + PATIENCE, || links.reaches(*peer)).await;
            }
            pipeline.next().await.map(|answer| (answer, pipeline))
        });
        Box::pin(async { Ok(answers.boxed()) })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Sent<VoteResponse<Types>> {
        let kind = if request.leadership_transfer { VoteKind::Handover } else { VoteKind::Real };
        self.ask_for_vote(request, kind).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Sent<VoteResponse<Types>> {
        self.ask_for_vote(request, VoteKind::Pre).await
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let Image { tip, catalog } = snapshot.snapshot;
        let bytes = quorate_storage::encoded_size(&catalog) as f64;
        let patience = PATIENCE + Duration::from_secs_f64(bytes / SLOWEST_BYTES_PER_SECOND);
        let checkpoint = Checkpoint::from_raft(&snapshot.meta, tip);
        let counts = self.log.configuration().involves(self.peer);
        let question = RaftQuestion::Snapshot { vote: vote.into(), checkpoint, catalog, counts };
        tokio::select! { biased;
            closed = cancel => Err(closed.into()),
            answer = self.ask(Lane::Requests, question, patience) => match answer? {
                RaftAnswer::Voted(vote) => Ok(SnapshotResponse::new(vote.into())),
                _ => Err(unreachable(garbled()).into()),
            },
        }
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Sent<TransferLeaderResponse<Types>> {
        let question = RaftQuestion::TakeOver {
            vote: (*request.from_leader()).into(),
            successor: *request.to_node_id(),
            last: request.last_log_id().map(|&last| last.into()),
        };
        self.ask(Lane::Control, question, PATIENCE).await?;
        Ok(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use openraft::testing::log::StoreBuilder;

    use super::super::suite::Still;
    use super::*;
    use crate::step::{EntryId, Vote};

    /// openraft sends a request with no entries whenever it finds none to read.
    #[tokio::test]
    async fn a_stream_fails_once_the_entries_that_it_needs_have_been_cut() {
        let ((), store, _) = Still.build().await.unwrap();
        let at = |index| EntryId { index, ..EntryId::default() };
        store.0.inner.lock().purged = Some(at(5));
        let mut network = Network(Arc::clone(&store.0));
        let stream = network.new_client(1, &EmptyNode::default()).await;
        for (after, is_cut) in [(4, true), (5, false)] {
            let request = AppendEntriesRequest {
                vote: Vote::default().into(),
                prev_log_id: Some(at(after).into()),
                entries: Vec::new(),
                leader_commit: None,
            };
            // The peer is not there, so the other fails too.
            let why = stream.append(request, 0).await.unwrap_err().to_string();
            assert_eq!(why.contains("have been cut"), is_cut, "{after}: {why}");
        }
    }
}
