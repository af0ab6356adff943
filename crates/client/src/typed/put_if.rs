//! A conditional write of a struct, whose key only the relation's description can pick out.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use serde::Serialize;
use tokio::time::Instant;

use super::{Fields, Table};
use crate::{Client, Committed, Condition, Operation, Predicate, Relation, Result, Transaction};

/// A conditional write, which is sent when it is awaited. [`Committed::succeeded`] says whether it
/// wrote.
#[derive(Clone, Debug)]
#[must_use = "a write does nothing until it is awaited"]
pub struct PutIf {
    client: Client,
    relation: String,
    fields: Result<Fields>,
    /// `None` asks that the key have no row.
    predicate: Option<Predicate>,
    /// It has only the request id, until an attempt adds the condition and the write.
    transaction: Transaction,
    timeout: Option<Duration>,
}

impl PutIf {
    pub(super) fn new<T: Serialize>(
        table: &Table<T>,
        record: &T,
        predicate: Option<Predicate>,
    ) -> Self {
        let (client, relation) = (table.client.clone(), table.name.clone());
        let (fields, transaction) = (Fields::of(record), client.transaction());
        Self { client, relation, fields, predicate, transaction, timeout: None }
    }

    /// See [`Transaction::request_id`].
    pub fn request_id(mut self, id: impl Into<String>) -> Self {
        self.transaction = self.transaction.request_id(id);
        self
    }

    /// Overrides the client's timeout.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    async fn run(self) -> Result<Committed> {
        let deadline = self.client.deadline(self.timeout);
        self.client
            .with_relation(&self.relation, deadline, |known| self.attempt(known, deadline))
            .await
    }

    async fn attempt(&self, relation: Arc<Relation>, deadline: Instant) -> Result<Committed> {
        let (fields, name) = (self.fields.clone()?, &self.relation);

        let (key, value) = fields.arrange(&relation, &[])?;
        let condition = match self.predicate.clone() {
            Some(predicate) => Condition::matches(name, &key[..], predicate),
            None => Condition::absent(name, &key[..]),
        };
        let put = Operation::put(name, key, value).described_by(&relation);
        self.transaction.clone().when(condition).then(put).run(deadline).await
    }
}

impl IntoFuture for PutIf {
    type Output = Result<Committed>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}
