//! Hints: the writes that a node missed, kept in the home's ledger until the node is back.
//!
//! A hint never counts toward a policy, and is replayed as a write, so a fence stops a stale one.
//! Losing a hint loses nothing: anti-entropy finds the same difference later.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_model::key::successor;
use quorate_model::limits::MIB;
use quorate_model::{Entry, Failure, KeyRange, NodeId, RelationId, ServerId, ShardId, limits};
use quorate_storage::node::{Op, Purpose, Refusal};
use quorate_storage::{Ledger, StoreError, Table, decode, encode};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::{HealedRows, Repair};
use crate::message::Lane;
use crate::{
    Budget, ByServer, CatalogCopy, Links, Membership, Replicas, Settings, Throttle, ledger,
};

const POLL: Duration = Duration::from_millis(200);
const REPLAY_BYTES: u64 = 512 << 10;
/// Hints on their way to the disk.
const UNSYNCED_BYTES: usize = 16 * MIB;

#[derive(Default)]
struct Backlog {
    bytes: AtomicU64,
    /// A hint had to be dropped, so the node needs a repair when it is back.
    overflowed: AtomicBool,
}

impl Backlog {
    fn is_empty(&self) -> bool {
        self.bytes.load(SeqCst) == 0 && !self.overflowed.load(SeqCst)
    }
}

pub(crate) struct Hints {
    membership: Arc<Membership>,
    links: Arc<Links>,
    catalog: Arc<CatalogCopy>,
    replicas: Arc<Replicas>,
    throttle: Arc<Throttle>,
    repair: Arc<Repair>,
    rows: Arc<HealedRows>,
    ledger: Arc<Ledger>,
    settings: Settings,
    /// By node.
    backlogs: ByServer<[Backlog; limits::NODES.max]>,
    /// Held while a hint is queued, so that hints reach the disk in the order of their numbers.
    next_number: Mutex<u64>,
    unsynced: Arc<Budget>,
    /// One of a server's nodes has missed something.
    missed: ByServer<Notify>,
}

/// The next hints for one node.
#[derive(Default)]
struct Replay {
    keys: Vec<Bytes>,
    bytes: u64,
    relations: BTreeMap<RelationId, Vec<Entry>>,
}

fn prefix(node: NodeId) -> Bytes {
    encode(&(Table::Hints as u8, node))
}

fn size(key: &[u8], value: &[u8]) -> u64 {
    (key.len() + value.len()) as u64
}

impl Hints {
    pub fn load(
        repair: &Arc<Repair>,
        ledger: &Arc<Ledger>,
        settings: &Settings,
    ) -> Result<Self, Failure> {
        let view = ledger.view().map_err(ledger::failure)?;
        let backlogs: ByServer<[Backlog; _]> =
            ByServer::new(|| std::array::from_fn(|_| Backlog::default()));
        let (layout, mut next_number) = (repair.membership.layout(), 0);
        for node in layout.all_nodes_ever() {
            let mut bytes = 0;
            for pair in view.range(&KeyRange::prefixed(&prefix(node))) {
                let (key, value) = pair.map_err(ledger::failure)?;
                bytes += size(&key, &value);
                next_number = next_number
                    .max(key.last_chunk().map_or(0, |number| u64::from_be_bytes(*number) + 1));
            }
            backlogs[node.server][usize::from(node.index)].bytes.store(bytes, SeqCst);
        }
        Ok(Self {
            membership: Arc::clone(&repair.membership),
            links: Arc::clone(&repair.links),
            catalog: Arc::clone(&repair.catalog),
            replicas: Arc::clone(&repair.replicas),
            throttle: Arc::clone(&repair.throttle),
            rows: Arc::clone(&repair.rows),
            repair: Arc::clone(repair),
            ledger: Arc::clone(ledger),
            settings: settings.clone(),
            backlogs,
            next_number: Mutex::new(next_number),
            unsynced: Budget::new(UNSYNCED_BYTES),
            missed: ByServer::default(),
        })
    }

    pub fn backlogs(&self) -> impl Iterator<Item = (NodeId, u64)> {
        let nodes = self.membership.layout().all_nodes_ever();
        nodes.map(|node| (node, self.backlog(node).bytes.load(SeqCst)))
    }

    fn backlog(&self, node: NodeId) -> &Backlog {
        &self.backlogs[node.server][usize::from(node.index)]
    }

    /// Never waits, and never fails the write.
    pub fn keep(self: &Arc<Self>, node: NodeId, shard: ShardId, entries: &[Entry]) {
        if !self.settings.hints || !self.membership.layout().contains(node) {
            return;
        }
        let hints = Arc::clone(self);
        let kept = hints.backlogs().map(|(_, bytes)| bytes).sum::<u64>()
            + hints.unsynced.used_bytes() as u64;
        let bytes = entries.iter().map(Entry::size).sum::<usize>();
        let fits = kept + bytes as u64 <= self.settings.hint_bytes && self.ledger.has_room();
        let Some(permit) = fits.then(|| hints.unsynced.take(bytes)).flatten() else {
            self.rows.not_hinted.fetch_add(entries.len() as u64, SeqCst);
            if !hints.backlog(node).overflowed.swap(true, SeqCst) {
                tracing::warn!(
                    "no room for more hints for {}; it will be repaired instead",
                    self.membership.layout().node_name(node)
                );
            }
            return self.missed[node.server].notify_one();
        };
        self.rows.hinted.fetch_add(entries.len() as u64, SeqCst);
        let value = encode(&(shard, entries));
        let mut number = self.next_number.lock();
        let key = Bytes::from([&prefix(node)[..], &number.to_be_bytes()].concat());
        *number += 1;
        let bytes = size(&key, &value);
        self.ledger.commit(vec![(key, Some(value))], move |result| {
            let backlog = hints.backlog(node);
            match result {
                Ok(()) => drop(backlog.bytes.fetch_add(bytes, SeqCst)),
                Err(_) => backlog.overflowed.store(true, SeqCst),
            }
            hints.missed[node.server].notify_one();
            drop(permit);
        });
    }

    pub async fn replay(self: Arc<Self>, server: ServerId) {
        // Replayed hints linger in the engine as deletions, so each scan starts where the last ended.
        let mut unread: BTreeMap<NodeId, KeyRange> = BTreeMap::new();
        loop {
            let nodes = || self.membership.layout().nodes_ever(server);
            if nodes().all(|node| self.backlog(node).is_empty()) {
                self.missed[server].notified().await;
            }
            let (began, mut replayed_bytes) = (Instant::now(), 0);
            for node in nodes().filter(|_| {
                self.links.reaches(server) || !self.membership.layout().has_server(server)
            }) {
                let range = unread.entry(node).or_insert_with(|| KeyRange::prefixed(&prefix(node)));
                match self.replay_some(node, range).await {
                    Ok(bytes) => replayed_bytes += bytes,
                    Err(why) => tracing::debug!("hints wait: {why}"),
                }
            }
            if replayed_bytes > 0 {
                self.throttle.pace(began).await;
            } else {
                sleep(POLL).await;
            }
        }
    }

    /// Gives the bytes that it replayed.
    async fn replay_some(&self, node: NodeId, unread: &mut KeyRange) -> Result<u64, Failure> {
        let backlog = self.backlog(node);
        let (counted, is_gone) =
            (backlog.bytes.load(SeqCst), !self.membership.layout().contains(node));
        if is_gone {
            backlog.overflowed.store(false, SeqCst);
        }
        if counted == 0 {
            return self.repair_after_overflow(node, backlog).await.map(|()| 0);
        }
        if !is_gone {
            self.replicas
                .node_alive(node)
                .map_err(|why| self.membership.node_failure(node, why))?;
        }
        let Replay { keys, bytes, relations } = self.next_hints(unread).map_err(ledger::failure)?;
        let Some(last) = keys.last().map(|key| successor(key)) else {
            // A commit that failed and landed all the same leaves the count too high, as does damage.
            backlog.overflowed.store(true, SeqCst);
            backlog.bytes.compare_exchange(counted, 0, SeqCst, SeqCst).ok();
            return Ok(0);
        };
        // Rows whose shard the node no longer holds are dropped, since the move has copied them.
        let catalog = Arc::clone(&self.catalog.current());
        let stores = relations.into_iter().filter(|_| !is_gone).filter_map(|(id, entries)| {
            let relation = catalog.by_id(id)?;
            let groups = relation.by_shard(entries, |entry| &entry.key).into_iter();
            let held = groups.filter(|(shard, _)| shard.copies().contains(&node));
            Some(held.map(|(shard, entries)| (relation.at(shard), entries)))
        });
        for (shard, entries) in stores.flatten().collect::<Vec<_>>() {
            match self
                .replicas
                .ask(
                    node,
                    shard,
                    Op::Store { entries: entries.into(), purpose: Purpose::Write },
                    Lane::Bulk,
                )
                .await
            {
                Ok(_) | Err(Refusal::StoredWhileRebuilding | Refusal::Fenced(_)) => {}
                Err(_) if self.catalog.current().has_dropped(shard.id.relation) => {}
                // A stamp from the future would hold up every hint behind it.
                Err(Refusal::Clock) => backlog.overflowed.store(true, SeqCst),
                Err(why) => return Err(self.membership.node_failure(node, why)),
            }
        }
        ledger::commit(&self.ledger, keys.into_iter().map(|key| (key, None)).collect()).await?;
        backlog.bytes.fetch_update(SeqCst, SeqCst, |left| Some(left.saturating_sub(bytes))).ok();
        unread.start = last;
        Ok(bytes)
    }

    fn next_hints(&self, unread: &KeyRange) -> Result<Replay, StoreError> {
        let mut replay = Replay::default();
        for pair in self.ledger.view()?.range(unread) {
            let (key, value) = pair?;
            let (shard, entries): (ShardId, Vec<Entry>) = decode(&value)?;
            replay.relations.entry(shard.relation).or_default().extend(entries);
            replay.bytes += size(&key, &value);
            replay.keys.push(key.to_vec().into());
            if replay.bytes >= REPLAY_BYTES {
                break;
            }
        }
        Ok(replay)
    }

    /// Continuous anti-entropy needs no asking.
    async fn repair_after_overflow(&self, node: NodeId, backlog: &Backlog) -> Result<(), Failure> {
        if self.replicas.node_alive(node).is_err()
            || !backlog.overflowed.swap(false, SeqCst)
            || self.settings.anti_entropy
        {
            return Ok(());
        }
        for (relation, place) in self.repair.leaderless_shards() {
            let shard = &relation.placement.shards()[place];
            if shard.copies().contains(&node)
                && let Err(why) = self.repair.run(&relation, shard, &mut drop).await
            {
                backlog.overflowed.store(true, SeqCst);
                return Err(why);
            }
        }
        Ok(())
    }
}
