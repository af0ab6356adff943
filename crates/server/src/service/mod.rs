//! The public gRPC services: the front door, where requests are checked and let in.

mod admin;
mod catalog;
mod pipeline;
mod rows;
mod status;
mod store;
mod transact;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use quorate_model::{Failure, Reason, limits};
use quorate_replication::{Budget, DataCentre, Permit};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::{Request, Response, Status};

use crate::formation::ClusterId;
use crate::peer::Network;
use crate::strong::Strong;

/// What a request takes in memory while it is under way, besides its own bytes.
const REQUEST_OVERHEAD_BYTES: usize = 2048;
/// How long a request waits for a start that is about to finish.
const START_PATIENCE: Duration = Duration::from_millis(1500);

/// A data centre that takes requests.
pub struct Home {
    pub cluster: ClusterId,
    pub dc: Arc<DataCentre>,
    pub strong: Strong,
}

pub struct Front {
    network: Arc<Network>,
    home: OnceLock<Arc<Home>>,
    opened: CancellationToken,
    /// What the cluster's formation waits for.
    forming: Mutex<Vec<String>>,
    admission: Arc<Budget>,
    draining: CancellationToken,
    pipelines: TaskTracker,
}

/// Implements the services.
#[derive(Clone)]
pub struct Service(pub Arc<Front>);

impl Front {
    pub fn new(network: Arc<Network>, admission_bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            network,
            home: OnceLock::new(),
            opened: CancellationToken::new(),
            forming: Mutex::default(),
            admission: Budget::new(admission_bytes),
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

    pub fn is_open(&self) -> bool {
        self.home.get().is_some()
    }

    /// Turns new calls away, and waits for the requests under way and for the pipelines to close.
    pub async fn drain(&self) {
        self.draining.cancel();
        self.pipelines.close();
        self.pipelines.wait().await;
        while self.admission.used_bytes() > 0 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    fn not_ready(&self, why: &str) -> Failure {
        Failure::new(
            Reason::NotReady,
            format!("{} {why}", self.network.layout.name(self.network.id)),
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

    /// Lets a request in, if it is within the limit and there is room. `extra_bytes` is for its answer.
    fn admit(&self, request: &impl prost::Message, extra_bytes: usize) -> Result<Permit, Failure> {
        let bytes = request.encoded_len();
        limits::REQUEST_BYTES.check(bytes)?;
        self.admit_bytes(bytes + extra_bytes)
    }

    fn admit_bytes(&self, bytes: usize) -> Result<Permit, Failure> {
        self.admission.take(bytes + REQUEST_OVERHEAD_BYTES).ok_or_else(|| {
            let name = self.network.layout.name(self.network.id);
            Failure::new(Reason::Overloaded, format!("{name} has as many requests under way as its memory budget allows; back off and try again"))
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

impl Service {
    /// The start of every unary call: the home, the message and the deadline.
    async fn enter<T>(&self, request: Request<T>) -> Result<(&Arc<Home>, T, Instant), Status> {
        let deadline = deadline_of(&request);
        let home = self.0.home(deadline).await.map_err(quorate_wire::status_from_failure)?;
        Ok((home, request.into_inner(), deadline))
    }
}
