//! What a server counts of its own work.
//!
//! A request costs a look-up and three atomic additions. Its labels come from the catalog and from
//! fixed lists, so no client can make their number grow.

mod export;
mod histogram;
mod history;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use quorate_model::{Catalog, Failure, Outcome, Reason, Relation, RelationId, limits};
use quorate_replication::TraceId;
use tokio::time::Instant;

pub use self::export::prometheus_text;
use self::histogram::Histogram;
use self::history::History;

const SLOW_LINES_A_SECOND: u32 = 10;
const OUTCOMES: [&str; 6] = ["ok", "bad_input", "denied", "overloaded", "not_applied", "unknown"];
const REFUSALS: [(Reason, &str); 4] = [
    (Reason::Unauthenticated, "unauthenticated"),
    (Reason::Denied, "denied"),
    (Reason::Overloaded, "connections"),
    (Reason::NotReady, "not_ready"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Read,
    Write,
    Transact,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Transact => "transact",
        }
    }
}

/// The requests of one kind, on one relation, with one policy.
pub struct Series {
    /// Empty for the requests that name none that exists.
    relation: String,
    kind: Kind,
    policy: &'static str,
    /// As in [`OUTCOMES`].
    outcomes: [AtomicU64; OUTCOMES.len()],
    latency: Histogram,
}

/// An index into [`OUTCOMES`].
fn outcome(failure: Option<&Failure>) -> usize {
    let Some(failure) = failure else { return 0 };
    match failure.reason {
        _ if failure.outcome == Outcome::Unknown => 5,
        Reason::BadInput
        | Reason::LimitExceeded
        | Reason::UnknownRelation
        | Reason::AlreadyExists
        | Reason::RelationChanged
        | Reason::Gap => 1,
        Reason::Unauthenticated | Reason::Denied => 2,
        Reason::Overloaded => 3,
        _ => 4,
    }
}

impl Series {
    pub fn count(&self, failure: Option<&Failure>) {
        self.outcomes[outcome(failure)].fetch_add(1, Relaxed);
    }
}

type Table = BTreeMap<(RelationId, Kind, &'static str), Arc<Series>>;

#[derive(Default)]
pub struct NodeMeters {
    pub directory: OnceLock<PathBuf>,
    pub syncs: Histogram,
}

pub struct Meters {
    started: SystemTime,
    table: ArcSwap<Table>,
    /// As in [`REFUSALS`].
    refused_calls: [AtomicU64; REFUSALS.len()],
    /// By index.
    pub nodes: Vec<NodeMeters>,
    slow_request: Duration,
    slow_log: Mutex<SlowLog>,
    history: Mutex<History>,
}

struct SlowLog {
    second_began: Instant,
    lines: u32,
    not_logged: u64,
}

impl Meters {
    pub fn new(slow_request: Duration) -> Arc<Self> {
        Arc::new(Self {
            started: SystemTime::now(),
            table: ArcSwap::default(),
            refused_calls: Default::default(),
            nodes: (0..limits::NODES.max).map(|_| NodeMeters::default()).collect(),
            slow_request,
            slow_log: Mutex::new(SlowLog { second_began: Instant::now(), lines: 0, not_logged: 0 }),
            history: Mutex::default(),
        })
    }

    pub fn series(
        &self,
        catalog: &Catalog,
        relation: Option<&Arc<Relation>>,
        kind: Kind,
        policy: &'static str,
    ) -> Arc<Series> {
        let key = (relation.map_or(RelationId(0), |relation| relation.id), kind, policy);
        // A relation keeps its id when it is renamed.
        let name = relation.map_or("", |relation| &relation.name);
        let is_current = |series: &&Arc<Series>| series.relation == name;
        if let Some(series) = self.table.load().get(&key).filter(is_current) {
            return Arc::clone(series);
        }
        let relation = name.to_owned();
        let (outcomes, latency) = Default::default();
        let new = Arc::new(Series { relation, kind, policy, outcomes, latency });
        let before = self.table.rcu(|table| {
            let mut table = Table::clone(table);
            table.retain(|(id, ..), series| {
                !catalog.has_dropped(*id) && (*id != key.0 || is_current(&&*series))
            });
            table.entry(key).or_insert_with(|| Arc::clone(&new));
            table
        });
        before.get(&key).filter(is_current).cloned().unwrap_or(new)
    }

    pub fn record(
        &self,
        series: &Series,
        trace_id: TraceId,
        took: Duration,
        failure: Option<&Failure>,
    ) {
        series.count(failure);
        series.latency.observe(took);
        let Series { relation, kind, policy, .. } = series;
        let (op, outcome) = (kind.name(), OUTCOMES[outcome(failure)]);
        // A failure's message may quote a key, so only its reason is logged.
        let reason = failure.map(|failure| tracing::field::debug(failure.reason));
        if took >= self.slow_request
            && let Some(not_logged) = self.slow_line()
        {
            tracing::warn!(%trace_id, op, relation, policy, outcome, reason, ?took, not_logged, "slow request");
        } else {
            tracing::debug!(%trace_id, op, relation, policy, outcome, reason, ?took, "request ended");
        }
    }

    /// If another line may be logged now, the number of slow requests that had none since the last.
    fn slow_line(&self) -> Option<u64> {
        let mut log = self.slow_log.lock();
        if log.second_began.elapsed() >= Duration::from_secs(1) {
            (log.second_began, log.lines) = (Instant::now(), 0);
        }
        if log.lines == SLOW_LINES_A_SECOND {
            log.not_logged += 1;
            return None;
        }
        log.lines += 1;
        Some(std::mem::take(&mut log.not_logged))
    }

    pub fn count_refused_call(&self, reason: Reason) {
        if let Some(index) = REFUSALS.iter().position(|(known, _)| *known == reason) {
            self.refused_calls[index].fetch_add(1, Relaxed);
        }
    }
}
