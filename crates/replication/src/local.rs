//! This server's own nodes, and the paper's `HandleLocally`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use quorate_model::{Failure, NodeId, ShardId};
use quorate_storage::node::{Command, Moment, NodeReport, Op, Purpose, Refusal, ReplyTo, Request};
use quorate_storage::{Ledger, Node, Table};
use tokio::sync::{Mutex, oneshot};

use crate::{CatalogCopy, Clock, ledger};

pub struct LocalNodes {
    clock: Arc<Clock>,
    catalog: Arc<CatalogCopy>,
    ledger: Arc<Ledger>,
    nodes: Vec<Arc<dyn Node>>,
    tombstone_grace: Duration,
    /// A bit for each node.
    disabled: AtomicU64,
    /// Held while `disabled` is on its way to the ledger, so that no older value lands later.
    pub(crate) storing: Mutex<()>,
}

impl LocalNodes {
    pub(crate) fn load(
        clock: Arc<Clock>,
        catalog: Arc<CatalogCopy>,
        ledger: Arc<Ledger>,
        nodes: Vec<Arc<dyn Node>>,
        tombstone_grace: Duration,
    ) -> Result<Self, Failure> {
        let disabled = ledger::load::<u64>(&ledger, Table::Disabled)?.unwrap_or_default().into();
        Ok(Self {
            clock,
            catalog,
            ledger,
            nodes,
            tombstone_grace,
            disabled,
            storing: Mutex::new(()),
        })
    }

    pub fn node(&self, node: NodeId) -> &dyn Node {
        &*self.nodes[usize::from(node.index)]
    }

    pub fn reports(&self) -> Vec<NodeReport> {
        self.nodes.iter().map(|node| node.report()).collect()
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
        let catalog = self.catalog.current();
        // So whoever holds any of a relation has it in its catalog, which a rebuild relies on.
        let relation = catalog.by_id(shard.relation).ok_or(Refusal::UnknownRelation)?;
        let stored = relation.id.0 <= self.catalog.stored_version();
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
                .is_ok_and(|now| floor.time() <= now.minus(self.tombstone_grace)),
            _ => true,
        };
        if sound { Ok(()) } else { Err(Refusal::Clock) }
    }
}
