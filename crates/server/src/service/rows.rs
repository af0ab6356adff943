//! Reads and writes, from the public messages to whatever keeps the relation's guarantee.

use std::sync::Arc;

use quorate_model::{
    Entry, Failure, Guarantee, Reason, Relation, Rows, Timestamp, Trace, limits, token,
};
use quorate_replication::{Read, TraceId, Write, Written};
use quorate_wire::{decode_mutation, decode_policy, decode_query, encode_row, v1};
use tokio::time::Instant;

use super::Home;
use crate::consensus::Snapshot;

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
        if id > self.server.catalog.current().version() {
            Box::pin(self.server.catalog.catch_up(deadline)).await;
        }
        let relation = self.server.catalog.relation(name, deadline).await?;
        if id == 0 || id == relation.id.0 {
            return Ok(relation);
        }
        Err(relation_changed(name))
    }

    /// The relation, if a request needs neither a later catalog nor consensus for it.
    fn leaderless(&self, name: &str, id: u32) -> Option<Arc<Relation>> {
        let catalog = self.server.catalog.current();
        let relation = catalog.find(name).ok().filter(|found| [0, found.id.0].contains(&id))?;
        (relation.guarantee != Guarantee::Serializable).then(|| Arc::clone(relation))
    }

    pub(super) async fn begin_read(
        &self,
        request: v1::ReadRequest,
        deadline: Instant,
    ) -> Result<Read, Failure> {
        let relation = self.relation(&request.relation, request.relation_id, deadline).await?;
        check_read(relation, request, deadline)
    }

    pub(super) async fn read_page(
        &self,
        read: &Read,
        snapshot: Option<&Snapshot>,
    ) -> Result<(Rows, Option<Box<Trace>>), Failure> {
        match (snapshot, read.relation.guarantee) {
            (Some(snapshot), _) => Ok((Box::pin(snapshot.read(read)).await?, None)),
            (None, Guarantee::Serializable) => {
                Ok((Box::pin(self.consensus.read(read)).await?, None))
            }
            (None, _) => self.server.delegates.read(read).await,
        }
    }

    fn encode_page(
        &self,
        relation: &Relation,
        rows: &Rows,
        trace: Option<Box<Trace>>,
    ) -> Result<v1::ReadResponse, Failure> {
        let mut page = self.empty_page(relation, rows, trace);
        encode_rows(relation, &rows.entries, &mut page).map(|()| page)
    }

    /// All of a page but its rows.
    pub(super) fn empty_page(
        &self,
        relation: &Relation,
        rows: &Rows,
        trace: Option<Box<Trace>>,
    ) -> v1::ReadResponse {
        v1::ReadResponse {
            rows: Vec::with_capacity(rows.entries.len()),
            next_page_token: rows
                .more_after
                .as_ref()
                .map(|last| token::encode(relation.id, last).into())
                .unwrap_or_default(),
            clock: Timestamp::last_at(self.server.clock.reading()).0,
            trace: trace.map(|trace| (*trace).into()),
        }
    }

    /// Reads one page, in another task.
    pub(super) fn start_read(
        self: &Arc<Self>,
        request: v1::ReadRequest,
        (trace_id, deadline): (TraceId, Instant),
        respond: impl FnOnce(Result<v1::ReadResponse, Failure>) + Send + 'static,
    ) {
        let home = Arc::clone(self);
        let Some(relation) = self.leaderless(&request.relation, request.relation_id) else {
            return trace_id.spawn(async move { respond(home.read(request, deadline).await) });
        };
        match check_read(Arc::clone(&relation), request, deadline) {
            Ok(read) => self.server.delegates.start_read(read, trace_id, move |page| {
                respond(page.and_then(|(rows, trace)| home.encode_page(&relation, &rows, trace)));
            }),
            Err(failure) => respond(Err(failure)),
        }
    }

    async fn read(
        &self,
        request: v1::ReadRequest,
        deadline: Instant,
    ) -> Result<v1::ReadResponse, Failure> {
        let read = self.begin_read(request, deadline).await?;
        let (rows, trace) = self.read_page(&read, None).await?;
        self.encode_page(&read.relation, &rows, trace)
    }

    /// Writes in another task, which goes on if the client hangs up.
    pub(super) fn start_write(
        self: &Arc<Self>,
        mut request: v1::WriteRequest,
        (trace_id, deadline): (TraceId, Instant),
        respond: impl FnOnce(Result<v1::WriteResponse, Failure>) + Send + 'static,
    ) {
        let respond = |result: Result<Written, Failure>| {
            respond(result.map(|Written { stamp, trace }| v1::WriteResponse {
                timestamp: stamp.0,
                trace: trace.map(|trace| (*trace).into()),
            }));
        };
        if let Some(relation) = self.leaderless(&request.relation, request.relation_id) {
            return match check_write(relation, &mut request, deadline) {
                Ok(write) => self.server.delegates.start_write(write, trace_id, respond),
                Err(failure) => respond(Err(failure)),
            };
        }
        let home = Arc::clone(self);
        trace_id.spawn(async move { respond(home.write(&mut request, deadline).await) });
    }

    async fn write(
        &self,
        request: &mut v1::WriteRequest,
        deadline: Instant,
    ) -> Result<Written, Failure> {
        let relation = self.relation(&request.relation, request.relation_id, deadline).await?;
        let write = check_write(relation, request, deadline)?;
        if write.relation.guarantee != Guarantee::Serializable {
            return Box::pin(self.server.delegates.write(write)).await;
        }
        Ok(Written { stamp: self.consensus.write(write, &request.request_id).await?, trace: None })
    }
}

pub(super) fn encode_rows(
    relation: &Relation,
    entries: &[Entry],
    page: &mut v1::ReadResponse,
) -> Result<(), Failure> {
    entries.iter().try_for_each(|entry| encode_row(relation, entry).map(|row| page.rows.push(row)))
}

pub(super) fn delegate_gone() -> Failure {
    Failure::new(Reason::Internal, "the request's delegate is gone")
}

fn check_read(
    relation: Arc<Relation>,
    request: v1::ReadRequest,
    deadline: Instant,
) -> Result<Read, Failure> {
    if !request.further_reads.is_empty() {
        return Err(Failure::bad_input("only the first read of a Scan takes further reads"));
    }
    let (policy, trace) = (decode_policy(&request.policy)?, request.trace);
    relation.check_override(policy.as_ref())?;
    Ok(Read { query: decode_query(&relation, request)?, relation, policy, deadline, trace })
}

/// Takes the rows out of the request.
fn check_write(
    relation: Arc<Relation>,
    request: &mut v1::WriteRequest,
    deadline: Instant,
) -> Result<Write, Failure> {
    let policy = decode_policy(&request.policy)?;
    relation.check_override(policy.as_ref())?;
    if !request.request_id.is_empty() && relation.guarantee != Guarantee::Serializable {
        let Relation { name, guarantee, .. } = &*relation;
        return Err(Failure::bad_input(format!(
            "{name} is {guarantee}, so it can't remember a request id; leave it out, or use a serializable relation"
        )));
    }
    let rows = request.mutations.len();
    limits::REQUEST_ROWS.check(rows)?;
    let mut mutations = Vec::with_capacity(rows);
    for (mutation, row) in std::mem::take(&mut request.mutations).into_iter().zip(1..) {
        let placed =
            |why: Failure| if rows > 1 { why.within(format_args!("row {row}")) } else { why };
        mutations.push(decode_mutation(&relation, mutation).map_err(placed)?);
    }
    let (after, trace) = (Timestamp(request.after), request.trace);
    Ok(Write { relation, mutations, policy, after, deadline, trace })
}
