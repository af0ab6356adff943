//! Read, modify and write, again and again until nobody else has written in between.

use std::fmt;
use std::time::Duration;

use futures::future::BoxFuture;
use quorate_model::limits;
use tokio::time::{Instant, sleep};

use crate::transport::backoff;
use crate::{
    Client, Condition, Error, IntoValues, Mutation, Operation, Reason, Relation, Result, Row,
    Transaction, Value,
};

/// The new value columns of each row, or `None` where there is to be no row.
pub(crate) type Wanted = Vec<Option<Vec<Value>>>;
type Change<'a, R> =
    dyn FnMut(&Relation, &[Vec<Value>], &[Option<Row>]) -> Result<(R, Wanted)> + Send + 'a;

impl Client {
    /// Changes up to 5,000 rows of a serializable relation atomically.
    ///
    /// `change` gets the value columns at each key, or `None` where there is no row. What it
    /// leaves there is written, unless another client has written one of the rows in between. Then
    /// it is called again, so it should have no other effect. The update gives what its last call
    /// returned. A row keeps its expiry, and the added columns that `change` leaves out.
    ///
    /// To set columns or add to numbers, [`patch`](Self::patch) is far quicker on a key that many change.
    pub fn update<'a, R>(
        &self,
        relation: &str,
        keys: impl IntoIterator<Item = impl IntoValues>,
        mut change: impl FnMut(&mut [Option<Vec<Value>>]) -> R + Send + 'a,
    ) -> Update<'a, R> {
        Update::new(self, relation, keys, move |relation, _, rows| {
            let mut values: Wanted =
                rows.iter().map(|row| row.as_ref().map(|row| row.value.clone())).collect();
            let result = change(&mut values);
            let created = relation.value.partition_point(|column| !column.added);
            for (row, value) in rows.iter().zip(&mut values) {
                if let (Some(row), Some(value)) = (row, value)
                    && value.len() >= created
                {
                    value.extend(row.value.iter().skip(value.len()).cloned());
                }
            }
            Ok((result, values))
        })
    }
}

/// An update, which runs when it is awaited. See [`Client::update`].
#[must_use = "an update does nothing until it is awaited"]
pub struct Update<'a, R> {
    client: Client,
    relation: String,
    keys: Vec<Vec<Value>>,
    change: Box<Change<'a, R>>,
    timeout: Option<Duration>,
}

impl<'a, R> Update<'a, R> {
    pub(crate) fn new(
        client: &Client,
        relation: &str,
        keys: impl IntoIterator<Item = impl IntoValues>,
        change: impl FnMut(&Relation, &[Vec<Value>], &[Option<Row>]) -> Result<(R, Wanted)> + Send + 'a,
    ) -> Self {
        Self {
            client: client.clone(),
            relation: relation.to_owned(),
            keys: keys.into_iter().map(IntoValues::into_values).collect(),
            change: Box::new(change),
            timeout: None,
        }
    }

    /// Overrides the client's timeout. It covers all the tries.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    async fn run(mut self) -> Result<R> {
        limits::UPDATE_KEYS.check(self.keys.len()).map_err(Error::from_model)?;
        if let Some(at) = (1..self.keys.len()).find(|&at| self.keys[..at].contains(&self.keys[at]))
        {
            let key = &self.keys[at];
            return Err(Error::bad_input(format!("the key {key:?} appears twice in one update")));
        }
        let deadline = self.client.deadline(self.timeout);
        let mut known = self.client.known_relation(&self.relation, deadline).await?;
        loop {
            match self.run_on(&known, deadline).await {
                Err(error) => known = self.client.newer_relation(&known, error, deadline).await?,
                answer => return answer,
            }
        }
    }

    async fn run_on(&mut self, relation: &Relation, deadline: Instant) -> Result<R> {
        let mut conflicts = 0;
        loop {
            let began = Instant::now();
            let gets = self.keys.iter().map(|key| Operation::get(&relation.name, &key[..]));
            let reading = gets.fold(self.client.transaction(), |transaction, get| {
                transaction.then(get.described_by(relation))
            });
            let rows = reading.run(deadline).await.map_err(|error| error.unknown(false))?.reads;
            let (result, wanted) = (self.change)(relation, &self.keys, &rows)?;
            let Some(commit) = self.commit(relation, &rows, wanted) else { return Ok(result) };
            if commit.run(deadline).await?.succeeded {
                return Ok(result);
            }
            conflicts += 1;
            let wait = backoff(conflicts);
            // A try that the deadline cuts short would have an unknown outcome.
            if Instant::now() + wait + 2 * began.elapsed() >= deadline {
                let message = format!("other clients changed the rows first, {conflicts} times");
                return Err(Error::new(Reason::Conflict, message));
            }
            sleep(wait).await;
        }
    }

    /// The transaction that writes what differs, if anything does.
    fn commit(
        &self,
        relation: &Relation,
        rows: &[Option<Row>],
        wanted: Wanted,
    ) -> Option<Transaction> {
        let name = &relation.name;
        let (mut transaction, mut differs) = (self.client.transaction(), false);
        for ((key, row), wanted) in self.keys.iter().map(Vec::as_slice).zip(rows).zip(wanted) {
            transaction = transaction.when(match row {
                Some(row) => Condition::unchanged(name, key, row.timestamp),
                None => Condition::absent(name, key),
            });
            let mutation = match (row, wanted) {
                (None, None) => continue,
                (Some(row), Some(value)) if identical(&row.value, &value) => continue,
                (Some(_), None) => Mutation::delete(key),
                (Some(Row { expires_at: Some(time), .. }), Some(value)) => {
                    Mutation::put(key, value).expires_at(*time)
                }
                (_, Some(value)) => Mutation::put(key, value),
            };
            transaction = transaction.then(Operation::write(name, mutation).described_by(relation));
            differs = true;
        }
        differs.then_some(transaction)
    }
}

/// Unlike `==`, it tells 0.0 from -0.0.
fn identical(old: &[Value], new: &[Value]) -> bool {
    let bits = |value: &Value| value.as_float().map(f64::to_bits);
    old == new && old.iter().map(bits).eq(new.iter().map(bits))
}

impl<'a, R: Send + 'a> IntoFuture for Update<'a, R> {
    type Output = Result<R>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

impl<R> fmt::Debug for Update<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Update").field("relation", &self.relation).finish_non_exhaustive()
    }
}
