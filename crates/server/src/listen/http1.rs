//! One HTTP/1 connection of the API port.
//!
//! HTTP/1 has no pings, so only a timeout can end a connection whose client has stalled.

use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{Sleep, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::body::Body;

use super::{Accepted, STALL_PATIENCE};

/// The request line counts too, and may have a key, a predicate or a cursor.
const HEAD_BYTES: usize = 64 << 10;
const LINGER: Duration = Duration::from_secs(2);

/// Answers one request after another, until the connection ends. After `closing` it takes no more.
pub async fn serve<F>(
    mut accepted: Accepted,
    closing: CancellationToken,
    handle: impl Fn(Request<Body>) -> F,
) -> Result<(), hyper::Error>
where
    F: Future<Output = Result<Response<Body>, Infallible>>,
{
    let served = {
        let socket = TokioIo::new(WriteTimeout { socket: &mut accepted, stalled: None });
        let service = service_fn(move |request: Request<Incoming>| handle(request.map(Body::new)));
        let connection = Builder::new()
            .timer(TokioTimer::new())
            // It runs from the end of the last answer, so it closes an idle connection too.
            .header_read_timeout(STALL_PATIENCE)
            .max_header_size(HEAD_BYTES)
            .serve_connection(socket, service);
        let mut connection = pin!(connection);
        match closing.run_until_cancelled(connection.as_mut()).await {
            Some(served) => served,
            None => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };

    // To close a socket with unread bytes resets it, and a client that is still sending a body
    // would lose the answer that says why it was refused.
    let discard = timeout(LINGER, async {
        // After a timeout hyper leaves it open, and a client would send a request only to have it discarded.
        accepted.shutdown().await?;
        tokio::io::copy(&mut accepted, &mut tokio::io::sink()).await
    });
    closing.run_until_cancelled(discard).await;
    served
}

/// Fails a write that the client has left no room for in [`STALL_PATIENCE`].
struct WriteTimeout<'a> {
    socket: &'a mut Accepted,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl WriteTimeout<'_> {
    fn poll<T>(
        &mut self,
        context: &mut Context<'_>,
        write: impl FnOnce(Pin<&mut Accepted>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if let Poll::Ready(written) = write(Pin::new(&mut *self.socket), context) {
            self.stalled = None;
            return Poll::Ready(written);
        }
        let stalled = self.stalled.get_or_insert_with(|| Box::pin(sleep(STALL_PATIENCE)));
        ready!(stalled.as_mut().poll(context));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for WriteTimeout<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for WriteTimeout<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(context, |socket, context| socket.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll(context, |socket, context| socket.poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(context, |socket, context| socket.poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(context, |socket, context| socket.poll_shutdown(context))
    }
}
