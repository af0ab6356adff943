//! Watchers of the same keys at one server ask each copy once between them.
//!
//! A watcher joins an equal request that is under way, or takes the page that one has just brought. To
//! the watcher that is an answer which was slow to come. All who take a page go on from its end, so
//! those who have met once stay together, until one falls behind all that is kept.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, WeakShared};
use parking_lot::Mutex;
use quorate_model::{Entry, Interest, NodeId, ShardAt};
use quorate_storage::encode;
use quorate_storage::node::{Answer, Changed, Mark, Op, Refusal};
use tokio::time::Instant;

use super::follow::ask;
use crate::Server;

const KEPT_FOR: Duration = Duration::from_secs(1);
/// What a page takes besides its entries.
const PAGE_OVERHEAD_BYTES: usize = 256;

pub(super) type Page = Result<Arc<Changed>, Refusal>;

#[derive(Default)]
pub(crate) struct SharedPolls(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    /// By their shard and their interest, encoded.
    topics: BTreeMap<Bytes, Weak<Topic>>,
    last_topic: u64,
    /// By [`Poll::name`], as are the pages. One lives only while a watcher waits for it.
    under_way: BTreeMap<Bytes, WeakShared<BoxFuture<'static, Page>>>,
    pages: BTreeMap<Bytes, Arc<Changed>>,
    /// The pages in the order in which they came, each with its size.
    arrivals: VecDeque<(Bytes, Instant, usize)>,
    page_bytes: usize,
}

/// Some keys of a shard. Each of their watchers holds it.
pub(super) struct Topic {
    id: u64,
    pub at: ShardAt,
    pub interest: Interest,
}

/// A request to one copy for its next changes.
pub(super) struct Poll {
    pub node: NodeId,
    pub after: Mark,
    pub bytes: u32,
    pub wait: bool,
}

impl Poll {
    fn name(&self, topic: &Topic) -> Bytes {
        encode(&(topic.id, self.node, self.after, self.bytes, self.wait))
    }

    /// Nothing is sent until it is awaited.
    pub fn send(self, server: &Arc<Server>, topic: &Arc<Topic>) -> BoxFuture<'static, Page> {
        let name = (Arc::strong_count(topic) > 1).then(|| self.name(topic));
        let (Self { node, after, bytes, wait }, at) = (self, topic.at);
        let op = Op::Changes { after, interest: topic.interest.clone(), bytes, wait };
        let asker = Arc::clone(server);
        let own = async move {
            match ask(&asker, node, at, op).await? {
                Answer::Changed(changed) => Ok(Arc::from(changed)),
                _ => Err(Refusal::Interrupted),
            }
        };
        let Some(name) = name else { return own.boxed() };
        let server = Arc::clone(server);
        Box::pin(async move {
            server.replicas.alive(node, at.id, false)?;
            let page = share(&server, name, after, own).await?;
            match server.incarnations.is_superseded(node, page.next.incarnation) {
                true => Err(Refusal::Rebuilding),
                false => Ok(page),
            }
        })
    }
}

/// Runs `own` only if no equal request is under way, or has just been answered.
async fn share(
    server: &Arc<Server>,
    name: Bytes,
    after: Mark,
    own: impl Future<Output = Page> + Send + 'static,
) -> Page {
    let joined = {
        let mut inner = server.shared_polls.0.lock();
        if let Some(page) = inner.pages.get(&name) {
            return Ok(Arc::clone(page));
        }
        inner.under_way.get(&name).and_then(WeakShared::upgrade).unwrap_or_else(|| {
            let (server, own_name) = (Arc::clone(server), name.clone());
            let keep = move |page: &Page| {
                let mut inner = server.shared_polls.0.lock();
                inner.under_way.remove(&own_name);
                // One that ends where it began would answer the next request too, for ever.
                if let Some(page) = page.as_ref().ok().filter(|page| page.next != after) {
                    inner.keep(own_name, page, server.settings.shared_page_bytes());
                }
            };
            let shared = own.inspect(keep).boxed().shared();
            inner.under_way.extend(shared.downgrade().map(|weak| (name, weak)));
            shared
        })
    };
    joined.await
}

impl Inner {
    fn keep(&mut self, name: Bytes, page: &Arc<Changed>, most_bytes: usize) {
        let bytes = PAGE_OVERHEAD_BYTES + page.entries.iter().map(Entry::size).sum::<usize>();
        self.pages.insert(name.clone(), Arc::clone(page));
        self.arrivals.push_back((name, Instant::now(), bytes));
        self.page_bytes += bytes;
        self.forget_pages(most_bytes);
    }

    fn forget_pages(&mut self, most_bytes: usize) {
        while let Some((name, _, bytes)) = self
            .arrivals
            .pop_front_if(|(_, at, _)| self.page_bytes > most_bytes || at.elapsed() >= KEPT_FOR)
        {
            self.pages.remove(&name);
            self.page_bytes -= bytes;
        }
    }
}

impl SharedPolls {
    pub(super) fn topic(&self, at: ShardAt, interest: Interest) -> Arc<Topic> {
        let (name, mut inner) = (encode(&(at, &interest)), self.0.lock());
        inner.topics.get(&name).and_then(Weak::upgrade).unwrap_or_else(|| {
            inner.last_topic += 1;
            let topic = Arc::new(Topic { id: inner.last_topic, at, interest });
            inner.topics.insert(name, Arc::downgrade(&topic));
            topic
        })
    }

    /// Lets go of the pages that are old, and of what watchers have left behind.
    pub(super) fn tidy(&self) {
        let mut inner = self.0.lock();
        inner.forget_pages(usize::MAX);
        inner.topics.retain(|_, topic| topic.strong_count() > 0);
        inner.under_way.retain(|_, poll| poll.upgrade().is_some());
    }
}
