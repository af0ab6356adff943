//! Reads and writes, from the public messages to whatever keeps the relation's guarantee.

use std::sync::Arc;

use quorate_consensus::Once;
use quorate_model::{
    Failure, Guarantee, Order, Reason, Relation, Rows, Timestamp, Trace, limits, token,
};
use quorate_replication::{Read, RowSource, TraceId, Traced, Write, Written};
use quorate_wire::{Shown, decode_mutation, decode_policy, decode_query, v1};
use tokio::time::Instant;

use super::Home;
use super::named::named;
use super::retry::once;
use crate::consensus::Snapshot;

/// What a read of more than one key is taken to need for its answer, when it is let in.
pub(super) const PAGE_ALLOWANCE_BYTES: usize = 256 << 10;

pub(super) fn answer_allowance(request: &v1::ReadRequest) -> usize {
    match request.keys.len() {
        0 => PAGE_ALLOWANCE_BYTES,
        keys => (keys * 256).min(PAGE_ALLOWANCE_BYTES),
    }
}

impl Home {
    pub(super) async fn begin_read(
        &self,
        request: v1::ReadRequest,
        deadline: Instant,
    ) -> Result<(Read, Shown), Failure> {
        check_read(self.named(named!(request), deadline).await?, request, deadline)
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
        (relation, order, shown): (&Relation, Order, &Shown),
        rows: &Rows,
        trace: Option<Box<Trace>>,
    ) -> Result<v1::ReadResponse, Failure> {
        let mut page = self.empty_page(relation, order, rows, trace);
        shown.encode(relation, &rows.entries, &mut page).map(|()| page)
    }

    /// All of a page but its rows.
    pub(super) fn empty_page(
        &self,
        relation: &Relation,
        order: Order,
        rows: &Rows,
        trace: Option<Box<Trace>>,
    ) -> v1::ReadResponse {
        v1::ReadResponse {
            rows: Vec::new(),
            count: 0,
            next_page_token: rows
                .more_after
                .as_ref()
                .map(|last| token::encode(relation.id, order, last).into())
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
        let known = self.known(named!(request));
        let Some(relation) = known.filter(|own| !own.is_ordered() || request.keys.len() == 1)
        else {
            return trace_id.spawn(async move { respond(home.read(request, deadline).await) });
        };
        let (read, shown) = match check_read(Arc::clone(&relation), request, deadline) {
            Ok(checked) => checked,
            Err(failure) => return respond(Err(failure)),
        };
        let (order, is_ordered) = (read.query.order, relation.is_ordered());
        let respond = move |page: Result<Traced, Failure>| {
            respond(page.and_then(|(rows, trace)| {
                home.encode_page((&relation, order, &shown), &rows, trace)
            }));
        };
        if is_ordered {
            self.consensus.start_read(read, trace_id, respond);
        } else {
            self.server.delegates.start_read(read, trace_id, respond);
        }
    }

    async fn read(
        &self,
        request: v1::ReadRequest,
        deadline: Instant,
    ) -> Result<v1::ReadResponse, Failure> {
        let (read, shown) = self.begin_read(request, deadline).await?;
        let (rows, trace) = self.read_page(&read, None).await?;
        self.encode_page((&read.relation, read.query.order, &shown), &rows, trace)
    }

    /// Writes in another task, which goes on if the client hangs up.
    pub(super) fn start_write(
        self: &Arc<Self>,
        mut request: v1::WriteRequest,
        original: Option<Once>,
        (trace_id, deadline): (TraceId, Instant),
        respond: impl FnOnce(Result<v1::WriteResponse, Failure>) + Send + 'static,
    ) {
        let respond = |result: Result<Written, Failure>| {
            respond(result.map(|Written { stamp, trace }| v1::WriteResponse {
                timestamp: stamp.0,
                trace: trace.map(|trace| (*trace).into()),
            }));
        };
        if let Some(relation) = self.leaderless(named!(request)) {
            return match check_write(relation, &mut request, deadline) {
                Ok(write) => self.server.delegates.start_write(write, trace_id, respond),
                Err(failure) => respond(Err(failure)),
            };
        }
        let home = Arc::clone(self);
        trace_id.spawn(async move { respond(home.write(&mut request, original, deadline).await) });
    }

    async fn write(
        &self,
        request: &mut v1::WriteRequest,
        original: Option<Once>,
        deadline: Instant,
    ) -> Result<Written, Failure> {
        // A client that sends a request again may have seen later stamps meanwhile.
        let after = std::mem::take(&mut request.after);
        let once = once(&request.request_id, request, original);
        request.after = after;
        let relation = self.named(named!(request), deadline).await;
        let stamp = match relation.and_then(|relation| check_write(relation, request, deadline)) {
            Ok(write) if !write.relation.is_ordered() => {
                return Box::pin(self.server.delegates.write(write)).await;
            }
            Ok(write) => self.consensus.write(write, once?).await?,
            Err(refusal) => {
                let (once, names) = (once.ok().flatten(), std::slice::from_ref(&request.relation));
                self.answer_before_alteration(once, names, refusal, deadline).await?.stamp
            }
        };
        Ok(Written { stamp, trace: None })
    }
}

pub(super) fn delegate_gone() -> Failure {
    Failure::new(Reason::Internal, "the request's delegate is gone")
}

fn check_read(
    relation: Arc<Relation>,
    request: v1::ReadRequest,
    deadline: Instant,
) -> Result<(Read, Shown), Failure> {
    if !request.further_reads.is_empty() {
        return Err(Failure::bad_input("only the first read of a Scan takes further reads"));
    }
    let (policy, trace) = (decode_policy(&request.policy)?, request.trace);
    relation.check_override(policy.as_ref())?;
    let shown = Shown::of(&relation, &request)?;
    Ok((
        Read { query: decode_query(&relation, request)?, relation, policy, deadline, trace },
        shown,
    ))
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
