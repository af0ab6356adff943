//! The public gRPC services: the entrance, where requests are checked and let in.

mod admin;
mod admission;
mod auth;
mod buffers;
mod caller;
mod catalog;
mod cursor;
mod delete;
mod events;
mod explain;
mod layout;
mod named;
mod pipeline;
mod pool;
pub mod rest;
mod retry;
mod rows;
mod scan;
mod status;
mod store;
mod tokens;
mod transact;
mod watch;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use quorate_model::{Failure, Reason, limits};
use quorate_replication::Server;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::{Request, Response, Status};

pub use self::auth::Auth;
use self::caller::Caller;
pub use self::pool::Holdings;
use self::pool::Pool;
use crate::config::Config;
use crate::consensus::Consensus;
use crate::descriptors::{Descriptors, Needs};
use crate::formation::ClusterId;
use crate::listen::ConnectionLimiter;
use crate::metrics::Meters;
use crate::peer::Network;

/// How long a request waits for a start that is about to finish.
const START_PATIENCE: Duration = Duration::from_millis(1500);

/// A server that takes requests.
pub struct Home {
    pub cluster: ClusterId,
    pub server: Arc<Server>,
    pub consensus: Consensus,
}

pub struct Frontend {
    pub network: Arc<Network>,
    pub descriptors: Descriptors,
    pub limiter: Arc<ConnectionLimiter>,
    pub meters: Arc<Meters>,

    home: OnceLock<Arc<Home>>,
    opened: CancellationToken,
    /// What the cluster's formation waits for.
    forming: Mutex<Vec<String>>,
    /// Large requests that have not arrived whole.
    arriving: Pool,
    under_way: Pool,
    /// Rows that their client has not taken.
    unsent: Pool,
    /// The same for scans, whose readers may pause without holding up their other reads.
    scanned: Pool,
    /// The same for watches.
    watched: Pool,
    pub watches: watch::Watches,
    draining: CancellationToken,
    pipelines: TaskTracker,
}

/// Implements the services.
#[derive(Clone)]
pub struct Service(pub Arc<Frontend>);

impl Frontend {
    pub fn new(network: Arc<Network>, meters: Arc<Meters>) -> Arc<Self> {
        let Config { memory_bytes, connections, .. } = network.config;
        // One connection can fill half of a pool, and all of them together seldom fill them all.
        let pool = || Pool::new(memory_bytes / 4);
        let descriptors = Descriptors::of(Needs::of(&network.seat()), connections);
        Arc::new(Self {
            network,
            descriptors,
            limiter: ConnectionLimiter::new(descriptors.grpc),
            meters,

            home: OnceLock::new(),
            opened: CancellationToken::new(),
            forming: Mutex::default(),
            arriving: pool(),
            under_way: pool(),
            unsent: pool(),
            scanned: Pool::new(memory_bytes / 2),
            watched: Pool::new(memory_bytes / 2),
            watches: watch::Watches::new(memory_bytes),
            draining: CancellationToken::new(),
            pipelines: TaskTracker::new(),
        })
    }

    /// Says whether that is news.
    pub fn set_forming(&self, waiting_for: &[String]) -> bool {
        std::mem::replace(&mut *self.forming.lock(), waiting_for.to_vec()) != waiting_for
    }

    pub fn open(&self, home: Arc<Home>) {
        self.home.get_or_init(|| home);
        self.opened.cancel();
    }

    pub fn opened_home(&self) -> Option<&Arc<Home>> {
        self.home.get()
    }

    /// Whether it takes requests.
    pub fn is_ready(&self) -> bool {
        self.home.get().is_some() && !self.draining.is_cancelled()
    }

    pub fn buffered_bytes(&self) -> [(&'static str, usize); 3] {
        [
            ("arriving", self.arriving.used_bytes()),
            ("under_way", self.under_way.used_bytes()),
            (
                "unsent",
                self.unsent.used_bytes() + self.scanned.used_bytes() + self.watched.used_bytes(),
            ),
        ]
    }

    /// Turns new calls away, and waits for the requests under way and for the pipelines to close.
    pub async fn drain(&self) {
        self.draining.cancel();
        self.pipelines.close();
        self.pipelines.wait().await;
        while self.under_way.used_bytes() > 0 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    fn not_ready(&self, why: &str) -> Failure {
        Failure::new(
            Reason::NotReady,
            format!("{} {why}", self.network.layout().name(self.network.id)),
        )
    }

    fn waiting_for(&self) -> Vec<String> {
        Some(self.forming.lock().clone())
            .filter(|reasons| !reasons.is_empty())
            .unwrap_or_else(|| vec!["the start to finish".into()])
    }

    async fn home(&self, deadline: Instant) -> Result<&Arc<Home>, Failure> {
        if self.draining.is_cancelled() {
            return Err(self.not_ready("is stopping"));
        }
        if self.home.get().is_none() {
            Box::pin(timeout_at(
                deadline.min(Instant::now() + START_PATIENCE),
                self.opened.cancelled(),
            ))
            .await
            .ok();
        }
        self.home.get().ok_or_else(|| {
            self.not_ready(&format!(
                "is not part of a cluster yet; it waits for:\n  {}",
                self.waiting_for().join("\n  ")
            ))
        })
    }
}

/// Zero means the default.
fn deadline_in(timeout_ms: u32) -> Instant {
    let timeout = if timeout_ms == 0 {
        limits::DEFAULT_DEADLINE
    } else {
        Duration::from_millis(timeout_ms.into())
    };
    Instant::now() + timeout.min(limits::LONGEST_DEADLINE)
}

/// A little before the call's own deadline, so that the caller learns why rather than only that it is late.
fn deadline_of<T>(request: &Request<T>) -> Instant {
    let timeout = request.metadata().get("grpc-timeout").and_then(|value| {
        let (amount, unit) = value.to_str().ok()?.split_at_checked(value.len().checked_sub(1)?)?;
        let units = [
            ("H", 3_600_000_000_000),
            ("M", 60_000_000_000),
            ("S", 1_000_000_000),
            ("m", 1_000_000),
            ("u", 1000),
            ("n", 1),
        ];
        let (_, nanos) = units.into_iter().find(|(name, _)| *name == unit)?;
        Some(
            Duration::from_nanos(amount.parse::<u64>().ok()?.saturating_mul(nanos))
                .min(limits::LONGEST_DEADLINE),
        )
    });
    Instant::now()
        + timeout.map_or(limits::DEFAULT_DEADLINE, |timeout| {
            timeout - (timeout / 10).min(Duration::from_millis(100))
        })
}

fn respond<T>(result: Result<T, Failure>) -> Result<Response<T>, Status> {
    result.map(Response::new).map_err(quorate_wire::status_from_failure)
}

fn caller_of<T>(request: &Request<T>) -> Caller {
    request.extensions().get::<Caller>().expect("`Auth` names every caller").clone()
}

impl Service {
    /// The start of every unary call: the home, the message and the deadline.
    async fn enter<T>(&self, request: Request<T>) -> Result<(&Arc<Home>, T, Instant), Status> {
        let deadline = deadline_of(&request);
        let home = self.0.home(deadline).await.map_err(quorate_wire::status_from_failure)?;
        Ok((home, request.into_inner(), deadline))
    }
}
