//! Deleting the rows that pass a test, page by page.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::{self, StreamExt};
use quorate_wire::v1;
use tokio::time::Instant;

use crate::transport::{Attempts, Home, Repeat};
use crate::{Client, Column, Error, Policy, Predicate, Relation, Result, Scan};

impl Client {
    /// Deletes the rows that pass `predicate`, however many they are. It is not atomic, and a row that is
    /// written meanwhile may stay. After a failure it is safe to run again.
    pub fn delete_where(&self, relation: &str, predicate: Predicate) -> DeleteWhere {
        let (relation, predicate) = (relation.to_owned(), Some(predicate.into_wire()));
        DeleteWhere {
            client: self.clone(),
            request: v1::DeleteWhereRequest { relation, predicate, ..Default::default() },
            policy: None,
            timeout: None,
            relation: None,
            so_far: Deleted::default(),
        }
    }
}

/// A delete by predicate. Await it, or follow its [`progress`](Self::progress).
///
/// An error after some rows have gone is [`Unknown`](crate::ErrorKind::Unknown) to those who await it.
#[derive(Clone, Debug)]
#[must_use = "a delete does nothing until it is awaited"]
pub struct DeleteWhere {
    client: Client,
    request: v1::DeleteWhereRequest,
    policy: Option<Policy>,
    timeout: Option<Duration>,
    /// Known once a page is done.
    relation: Option<Arc<Relation>>,
    so_far: Deleted,
}

/// How far a delete by predicate has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Deleted {
    /// The rows that are gone.
    pub rows: u64,
    /// On a serializable relation: the rows that passed the test, and were left since another write came
    /// before their delete.
    pub skipped: u64,
}

impl DeleteWhere {
    /// Overrides both policies of a tunable relation.
    pub fn policy(mut self, policy: impl Into<Option<Policy>>) -> Self {
        self.policy = policy.into();
        self
    }

    /// Overrides the client's timeout. It applies to each page.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Streams the totals so far, after each page. Dropping the stream stops the delete.
    pub fn progress(self) -> Scan<Deleted> {
        let totals = stream::try_unfold(self, |mut delete| async {
            if delete.relation.is_some() && delete.request.page_token.is_empty() {
                return Ok(None);
            }
            delete.next_page().await?;
            Ok(Some((delete.so_far, delete)))
        });
        Scan(totals.fuse().boxed())
    }

    async fn next_page(&mut self) -> Result<()> {
        let (client, deadline) = (&self.client, self.client.deadline(self.timeout));
        let mut known = match self.relation.clone() {
            Some(relation) => relation,
            None => client.known_relation(&self.request.relation, deadline).await?,
        };
        let page = loop {
            let error = match self.send(&known, deadline).await {
                Ok(page) => break page,
                Err(error) => error,
            };
            known = client.newer_relation(&known, error.clone(), deadline).await?;
            if self.relation.as_ref().is_some_and(|earlier| !keeps_names(earlier, &known)) {
                return Err(error);
            }
        };
        client.0.transport.observe(page.timestamp);
        self.so_far.rows += page.rows;
        self.so_far.skipped += page.skipped;
        (self.request.page_token, self.relation) = (page.next_page_token, Some(known));
        Ok(())
    }

    async fn send(
        &self,
        relation: &Relation,
        deadline: Instant,
    ) -> Result<v1::DeleteWhereResponse> {
        let mut attempts =
            Attempts::new(&self.client.0.transport, Repeat::OnlyIfNotApplied, deadline);
        while let Some(home) = attempts.next().await {
            if let Some(page) =
                attempts.settle(&home, self.send_to(&home, relation, deadline).await)
            {
                return Ok(page);
            }
        }
        Err(attempts.into_error())
    }

    async fn send_to(
        &self,
        home: &Home,
        relation: &Relation,
        deadline: Instant,
    ) -> Result<v1::DeleteWhereResponse> {
        let policy = match &self.policy {
            Some(policy) if self.client.has_moved_to(home) => {
                self.client.pinned_policy(&relation.name, false, Some(policy), deadline).await?
            }
            policy => policy.iter().map(Policy::to_string).collect(),
        };
        let (relation_id, schema_version) = (relation.id, relation.schema_version);
        let message =
            v1::DeleteWhereRequest { policy, relation_id, schema_version, ..self.request.clone() };
        let page = home
            .finish(home.store().delete_where(home.request(message, deadline)), deadline)
            .await?;
        Ok(page.into_inner())
    }
}

/// Whether a predicate that held for `earlier` means the same for `now`, or else is refused.
fn keeps_names(earlier: &Relation, now: &Relation) -> bool {
    let has_moved = |(place, was): (usize, &Column)| {
        !was.dropped
            && now.value.iter().position(|is| is.name == was.name).is_some_and(|at| at != place)
    };
    earlier.id == now.id && !earlier.value.iter().enumerate().any(has_moved)
}

impl IntoFuture for DeleteWhere {
    type Output = Result<Deleted>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async {
            let (mut totals, mut so_far) = (self.progress(), Deleted::default());
            while let Some(next) = totals.next().await {
                so_far = next.map_err(|why: Error| match so_far.rows {
                    0 => why,
                    rows => why.unknown(true).with_advice(&format!(
                        "at least {rows} rows are deleted; run it again for the rest"
                    )),
                })?;
            }
            Ok(so_far)
        })
    }
}
