//! Many requests on one stream.

use crate::peer::Network;
use quorate_model::{ServerId, Standing};
use std::sync::{Arc, OnceLock};

use futures::{Stream, StreamExt, stream};
use prost::Message;
use quorate_model::{Failure, Reason, limits};
use quorate_replication::TraceId;
use quorate_wire::v1::{self, pipeline_request::Request, pipeline_response::Response};
use quorate_wire::{failure_from_status, status_from_failure};
use tokio::sync::mpsc::{self, OwnedPermit};
use tonic::{Code, Status, Streaming};

use super::caller::Caller;
use super::pool::Held;
use super::{Frontend, Home, deadline_in};

/// With this many requests unanswered, or answers unsent, the stream is read no further.
const IN_FLIGHT: usize = 4096;

/// After this many requests their delegates get to run, so that the peers need not wait for the rest.
const TURN: usize = 64;

type Unsent = (v1::PipelineResponse, Option<Held>);

/// The place that is kept for one request's answer.
struct Slot {
    id: u64,
    place: OwnedPermit<Unsent>,
}

impl Slot {
    fn fill(self, result: Result<Response, Failure>, held: Option<Held>) {
        let response = result.unwrap_or_else(|failure| Response::Failure(failure.into()));
        self.place.send((v1::PipelineResponse { id: self.id, response: Some(response) }, held));
    }
}

struct Pipeline {
    frontend: Arc<Frontend>,
    home: Arc<Home>,
    caller: Caller,
    /// Why it read no further.
    error: Arc<OnceLock<Status>>,
}

/// The status for a message that could not be read.
fn unreadable(cause: Status, number: usize) -> Status {
    if failure_from_status(&cause).is_some() {
        return cause;
    }
    let (reason, why) = match cause.code() {
        Code::OutOfRange => {
            let mib = limits::REQUEST_BYTES.max / limits::MIB;
            (Reason::LimitExceeded, format!("is too large: a request is at most {mib} MiB"))
        }
        _ => (Reason::BadInput, format!("can't be read: {}", cause.message())),
    };
    let message = format!(
        "message {number} of the pipeline {why}\n  those before it have been answered, and no later one was begun"
    );
    status_from_failure(Failure::new(reason, message))
}

/// The answers end once every request has had one, and the client has closed its side or has sent
/// a message that can't be read.
pub(super) fn open(
    frontend: Arc<Frontend>,
    home: Arc<Home>,
    caller: Caller,
    requests: Streaming<v1::PipelineRequest>,
) -> impl Stream<Item = Result<v1::PipelineResponse, Status>> {
    let (layout, id) = (home.server.layout(), home.server.id());
    let welcome = v1::Welcome {
        home: layout.home_name(id).to_owned(),
        neighbours: neighbours(&frontend.network),
        cluster_id: home.cluster.to_string(),
    };
    let (sender, receiver) = mpsc::channel(IN_FLIGHT);
    let error = Arc::<OnceLock<Status>>::default();
    let pipeline = Arc::new(Pipeline {
        frontend: Arc::clone(&frontend),
        home,
        caller,
        error: Arc::clone(&error),
    });
    frontend.pipelines.spawn(pipeline.take_in(requests, sender));
    let batches = stream::unfold(receiver, |mut receiver| async {
        let mut batch: Vec<Unsent> = vec![receiver.recv().await?];
        // Every delegate that is ready now gets its answer into the same write to the socket.
        tokio::task::yield_now().await;
        batch.extend(std::iter::from_fn(|| receiver.try_recv().ok()).take(IN_FLIGHT));
        Some((stream::iter(batch), receiver))
    });
    let first = v1::PipelineResponse { id: 0, response: Some(Response::Welcome(welcome)) };
    let answers = stream::iter([first]).chain(batches.flatten().map(|(response, _)| response));
    let ending = stream::once(async move { stream::iter(error.get().cloned().map(Err)) });
    answers.map(Ok).chain(ending.flatten())
}

fn neighbours(network: &Network) -> Vec<String> {
    let layout = network.layout();
    let is_other =
        |&server: &ServerId| server != network.id && layout.standing(server) != Standing::Joining;
    let others = layout.servers_in(layout.dc_of(network.id)).filter(is_other);
    others.map(|other| network.address(other).to_owned()).collect()
}

impl Pipeline {
    async fn take_in(
        self: Arc<Self>,
        mut requests: Streaming<v1::PipelineRequest>,
        sender: mpsc::Sender<Unsent>,
    ) {
        let serve = async {
            for count in 1_usize.. {
                let request = match requests.message().await {
                    Ok(Some(request)) => request,
                    Ok(None) => return,
                    Err(cause) => {
                        self.error.get_or_init(|| unreadable(cause, count));
                        return;
                    }
                };
                let Ok(place) = sender.clone().reserve_owned().await else { return };
                self.start(Slot { id: request.id, place }, request);
                if count.is_multiple_of(TURN) {
                    tokio::task::yield_now().await;
                }
            }
        };
        let bid_farewell = async {
            self.frontend.draining.cancelled().await;
            sender
                .send((
                    v1::PipelineResponse {
                        id: 0,
                        response: Some(Response::Farewell(v1::Farewell {
                            neighbours: neighbours(&self.frontend.network),
                        })),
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

    /// Starts the request's delegate, if it is let in.
    fn start(self: &Arc<Self>, slot: Slot, request: v1::PipelineRequest) {
        let Self { frontend, home, caller, .. } = &**self;
        let (deadline, this) = (deadline_in(request.timeout_ms), Arc::clone(self));
        let id = TraceId(caller.trace_id.0.wrapping_add(request.id));
        match request.request {
            Some(Request::Read(mut read)) => match frontend.admit(home, caller, id, &mut read) {
                Ok(admission) => home.start_read(read, (id, deadline), move |page| {
                    match this.frontend.finish_read(&this.caller, &admission, page) {
                        Ok((held, page)) => slot.fill(Ok(Response::Read(page)), Some(held)),
                        Err(failure) => slot.fill(Err(failure), None),
                    }
                }),
                Err(failure) => slot.fill(Err(failure), None),
            },
            Some(Request::Write(mut write)) => match frontend.admit(home, caller, id, &mut write) {
                Ok(admission) => home.start_write(write, None, (id, deadline), move |result| {
                    slot.fill(this.frontend.finish(&admission, result).map(Response::Write), None);
                }),
                Err(failure) => slot.fill(Err(failure), None),
            },
            Some(Request::Transact(mut transact)) => {
                match frontend.admit(home, caller, id, &mut transact) {
                    Ok(admission) => id.spawn(async move {
                        let result = this.home.transact(transact, None, deadline).await;
                        let held = result.as_ref().ok().map(|done| {
                            this.frontend.hold_anyway(&this.caller, done.encoded_len())
                        });
                        slot.fill(
                            this.frontend.finish(&admission, result).map(Response::Transact),
                            held,
                        );
                    }),
                    Err(failure) => slot.fill(Err(failure), None),
                }
            }
            None => {
                let why = "the request is empty, or of a kind that this release does not know";
                slot.fill(Err(Failure::bad_input(why)), None);
            }
        }
    }
}
