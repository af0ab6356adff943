//! Reads of one row, and of one page.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use quorate_model::limits;
use quorate_wire::v1;
use quorate_wire::v1::pipeline_request::Request;
use quorate_wire::v1::pipeline_response::Response;
use tokio::time::Instant;

use crate::{Client, Error, IntoValues, Policy, Predicate, Relation, Result, Row, Trace, value};

impl Client {
    /// Reads the row at `key`.
    pub fn get(&self, relation: &str, key: impl IntoValues) -> Get {
        Get(self.read(relation).keys([key]))
    }

    /// Reads rows in key order: all of them, unless the read is narrowed.
    pub fn read(&self, relation: &str) -> Read {
        Read::new(self, relation, Decoder::Plain(|row| row))
    }
}

/// Turns a row into what the caller asked for.
#[derive(Debug)]
pub(crate) enum Decoder<T> {
    Plain(fn(Row) -> T),
    ByName(fn(&Relation, Row) -> Result<T>),
}

impl<T> Decoder<T> {
    pub fn page(
        self,
        relation: &Relation,
        request: &v1::ReadRequest,
        response: v1::ReadResponse,
    ) -> Result<Page<T>> {
        match (self, &request.select) {
            (Self::Plain(convert), _) => Page::from_wire(response, |row| Ok(convert(row))),
            (Self::ByName(decode), None) => Page::from_wire(response, |row| decode(relation, row)),
            (Self::ByName(decode), Some(v1::ColumnNames { names })) => {
                let find =
                    |name: &String| relation.value.iter().find(|own| own.name == *name).cloned();
                let selected =
                    Relation { value: names.iter().filter_map(find).collect(), ..relation.clone() };
                Page::from_wire(response, |row| decode(&selected, row))
            }
        }
    }
}

impl<T> Clone for Decoder<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Decoder<T> {}

/// A read of many rows. Finish it with [`rows`](Self::rows), [`pages`](Self::pages) or
/// [`page`](Self::page), or [`count`](Self::count) them.
#[derive(Clone, Debug)]
#[must_use = "a read does nothing until its rows or pages are asked for"]
pub struct Read<T = Row> {
    pub(crate) client: Client,
    pub(crate) request: v1::ReadRequest,
    pub(crate) policy: Option<Policy>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) decoder: Decoder<T>,

    has_limit: bool,
}

/// Some rows of a read, in its order.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Page<T = Row> {
    /// It may be short, or even empty, before the read's end.
    pub rows: Vec<T>,
    /// Where the read goes on. Only `None` says that there are no more rows.
    pub next: Option<PageToken>,
    /// Set if the read asked for it.
    pub trace: Option<Trace>,
}

/// A place in a read. It holds no server state, so it can be stored, and works at any home.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PageToken(Vec<u8>);

impl PageToken {
    /// The token, for storing or passing on.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// A token from what [`as_bytes`](Self::as_bytes) gave.
    pub fn from_bytes(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }
}

impl<T> Read<T> {
    pub(crate) fn new(client: &Client, relation: &str, decoder: Decoder<T>) -> Self {
        Self {
            client: client.clone(),
            request: v1::ReadRequest { relation: relation.to_owned(), ..Default::default() },
            policy: None,
            timeout: None,
            decoder,

            has_limit: false,
        }
    }

    /// Reads only the rows at these keys, of which there may be 10,000.
    pub fn keys(mut self, keys: impl IntoIterator<Item = impl IntoValues>) -> Self {
        let keys = keys.into_iter().map(|key| v1::Key { columns: value::to_wire(key) });
        self.request.keys = keys.collect();
        self.request.by_keys = true;
        self
    }

    /// Reads only the rows that pass `predicate`. Only tests on leading key columns spare it from going
    /// through the other rows. A read can't have both that and a list of keys.
    ///
    /// A later call replaces the predicate; combine them with [`Predicate::and`].
    pub fn matching(mut self, predicate: Predicate) -> Self {
        self.request.predicate = Some(predicate.into_wire());
        self
    }

    /// Reads from the greatest key to the least.
    pub fn reverse(mut self) -> Self {
        self.request.reverse = true;
        self
    }

    /// Fetches only these value columns, in this order. A row's key is always whole.
    pub fn select(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.request.select =
            Some(v1::ColumnNames { names: columns.into_iter().map(Into::into).collect() });
        self
    }

    /// Reads at most this many rows. The page that reaches the limit may still have a
    /// [`next`](Page::next), and a read that resumes there counts from zero.
    pub fn limit(mut self, rows: u64) -> Self {
        self.request.limit = rows;
        self.has_limit = true;
        self
    }

    /// The most rows in a page: 1,000 by default, and at most 10,000. A long read is quicker in
    /// large pages.
    pub fn page_size(mut self, rows: u32) -> Self {
        self.request.page_size = rows;
        self
    }

    /// Goes on from the [`Page::next`] of a read that was otherwise the same.
    pub fn resume(mut self, token: impl Into<Option<PageToken>>) -> Self {
        self.request.page_token = token.into().map(|token| token.0).unwrap_or_default();
        self
    }

    /// Overrides the read policy of a tunable relation.
    pub fn policy(mut self, policy: impl Into<Option<Policy>>) -> Self {
        self.policy = policy.into();
        self.request.policy = self.policy.as_ref().map(Policy::to_string).unwrap_or_default();
        self
    }

    /// Overrides the client's timeout. It applies to each page.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Whether to ask for a [`Trace`] with each page.
    pub fn trace(mut self, trace: bool) -> Self {
        self.request.trace = trace;
        self
    }

    /// Fails with [`Reason::RelationChanged`](crate::Reason::RelationChanged) unless the relation
    /// still has this [`id`](Relation::id).
    pub fn relation_id(mut self, id: u32) -> Self {
        self.request.relation_id = id;
        self
    }

    /// The same, unless it still has this [`schema_version`](Relation::schema_version).
    pub fn schema_version(mut self, version: u32) -> Self {
        self.request.schema_version = version;
        self
    }

    /// Reads one page. Separate pages are never one snapshot.
    pub async fn page(self) -> Result<Page<T>> {
        if self.check()? {
            return Ok(Page { rows: Vec::new(), next: None, trace: None });
        }
        let Self { client, request, policy, decoder, .. } = self;
        let deadline = client.deadline(self.timeout);
        if let (Decoder::Plain(convert), false) = (decoder, is_extended(&request)) {
            let request = Arc::new(Request::Read(request));
            let response = fetch(&client, request, policy.as_ref(), deadline).await?;
            return Page::from_wire(response, |row| Ok(convert(row)));
        }
        let (client, request, policy) = (&client, &request, policy.as_ref());
        let described = client.with_relation(&request.relation, deadline, |relation| async move {
            let tied = Arc::new(Request::Read(for_relation(request.clone(), &relation)?));
            decoder.page(&relation, request, fetch(client, tied, policy, deadline).await?)
        });
        Box::pin(described).await
    }

    /// Checks the limits, and says whether the read asks for nothing. On the wire, a limit of zero
    /// means everything.
    pub(crate) fn check(&self) -> Result<bool> {
        let request = &self.request;
        limits::REQUEST_ROWS
            .check(request.keys.len())
            .and_then(|()| limits::PAGE_ROWS.check(request.page_size as usize))
            .map_err(Error::from_model)?;
        Ok(request.by_keys && request.keys.is_empty() || self.has_limit && request.limit == 0)
    }
}

async fn fetch(
    client: &Client,
    mut request: Arc<Request>,
    policy: Option<&Policy>,
    deadline: Instant,
) -> Result<v1::ReadResponse> {
    let Response::Read(response) = client.send(&mut request, policy, deadline).await? else {
        return Err(Error::unexpected_answer().unknown(false));
    };
    client.0.transport.observe(response.clock);
    Ok(response)
}

/// Whether it asks for what a server without schema versions would ignore.
fn is_extended(request: &v1::ReadRequest) -> bool {
    request.reverse || request.count || request.select.is_some()
}

/// Ties a request to the description by which its rows will be read.
pub(crate) fn for_relation(
    request: v1::ReadRequest,
    relation: &Relation,
) -> Result<v1::ReadRequest> {
    relation.check_id(request.relation_id)?;
    relation.check_version(request.schema_version)?;
    if relation.schema_version == 0 && is_extended(&request) {
        return Err(Error::bad_input(
            "this cluster is too old to reverse, select or count; upgrade it",
        ));
    }
    Ok(v1::ReadRequest {
        relation_id: relation.id,
        schema_version: relation.schema_version,
        ..request
    })
}

impl<T> Page<T> {
    pub(crate) fn from_wire(
        response: v1::ReadResponse,
        decode: impl Fn(Row) -> Result<T>,
    ) -> Result<Self> {
        let rows = response.rows.into_iter().map(|row| decode(Row::from_wire(row)));
        Ok(Self {
            rows: rows.collect::<Result<_>>()?,
            next: Some(PageToken(response.next_page_token)).filter(|token| !token.0.is_empty()),
            trace: response.trace.map(Trace::from_wire),
        })
    }
}

/// A read of one row, which is sent when it is awaited. It gives `None` if the key has no row.
#[derive(Clone, Debug)]
#[must_use = "a read does nothing until it is awaited"]
pub struct Get<T = Row>(pub(crate) Read<T>);

impl<T> Get<T> {
    /// Overrides the read policy of a tunable relation.
    pub fn policy(self, policy: impl Into<Option<Policy>>) -> Self {
        Self(self.0.policy(policy))
    }

    /// Overrides the client's timeout.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self(self.0.timeout(timeout))
    }
}

impl<T: Send + 'static> IntoFuture for Get<T> {
    type Output = Result<Option<T>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Decoder::Plain(convert) = self.0.decoder else {
            return Box::pin(async { Ok(self.0.page().await?.rows.pop()) });
        };
        // The most frequent call gets a small future, since copying a large one is a good part of its cost.
        let Read { client, request, policy, timeout, .. } = self.0;
        let request = Arc::new(Request::Read(request));
        Box::pin(async move {
            let mut page =
                fetch(&client, request, policy.as_ref(), client.deadline(timeout)).await?;
            Ok(page.rows.pop().map(Row::from_wire).map(convert))
        })
    }
}
