//! The encoded messages that wait for one stream.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Poll, Waker};

use parking_lot::Mutex;
use quorate_model::limits::MIB;
use quorate_replication::message::Message;
use quorate_storage::encoded_size;

/// A frame takes no further message once it is this long.
const FRAME_BYTES: usize = 256 << 10;
/// Senders bound their questions and their large answers well below this. Past it the stream is ended,
/// which tells both sides of all that was lost.
pub const OUTBOX_BYTES: usize = 256 * MIB;
/// A response up to this size goes ahead of a backlog.
const SMALL_BYTES: u64 = 4 << 10;

#[derive(Default)]
pub(super) struct Outbox {
    state: Mutex<State>,
    /// As in the state, for those who only look.
    bytes: AtomicUsize,
}

#[derive(Default)]
struct State {
    /// Counts the streams that it has had, and tells a replaced one that it is.
    generation: u64,
    open: bool,
    frames: VecDeque<Vec<u8>>,
    /// These are sent first.
    urgent: VecDeque<Vec<u8>>,
    bytes: usize,
    waker: Option<Waker>,
}

impl Outbox {
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Without a stream the message is lost, and the link is known to be down.
    pub fn push(&self, message: &Message) {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        if state.open && state.bytes > OUTBOX_BYTES {
            tracing::warn!("a link is closed, since its peer takes too little of what it is sent");
            state.replace(false);
        }
        if !state.open {
            return self.bytes.store(0, Relaxed);
        }

        let overtakes =
            state.frames.len() > 1 && message.is_response() && encoded_size(message) <= SMALL_BYTES;
        let frames = if overtakes { &mut state.urgent } else { &mut state.frames };
        let mut frame = frames
            .pop_back_if(|frame| frame.len() < FRAME_BYTES)
            .unwrap_or_else(|| Vec::with_capacity(4096));
        let before = frame.len();
        frame.extend([0; 4]);
        let mut frame = postcard::to_io(message, frame).expect("encoding to memory can't fail");
        let length = (frame.len() - before - 4) as u32;
        frame[before..][..4].copy_from_slice(&length.to_le_bytes());
        state.bytes += frame.len() - before;
        frames.push_back(frame);
        self.bytes.store(state.bytes, Relaxed);
        let waker = state.waker.take();
        drop(guard);
        waker.into_iter().for_each(Waker::wake);
    }

    /// Gives the outbox to a new stream, and ends the one before.
    pub fn open(self: &Arc<Self>) -> Drain {
        let mut state = self.state.lock();
        state.replace(true);
        self.bytes.store(0, Relaxed);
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
            let mut state = self.outbox.state.lock();
            if state.generation == self.generation && state.bytes == 0 {
                state.waker = Some(context.waker().clone());
                return Poll::Pending;
            }
            Poll::Ready(state.bytes >= FRAME_BYTES)
        });
        if !filled.await {
            // Every task that is ready now gets its message into this frame, and shares its system calls.
            tokio::task::yield_now().await;
        }
        let mut state = self.outbox.state.lock();
        let current = state.generation == self.generation;
        let frame =
            current.then(|| state.urgent.pop_front().or_else(|| state.frames.pop_front()))??;
        state.bytes -= frame.len();
        self.outbox.bytes.store(state.bytes, Relaxed);
        Some(frame)
    }
}

impl Drop for Drain {
    fn drop(&mut self) {
        let mut state = self.outbox.state.lock();
        if state.generation == self.generation {
            state.replace(false);
        }
    }
}
