//! Reads as streams.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use prost::Message;
use quorate_model::limits;
use quorate_wire::v1;
use tokio::time::Instant;
use tonic::Streaming;

use crate::read::for_relation;
use crate::transport::{Attempts, Home, Repeat, server_timeout};
use crate::{Error, Guarantee, Page, Read, Relation, Result};

/// A [`Stream`] of rows, pages or progress. It ends after its last item, or after an error.
///
/// If the home fails, a read goes on at another and misses no row. On a serializable relation it
/// is one snapshot, so there it fails instead.
#[must_use = "a stream does nothing until it is polled"]
pub struct Scan<T>(pub(crate) BoxStream<'static, Result<T>>);

impl<T> Scan<T> {
    /// The next item, or `None` at the end.
    pub async fn next(&mut self) -> Option<Result<T>> {
        self.0.next().await
    }

    /// Gathers all the items in memory.
    pub async fn into_vec(self) -> Result<Vec<T>> {
        self.0.try_collect().await
    }
}

impl<T> Stream for Scan<T> {
    type Item = Result<T>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<T>>> {
        self.0.poll_next_unpin(context)
    }
}

impl<T> fmt::Debug for Scan<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}

impl<T: Send + 'static> Read<T> {
    /// Streams the rows, in flat memory.
    pub fn rows(self) -> Scan<T> {
        let pages = self.pages().map_ok(|page| stream::iter(page.rows.into_iter().map(Ok)));
        Scan(pages.try_flatten().fuse().boxed())
    }

    /// Streams the pages, in flat memory.
    pub fn pages(self) -> Scan<Page<T>> {
        let pages = stream::try_unfold(Cursor::new(self), |mut cursor| async {
            Ok(cursor.next_page().await?.map(|page| (page, cursor)))
        });
        Scan(pages.fuse().boxed())
    }

    /// Counts the rows, at the home, so that none is sent to the client.
    pub async fn count(mut self) -> Result<u64> {
        self.request.count = true;
        if self.request.page_size == 0 {
            self.request.page_size = limits::PAGE_ROWS.max as u32;
        }
        let (mut cursor, mut count) = (Cursor::new(self), 0);
        while let Some((_, response)) = cursor.next_response().await? {
            count += response.count;
        }
        Ok(count)
    }
}

/// The rest of a read: its request always asks for what has not been delivered.
struct Cursor<T> {
    read: Read<T>,
    /// Known from the first page on.
    relation: Option<Arc<Relation>>,
    source: Option<(Arc<Home>, Streaming<v1::ReadResponse>)>,
    done: bool,
}

impl<T> Cursor<T> {
    fn new(read: Read<T>) -> Self {
        Self { read, relation: None, source: None, done: false }
    }

    async fn next_page(&mut self) -> Result<Option<Page<T>>> {
        let Some((relation, response)) = self.next_response().await? else { return Ok(None) };
        self.read.decoder.page(&relation, &self.read.request, response).map(Some)
    }

    async fn next_response(&mut self) -> Result<Option<(Arc<Relation>, v1::ReadResponse)>> {
        if self.done || self.read.check()? {
            return Ok(None);
        }
        let deadline = self.read.client.deadline(self.read.timeout);
        let (relation, response) = match self.relation.clone() {
            Some(relation) => (Arc::clone(&relation), self.fetch(&relation, deadline).await?),
            None => self.fetch_first(deadline).await?,
        };
        self.read.client.0.transport.observe(response.clock);
        let request = &mut self.read.request;
        request.limit = request.limit.saturating_sub(response.rows.len() as u64 + response.count);
        request.page_token.clone_from(&response.next_page_token);
        // Further reads are never sent again, so the list only has to count them.
        self.done = request.page_token.is_empty() && request.further_reads.pop().is_none();
        self.relation = Some(Arc::clone(&relation));
        Ok(Some((relation, response)))
    }

    async fn fetch_first(
        &mut self,
        deadline: Instant,
    ) -> Result<(Arc<Relation>, v1::ReadResponse)> {
        limits::REQUEST_BYTES.check(self.read.request.encoded_len()).map_err(Error::from_model)?;
        let (client, name) = (self.read.client.clone(), self.read.request.relation.clone());
        let mut known = client.known_relation(&name, deadline).await?;
        loop {
            match self.fetch(&known, deadline).await {
                Ok(response) => return Ok((known, response)),
                Err(error) => known = client.newer_relation(&known, error, deadline).await?,
            }
        }
    }

    async fn fetch(&mut self, relation: &Relation, deadline: Instant) -> Result<v1::ReadResponse> {
        let client = self.read.client.clone();
        let mut attempts = Attempts::new(&client.0.transport, Repeat::Read, deadline);
        if let Some((home, pages)) = self.source.take() {
            match self.receive(&home, pages, deadline).await {
                Ok(response) => return Ok(response),
                Err(error) if relation.guarantee == Guarantee::Serializable => {
                    let advice = "the read's snapshot is lost, so it can't go on; start it again";
                    return Err(error.unknown(false).with_advice(advice));
                }
                Err(error) => attempts.failed(&home, error),
            }
        }
        while let Some(home) = attempts.next().await {
            let answer = self.open(&home, relation, deadline).await;
            if let Some(response) = attempts.settle(&home, answer) {
                return Ok(response);
            }
        }
        Err(attempts.into_error())
    }

    async fn open(
        &mut self,
        home: &Arc<Home>,
        relation: &Relation,
        deadline: Instant,
    ) -> Result<v1::ReadResponse> {
        let Read { client, policy, timeout, .. } = &self.read;
        let mut request = for_relation(self.read.request.clone(), relation)?;
        // A read that names no column goes on across an alteration, since every column keeps its place.
        if self.relation.is_some() && request.predicate.is_none() && request.select.is_none() {
            request.schema_version = self.read.request.schema_version;
        }
        request.page_timeout_ms = server_timeout(client.timeout(*timeout)).as_millis() as u32;
        if client.has_moved_to(home) {
            request.policy =
                client.pinned_policy(&relation.name, true, policy.as_ref(), deadline).await?;
        }
        let pages = home.finish(home.store().scan(home.open_request(request)), deadline).await?;
        self.receive(home, pages.into_inner(), deadline).await
    }

    async fn receive(
        &mut self,
        home: &Arc<Home>,
        mut pages: Streaming<v1::ReadResponse>,
        deadline: Instant,
    ) -> Result<v1::ReadResponse> {
        let response = home.finish(pages.message(), deadline).await?;
        self.source = response.is_some().then(|| (Arc::clone(home), pages));
        response
            .ok_or_else(|| Error::broken(home.endpoint(), "the read ended before its last page"))
    }
}
