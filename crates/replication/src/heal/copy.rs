//! Filling a node's copy of a shard from the other copies, for a rebuild or for a move.
//!
//! It has each source record the node's incarnation durably, adopts the source's fence, and pulls from
//! it. It takes the sources' seals only once it has pulled from them all: one source may have lost
//! rows that another has.

use std::collections::{BTreeMap, BTreeSet};

use quorate_model::{Failure, Key, NodeId, ServerId, ShardAt};
use quorate_storage::node::{Answer, Command, Floors, Incarnation, Op, Refusal};

use super::Repair;
use super::pull::{Mode, Pull, Watcher};
use crate::message::{Call, Lane};
use crate::pending::{PATIENCE, unexpected};

/// A node in one incarnation. After a restart its work is redone, at the cost of digests.
pub(super) struct Copier {
    pub node: NodeId,
    pub incarnation: Incarnation,
    /// It rests for the clients, since the shard has all its copies meanwhile.
    pub gives_way: bool,
    recorded_by: BTreeSet<ServerId>,
    copied: BTreeMap<ShardAt, Copied>,
}

/// How far one shard has come.
#[derive(Default)]
struct Copied {
    /// With the floors that each had.
    sources: BTreeMap<NodeId, Floors>,
    /// Those that were copied from before some rows were discarded, and may have them.
    to_restore_from: BTreeSet<NodeId>,
}

impl Copier {
    pub fn new(node: NodeId, incarnation: Incarnation) -> Self {
        let (recorded_by, copied) = Default::default();
        Self { node, incarnation, gives_way: false, recorded_by, copied }
    }

    pub fn has_source(&self, shard: ShardAt) -> bool {
        self.copied.get(&shard).is_some_and(|own| !own.sources.is_empty())
    }

    /// Says whether it has copied. A source that is itself rebuilding is passed over.
    pub async fn copy_from(
        &mut self,
        repair: &Repair,
        source: NodeId,
        shard: ShardAt,
        watcher: Watcher<'_>,
    ) -> Result<bool, Failure> {
        let Self { node, incarnation, .. } = *self;
        if self.copied.get(&shard).is_some_and(|own| own.sources.contains_key(&source)) {
            return Ok(true);
        }
        self.record_at(repair, source.server).await?;
        let floors = match repair.replicas.ask(source, shard, Op::Floors, Lane::Bulk).await {
            Ok(Answer::Floors(floors, _)) => floors,
            Ok(_) => return Err(unexpected()),
            Err(Refusal::Rebuilding) => return Ok(false),
            Err(why) => return Err(repair.membership.node_failure(source, why)),
        };
        let fence = Floors { fence: floors.fence, ..Floors::default() };
        let adopt = Op::Adopt { floors: fence, finished: false, incarnation };
        repair.replicas.ask_or_fail(node, shard, adopt).await?;

        let mut pull =
            Pull::new(repair, (node, incarnation), source, shard, Key::new(), Mode::Rebuild);
        pull.gives_way = self.gives_way;
        let pulled = pull.finish(watcher).await;
        let copied = self.copied.entry(shard).or_default();
        if pull.discarded {
            copied.to_restore_from.extend(copied.sources.keys());
        }
        pulled?;
        copied.sources.insert(source, floors.join(pull.floors));
        Ok(true)
    }

    async fn record_at(&mut self, repair: &Repair, server: ServerId) -> Result<(), Failure> {
        if !self.recorded_by.contains(&server) {
            repair.incarnations.learn(&[(self.node, self.incarnation)]);
            if server == repair.membership.id() {
                repair.incarnations.save().await?;
            } else {
                repair.links.call(server, Lane::Bulk, Call::RecordIncarnations, PATIENCE).await?;
            }
            self.recorded_by.insert(server);
        }
        Ok(())
    }

    /// Takes the sources' floors, and declares that the shard has all that they had `as_of` a stage.
    pub async fn finish(
        &mut self,
        repair: &Repair,
        shard: ShardAt,
        as_of: u32,
    ) -> Result<(), Failure> {
        let (node, incarnation) = (self.node, self.incarnation);
        let floors = self.reconcile_sources(repair, shard).await?;
        let adopt = |finished| Op::Adopt { floors, finished, incarnation };
        if shard.stage > 0 {
            repair.replicas.ask_or_fail(node, shard, adopt(false)).await?;
            repair.command(node, Command::Copied { shard, as_of, incarnation }).await?;
        }
        repair.replicas.ask_or_fail(node, shard, adopt(true)).await.map(drop)
    }

    /// Gives the floors that the node may take, once it has all that any source's seal promises.
    async fn reconcile_sources(
        &mut self,
        repair: &Repair,
        shard: ShardAt,
    ) -> Result<Floors, Failure> {
        // After a failure here the shard starts over, which digests make cheap.
        let Copied { sources, to_restore_from } = self.copied.remove(&shard).unwrap_or_default();
        let floors = sources.values().copied().fold(Floors::default(), Floors::join);

        // Tombstones are dropped only once all have sealed. A source that has not was rolled back,
        // and may have given rows that were deleted.
        if let Some((&source, _)) = sources.iter().find(|(_, own)| own.sealed < floors.dropped) {
            let known = repair.incarnations.incarnation(source);
            return Err(match repair.replicas.ask_or_fail(source, shard, Op::Floors).await? {
                Answer::Floors(own, _) if own.sealed < floors.dropped => {
                    repair.supersede_for_missed_purge(source, known)
                }
                _ => repair.membership.node_failure(source, Refusal::Interrupted),
            });
        }
        for source in to_restore_from {
            let node = (self.node, self.incarnation);
            Pull::new(repair, node, source, shard, Key::new(), Mode::Restore).run(None).await?;
        }
        Ok(floors)
    }
}
