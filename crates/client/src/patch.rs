//! Changes to some columns of a row, which the cluster works out from the row as it is.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::future::BoxFuture;
use quorate_wire::v1::{self, update::Expiry};
use tokio::time::Instant;

use crate::read::Decoder;
use crate::row::to_micros;
use crate::{
    Client, Condition, Error, IntoValues, Operation, Predicate, Relation, Result, Row, Transaction,
    Value, new_request_id,
};

impl Client {
    /// Changes some columns of a row of a serializable relation, and gives the row as it then is. A missing
    /// row is created, with null in the other columns. Patches of one key never conflict.
    ///
    /// ```
    /// use quorate_client::Patch;
    /// # use quorate_client::{Client, ColumnType, Guarantee, RelationSpec};
    ///
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = quorate::DevCluster::start_temporary().await?;
    /// # let client = Client::connect(cluster.endpoints()).await?;
    /// # let spec = RelationSpec::new("counters").key("page", ColumnType::String).value("hits", ColumnType::Int);
    /// # client.create_relation(&spec.guarantee(Guarantee::Serializable)).await?;
    /// let row = client.patch("counters", "home", Patch::new().add("hits", 1)).await?;
    /// assert_eq!(row.value[0].as_int(), Some(1));
    /// # Ok(())
    /// # }
    /// ```
    pub fn patch(&self, relation: &str, key: impl IntoValues, patch: Patch) -> Patching<Row> {
        Patching::always(self, relation, key, patch, Decoder::Plain(|row| row))
    }

    /// The same, if `key` has a row whose value columns pass `predicate`. Otherwise it gives `None`.
    pub fn patch_if(
        &self,
        relation: &str,
        key: impl IntoValues,
        patch: Patch,
        predicate: Predicate,
    ) -> Patching<Option<Row>> {
        Patching::only_if(self, relation, key, (patch, predicate), Decoder::Plain(Some))
    }
}

/// What to change in a row. It may name a column only once. Unless it says otherwise, the row keeps its expiry.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Patch(pub(crate) v1::Update);

fn assignment(column: impl Into<String>, value: impl Into<Value>) -> v1::Assignment {
    v1::Assignment { column: column.into(), value: Some(value.into().into_wire()) }
}

impl Patch {
    /// A patch that changes nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets a value column.
    pub fn set(mut self, column: impl Into<String>, value: impl Into<Value>) -> Self {
        self.0.set.push(assignment(column, value));
        self
    }

    /// Adds to an int or a float. Null counts as zero, and an overflow is refused.
    pub fn add(mut self, column: impl Into<String>, number: impl Into<Value>) -> Self {
        self.0.add.push(assignment(column, number));
        self
    }

    /// The row expires this long after the change.
    pub fn ttl(self, ttl: Duration) -> Self {
        self.expiring(Expiry::TtlMs(ttl.as_millis().try_into().unwrap_or(i64::MAX)))
    }

    /// The row expires at this time.
    pub fn expires_at(self, time: SystemTime) -> Self {
        self.expiring(Expiry::ExpiresAtUs(to_micros(time)))
    }

    /// The row no longer expires.
    pub fn never_expires(self) -> Self {
        self.expiring(Expiry::NeverExpires(true))
    }

    fn expiring(mut self, expiry: Expiry) -> Self {
        self.0.expiry = Some(expiry);
        self
    }
}

/// A patch, which is sent when it is awaited. It runs at most once, however often the client has to send it.
#[derive(Debug)]
#[must_use = "a patch does nothing until it is awaited"]
pub struct Patching<T> {
    client: Client,
    relation: String,
    /// It lacks the operation.
    transaction: Transaction,
    operation: Operation,
    request_id: Option<String>,
    timeout: Option<Duration>,
    decoder: Decoder<T>,
    /// What it gives if the condition does not hold.
    unmet: fn() -> Result<T>,
}

impl<T> Patching<Option<T>> {
    pub(crate) fn only_if(
        client: &Client,
        relation: &str,
        key: impl IntoValues,
        (patch, predicate): (Patch, Predicate),
        decoder: Decoder<Option<T>>,
    ) -> Self {
        let key = key.into_values();
        let transaction =
            client.transaction().when(Condition::matches(relation, &key[..], predicate));
        Self {
            transaction,
            unmet: || Ok(None),
            ..Self::always(client, relation, key, patch, decoder)
        }
    }
}

impl<T> Patching<T> {
    pub(crate) fn always(
        client: &Client,
        relation: &str,
        key: impl IntoValues,
        patch: Patch,
        decoder: Decoder<T>,
    ) -> Self {
        Self {
            client: client.clone(),
            relation: relation.to_owned(),
            transaction: client.transaction(),
            operation: Operation::patch(relation, key, patch),
            request_id: None,
            timeout: None,
            decoder,
            unmet: || Err(Error::unexpected_answer()),
        }
    }

    /// See [`Transaction::request_id`].
    pub fn request_id(mut self, id: impl Into<String>) -> Self {
        self.request_id = Some(id.into());
        self
    }

    /// Overrides the client's timeout.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    async fn run(self) -> Result<T> {
        let Self { client, relation, transaction, operation, request_id, timeout, decoder, unmet } =
            self;
        let id = request_id.unwrap_or_else(new_request_id);
        let transaction = transaction.request_id(&id);
        let deadline = client.deadline(timeout);
        let decode = match decoder {
            Decoder::Plain(convert) => {
                return new_row(transaction.then(operation), deadline)
                    .await?
                    .map_or_else(unmet, |row| Ok(convert(row)));
            }
            Decoder::ByName(decode) => decode,
        };
        let attempt = |known: Arc<Relation>| {
            let row =
                new_row(transaction.clone().then(operation.clone().described_by(&known)), deadline);
            async { Ok((row.await?, known)) }
        };
        let (row, known) = Box::pin(client.with_relation(&relation, deadline, attempt)).await?;
        let applied = |why: Error| {
            why.unknown(true).with_request_id(&id).with_advice("the patch has been applied")
        };
        row.map_or_else(unmet, |row| decode(&known, row).map_err(applied))
    }
}

async fn new_row(transaction: Transaction, deadline: Instant) -> Result<Option<Row>> {
    Ok(transaction.run(deadline).await?.reads.pop().flatten())
}

impl<T: Send + 'static> IntoFuture for Patching<T> {
    type Output = Result<T>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}
