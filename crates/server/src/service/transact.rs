//! Transactions, from the public messages to consensus and back.

use std::collections::BTreeSet;
use std::sync::Arc;

use quorate_consensus::{Branch, Committed, Condition, Edit, Once, RowId, Test, Transaction};
use quorate_model::{Entry, Failure, Reason, Relation, Timestamp, limits};
use quorate_wire::v1::{self, condition, operation};
use quorate_wire::{decode_key, decode_mutation, decode_predicate, decode_update, encode_row};
use tokio::time::Instant;

use super::Home;
use super::named::{Named, named};
use super::retry::once;

/// An operation that gives a row, as it was asked for.
struct Asked {
    relation: String,

    key: Vec<v1::Value>,
    is_update: bool,
}

impl Asked {
    fn of(operation: &v1::Operation) -> Option<Self> {
        let (key, is_update) = match operation.kind.as_ref()? {
            operation::Kind::Read(key) => (key.columns.clone(), false),
            operation::Kind::Update(update) => (update.key.clone(), true),
            operation::Kind::Write(_) => return None,
        };
        Some(Self { relation: operation.relation.clone(), key, is_update })
    }
}

impl Home {
    pub(super) async fn transact(
        &self,
        mut request: v1::TransactRequest,
        original: Option<Once>,
        deadline: Instant,
    ) -> Result<v1::TransactResponse, Failure> {
        let v1::TransactRequest { conditions, on_success, on_failure, request_id } = &request;
        limits::REQUEST_ROWS.check(conditions.len() + on_success.len() + on_failure.len())?;
        let once = once(request_id, &request, original)?;
        let steps = on_success.iter().chain(on_failure).map(|step| &step.relation);
        let names: BTreeSet<&String> =
            conditions.iter().map(|test| &test.relation).chain(steps).collect();
        let names: Vec<String> = names.into_iter().cloned().collect();
        let [mut if_held, mut if_not] = [on_success, on_failure]
            .map(|steps| steps.iter().filter_map(Asked::of).collect::<Vec<_>>());

        let (done, relations) = match self.decode_transaction(&mut request, deadline).await {
            Ok((transaction, relations)) => {
                (self.consensus.transact(transaction, once, deadline).await?, relations)
            }
            Err(refusal) => {
                (self.answer_before_alteration(once, &names, refusal, deadline).await?, Vec::new())
            }
        };
        let asked = std::mem::take(if done.succeeded { &mut if_held } else { &mut if_not });
        let (succeeded, timestamp) = (done.succeeded, done.stamp.0);
        let reads = self
            .encode_results(asked, done, &relations, deadline)
            .await
            .map_err(Failure::unknown)?;
        Ok(v1::TransactResponse { succeeded, reads, timestamp })
    }

    /// It also gives the relations that the operations name.
    async fn decode_transaction(
        &self,
        request: &mut v1::TransactRequest,
        deadline: Instant,
    ) -> Result<(Transaction, Vec<Arc<Relation>>), Failure> {
        let (mut conditions, mut relations) =
            (Vec::with_capacity(request.conditions.len()), Vec::new());
        for (test, number) in request.conditions.drain(..).zip(1..) {
            let relation = self.ordered_relation(named!(test), deadline).await?;
            let condition = decode_condition(&relation, test);
            conditions
                .push(condition.map_err(|why| why.within(format_args!("condition {number}")))?);
        }
        let on_success = self
            .decode_branch(&mut request.on_success, "on success", &mut relations, deadline)
            .await?;
        let on_failure = self
            .decode_branch(&mut request.on_failure, "on failure", &mut relations, deadline)
            .await?;
        Ok((Transaction { conditions, on_success, on_failure }, relations))
    }

    async fn ordered_relation(
        &self,
        named: Named<'_>,
        deadline: Instant,
    ) -> Result<Arc<Relation>, Failure> {
        let relation = self.named(named, deadline).await?;
        Transaction::admit(&relation).map(|()| relation)
    }

    async fn decode_branch(
        &self,
        operations: &mut Vec<v1::Operation>,
        name: &str,
        relations: &mut Vec<Arc<Relation>>,
        deadline: Instant,
    ) -> Result<Branch, Failure> {
        let (mut branch, several) = (Branch::default(), operations.len() > 1);
        for (operation, number) in operations.drain(..).zip(1..) {
            let relation = self.ordered_relation(named!(operation), deadline).await?;
            add_operation(&mut branch, &relation, operation.kind).map_err(|why| {
                if several { why.within(format_args!("operation {number} {name}")) } else { why }
            })?;
            if !relations.iter().any(|known| Arc::ptr_eq(known, &relation)) {
                relations.push(relation);
            }
        }
        Ok(branch)
    }

    async fn encode_results(
        &self,
        asked: Vec<Asked>,
        done: Committed,
        relations: &[Arc<Relation>],
        deadline: Instant,
    ) -> Result<Vec<v1::ReadResult>, Failure> {
        let mut ids = done.relations.into_iter();
        let mut found: Vec<_> =
            done.reads.into_iter().map(|row| row.zip(Some(ids.next()))).collect();
        let reads = asked.iter().filter(|asked| !asked.is_update).count().min(found.len());
        let (mut updated, mut read) = (found.split_off(reads).into_iter(), found.into_iter());
        let mut results = Vec::with_capacity(asked.len());
        for asked in asked {
            let Some((record, id)) =
                if asked.is_update { updated.next() } else { read.next() }.flatten()
            else {
                results.push(v1::ReadResult { row: None });
                continue;
            };
            let is_it = |own: &Relation| id.map_or(own.name == asked.relation, |id| own.id == id);
            let mut relation = match relations.iter().find(|own| is_it(own)) {
                Some(relation) => Arc::clone(relation),
                None => self
                    .server
                    .catalog
                    .current()
                    .relations()
                    .find(|own| is_it(own))
                    .cloned()
                    .ok_or_else(|| {
                    Failure::new(
                        Reason::RelationChanged,
                        format!(
                            "the request has run, but {} is gone, so its rows can't be shown",
                            asked.relation
                        ),
                    )
                })?,
            };
            // A client that wrote the row back without the columns added since would empty them.
            if relation.schema.is_older_than(&record) {
                Box::pin(self.server.catalog.catch_up(deadline)).await;
                relation =
                    self.server.catalog.current().by_id(relation.id).cloned().unwrap_or(relation);
            }
            let entry = Entry { key: decode_key(&relation, asked.key)?, record };
            results.push(v1::ReadResult { row: Some(encode_row(&relation, &entry)?) });
        }
        Ok(results)
    }
}

fn add_operation(
    branch: &mut Branch,
    relation: &Relation,
    kind: Option<operation::Kind>,
) -> Result<(), Failure> {
    let row = |key| RowId { relation: relation.id, key };
    match kind
        .ok_or_else(|| Failure::bad_input("an operation must be a read, a write or an update"))?
    {
        operation::Kind::Read(key) => branch.reads.push(row(decode_key(relation, key.columns)?)),
        operation::Kind::Write(mutation) => {
            branch.writes.push((relation.id, decode_mutation(relation, mutation)?))
        }
        operation::Kind::Update(update) => {
            let (key, update) = decode_update(relation, update)?;
            branch.edits.push((row(key), Edit::Update(update)));
        }
    }
    Ok(())
}

fn decode_condition(relation: &Relation, wire: v1::Condition) -> Result<Condition, Failure> {
    let test = match wire.test {
        Some(condition::Test::Exists(exists)) => Test::Exists(exists),
        Some(condition::Test::Timestamp(stamp)) => Test::Stamp(Timestamp(stamp)),
        Some(condition::Test::Matches(test)) => {
            Test::Matches(decode_predicate(test, &relation.schema.value, &relation.schema.key)?)
        }
        None => return Err(Failure::bad_input("it needs a test: exists, matches or timestamp")),
    };
    Ok(Condition {
        row: RowId { relation: relation.id, key: decode_key(relation, wire.key)? },
        test,
    })
}
