//! The paper's delegate: one task for one request, or for a few that are alike, at their home.
//!
//! It serves `tunable` relations in one [`Round`](round::Round), and `linearizable` ones with the
//! two extra steps of the ABD register (Attiya, Bar-Noy and Dolev).
//!
//! An acknowledged write is synced on as many copies as its policy asks for, and a read returns the
//! greatest version among as many as its own does. A write is "not applied" only if nothing was sent.
//! It leaves out any order between keys: a write of several rows is not atomic.

mod count;
mod forward;
mod gather;
mod joint;
mod read;
mod round;
mod shortfall;
mod watch;
mod write;

use std::sync::Arc;

pub use gather::{OpenReads, RowSource, Traced};
use quorate_model::{Mutation, Policy, Query, Relation, Timestamp, Trace};
pub use read::plan_page;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use self::gather::Gathering;
use crate::heal::{Hints, ReadRepair};
use crate::{Clock, Incarnations, Links, LocalNodes, Membership, Replicas, Settings, Throttle};

/// A group of these still makes a modest message.
const SMALL_ROW_BYTES: usize = 8 << 10;

pub struct Delegates {
    membership: Arc<Membership>,
    clock: Arc<Clock>,
    links: Arc<Links>,
    incarnations: Arc<Incarnations>,
    local: Arc<LocalNodes>,
    replicas: Arc<Replicas>,
    throttle: Arc<Throttle>,
    hints: Arc<Hints>,
    read_repair: ReadRepair,
    settings: Settings,
    gathering: Gathering,
    /// A permit for each byte of the large pages that delegates hold.
    page_room: Semaphore,
}

impl Delegates {
    pub(crate) fn new(
        replicas: &Arc<Replicas>,
        throttle: Arc<Throttle>,
        hints: Arc<Hints>,
        read_repair: ReadRepair,
        settings: &Settings,
    ) -> Self {
        Self {
            membership: Arc::clone(&replicas.membership),
            clock: Arc::clone(&replicas.clock),
            links: Arc::clone(&replicas.links),
            incarnations: Arc::clone(&replicas.incarnations),
            local: Arc::clone(&replicas.local),
            replicas: Arc::clone(replicas),
            throttle,
            hints,
            read_repair,
            settings: settings.clone(),
            gathering: Gathering::default(),
            page_room: Semaphore::new(settings.page_room_bytes() as usize),
        }
    }
}

pub struct Write {
    pub relation: Arc<Relation>,
    pub mutations: Vec<Mutation>,
    /// Instead of the relation's own.
    pub policy: Option<Policy>,
    /// The write is stamped above this.
    pub after: Timestamp,
    pub deadline: Instant,
    pub trace: bool,
}

impl Write {
    fn only_small_row(&self) -> Option<&Mutation> {
        let [row] = &self.mutations[..] else { return None };
        (row.size() <= SMALL_ROW_BYTES).then_some(row)
    }
}

#[derive(Debug)]
pub struct Written {
    pub stamp: Timestamp,
    pub trace: Option<Box<Trace>>,
}

/// One page of a read.
#[derive(Clone)]
pub struct Read {
    pub relation: Arc<Relation>,
    pub query: Query,
    /// Instead of the relation's own.
    pub policy: Option<Policy>,
    pub deadline: Instant,
    pub trace: bool,
}
