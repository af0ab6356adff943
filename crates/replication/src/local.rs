//! This server's own nodes, and the paper's `HandleLocally`.

mod absent;

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::BoxFuture;
use quorate_model::{CopySet, Failure, NodeId, RECEIPTS, ShardAt, limits};
use quorate_storage::node::{Command, Moment, NodeReport, Op, Purpose, Refusal, ReplyTo, Request};
use quorate_storage::{Ledger, Node, Table};
use tokio::sync::{Mutex, oneshot};

use self::absent::Absent;
use crate::{CatalogCopy, Changes, Clock, Membership, Signal, ledger};

/// The way to this server's disks.
pub trait Disks: Send + Sync {
    fn open(&self, node: NodeId) -> BoxFuture<'static, Arc<dyn Node>>;

    /// The node has been removed.
    fn close(&self, node: NodeId);
}

pub struct LocalNodes {
    membership: Arc<Membership>,
    clock: Arc<Clock>,
    catalog: Arc<CatalogCopy>,
    ledger: Arc<Ledger>,
    disks: Arc<dyn Disks>,
    nodes: [OnceLock<Arc<dyn Node>>; limits::NODES.max],
    /// A bit for each node that is in use.
    open: AtomicU64,
    changed: Signal,
    tombstone_grace: Duration,
    /// A bit for each node.
    disabled: AtomicU64,
    /// Held while `disabled` is on its way to the ledger, so that no older value lands later.
    pub(crate) storing: Mutex<()>,
}

impl LocalNodes {
    pub(crate) fn load(
        membership: Arc<Membership>,
        clock: Arc<Clock>,
        catalog: Arc<CatalogCopy>,
        ledger: Arc<Ledger>,
        disks: Arc<dyn Disks>,
        tombstone_grace: Duration,
    ) -> Result<Self, Failure> {
        let disabled = ledger::load::<u64>(&ledger, Table::Disabled)?.unwrap_or_default().into();
        Ok(Self {
            membership,
            clock,
            catalog,
            ledger,
            disks,
            nodes: std::array::from_fn(|_| OnceLock::new()),
            open: 0.into(),
            changed: Signal::default(),
            tombstone_grace,
            disabled,
            storing: Mutex::new(()),
        })
    }

    /// Those that are open.
    pub fn ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        let server = self.membership.id();
        CopySet(self.open.load(SeqCst).into())
            .iter()
            .map(move |index| NodeId { server, index: index as u8 })
    }

    pub fn is_open(&self, node: NodeId) -> bool {
        self.open.load(SeqCst).unbounded_shr(node.index.into()) & 1 == 1
    }

    /// Signals whenever a node has been opened or closed.
    pub(crate) fn changes(&self) -> Changes {
        self.changed.subscribe()
    }

    /// Opens a node that the layout has. It is in use once it is [taken on](Self::take_on).
    pub(crate) async fn open(&self, node: NodeId) -> &dyn Node {
        let opened = self.disks.open(node).await;
        &**self.nodes[usize::from(node.index)].get_or_init(|| opened)
    }

    pub(crate) fn take_on(&self, node: NodeId) {
        self.open.fetch_or(1 << node.index, SeqCst);
        self.changed.raise();
    }

    pub(crate) fn close(&self, node: NodeId) {
        self.open.fetch_and(!(1 << node.index), SeqCst);
        self.changed.raise();
        self.disks.close(node);
    }

    /// One that is not open acts as one that has failed.
    pub fn node(&self, node: NodeId) -> &dyn Node {
        let opened = self.is_open(node).then(|| self.nodes[usize::from(node.index)].get());
        opened.flatten().map_or(&Absent, |node| &**node)
    }

    /// By index, for those that are gone too.
    pub fn reports(&self) -> Vec<NodeReport> {
        let nodes = self.membership.layout().nodes_ever(self.membership.id());
        nodes.map(|node| self.node(node).report()).collect()
    }

    pub fn is_disabled(&self, node: NodeId) -> bool {
        self.disabled_bits() >> node.index & 1 == 1
    }

    pub(crate) fn disabled_bits(&self) -> u64 {
        self.disabled.load(SeqCst)
    }

    pub(crate) async fn set_disabled(&self, node: NodeId, disabled: bool) -> Result<(), Failure> {
        let _storing = self.storing.lock().await;
        let bits = self.disabled_bits() & !(1 << node.index) | u64::from(disabled) << node.index;
        ledger::commit(&self.ledger, vec![ledger::entry(Table::Disabled, &bits)]).await?;
        self.disabled.store(bits, SeqCst);
        Ok(())
    }

    /// Tells one of this server's own nodes, even a disabled one.
    pub async fn command(&self, node: NodeId, command: Command) -> Result<(), Refusal> {
        let (sender, receiver) = oneshot::channel();
        self.node(node).submit(Request::Node(command), Box::new(|reply| drop(sender.send(reply))));
        receiver.await.map_or(Err(Refusal::Failed), |reply| reply.result.map(drop))
    }

    /// Hands a request to one of this server's nodes, if it is alive and the request is sound.
    pub(crate) fn handle_locally(
        &self,
        node: NodeId,
        shard: ShardAt,
        op: Op,
        moment: Moment,
        reply: ReplyTo,
    ) {
        let since = self
            .check_copy(node, shard)
            .and_then(|since| self.vet(node, &op, moment).map(|()| since));
        match since {
            Ok(since) => {
                let moment = Moment { stage: shard.stage, since, ..moment };
                self.node(node).submit(Request::Shard(shard.id, op, moment), reply);
            }
            Err(refusal) => reply(refusal.into()),
        }
    }

    /// Gives the stage from which the node has been a copy. A sender with a later catalog is believed.
    fn check_copy(&self, node: NodeId, at: ShardAt) -> Result<u32, Refusal> {
        let catalog = self.catalog.current();
        // So whoever holds any of a relation has it in its catalog, which a rebuild relies on.
        let relation = catalog.placed(at.id.relation).ok_or(Refusal::UnknownRelation)?;
        if relation.id.0 > self.catalog.stored_version() && relation.id != RECEIPTS {
            return Err(Refusal::UnknownRelation);
        }
        let shard = relation.placement.shard(at.id.index);
        let since = shard.and_then(|shard| shard.since(node));
        match shard.map(|shard| shard.stage) {
            _ if at.stage > catalog.version() => Ok(since.unwrap_or(1)),
            Some(stage) if stage == at.stage => since.ok_or(Refusal::UnknownRelation),
            _ => Err(Refusal::Stale(catalog.version())),
        }
    }

    fn vet(&self, node: NodeId, op: &Op, moment: Moment) -> Result<(), Refusal> {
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
                .is_ok_and(|now| floor.time() <= now.minus(self.tombstone_grace)),
            _ => true,
        };
        if sound { Ok(()) } else { Err(Refusal::Clock) }
    }
}
