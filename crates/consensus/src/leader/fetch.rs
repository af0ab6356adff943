//! Reading, from whichever replicas answer, the rows that some transactions will look at.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures::{StreamExt, stream};
use quorate_model::{Failure, Key, Record, Relation, ShardId, limits};
use quorate_replication::message::Lane;
use quorate_storage::node::{At, Op};
use tokio::time::Instant;

use crate::{Member, RowId};

const SHARDS_AT_ONCE: usize = 16;
const PATIENCE: Duration = Duration::from_secs(3);

/// Rows as they were at the overlay's floor or later.
#[derive(Default)]
pub(super) struct Fetched {
    rows: BTreeMap<RowId, Result<Option<Record>, Failure>>,
    /// If it is over the budget, the fetch was given up.
    pub bytes: usize,
}

impl Fetched {
    pub fn get(&self, row: &RowId) -> Option<Result<Option<&Record>, Failure>> {
        self.rows.get(row).map(|found| found.as_ref().map(Option::as_ref).map_err(Failure::clone))
    }
}

/// The keys to fetch from each shard.
pub(super) type Wanted = BTreeMap<ShardId, (Arc<Relation>, Vec<Key>)>;

impl Member {
    pub(super) async fn fetch(&self, wanted: Wanted, floor: u64, budget_bytes: usize) -> Fetched {
        let (bytes, mut rows) = (&AtomicUsize::new(0), BTreeMap::new());
        let shards = wanted.into_iter().map(|(mut shard, (mut relation, mut keys))| async move {
            keys.sort_unstable();
            keys.dedup();
            let (mut found, deadline) = (Vec::with_capacity(keys.len()), Instant::now() + PATIENCE);
            let mut has_moved = false;
            while found.len() < keys.len() && bytes.load(Relaxed) <= budget_bytes {
                let mut rest = &keys[found.len()..];
                if has_moved {
                    shard = relation.shard_of(&rest[0]);
                    rest = &rest
                        [..rest.iter().take_while(|key| relation.shard_of(key) == shard).count()];
                }
                let op = Op::Get { keys: rest.into(), bytes: limits::MIB as u32 };
                let at = At::EachLeast(floor);
                match self.read_any(&relation, shard, op, at, Lane::Requests, deadline).await {
                    Ok((page, _)) => {
                        bytes.fetch_add(
                            page.entries.iter().map(|entry| entry.size()).sum(),
                            Relaxed,
                        );
                        let mut entries = page.entries.into_iter().peekable();
                        let covered = rest
                            .iter()
                            .take_while(|key| page.upto.as_ref().is_none_or(|upto| *key <= upto));
                        found.extend(covered.map(|key| {
                            Ok(entries.next_if(|entry| entry.key == key).map(|entry| entry.record))
                        }));
                    }
                    Err(failure) => match self.server.catalog.moved(&relation) {
                        Some(moved) => (relation, has_moved) = (moved, true),
                        None => found.resize(keys.len(), Err(failure)),
                    },
                }
            }
            keys.into_iter().map(move |key| RowId { relation: shard.relation, key }).zip(found)
        });
        let mut shards = stream::iter(shards.collect::<Vec<_>>()).buffered(SHARDS_AT_ONCE);
        while let Some(found) = shards.next().await {
            rows.extend(found);
        }
        Fetched { rows, bytes: bytes.load(Relaxed) }
    }
}
