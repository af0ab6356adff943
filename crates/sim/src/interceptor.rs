//! Holds requests before the nodes, so that a script decides which copy acts when.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use quorate_model::{NodeId, ShardId};
use quorate_storage::node::{NodeReport, Progress, Refusal, ReplyTo, Request};
use quorate_storage::{LocalNode, Node};

use crate::spy::Spy;

type Rule = Box<dyn Fn(NodeId, &Request) -> bool + Send>;

/// It sees a home's requests to its own nodes too, which never touch the network.
#[derive(Default)]
pub struct Interceptor {
    rule: Mutex<Option<Rule>>,
    held: Mutex<Vec<(Intercepted, Request, ReplyTo)>>,
}

impl Interceptor {
    /// Keeps back the requests that match, from now until another rule replaces this one.
    pub fn hold(&self, rule: impl Fn(NodeId, &Request) -> bool + Send + 'static) {
        *self.rule.lock() = Some(Box::new(rule));
    }

    /// Lets in the held requests that match, in the order in which they came.
    pub fn release(&self, rule: impl Fn(NodeId, &Request) -> bool) {
        let released: Vec<_> =
            self.held.lock().extract_if(.., |(node, request, _)| rule(node.id, request)).collect();
        released.into_iter().for_each(|(node, request, reply)| node.enter(request, reply));
    }

    /// Holds nothing any more.
    pub fn open(&self) {
        *self.rule.lock() = None;
        self.release(|_, _| true);
    }

    pub(crate) fn guard(
        self: &Arc<Self>,
        id: NodeId,
        node: LocalNode,
        spy: &Arc<Spy>,
    ) -> Arc<dyn Node> {
        Arc::new(Intercepted {
            id,
            node: node.into(),
            interceptor: Arc::clone(self),
            spy: Arc::clone(spy),
        })
    }
}

#[derive(Clone)]
struct Intercepted {
    id: NodeId,
    node: Arc<LocalNode>,
    interceptor: Arc<Interceptor>,
    spy: Arc<Spy>,
}

impl Intercepted {
    fn enter(&self, request: Request, reply: ReplyTo) {
        let reply = self.spy.watch(self.id, &request, reply);
        self.node.submit(request, reply);
    }
}

impl Node for Intercepted {
    fn submit(&self, request: Request, reply: ReplyTo) {
        if self.interceptor.rule.lock().as_ref().is_some_and(|rule| rule(self.id, &request)) {
            self.interceptor.held.lock().push((self.clone(), request, reply));
        } else {
            self.enter(request, reply);
        }
    }

    fn admits(&self, shard: ShardId, writing: bool) -> Result<(), Refusal> {
        self.node.admits(shard, writing)
    }

    fn report(&self) -> NodeReport {
        self.node.report()
    }

    fn progress(&self) -> Option<u64> {
        self.node.progress()
    }

    fn progress_with(&self, shard: ShardId) -> Progress {
        self.node.progress_with(shard)
    }

    fn spare_bytes(&self) -> Option<u64> {
        self.node.spare_bytes()
    }

    fn shards(&self) -> BTreeMap<ShardId, bool> {
        self.node.shards()
    }
}
