//! Healing, which nobody schedules.
//!
//! Hints and read repair make replicas agree sooner. Anti-entropy alone makes sure that they do.
//! Rebuild restores a lost node, and purge removes tombstones once no replica can need them.

mod dispute;
mod hints;
mod pull;
mod purge;
mod read_repair;
mod rebuild;
mod repair;

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use quorate_model::{DcId, Failure, Layout, ShardId};
use quorate_storage::Ledger;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::message::ShardHealth;
use crate::{Budget, DataCentre};

/// Read repairs that are under way, at one home.
const READ_REPAIR_BYTES: usize = 8 << 20;

/// What a repair did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Moved {
    pub rows: u64,
    /// The rows that were stamped too far ahead to be copied.
    pub refused: u64,
    /// The rows that could not be put to all the copies, since one was absent.
    pub disputed: u64,
    /// Of questions and answers between replicas.
    pub bytes: u64,
}

impl AddAssign for Moved {
    fn add_assign(&mut self, other: Self) {
        self.rows += other.rows;
        self.refused += other.refused;
        self.disputed += other.disputed;
        self.bytes += other.bytes;
    }
}

/// Rows and tombstones since the start, counted once for each copy that they were meant for.
#[derive(Default)]
pub struct HealedRows {
    pub hinted: AtomicU64,
    /// There was no room for their hints.
    pub not_hinted: AtomicU64,
    pub read_repaired: AtomicU64,
    pub repaired: AtomicU64,
}

pub(crate) struct Healing {
    pub rows: HealedRows,
    pub hints: Arc<hints::Hints>,
    pub rebuilds: Vec<Mutex<rebuild::Rebuild>>,
    pub shards: Mutex<BTreeMap<ShardId, ShardHealth>>,
    read_repairs: Arc<Budget>,
}

impl Healing {
    pub fn load(ledger: &Ledger, layout: &Layout, own: DcId) -> Result<Self, Failure> {
        Ok(Self {
            rows: HealedRows::default(),
            hints: Arc::new(hints::Hints::load(ledger, layout)?),
            rebuilds: layout.nodes(own).map(|_| Mutex::default()).collect(),
            shards: Mutex::default(),
            read_repairs: Budget::new(READ_REPAIR_BYTES),
        })
    }
}

impl DataCentre {
    pub(crate) fn start_healing(self: &Arc<Self>) {
        self.layout.ids().for_each(|dc| self.spawn(Arc::clone(self).replay_hints(dc)));
        for node in self.layout.nodes(self.id) {
            self.spawn(Arc::clone(self).watch_node(node));
            self.spawn(Arc::clone(self).tend_node(node));
        }
        self.spawn(Arc::clone(self).anti_entropy());
    }

    /// Rests for as long as a step took, if clients have been at work meanwhile.
    pub async fn pace(&self, step_began: Instant) {
        if self.busy.swap(false, Relaxed) {
            sleep(step_began.elapsed().min(std::time::Duration::from_millis(500))).await;
        }
    }
}
