//! Counts the bytes that wait on either side of a handler, where the transport would not.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use http_body_util::{BodyExt, StreamBody};
use quorate_model::limits::{self, KIB};
use quorate_model::{Failure, Reason};
use quorate_wire::status_from_failure;
use tokio::time::{Instant, sleep};
use tonic::Status;
use tonic::body::Body;

use super::Frontend;
use super::pool::Held;
use crate::listen::Connection;

/// Smaller messages are bounded well enough by the cap on streams.
pub(super) const LARGE_BYTES: usize = 64 * KIB;
const PREFIX_BYTES: usize = 5;
const ROOM_POLL: Duration = Duration::from_millis(5);

/// Follows gRPC's framing: a flag, a length of four bytes, and then that many bytes.
#[derive(Default)]
struct Framing {
    prefix: [u8; PREFIX_BYTES],
    prefix_read: usize,
    missing_bytes: usize,
}

impl Framing {
    /// The length of the message that begins in `chunk` and does not end there.
    fn pass(&mut self, mut chunk: &[u8]) -> Option<usize> {
        let mut begun = None;
        loop {
            let skipped = self.missing_bytes.min(chunk.len());
            self.missing_bytes -= skipped;
            let Some((&byte, rest)) = chunk[skipped..].split_first() else {
                return begun.filter(|_| self.missing_bytes > 0);
            };
            (self.prefix[self.prefix_read], chunk) = (byte, rest);
            self.prefix_read = (self.prefix_read + 1) % PREFIX_BYTES;
            if let (0, [_, length @ ..]) = (self.prefix_read, self.prefix) {
                self.missing_bytes = u32::from_be_bytes(length) as usize;
                begun = Some(self.missing_bytes);
            }
        }
    }
}

struct Arrival {
    frontend: Arc<Frontend>,
    connection: Arc<Connection>,
    body: Body,
    framing: Framing,
    held: Option<Held>,
}

impl Arrival {
    async fn note(&mut self, chunk: &[u8]) -> Result<(), Status> {
        let begun = self.framing.pass(chunk);
        if begun.is_some() || self.framing.missing_bytes == 0 {
            self.held = None;
        }
        // The decoder refuses one that is too long, before it has buffered any of it.
        let Some(bytes) =
            begun.filter(|bytes| (LARGE_BYTES..=limits::MESSAGE_BYTES).contains(bytes))
        else {
            return Ok(());
        };
        let room = self.frontend.room_to_arrive(&self.connection, bytes).await;
        self.held = Some(room.map_err(status_from_failure)?);
        Ok(())
    }
}

impl Frontend {
    /// Waits for room for a large request that has begun to arrive.
    pub(super) async fn room_to_arrive(
        &self,
        connection: &Connection,
        bytes: usize,
    ) -> Result<Held, Failure> {
        let deadline = Instant::now() + limits::DEFAULT_DEADLINE;
        while Instant::now() < deadline {
            if let Some(held) = self.arriving.take(&connection.holdings.arriving, bytes) {
                return Ok(held);
            }
            sleep(ROOM_POLL).await;
        }
        let message = "too many large requests are arriving at once; back off and try again";
        Err(Failure::new(Reason::Overloaded, message))
    }
}

/// A request body that is read past the start of a large message only once there is room for it all.
pub(super) fn paced(frontend: Arc<Frontend>, connection: Arc<Connection>, body: Body) -> Body {
    let arrival = Arrival { frontend, connection, body, framing: Framing::default(), held: None };
    let frames = stream::try_unfold(arrival, |mut arrival| async {
        let Some(frame) = arrival.body.frame().await.transpose()? else { return Ok(None) };
        if let Some(chunk) = frame.data_ref() {
            arrival.note(chunk).await?;
        }
        Ok::<_, Status>(Some((frame, arrival)))
    });
    Body::new(StreamBody::new(frames))
}

/// Put in a response's extensions, it gives the room that each chunk of the body keeps until it has
/// gone to the socket. A handler can't tell when that is, since the transport reads ahead.
#[derive(Clone)]
pub(super) struct Charge(pub Arc<dyn Fn(usize) -> Arc<Held> + Send + Sync>);

struct Unsent {
    bytes: Bytes,
    _held: Arc<Held>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Charge {
    pub fn apply(self, body: Body) -> Body {
        Body::new(body.map_frame(move |frame| {
            frame.map_data(|bytes| Bytes::from_owner(Unsent { _held: self.0(bytes.len()), bytes }))
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unfinished_message_is_noticed_wherever_the_stream_is_cut() {
        let message = |length: u8| [vec![0, 0, 0, 0, length], vec![9; length.into()]].concat();
        let stream = [message(3), message(0), message(7)].concat();
        for cut in 0..=stream.len() {
            let (mut framing, (first, second)) = (Framing::default(), stream.split_at(cut));
            let expected = match cut {
                5..8 => Some(3),
                18..25 => Some(7),
                _ => None,
            };
            assert_eq!((framing.pass(first), framing.pass(second)), (expected, None), "{cut}");
            assert_eq!((framing.missing_bytes, framing.prefix_read), (0, 0));
        }
    }
}
