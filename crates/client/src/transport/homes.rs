//! Choosing a server among the endpoints.
//!
//! The first to answer makes its data centre the client's home, and names that one's other servers.
//! When a server fails, those come before any of another data centre.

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
/// The same, among those that may be in the home, which is near.
const NEAR_HEAD_START: Duration = Duration::from_millis(10);

pub(crate) struct Homes {
    pub(super) settings: Settings,
    /// For the endpoints that were given.
    slots: Vec<Slot>,
    /// For the further servers of the first home, if it has any. Their indexes follow the others'.
    neighbours: boxcar::Vec<Slot>,
    /// Held while they are added to. Whether the first home has ever named any.
    has_neighbours: Mutex<bool>,
    current: ArcSwapOption<Home>,
    /// Where the next search for a home begins.
    preferred: AtomicUsize,
    first: OnceLock<String>,
    cluster_id: OnceLock<String>,
}

struct Slot {
    address: Address,
    dial: Mutex<Option<Dial>>,
    /// The data centre that it last led to.
    dc: Mutex<Option<String>>,
}

/// An attempt to connect. It runs in a task and all callers share it, so that it outlives those
/// with short deadlines.
struct Dial {
    result: Shared<BoxFuture<'static, Result<Arc<Home>>>>,
    began: Instant,
    earlier_failures: u32,
}

impl Slot {
    fn new(text: &str, settings: &Settings) -> Result<Self> {
        Ok(Self {
            address: Address::new(text, settings)?,
            dial: Mutex::new(None),
            dc: Mutex::new(None),
        })
    }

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
        let slots = settings.endpoints.iter().map(|text| Slot::new(text, settings));
        Ok(Self {
            slots: slots.collect::<Result<_>>()?,
            settings: settings.clone(),
            neighbours: boxcar::Vec::new(),
            has_neighbours: Mutex::new(false),
            current: ArcSwapOption::empty(),
            preferred: AtomicUsize::new(0),
            first: OnceLock::new(),
            cluster_id: OnceLock::new(),
        })
    }

    pub(super) fn count(&self) -> usize {
        self.slots.len() + self.neighbours.count()
    }

    /// Whether the first home has several servers.
    pub(super) fn has_neighbours(&self) -> bool {
        *self.has_neighbours.lock()
    }

    fn slot(&self, index: usize) -> &Slot {
        self.slots.get(index).unwrap_or_else(|| &self.neighbours[index - self.slots.len()])
    }

    /// The name of the client's first home.
    pub(super) fn first(&self) -> Option<&String> {
        self.first.get()
    }

    pub fn connected(&self) -> Option<Arc<Home>> {
        self.current.load_full().filter(|home| home.is_open())
    }

    /// The server in use, or else another of the home, or else the first endpoint to answer.
    pub async fn home(&self, deadline: Instant) -> Result<Arc<Home>> {
        if let Some(home) = self.connected() {
            return Ok(home);
        }
        self.current.load().iter().for_each(|last| self.learn_neighbours(last));
        let (start, given) = (self.preferred.load(Ordering::Relaxed), self.slots.len());
        let found = match self.in_home(start.wrapping_sub(1), true, deadline).await {
            Some(found) => found,
            None => {
                let order = (0..given).map(|step| (start + step) % given);
                let order = order.chain(given..self.count()).collect();
                self.race(order, LONGEST_HEAD_START, deadline, |_| true).await?
            }
        };

        // Callers that searched at the same time must agree.
        self.first.get_or_init(|| found.name.clone());
        self.learn_neighbours(&found);
        Ok(self.connected().unwrap_or_else(|| {
            self.adopt(&found);
            found
        }))
    }

    fn learn_neighbours(&self, home: &Home) {
        let mut has_neighbours = self.has_neighbours.lock();
        for text in home.neighbours().iter().filter(|_| self.first() == Some(&home.name)) {
            *has_neighbours = true;
            let is_new = (0..self.count()).all(|index| self.slot(index).address.text != *text);
            if let (true, Ok(slot)) = (is_new, Slot::new(text, &self.settings)) {
                self.neighbours.push(slot);
            }
        }
    }

    /// A server of the first home, if one answers soon. The one at `index` is tried only `as_last`.
    async fn in_home(&self, index: usize, as_last: bool, deadline: Instant) -> Option<Arc<Home>> {
        let home = self.first().filter(|_| self.has_neighbours())?;
        let is_elsewhere = |index| self.slot(index).dc.lock().as_ref().is_some_and(|dc| dc != home);
        let mut order: Vec<usize> =
            (0..self.count()).filter(|&other| other != index && !is_elsewhere(other)).collect();
        // So the clients of a server that has failed spread out.
        fastrand::shuffle(&mut order);
        order.extend(Some(index).filter(|&index| as_last && index < self.count()));
        let patience =
            LONGEST_HEAD_START.min(deadline.saturating_duration_since(Instant::now()) / 3);
        let found = self
            .race(order, NEAR_HEAD_START, Instant::now() + patience, |found| found.name == *home);
        found.await.ok()
    }

    /// Some other server than the one at `index`, if one answers soon: in the home if `near` and if it
    /// can be, and otherwise outside it. The server in use stays as it is.
    pub(super) async fn other_than(
        &self,
        index: usize,
        near: bool,
        deadline: Instant,
    ) -> Result<Arc<Home>> {
        if near && let Some(found) = self.in_home(index, false, deadline).await {
            return Ok(found);
        }
        let mut order: Vec<usize> = (0..self.slots.len()).filter(|&other| other != index).collect();
        // Any of them may share the home's side of a partition.
        fastrand::shuffle(&mut order);
        let will_do =
            |found: &Home| near || !self.has_neighbours() || self.first() != Some(&found.name);
        self.race(
            order,
            LONGEST_HEAD_START,
            deadline.min(Instant::now() + 2 * LONGEST_HEAD_START),
            will_do,
        )
        .await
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
    async fn race(
        &self,
        order: Vec<usize>,
        head_start: Duration,
        deadline: Instant,
        will_do: impl Fn(&Home) -> bool,
    ) -> Result<Arc<Home>> {
        let left = deadline.saturating_duration_since(Instant::now());
        let head_start = head_start.min(left / (2 * order.len().max(1) as u32));
        let mut errors: Vec<Option<Error>> = vec![None; order.len()];
        let mut untried = order.iter().enumerate();
        let mut dials = FuturesUnordered::new();
        loop {
            if let Some((place, &index)) = untried.next() {
                dials.push(self.slot(index).connect(index).map(move |result| (place, result)));
            }
            let until = if untried.len() > 0 { Instant::now() + head_start } else { deadline };
            match timeout_at(until, dials.next()).await {
                Ok(Some((place, result))) => match result.and_then(|home| self.vet(home)) {
                    Ok(home) if will_do(&home) => return Ok(home),
                    Ok(_) => {}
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
            *self.slot(home.index).dc.lock() = Some(home.name.clone());
            return Ok(home);
        }
        home.retire();
        Err(self.slot(home.index).address.unreachable(match theirs.as_str() {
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
            let silent = || self.slot(index).address.unreachable("no answer within the timeout");
            format!("\n  {}", error.unwrap_or_else(silent))
        });
        let causes: String = causes.collect();
        Error::new(Reason::Unreachable, format!("no endpoint can be reached{causes}"))
    }
}
