//! One HTTP/2 connection of the API port.
//!
//! It drives h2 itself, because hyper reopens a stream's window for every frame that it takes from
//! h2. To hold a client back there means to leave its frames in h2, where a small one takes 256
//! bytes, and too many of them end the connection. Here they are [taken at once](request_body), and
//! the window reopens only as the handler reads.

mod request_body;
mod response;

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::server::Builder;
use h2::{Ping, PingPong};
use hyper::{Request, Response};
use quorate_wire::{CONNECTION_WINDOW_BYTES, STREAM_WINDOW_BYTES};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::body::Body;

use super::Accepted;
use super::reads::{Reads, TURN_BYTES};

/// A client's library holds further calls back until one ends.
const STREAMS: u32 = 256;
const HEADER_BYTES: u32 = 16 << 10;
/// The calls that expire during a pause of the server all arrive at once, each with its reset, and
/// h2 ends a connection that has more than this many waiting to be accepted. All are accepted after
/// each turn of reading, and a call with its reset takes over 22 bytes, so no turn brings this many.
const EXPIRED_CALLS: usize = TURN_BYTES / 8;
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(30);
const KEEPALIVE_PATIENCE: Duration = Duration::from_secs(20);

/// Runs each call in a task of its own, until the connection ends. After `closing` it takes no more.
pub async fn serve<F>(
    accepted: Accepted,
    closing: CancellationToken,
    handle: impl Fn(Request<Body>) -> F,
) -> Result<(), h2::Error>
where
    F: Future<Output = Result<Response<Body>, Infallible>> + Send + 'static,
{
    let reads = Arc::clone(&accepted.reads);
    let handshake = Builder::new()
        .initial_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_concurrent_streams(STREAMS)
        .max_header_list_size(HEADER_BYTES)
        .max_pending_accept_reset_streams(EXPIRED_CALLS)
        // No frame waits in h2 for long, and it would also count those that it discards, for ever.
        .data_frame_budget(usize::MAX)
        .handshake::<_, Bytes>(accepted);
    let Some(connection) = closing.run_until_cancelled(handshake).await else { return Ok(()) };
    let mut connection = connection?;

    let pings = connection.ping_pong().expect("nobody else has taken it");
    let mut silent = pin!(silence(pings, &reads));
    let (mut closed, mut is_closing) = (pin!(closing.cancelled()), false);
    poll_fn(|context| {
        if !is_closing && closed.as_mut().poll(context).is_ready() {
            is_closing = true;
            connection.graceful_shutdown();
        }

        reads.begin_turn();
        while let Poll::Ready(call) = connection.poll_accept(context) {
            let Some((request, mut reply)) = call.transpose()? else { return Poll::Ready(Ok(())) };
            if reply.poll_reset(context).is_ready() {
                // It has expired already, and thousands may come at once.
                continue;
            }
            let (head, frames) = request.into_parts();
            let (body, receiving) = request_body::receive(frames);
            let answer = Box::pin(handle(Request::from_parts(head, Body::new(body))));
            tokio::spawn(futures::future::join(receiving, response::send(answer, reply)));
        }

        ready!(silent.as_mut().poll(context));
        tracing::debug!("a connection is closed, since it answers no ping");
        Poll::Ready(Ok(()))
    })
    .await
}

/// Ends when the other side has sent nothing for a while, even when asked to.
async fn silence(mut pings: PingPong, reads: &Reads) {
    loop {
        let before = reads.total_bytes();
        sleep(KEEPALIVE_INTERVAL).await;
        if reads.total_bytes() == before {
            let pong = timeout(KEEPALIVE_PATIENCE, pings.ping(Ping::opaque())).await;
            if !matches!(pong, Ok(Ok(_))) {
                return;
            }
        }
    }
}
