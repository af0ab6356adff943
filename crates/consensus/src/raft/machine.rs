//! Raft's state machine: the catalog and the log's tip.
//!
//! Only its checkpoints are stored, and a start replays the log from the last. The catalog is the
//! server's own durable copy, which never goes back and may be ahead.

use std::io;
use std::sync::Arc;

use futures::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, StoredMembershipOf};
use quorate_model::Catalog;

use super::Log;
use super::types::{Image, Snapshot, Types};
use crate::step::{Checkpoint, Content, LogEntry};

#[derive(Clone)]
pub(super) struct Machine(pub Arc<Log>);

impl Machine {
    async fn install(&self, catalog: &Catalog) -> io::Result<()> {
        self.0.server.catalog.install(catalog.clone()).await.map_err(io::Error::other)
    }

    fn record(&self, entry: &LogEntry) {
        let mut inner = self.0.inner.lock();
        inner.applied.last = Some(entry.id);
        inner.applied_bytes += entry.size() as u64;
        match &entry.content {
            Content::Blank => {}
            Content::Step(step) => inner.applied.tip = step.tip,
            Content::Members(members) => {
                (inner.applied.members_since, inner.applied.members) =
                    (Some(entry.id), members.clone());
                inner.review_configuration();
            }
        }
        // Ids only grow along a log, so a proposal that has been passed can never commit.
        let passed = inner.proposals.iter().take_while(|(id, _)| *id <= entry.id).count();
        let settled: Vec<_> = inner.proposals.drain(..passed).collect();
        drop(inner);
        settled.into_iter().for_each(|(id, settle)| settle(id == entry.id));
    }

    fn snapshot(&self, checkpoint: &Checkpoint) -> Snapshot {
        checkpoint.snapshot(Arc::clone(&self.0.server.catalog.current()))
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Image;
    type SnapshotBuilder = Builder;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let meta = self.0.inner.lock().applied.meta();
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let entry = LogEntry::from_raft(entry);
            if let Some(catalog) = entry.step().and_then(|step| step.catalog.as_ref()) {
                self.install(catalog).await?;
            }
            self.record(&entry);
            responder.into_iter().for_each(|responder| responder.send(()));
        }
        self.0.progress.raise();
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        let inner = self.0.inner.lock();
        Builder(self.clone(), inner.chosen.clone().unwrap_or_else(|| inner.applied.clone()))
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        image: Image,
    ) -> io::Result<()> {
        let checkpoint = Checkpoint::from_raft(meta, image.tip);
        self.install(&image.catalog).await?;
        self.0.save_checkpoint(checkpoint.clone()).await?;
        let mut inner = self.0.inner.lock();
        // A snapshot does not tell which entries it is made of.
        inner.proposals.retain(|(id, _)| id.index > checkpoint.index());
        (inner.installed, inner.applied) = (checkpoint.last, checkpoint);
        inner.review_configuration();
        self.0.progress.raise();
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(self.0.inner.lock().stored.as_ref().map(|stored| self.snapshot(stored)))
    }
}

pub(super) struct Builder(Machine, Checkpoint);

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = Image;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let Self(machine, checkpoint) = self;
        machine.0.save_checkpoint(checkpoint.clone()).await?;
        Ok(machine.snapshot(checkpoint))
    }
}
