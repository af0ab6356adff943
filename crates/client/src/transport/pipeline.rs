//! Many requests on one gRPC stream.
//!
//! A request waits in a queue until the connection takes it. So when the stream ends, what is
//! still in the queue is known never to have left, and everything else has an unknown outcome.

use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures::Stream;
use parking_lot::Mutex;
use prost::Message;
use quorate_wire::v1::pipeline_request::Request;
use quorate_wire::v1::pipeline_response::Response;
use quorate_wire::v1::{PipelineRequest, PipelineResponse};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};
use tonic::codec::{BufferSettings, Codec, EncodeBuf, Encoder};
use tonic::{Status, Streaming};
use tonic_prost::ProstDecoder;

use super::server_timeout;
use crate::{Error, Reason, Result};

/// A call that timed out sooner than this says nothing about the connection.
const SUSPICIOUS_SILENCE: Duration = Duration::from_secs(1);

/// After this many answers their callers get to run, so that the home has their next requests to work
/// on while the rest are read.
const TURN: usize = 64;

pub(super) struct Pipeline {
    endpoint: String,
    open: AtomicBool,
    /// Of the stream. That of a request is this plus its id.
    pub trace_id: OnceLock<Option<u64>>,
    /// The addresses that came with the farewell.
    pub last_neighbours: OnceLock<Vec<String>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    next_id: u64,
    /// In the order of their ids.
    queue: VecDeque<Outgoing>,
    /// The callers of the requests that are queued or sent.
    waiting: BTreeMap<u64, oneshot::Sender<Result<Response>>>,
    sender: Option<Waker>,
    answers: u64,
    /// Since when an answer has been due, and none has come.
    silent_since: Option<Instant>,
}

pub(super) struct Outgoing {
    id: u64,
    deadline: Instant,
    request: Arc<Request>,
}

impl Pipeline {
    pub fn new(endpoint: &str) -> Arc<Self> {
        let endpoint = endpoint.to_owned();
        Arc::new(Self {
            endpoint,
            open: AtomicBool::new(true),
            trace_id: OnceLock::new(),
            last_neighbours: OnceLock::new(),
            state: Mutex::default(),
        })
    }

    pub fn is_open(&self) -> bool {
        self.open.load(Ordering::Relaxed)
    }

    /// For how long an answer has been due, and none has come.
    pub fn silence(&self) -> Duration {
        self.state.lock().silent_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub async fn call(&self, request: Arc<Request>, deadline: Instant) -> Result<Response> {
        let began = Instant::now();
        if began >= deadline {
            return Err(Error::new(Reason::Timeout, "the timeout passed before it could be sent"));
        }
        let (reply, answer) = oneshot::channel();
        let (id, answers_before, sender) = {
            let mut state = self.state.lock();
            if !self.is_open() {
                return Err(self.never_left());
            }
            state.next_id += 1;
            state.silent_since.get_or_insert(began);
            let id = state.next_id;
            state.queue.push_back(Outgoing { id, deadline, request });
            state.waiting.insert(id, reply);
            (id, state.answers, state.sender.take())
        };
        if let Some(sender) = sender {
            sender.wake();
        }
        let traced = |error: Error| {
            error.traced(self.trace_id.get().and_then(|first| Some((*first)?.wrapping_add(id))))
        };
        let mut ticket = Ticket { pipeline: self, id: Some(id) };
        if let Ok(Ok(answer)) = timeout_at(deadline, answer).await {
            ticket.id = None;
            return answer.map_err(traced);
        }
        let has_left = !ticket.withdraw();
        if began.elapsed() >= SUSPICIOUS_SILENCE && self.state.lock().answers == answers_before {
            self.retire();
        }
        Err(traced(Error::silence(&self.endpoint).unknown(has_left)))
    }

    fn never_left(&self) -> Error {
        Error::broken(&self.endpoint, "it closed before the request was sent")
    }

    /// Takes no more requests, and closes our side. Those that have left are still answered.
    pub fn retire(&self) {
        let mut state = self.state.lock();
        self.open.store(false, Ordering::Relaxed);
        while let Some(unsent) = state.queue.pop_front() {
            if let Some(reply) = state.waiting.remove(&unsent.id) {
                reply.send(Err(self.never_left())).ok();
            }
        }
        if let Some(sender) = state.sender.take() {
            sender.wake();
        }
    }

    /// Hands each answer to its caller, until the stream ends.
    pub fn receive(
        self: Arc<Self>,
        mut responses: Streaming<PipelineResponse>,
    ) -> impl Future<Output = ()> {
        let error = Error::broken(&self.endpoint, "the stream ended");
        let mut ending = Ending { pipeline: self, error };
        async move {
            for count in 1_usize.. {
                if count.is_multiple_of(TURN) {
                    tokio::task::yield_now().await;
                }
                match responses.message().await {
                    Ok(Some(response)) => ending.pipeline.deliver(response),
                    Ok(None) => return,
                    Err(status) => return ending.blame(&status),
                }
            }
        }
    }

    fn deliver(&self, PipelineResponse { id, response }: PipelineResponse) {
        let answer = match response {
            Some(Response::Farewell(farewell)) => {
                self.last_neighbours.get_or_init(|| farewell.neighbours);
                return self.retire();
            }
            Some(Response::Welcome(_)) | None => return,
            Some(Response::Failure(failure)) => Err(Error::from_wire(failure)),
            Some(response) => Ok(response),
        };
        let reply = {
            let mut state = self.state.lock();
            state.answers += 1;
            let reply = state.waiting.remove(&id);
            state.silent_since = (!state.waiting.is_empty()).then(Instant::now);
            reply
        };
        if let Some(reply) = reply {
            reply.send(answer).ok();
        }
    }
}

/// Forgets a request whose caller has stopped waiting.
struct Ticket<'a> {
    pipeline: &'a Pipeline,
    id: Option<u64>,
}

impl Ticket<'_> {
    /// Whether the request was still in the queue.
    fn withdraw(&mut self) -> bool {
        let Some(id) = self.id.take() else { return false };
        let mut state = self.pipeline.state.lock();
        state.waiting.remove(&id);
        let place = state.queue.binary_search_by_key(&id, |outgoing| outgoing.id);
        place.is_ok_and(|index| state.queue.remove(index).is_some())
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.withdraw();
    }
}

/// Fails the unanswered requests when the receiver ends, even if its runtime dropped it.
struct Ending {
    pipeline: Arc<Pipeline>,
    error: Error,
}

impl Ending {
    fn blame(&mut self, status: &Status) {
        self.error = Error::from_status(status, &self.pipeline.endpoint);
    }
}

impl Drop for Ending {
    fn drop(&mut self) {
        self.pipeline.retire();
        let unanswered = std::mem::take(&mut self.pipeline.state.lock().waiting);
        // The stream's own status says nothing of what each request did.
        for reply in unanswered.into_values() {
            reply.send(Err(self.error.clone().unknown(true))).ok();
        }
    }
}

/// The queue, as the connection reads it.
pub(super) struct Requests(pub Arc<Pipeline>);

impl Stream for Requests {
    type Item = Outgoing;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Outgoing>> {
        let mut state = self.0.state.lock();
        match state.queue.pop_front() {
            None if self.0.is_open() => {
                state.sender = Some(context.waker().clone());
                Poll::Pending
            }
            next => Poll::Ready(next),
        }
    }
}

/// Encodes a request that its caller still shares, so that being able to retry costs no copy.
pub(super) struct PipelineCodec;

impl Codec for PipelineCodec {
    type Encode = Outgoing;
    type Decode = PipelineResponse;
    type Encoder = Self;
    type Decoder = ProstDecoder<PipelineResponse>;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self::Decoder {
        ProstDecoder::new(BufferSettings::default())
    }
}

impl Encoder for PipelineCodec {
    type Item = Outgoing;
    type Error = Status;

    fn encode(&mut self, outgoing: Outgoing, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        let left = outgoing.deadline.saturating_duration_since(Instant::now());
        let timeout_ms = server_timeout(left).as_millis() as u32;
        PipelineRequest { id: outgoing.id, timeout_ms, request: None }
            .encode(out)
            .map_err(|error| Status::internal(error.to_string()))?;
        outgoing.request.encode(out);
        Ok(())
    }
}
