//! Writes and deletes.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::future::BoxFuture;
use quorate_model::limits;
use quorate_wire::v1::pipeline_request::Request;
use quorate_wire::v1::pipeline_response::Response;
use quorate_wire::v1::{self, mutation::Expiry};
use tokio::time::Instant;

use crate::row::{expiry_after, to_micros};
use crate::{
    Client, Error, Guarantee, IntoValues, Mutation, Policy, Relation, Result, Timestamp, Trace,
    new_request_id,
};

impl Client {
    /// Replaces the whole row at `key`.
    pub fn put(&self, relation: &str, key: impl IntoValues, value: impl IntoValues) -> Write {
        self.write(relation, [Mutation::put(key, value)])
    }

    /// Deletes the row at `key`. It succeeds if there is none.
    pub fn delete(&self, relation: &str, key: impl IntoValues) -> Write {
        self.write(relation, [Mutation::delete(key)])
    }

    /// Writes and deletes up to 10,000 rows with distinct keys, under one timestamp. It is atomic
    /// only on a serializable relation.
    pub fn write(&self, relation: &str, mutations: impl IntoIterator<Item = Mutation>) -> Write {
        Write {
            client: self.clone(),
            relation: relation.to_owned(),
            mutations: mutations.into_iter().collect(),
            expiry: None,
            policy: None,
            timeout: None,
            trace: false,
            relation_id: 0,
            request_id: None,
        }
    }
}

/// A write, which is sent when it is awaited.
#[derive(Clone, Debug)]
#[must_use = "a write does nothing until it is awaited"]
pub struct Write {
    client: Client,
    relation: String,
    mutations: Vec<Mutation>,
    expiry: Option<Expiry>,
    policy: Option<Policy>,
    timeout: Option<Duration>,
    trace: bool,
    relation_id: u32,
    request_id: Option<String>,
}

/// A write that is on disk at as many copies as its policy asks.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Written {
    /// The stamp of all its rows.
    pub timestamp: Timestamp,
    /// Set if the write asked for it.
    pub trace: Option<Trace>,
}

impl Write {
    /// Overrides the write policy of a tunable relation.
    pub fn policy(mut self, policy: impl Into<Option<Policy>>) -> Self {
        self.policy = policy.into();
        self
    }

    /// Overrides the client's timeout.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// The rows that have no expiry of their own expire this long after the write.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.expiry = Some(expiry_after(ttl));
        self
    }

    /// The rows that have no expiry of their own expire at this time.
    pub fn expires_at(mut self, time: SystemTime) -> Self {
        self.expiry = Some(Expiry::ExpiresAtUs(to_micros(time)));
        self
    }

    /// Whether to ask for a [`Trace`].
    pub fn trace(mut self, trace: bool) -> Self {
        self.trace = trace;
        self
    }

    /// Fails with [`Reason::RelationChanged`](crate::Reason::RelationChanged) unless the relation
    /// still has this [`id`](Relation::id).
    pub fn relation_id(mut self, id: u32) -> Self {
        self.relation_id = id;
        self
    }

    /// For a serializable relation: see [`Transaction::request_id`](crate::Transaction::request_id).
    pub fn request_id(mut self, id: impl Into<String>) -> Self {
        self.request_id = Some(id.into());
        self
    }

    async fn run(mut self) -> Result<Written> {
        limits::REQUEST_ROWS.check(self.mutations.len()).map_err(Error::from_model)?;
        let deadline = self.client.deadline(self.timeout);
        let mut known =
            self.client.meant_relation(&self.relation, self.relation_id, deadline).await?;
        let mutations = std::mem::take(&mut self.mutations);
        // Rows in column order mean the same to a new relation of that name, and to an altered one, so
        // the request itself can be sent again. Rows by name must be arranged anew.
        let by_name = mutations.iter().any(Mutation::is_by_name).then(|| mutations.clone());
        let mut request = self.shape(&known, mutations);
        loop {
            let error = match self.send(&mut request, deadline).await {
                Ok(written) => return Ok(written),
                Err(error) => error,
            };
            known = Box::pin(self.client.newer_relation(&known, error, deadline)).await?;
            known.check_id(self.relation_id)?;
            request = match &by_name {
                Some(mutations) => self.shape(&known, mutations.clone()),
                None => request.map(|sent| self.readdress(&known, sent)),
            };
        }
    }

    fn shape(&self, relation: &Relation, mutations: Vec<Mutation>) -> Result<Arc<Request>> {
        let is_by_name = mutations.iter().any(Mutation::is_by_name);
        let mutations = mutations.into_iter().map(|m| m.or_expiry(self.expiry).into_wire(relation));
        let request = v1::WriteRequest {
            relation: self.relation.clone(),
            mutations: mutations.collect::<Result<_>>()?,
            after: self.client.0.transport.greatest_stamp(),
            trace: self.trace,
            schema_version: if is_by_name { relation.schema_version } else { 0 },
            ..Default::default()
        };
        Ok(self.readdress(relation, Arc::new(Request::Write(request))))
    }

    /// Fills in what depends on the relation's description.
    fn readdress(&self, relation: &Relation, mut request: Arc<Request>) -> Arc<Request> {
        if let Request::Write(write) = Arc::make_mut(&mut request) {
            write.policy = self.policy.as_ref().map(Policy::to_string).unwrap_or_default();
            write.relation_id = relation.id;
            write.request_id = match (&self.request_id, relation.guarantee) {
                (Some(id), _) => id.clone(),
                (None, Guarantee::Serializable) => new_request_id(),
                (None, _) => String::new(),
            };
        }
        request
    }

    async fn send(&self, request: &mut Result<Arc<Request>>, deadline: Instant) -> Result<Written> {
        let request = request.as_mut().map_err(|error| error.clone())?;
        let Response::Write(written) =
            self.client.send(request, self.policy.as_ref(), deadline).await?
        else {
            return Err(Error::unexpected_answer());
        };
        self.client.0.transport.observe(written.timestamp);
        Ok(Written {
            timestamp: Timestamp(written.timestamp),
            trace: written.trace.map(Trace::from_wire),
        })
    }
}

impl IntoFuture for Write {
    type Output = Result<Written>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}
