//! The `Store` service.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use prost::Message;
use quorate_model::{Failure, Guarantee, Reason, Right, limits};
use quorate_replication::Read;
use quorate_wire::status_from_failure;
use quorate_wire::v1::{self, store_server::Store};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tonic::{Request, Response, Status, Streaming};

use super::buffers::Charge;
use super::caller::Caller;
use super::pass::{Pass, RowRequest};
use super::pool::Held;
use super::rows::PAGE_ALLOWANCE_BYTES;
use super::{Front, Home, Service, caller_of, deadline_in, pipeline, respond};
use crate::metrics::Series;
use crate::strong::Snapshot;

/// A call that has been let in.
struct Call<'a, R> {
    home: &'a Arc<Home>,
    caller: Caller,
    pass: Pass,
    request: R,
    deadline: Instant,
}

impl Service {
    async fn admit<R: RowRequest>(&self, request: Request<R>) -> Result<Call<'_, R>, Status> {
        let caller = caller_of(&request);
        let (home, mut request, deadline) = self.enter(request).await?;
        let pass = self
            .0
            .admit(home, &caller, caller.trace_id, &mut request)
            .map_err(status_from_failure)?;
        Ok(Call { home, caller, pass, request, deadline })
    }
}

/// The gate keeps `held` until the answer has been sent.
fn respond_holding<T>(result: Result<(Held, T), Failure>) -> Result<Response<T>, Status> {
    let (held, answer) = result.map_err(status_from_failure)?;
    let (mut response, held) = (Response::new(answer), Arc::new(held));
    response.extensions_mut().insert(Charge(Arc::new(move |_| Arc::clone(&held))));
    Ok(response)
}

#[tonic::async_trait]
impl Store for Service {
    type ScanStream = BoxStream<'static, Result<v1::ReadResponse, Status>>;
    type PipelineStream = BoxStream<'static, Result<v1::PipelineResponse, Status>>;

    async fn read(
        &self,
        request: Request<v1::ReadRequest>,
    ) -> Result<Response<v1::ReadResponse>, Status> {
        let Call { home, caller, pass, request, deadline } = self.admit(request).await?;
        let page = home.read(request, deadline).await;
        let page = page.and_then(|page| Ok((self.0.hold(&caller, page.encoded_len())?, page)));
        respond_holding(self.0.finish(&pass, page))
    }

    async fn scan(
        &self,
        request: Request<v1::ReadRequest>,
    ) -> Result<Response<Self::ScanStream>, Status> {
        let Call { home, caller, pass, request, .. } = self.admit(request).await?;
        let (front, own) = (Arc::clone(&self.0), Arc::clone(&caller.connection.holdings.scanned));
        let charge = Charge(Arc::new(move |bytes| Arc::new(front.scanned.overdraw(&own, bytes))));
        let pages =
            Scan::begin(Arc::clone(&self.0), Arc::clone(home), caller, &pass, request).await;
        let pages = pages.or_else(|failure| self.0.finish(&pass, Err(failure)));
        let scan = pages.map_err(status_from_failure)?;
        let pages = stream::try_unfold(Some(scan), Scan::next).map_err(status_from_failure);
        let mut response = Response::new(pages.boxed());
        response.extensions_mut().insert(charge);
        Ok(response)
    }

    async fn write(
        &self,
        request: Request<v1::WriteRequest>,
    ) -> Result<Response<v1::WriteResponse>, Status> {
        let Call { home, caller, pass, request, deadline } = self.admit(request).await?;
        let (front, home, (sender, receiver)) =
            (Arc::clone(&self.0), Arc::clone(home), oneshot::channel());
        let answer = move |result| drop(sender.send(front.finish(&pass, result)));
        // A client that hangs up drops this future, and the write must go on without it.
        tokio::spawn(
            caller
                .trace_id
                .follow(Box::pin(async move { home.write(request, deadline, answer).await })),
        );
        respond(receiver.await.unwrap_or_else(|_| {
            Err(Failure::new(Reason::Internal, "the write's delegate is gone").unknown())
        }))
    }

    async fn transact(
        &self,
        request: Request<v1::TransactRequest>,
    ) -> Result<Response<v1::TransactResponse>, Status> {
        let Call { home, caller, pass, request, deadline } = self.admit(request).await?;
        let result = self.0.finish(&pass, home.transact(request, deadline).await);
        respond_holding(result.map(|done| (self.0.hold_anyway(&caller, done.encoded_len()), done)))
    }

    async fn pipeline(
        &self,
        request: Request<Streaming<v1::PipelineRequest>>,
    ) -> Result<Response<Self::PipelineStream>, Status> {
        let caller = caller_of(&request);
        let (home, requests, _) = self.enter(request).await?;
        Ok(Response::new(
            pipeline::open(Arc::clone(&self.0), Arc::clone(home), caller, requests).map(Ok).boxed(),
        ))
    }
}

/// A read of many pages. The next is fetched only when the client has room for it.
struct Scan {
    front: Arc<Front>,
    home: Arc<Home>,
    caller: Caller,
    series: Arc<Series>,
    read: Read,
    /// The reads that follow it from the same snapshot, each with its limit.
    further: VecDeque<(Read, u64)>,
    snapshot: Option<Snapshot>,
    page_timeout_ms: u32,
    rows_left: u64,
}

impl Scan {
    async fn begin(
        front: Arc<Front>,
        home: Arc<Home>,
        caller: Caller,
        pass: &Pass,
        mut request: v1::ReadRequest,
    ) -> Result<Self, Failure> {
        if !front.scanned.has_room(&caller.connection.holdings.scanned) {
            return Err(super::pass::too_many_unsent());
        }
        let rows_of = |limit| if limit == 0 { u64::MAX } else { limit };
        let (page_timeout_ms, rows_left) = (request.page_timeout_ms, rows_of(request.limit));
        let (deadline, requests) =
            (deadline_in(page_timeout_ms), std::mem::take(&mut request.further_reads));
        limits::RELATIONS.check(requests.len() + 1)?;
        let read = home.begin_read(request, deadline).await?;
        let mut further = VecDeque::new();
        for request in requests {
            let rows = rows_of(request.limit);
            let next = home.begin_read(request, deadline).await?;
            let pair = [&read.relation, &next.relation];
            if let Some(weak) = pair.iter().find(|r| r.guarantee != Guarantee::Serializable) {
                return Err(Failure::bad_input(format!(
                    "{} is {}, and only serializable relations share a snapshot; read it on its own",
                    weak.name, weak.guarantee
                )));
            }
            further.push_back((next, rows));
        }
        let snapshot = match read.relation.guarantee {
            Guarantee::Serializable => Some(
                home.strong.snapshot(&read, further.iter().map(|next| &next.0).collect()).await?,
            ),
            _ => None,
        };
        let series = Arc::clone(&pass.series);
        Ok(Self {
            front,
            home,
            caller,
            series,
            read,
            further,
            snapshot,
            page_timeout_ms,
            rows_left,
        })
    }

    async fn next(scan: Option<Self>) -> Result<Option<(v1::ReadResponse, Option<Self>)>, Failure> {
        let Some(mut scan) = scan else { return Ok(None) };
        let pass = scan.front.readmit(&scan.caller, Arc::clone(&scan.series), PAGE_ALLOWANCE_BYTES);
        let page = scan.caller.trace_id.follow(scan.next_page()).await;
        let page = scan.front.finish(&pass, page)?;
        if scan.read.query.after.is_none() || scan.rows_left == 0 {
            let Some(next) = scan.further.pop_front() else { return Ok(Some((page, None))) };
            (scan.read, scan.rows_left) = next;
        }
        Ok(Some((page, Some(scan))))
    }

    async fn next_page(&mut self) -> Result<v1::ReadResponse, Failure> {
        let Self { front, home, caller, read, snapshot, .. } = self;
        read.deadline = deadline_in(self.page_timeout_ms);
        read.query.rows = self.rows_left.min(read.query.rows as u64) as usize;
        let mut id = read.relation.id.0;
        caller.check(&home.dc.catalog(), Right::Read, &read.relation.name, &mut id)?;
        // A snapshot can't be resumed elsewhere, so it is given the time that the drain leaves.
        if snapshot.is_none() {
            front.home(read.deadline).await?;
        }
        let (rows, trace) = home.read_page(read, snapshot.as_ref()).await?;
        let page = home.encode_page(&read.relation, &rows, trace)?;
        self.rows_left -= rows.entries.len() as u64;
        read.query.after = rows.more_after;
        Ok(page)
    }
}
