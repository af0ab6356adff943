//! The encoded messages that wait for one stream.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use parking_lot::Mutex;
use quorate_model::limits::MIB;
use quorate_replication::message::Message;

/// A frame takes no further message once it is this long.
const FRAME_BYTES: usize = 256 << 10;
/// Past this, messages are dropped. Their senders bound what they have unanswered well below it.
const CAPACITY_BYTES: usize = 64 * MIB;

#[derive(Default)]
pub(super) struct Outbox(Mutex<State>);

#[derive(Default)]
struct State {
    /// Counts the streams that it has had, and tells a replaced one that it is.
    generation: u64,
    open: bool,
    frames: VecDeque<Vec<u8>>,
    bytes: usize,
    waker: Option<Waker>,
}

impl Outbox {
    /// Without a stream, the message is lost.
    pub fn push(&self, message: &Message) {
        let mut state = self.0.lock();
        if !state.open || state.bytes > CAPACITY_BYTES {
            return;
        }
        let frame = state
            .frames
            .pop_back_if(|frame| frame.len() < FRAME_BYTES)
            .unwrap_or_else(|| Vec::with_capacity(4096));
        let before = frame.len();
        let frame = postcard::to_io(message, frame).expect("encoding to memory can't fail");
        state.bytes += frame.len() - before;
        state.frames.push_back(frame);
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }

    /// Gives the outbox to a new stream, and ends the one before.
    pub fn open(self: &Arc<Self>) -> Drain {
        let mut state = self.0.lock();
        state.replace(true);
        Drain { outbox: Arc::clone(self), generation: state.generation }
    }
}

impl State {
    fn replace(&mut self, open: bool) {
        let old = std::mem::replace(
            self,
            Self { generation: self.generation + 1, open, ..Self::default() },
        );
        old.waker.into_iter().for_each(Waker::wake);
    }
}

/// One stream's hold on an outbox. Dropping any clone of it ends the stream.
#[derive(Clone)]
pub(super) struct Drain {
    outbox: Arc<Outbox>,
    generation: u64,
}

impl Drain {
    /// The messages for the next frame. `None` once the stream has ended.
    pub async fn next(&self) -> Option<Vec<u8>> {
        let filled = poll_fn(|context| {
            let mut state = self.outbox.0.lock();
            if state.generation == self.generation && state.frames.is_empty() {
                state.waker = Some(context.waker().clone());
                return Poll::Pending;
            }
            Poll::Ready(state.bytes >= FRAME_BYTES)
        });
        if !filled.await {
            // Every task that is ready now gets its message into this frame, and shares its system calls.
            tokio::task::yield_now().await;
        }
        let mut state = self.outbox.0.lock();
        let frame = (state.generation == self.generation).then(|| state.frames.pop_front())??;
        state.bytes -= frame.len();
        Some(frame)
    }
}

impl Drop for Drain {
    fn drop(&mut self) {
        let mut state = self.outbox.0.lock();
        if state.generation == self.generation {
            state.replace(false);
        }
    }
}
