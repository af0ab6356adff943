//! Many requests on one stream.

use std::sync::Arc;

use futures::{Stream, StreamExt, stream};
use prost::Message;
use quorate_model::limits::MIB;
use quorate_model::{Failure, Reason};
use quorate_replication::{Budget, Permit};
use quorate_wire::v1::{self, pipeline_request::Request, pipeline_response::Response};
use tokio::sync::mpsc::{self, OwnedPermit};
use tonic::Streaming;

use super::rows::answer_allowance;
use super::{Front, Home, deadline_in};

/// With this many requests unanswered, or answers unsent, the stream is read no further.
const IN_FLIGHT: usize = 4096;
/// Past this many bytes of rows that the client has not taken, its reads are refused.
const UNSENT_BYTES: usize = 32 * MIB;

type Unsent = (v1::PipelineResponse, Option<Permit>);

/// The place that is kept for one request's answer.
struct Slot {
    id: u64,
    place: OwnedPermit<Unsent>,
}

impl Slot {
    fn fill(self, result: Result<Response, Failure>, permit: Option<Permit>) {
        let response = result.unwrap_or_else(|failure| Response::Failure(failure.into()));
        self.place.send((v1::PipelineResponse { id: self.id, response: Some(response) }, permit));
    }
}

struct Pipeline {
    front: Arc<Front>,
    home: Arc<Home>,
    unsent: Arc<Budget>,
}

/// The answers end once the client has closed its side and every request has had one.
pub(super) fn open(
    front: Arc<Front>,
    home: Arc<Home>,
    requests: Streaming<v1::PipelineRequest>,
) -> impl Stream<Item = v1::PipelineResponse> {
    let welcome = v1::Welcome {
        home: home.dc.layout().name(home.dc.id()).to_owned(),
        cluster_id: home.cluster.to_string(),
    };
    let (sender, receiver) = mpsc::channel(IN_FLIGHT);
    let pipeline =
        Arc::new(Pipeline { front: Arc::clone(&front), home, unsent: Budget::new(UNSENT_BYTES) });
    front.pipelines.spawn(pipeline.take_in(requests, sender));
    let batches = stream::unfold(receiver, |mut receiver| async {
        let mut batch: Vec<Unsent> = vec![receiver.recv().await?];
        // Every delegate that is ready now gets its answer into the same write to the socket.
        tokio::task::yield_now().await;
        batch.extend(std::iter::from_fn(|| receiver.try_recv().ok()).take(IN_FLIGHT));
        Some((stream::iter(batch), receiver))
    });
    let first = v1::PipelineResponse { id: 0, response: Some(Response::Welcome(welcome)) };
    stream::iter([first]).chain(batches.flatten().map(|(response, _)| response))
}

impl Pipeline {
    async fn take_in(
        self: Arc<Self>,
        mut requests: Streaming<v1::PipelineRequest>,
        sender: mpsc::Sender<Unsent>,
    ) {
        let serve = async {
            while let Ok(Some(request)) = requests.message().await {
                let Ok(place) = sender.clone().reserve_owned().await else { return };
                self.start(Slot { id: request.id, place }, request);
            }
        };
        let bid_farewell = async {
            self.front.draining.cancelled().await;
            sender
                .send((
                    v1::PipelineResponse {
                        id: 0,
                        response: Some(Response::Farewell(v1::Farewell {})),
                    },
                    None,
                ))
                .await
                .ok();
            std::future::pending().await
        };
        tokio::select! {
            () = serve => {}
            () = bid_farewell => {}
        }
    }

    /// Spawns the request's delegate.
    fn start(self: &Arc<Self>, slot: Slot, request: v1::PipelineRequest) {
        let (deadline, this) = (deadline_in(request.timeout_ms), Arc::clone(self));
        let admitted = match &request.request {
            Some(Request::Read(read)) => self.front.admit(read, answer_allowance(read)),
            Some(Request::Write(write)) => self.front.admit(write, 0),
            Some(Request::Transact(transact)) => self.front.admit(transact, 0),
            None => Err(Failure::bad_input(
                "the request is empty, or of a kind that this release does not know",
            )),
        };
        match (admitted, request.request) {
            (Ok(permit), Some(Request::Read(read))) => drop(tokio::spawn(async move {
                match this
                    .home
                    .read(read, deadline)
                    .await
                    .and_then(|page| Ok((this.hold(&page)?, page)))
                {
                    Ok((held, page)) => slot.fill(Ok(Response::Read(page)), Some(held)),
                    Err(failure) => slot.fill(Err(failure), None),
                }
                drop(permit);
            })),
            (Ok(permit), Some(Request::Write(write))) => drop(tokio::spawn(async move {
                let respond = move |result: Result<_, _>| {
                    slot.fill(result.map(Response::Write), None);
                    drop(permit);
                };
                this.home.write(write, deadline, respond).await;
            })),
            (Ok(permit), Some(Request::Transact(transact))) => drop(tokio::spawn(async move {
                let result = this.home.transact(transact, deadline).await;
                let held =
                    result.as_ref().ok().map(|done| this.unsent.overdraw(done.encoded_len()));
                slot.fill(result.map(Response::Transact), held);
                drop(permit);
            })),
            (admitted, _) => admitted
                .err()
                .into_iter()
                .zip([slot])
                .for_each(|(failure, slot)| slot.fill(Err(failure), None)),
        }
    }

    fn hold(&self, page: &v1::ReadResponse) -> Result<Permit, Failure> {
        let refuse = || {
            Failure::new(
                Reason::Overloaded,
                "too many rows wait for this stream's client to take them",
            )
        };
        self.unsent.take(page.encoded_len()).ok_or_else(refuse)
    }
}
