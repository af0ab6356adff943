//! Getting a request to a home, and its answer back.
//!
//! A request is sent again only if that can't apply it twice: it is a read, it carries an id, or
//! it is known not to have been applied.

mod home;
mod homes;
mod pipeline;
mod retry;
mod routes;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use quorate_model::limits;
use quorate_wire::v1::pipeline_request::Request;
use quorate_wire::v1::pipeline_response::Response;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};

pub(crate) use self::home::Home;
use self::homes::Homes;
use self::retry::Budget;
pub(crate) use self::retry::{Attempts, Repeat, backoff};
use self::routes::Routes;
use crate::{Client, Error, ErrorKind, Guarantee, Policy, Reason, Result};

const IN_FLIGHT_BYTES: usize = 32 * limits::MIB;
/// What a request costs beyond its encoding, so that tiny ones are bounded too.
const REQUEST_OVERHEAD_BYTES: usize = 4 * limits::KIB;

#[derive(Clone)]
pub(crate) struct Settings {
    pub endpoints: Vec<String>,
    pub timeout: Duration,
    pub ca_certificate: Option<Vec<u8>>,
    pub token: Option<String>,
    pub direct: bool,
}

pub(crate) struct Transport {
    pub homes: Homes,
    routes: Option<Arc<Routes>>,
    budget: Budget,
    in_flight_bytes: Semaphore,
    greatest_stamp: AtomicU64,
}

impl Transport {
    pub fn new(settings: &Settings) -> Result<Self> {
        Ok(Self {
            homes: Homes::new(settings)?,
            routes: settings.direct.then(Arc::default),
            budget: Budget::new(),
            in_flight_bytes: Semaphore::new(IN_FLIGHT_BYTES),
            greatest_stamp: AtomicU64::new(0),
        })
    }

    pub fn observe(&self, stamp: u64) {
        self.greatest_stamp.fetch_max(stamp, Ordering::Relaxed);
    }

    pub fn greatest_stamp(&self) -> u64 {
        self.greatest_stamp.load(Ordering::Relaxed)
    }

    async fn admit(&self, request: &Request, deadline: Instant) -> Result<SemaphorePermit<'_>> {
        let bytes = request.encoded_len();
        limits::REQUEST_BYTES.check(bytes).map_err(Error::from_model)?;
        let cost = (bytes + REQUEST_OVERHEAD_BYTES) as u32;
        if let Ok(room) = self.in_flight_bytes.try_acquire_many(cost) {
            return Ok(room);
        }
        let room = Box::pin(timeout_at(deadline, self.in_flight_bytes.acquire_many(cost)));
        room.await.ok().and_then(Result::ok).ok_or_else(|| {
            let message = "this client had too many requests in flight until the timeout";
            Error::new(Reason::Overloaded, message)
        })
    }
}

/// The home gets less time than the caller, so that its answer, which says more, arrives first.
pub(crate) fn server_timeout(left: Duration) -> Duration {
    (left - (left / 10).min(Duration::from_millis(500))).max(Duration::from_millis(1))
}

impl Client {
    /// Runs a request on the pipeline. `policy` is the one that it names, if any.
    pub(crate) async fn send(
        &self,
        request: &mut Arc<Request>,
        policy: Option<&Policy>,
        deadline: Instant,
    ) -> Result<Response> {
        let transport = &self.0.transport;
        let _room = transport.admit(request, deadline).await?;
        let repeat = match **request {
            Request::Read(_) => Repeat::Read,
            _ if request_id(request).is_empty() => Repeat::OnlyIfNotApplied,
            _ => Repeat::ById,
        };
        let mut attempts = Attempts::new(transport, repeat, deadline);
        let mut is_first = true;
        while let Some(home) = attempts.next().await {
            if std::mem::take(&mut is_first)
                && let Some(holder) = transport.holder_for(request, &home)
            {
                match Box::pin(routes::call(holder, request, deadline)).await {
                    Ok(response) => return Ok(response).inspect(|_| transport.budget.earn()),
                    Err(error) if error.kind() == ErrorKind::Unknown => return Err(error),
                    Err(error) if error.reason() == Reason::Overloaded => {
                        attempts.failed(&home, error);
                        continue;
                    }
                    Err(_) => {}
                }
            }
            let answer = async {
                if self.has_moved_to(&home) {
                    Box::pin(self.pin_request(request, policy, deadline)).await?;
                }
                home.call(Arc::clone(request), deadline).await
            };
            if let Some(response) = attempts.settle(&home, answer.await) {
                return Ok(response);
            }
        }
        Err(attempts.into_error().with_request_id(request_id(request)))
    }

    pub(crate) fn has_moved_to(&self, home: &Home) -> bool {
        self.0.pin_local_policies && self.0.transport.homes.first() != Some(&home.name)
    }

    async fn pin_request(
        &self,
        request: &mut Arc<Request>,
        policy: Option<&Policy>,
        deadline: Instant,
    ) -> Result<()> {
        let (relation, is_read, text) = match Arc::make_mut(request) {
            Request::Read(read) => (&read.relation, true, &mut read.policy),
            Request::Write(write) => (&write.relation, false, &mut write.policy),
            Request::Transact(_) => return Ok(()),
        };
        *text = self.pinned_policy(relation, is_read, policy, deadline).await?;
        Ok(())
    }

    /// The policy text that means at any home what `policy`, or the default, meant at the first.
    pub(crate) async fn pinned_policy(
        &self,
        relation: &str,
        is_read: bool,
        policy: Option<&Policy>,
        deadline: Instant,
    ) -> Result<String> {
        let first = self.0.transport.homes.first().map_or("", String::as_str);
        if let Some(policy) = policy {
            return Ok(policy.0.pinned_to(first).to_string());
        }
        let relation = self.recent_relation(relation, deadline).await?;
        let default = if is_read { &relation.read_policy } else { &relation.write_policy };
        let pinned = relation.guarantee == Guarantee::Tunable && default.0.follows_home();
        Ok(if pinned { default.0.pinned_to(first).to_string() } else { String::new() })
    }

    /// Runs a call that has a gRPC method of its own.
    pub(crate) async fn unary<T, F>(
        &self,
        repeat: Repeat,
        deadline: Instant,
        call: impl Fn(&Home) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        let mut attempts = Attempts::new(&self.0.transport, repeat, deadline);
        while let Some(home) = attempts.next().await {
            let answer = home.finish(call(&home), deadline).await;
            if let Some(response) = attempts.settle(&home, answer) {
                return Ok(response.into_inner());
            }
        }
        Err(attempts.into_error())
    }
}

fn request_id(request: &Request) -> &str {
    match request {
        Request::Read(_) => "",
        Request::Write(write) => &write.request_id,
        Request::Transact(transact) => &transact.request_id,
    }
}
