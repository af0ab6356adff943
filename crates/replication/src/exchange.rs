//! Questions under way, and the mailboxes in which their answers arrive.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use dashmap::DashMap;
use parking_lot::Mutex;
use quorate_model::{DcId, Failure, NodeId, Reason, ShardId};
use quorate_storage::node::{Answer, Command, Op, Refusal, Reply, Request};
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::message::{Call, Lane, Message, Return, Tag};
use crate::{DataCentre, TraceId};

/// How long background work waits for one node.
pub(crate) const PATIENCE: Duration = Duration::from_secs(15);

pub(crate) enum Letter {
    Reply {
        part: u16,
        node: NodeId,
        reply: Reply,
    },
    Return(Box<Result<Return, Failure>>),
    /// Nothing more will come from this peer.
    LinkDown(DcId),
}

#[derive(Default)]
pub(crate) struct Mailbox(Mutex<(VecDeque<Letter>, Option<Waker>)>);

impl Mailbox {
    pub fn post(&self, letter: Letter) {
        let mut inner = self.0.lock();
        inner.0.push_back(letter);
        let waker = inner.1.take();
        drop(inner);
        waker.into_iter().for_each(Waker::wake);
    }

    pub fn next(&self) -> impl Future<Output = Letter> + Unpin {
        poll_fn(|context| {
            let mut inner = self.0.lock();
            let letter = inner.0.pop_front();
            inner.1 = letter.is_none().then(|| context.waker().clone());
            letter.map_or(Poll::Pending, Poll::Ready)
        })
    }
}

/// Request numbers are consecutive, so one multiplication spreads them.
#[derive(Default)]
struct Spread(u64);

impl Hasher for Spread {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(self.0 ^ u64::from(byte)));
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }
}

pub(crate) struct Exchange {
    /// Tells this start's answers from those meant for an earlier one.
    pub nonce: u64,
    next: AtomicU64,
    waiting: DashMap<u64, Arc<Mailbox>, BuildHasherDefault<Spread>>,
}

/// A mailbox's place in the exchange, for as long as it lives.
pub(crate) struct Ticket<'a> {
    exchange: &'a Exchange,
    pub request: u64,
    pub mailbox: Arc<Mailbox>,
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.exchange.waiting.remove(&self.request);
    }
}

impl Exchange {
    pub fn new(nonce: u64) -> Self {
        Self { nonce, next: nonce.into(), waiting: DashMap::default() }
    }

    /// Take the ticket before looking whether a link is up, and its going down can't be missed.
    pub fn ticket(&self) -> Ticket<'_> {
        let (request, mailbox) = (self.next.fetch_add(1, Relaxed), Arc::<Mailbox>::default());
        self.waiting.insert(request, Arc::clone(&mailbox));
        Ticket { exchange: self, request, mailbox }
    }

    /// An answer that nobody waits for any more is dropped, as in the paper.
    pub fn deliver(&self, request: u64, letter: Letter) {
        if let Some(mailbox) = self.waiting.get(&request) {
            mailbox.post(letter);
        }
    }

    pub fn abandon(&self, peer: DcId) {
        let mut requests: Vec<u64> = self.waiting.iter().map(|entry| *entry.key()).collect();
        // The map's order depends on the machine, and a simulation must not.
        requests.sort_unstable();
        requests.into_iter().for_each(|request| self.deliver(request, Letter::LinkDown(peer)));
    }
}

impl DataCentre {
    /// Asks one node, in any data centre. An answer from a superseded incarnation is a refusal.
    pub async fn ask(
        &self,
        node: NodeId,
        shard: ShardId,
        op: Op,
        lane: Lane,
    ) -> Result<Answer, Refusal> {
        let ticket = self.exchange.ticket();
        if node.dc == self.id {
            let mailbox = Arc::clone(&ticket.mailbox);
            let post = move |reply| mailbox.post(Letter::Reply { part: 0, node, reply });
            self.handle_locally(node, shard, op, self.clock.moment(), Box::new(post));
        } else if self.reaches(node.dc) {
            let tag = Tag { request: ticket.request, part: 0 };
            let (nodes, trace_id) = (1 << node.index, TraceId::current());
            self.peers.send(node.dc, lane, Message::Ask { tag, nodes, shard, op, trace_id });
        } else {
            return Err(Refusal::Unreachable);
        }
        match timeout(PATIENCE, answer_from(&ticket, node.dc)).await {
            Ok(Letter::Reply { reply: Reply { result: Ok(_), incarnation }, .. })
                if self.is_superseded(node, incarnation) =>
            {
                Err(Refusal::Rebuilding)
            }
            Ok(Letter::Reply { reply, .. }) => reply.result,
            Ok(_) => Err(Refusal::Unreachable),
            Err(_) => Err(Refusal::Silent),
        }
    }

    /// Asks a peer itself. The failure is "not applied" only if the question never left.
    pub(crate) async fn call(
        &self,
        peer: DcId,
        lane: Lane,
        call: Call,
        patience: Duration,
    ) -> Result<Return, Failure> {
        let ticket = self.exchange.ticket();
        let unreachable = || {
            let message =
                format!("{} is unreachable ({})", self.layout.name(peer), self.link_problem(peer));
            Failure::new(Reason::TooFewCopies, message)
        };
        if !self.reaches(peer) {
            return Err(unreachable());
        }
        let (request, trace_id) = (ticket.request, TraceId::current());
        self.peers.send(peer, lane, Message::Call { request, call, trace_id });
        match timeout(patience, answer_from(&ticket, peer)).await {
            Ok(Letter::Return(result)) => *result,
            Ok(_) => Err(unreachable().unknown()),
            Err(_) => Err(Failure::new(
                Reason::Timeout,
                format!("{} did not answer in time", self.layout.name(peer)),
            )
            .unknown()),
        }
    }

    /// Puts a question to a peer's [`Consensus`](crate::Consensus). The failure is "not applied" only
    /// if the question never left, or the peer says so. The peer may get the question twice.
    pub async fn call_consensus(
        &self,
        peer: DcId,
        lane: Lane,
        question: Bytes,
        patience: Duration,
    ) -> Result<Bytes, Failure> {
        match self.call(peer, lane, Call::Consensus(question), patience).await? {
            Return::Consensus(answer) => Ok(answer),
            _ => Err(unexpected()),
        }
    }

    /// Tells one of this data centre's own nodes, even a disabled one.
    pub async fn command(&self, node: NodeId, command: Command) -> Result<(), Refusal> {
        let (sender, receiver) = oneshot::channel();
        self.node(node).submit(Request::Node(command), Box::new(|reply| drop(sender.send(reply))));
        receiver.await.map_or(Err(Refusal::Failed), |reply| reply.result.map(drop))
    }

    pub fn node_failure(&self, node: NodeId, why: Refusal) -> Failure {
        Failure::new(Reason::TooFewCopies, format!("{}: {why}", self.layout.node_name(node)))
    }

    /// Whether no request or healing step is waiting for an answer.
    pub fn is_quiet(&self) -> bool {
        self.exchange.waiting.is_empty()
    }
}

async fn answer_from(ticket: &Ticket<'_>, dc: DcId) -> Letter {
    loop {
        match ticket.mailbox.next().await {
            Letter::LinkDown(other) if other != dc => {}
            letter => return letter,
        }
    }
}

pub(crate) fn unexpected() -> Failure {
    Failure::new(Reason::Internal, "a peer's answer does not fit the question").unknown()
}
