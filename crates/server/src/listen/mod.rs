//! Listening: which addresses may be bound, and the way from a socket to an open connection.

mod connection_limit;
pub mod http1;
pub mod http2;
mod reads;

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use self::connection_limit::Place;
pub use self::connection_limit::{
    CLOSING_CONNECTIONS, Connection, ConnectionLimiter, ConnectionLimits,
};
use self::reads::Reads;
use crate::Error;
use crate::tls::{Protocol, Tls};

/// For a client of the HTTP API to send a request's head or more of its body, or to take more of an answer.
pub const STALL_PATIENCE: Duration = Duration::from_secs(20);
/// How HTTP/2's preface begins. No method of HTTP/1 has this name.
const HTTP2_START: &[u8] = b"PRI ";
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);
/// An accept fails when the process is out of files, and would fail again at once.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

/// Binds an address. Any but loopback must be allowed: by TLS, or by `--insecure`.
pub async fn listen(address: &str, beyond_loopback: bool) -> Result<TcpListener, Error> {
    let refuse = |error| Error::Refused(format!("can't listen on {address}: {error}"));
    let resolved: Vec<SocketAddr> =
        tokio::net::lookup_host(address).await.map_err(refuse)?.collect();
    if !beyond_loopback && !resolved.iter().all(is_loopback) {
        return Err(Error::Refused(format!(
            "{address} is not a loopback address, and without TLS it is open to anyone who reaches it\n  \
             add [tls] to the cluster file, as `quorate init` does, or pass --insecure on a network that you trust"
        )));
    }
    TcpListener::bind(&resolved[..]).await.map_err(refuse)
}

pub fn is_loopback(address: &SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

/// Gives connections that have finished their handshake. A slow one holds up no other.
pub struct Acceptor {
    listener: TcpListener,
    tls: Option<(Arc<Tls>, Protocol)>,
    limiter: Arc<ConnectionLimiter>,
    handshakes: JoinSet<Option<Accepted>>,
}

impl Acceptor {
    pub fn new(
        listener: TcpListener,
        tls: Option<(Arc<Tls>, Protocol)>,
        limiter: Arc<ConnectionLimiter>,
    ) -> Self {
        Self { listener, tls, limiter, handshakes: JoinSet::new() }
    }

    pub async fn next(&mut self) -> Accepted {
        loop {
            let accept = async {
                self.limiter.room().await;
                self.listener.accept().await
            };
            let arrived = tokio::select! {
                biased;
                Some(shaken) = self.handshakes.join_next() => Ok(shaken.ok().flatten()),
                arrived = accept => arrived.and_then(|(socket, from)| self.begin(socket, from)),
            };
            match arrived {
                Ok(Some(accepted)) => return accepted,
                Ok(None) => {}
                Err(error) => {
                    tracing::warn!("a connection can't be accepted: {error}");
                    sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
    }

    fn begin(&mut self, socket: TcpStream, from: SocketAddr) -> io::Result<Option<Accepted>> {
        socket.set_nodelay(true).ok();
        let place = self.limiter.enter(&socket, from.ip())?;
        let Some((tls, protocol)) = &self.tls else {
            return Ok(Some(Accepted::new(Either::Left(socket), place, None)));
        };
        let handshake = timeout(HANDSHAKE_PATIENCE, tls.acceptor(*protocol).accept(socket));
        self.handshakes.spawn(async move {
            let failed =
                |why: &io::Error| tracing::debug!("a TLS handshake with {from} failed: {why}");
            let stream = handshake.await.ok()?.inspect_err(failed).ok()?;
            let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
            let certificate = certificate.cloned();
            Some(Accepted::new(Either::Right(Box::new(stream)), place, certificate))
        });
        Ok(None)
    }
}

impl axum::serve::Listener for Acceptor {
    type Io = Accepted;
    type Addr = ();

    async fn accept(&mut self) -> (Accepted, ()) {
        (self.next().await, ())
    }

    fn local_addr(&self) -> io::Result<()> {
        Ok(())
    }
}

type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub struct Accepted {
    stream: Stream,
    /// What [`Self::speaks_http1`] has taken from the stream, to be read again.
    peeked: Vec<u8>,
    reads: Arc<Reads>,
    pub connection: Arc<Connection>,
    _place: Place,
}

impl Accepted {
    fn new(stream: Stream, place: Place, certificate: Option<CertificateDer<'static>>) -> Self {
        let connection = place.connection(certificate);
        Self { stream, peeked: Vec::new(), reads: Arc::default(), connection, _place: place }
    }

    /// It goes by the first bytes, since there is no ALPN without TLS, and a client need not use it.
    pub async fn speaks_http1(&mut self) -> io::Result<bool> {
        while self.peeked.len() < HTTP2_START.len() && HTTP2_START.starts_with(&self.peeked) {
            self.peeked.push(self.stream.read_u8().await?);
        }
        Ok(self.peeked != HTTP2_START && self.peeked[0].is_ascii_alphabetic())
    }
}

impl AsyncRead for Accepted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.peeked.is_empty() {
            let bytes = self.peeked.len().min(buffer.remaining());
            buffer.put_slice(self.peeked.drain(..bytes).as_slice());
            return Poll::Ready(Ok(()));
        }
        if self.reads.turn_is_over() {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.reads.count(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Accepted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
