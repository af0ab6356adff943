//! Where blocking work runs, and the bounded queue that feeds it.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::task::{Wake, Waker};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quorate_model::limits;

/// How often [`Work::tick`] runs.
pub const TICK: Duration = Duration::from_millis(500);

/// The largest request, with the bookkeeping of its rows.
const OVERDRAFT_BYTES: usize = limits::REQUEST_BYTES.max * 5 / 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// There may be more to do at once.
    Busy,
    /// Nothing to do until woken.
    Idle,
    Stopped,
}

/// A loop, cut into steps that may block.
pub trait Work: Send + 'static {
    fn step(&mut self) -> Step;

    fn tick(&mut self) {}
}

pub trait Runner: Send + Sync {
    /// Runs `work` until it stops. Waking the result ends a [`Step::Idle`].
    fn start(&self, name: String, work: Box<dyn Work>) -> Waker;
}

/// Gives each piece of work a thread.
#[derive(Default)]
pub struct Threads(Mutex<Vec<JoinHandle<()>>>);

impl Threads {
    /// Waits for all the work to stop, which it does once its owners are closed.
    pub fn join(&self) {
        for thread in std::mem::take(&mut *self.0.lock()) {
            if thread.join().is_err() {
                tracing::error!("a storage thread panicked");
            }
        }
    }
}

impl Runner for Threads {
    fn start(&self, name: String, mut work: Box<dyn Work>) -> Waker {
        let run = move || {
            let mut ticked = Instant::now();
            loop {
                match work.step() {
                    Step::Busy => {}
                    Step::Idle => thread::park_timeout(TICK),
                    Step::Stopped => return,
                }
                if ticked.elapsed() >= TICK {
                    work.tick();
                    ticked = Instant::now();
                }
            }
        };
        let thread =
            thread::Builder::new().name(name).spawn(run).expect("the system has room for a thread");
        let waker = Arc::new(Unpark(thread.thread().clone())).into();
        self.0.lock().push(thread);
        waker
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.0.unpark();
    }
}

/// Jobs for one [`Work`], bounded in bytes.
pub(crate) struct Queue<T> {
    state: Mutex<Queued<T>>,
    capacity_bytes: usize,
    waker: OnceLock<Waker>,
}

struct Queued<T> {
    jobs: VecDeque<(T, usize)>,
    bytes: usize,
    closed: bool,
    /// Jobs have been taken, and their worker has not come back for more.
    working: bool,
    batches_done: u64,
}

impl<T> Queue<T> {
    pub(crate) fn new(capacity_bytes: usize) -> Arc<Self> {
        let jobs = VecDeque::new();
        let state =
            Mutex::new(Queued { jobs, bytes: 0, closed: false, working: false, batches_done: 0 });
        Arc::new(Self { state, capacity_bytes, waker: OnceLock::new() })
    }

    pub(crate) fn serve(&self, runner: &dyn Runner, name: String, work: impl Work) {
        self.waker.get_or_init(|| runner.start(name, Box::new(work))).wake_by_ref();
    }

    /// Takes jobs well past its capacity, so that all parts of a request that found room get in.
    pub(crate) fn push(&self, job: T, bytes: usize) -> Result<(), T> {
        let mut state = self.state.lock();
        if state.closed || state.bytes >= self.capacity_bytes + OVERDRAFT_BYTES {
            return Err(job);
        }
        state.bytes += bytes;
        state.jobs.push_back((job, bytes));
        let was_empty = state.jobs.len() == 1;
        drop(state);
        if was_empty {
            self.wake();
        }
        Ok(())
    }

    pub(crate) fn has_room(&self) -> bool {
        self.state.lock().bytes < self.capacity_bytes
    }

    /// A number that changes whenever some jobs are done. `None` while none waits or is under way.
    pub(crate) fn progress(&self) -> Option<u64> {
        let state = self.state.lock();
        (state.working || !state.jobs.is_empty()).then_some(state.batches_done)
    }

    /// The oldest jobs, up to about `bytes` and for as long as they `combine`. `None` once the queue
    /// is closed and drained.
    pub(crate) fn take(&self, bytes: usize, combine: impl Fn(&T) -> bool) -> Option<Vec<T>> {
        let mut state = self.state.lock();
        if state.closed && state.jobs.is_empty() {
            return None;
        }
        let mut jobs = Vec::with_capacity(state.jobs.len().min(1024));
        let mut taken = 0;
        while let Some((job, size)) =
            state.jobs.pop_front_if(|(job, _)| jobs.is_empty() || combine(job))
        {
            taken += size;
            let alone = !combine(&job);
            jobs.push(job);
            if alone || taken >= bytes {
                break;
            }
        }
        state.bytes -= taken;
        state.batches_done += u64::from(std::mem::replace(&mut state.working, !jobs.is_empty()));
        Some(jobs)
    }

    pub(crate) fn close(&self) {
        self.state.lock().closed = true;
        self.wake();
    }

    fn wake(&self) {
        if let Some(waker) = self.waker.get() {
            waker.wake_by_ref();
        }
    }
}
