//! Transactions, from the public messages to consensus and back.

use std::sync::Arc;

use quorate_consensus::{Branch, Condition, RowId, Test, Transaction};
use quorate_model::{Entry, Failure, Key, Relation, Timestamp, limits};
use quorate_wire::v1::{self, condition, operation};
use quorate_wire::{decode_key, decode_mutation, decode_predicate, encode_row};
use tokio::time::Instant;

use super::Home;

/// The relation and the key of each read of a branch.
type Reads = Vec<(Arc<Relation>, Key)>;

impl Home {
    pub(super) async fn transact(
        &self,
        request: v1::TransactRequest,
        deadline: Instant,
    ) -> Result<v1::TransactResponse, Failure> {
        let v1::TransactRequest { conditions: tests, on_success, on_failure, request_id } = request;
        limits::REQUEST_ROWS.check(tests.len() + on_success.len() + on_failure.len())?;
        let mut conditions = Vec::with_capacity(tests.len());
        for (test, number) in tests.into_iter().zip(1..) {
            let relation =
                self.ordered_relation(&test.relation, test.relation_id, deadline).await?;
            let condition = decode_condition(&relation, test);
            conditions
                .push(condition.map_err(|why| why.within(format_args!("condition {number}")))?);
        }
        let (on_success, if_held) = self.decode_branch(on_success, "on success", deadline).await?;
        let (on_failure, if_not) = self.decode_branch(on_failure, "on failure", deadline).await?;
        let transaction = Transaction { conditions, on_success, on_failure };
        let done = self.consensus.transact(transaction, &request_id, deadline).await?;
        let asked = if done.succeeded { if_held } else { if_not };
        let reads = asked.into_iter().zip(done.reads).map(|((relation, key), record)| {
            let row = record.map(|record| encode_row(&relation, &Entry { key, record }));
            Ok(v1::ReadResult { row: row.transpose().map_err(Failure::unknown)? })
        });
        Ok(v1::TransactResponse {
            succeeded: done.succeeded,
            reads: reads.collect::<Result<_, Failure>>()?,
            timestamp: done.stamp.0,
        })
    }

    async fn ordered_relation(
        &self,
        name: &str,
        id: u32,
        deadline: Instant,
    ) -> Result<Arc<Relation>, Failure> {
        let relation = self.relation(name, id, deadline).await?;
        Transaction::admit(&relation).map(|()| relation)
    }

    async fn decode_branch(
        &self,
        operations: Vec<v1::Operation>,
        name: &str,
        deadline: Instant,
    ) -> Result<(Branch, Reads), Failure> {
        let (mut branch, mut reads) = (Branch::default(), Reads::new());
        let several = operations.len() > 1;
        for (operation, number) in operations.into_iter().zip(1..) {
            let relation =
                self.ordered_relation(&operation.relation, operation.relation_id, deadline).await?;
            let placed = |why: Failure| {
                if several { why.within(format_args!("operation {number} {name}")) } else { why }
            };
            match operation.kind {
                Some(operation::Kind::Read(key)) => {
                    let key = decode_key(&relation, key.columns).map_err(placed)?;
                    branch.reads.push(RowId { relation: relation.id, key: key.clone() });
                    reads.push((relation, key));
                }
                Some(operation::Kind::Write(row)) => {
                    branch
                        .writes
                        .push((relation.id, decode_mutation(&relation, row).map_err(placed)?));
                }
                None => {
                    return Err(placed(Failure::bad_input(
                        "an operation must be a read or a write",
                    )));
                }
            }
        }
        Ok((branch, reads))
    }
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
