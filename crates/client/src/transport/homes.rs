//! Choosing the home among the endpoints.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures::future::{BoxFuture, FutureExt, Shared};
use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use quorate_wire::v1::StatusResponse;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::Settings;
use super::home::{Address, Home};
use super::retry::backoff;
use crate::{Error, ErrorKind, Reason, Result};

/// The head start of each endpoint over the next.
const LONGEST_HEAD_START: Duration = Duration::from_millis(500);

pub(crate) struct Homes {
    slots: Vec<Slot>,
    current: ArcSwapOption<Home>,
    /// Where the next search for a home begins.
    preferred: AtomicUsize,
    first: OnceLock<String>,
    cluster_id: OnceLock<String>,
}

struct Slot {
    address: Address,
    dial: Mutex<Option<Dial>>,
}

/// An attempt to connect. It runs in a task and all callers share it, so that it outlives those
/// with short deadlines.
struct Dial {
    result: Shared<BoxFuture<'static, Result<Arc<Home>>>>,
    began: Instant,
    earlier_failures: u32,
}

impl Slot {
    fn connect(&self, index: usize) -> Shared<BoxFuture<'static, Result<Arc<Home>>>> {
        let mut dial = self.dial.lock();
        let (mut began, mut earlier_failures) = (Instant::now(), 0);
        if let Some(last) = &*dial {
            match last.result.peek() {
                None => return last.result.clone(),
                Some(Ok(home)) if home.is_open() => return last.result.clone(),
                Some(Ok(_)) => {}
                Some(Err(_)) => {
                    earlier_failures = last.earlier_failures.saturating_add(1);
                    began = began.max(last.began + backoff(earlier_failures));
                }
            }
        }
        let address = self.address.clone();
        let connecting = async move {
            sleep_until(began).await;
            Home::connect(&address, index).await.map(Arc::new)
        };
        let result = connecting.boxed().shared();
        tokio::spawn(result.clone());
        dial.insert(Dial { result, began, earlier_failures }).result.clone()
    }
}

impl Homes {
    pub(super) fn new(settings: &Settings) -> Result<Self> {
        if settings.endpoints.is_empty() {
            return Err(Error::bad_input("no endpoint was given; name one as HOST:PORT"));
        }
        let slots = settings.endpoints.iter().map(|text| {
            Ok(Slot { address: Address::new(text, settings)?, dial: Mutex::new(None) })
        });
        Ok(Self {
            slots: slots.collect::<Result<_>>()?,
            current: ArcSwapOption::empty(),
            preferred: AtomicUsize::new(0),
            first: OnceLock::new(),
            cluster_id: OnceLock::new(),
        })
    }

    pub(super) fn count(&self) -> usize {
        self.slots.len()
    }

    /// The name of the client's first home.
    pub(super) fn first(&self) -> Option<&String> {
        self.first.get()
    }

    pub fn connected(&self) -> Option<Arc<Home>> {
        self.current.load_full().filter(|home| home.is_open())
    }

    /// The home, or else the first endpoint to answer.
    pub async fn home(&self, deadline: Instant) -> Result<Arc<Home>> {
        if let Some(home) = self.connected() {
            return Ok(home);
        }
        let start = self.preferred.load(Ordering::Relaxed);
        let order = (0..self.count()).map(|step| (start + step) % self.count()).collect();
        let found = self.race(order, deadline).await?;
        // Callers that searched at the same time must agree.
        self.first.get_or_init(|| found.name.clone());
        Ok(self.connected().unwrap_or_else(|| {
            self.adopt(&found);
            found
        }))
    }

    /// Some other endpoint than `index`, if one answers soon. The home stays as it is.
    pub(super) async fn other_than(&self, index: usize, deadline: Instant) -> Result<Arc<Home>> {
        let mut order: Vec<usize> = (0..self.count()).filter(|&other| other != index).collect();
        // Any of them may share the home's side of a partition.
        fastrand::shuffle(&mut order);
        self.race(order, deadline.min(Instant::now() + 2 * LONGEST_HEAD_START)).await
    }

    /// The status of an endpoint that turned us away because it is starting.
    pub async fn status_of_unready(&self, deadline: Instant) -> Option<StatusResponse> {
        let is_unready = |dial: &Dial| matches!(dial.result.peek(), Some(Err(error)) if error.reason() == Reason::NotReady);
        let slot =
            self.slots.iter().find(|slot| slot.dial.lock().as_ref().is_some_and(is_unready))?;
        timeout_at(deadline, slot.address.status()).await.ok()?
    }

    pub(super) fn adopt(&self, home: &Arc<Home>) {
        // When this home fails, it is the last to be tried again.
        self.preferred.store(home.index + 1, Ordering::Relaxed);
        self.current.store(Some(Arc::clone(home)));
    }

    /// Tries each endpoint once those before it have failed, or have had their head start.
    async fn race(&self, order: Vec<usize>, deadline: Instant) -> Result<Arc<Home>> {
        let left = deadline.saturating_duration_since(Instant::now());
        let head_start = LONGEST_HEAD_START.min(left / (2 * order.len().max(1) as u32));
        let mut errors: Vec<Option<Error>> = vec![None; order.len()];
        let mut untried = order.iter().enumerate();
        let mut dials = FuturesUnordered::new();
        loop {
            if let Some((place, &index)) = untried.next() {
                dials.push(self.slots[index].connect(index).map(move |result| (place, result)));
            }
            let until = if untried.len() > 0 { Instant::now() + head_start } else { deadline };
            match timeout_at(until, dials.next()).await {
                Ok(Some((place, result))) => match result.and_then(|home| self.vet(home)) {
                    Ok(home) => return Ok(home),
                    Err(error) => errors[place] = Some(error),
                },
                Err(_) if untried.len() > 0 => {}
                Ok(None) | Err(_) => return Err(self.nobody_answered(&order, errors)),
            }
        }
    }

    fn vet(&self, home: Arc<Home>) -> Result<Arc<Home>> {
        let theirs = &home.cluster_id;
        let ours = match theirs.as_str() {
            "" => self.cluster_id.get().unwrap_or(theirs),
            _ => self.cluster_id.get_or_init(|| theirs.clone()),
        };
        if ours == theirs {
            return Ok(home);
        }
        home.retire();
        Err(self.slots[home.index].address.unreachable(match theirs.as_str() {
            "" => format!("it has not joined this client's cluster {ours}"),
            _ => format!("it belongs to the cluster {theirs}, and this client to {ours}"),
        }))
    }

    fn nobody_answered(&self, order: &[usize], errors: Vec<Option<Error>>) -> Error {
        // An endpoint that answered with a refusal says more than those that did not answer.
        let refusals =
            errors.iter().flatten().filter(|error| error.reason() != Reason::Unreachable);
        if let Some(refusal) = refusals.min_by_key(|error| error.kind() != ErrorKind::Denied) {
            return refusal.clone();
        }
        let causes = order.iter().zip(errors).map(|(&index, error)| {
            let silent = || self.slots[index].address.unreachable("no answer within the timeout");
            format!("\n  {}", error.unwrap_or_else(silent))
        });
        let causes: String = causes.collect();
        Error::new(Reason::Unreachable, format!("no endpoint can be reached{causes}"))
    }
}
