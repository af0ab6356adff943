//! Locks: rows with a TTL in a serializable relation, which their holders renew.

use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use crate::transport::backoff;
use crate::{
    Client, ColumnType, Committed, Condition, Error, ErrorKind, Event, Events, Guarantee,
    Operation, Patch, Reason, RelationSpec, Result, Row, Timestamp, Transaction, column,
};

const DEFAULT_TTL: Duration = Duration::from_secs(10);
const SHORTEST_TTL: Duration = Duration::from_millis(100);
const LONGEST_TTL: Duration = Duration::from_secs(365 * 86_400);

impl Client {
    /// Takes the lock `name`, once it is free.
    ///
    /// ```
    /// use quorate_client::Operation;
    /// # use quorate_client::{Client, ColumnType, Guarantee, RelationSpec};
    ///
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = quorate::DevCluster::start_temporary().await?;
    /// # let client = Client::connect(cluster.endpoints()).await?;
    /// # client.create_relation(&RelationSpec::new("runs").key("day", ColumnType::Int).guarantee(Guarantee::Serializable)).await?;
    /// let lock = client.lock("nightly").await?;
    /// let done = client.transaction().when(lock.condition()).then(Operation::put("runs", 7, ())).await?;
    /// assert!(done.succeeded);
    /// lock.release().await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn lock(&self, name: &str) -> Locking {
        Locking { client: self.clone(), name: name.to_owned(), ttl: DEFAULT_TTL }
    }
}

impl Condition {
    /// The lock `name` is held, by the grant that has this fencing token.
    pub fn locked(name: &str, token: u64) -> Self {
        Self::matches(Lock::RELATION, name, column("token").eq(token as i64))
    }
}

/// A request for a lock, which waits for it when it is awaited. Waiters are in no order.
#[derive(Clone, Debug)]
#[must_use = "a lock is not taken until this is awaited"]
pub struct Locking {
    client: Client,
    name: String,
    ttl: Duration,
}

enum Attempt {
    Granted(Lock),
    /// Another has it, for so long unless it renews.
    Taken(Duration),
}

/// By the log's time, so that this machine's clock plays no part.
fn time_left(row: &Row, now: Timestamp) -> Duration {
    row.expires_at
        .map_or(DEFAULT_TTL, |expiry| expiry.duration_since(now.time()).unwrap_or_default())
}

impl Locking {
    /// How long the lock outlasts a holder that has stopped renewing it. The default is 10 s.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = ttl;
        self
    }

    /// Takes the lock only if it is free now.
    pub async fn if_free(self) -> Result<Option<Lock>> {
        Ok(match self.attempt().await? {
            Attempt::Granted(lock) => Some(lock),
            Attempt::Taken(_) => None,
        })
    }

    async fn wait(self) -> Result<Lock> {
        let mut events = None;
        loop {
            let left = match self.attempt().await? {
                Attempt::Granted(lock) => return Ok(lock),
                Attempt::Taken(left) => left,
            };

            let watch = || {
                self.client.watch(Lock::RELATION).matching(column("name").eq(&*self.name)).events()
            };
            if !may_be_free(events.get_or_insert_with(watch), left).await {
                events = None;
                sleep(backoff(u32::MAX)).await;
            }
        }
    }

    async fn attempt(&self) -> Result<Attempt> {
        let Self { client, name, ttl } = self;
        if !(SHORTEST_TTL..=LONGEST_TTL).contains(ttl) {
            return Err(Error::bad_input(format!(
                "a lock's TTL must be from 100 ms to a year, and this is {ttl:?}"
            )));
        }
        let mut grant = Patch::new().ttl(*ttl);
        "token".clone_into(&mut grant.0.index_column);
        let transaction = client.transaction().when(Condition::absent(Lock::RELATION, &**name));
        let transaction = transaction
            .then(Operation::patch(Lock::RELATION, &**name, grant))
            .otherwise(Operation::get(Lock::RELATION, &**name));
        let (sent, committed) = match (Instant::now(), transaction.clone().await) {
            (_, Err(error)) if error.reason() == Reason::UnknownRelation => {
                self.create_relation().await?;
                (Instant::now(), transaction.await?)
            }
            (_, Err(error)) if error.reason() == Reason::BadInput => {
                let advice = format!(
                    "if {} has been altered, drop it: the next lock creates it again",
                    Lock::RELATION
                );
                return Err(error.with_advice(&advice));
            }
            (sent, answer) => (sent, answer?),
        };
        let Committed { succeeded, reads, timestamp } = committed;
        let row = reads.into_iter().flatten().next().ok_or_else(Error::unexpected_answer)?;
        if !succeeded {
            return Ok(Attempt::Taken(time_left(&row, timestamp)));
        }
        let token = row
            .value
            .iter()
            .find_map(|token| token.as_int())
            .ok_or_else(Error::unexpected_answer)?;
        let grant = Grant { request: self.clone(), token: token as u64 };
        // The answer may have been so slow that the grant has run out.
        let sent = if sent.elapsed() < *ttl / 3 {
            Some(sent)
        } else {
            grant.renew(client.deadline(None)).await?
        };
        Ok(match sent.filter(|&sent| Instant::now() < grant.safe_until(sent)) {
            Some(sent) => Attempt::Granted(Lock::keep(grant, sent)),
            None => Attempt::Taken(Duration::ZERO),
        })
    }

    async fn create_relation(&self) -> Result<()> {
        let spec = RelationSpec::new(Lock::RELATION)
            .key("name", ColumnType::String)
            .value("token", ColumnType::Int);
        match self.client.create_relation(&spec.guarantee(Guarantee::Serializable)).await {
            Err(error) if error.reason() != Reason::AlreadyExists => Err(error),
            _ => Ok(()),
        }
    }
}

/// Waits until the lock has been released, or has expired. Says whether the watch still works.
async fn may_be_free(events: &mut Events, left: Duration) -> bool {
    const MARGIN: Duration = Duration::from_millis(2);
    let is_new = events.relation().is_none();
    let mut until = Some(Instant::now() + left + MARGIN);
    loop {
        // After a release, the events that have come already are taken too, since another may hold it by now.
        let event = match until {
            Some(until) => timeout_at(until, events.next()).await.ok(),
            None => events.next().now_or_never(),
        };
        match event {
            Some(Some(Ok(Event::Put(row)))) => {
                until = Some(Instant::now() + time_left(&row, row.timestamp) + MARGIN)
            }
            Some(Some(Ok(Event::Delete { .. }))) => until = None,
            Some(Some(Ok(Event::Bookmark(_)))) if !is_new => {}
            // It may have been released before the watch was in place.
            Some(Some(Ok(Event::Bookmark(_)))) | None => return true,
            Some(_) => return false,
        }
    }
}

impl IntoFuture for Locking {
    type Output = Result<Lock>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.wait().boxed()
    }
}

#[derive(Clone, Debug)]
struct Grant {
    request: Locking,
    token: u64,
}

impl Grant {
    /// A fifth of the TTL is left for the holder to stop.
    fn safe_until(&self, sent: Instant) -> Instant {
        sent + self.request.ttl / 5 * 4
    }

    fn if_held(&self, operation: Operation) -> Transaction {
        let Locking { client, name, .. } = &self.request;
        client.transaction().when(Condition::locked(name, self.token)).then(operation)
    }

    /// Gives the time from which the TTL counts again, unless the lock has been lost.
    async fn renew(&self, deadline: Instant) -> Result<Option<Instant>> {
        let (Locking { name, ttl, .. }, sent) = (&self.request, Instant::now());
        let renewal =
            self.if_held(Operation::patch(Lock::RELATION, &**name, Patch::new().ttl(*ttl)));
        Ok(renewal.run(deadline).await?.succeeded.then_some(sent))
    }

    async fn release(&self) -> Result<bool> {
        Ok(self.if_held(Operation::delete(Lock::RELATION, &*self.request.name)).await?.succeeded)
    }

    /// Returns once the lock may be lost.
    async fn keep_renewing(&self, mut sent: Instant, safe: &watch::Sender<Instant>) {
        let (ttl, mut failures) = (self.request.ttl, 0);
        sleep_until(sent + ttl / 5).await;
        while Instant::now() < self.safe_until(sent) {
            // One try that hangs must leave time for another.
            let deadline = self
                .safe_until(sent)
                .min(Instant::now() + self.request.client.timeout(None).min(ttl / 3));
            match self.renew(deadline).await {
                Ok(Some(again)) if Instant::now() < self.safe_until(sent) => {
                    (sent, failures) = (again, 0);
                    safe.send_replace(self.safe_until(sent));
                    sleep_until(sent + ttl / 5).await;
                }
                Err(error)
                    if matches!(error.kind(), ErrorKind::NotApplied | ErrorKind::Unknown) =>
                {
                    failures += 1;
                    sleep(backoff(failures).min(ttl / 20)).await;
                }
                _ => return,
            }
        }
    }
}

/// A lock that is held, and renewed in the background. Dropping it releases it without waiting.
#[derive(Debug)]
#[must_use = "a lock is released when it is dropped"]
pub struct Lock {
    grant: Grant,
    /// Until when it is safe. It closes once the lock may be lost.
    safe_until: watch::Receiver<Instant>,
    is_released: bool,
    _renewal: JoinSet<()>,
}

impl Lock {
    /// The serializable relation that holds all locks. It is created when it is first needed.
    pub const RELATION: &str = "quorate_locks";

    fn keep(grant: Grant, sent: Instant) -> Self {
        let ((safe, safe_until), mut renewal) =
            (watch::channel(grant.safe_until(sent)), JoinSet::new());
        let renewed = grant.clone();
        renewal.spawn(async move { renewed.keep_renewing(sent, &safe).await });
        Self { grant, safe_until, is_released: false, _renewal: renewal }
    }

    /// The fencing token, which is greater than that of every earlier grant.
    pub fn token(&self) -> u64 {
        self.grant.token
    }

    /// Holds for as long as this grant does. A holder can be paused at any moment, so only a write that
    /// checks this, or the token, is safe.
    pub fn condition(&self) -> Condition {
        Condition::locked(&self.grant.request.name, self.grant.token)
    }

    /// Completes once the lock may be lost: it has been taken away, or has not been renewed for four
    /// fifths of its TTL.
    pub async fn lost(&self) {
        let mut safe_until = self.safe_until.clone();
        loop {
            let until = *safe_until.borrow_and_update();
            if !matches!(timeout_at(until, safe_until.changed()).await, Ok(Ok(()))) {
                return;
            }
        }
    }

    /// Releases it. Says whether it was still held.
    pub async fn release(mut self) -> Result<bool> {
        self.is_released = true;
        self.grant.release().await
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.is_released, tokio::runtime::Handle::try_current()) {
            let grant = self.grant.clone();
            runtime.spawn(async move { grant.release().await });
        }
    }
}
