//! Letting a request in, and accounting for it when it ends.

use std::sync::Arc;

use prost::Message;
use quorate_model::{Catalog, Failure, Guarantee, Policy, Reason, Right, limits};
use quorate_replication::TraceId;
use quorate_wire::v1;
use tokio::time::Instant;

use super::caller::{Caller, denied};
use super::pool::Held;
use super::rows::{PAGE_ALLOWANCE_BYTES, answer_allowance};
use super::{Frontend, Home};
use crate::metrics::{Kind, Series};

/// What a request takes in memory while it is under way, besides its own bytes.
const REQUEST_OVERHEAD_BYTES: usize = 2048;

/// A request that reads or writes rows.
pub(super) trait RowRequest: Message {
    const KIND: Kind;

    /// The relation and the policy under which it is counted.
    fn subject(&self) -> (&str, &str);

    fn authorize(&mut self, caller: &Caller, catalog: &Catalog) -> Result<(), Failure>;

    fn answer_bytes(&self) -> usize {
        0
    }
}

impl RowRequest for v1::ReadRequest {
    const KIND: Kind = Kind::Read;

    fn subject(&self) -> (&str, &str) {
        (&self.relation, &self.policy)
    }

    fn authorize(&mut self, caller: &Caller, catalog: &Catalog) -> Result<(), Failure> {
        caller.check(catalog, Right::Read, &self.relation, &mut self.relation_id)?;
        self.further_reads.iter_mut().try_for_each(|read| read.authorize(caller, catalog))
    }

    fn answer_bytes(&self) -> usize {
        answer_allowance(self)
    }
}

impl RowRequest for v1::WriteRequest {
    const KIND: Kind = Kind::Write;

    fn subject(&self) -> (&str, &str) {
        (&self.relation, &self.policy)
    }

    fn authorize(&mut self, caller: &Caller, catalog: &Catalog) -> Result<(), Failure> {
        caller.check(catalog, Right::Write, &self.relation, &mut self.relation_id)
    }
}

impl RowRequest for v1::DeleteWhereRequest {
    const KIND: Kind = Kind::Write;

    fn subject(&self) -> (&str, &str) {
        (&self.relation, &self.policy)
    }

    fn authorize(&mut self, caller: &Caller, catalog: &Catalog) -> Result<(), Failure> {
        [Right::Write, Right::Read].into_iter().try_for_each(|right| {
            caller.check(catalog, right, &self.relation, &mut self.relation_id)
        })
    }

    fn answer_bytes(&self) -> usize {
        PAGE_ALLOWANCE_BYTES
    }
}

impl RowRequest for v1::TransactRequest {
    const KIND: Kind = Kind::Transact;

    fn subject(&self) -> (&str, &str) {
        let tested = self.conditions.iter().map(|condition| &condition.relation);
        let used = self.on_success.iter().chain(&self.on_failure).map(|step| &step.relation);
        (tested.chain(used).next().map_or("", String::as_str), "")
    }

    /// A condition tells of a row, so it is a read. Both branches are checked, whichever runs.
    fn authorize(&mut self, caller: &Caller, catalog: &Catalog) -> Result<(), Failure> {
        let Some(token) = caller.narrow_token(catalog)? else { return Ok(()) };
        // Even an empty one reaches the log, which a token without rights must not.
        if self.subject().0.is_empty() {
            return Err(denied(token, "run", "a transaction that names no relation"));
        }
        for condition in &mut self.conditions {
            caller.check(catalog, Right::Read, &condition.relation, &mut condition.relation_id)?;
        }
        for step in self.on_success.iter_mut().chain(&mut self.on_failure) {
            let rights: &[Right] = match step.kind {
                Some(v1::operation::Kind::Write(_)) => &[Right::Write],
                Some(v1::operation::Kind::Update(_)) => &[Right::Write, Right::Read],
                Some(v1::operation::Kind::Read(_)) | None => &[Right::Read],
            };
            for &right in rights {
                caller.check(catalog, right, &step.relation, &mut step.relation_id)?;
            }
        }
        Ok(())
    }
}

pub(super) fn too_many_unsent() -> Failure {
    Failure::new(
        Reason::Overloaded,
        "too many rows wait for their clients to take them; finish or close the reads that are open",
    )
}

/// A request that is under way.
pub(super) struct Admission {
    pub series: Arc<Series>,
    began: Instant,
    trace_id: TraceId,
    _room: Held,
}

impl Frontend {
    /// Lets a request in if its caller may make it, it is within the limit, and there is room.
    pub(super) fn admit<R: RowRequest>(
        &self,
        home: &Home,
        caller: &Caller,
        trace_id: TraceId,
        request: &mut R,
    ) -> Result<Admission, Failure> {
        let catalog = home.server.catalog.current();
        let series = self.series(&catalog, R::KIND, request.subject());
        let bytes = request.encoded_len();
        let allowed =
            request.authorize(caller, &catalog).and_then(|()| limits::REQUEST_BYTES.check(bytes));
        let room = allowed.and_then(|()| {
            let bytes = bytes + request.answer_bytes() + REQUEST_OVERHEAD_BYTES;
            self.under_way.take(&caller.connection.holdings.under_way, bytes).ok_or_else(|| {
                let name = self.network.layout().name(self.network.id);
                Failure::new(Reason::Overloaded, format!("{name} has as many requests under way as its memory budget allows; back off and try again"))
            })
        });
        let room = room.inspect_err(|failure| series.count(Some(failure)))?;
        Ok(Admission { series, began: Instant::now(), trace_id, _room: room })
    }

    /// For a later page of a scan. To refuse it for want of room would waste the pages so far.
    pub(super) fn readmit(&self, caller: &Caller, series: Arc<Series>, bytes: usize) -> Admission {
        let room = self.under_way.overdraw(&caller.connection.holdings.under_way, bytes);
        Admission { series, began: Instant::now(), trace_id: caller.trace_id, _room: room }
    }

    pub(super) fn series(
        &self,
        catalog: &Catalog,
        kind: Kind,
        (name, policy): (&str, &str),
    ) -> Arc<Series> {
        let relation = catalog.find(name).ok();
        let policy = relation.map_or("", |relation| {
            let default = if kind == Kind::Read { &relation.read } else { &relation.write };
            match relation.guarantee {
                Guarantee::Serializable => "serializable",
                _ if policy.is_empty() => default.name(),
                _ => policy.parse::<Policy>().as_ref().unwrap_or(default).name(),
            }
        });
        self.meters.series(catalog, relation, kind, policy)
    }

    /// Counts a request with its result.
    pub(super) fn finish<T>(
        &self,
        admission: &Admission,
        result: Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.meters.record(
            &admission.series,
            admission.trace_id,
            admission.began.elapsed(),
            result.as_ref().err(),
        );
        result
    }

    /// Counts a read, and gives room for its rows until the client takes them. Reads are refused while
    /// it leaves too many untaken.
    pub(super) fn finish_read(
        &self,
        caller: &Caller,
        admission: &Admission,
        page: Result<v1::ReadResponse, Failure>,
    ) -> Result<(Held, v1::ReadResponse), Failure> {
        let held = page.and_then(|page| {
            let room = self.unsent.take(&caller.connection.holdings.unsent, page.encoded_len());
            Ok((room.ok_or_else(too_many_unsent)?, page))
        });
        self.finish(admission, held)
    }

    /// Room for an answer that can't be refused any more, until the client takes it.
    pub(super) fn hold_anyway(&self, caller: &Caller, bytes: usize) -> Held {
        self.unsent.overdraw(&caller.connection.holdings.unsent, bytes)
    }
}
