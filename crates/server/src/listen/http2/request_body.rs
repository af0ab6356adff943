//! A call's body, between its arrival and its handler. The stream's window bounds it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use h2::{FlowControl, RecvStream};
use hyper::body::{Body, Frame};
use parking_lot::Mutex;

/// Shorter frames are copied together, so that they take no more memory than they take window.
const CHUNK_BYTES: usize = 4096;

#[derive(Default)]
struct Unread {
    chunks: VecDeque<Bytes>,
    /// It follows the chunks.
    tail: BytesMut,
}

impl Unread {
    fn push(&mut self, frame: Bytes) {
        let is_first = self.chunks.is_empty() && self.tail.is_empty();
        if is_first || frame.len() >= CHUNK_BYTES {
            let tail = self.take_tail();
            self.chunks.extend(tail.into_iter().chain([frame]));
        } else {
            self.tail.extend_from_slice(&frame);
            if self.tail.len() >= CHUNK_BYTES {
                let tail = self.take_tail();
                self.chunks.extend(tail);
            }
        }
    }

    fn pop(&mut self) -> Option<Bytes> {
        self.chunks.pop_front().or_else(|| self.take_tail())
    }

    fn take_tail(&mut self) -> Option<Bytes> {
        (!self.tail.is_empty()).then(|| std::mem::take(&mut self.tail).freeze())
    }
}

#[derive(Default)]
struct Shared {
    unread: Unread,
    /// The client has sent all, or the handler wants no more.
    ended: bool,
    error: Option<h2::Error>,
    reader: Option<Waker>,
    receiver: Option<Waker>,
}

pub struct RequestBody {
    shared: Arc<Mutex<Shared>>,
    window: FlowControl,
}

/// The body, and the work that fills it. That must be polled whether or not the body is read.
pub fn receive(mut frames: RecvStream) -> (RequestBody, impl Future<Output = ()>) {
    let shared = Arc::<Mutex<Shared>>::default();
    let body = RequestBody { shared: Arc::clone(&shared), window: frames.flow_control().clone() };
    let receive = move |context: &mut Context<'_>| {
        let (mut shared, mut has_news) = (shared.lock(), false);
        while !shared.ended {
            match frames.poll_data(context) {
                Poll::Ready(Some(Ok(frame))) => shared.unread.push(frame),
                Poll::Ready(end) => {
                    (shared.ended, shared.error) = (true, end.and_then(Result::err))
                }
                Poll::Pending => break,
            }
            has_news = true;
        }
        shared.reader.take_if(|_| has_news).into_iter().for_each(Waker::wake);
        shared.receiver = (!shared.ended).then(|| context.waker().clone());
        if shared.ended { Poll::Ready(()) } else { Poll::Pending }
    };
    (body, poll_fn(receive))
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Self { shared, window } = self.get_mut();
        let mut shared = shared.lock();
        if let Some(chunk) = shared.unread.pop() {
            window.release_capacity(chunk.len()).ok();
            Poll::Ready(Some(Ok(Frame::data(chunk))))
        } else if shared.ended {
            Poll::Ready(shared.error.take().map(Err))
        } else {
            shared.reader = Some(context.waker().clone());
            Poll::Pending
        }
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        let mut shared = self.shared.lock();
        shared.ended = true;
        shared.receiver.take().into_iter().for_each(Waker::wake);
        // The answer may take long yet, and the other calls share the connection's window.
        while let Some(chunk) = shared.unread.pop() {
            self.window.release_capacity(chunk.len()).ok();
        }
    }
}
