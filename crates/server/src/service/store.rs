//! The `Store` service.

use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use quorate_model::{Failure, Guarantee, Reason};
use quorate_replication::Read;
use quorate_wire::status_from_failure;
use quorate_wire::v1::{self, store_server::Store};
use tokio::sync::oneshot;
use tonic::{Request, Response, Status, Streaming};

use super::rows::{PAGE_ALLOWANCE_BYTES, answer_allowance};
use super::{Front, Home, Service, deadline_in, pipeline, respond};
use crate::strong::Snapshot;

#[tonic::async_trait]
impl Store for Service {
    type ScanStream = BoxStream<'static, Result<v1::ReadResponse, Status>>;
    type PipelineStream = BoxStream<'static, Result<v1::PipelineResponse, Status>>;

    async fn read(
        &self,
        request: Request<v1::ReadRequest>,
    ) -> Result<Response<v1::ReadResponse>, Status> {
        let (home, request, deadline) = self.enter(request).await?;
        let _permit =
            self.0.admit(&request, answer_allowance(&request)).map_err(status_from_failure)?;
        respond(home.read(request, deadline).await)
    }

    async fn scan(
        &self,
        request: Request<v1::ReadRequest>,
    ) -> Result<Response<Self::ScanStream>, Status> {
        let (home, request, _) = self.enter(request).await?;
        let pages = Scan::begin(Arc::clone(&self.0), Arc::clone(home), request).await;
        respond(pages.map(|scan| {
            stream::try_unfold(Some(scan), Scan::next).map_err(status_from_failure).boxed()
        }))
    }

    async fn write(
        &self,
        request: Request<v1::WriteRequest>,
    ) -> Result<Response<v1::WriteResponse>, Status> {
        let (home, request, deadline) = self.enter(request).await?;
        let permit = self.0.admit(&request, 0).map_err(status_from_failure)?;
        let (home, (sender, receiver)) = (Arc::clone(home), oneshot::channel());
        // A client that hangs up drops this future, and the write must go on without it.
        tokio::spawn(async move {
            home.write(request, deadline, move |result| drop((sender.send(result), permit))).await
        });
        respond(receiver.await.unwrap_or_else(|_| {
            Err(Failure::new(Reason::Internal, "the write's delegate is gone").unknown())
        }))
    }

    async fn transact(
        &self,
        request: Request<v1::TransactRequest>,
    ) -> Result<Response<v1::TransactResponse>, Status> {
        let (home, request, deadline) = self.enter(request).await?;
        let _permit = self.0.admit(&request, 0).map_err(status_from_failure)?;
        respond(home.transact(request, deadline).await)
    }

    async fn pipeline(
        &self,
        request: Request<Streaming<v1::PipelineRequest>>,
    ) -> Result<Response<Self::PipelineStream>, Status> {
        let (home, requests, _) = self.enter(request).await?;
        Ok(Response::new(
            pipeline::open(Arc::clone(&self.0), Arc::clone(home), requests).map(Ok).boxed(),
        ))
    }
}

/// A read of many pages. The next is fetched only when the client has room for it.
struct Scan {
    front: Arc<Front>,
    home: Arc<Home>,
    read: Read,
    snapshot: Option<Snapshot>,
    page_timeout_ms: u32,
    rows_left: u64,
}

impl Scan {
    async fn begin(
        front: Arc<Front>,
        home: Arc<Home>,
        request: v1::ReadRequest,
    ) -> Result<Self, Failure> {
        let _permit = front.admit(&request, 0)?;
        let (page_timeout_ms, rows_left) =
            (request.page_timeout_ms, if request.limit == 0 { u64::MAX } else { request.limit });
        let read = home.begin_read(request, deadline_in(page_timeout_ms)).await?;
        let snapshot = match read.relation.guarantee {
            Guarantee::Serializable => Some(home.strong.snapshot(&read).await?),
            _ => None,
        };
        Ok(Self { front, home, read, snapshot, page_timeout_ms, rows_left })
    }

    async fn next(scan: Option<Self>) -> Result<Option<(v1::ReadResponse, Option<Self>)>, Failure> {
        let Some(mut scan) = scan else { return Ok(None) };
        scan.read.deadline = deadline_in(scan.page_timeout_ms);
        scan.read.query.rows = scan.rows_left.min(scan.read.query.rows as u64) as usize;
        // A snapshot can't be resumed elsewhere, so it is given the time that the drain leaves.
        if scan.snapshot.is_none() {
            scan.front.home(scan.read.deadline).await?;
        }
        // It was let in when it began, and to refuse it now would waste the pages so far.
        let _permit = scan.front.admission.overdraw(PAGE_ALLOWANCE_BYTES);
        let (rows, trace) = scan.home.read_page(&scan.read, scan.snapshot.as_ref()).await?;
        let page = scan.home.encode_page(&scan.read.relation, &rows, trace)?;
        scan.rows_left -= rows.entries.len() as u64;
        scan.read.query.after = rows.more_after;
        Ok(Some((
            page,
            Some(scan).filter(|scan| scan.read.query.after.is_some() && scan.rows_left > 0),
        )))
    }
}
