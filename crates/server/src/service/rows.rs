//! Reads and writes, from the public messages to whatever keeps the relation's guarantee.

use std::sync::Arc;

use quorate_model::{Failure, Guarantee, Reason, Relation, Rows, Timestamp, Trace, limits, token};
use quorate_replication::{Read, Write, Written};
use quorate_wire::{decode_mutation, decode_policy, decode_query, encode_row, v1};
use tokio::time::Instant;

use super::Home;
use crate::strong::Snapshot;

/// What a read of more than one key is taken to need for its answer, when it is let in.
pub(super) const PAGE_ALLOWANCE_BYTES: usize = 256 << 10;

pub(super) fn answer_allowance(request: &v1::ReadRequest) -> usize {
    match request.keys.len() {
        0 => PAGE_ALLOWANCE_BYTES,
        keys => (keys * 256).min(PAGE_ALLOWANCE_BYTES),
    }
}

pub(super) fn relation_changed(name: &str) -> Failure {
    Failure::new(
        Reason::RelationChanged,
        format!("{name} has been dropped and created again, perhaps with other columns"),
    )
}

impl Home {
    /// `id` is the one that the caller knows the relation by, or zero.
    pub async fn relation(
        &self,
        name: &str,
        id: u32,
        deadline: Instant,
    ) -> Result<Arc<Relation>, Failure> {
        if id > self.dc.catalog().version() {
            Box::pin(self.dc.catch_up_with_catalog(deadline)).await;
        }
        let relation = self.dc.relation(name, deadline).await?;
        if id == 0 || id == relation.id.0 {
            return Ok(relation);
        }
        Err(relation_changed(name))
    }

    pub(super) async fn begin_read(
        &self,
        request: v1::ReadRequest,
        deadline: Instant,
    ) -> Result<Read, Failure> {
        if !request.further_reads.is_empty() {
            return Err(Failure::bad_input("only the first read of a Scan takes further reads"));
        }
        let relation = self.relation(&request.relation, request.relation_id, deadline).await?;
        let (policy, trace) = (decode_policy(&request.policy)?, request.trace);
        relation.check_override(policy.as_ref())?;
        Ok(Read { query: decode_query(&relation, request)?, relation, policy, deadline, trace })
    }

    pub(super) async fn read_page(
        &self,
        read: &Read,
        snapshot: Option<&Snapshot>,
    ) -> Result<(Rows, Option<Box<Trace>>), Failure> {
        match (snapshot, read.relation.guarantee) {
            (Some(snapshot), _) => Ok((Box::pin(snapshot.read(read)).await?, None)),
            (None, Guarantee::Serializable) => Ok((Box::pin(self.strong.read(read)).await?, None)),
            (None, _) => self.dc.read(read).await,
        }
    }

    pub(super) fn encode_page(
        &self,
        relation: &Relation,
        rows: &Rows,
        trace: Option<Box<Trace>>,
    ) -> Result<v1::ReadResponse, Failure> {
        Ok(v1::ReadResponse {
            rows: rows
                .entries
                .iter()
                .map(|entry| encode_row(relation, entry))
                .collect::<Result<_, _>>()?,
            next_page_token: rows
                .more_after
                .as_ref()
                .map(|last| token::encode(relation.id, last).into())
                .unwrap_or_default(),
            clock: Timestamp::last_at(self.dc.clock().reading()).0,
            trace: trace.map(|trace| (*trace).into()),
        })
    }

    pub(super) async fn read(
        &self,
        request: v1::ReadRequest,
        deadline: Instant,
    ) -> Result<v1::ReadResponse, Failure> {
        let read = self.begin_read(request, deadline).await?;
        let (rows, trace) = self.read_page(&read, None).await?;
        self.encode_page(&read.relation, &rows, trace)
    }

    /// It goes on after `respond`, so it needs a task of its own.
    pub(super) async fn write(
        &self,
        mut request: v1::WriteRequest,
        deadline: Instant,
        respond: impl FnOnce(Result<v1::WriteResponse, Failure>),
    ) {
        let respond = |result: Result<Written, Failure>| {
            respond(result.map(|Written { stamp, trace }| v1::WriteResponse {
                timestamp: stamp.0,
                trace: trace.map(|trace| (*trace).into()),
            }));
        };
        let request_id = std::mem::take(&mut request.request_id);
        match self.check_write(request, !request_id.is_empty(), deadline).await {
            Ok(write) if write.relation.guarantee == Guarantee::Serializable => {
                let stamp = Box::pin(self.strong.write(write, &request_id)).await;
                respond(stamp.map(|stamp| Written { stamp, trace: None }));
            }
            Ok(write) => self.dc.delegate_write(write, respond).await,
            Err(failure) => respond(Err(failure)),
        }
    }

    async fn check_write(
        &self,
        request: v1::WriteRequest,
        has_id: bool,
        deadline: Instant,
    ) -> Result<Write, Failure> {
        let relation = self.relation(&request.relation, request.relation_id, deadline).await?;
        let policy = decode_policy(&request.policy)?;
        relation.check_override(policy.as_ref())?;
        if has_id && relation.guarantee != Guarantee::Serializable {
            let Relation { name, guarantee, .. } = &*relation;
            return Err(Failure::bad_input(format!(
                "{name} is {guarantee}, so it can't remember a request id; leave it out, or use a serializable relation"
            )));
        }
        let rows = request.mutations.len();
        limits::REQUEST_ROWS.check(rows)?;
        let mut mutations = Vec::with_capacity(rows);
        for (mutation, row) in request.mutations.into_iter().zip(1..) {
            let placed =
                |why: Failure| if rows > 1 { why.within(format_args!("row {row}")) } else { why };
            mutations.push(decode_mutation(&relation, mutation).map_err(placed)?);
        }
        Ok(Write {
            relation,
            mutations,
            policy,
            after: Timestamp(request.after),
            deadline,
            trace: request.trace,
        })
    }
}
