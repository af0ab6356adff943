//! What a data centre does for others: the paper's `ManageInternalReq` and `HandleLocally`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use quorate_model::{CopySet, DcId, Failure, NodeId, Reason, ShardId};
use quorate_storage::encoded_size;
use quorate_storage::node::{Answer, Moment, Op, Purpose, Refusal, Reply, ReplyTo, Request};

use crate::exchange::Letter;
use crate::message::{Call, Header, Lane, Message, Return, Tag};
use crate::{DataCentre, Peers, TraceId};

/// The way back to a peer. A small question can have a large answer, so the peer's own bound on what
/// it has asked does not bound these. One that would lengthen a long backlog gives way to a refusal.
struct Outlet {
    peers: Arc<dyn Peers>,
    to: DcId,
    lane: Lane,
    backlog_bytes: usize,
    large_bytes: usize,
    last_answered: Arc<AtomicU64>,
}

impl Outlet {
    fn has_no_room_for(&self, answer: &impl serde::Serialize) -> bool {
        self.peers.backlog_bytes(self.to, self.lane) > self.backlog_bytes
            && encoded_size(answer) as usize > self.large_bytes
    }

    /// The request that fills the backlog gets all its answers, or one of many parts never would.
    fn admits(&self, request: u64, reply: &Reply) -> bool {
        if self.peers.backlog_bytes(self.to, self.lane) <= self.backlog_bytes {
            self.last_answered.store(request, Relaxed);
        }
        self.last_answered.load(Relaxed) == request || !self.has_no_room_for(reply)
    }

    fn answer(&self, tag: Tag, node: u8, mut reply: Reply) {
        let has_rows = matches!(reply.result, Ok(Answer::Page(_) | Answer::Fetched(_)));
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

impl DataCentre {
    pub fn header(&self) -> Header {
        Header { clock: self.clock.reading(), incarnations: self.roster.rebuilt() }
    }

    /// Takes a batch of messages from a peer whose identity has been checked. It never blocks.
    pub fn receive(
        self: &Arc<Self>,
        from: DcId,
        lane: Lane,
        header: &Header,
        messages: impl IntoIterator<Item = Message>,
    ) {
        self.clock.adjust_clock(header.clock);
        self.notice_rollback(&header.incarnations);
        if self.roster.learn(&header.incarnations) {
            self.changed.raise();
        }
        let moment = self.clock.moment();
        for message in messages {
            match message {
                Message::Ask { tag, nodes, shard, op, trace_id } => {
                    self.log_question(from, trace_id);
                    self.note_traffic(lane);
                    let asked = CopySet(nodes.into());
                    for (index, op) in
                        asked.iter().zip(std::iter::repeat_n(op, asked.count() as usize))
                    {
                        let (outlet, node) = (self.outlet(from, lane), index as u8);
                        let answer = move |reply| outlet.answer(tag, node, reply);
                        self.handle_locally(
                            NodeId { dc: self.id, index: node },
                            shard,
                            op,
                            moment,
                            Box::new(answer),
                        );
                    }
                }
                Message::Answer { tag, node, reply } => {
                    let node = NodeId { dc: from, index: node };
                    self.exchange
                        .deliver(tag.request, Letter::Reply { part: tag.part, node, reply });
                }
                Message::Call { request, call, trace_id } => {
                    self.log_question(from, trace_id);
                    let (outlet, answer) = (self.outlet(from, lane), self.answer_call(from, call));
                    self.spawn(async move { outlet.give_return(request, answer.await) });
                }
                Message::Return { request, result } => {
                    self.exchange.deliver(request, Letter::Return(result.into()))
                }
                Message::Ping { nonce, sent } => {
                    self.peers.send(
                        from,
                        lane,
                        Message::Pong { nonce, sent, report: self.report().into() },
                    );
                }
                Message::Pong { nonce, sent, report } if nonce == self.exchange.nonce => {
                    self.on_pong(from, sent, *report)
                }
                Message::Pong { .. } => {}
                Message::Poke => self.ping(from),
            }
        }
    }

    fn outlet(&self, to: DcId, lane: Lane) -> Outlet {
        let (backlog_bytes, large_bytes) =
            (self.settings.backlog_bytes, self.settings.large_answer_bytes());
        let (peers, last_answered) =
            (Arc::clone(&self.peers), Arc::clone(&self.link(to).last_answered));
        Outlet { peers, to, lane, backlog_bytes, large_bytes, last_answered }
    }

    fn log_question(&self, from: DcId, trace_id: TraceId) {
        if trace_id != TraceId::default() {
            tracing::debug!(parent: &self.span, %trace_id, "asked by {}", self.layout.name(from));
        }
    }

    pub(crate) fn note_traffic(&self, lane: Lane) {
        if lane == Lane::Requests && !self.busy.load(Relaxed) {
            self.busy.store(true, Relaxed);
        }
    }

    /// Hands a request to one of this data centre's nodes, if it is alive and the request is sound.
    pub(crate) fn handle_locally(
        &self,
        node: NodeId,
        shard: ShardId,
        op: Op,
        moment: Moment,
        reply: ReplyTo,
    ) {
        match self.vet(node, shard, &op, moment) {
            Ok(()) => self.node(node).submit(Request::Shard(shard, op, moment), reply),
            Err(refusal) => reply(refusal.into()),
        }
    }

    fn vet(&self, node: NodeId, shard: ShardId, op: &Op, moment: Moment) -> Result<(), Refusal> {
        let catalog = self.catalog();
        // So whoever holds any of a relation has it in its catalog, which a rebuild relies on.
        let relation = catalog.by_id(shard.relation).ok_or(Refusal::UnknownRelation)?;
        let stored = relation.id.0 <= self.stored_catalog_version();
        if !stored || !relation.placement.copies(shard.index).contains(&node) {
            return Err(Refusal::UnknownRelation);
        }
        if self.is_disabled(node) {
            return Err(Refusal::Disabled);
        }
        let sound = match op {
            Op::Store { entries, purpose: Purpose::Write | Purpose::WriteBack } => {
                entries.iter().all(|entry| entry.record.stamp() <= moment.horizon)
            }
            Op::Fence(floor) => self
                .clock
                .trusted_now()
                .is_ok_and(|now| floor.time() <= now.minus(self.settings.tombstone_grace)),
            _ => true,
        };
        if sound { Ok(()) } else { Err(Refusal::Clock) }
    }

    /// Asks any data centre, this one too.
    pub(crate) async fn call_any(
        self: &Arc<Self>,
        dc: DcId,
        lane: Lane,
        call: Call,
        patience: std::time::Duration,
    ) -> Result<Return, Failure> {
        if dc == self.id {
            self.answer_call(dc, call).await
        } else {
            self.call(dc, lane, call, patience).await
        }
    }

    fn answer_call(
        self: &Arc<Self>,
        from: DcId,
        call: Call,
    ) -> futures::future::BoxFuture<'static, Result<Return, Failure>> {
        let dc = Arc::clone(self);
        // Consensus is given its questions at once, and so in the order in which they came.
        if let (Call::Consensus(question), Some(consensus)) = (&call, self.consensus.get()) {
            let answer = consensus.answer(from, question.clone());
            return Box::pin(async { answer.await.map(Return::Consensus) });
        }
        Box::pin(async move {
            let own = |index| {
                Some(NodeId { dc: dc.id, index })
                    .filter(|&node| dc.layout.contains(node))
                    .ok_or_else(crate::exchange::unexpected)
            };
            match call {
                Call::RecordIncarnations => dc.save_roster().await.map(|()| Return::Done),
                Call::Catalog => Ok(Return::Catalog((**dc.catalog()).clone())),
                Call::Pull { node, source, shard, from } => dc
                    .pull_awhile(own(node)?, source, shard, from)
                    .await
                    .map(|(moved, next)| Return::Pulled(moved, next)),
                Call::ChangeNode { node, action } => {
                    dc.change_own_node(own(node)?, action).await.map(|()| Return::Done)
                }
                Call::Rebuild { node, incarnation } => {
                    let node = own(node)?;
                    if !dc.is_superseded(node, incarnation) {
                        dc.condemn(node, incarnation);
                    }
                    Ok(Return::Done)
                }
                Call::Details => Ok(Return::Details(dc.details().into())),
                Call::Consensus(_) => Err(Failure::new(
                    Reason::NotReady,
                    format!("{} is still starting", dc.layout.name(dc.id)),
                )),
            }
        })
    }
}
