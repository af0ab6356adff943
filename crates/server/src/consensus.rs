//! What needs consensus: serializable relations, transactions and changes to the catalog.

use std::collections::BTreeSet;
use std::sync::Arc;

use quorate_consensus::{Change, Committed, Member, Options, Transaction};
use quorate_model::voters::Voters;
use quorate_model::{Failure, Reason, Relation, RelationSpec, Rows, ServerId, ShardId, Timestamp};
use quorate_replication::{Read, Server, Write};
use tokio::time::Instant;

pub struct Consensus {
    server: Arc<Server>,
    member: Arc<Member>,
}

/// A serializable relation as it was at one moment.
pub struct Snapshot(quorate_consensus::Snapshot);

impl Consensus {
    pub async fn start(server: &Arc<Server>, nonce: u64) -> Result<Self, Failure> {
        Ok(Self { server: Arc::clone(server), member: Member::start(server, Options::new(nonce))? })
    }

    /// Called while the links are still up.
    pub async fn stop(&self) {
        self.member.leave().await;
    }

    pub fn leader(&self) -> Option<ServerId> {
        self.member.leader()
    }

    pub fn voters(&self) -> Voters {
        self.member.voters()
    }

    /// See [`Member::position`].
    pub fn position(&self) -> (u64, u64, u64) {
        self.member.position()
    }

    pub async fn create_relation(
        &self,
        spec: RelationSpec,
        deadline: Instant,
    ) -> Result<Arc<Relation>, Failure> {
        let created = self.member.change(Change::CreateRelation(spec.into()), deadline).await?;
        created
            .ok_or_else(|| Failure::new(Reason::Internal, "the leader named no relation").unknown())
    }

    /// Gives the names of the data centres in which some server has not confirmed the change.
    pub async fn change(&self, change: Change, deadline: Instant) -> Result<Vec<String>, Failure> {
        let (_, unconfirmed) = self.member.change_reporting(change, deadline).await?;
        let dcs: BTreeSet<&str> =
            unconfirmed.into_iter().map(|id| self.server.layout().home_name(id)).collect();
        Ok(dcs.into_iter().map(str::to_owned).collect())
    }

    pub async fn write(&self, write: Write, request_id: &str) -> Result<Timestamp, Failure> {
        // The leader adopts this clock from the message that takes the write there.
        self.server.clock.follow(write.after)?;
        let transaction = Transaction::write(write.relation.id, write.mutations);
        Ok(self.transact(transaction, request_id, write.deadline).await?.stamp)
    }

    /// An empty id is none.
    pub async fn transact(
        &self,
        transaction: Transaction,
        request_id: &str,
        deadline: Instant,
    ) -> Result<Committed, Failure> {
        let id = (!request_id.is_empty()).then(|| request_id.parse()).transpose()?;
        self.member.transact(transaction, id, deadline).await
    }

    /// See [`Member::repair`].
    pub async fn repair(&self, relation: &Arc<Relation>, shard: ShardId) -> Result<(), Failure> {
        self.member.repair(relation, shard).await
    }

    /// One page, on its own.
    pub async fn read(&self, read: &Read) -> Result<Rows, Failure> {
        self.member.read(&read.relation, &read.query, read.deadline).await
    }

    pub async fn snapshot(&self, read: &Read, further: Vec<&Read>) -> Result<Snapshot, Failure> {
        let reads = std::iter::once(read).chain(further);
        let reads: Vec<_> = reads.map(|read| (&read.relation, &read.query)).collect();
        self.member.snapshot_of(&reads, read.deadline).await.map(Snapshot)
    }
}

impl Snapshot {
    pub async fn read(&self, read: &Read) -> Result<Rows, Failure> {
        self.0.page_of(&read.relation, &read.query, read.deadline).await
    }
}
