//! Following the changes to some rows.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::stream::{self, BoxStream, Stream, StreamExt};
use quorate_model::limits;
use quorate_wire::v1::{self, store_client::StoreClient};
use tokio::time::{Instant, sleep};
use tonic::Streaming;
use tonic::codegen::Bytes;
use tonic::transport::Channel;

use crate::transport::{Attempts, Home, Repeat, backoff};
use crate::{
    Client, Error, ErrorKind, Guarantee, Policy, Predicate, Relation, Result, Row, Timestamp, Value,
};

const DEFAULT_PATIENCE: Duration = Duration::from_secs(15);
/// A server sends something, if only its failure, well within this.
const LONGEST_SILENCE: Duration = Duration::from_secs(15);

impl Client {
    /// Follows the changes to a relation's rows.
    ///
    /// ```
    /// use quorate_client::{Event, column};
    /// # use quorate_client::Client;
    ///
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = quorate::DevCluster::start_temporary().await?;
    /// # let client = Client::connect(cluster.endpoints()).await?;
    /// let mut events = client.watch("kv").matching(column("key").starts_with("flag/")).events();
    /// while let Some(event) = events.next().await {
    ///     match event? {
    ///         Event::Bookmark(_) => drop(client.put("kv", "flag/dark", "on").await?),
    ///         Event::Put(row) => return Ok(assert_eq!(row.value[0].as_str(), Some("on"))),
    ///         _ => {}
    ///     }
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub fn watch(&self, relation: &str) -> Watch {
        let request = v1::WatchRequest { relation: relation.to_owned(), ..Default::default() };
        Watch { client: self.clone(), request, policy: None, patience: DEFAULT_PATIENCE }
    }
}

/// What to watch. Finish it with [`events`](Self::events) or [`mirror`](Self::mirror).
#[derive(Clone, Debug)]
#[must_use]
pub struct Watch {
    client: Client,
    pub(crate) request: v1::WatchRequest,
    policy: Option<Policy>,
    patience: Duration,
}

/// On a serializable relation every change comes once, in order. On the others a change may come again,
/// or late, or give way to a later one, so keep the greatest timestamp for each key.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// A row has been written. Its expiry is no event.
    Put(Row),
    /// A row has been deleted, or a key that had none.
    #[non_exhaustive]
    Delete {
        /// The key columns.
        key: Vec<Value>,
        /// The stamp of the delete.
        timestamp: Timestamp,
    },
    /// A cursor, with which a watch [goes on](Watch::resume) from here. The first says that the watch is in
    /// place, and follows the initial rows. On a serializable relation, whole transactions lie between two.
    Bookmark(String),
}

impl Watch {
    /// Only the rows whose key columns pass `predicate`.
    pub fn matching(mut self, predicate: Predicate) -> Self {
        self.request.predicate = Some(predicate.into_wire());
        self
    }

    /// Begins with the present rows, with no gap between those and the changes.
    pub fn initial(mut self) -> Self {
        self.request.initial = true;
        self
    }

    /// Goes on from a bookmark of a watch on the same rows, in place of any initial ones.
    pub fn resume(mut self, cursor: impl Into<String>) -> Self {
        self.request.cursor = cursor.into();
        self
    }

    /// On a tunable relation: it misses no write that a read at this policy would see.
    pub fn policy(mut self, policy: impl Into<Option<Policy>>) -> Self {
        self.policy = policy.into();
        self.request.policy = self.policy.as_ref().map(Policy::to_string).unwrap_or_default();
        self
    }

    /// How long it tries to go on, once no server serves it. The default is 15 s.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.patience = patience.min(limits::LONGEST_DEADLINE);
        self
    }

    /// Streams the events.
    pub fn events(self) -> Events {
        let follower = Follower {
            watch: self,
            source: None,
            relation: None,
            has_begun: false,
            is_in_place: false,
        };
        let batches = stream::try_unfold(follower, |mut follower| async {
            Ok(Some((follower.next_batch().await?, follower)))
        });
        Events { batches: batches.fuse().boxed(), ready: VecDeque::new(), relation: None }
    }
}

/// What is left of one message.
struct Part {
    /// The description that its events go by.
    relation: Arc<Relation>,
    /// They are decoded as they are taken.
    events: std::vec::IntoIter<Bytes>,
    cursor: Option<String>,
}

impl Iterator for Part {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Result<Event>> {
        let Some(encoded) = self.events.next() else {
            return self.cursor.take().map(|cursor| Ok(Event::Bookmark(cursor)));
        };
        let event = |v1::Event { row, deleted }| match Row::from_wire(row.unwrap_or_default()) {
            Row { key, timestamp, .. } if deleted => Event::Delete { key, timestamp },
            row => Event::Put(row),
        };
        Some(v1::Event::from_encoded(&encoded).map(event).ok_or_else(Error::unexpected_answer))
    }
}

type Batch = Vec<Part>;

/// A [`Stream`] of a watch's events, which goes on at another server when its own fails. It ends only after
/// an error. [`Reason::Gap`](crate::Reason::Gap) says that changes may have been missed.
#[must_use = "a stream does nothing until it is polled"]
pub struct Events {
    batches: BoxStream<'static, Result<Batch>>,
    ready: VecDeque<Part>,
    relation: Option<Arc<Relation>>,
}

impl Events {
    /// The next event. It may be cancelled.
    pub async fn next(&mut self) -> Option<Result<Event>> {
        StreamExt::next(self).await
    }

    /// The relation as it was for the last event, which [decodes](Relation::decode) its row.
    pub fn relation(&self) -> Option<&Relation> {
        self.relation.as_deref()
    }
}

impl Stream for Events {
    type Item = Result<Event>;

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Event>>> {
        loop {
            let Self { batches, ready, relation: last } = &mut *self;
            while let Some(part) = ready.front_mut() {
                if let Some(event) = part.next() {
                    if !last.as_ref().is_some_and(|last| Arc::ptr_eq(last, &part.relation)) {
                        *last = Some(Arc::clone(&part.relation));
                    }
                    if event.is_err() {
                        (*batches, *ready) = (stream::empty().boxed(), VecDeque::new());
                    }
                    return Poll::Ready(Some(event));
                }
                ready.pop_front();
            }
            let Some(batch) = ready!(self.batches.poll_next_unpin(context)) else {
                return Poll::Ready(None);
            };
            self.ready = batch?.into();
        }
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}

struct Source {
    home: Arc<Home>,
    messages: Streaming<v1::WatchResponse>,
    _channel: Arc<Channel>,
}

/// Its request always asks for what follows the last bookmark.
struct Follower {
    watch: Watch,
    source: Option<Source>,
    relation: Option<Arc<Relation>>,
    /// It has given events, or a bookmark.
    has_begun: bool,
    is_in_place: bool,
}

impl Follower {
    async fn next_batch(&mut self) -> Result<Batch> {
        let (client, mut outage, mut rounds) = (self.watch.client.clone(), None::<Instant>, 0);
        loop {
            let mut broken = None;
            if let Some(source) = self.source.take() {
                let home = Arc::clone(&source.home);
                let error = match self.receive(source).await {
                    Ok(batch) => return Ok(batch),
                    Err(error) => error.unknown(false),
                };
                if self.watch.request.cursor.is_empty() && self.has_begun {
                    return Err(
                        error.with_advice("the initial rows are not whole; start the watch again")
                    );
                }
                broken = Some((home, error));
            }
            let mut attempts =
                Attempts::new(&client.0.transport, Repeat::Read, client.deadline(None));
            broken.into_iter().for_each(|(home, error)| attempts.failed(&home, error));
            let since = *outage.get_or_insert_with(Instant::now);
            while let Some(home) = attempts.next().await {
                let answer = async {
                    let source = self.open(&home).await?;
                    self.receive(source).await
                };
                if let Some(batch) = attempts.settle(&home, answer.await) {
                    return Ok(batch);
                }
            }
            let error = attempts.into_error();
            if error.kind() != ErrorKind::NotApplied
                || !self.is_in_place
                || since.elapsed() >= self.watch.patience
            {
                return Err(error);
            }
            rounds += 1;
            sleep(backoff(rounds)).await;
        }
    }

    async fn open(&self, home: &Arc<Home>) -> Result<Source> {
        let Watch { client, request, policy, .. } = &self.watch;
        let (mut request, deadline) = (request.clone(), client.deadline(None));
        if client.has_moved_to(home) {
            request.policy =
                client.pinned_policy(&request.relation, true, policy.as_ref(), deadline).await?;
        }
        let channel = home.watch_channel();
        let mut store = StoreClient::new(Channel::clone(&channel))
            .max_decoding_message_size(limits::MESSAGE_BYTES);
        let call = store.watch(home.open_request(request));
        let messages = home.finish(call, Instant::now() + LONGEST_SILENCE).await?.into_inner();
        Ok(Source { home: Arc::clone(home), messages, _channel: channel })
    }

    /// Waits for events that may be given. Those of a log are held until their bookmark, so that none comes twice.
    async fn receive(&mut self, mut source: Source) -> Result<Batch> {
        let mut batch = Batch::new();
        loop {
            let message = source
                .home
                .finish(source.messages.message(), Instant::now() + LONGEST_SILENCE)
                .await?;
            let v1::WatchResponse { relation, events, cursor } =
                message.ok_or_else(|| Error::broken(source.home.endpoint(), "the watch ended"))?;
            let request = &mut self.watch.request;
            if let Some(relation) = relation {
                let relation = self.relation.insert(Arc::new(Relation::from_wire(relation)?));
                (request.relation_id, request.relation) = (relation.id, relation.name.clone());
            }
            let relation = self.relation.as_ref().ok_or_else(Error::unexpected_answer)?;
            let is_held = cursor.is_empty()
                && relation.guarantee == Guarantee::Serializable
                && !request.cursor.is_empty();
            let cursor = Some(cursor).filter(|cursor| !cursor.is_empty());
            if let Some(cursor) = &cursor {
                request.cursor.clone_from(cursor);
                self.is_in_place = true;
            }
            if !events.is_empty() || cursor.is_some() {
                batch.push(Part {
                    relation: Arc::clone(relation),
                    events: events.into_iter(),
                    cursor,
                });
            }
            if !batch.is_empty() && !is_held {
                (self.source, self.has_begun) = (Some(source), true);
                return Ok(batch);
            }
        }
    }
}
