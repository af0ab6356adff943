//! tokio, as openraft sees it: with seeded randomness and a fixed order of waking.

use std::time::Duration;

use openraft_rt::deterministic_rng::DeterministicRng;
use openraft_rt::watch::SendError;
use openraft_rt::{AsyncRuntime, RecvError, Watch, WatchReceiver, WatchSender};
use openraft_rt_tokio::{TokioInstant, TokioMpsc, TokioMutex, TokioOneshot, TokioRuntime};
use tokio::task::{JoinError, JoinHandle};
use tokio::time::{Sleep, Timeout};

use crate::watch::{Receiver, Sender};

/// Whatever starts Raft must run within [`DeterministicRng::scope`].
pub(crate) type Runtime = DeterministicRng<Ordered>;

#[derive(Debug)]
pub(crate) struct Ordered(TokioRuntime);

impl AsyncRuntime for Ordered {
    type JoinError = JoinError;
    type JoinHandle<T: Send + 'static> = JoinHandle<T>;
    type Sleep = Sleep;
    type Instant = TokioInstant;
    type TimeoutError = tokio::time::error::Elapsed;
    type Timeout<R, T: Future<Output = R> + Send> = Timeout<T>;
    type ThreadLocalRng = <TokioRuntime as AsyncRuntime>::ThreadLocalRng;
    type Mpsc = TokioMpsc;
    type Watch = Self;
    type Oneshot = TokioOneshot;
    type Mutex<T: Send + 'static> = TokioMutex<T>;

    fn spawn<T: Future<Output: Send + 'static> + Send + 'static>(work: T) -> JoinHandle<T::Output> {
        TokioRuntime::spawn(work)
    }

    fn sleep(duration: Duration) -> Sleep {
        TokioRuntime::sleep(duration)
    }

    fn sleep_until(deadline: TokioInstant) -> Sleep {
        TokioRuntime::sleep_until(deadline)
    }

    fn timeout<R, F: Future<Output = R> + Send>(duration: Duration, work: F) -> Timeout<F> {
        TokioRuntime::timeout(duration, work)
    }

    fn timeout_at<R, F: Future<Output = R> + Send>(deadline: TokioInstant, work: F) -> Timeout<F> {
        TokioRuntime::timeout_at(deadline, work)
    }

    fn is_panic(error: &JoinError) -> bool {
        error.is_panic()
    }

    fn thread_rng() -> Self::ThreadLocalRng {
        TokioRuntime::thread_rng()
    }

    fn new(threads: usize) -> Self {
        Self(TokioRuntime::new(threads))
    }

    fn block_on<F: Future<Output = T>, T>(&mut self, work: F) -> T {
        self.0.block_on(work)
    }
}

impl Watch for Ordered {
    type Sender<T: Send + Sync> = Sender<T>;
    type Receiver<T: Send + Sync> = Receiver<T>;
    type Ref<'a, T: Send + 'a> = tokio::sync::watch::Ref<'a, T>;

    fn channel<T: Send + Sync>(value: T) -> (Sender<T>, Receiver<T>) {
        let sender = Sender::new(value);
        let receiver = sender.subscribe();
        (sender, receiver)
    }
}

impl<T: Send + Sync> WatchSender<Ordered, T> for Sender<T> {
    fn send(&self, value: T) -> Result<(), SendError<T>> {
        if !self.is_watched() {
            return Err(SendError(value));
        }
        self.modify(|known| {
            *known = value;
            true
        });
        Ok(())
    }

    fn send_if_modified<F: FnOnce(&mut T) -> bool>(&self, change: F) -> bool {
        self.modify(change)
    }

    fn borrow_watched(&self) -> <Ordered as Watch>::Ref<'_, T> {
        self.borrow()
    }

    fn subscribe(&self) -> Receiver<T> {
        Sender::subscribe(self)
    }
}

impl<T: Send + Sync> WatchReceiver<Ordered, T> for Receiver<T> {
    async fn changed(&mut self) -> Result<(), RecvError> {
        if Receiver::changed(self).await { Ok(()) } else { Err(RecvError(())) }
    }

    fn borrow_watched(&self) -> <Ordered as Watch>::Ref<'_, T> {
        self.borrow()
    }

    fn borrow_and_update(&mut self) -> <Ordered as Watch>::Ref<'_, T> {
        Receiver::borrow_and_update(self)
    }
}
