//! Handing what peers send to the part that deals with it: the paper's `ManageInternalReq`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use quorate_model::{CopySet, Failure, NodeId, Reason, ServerId, ShardAt, Standing};
use quorate_storage::encoded_size;
use quorate_storage::node::{Answer, Moment, Op, Refusal, Reply};

use crate::message::{Call, Header, Lane, Message, Return, Tag};
use crate::pending::Event;
use crate::{Peers, Server, TraceId};

/// The way back to a peer. A small question can have a large answer, so the peer's own bound on what
/// it has asked does not bound these. One that would lengthen a long backlog gives way to a refusal.
struct ReplyPath {
    peers: Arc<dyn Peers>,
    to: ServerId,
    lane: Lane,
    backlog_bytes: usize,
    large_bytes: usize,
    last_answered: Arc<AtomicU64>,
}

impl ReplyPath {
    fn has_no_room_for(&self, answer: &impl serde::Serialize) -> bool {
        self.peers.backlog_bytes(self.to, self.lane) > self.backlog_bytes
            && encoded_size(answer) as usize > self.large_bytes
    }

    /// The request that fills the backlog gets all its answers, or one of many parts never would.
    fn admits(&self, request: u64, reply: &Reply) -> bool {
        if self.peers.backlog_bytes(self.to, self.lane) <= self.backlog_bytes {
            self.last_answered.store(request, Relaxed);
            return true;
        }
        self.last_answered.load(Relaxed) == request
            || encoded_size(reply) as usize <= self.large_bytes
    }

    fn answer(&self, tag: Tag, node: u8, mut reply: Reply) {
        let has_rows =
            matches!(reply.result, Ok(Answer::Page(_) | Answer::Fetched(_) | Answer::Changed(_)));
        if has_rows && !self.admits(tag.request, &reply) {
            reply.result = Err(Refusal::Backlogged);
        }
        self.peers.send(self.to, self.lane, Message::Answer { tag, node, reply });
    }

    fn give_return(&self, request: u64, mut result: Result<Return, Failure>) {
        if self.lane != Lane::Control && result.is_ok() && self.has_no_room_for(&result) {
            let why = "a peer has too many answers waiting to be sent; back off and try again";
            result = Err(Failure::new(Reason::Overloaded, why).unknown());
        }
        self.peers.send(self.to, self.lane, Message::Return { request, result });
    }
}

impl Server {
    pub fn header(&self) -> Header {
        Header { clock: self.clock.reading(), incarnations: self.incarnations.rebuilt() }
    }

    /// Takes a batch of messages from a peer whose identity has been checked. It never blocks.
    pub fn receive(
        self: &Arc<Self>,
        from: ServerId,
        lane: Lane,
        header: &Header,
        messages: impl IntoIterator<Item = Message>,
    ) {
        // One that was drained is still answered, so that it can finish its clients' requests.
        if self.layout().standing(from) == Standing::Lost {
            return;
        }
        self.clock.adjust_clock(header.clock);
        self.incarnations.notice_rollback(&header.incarnations);
        if self.incarnations.learn(&header.incarnations) {
            self.links.changed.raise();
        }
        let moment = self.clock.moment();
        for message in messages {
            match message {
                Message::Ask { tag, nodes, shard, op, trace_id } => {
                    self.log_question(from, trace_id);
                    self.ask_own_nodes((from, lane), tag, nodes, shard, op, moment);
                }
                Message::Relay { tag, targets, shard, op, trace_id } => {
                    self.log_question(from, trace_id);
                    for (target, nodes) in targets {
                        let op = op.clone();
                        if target == self.id() {
                            self.ask_own_nodes((from, lane), tag, nodes, shard, op, moment);
                        } else if self.can_relay_to(target, lane) {
                            let relayed =
                                Message::Relayed { asker: from, tag, nodes, shard, op, trace_id };
                            self.links.send(target, lane, relayed);
                        } else {
                            self.links.peers.send(from, lane, Message::NotRelayed { tag, target });
                        }
                    }
                }
                Message::Relayed { asker, tag, nodes, shard, op, trace_id } => {
                    if self.layout().has_server(asker) {
                        self.log_question(asker, trace_id);
                        self.ask_own_nodes((asker, lane), tag, nodes, shard, op, moment);
                    }
                }
                Message::NotRelayed { tag, target } => {
                    let event = Event::NotRelayed { part: tag.part, target };
                    self.links.pending.deliver(tag.request, event);
                }
                Message::Answer { tag, node, reply } => {
                    let node = NodeId { server: from, index: node };
                    self.links
                        .pending
                        .deliver(tag.request, Event::Reply { part: tag.part, node, reply });
                }
                Message::Call { request, call, trace_id } => {
                    self.log_question(from, trace_id);
                    let (reply_path, answer) =
                        (self.reply_path(from, lane), self.answer_call(from, call));
                    self.tasks.spawn(async move { reply_path.give_return(request, answer.await) });
                }
                Message::Return { request, result } => {
                    self.links.pending.deliver(request, Event::Return(result.into()))
                }
                Message::Ping { nonce, sent } => {
                    self.links.peers.send(
                        from,
                        lane,
                        Message::Pong { nonce, sent, report: self.report().into() },
                    );
                }
                Message::Pong { nonce, sent, report }
                    if nonce == self.links.pending.nonce && self.layout().has_server(from) =>
                {
                    self.heartbeat.on_pong(from, sent, *report)
                }
                Message::Pong { .. } => {}
                Message::Poke => self.links.ping(from),
            }
        }
    }

    /// `nodes` has a bit for each, and each answers on its own.
    fn ask_own_nodes(
        &self,
        (asker, lane): (ServerId, Lane),
        tag: Tag,
        nodes: u64,
        shard: ShardAt,
        op: Op,
        moment: Moment,
    ) {
        self.throttle.note_traffic(lane);
        let asked = CopySet(nodes.into());
        for (index, op) in asked.iter().zip(std::iter::repeat_n(op, asked.count() as usize)) {
            let node = NodeId { server: self.id(), index: index as u8 };
            let path = self.reply_path(asker, lane);
            let answer = move |reply| path.answer(tag, node.index, reply);
            self.local.handle_locally(node, shard, op, moment, Box::new(answer));
        }
    }

    /// A relay holds no more for a slow neighbour than it would of its own requests.
    fn can_relay_to(&self, target: ServerId, lane: Lane) -> bool {
        self.layout().has_server(target)
            && self.links.reaches(target)
            && !self.links.link(target).late.load(Relaxed)
            && self.links.peers.queued_bytes(target, lane) < self.settings.link_bytes
    }

    fn reply_path(&self, to: ServerId, lane: Lane) -> ReplyPath {
        let (backlog_bytes, large_bytes) =
            (self.settings.backlog_bytes, self.settings.large_answer_bytes());
        let (peers, last_answered) =
            (Arc::clone(&self.links.peers), Arc::clone(&self.links.link(to).last_answered));
        ReplyPath { peers, to, lane, backlog_bytes, large_bytes, last_answered }
    }

    fn log_question(&self, from: ServerId, trace_id: TraceId) {
        if trace_id != TraceId::default() {
            tracing::debug!(parent: self.tasks.span(), %trace_id, "asked by {}", self.layout().name(from));
        }
    }

    /// Asks any server, this one too.
    pub(crate) async fn call_any(
        self: &Arc<Self>,
        server: ServerId,
        lane: Lane,
        call: Call,
        patience: std::time::Duration,
    ) -> Result<Return, Failure> {
        if server == self.id() {
            self.answer_call(server, call).await
        } else {
            self.links.call(server, lane, call, patience).await
        }
    }

    fn answer_call(
        self: &Arc<Self>,
        from: ServerId,
        call: Call,
    ) -> futures::future::BoxFuture<'static, Result<Return, Failure>> {
        let server = Arc::clone(self);
        // Consensus is given its questions at once, and so in the order in which they came.
        if let (Call::Consensus(question), Some(consensus)) = (&call, self.consensus.get()) {
            let answer = consensus.answer(from, question.clone());
            return Box::pin(async { answer.await.map(Return::Consensus) });
        }
        Box::pin(async move {
            let own = |index| {
                Some(NodeId { server: server.id(), index })
                    .filter(|&node| server.layout().contains(node))
                    .ok_or_else(crate::pending::unexpected)
            };
            match call {
                Call::RecordIncarnations => server.incarnations.save().await.map(|()| Return::Done),
                Call::Catalog => Ok(Return::Catalog((**server.catalog.current()).clone())),
                Call::Pull { node, source, shard, from } => server
                    .repair
                    .pull_awhile(own(node)?, source, shard, from)
                    .await
                    .map(|(moved, next)| Return::Pulled(moved, next)),
                Call::ChangeNode { node, action } => {
                    server.change_own_node(own(node)?, action).await.map(|()| Return::Done)
                }
                Call::Rebuild { node, incarnation } => {
                    server.repair.rebuild_own(own(node)?, incarnation);
                    Ok(Return::Done)
                }
                Call::Details => Ok(Return::Details(server.details().into())),
                Call::Unknown => Err(Failure::new(
                    Reason::NotReady,
                    format!("{} needs a later release for this", server.layout().name(server.id())),
                )),
                Call::Consensus(_) => Err(Failure::new(
                    Reason::NotReady,
                    format!("{} is still starting", server.layout().name(server.id())),
                )),
            }
        })
    }
}
