//! What needs consensus: serializable relations, transactions and changes to the catalog.

use std::collections::BTreeSet;
use std::sync::Arc;

use quorate_consensus::{Change, Committed, LogWatcher, Member, Once, Options, Transaction};
use quorate_model::voters::Voters;
use quorate_model::{Failure, Reason, Relation, Rows, ServerId, ShardId, Timestamp};
use quorate_replication::{Read, RowSource, Server, TraceId, Traced, Watch, Write};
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

    /// See [`Member::check_expendable`].
    pub fn check_expendable(&self, server: &str) -> Result<(), Failure> {
        self.member.check_expendable(server)
    }

    /// See [`Member::position`].
    pub fn position(&self) -> (u64, u64, u64) {
        self.member.position()
    }

    /// For a change that makes or alters a relation. It also gives the names of the data centres in
    /// which some server has not confirmed the change.
    pub async fn define(
        &self,
        change: Change,
        deadline: Instant,
    ) -> Result<(Arc<Relation>, Vec<String>), Failure> {
        let (relation, unconfirmed) = self.member.change_reporting(change, deadline).await?;
        let unnamed = || Failure::new(Reason::Internal, "the leader named no relation").unknown();
        Ok((relation.ok_or_else(unnamed)?, self.dcs_of(unconfirmed)))
    }

    /// Gives the names of the data centres in which some server has not confirmed the change.
    pub async fn change(&self, change: Change, deadline: Instant) -> Result<Vec<String>, Failure> {
        Ok(self.dcs_of(self.member.change_reporting(change, deadline).await?.1))
    }

    fn dcs_of(&self, servers: Vec<ServerId>) -> Vec<String> {
        let dcs: BTreeSet<&str> =
            servers.into_iter().map(|id| self.server.layout().home_name(id)).collect();
        dcs.into_iter().map(str::to_owned).collect()
    }

    pub async fn write(&self, write: Write, once: Option<Once>) -> Result<Timestamp, Failure> {
        // The leader adopts this clock from the message that takes the write there.
        self.server.clock.follow(write.after)?;
        let transaction = Transaction::write(write.relation.id, write.mutations);
        Ok(self.transact(transaction, once, write.deadline).await?.stamp)
    }

    pub async fn transact(
        &self,
        transaction: Transaction,
        once: Option<Once>,
        deadline: Instant,
    ) -> Result<Committed, Failure> {
        self.member.transact_once(transaction, once, deadline).await
    }

    /// See [`Member::first_answer`].
    pub async fn first_answer(&self, once: Once, deadline: Instant) -> Result<Committed, Failure> {
        self.member.first_answer(once, deadline).await
    }

    /// See [`Member::repair`].
    pub async fn repair(&self, relation: &Arc<Relation>, shard: ShardId) -> Result<(), Failure> {
        self.member.repair(relation, shard).await
    }

    /// One page, on its own.
    pub async fn read(&self, read: &Read) -> Result<Rows, Failure> {
        self.member.read(&read.relation, &read.query, read.deadline).await
    }

    /// For one key. It shares a task with those that come with it.
    pub fn start_read(
        &self,
        read: Read,
        id: TraceId,
        respond: impl FnOnce(Result<Traced, Failure>) + Send + 'static,
    ) {
        self.member.start_read(read, id, respond);
    }

    /// See [`Member::history_bytes`].
    pub fn history_bytes(&self) -> u64 {
        self.member.history_bytes()
    }

    pub async fn watch(&self, watch: Watch) -> Result<LogWatcher, Failure> {
        self.member.watch(watch).await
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
