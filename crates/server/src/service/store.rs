//! The `Store` service.

use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use prost::Message;
use quorate_model::Failure;
use quorate_model::limits::KIB;
use quorate_wire::status_from_failure;
use quorate_wire::v1::{self, store_server::Store};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tonic::{Request, Response, Status, Streaming};

use super::admission::{Admission, RowRequest};
use super::buffers::Charge;
use super::caller::Caller;
use super::pool::Held;
use super::rows::delegate_gone;
use super::scan::Scan;
use super::{Home, Service, caller_of, pipeline, respond, watch};

/// A call that has been let in.
struct Call<'a, R> {
    home: &'a Arc<Home>,
    caller: Caller,
    admission: Admission,
    request: R,
    deadline: Instant,
}

impl Service {
    async fn admit<R: RowRequest>(&self, request: Request<R>) -> Result<Call<'_, R>, Status> {
        let caller = caller_of(&request);
        let (home, mut request, deadline) = self.enter(request).await?;
        let admission = self
            .0
            .admit(home, &caller, caller.trace_id, &mut request)
            .map_err(status_from_failure)?;
        Ok(Call { home, caller, admission, request, deadline })
    }
}

/// The auth keeps `held` until the answer has been sent. The cap on calls bounds small ones well enough.
fn respond_holding<T>(result: Result<(Held, T), Failure>) -> Result<Response<T>, Status> {
    let (held, answer) = result.map_err(status_from_failure)?;
    let mut response = Response::new(answer);
    if held.bytes() > KIB {
        let held = Arc::new(held);
        response.extensions_mut().insert(Charge(Arc::new(move |_| Arc::clone(&held))));
    }
    Ok(response)
}

#[tonic::async_trait]
impl Store for Service {
    type ScanStream = BoxStream<'static, Result<v1::ReadResponse, Status>>;
    type WatchStream = BoxStream<'static, Result<v1::WatchResponse, Status>>;
    type PipelineStream = BoxStream<'static, Result<v1::PipelineResponse, Status>>;

    async fn read(
        &self,
        request: Request<v1::ReadRequest>,
    ) -> Result<Response<v1::ReadResponse>, Status> {
        let Call { home, caller, admission, request, deadline } = self.admit(request).await?;
        let (frontend, terms) = (Arc::clone(&self.0), (caller.trace_id, deadline));
        let (sender, receiver) = oneshot::channel();
        home.start_read(request, terms, move |page| {
            sender.send(frontend.finish_read(&caller, &admission, page)).ok();
        });
        respond_holding(receiver.await.unwrap_or_else(|_| Err(delegate_gone())))
    }

    async fn scan(
        &self,
        request: Request<v1::ReadRequest>,
    ) -> Result<Response<Self::ScanStream>, Status> {
        let Call { home, caller, admission, request, .. } = self.admit(request).await?;
        let (frontend, own) =
            (Arc::clone(&self.0), Arc::clone(&caller.connection.holdings.scanned));
        let charge =
            Charge(Arc::new(move |bytes| Arc::new(frontend.scanned.overdraw(&own, bytes))));
        let pages =
            Scan::begin(Arc::clone(&self.0), Arc::clone(home), caller, &admission, request).await;
        let pages = pages.or_else(|failure| self.0.finish(&admission, Err(failure)));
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
        let original = request.extensions().get().copied();
        let Call { home, caller, admission, request, deadline } = self.admit(request).await?;
        let (frontend, (sender, receiver)) = (Arc::clone(&self.0), oneshot::channel());
        home.start_write(request, original, (caller.trace_id, deadline), move |result| {
            sender.send(frontend.finish(&admission, result)).ok();
        });
        respond(receiver.await.unwrap_or_else(|_| Err(delegate_gone().unknown())))
    }

    async fn delete_where(
        &self,
        request: Request<v1::DeleteWhereRequest>,
    ) -> Result<Response<v1::DeleteWhereResponse>, Status> {
        let Call { home, admission, request, deadline, .. } = self.admit(request).await?;
        respond(self.0.finish(&admission, home.delete_where(request, deadline).await))
    }

    async fn transact(
        &self,
        request: Request<v1::TransactRequest>,
    ) -> Result<Response<v1::TransactResponse>, Status> {
        let original = request.extensions().get().copied();
        let Call { home, caller, admission, request, deadline } = self.admit(request).await?;
        let result = self.0.finish(&admission, home.transact(request, original, deadline).await);
        respond_holding(result.map(|done| (self.0.hold_anyway(&caller, done.encoded_len()), done)))
    }

    async fn watch(
        &self,
        request: Request<v1::WatchRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let caller = caller_of(&request);
        let (home, request, _) = self.enter(request).await?;
        let (frontend, own) =
            (Arc::clone(&self.0), Arc::clone(&caller.connection.holdings.watched));
        let charge =
            Charge(Arc::new(move |bytes| Arc::new(frontend.watched.overdraw(&own, bytes))));
        let begun = watch::Stream::begin(&self.0, home, caller, request)
            .await
            .map_err(status_from_failure)?;
        let messages =
            stream::try_unfold(Box::new(begun), watch::Stream::next).map_err(status_from_failure);
        let mut response = Response::new(messages.boxed());
        response.extensions_mut().insert(charge);
        Ok(response)
    }

    async fn pipeline(
        &self,
        request: Request<Streaming<v1::PipelineRequest>>,
    ) -> Result<Response<Self::PipelineStream>, Status> {
        let caller = caller_of(&request);
        let (home, requests, _) = self.enter(request).await?;
        Ok(Response::new(
            pipeline::open(Arc::clone(&self.0), Arc::clone(home), caller, requests).boxed(),
        ))
    }
}
