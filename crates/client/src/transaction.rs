//! Transactions over serializable relations.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use quorate_model::limits;
use quorate_wire::v1;
use quorate_wire::v1::condition::Test;
use quorate_wire::v1::operation::Kind;
use quorate_wire::v1::pipeline_request::Request;
use quorate_wire::v1::pipeline_response::Response;
use tokio::time::Instant;

use crate::{
    Client, Error, IntoValues, Mutation, Patch, Predicate, Relation, Result, Row, Timestamp,
    new_request_id, value,
};

impl Client {
    /// Starts a transaction: it tests conditions, and then runs one of two branches, atomically.
    pub fn transaction(&self) -> Transaction {
        Transaction {
            client: self.clone(),
            conditions: Vec::new(),
            on_success: Vec::new(),
            on_failure: Vec::new(),
            request_id: None,
            timeout: None,
        }
    }

    /// Writes the row unless `key` has one. [`Committed::succeeded`] says whether it did.
    pub fn put_if_absent(
        &self,
        relation: &str,
        key: impl IntoValues,
        value: impl IntoValues,
    ) -> Transaction {
        let key = key.into_values();
        let absent = Condition::absent(relation, &key[..]);
        self.transaction().when(absent).then(Operation::put(relation, key, value))
    }

    /// Writes the row if `key` has one whose value columns pass `predicate`.
    /// [`Committed::succeeded`] says whether it did.
    pub fn put_if(
        &self,
        relation: &str,
        key: impl IntoValues,
        value: impl IntoValues,
        predicate: Predicate,
    ) -> Transaction {
        let key = key.into_values();
        let matches = Condition::matches(relation, &key[..], predicate);
        self.transaction().when(matches).then(Operation::put(relation, key, value))
    }
}

/// A test on one row.
#[derive(Clone, Debug)]
pub struct Condition(v1::Condition);

impl Condition {
    fn new(relation: &str, key: impl IntoValues, test: Test) -> Self {
        let (relation, key) = (relation.to_owned(), value::to_wire(key));
        Self(v1::Condition { relation, key, test: Some(test), ..Default::default() })
    }

    /// The key has a row.
    pub fn exists(relation: &str, key: impl IntoValues) -> Self {
        Self::new(relation, key, Test::Exists(true))
    }

    /// The key has no row.
    pub fn absent(relation: &str, key: impl IntoValues) -> Self {
        Self::new(relation, key, Test::Exists(false))
    }

    /// The key has a row, and its value columns pass `predicate`.
    pub fn matches(relation: &str, key: impl IntoValues, predicate: Predicate) -> Self {
        Self::new(relation, key, Test::Matches(predicate.into_wire()))
    }

    /// The key has the row with this [`Row::timestamp`], so nobody has written it since.
    pub fn unchanged(relation: &str, key: impl IntoValues, timestamp: Timestamp) -> Self {
        Self::new(relation, key, Test::Timestamp(timestamp.0))
    }

    /// See [`Operation::relation_id`].
    #[must_use]
    pub fn relation_id(mut self, id: u32) -> Self {
        self.0.relation_id = id;
        self
    }
}

/// One step of a branch.
#[derive(Clone, Debug)]
pub struct Operation {
    relation: String,
    step: Step,
    relation_id: u32,
    schema_version: u32,
}

#[derive(Clone, Debug)]
enum Step {
    Get(v1::Key),
    Write(Mutation),
    Patch(v1::Update),
}

impl Operation {
    fn new(relation: &str, step: Step) -> Self {
        Self { relation: relation.to_owned(), step, relation_id: 0, schema_version: 0 }
    }

    /// Reads the row as it was before the transaction, into [`Committed::reads`].
    pub fn get(relation: &str, key: impl IntoValues) -> Self {
        Self::new(relation, Step::Get(v1::Key { columns: value::to_wire(key) }))
    }

    /// Replaces the whole row at `key`.
    pub fn put(relation: &str, key: impl IntoValues, value: impl IntoValues) -> Self {
        Self::write(relation, Mutation::put(key, value))
    }

    /// Deletes the row at `key`.
    pub fn delete(relation: &str, key: impl IntoValues) -> Self {
        Self::write(relation, Mutation::delete(key))
    }

    /// Applies any mutation, such as one with a TTL. A branch may write a key only once.
    pub fn write(relation: &str, mutation: Mutation) -> Self {
        Self::new(relation, Step::Write(mutation))
    }

    /// Changes some columns, as [`Client::patch`] does, and puts the new row into [`Committed::reads`]. It
    /// counts as the branch's one write of that key.
    pub fn patch(relation: &str, key: impl IntoValues, patch: Patch) -> Self {
        Self::new(relation, Step::Patch(v1::Update { key: value::to_wire(key), ..patch.0 }))
    }

    /// Fails the transaction with [`Reason::RelationChanged`](crate::Reason::RelationChanged)
    /// unless the relation still has this [`id`](crate::Relation::id).
    #[must_use]
    pub fn relation_id(mut self, id: u32) -> Self {
        self.relation_id = id;
        self
    }

    /// Fails the transaction unless `relation` is up to date.
    pub(crate) fn described_by(self, relation: &Relation) -> Self {
        Self { relation_id: relation.id, schema_version: relation.schema_version, ..self }
    }

    fn is_by_name(&self) -> bool {
        matches!(&self.step, Step::Write(mutation) if mutation.is_by_name())
    }

    async fn into_wire(self, client: &Client, deadline: Instant) -> Result<v1::Operation> {
        let Self { relation, step, mut relation_id, mut schema_version } = self;
        let kind = match step {
            Step::Get(key) => Kind::Read(key),
            Step::Patch(update) => Kind::Update(update),
            Step::Write(mutation) if mutation.is_by_name() => {
                let known = client.meant_relation(&relation, relation_id, deadline).await?;
                (relation_id, schema_version) = (known.id, known.schema_version);
                Kind::Write(mutation.into_wire(&known)?)
            }
            Step::Write(mutation) => Kind::Write(mutation.wire),
        };
        Ok(v1::Operation { relation, kind: Some(kind), relation_id, schema_version })
    }
}

/// A transaction, which is sent when it is awaited. It runs at most once, however often the client
/// has to send it.
///
/// ```
/// use quorate_client::{Condition, Operation, column};
/// # use quorate_client::{Client, ColumnType::Int, Guarantee, RelationSpec};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let cluster = quorate::DevCluster::start_temporary().await?;
/// # let client = Client::connect(cluster.endpoints()).await?;
/// # let spec = RelationSpec::new("stock").key("item", Int).value("left", Int);
/// # client.create_relation(&spec.guarantee(Guarantee::Serializable)).await?;
/// client.put("stock", 7, 2).await?;
/// let sale = client
///     .transaction()
///     .when(Condition::matches("stock", 7, column("left").eq(3)))
///     .then(Operation::put("stock", 7, 0))
///     .otherwise(Operation::get("stock", 7))
///     .await?;
/// assert!(!sale.succeeded);
/// assert_eq!(sale.reads[0].as_ref().and_then(|row| row.value[0].as_int()), Some(2));
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use = "a transaction does nothing until it is awaited"]
pub struct Transaction {
    client: Client,
    conditions: Vec<Condition>,
    on_success: Vec<Operation>,
    on_failure: Vec<Operation>,
    request_id: Option<String>,
    timeout: Option<Duration>,
}

/// A transaction that has run, whichever branch it took.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Committed {
    /// Whether every condition held.
    pub succeeded: bool,
    /// One for each [`Operation::get`] and [`Operation::patch`] of the branch that ran, in order.
    pub reads: Vec<Option<Row>>,
    /// The stamp of its writes.
    pub timestamp: Timestamp,
}

impl Transaction {
    /// Adds a condition.
    pub fn when(mut self, condition: Condition) -> Self {
        self.conditions.push(condition);
        self
    }

    /// Adds a step to the branch that runs if every condition holds.
    pub fn then(mut self, operation: Operation) -> Self {
        self.on_success.push(operation);
        self
    }

    /// Adds a step to the branch that runs if some condition does not hold.
    pub fn otherwise(mut self, operation: Operation) -> Self {
        self.on_failure.push(operation);
        self
    }

    /// Uses this id, from [`new_request_id`] or [`Error::request_id`], instead of a fresh one. For
    /// an hour, a transaction with the same id is answered as the first was, and changes nothing.
    /// A different transaction with that id is refused.
    pub fn request_id(mut self, id: impl Into<String>) -> Self {
        self.request_id = Some(id.into());
        self
    }

    /// Overrides the client's timeout.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    pub(crate) async fn run(self, deadline: Instant) -> Result<Committed> {
        let mut operations = self.on_success.iter().chain(&self.on_failure);
        if !operations.any(Operation::is_by_name) {
            return self.send(deadline).await;
        }
        let answer = Box::pin(self.clone().send(deadline)).await;
        let Err(error) = &answer else { return answer };
        let mut stale = false;
        for operation in self.on_success.iter().chain(&self.on_failure) {
            stale |= self.client.forget_if_stale(&operation.relation, error);
        }
        if stale { Box::pin(self.send(deadline)).await } else { answer }
    }

    async fn send(self, deadline: Instant) -> Result<Committed> {
        let Self { client, conditions, on_success, on_failure, request_id, .. } = self;
        let rows = conditions.len() + on_success.len() + on_failure.len();
        limits::REQUEST_ROWS.check(rows).map_err(Error::from_model)?;
        let mut request = Arc::new(Request::Transact(v1::TransactRequest {
            conditions: conditions.into_iter().map(|condition| condition.0).collect(),
            on_success: branch(&client, on_success, deadline).await?,
            on_failure: branch(&client, on_failure, deadline).await?,
            request_id: request_id.unwrap_or_else(new_request_id),
        }));
        let Response::Transact(done) = client.send(&mut request, None, deadline).await? else {
            return Err(Error::unexpected_answer());
        };
        client.0.transport.observe(done.timestamp);
        Ok(Committed {
            succeeded: done.succeeded,
            reads: done.reads.into_iter().map(|read| read.row.map(Row::from_wire)).collect(),
            timestamp: Timestamp(done.timestamp),
        })
    }
}

async fn branch(
    client: &Client,
    operations: Vec<Operation>,
    deadline: Instant,
) -> Result<Vec<v1::Operation>> {
    let mut wire = Vec::with_capacity(operations.len());
    for operation in operations {
        wire.push(operation.into_wire(client, deadline).await?);
    }
    Ok(wire)
}

impl IntoFuture for Transaction {
    type Output = Result<Committed>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async {
            let deadline = self.client.deadline(self.timeout);
            self.run(deadline).await
        })
    }
}
