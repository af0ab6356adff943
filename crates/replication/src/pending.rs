//! Questions under way, and the mailboxes in which their answers arrive.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Poll, Waker};
use std::time::Duration;

use dashmap::DashMap;
use parking_lot::Mutex;
use quorate_model::{Failure, NodeId, Reason, ServerId};
use quorate_storage::node::Reply;
use rustc_hash::FxBuildHasher;

use crate::message::Return;

/// How long background work waits for one node.
pub(crate) const PATIENCE: Duration = Duration::from_secs(15);

pub(crate) enum Event {
    Reply {
        part: u16,
        node: NodeId,
        reply: Reply,
    },
    Return(Box<Result<Return, Failure>>),
    NotRelayed {
        part: u16,
        target: ServerId,
    },
    /// Nothing more will come from this peer.
    LinkDown(ServerId),
}

#[derive(Default)]
pub(crate) struct Mailbox(Mutex<(VecDeque<Event>, Option<Waker>)>);

impl Mailbox {
    pub fn post(&self, event: Event) {
        let mut inner = self.0.lock();
        inner.0.push_back(event);
        let waker = inner.1.take();
        drop(inner);
        waker.into_iter().for_each(Waker::wake);
    }

    pub fn next(&self) -> impl Future<Output = Event> + Unpin {
        poll_fn(|context| {
            let mut inner = self.0.lock();
            let event = inner.0.pop_front();
            inner.1 = event.is_none().then(|| context.waker().clone());
            event.map_or(Poll::Pending, Poll::Ready)
        })
    }
}

pub(crate) struct Pending {
    /// Tells this start's answers from those meant for an earlier one.
    pub nonce: u64,
    next: AtomicU64,
    waiting: DashMap<u64, Arc<Mailbox>, FxBuildHasher>,
}

/// A mailbox's place among those that wait, for as long as it lives.
pub(crate) struct Registration<'a> {
    pending: &'a Pending,
    pub request: u64,
    pub mailbox: Arc<Mailbox>,
}

impl Registration<'_> {
    /// The next event, unless it is about another server's link.
    pub async fn answer_from(&self, server: ServerId) -> Event {
        loop {
            match self.mailbox.next().await {
                Event::LinkDown(other) if other != server => {}
                event => return event,
            }
        }
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.pending.waiting.remove(&self.request);
    }
}

impl Pending {
    pub fn new(nonce: u64) -> Self {
        Self { nonce, next: nonce.into(), waiting: DashMap::default() }
    }

    /// Register before looking whether a link is up, and its going down can't be missed.
    pub fn register(&self) -> Registration<'_> {
        let (request, mailbox) = (self.next.fetch_add(1, Relaxed), Arc::<Mailbox>::default());
        self.waiting.insert(request, Arc::clone(&mailbox));
        Registration { pending: self, request, mailbox }
    }

    /// An answer that nobody waits for any more is dropped, as in the paper.
    pub fn deliver(&self, request: u64, event: Event) {
        if let Some(mailbox) = self.waiting.get(&request) {
            mailbox.post(event);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn abandon(&self, peer: ServerId) {
        let mut requests: Vec<u64> = self.waiting.iter().map(|entry| *entry.key()).collect();
        // The map's order depends on the machine, and a simulation must not.
        requests.sort_unstable();
        requests.into_iter().for_each(|request| self.deliver(request, Event::LinkDown(peer)));
    }
}

pub(crate) fn unexpected() -> Failure {
    Failure::new(Reason::Internal, "a peer's answer does not fit the question").unknown()
}
