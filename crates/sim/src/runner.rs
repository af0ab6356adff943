//! Runs storage work as tasks that take simulated time.
//!
//! A step begins some time after its work arrives. A crash in between discards that work, as it
//! would discard what a real disk had not yet synced.

use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Duration;

use quorate_storage::engine::MemoryDisk;
use quorate_storage::{Runner, Step, TICK, Work};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::dice::Dice;

const HANG_POLL: Duration = Duration::from_millis(100);

/// For one store.
pub struct Tasks {
    pub disk: MemoryDisk,
    pub dice: Dice,
    pub usual_delay: Duration,
    pub crashed: CancellationToken,
    pub span: tracing::Span,
}

struct Notifier(Notify);

impl Wake for Notifier {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

impl Runner for Tasks {
    fn start(&self, name: String, mut work: Box<dyn Work>) -> Waker {
        let notifier = Arc::new(Notifier(Notify::new()));
        let (waker, dice, usual_ms) =
            (Arc::clone(&notifier).into(), self.dice.clone(), self.usual_delay.as_millis() as u64);
        // Look-ups go on from memory while a real disk hangs.
        let disk = (!name.ends_with(" get")).then(|| self.disk.clone());
        let crashed = self.crashed.clone();
        let run = async move {
            let mut tick = Instant::now() + TICK;
            loop {
                if timeout_at(tick, notifier.0.notified()).await.is_ok() {
                    let stalls = usual_ms > 0 && dice.one_in(200);
                    sleep(dice.millis(..=if stalls { 700 } else { usual_ms })).await;
                }
                while disk.as_ref().is_some_and(MemoryDisk::is_hung) {
                    sleep(HANG_POLL).await;
                }
                // A task that is due at the very moment of a crash is polled once more.
                if crashed.is_cancelled() {
                    return;
                }
                match work.step() {
                    Step::Busy => notifier.0.notify_one(),
                    Step::Idle => {}
                    Step::Stopped => return,
                }
                if Instant::now() >= tick {
                    work.tick();
                    tick = Instant::now() + TICK;
                }
            }
        };
        tokio::spawn(tracing::Instrument::instrument(
            self.crashed.clone().run_until_cancelled_owned(run),
            self.span.clone(),
        ));
        waker
    }
}
